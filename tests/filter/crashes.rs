//! A killed filter, a full disk and a power cut.

use std::os::unix::fs::FileExt;

use crate::common::noise;
use crate::live::{Live, SIZE, assert_same_bytes, eventually, original};
use crate::need_root;

fn edited(at: usize, bytes: &[u8]) -> Vec<u8> {
    let mut content = original();
    content[at..at + bytes.len()].copy_from_slice(bytes);
    content
}

#[test]
fn a_partial_link_that_a_killed_filter_left_reads_right_mounted_and_not() {
    need_root!();
    let mut live = Live::with_links();
    let file = live.open("a");
    file.write_all_at(b"kept", 4094).unwrap();
    file.set_len(100_000).unwrap();
    live.kill();
    drop(file);
    let expected = &edited(4094, b"kept")[..100_000];
    live.mount("--read-only");
    live.assert_holds("a", expected);
    live.unmount();
    assert!(live.is_link("a"));
    live.ok("sis check disk/v; sis backup disk/v x.sis; sis restore x.sis copy --link none");
    assert_same_bytes(&live.read("copy/a"), expected, "the backup");

    live.mount("");
    live.open("a").set_len(SIZE as u64).unwrap();
    eventually("copy-on-close", || !live.is_link("a"));
    live.assert_holds("a", &[expected, &vec![0; SIZE - 100_000]].concat());
}

#[test]
fn a_filter_killed_at_any_step_of_a_write_or_its_copy_loses_nothing() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    let steps = ["fsetxattr", "pwrite64", "ftruncate", "utimensat", "fdatasync", "fremovexattr", "syncfs"];
    let mut outcomes = std::collections::BTreeSet::new();
    for call in steps {
        live.mount("");
        live.ok("cp disk/v/b disk/v/a; sis stats disk/v");
        assert!(live.is_link("a"));
        let pid = live.filter().id();
        let mut tracer = live
            .script(&format!("exec strace -f -o /dev/null -p {pid} -e {call} -e inject={call}:signal=KILL 2>traced"))
            .spawn()
            .unwrap();
        eventually("strace attaches", || live.run("grep attached traced").code == Some(0));
        let file = live.open("a");
        let written = file.write_all_at(b"new", 10).is_ok();
        let cut = file.set_len(200_000).is_ok();
        drop(file);
        tracer.wait().unwrap();
        live.kill();
        live.mount("");
        let expected = if written { edited(10, b"new") } else { original() };
        live.assert_holds("a", &expected[..if cut { 200_000 } else { SIZE }]);
        live.ok("rm traced disk/v/a; sis check --repair disk/v; cmp disk/v/b original");
        live.unmount();
        outcomes.insert((written, cut));
    }
    assert_eq!(outcomes.len(), 3);
}

#[test]
fn on_a_full_disk_a_link_stays_partial_and_is_filled_later() {
    need_root!();
    let mut live = Live::with_links();
    let file = live.open("a");
    file.write_all_at(b"kept", 70_000).unwrap();
    file.sync_all().unwrap();
    live.run("cat /dev/zero > disk/filler").says("No space left");
    live.run("sync -f disk; cat /dev/zero >> disk/filler").says("No space left");
    let refused = file.write_all_at(&noise(3, 200_000), SIZE as u64).unwrap_err();
    assert_eq!(refused.kind(), std::io::ErrorKind::StorageFull);
    file.set_len(SIZE as u64).unwrap();
    drop(file);
    eventually("a warning", || live.log().contains("stays a partial link until it is next closed: No space left"));
    live.unmount();
    live.mount("");
    live.assert_holds("a", &edited(70_000, b"kept"));
    assert!(live.is_link("a"));
    live.ok(": > disk/v/b; test ! -s disk/v/b; rm disk/filler; sync -f disk");
    live.assert_holds("a", &edited(70_000, b"kept"));
    eventually("copy-on-close", || !live.is_link("a"));
    live.assert_holds("a", &edited(70_000, b"kept"));
}

#[test]
fn a_synced_overwrite_just_after_copy_on_close_survives_a_power_cut() {
    need_root!();
    let mut live = Live::with_links();
    live.open("a").write_all_at(b"first", 0).unwrap();
    eventually("copy-on-close", || !live.is_link("a"));
    let file = live.open("a");
    file.write_all_at(b"second", 0).unwrap();
    file.sync_data().unwrap();
    live.cut_the_power(file, "");
    assert_same_bytes(&live.read("disk/v/.sis/tree/a"), &edited(0, b"second"), "a");
    live.run("getfattr -n user.sis disk/v/.sis/tree/a").exits(1);
}

#[test]
fn a_disk_that_fails_and_returns_within_one_boot_loses_no_byte_that_was_not_written_to() {
    need_root!();
    let mut live = Live::with_links();
    let (file, written) = (live.open("a"), (0..SIZE).step_by(7000));
    written.clone().for_each(|at| file.write_all_at(b"x", at as u64).unwrap());
    live.cut_the_power(file, "-f");
    live.mount("");
    let (found, mut expected) = (live.read("disk/v/a"), original());
    written.for_each(|at| expected[at] = found[at]);
    assert_same_bytes(&found, &expected, "a");
}

#[test]
fn after_a_power_cut_synced_writes_are_there_and_others_leave_no_zeros() {
    need_root!();
    let mut live = Live::with_links();
    let file = live.open("a");
    file.write_all_at(b"synced", 10).unwrap();
    file.sync_data().unwrap();
    file.write_all_at(b"unsynced", 200_000).unwrap();
    live.cut_the_power(file, "-f");
    // A new boot has a new id. The record has it after the 62 bytes of a whole link, and a version.
    let (stub, mut record) = (live.path("disk/v/.sis/tree/a"), [0; 2048]);
    let length = rustix::fs::getxattr(&stub, "user.sis", &mut record).unwrap();
    record[63] ^= 1;
    rustix::fs::setxattr(&stub, "user.sis", &record[..length], rustix::fs::XattrFlags::REPLACE).unwrap();

    live.mount("");
    let mut expected = edited(10, b"synced");
    let found = live.read("disk/v/a");
    // The filter syncs by itself every few seconds.
    if found[200_000..].starts_with(b"unsynced") {
        expected[200_000..200_008].copy_from_slice(b"unsynced");
    }
    assert_same_bytes(&found, &expected, "a");
}
