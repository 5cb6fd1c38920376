//! Random trees, changed at random between sets: every set comes back as the tree was. `SIS_TREES` says how many.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use rustix::fs::{AtFlags, CWD, FallocateFlags, Timespec, Timestamps, XattrFlags};

use crate::common::{Scratch, noise};
use crate::support::setting;

/// Few names and few contents, so that changes meet.
const NAMES: [&[u8]; 5] = [b"a", b"a.b", b"a b", b"\xff\n", b".sis"];

#[derive(Debug, Clone)]
pub enum Change {
    Write { seed: u64, length: usize },
    Patch { at: u64, length: usize },
    Resize(u64),
    Punch { at: u64, length: u64 },
    Directory,
    Symlink(PathBuf),
    Fifo,
    HardLink(PathBuf),
    MoveTo(PathBuf),
    Remove,
    Mode(u32),
    Time(i64, u32),
    Xattr(Vec<u8>),
}

pub fn path() -> impl Strategy<Value = PathBuf> {
    vec(0..NAMES.len(), 1..4).prop_map(|names| names.iter().map(|&name| OsStr::from_bytes(NAMES[name])).collect())
}

pub fn change() -> impl Strategy<Value = Change> {
    let length = prop::sample::select(&[0, 1, 100, 4096, 70_000, 70_000, 2_500_000][..]);
    prop_oneof![
        6 => (0..3u64, length).prop_map(|(seed, length)| Change::Write { seed, length }),
        2 => (0..3_000_000u64, 1..9000usize).prop_map(|(at, length)| Change::Patch { at, length }),
        1 => (0..5_000_000u64).prop_map(Change::Resize),
        1 => (0..60_000u64, 1..900_000u64).prop_map(|(at, length)| Change::Punch { at, length }),
        1 => Just(Change::Directory),
        1 => path().prop_map(Change::Symlink),
        1 => Just(Change::Fifo),
        2 => path().prop_map(Change::HardLink),
        2 => path().prop_map(Change::MoveTo),
        1 => Just(Change::Remove),
        1 => (0..0o10000u32).prop_map(Change::Mode),
        1 => (-2_000_000_000..9_000_000_000i64, 0..1_000_000_000u32).prop_map(|(s, ns)| Change::Time(s, ns)),
        1 => vec(any::<u8>(), 0..40).prop_map(Change::Xattr),
    ]
}

/// Makes the parents of `relative` directories, whatever they were, so that no change follows a symlink.
fn reach(top: &Path, relative: &Path) -> PathBuf {
    let mut path = top.to_owned();
    for name in relative {
        let _ = fs::remove_file(&path);
        fs::create_dir_all(&path).unwrap();
        path.push(name);
    }
    path
}

fn remove(path: &Path) {
    let _ = fs::remove_file(path).or_else(|_| fs::remove_dir_all(path));
}

fn regular_file(path: &Path) -> io::Result<File> {
    if !path.symlink_metadata().is_ok_and(|meta| meta.is_file()) {
        remove(path);
    }
    File::options().write(true).create(true).truncate(false).open(path)
}

pub fn apply(top: &Path, relative: &Path, change: &Change) -> io::Result<()> {
    let path = &reach(top, relative);
    match change {
        Change::Write { seed, length } => regular_file(path).and_then(|_| fs::write(path, noise(*seed, *length)))?,
        Change::Patch { at, length } => regular_file(path)?.write_all_at(&noise(*at, *length), *at)?,
        Change::Resize(length) => regular_file(path)?.set_len(*length)?,
        Change::Punch { at, length } => {
            let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
            rustix::fs::fallocate(regular_file(path)?, punch, *at, *length)?;
        }
        Change::Directory => fs::create_dir(path)?,
        Change::Symlink(target) => symlink(target, path)?,
        Change::Fifo => rustix::fs::mkfifoat(CWD, path, 0o644.into())?,
        Change::HardLink(other) => regular_file(path).and_then(|_| fs::hard_link(path, reach(top, other)))?,
        Change::MoveTo(other) => fs::rename(path, reach(top, other))?,
        Change::Remove => remove(path),
        Change::Mode(_) if path.is_symlink() => {}
        Change::Mode(mode) => fs::set_permissions(path, fs::Permissions::from_mode(mode | 0o700))?,
        Change::Time(seconds, nanoseconds) => {
            let time = Timespec { tv_sec: *seconds, tv_nsec: (*nanoseconds).into() };
            let times = Timestamps { last_access: time, last_modification: time };
            rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?;
        }
        Change::Xattr(value) => rustix::fs::lsetxattr(path, "user.random", value, XattrFlags::empty())?,
    }
    Ok(())
}

#[test]
fn every_set_of_a_changing_tree_comes_back() {
    let cases = setting("SIS_TREES", 16) as u32;
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 200,
        ..Config::default()
    };
    let histories = (vec(vec((path(), change()), 0..40), 2..5), prop::sample::select(&["x.sis", "x/"][..]));
    let result = TestRunner::new(config).run(&histories, |(history, archive)| {
        let scratch = Scratch::new();
        scratch.ok("mkdir src");
        let mut sets = Vec::new();
        for changes in history {
            // A change that makes no sense, such as moving what is not there, is no change.
            changes.iter().for_each(|(path, change)| _ = apply(&scratch.path("src"), path, change));
            scratch.ok(&format!("sis backup src {archive}"));
            sets.push(scratch.snapshot("src"));
        }
        scratch.ok(&format!("sis check {archive}"));
        (1..).zip(&sets).for_each(|(number, expected)| scratch.assert_set(archive, number, expected));
        Ok(())
    });
    result.unwrap();
}
