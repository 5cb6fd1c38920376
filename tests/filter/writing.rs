//! Writing to links, and copy-on-close.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, fallocate};

use crate::common::noise;
use crate::common::snapshot::Snapshot;
use crate::live::{Live, SIZE, eventually, original};
use crate::need_root;

#[test]
fn a_write_copies_nothing_until_the_last_close() {
    need_root!();
    let live = Live::with_links();
    let (file, reader) = (live.open("a"), File::open(live.path("disk/v/a")).unwrap());
    file.write_all_at(b"new", 100_000).unwrap();
    drop(file);
    let mut expected = original();
    expected[100_000..100_003].copy_from_slice(b"new");
    live.assert_holds("a", &expected);
    live.assert_holds("b", &original());
    live.ok("sis stats disk/v");
    // One block of data, and one for the xattr.
    assert!(live.is_link("a") && fs::metadata(live.beneath("tree/a")).unwrap().blocks() <= 16);

    drop(reader);
    eventually("copy-on-close", || !live.is_link("a"));
    assert!(fs::read(live.beneath("tree/a")).unwrap() == expected);
    live.ok("rm disk/v/b disk/v/c");
    eventually("the store file goes", || live.store_files().is_empty());
}

#[test]
fn a_link_that_is_overwritten_whole_reads_nothing_of_its_store_file() {
    need_root!();
    let live = Live::with_links();
    let files = ["a", "b"].map(|name| live.open(name));
    // Any attempt to copy from it would now fail.
    File::options().write(true).open(&live.store_files()[0]).unwrap().set_len(0).unwrap();
    files[0].write_all_at(&noise(3, SIZE), 0).unwrap();
    fs::write(live.path("disk/v/b"), "short").unwrap();
    drop(files);
    eventually("both are plain", || !live.is_link("a") && !live.is_link("b"));
    live.assert_holds("a", &noise(3, SIZE));
    live.assert_holds("b", b"short");
}

#[test]
fn opening_a_link_for_writing_or_changing_its_metadata_keeps_it_a_link() {
    need_root!();
    let mut live = Live::with_links();
    live.ok("cd disk/v; : >> a; chmod 600 a; chown 5 a; touch a; truncate -r b a; mv a z");
    live.unmount();
    assert!(live.is_link("z"));
}

#[test]
fn copy_on_close_changes_no_metadata_and_keeps_holes() {
    need_root!();
    let mut live = Live::on_disk(64);
    live.write("original", original());
    live.ok("cd disk/v; truncate -s 8M a; cat ../../original >> a; truncate -s 20M a; cp a b");
    live.deduplicate();
    live.mount("");
    let file = live.open("a");
    file.write_all_at(&[7; 4096], 4096).unwrap();
    live.ok("cd disk/v; setcap cap_net_raw+p a; chmod 6555 a; touch -d 2001-02-03 a");
    let before = Snapshot::of(&live.path("disk/v/a"));
    drop(file);
    eventually("copy-on-close", || !live.is_link("a"));
    before.assert_matches(&live.beneath("tree/a"));
    assert!(fs::metadata(live.beneath("tree/a")).unwrap().blocks() * 512 < 2 * SIZE as u64);
}

#[test]
fn what_was_truncated_or_punched_away_reads_as_zeros() {
    need_root!();
    let live = Live::with_links();
    let file = live.open("a");
    file.set_len(200_001).unwrap();
    file.set_len(250_000).unwrap();
    fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, 1000, 20_000).unwrap();
    fallocate(&file, FallocateFlags::ZERO_RANGE, 50_001, 7).unwrap();
    fallocate(&file, FallocateFlags::empty(), 60_000, 340_000).unwrap();
    let mut expected = original()[..200_001].to_vec();
    expected.resize(400_000, 0);
    expected[1000..21_000].fill(0);
    expected[50_001..50_008].fill(0);
    live.assert_holds("a", &expected);
    assert_eq!(rustix::fs::seek(&file, rustix::fs::SeekFrom::Hole(0)), Ok(1000));
    assert_eq!(rustix::fs::seek(&file, rustix::fs::SeekFrom::Data(8192)), Ok(21_000));
    drop(file);
    eventually("copy-on-close", || !live.is_link("a"));
    live.assert_holds("a", &expected);
}

#[test]
fn more_scattered_writes_than_the_record_has_ranges_are_all_kept() {
    need_root!();
    let mut live = Live::with_links();
    let (file, mut expected) = (live.open("a"), original());
    for at in (1..500).map(|step| step * step * 7 % SIZE) {
        expected[at] ^= 0xff;
        file.write_all_at(&expected[at..=at], at as u64).unwrap();
    }
    live.kill();
    live.mount("");
    assert!(live.is_link("a"));
    live.assert_holds("a", &expected);
}

#[test]
fn many_threads_write_read_and_rename_at_once() {
    need_root!();
    let live = Live::with_links();
    live.ok("mkdir disk/v/d0; ln disk/v/a disk/v/d0/a");
    let directory = File::open(live.path("disk/v/d0")).unwrap();
    let (update, part) = (noise(3, SIZE), SIZE / 4);
    std::thread::scope(|scope| {
        for start in (0..3).map(|thread| thread * part) {
            let (directory, update) = (&directory, &update);
            scope.spawn(move || {
                for at in (start..start + part).step_by(500) {
                    let file = File::from(
                        rustix::fs::openat(
                            directory,
                            "a",
                            rustix::fs::OFlags::RDWR | rustix::fs::OFlags::CLOEXEC,
                            0.into(),
                        )
                        .unwrap(),
                    );
                    file.write_all_at(&update[at..at + 500], at as u64).unwrap();
                    let mut back = [0; 500];
                    file.read_exact_at(&mut back, at as u64).unwrap();
                    assert_eq!(back, update[at..at + 500]);
                }
            });
        }
        for step in 0..300 {
            fs::rename(live.path(format!("disk/v/d{step}")), live.path(format!("disk/v/d{}", step + 1))).unwrap();
        }
    });
    live.assert_holds("d300/a", &[&update[..3 * part], &original()[3 * part..]].concat());
}
