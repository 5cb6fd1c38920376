//! Other users of root's mount, and the mount of an ordinary user.

use crate::common::NOBODY;
use crate::live::{Live, eventually, original};
use crate::need_root;

#[test]
fn other_users_get_what_modes_and_acls_allow() {
    need_root!();
    let live = Live::with_links();
    live.ok("cd disk/v; chmod 600 a b; setfacl -m u:nobody:r b; setfattr -n trusted.x -v 1 c");
    live.run_as_user("cat disk/v/a").exits(1).says("Permission denied");
    live.run_as_user("cmp disk/v/b original; cmp disk/v/c original").exits(0);
    live.run_as_user("echo x >> disk/v/c").exits(1).says("Permission denied");
    live.run_as_user("touch disk/v/new").exits(1).says("Permission denied");
    assert_eq!(live.run_as_user("getfattr -m - disk/v/c").exits(0).stdout, "");
}

#[test]
fn other_users_cannot_reach_the_store() {
    need_root!();
    let mut live = Live::with_links();
    for command in ["check disk/v", "stats disk/v"] {
        live.run_as_user(&format!("sis {command}")).exits(1).says("Permission denied");
    }
    live.run_as_user("sis unmount disk/v").exits(1);
    live.unmount();
    live.run_as_user("ls disk/v/.sis/store").exits(2).says("Permission denied");
}

#[test]
fn another_user_can_back_up_what_the_mount_shows_them() {
    need_root!();
    let live = Live::with_links();
    live.run_as_user("sis backup disk/v x.sis; sis restore x.sis copy; cmp copy/a original").exits(0);
}

#[test]
fn new_files_get_their_makers_ids_and_umask_or_what_their_directory_hands_down() {
    need_root!();
    let live = Live::with_links();
    live.ok("cd disk/v; mkdir -m 777 open; mkdir -m 2770 team; chgrp 77 team; setfacl -d -m g:78:rwx team");
    let script = "umask 027; cd disk/v; touch open/f team/f; mkdir open/d team/d; ln -s f open/s; cp a open/copy";
    live.ok(&format!("setpriv --reuid 5 --regid 6 --groups 77 bash -ec '{script}'"));
    let facts = live.ok("cd disk/v; stat -c '%u:%g %a' open/{f,d,s,copy} team/{f,d}").stdout;
    assert_eq!(facts, "5:6 640\n5:6 750\n5:6 777\n5:6 640\n5:77 660\n5:77 2770\n");
    assert!(live.is_link("open/copy"));
}

#[test]
fn a_write_by_another_user_clears_setuid_and_capabilities() {
    need_root!();
    let live = Live::with_links();
    for change in ["echo x >> $f", ": > $f", "truncate -s 5 $f", "fallocate -p -l 4096 $f", "cp b $f"] {
        let each = |script: &str| format!("cd disk/v; for f in link file; do {script}; done");
        live.ok("cd disk/v; rm -f link file; cp a link; cp plain file");
        live.ok(&each("setcap cap_net_raw+p $f; chmod 6777 $f"));
        live.run_as_user(&each(change)).exits(0);
        assert_eq!(live.ok(&each("stat -c %a $f; getcap $f")).stdout, "777\n777\n", "{change}");
    }
}

#[test]
fn root_does_not_mount_another_users_volume() {
    need_root!();
    let live = Live::on_disk(64);
    live.write("original", original());
    live.run_as_user(
        "mkdir disk/u; cp original disk/u/a; cp original disk/u/b; sis dedupe-dir disk/u --link stub --no-mount",
    )
    .exits(0);
    live.run("sis mount disk/u").exits(1).says(&format!("belongs to user {NOBODY}"));
}

#[test]
fn an_ordinary_user_has_it_all_whatever_the_modes_of_their_files() {
    need_root!();
    let live = Live::on_disk(64);
    live.write("original", original());
    let session = "mkdir disk/u; cd disk
         for name in a b c d; do cp ../original u/$name; done; cp /bin/true u/t1; cp /bin/true u/t2
         sis dedupe-dir u --link stub; trap 'fusermount3 -uqz u || :' EXIT
         cmp u/a ../original; chmod 111 u/t1; u/t1
         exec 3>> u/a; chmod 444 u/a; echo more >&3; exec 3>&-
         chmod 200 u/b; echo more >> u/b; chmod 444 u/c; cp u/c u/copy; chmod 0 u/d; rm -f u/d
         cp ../original u/late; sis dedupe-dir u || test $? = 3; sis cp u/late u/later
         (exec 3< u/c; ! sis unmount u)
         sis unmount u; test \"$(stat -c %a u/.sis/tree/{a,b,t1,copy} | xargs)\" = '444 200 111 444'
         getfattr -n user.sis u/.sis/tree/{copy,late,later} > /dev/null
         chmod 600 u/.sis/tree/b; for name in a b; do (cat ../original; echo more) | cmp - u/.sis/tree/$name; done
         sis mount u; chmod 755 u/t1; sis check u; cmp u/later ../original; sis unmount u";
    live.run_as_user_with_fuse(session).exits(0).says("still in use by");
}

#[test]
fn other_users_cannot_take_the_blocks_reserved_for_root() {
    need_root!();
    let mut live = Live::on_disk(64);
    // Of some 50 MB that are free, 33 are reserved.
    eventually("the disk is free", || live.run("umount disk").code == Some(0));
    eventually("the image is free", || live.ok("losetup -j image").stdout.is_empty());
    live.ok("tune2fs -r 8000 image; mount -o loop image disk");
    live.ok("cd disk/v; seq 9999 | tee a > b; seq 99 > plain; chmod 777 . *");
    live.deduplicate();
    live.mount("");
    let fills = ["head -c 30M /dev/zero > new", "head -c 30M /dev/zero >> plain", "fallocate -l 30M a"];
    for fill in fills {
        live.run_as_user(&format!("cd disk/v; {fill}")).exits(1).says("No space left");
        live.ok("cd disk/v; truncate -s 1 new plain a; sync -f ..");
    }
    live.ok("head -c 30M /dev/zero > disk/v/roots");
}
