//! The other commands on a mounted volume, and the online check.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::common::noise;
use crate::live::{Live, SIZE, eventually, original};
use crate::need_root;

#[test]
fn dedupe_dir_merges_beneath_the_mount_but_not_a_file_that_is_open() {
    need_root!();
    let live = Live::with_links();
    live.ok("cp original disk/v/new; cp original disk/v/busy; touch -d 2001-02-03 disk/v/new");
    let mut busy = File::open(live.path("disk/v/busy")).unwrap();
    eventually("the merge", || {
        live.run("sis dedupe-dir disk/v").exits(3).says("busy");
        live.is_link("new")
    });
    assert!(!live.is_link("busy"));
    assert_eq!(std::io::copy(&mut busy, &mut std::io::sink()).unwrap(), SIZE as u64);
    live.ok("cmp disk/v/new original; cmp disk/v/busy original; date -r disk/v/new +%F").says("2001-02-03");
}

#[test]
fn what_cp_and_restore_change_shows_at_once() {
    need_root!();
    let live = Live::with_links();
    live.ok("sis backup disk/v x.sis; cd disk/v; echo short > a; cat a; stat . a
             sis restore ../../x.sis . --overwrite; cmp a ../../original
             test ! -e copy; sis cp plain copy; cmp plain copy; sis restore ../../x.sis sub; cmp sub/b a; /bin/pwd");
    assert!(["a", "copy", "sub/b"].iter().all(|name| live.is_link(name)));
}

#[test]
fn a_backup_of_the_mount_restores_to_a_mounted_volume() {
    need_root!();
    let live = Live::with_links();
    live.ok("sis backup disk/v x.sis; sis restore x.sis disk/w --link stub; findmnt disk/w");
    live.assert_same("disk/v", "disk/w");
    live.ok("sis unmount disk/w");
}

#[test]
fn expand_unmounts_and_leaves_a_plain_tree() {
    need_root!();
    let live = Live::with_links();
    live.ok("sis expand disk/v; cmp disk/v/a original; test ! -e disk/v/.sis");
    live.run("findmnt disk/v").exits(1);
}

#[test]
fn a_link_with_a_wrong_signature_or_no_xattr_gives_an_error_and_never_zeros() {
    need_root!();
    let live = Live::with_links();
    let (stub, mut record) = (live.beneath("tree/a"), [0; 100]);
    let length = getxattr(&stub, "user.sis", &mut record).unwrap();
    record[34] ^= 1;
    setxattr(&stub, "user.sis", &record[..length], XattrFlags::REPLACE).unwrap();
    rustix::fs::removexattr(live.beneath("tree/b"), "user.sis").unwrap();
    // While this is held, the check that the filter starts cannot heal them.
    let lock = File::open(live.beneath("")).unwrap();
    lock.lock().unwrap();
    for name in ["a", "b"] {
        assert_eq!(live.run(&format!("cat disk/v/{name}")).exits(1).says("Input/output error").stdout, "");
        live.run(&format!("tar -cSf out.tar disk/v/{name}")).exits(2);
    }
    eventually("a warning", || live.log().contains("signature"));
    live.assert_holds("c", &original());
}

#[test]
fn the_filter_starts_a_check_that_heals_a_lost_store_file() {
    need_root!();
    let live = Live::with_links();
    live.ok("cp original disk/v/sound");
    fs::remove_file(&live.store_files()[0]).unwrap();
    live.run("cat disk/v/a").exits(1).says("Input/output error");
    eventually("the link reads again", || live.run("cmp disk/v/a original").code == Some(0));
}

#[test]
fn a_lost_catalog_is_rebuilt_before_any_store_file_goes() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    live.ok("rm disk/v/.sis/catalog*");
    live.mount("");
    live.ok("rm disk/v/a disk/v/b; sis check disk/v; cmp disk/v/c original; rm disk/v/c");
    eventually("the store file goes", || live.store_files().is_empty());
}

#[test]
fn no_store_file_is_deleted_while_a_check_has_the_volume() {
    need_root!();
    let mut live = Live::with_links();
    let lock = File::open(live.beneath("")).unwrap();
    lock.lock().unwrap();
    live.ok("cp disk/v/a disk/v/copy; rm disk/v/{a,b,c}; cmp disk/v/copy original");
    live.unmount();
    assert_eq!(live.store_files().len(), 1);
    drop(lock);
    live.mount("");
    eventually("the store file goes", || live.store_files().is_empty());
}

#[test]
fn repair_loses_no_link_that_moves_or_is_written_meanwhile() {
    need_root!();
    let mut live = Live::on_disk(64);
    for number in 0..40 {
        for side in ["left", "right"] {
            live.write(format!("disk/v/{side}/{number}/f"), noise(number, 9000));
        }
    }
    live.deduplicate();
    live.mount("");
    live.ok("rm -r disk/v/right/*");
    let (done, at) = (AtomicBool::new(false), |path: String| live.path("disk/v").join(path));
    std::thread::scope(|scope| {
        let mover = scope.spawn(|| {
            let written = live.open("left/0/f");
            while !done.load(Ordering::Relaxed) {
                for (from, to) in [("left", "right"), ("right", "left")] {
                    for number in 0..40 {
                        // Even numbers move as directories, and odd ones as bare files.
                        let place = |side| match side {
                            "left" if number % 2 == 1 => format!("left/{number}/f"),
                            _ => format!("{side}/{number}"),
                        };
                        fs::rename(at(place(from)), at(place(to))).unwrap();
                    }
                }
                written.write_all_at(&noise(0, 10), 0).unwrap();
            }
        });
        let outcomes: Vec<_> = (0..10).map(|_| live.run("sis check --repair disk/v")).collect();
        done.store(true, Ordering::Relaxed);
        mover.join().unwrap();
        outcomes.into_iter().for_each(|outcome| drop(outcome.exits(0)));
    });
    live.ok("sis check --repair disk/v");
    (0..40).for_each(|number| live.assert_holds(&format!("left/{number}/f"), &noise(number, 9000)));
}

#[test]
fn a_link_that_was_open_during_a_repair_is_filled_from_the_healed_store_file() {
    need_root!();
    let live = Live::with_links();
    let file = live.open("a");
    file.write_all_at(b"new", 0).unwrap();
    File::options().write(true).open(&live.store_files()[0]).unwrap().write_all_at(b"rot", 100_000).unwrap();
    live.ok("cp original disk/v/sound; sis check --repair disk/v; cmp disk/v/b original");
    drop(file);
    eventually("copy-on-close", || !live.is_link("a"));
    live.assert_holds("a", &[b"new", &original()[3..]].concat());
}

#[test]
fn commands_find_a_filter_that_serves_the_volume_at_another_path() {
    need_root!();
    let live = Live::with_links();
    live.ok("mkdir disk/alias; mount --bind disk/v disk/alias; umount disk/v; cat disk/alias/plain > copy");
    live.ok("sis cp disk/v/plain disk/v/new; cmp disk/alias/new copy");
    live.run("sis expand disk/v").exits(1).says("still served by a filter");
    live.ok("cmp disk/alias/plain copy");
}

#[test]
fn a_repair_that_began_before_the_mount_deletes_no_store_file() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    live.ok("rm disk/v/.sis/tree/{a,b,c}");
    let lock = File::open(live.beneath("")).unwrap();
    lock.lock().unwrap();
    let mut check = live.script("exec sis check --repair disk/v &> said").spawn().unwrap();
    eventually("the check waits", || live.run("grep waiting said").code == Some(0));
    live.mount("");
    drop(lock);
    assert_eq!(check.wait().unwrap().code(), Some(0));
    live.ok("grep 'no store file can be deleted' said");
    assert_eq!(live.store_files().len(), 1);
}
