//! A new file system with the directory `d/v` on it, which tests make a volume.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use serde_json::Value;

use crate::common::disk::Disk;
use crate::common::snapshot::Snapshot;
use crate::common::{Outcome, Scratch, have_root, noise};

/// A file system and a link method.
pub type Setup = (&'static str, &'static str);

pub const XFS: Setup = ("xfs", "clone");
pub const BTRFS: Setup = ("btrfs", "clone");
pub const STUB: Setup = ("ext4", "stub");
pub const HARD: Setup = ("ext4", "hard");
pub const WITH_STORE: [Setup; 3] = [XFS, BTRFS, STUB];
pub const ALL: [Setup; 4] = [XFS, BTRFS, STUB, HARD];

/// The size of the files that [`Site::copies`] makes. It ends inside a block.
pub const SIZE: usize = 303_000;

pub struct Site<'a> {
    scratch: &'a Scratch,
    pub disk: Disk<'a>,
    pub kind: &'static str,
    pub method: &'static str,
}

impl std::ops::Deref for Site<'_> {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        self.scratch
    }
}

/// Runs a test on each setup, if there is root to mount them.
pub fn on(setups: &[Setup], test: impl Fn(&Site<'_>)) {
    sized(320, setups, test);
}

pub fn sized(megabytes: u64, setups: &[Setup], test: impl Fn(&Site<'_>)) {
    for &(kind, method) in setups.iter().filter(|_| have_root()) {
        println!("on {kind} with --link {method}");
        let scratch = Scratch::new();
        let disk = Disk::mount(&scratch, "d", kind, megabytes);
        scratch.ok("mkdir d/v");
        test(&Site { scratch: &scratch, disk, kind, method });
    }
}

impl Site<'_> {
    /// Writes files with the same content and mtime below `d/v`.
    pub fn put(&self, names: &[&str], bytes: &[u8]) {
        for name in names {
            let path = Path::new("d/v").join(name);
            self.write(&path, bytes);
            let mtime = std::time::UNIX_EPOCH + std::time::Duration::new(1_000_000_000, 123);
            std::fs::File::open(self.path(path)).unwrap().set_modified(mtime).unwrap();
        }
    }

    /// As [`put`](Self::put), with noise. Gives it back.
    pub fn copies(&self, seed: u64, names: &[&str]) -> Vec<u8> {
        let bytes = noise(seed, SIZE);
        self.put(names, &bytes);
        bytes
    }

    /// The command that deduplicates `d/v` and leaves it unmounted.
    pub fn dedupe_command(&self) -> String {
        format!("sis dedupe-dir d/v --link {} --no-mount", self.method)
    }

    #[track_caller]
    pub fn dedupe(&self) -> Value {
        self.ok(&format!("{} --json", self.dedupe_command())).json()
    }

    /// Where the user's files really are.
    pub fn raw(&self) -> &'static str {
        if self.method == "stub" { "d/v/.sis/tree" } else { "d/v" }
    }

    pub fn store_file(&self, content: &[u8]) -> String {
        let id = blake3::hash(content).to_hex();
        format!("d/v/.sis/store/{}/{id}", &id[..2])
    }

    pub fn store_files(&self) -> usize {
        self.ok("test ! -e d/v/.sis/store || find d/v/.sis/store -type f").stdout.lines().count()
    }

    pub fn inode(&self, name: &str) -> u64 {
        self.path(self.raw()).join(name).metadata().unwrap().ino()
    }

    /// Runs `look` while the files show, which for a stub volume is while it is mounted.
    pub fn shown<T>(&self, look: impl FnOnce() -> T) -> T {
        let needs_mount = self.path("d/v/.sis/tree").exists();
        if needs_mount {
            self.ok("sis mount d/v");
        }
        let seen = look();
        if needs_mount {
            self.ok("sis unmount d/v");
        }
        seen
    }

    /// A script that sees the user's files.
    pub fn as_user_sees(&self, script: &str) -> Outcome {
        self.shown(|| self.run(script))
    }

    pub fn content(&self, name: &str) -> Vec<u8> {
        self.shown(|| self.read(Path::new("d/v").join(name)))
    }

    /// The user's tree, as programs see it.
    pub fn snapshot(&self) -> Snapshot {
        self.shown(|| self.snapshot_of("d/v"))
    }

    pub fn snapshot_of(&self, top: &str) -> Snapshot {
        let mut snapshot = Snapshot::of(&self.path(top));
        snapshot.0.retain(|name, _| !name.starts_with("./.sis"));
        if self.method == "hard" {
            snapshot.0.values_mut().for_each(|facts| facts.first_name.clear());
        }
        snapshot
    }

    #[track_caller]
    pub fn assert_tree(&self, expected: &Snapshot) {
        assert_same(expected, &self.snapshot());
    }

    /// Runs `sis check d/v` with these flags, and gives the kinds of its findings, each once.
    #[track_caller]
    pub fn check(&self, flags: &str, exit: i32) -> Vec<String> {
        let report = self.run(&format!("sis check d/v --json {flags}")).exits(exit).json();
        let kind = |finding: &Value| finding["kind"].as_str().unwrap().to_owned();
        let mut kinds: Vec<String> = report["findings"].as_array().unwrap().iter().map(kind).collect();
        kinds.dedup();
        kinds
    }

    #[track_caller]
    pub fn assert_clean(&self) {
        assert_eq!(self.check("", 0), [""; 0]);
    }
}

#[track_caller]
pub fn assert_same(expected: &Snapshot, actual: &Snapshot) {
    for name in expected.0.keys().chain(actual.0.keys()) {
        assert_eq!(expected.0.get(name), actual.0.get(name), "{name:?} (right) is not as expected (left)");
    }
}

/// Waits for something that a background process brings about.
#[track_caller]
pub fn eventually(what: &str, holds: impl Fn() -> bool) {
    let started = std::time::Instant::now();
    while !holds() {
        assert!(started.elapsed().as_secs() < 300, "never: {what}");
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
}

/// The start of a command line that leaves `sis` one thread, so that its system calls come in one order.
pub fn one_core() -> String {
    format!("taskset -c {}", rustix::thread::sched_getcpu())
}
