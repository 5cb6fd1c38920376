//! A stub volume `disk/v` on an ext4 of its own, with a filter that the test can kill.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Deref;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::common::{NOBODY, Outcome, Scratch, guard, noise};

/// The size of the links `a`, `b` and `c` of [`Live::with_links`]. It ends inside a block.
pub const SIZE: usize = 300_001;

/// Their content.
pub fn original() -> Vec<u8> {
    noise(1, SIZE)
}

/// Waits for something that the filter does in the background.
#[track_caller]
pub fn eventually(what: &str, mut happened: impl FnMut() -> bool) {
    let start = Instant::now();
    while !happened() {
        assert!(start.elapsed() < Duration::from_secs(60), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub struct Live {
    filter: Option<Child>,
    /// The volume's `.sis/`, opened before a mount could cover it.
    private: Option<File>,
    scratch: Scratch,
}

impl Live {
    /// An empty directory `disk/v`.
    pub fn on_disk(megabytes: u64) -> Self {
        let scratch = Scratch::new();
        scratch.ok(&format!(
            "truncate -s {megabytes}M image; mkfs.ext4 -q -b 4096 -I 256 -m 0 image; mkdir disk
             mount -o loop image disk; chmod 777 disk; mkdir disk/v"
        ));
        Self { filter: None, private: None, scratch }
    }

    /// A mounted volume with three links to one content, and a file `plain`.
    pub fn with_links() -> Self {
        let mut live = Self::on_disk(64);
        for name in ["a", "b", "c"] {
            live.write(format!("disk/v/{name}"), original());
        }
        live.write("disk/v/plain", noise(2, SIZE));
        live.write("original", original());
        live.deduplicate();
        live.mount("");
        live
    }

    /// Makes the volume, unmounted.
    pub fn deduplicate(&mut self) {
        self.ok("sis dedupe-dir disk/v --link stub --no-mount");
        self.look_beneath();
    }

    /// The volume must not be mounted.
    pub fn look_beneath(&mut self) {
        self.private = Some(File::open(self.path("disk/v/.sis")).unwrap());
    }

    /// The filter's warnings go to the file `log`.
    pub fn mount(&mut self, flags: &str) {
        self.mount_with("", flags);
    }

    /// `variables` are assignments for the filter's environment.
    pub fn mount_with(&mut self, variables: &str, flags: &str) {
        let mut command = self.script(&format!("exec env {variables} sis mount --foreground {flags} disk/v 2>>log"));
        let mut filter = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(filter.stdout.take().unwrap()).read_line(&mut line).unwrap();
        self.filter = Some(filter);
        assert!(line.starts_with("Mounted"), "{line}{}", self.log());
    }

    pub fn unmount(&mut self) {
        self.ok("sis unmount disk/v");
        let status = self.filter.take().unwrap().wait().unwrap();
        assert!(status.success(), "{status}: {}", self.log());
    }

    /// Leaves a dead mount.
    pub fn kill(&mut self) {
        let mut filter = self.filter.take().unwrap();
        filter.kill().unwrap();
        filter.wait().unwrap();
    }

    /// Kills the filter, stops the disk as a power cut does, and mounts it again. With `-f` the journal is written
    /// first, so that records outlive their data.
    pub fn cut_the_power(&mut self, open: File, flags: &str) {
        self.kill();
        drop(open);
        self.stop_looking_beneath();
        self.ok(&format!("xfs_io -x -c 'shutdown {flags}' disk; umount --lazy --no-canonicalize $PWD/disk/v"));
        eventually("the disk is free", || self.run("umount disk").code == Some(0));
        eventually("the image is free", || self.ok("losetup -j image").stdout.is_empty());
        self.ok("mount -o loop image disk");
    }

    pub fn filter(&mut self) -> &mut Child {
        self.filter.as_mut().unwrap()
    }

    /// Runs a script in a mount namespace of its own.
    pub fn isolated(&self, script: &str) -> Outcome {
        // The namespace would keep other tests' filters and disks alive.
        const LET_GO: &str = r#"findmnt -rno TARGET | grep sis-test- | tac | while read -r point; do
            point=$(printf %b "$point"); [ "$point" = "$PWD/disk" ] || umount -cl "$point" 2>/dev/null || :; done"#;
        let script = format!("{LET_GO}\n{script}");
        guard::assert_can_fail(&script);
        Outcome::of(self.command("unshare").args(["--mount", "bash"]).args(guard::STRICT).args(["-c", &script]))
    }

    /// Runs a script without root, where it can mount.
    pub fn run_as_user_with_fuse(&self, session: &str) -> Outcome {
        guard::assert_can_fail(session);
        self.write("session", session);
        // Without udev, as in a container, /dev/fuse is root's alone. This namespace gets the usual one.
        self.isolated(&format!(
            "mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse
         setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups bash -ex -o pipefail session"
        ))
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&self.read("log")).into_owned()
    }

    /// Opens a file of the mount for reading and writing.
    pub fn open(&self, name: &str) -> File {
        File::options().read(true).write(true).open(self.path("disk/v").join(name)).unwrap()
    }

    /// A path in `.sis/`, mounted or not. It works in other processes too.
    pub fn beneath(&self, path: &str) -> PathBuf {
        format!("/proc/{}/fd/{}/{path}", std::process::id(), self.private.as_ref().unwrap().as_raw_fd()).into()
    }

    /// Lets go of the disk, so that it can be unmounted.
    pub fn stop_looking_beneath(&mut self) {
        self.private = None;
    }

    pub fn is_link(&self, name: &str) -> bool {
        match rustix::fs::getxattr(self.beneath("tree").join(name), "user.sis", &mut [0; 2048]) {
            Err(rustix::io::Errno::NODATA) => false,
            // Two bytes mark a plain file of zeros.
            other => other.unwrap() > 2,
        }
    }

    pub fn store_files(&self) -> Vec<PathBuf> {
        let list =
            |directory: PathBuf| std::fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
        list(self.beneath("store")).flat_map(list).collect()
    }

    /// Asserts the bytes of a file of the mount.
    #[track_caller]
    pub fn assert_holds(&self, name: &str, expected: &[u8]) {
        assert_same_bytes(&self.read(format!("disk/v/{name}")), expected, name);
    }
}

#[track_caller]
pub fn assert_same_bytes(actual: &[u8], expected: &[u8], what: &str) {
    assert_eq!(actual.len(), expected.len(), "the length of {what}");
    if actual != expected {
        panic!("{what} differs at {:?}", actual.iter().zip(expected).position(|(left, right)| left != right));
    }
}

impl Deref for Live {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.scratch
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        if self.filter.is_some() {
            self.kill();
        }
        Outcome::of(self.command("umount").args(["--recursive", "--lazy", "disk"]));
    }
}
