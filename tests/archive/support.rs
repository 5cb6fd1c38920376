//! Steps that the tests of archives share.

use std::collections::BTreeSet;
use std::fs;

use crate::common::snapshot::Snapshot;
use crate::common::{Scratch, noise};

/// A scratch directory with a small tree at `src`.
pub fn with_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/a.txt", "alpha\n");
    scratch.write("src/docs/b.txt", "beta\n");
    scratch.write("src/docs/deep/c.bin", noise(1, 100_000));
    scratch.write("src/copy.bin", noise(1, 100_000));
    scratch
}

/// As [`with_tree`], with `src` as set 1 of `x.sis`.
pub fn with_archive() -> Scratch {
    let scratch = with_tree();
    scratch.ok("sis backup src x.sis");
    scratch
}

/// Five nights of `src`, from 2026-12-01 on at 03:00, in the directory archive `x`. `docs/notes.txt` is `one` in sets 1
/// and 2, `two` in set 3, and gone from then on.
pub fn with_history() -> Scratch {
    let scratch = with_tree();
    scratch.ok(r#"night() { faketime -f "@2026-12-0$1 03:00:00" sis backup -q src x/; }
        echo one > src/docs/notes.txt; touch -d '2026-11-30 10:00' src/docs/notes.txt; night 1; night 2
        echo two! > src/docs/notes.txt; touch -d '2026-12-02 11:00' src/docs/notes.txt; night 3
        rm src/docs/notes.txt; night 4; echo late > src/late.txt; night 5"#);
    scratch
}

impl Scratch {
    /// Backs `src` up into `x.sis`, restores it to a new `out`, and compares the two.
    #[track_caller]
    pub fn assert_round_trip(&self) {
        self.ok("sis backup src x.sis; rm -rf out; sis restore x.sis out; sis check x.sis");
        self.assert_same("src", "out");
    }

    #[track_caller]
    pub fn assert_set(&self, archive: &str, set: impl std::fmt::Display, expected: &Snapshot) {
        self.ok(&format!("rm -rf ../restored; sis restore {archive} ../restored --set {set}"));
        expected.assert_matches(&self.path("../restored"));
    }

    pub fn snapshot(&self, tree: &str) -> Snapshot {
        Snapshot::of(&self.path(tree))
    }

    pub fn size(&self, file: &str) -> u64 {
        fs::metadata(self.path(file)).unwrap().len()
    }

    pub fn exists(&self, path: &str) -> bool {
        fs::symlink_metadata(self.path(path)).is_ok()
    }

    /// Everything below `tree` but directories, sorted, with spaces between.
    pub fn files(&self, tree: &str) -> String {
        let found = self.ok(&format!("find {tree} ! -type d -printf '%P\\n'")).stdout;
        Vec::from_iter(found.lines().collect::<BTreeSet<_>>()).join(" ")
    }

    #[track_caller]
    pub fn set_numbers(&self, archive: &str) -> Vec<u64> {
        self.ok(&format!("sis list --json {archive}")).set_numbers()
    }

    /// Overwrites `length` bytes of a file with zeros, from where `marker` is found in it.
    pub fn zero_from(&self, file: &str, marker: &[u8], length: usize) {
        let mut bytes = self.read(file);
        let at = memchr::memmem::find(&bytes, marker).expect("data that does not compress is stored as it is");
        bytes[at..at + length].fill(0);
        self.write(file, bytes);
    }
}

/// A number from the environment, for tests that can be made longer.
pub fn setting(variable: &str, default: usize) -> usize {
    std::env::var(variable).map_or(default, |value| value.parse().expect(variable))
}
