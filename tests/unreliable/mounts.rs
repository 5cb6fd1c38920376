//! The file systems on which people keep backups, and which differ from a local disk. They need root.
//!
//! Each is mounted at `mnt`. All but exFAT show what the test has put in `back` beforehand.

use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::process::{Child, Command, Stdio};

use crate::common::disk::Disk;
use crate::common::{Outcome, Scratch};
use crate::support::wait_until;

const DISK_MEGABYTES: u64 = 64;

/// A mounted file system. When this goes, it is unmounted, its daemon is ended and its disks are freed.
pub struct Mount<'a> {
    scratch: &'a Scratch,
    daemon: Option<Child>,
    loop_device: Option<String>,
    disks: Vec<Disk<'a>>,
}

/// What the mount of [`Mount::lossy`] does when a file of over 20 kB is closed after a write.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CloseFault {
    Off,
    /// The writes are lost, and `close` answers ENOSPC.
    Reported,
    /// The writes are lost, and no call fails.
    Silent,
}

impl<'a> Mount<'a> {
    /// An empty exFAT disk. It folds case, and has no modes, owners, links, xattrs or fine times.
    pub fn exfat(scratch: &'a Scratch) -> Self {
        let mut mount = Self::prepare(scratch);
        scratch.ok(&format!("truncate -s {DISK_MEGABYTES}M ../exfat; mkfs.exfat ../exfat"));
        let device = scratch.ok("losetup --find --show ../exfat").stdout.trim().to_owned();
        mount.loop_device = Some(device);
        mount.serve_exfat();
        mount
    }

    /// As when the disk is unplugged and plugged in again.
    pub fn remount_exfat(&mut self) {
        self.scratch.ok("umount mnt");
        self.daemon.take().unwrap().wait().unwrap();
        self.serve_exfat();
    }

    fn serve_exfat(&mut self) {
        let device = self.loop_device.clone().unwrap();
        // Only with its debugging output does this daemon stay in the foreground, where it can be waited for.
        self.serve(self.scratch.command("mount.exfat-fuse").args(["-d", &device, "mnt"]));
    }

    /// An overlay whose lower layer is a copy of `back`. Its layers are on two disks, each with its own inode numbers.
    pub fn overlay(scratch: &'a Scratch) -> Self {
        let mut mount = Self::prepare(scratch);
        mount.disks = ["lower", "upper"].map(|name| tmpfs(scratch, name)).into();
        scratch.ok("cp -a back/. lower; mkdir upper/files upper/work");
        scratch.ok("mount -t overlay overlay mnt -o lowerdir=lower,upperdir=upper/files,workdir=upper/work,xino=off");
        mount
    }

    /// Two empty disks, `back/one` and `back/two`, which show as `mnt/one` and `mnt/two` with one device number.
    /// Each disk numbers its inodes in the order in which they are made, so the numbers collide.
    pub fn two_disks(scratch: &'a Scratch) -> Self {
        Self::bindfs(scratch, ["back/one", "back/two"], &[])
    }

    /// As [`two_disks`](Self::two_disks), with the disks anywhere below `back`, and with options for bindfs.
    pub fn bindfs(scratch: &'a Scratch, disks: [&str; 2], options: &[&str]) -> Self {
        let mut mount = Self::prepare(scratch);
        mount.disks = disks.map(|name| tmpfs(scratch, name)).into();
        mount.serve(scratch.command("bindfs").arg("-f").args(options).args(["back", "mnt"]));
        mount
    }

    /// An rclone mount of a local directory, with `writes` or `off` as its cache mode. It has no modes, owners, links
    /// or xattrs. Without the cache, a file can be written only once, from its start to its end.
    pub fn rclone(scratch: &'a Scratch, cache_mode: &str) -> Self {
        let mut mount = Self::prepare(scratch);
        scratch.write("../rclone.conf", "");
        let mut rclone = scratch.command("rclone");
        rclone.args(["--config", "../rclone.conf", "--cache-dir"]).arg(scratch.path("../rclone-cache"));
        mount.serve(rclone.arg("mount").arg(scratch.path("back")).args(["mnt", "--vfs-cache-mode", cache_mode]));
        mount
    }

    /// A mount that passes everything through, until it is given a [`CloseFault`].
    pub fn lossy(scratch: &'a Scratch) -> Self {
        let mut mount = Self::prepare(scratch);
        let program = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/unreliable/lossy_fs.py");
        // Debian installs fusepy for its own Python, which may not be the first on PATH.
        mount.serve(scratch.command("/usr/bin/python3").args([program, "back", "mnt", "../fault", "../losses"]));
        mount
    }

    pub fn set_fault(&self, fault: CloseFault) {
        match fault {
            CloseFault::Off => _ = self.scratch.ok("rm -f ../fault"),
            CloseFault::Reported => self.scratch.write("../fault", "reported"),
            CloseFault::Silent => self.scratch.write("../fault", "silent"),
        }
    }

    /// From now on these bytes of each file with `name` in its path cannot be read through [`Mount::lossy`].
    pub fn set_unreadable(&self, name: &str, bytes: Range<usize>) {
        self.scratch.write("../fault", format!("unreadable {name} {} {}", bytes.start, bytes.end));
    }

    /// Leaves the mount without its daemon.
    pub fn kill_daemon(&mut self) {
        let mut daemon = self.daemon.take().unwrap();
        daemon.kill().unwrap();
        daemon.wait().unwrap();
    }

    /// Whether a [`CloseFault`] has struck.
    pub fn has_lost_a_file(&self) -> bool {
        self.scratch.path("../losses").exists()
    }

    /// The value exists before anything is mounted, so that a step that fails undoes the steps before it.
    fn prepare(scratch: &'a Scratch) -> Self {
        scratch.ok("mkdir -p back mnt");
        Self { scratch, daemon: None, loop_device: None, disks: Vec::new() }
    }

    /// Starts a FUSE daemon that stays in the foreground, and waits for its mount.
    fn serve(&mut self, command: &mut Command) {
        let log = self.scratch.path("../daemon.log");
        command.stdout(Stdio::null()).stderr(File::create(&log).unwrap());
        let daemon = self.daemon.insert(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")));
        let device = |path: &str| fs::metadata(self.scratch.path(path)).unwrap().dev();
        let is_mounted = || device("mnt") != device("");
        wait_until(|| is_mounted() || daemon.try_wait().unwrap().is_some());
        assert!(is_mounted(), "{command:?} did not mount: {}", fs::read_to_string(&log).unwrap());
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = Outcome::of(Command::new("umount").args(["--recursive", "--lazy"]).arg(self.scratch.path("mnt")));
        if let Some(daemon) = &mut self.daemon {
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
        if let Some(device) = &self.loop_device {
            let _ = Outcome::of(Command::new("losetup").args(["--detach", device]));
        }
    }
}

/// A disk whose top has the mode of an ordinary directory.
fn tmpfs<'a>(scratch: &'a Scratch, name: &str) -> Disk<'a> {
    let disk = Disk::mount(scratch, name, "tmpfs", DISK_MEGABYTES);
    scratch.ok(&format!("chmod 755 {name}"));
    disk
}
