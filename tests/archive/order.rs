//! Restore makes files out of the tree's order, and finishes directories as it leaves them. None of that may show.

use crate::common::disk::Disk;
use crate::common::trace::{self, signal_at};
use crate::common::{NOBODY, Scratch, noise};
use crate::need_root;

#[test]
fn more_small_files_than_fit_in_memory_at_once_all_come_back() {
    let scratch = Scratch::new();
    // 56 MB of distinct contents, each in two directories far apart.
    for number in 0..1750 {
        for top in ["a", "z"] {
            scratch.write(format!("src/{top}/{}/{number}", number % 37), noise(number, 32_000));
        }
    }
    scratch.ok("chmod 555 src/a/1");
    scratch.assert_round_trip();
}

#[test]
fn closed_directories_at_every_depth_get_their_hard_links_and_large_files() {
    let scratch = Scratch::new();
    let script = "mkdir src; cd src; p=.
        for n in {1..12}; do
            p=$p/d; mkdir -p $p/{plain/sub,linked,empty}; seq $n > $p/plain/sub/small; seq $n 400000 > $p/plain/large
            echo $n > $p/linked/f; ln $p/linked/f top-$n; ln -s ../linked $p/plain/link
        done
        mkdir wide; touch wide/{1..600}; find . -mindepth 1 -type d -exec chmod 500 {} +
        cd ..; sis backup src x.sis; sis restore x.sis out";
    scratch.run_as_user(script).exits(0);
    scratch.assert_same("src", "out");
}

#[test]
fn a_directory_that_cannot_be_made_is_named_once_and_the_rest_is_restored() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/{fine,refused/sub}; echo x | tee src/{fine,refused,refused/sub}/small
        seq 900000 | tee src/{fine,refused,refused/sub}/large >/dev/null; touch src/refused/{1..600}
        sis backup src x.sis");
    let refuse = "strace -f -qq -o ../trace -P refused -e trace=mkdirat -e inject=mkdirat:error=EIO";
    let outcome = scratch.run(&format!("{refuse} sis restore x.sis out")).exits(3);
    let named = Vec::from_iter(outcome.stderr.lines().filter(|line| line.contains("refused")));
    assert!(named.len() == 1 && named[0].contains("out/refused: Input/output error"), "{outcome:?}");
    assert_eq!(scratch.files("out"), "fine/large fine/small");
    scratch.ok("sis restore x.sis out; touch -r src out");
    scratch.assert_same("src", "out");
}

#[test]
fn edited_large_files_are_replaced_where_there_is_room_for_only_one_more() {
    need_root!();
    let scratch = Scratch::new();
    let _disk = Disk::mount(&scratch, "disk", "tmpfs", 64);
    (0..6).for_each(|number| scratch.write(format!("src/{number}"), noise(number, 8 << 20)));
    scratch.ok("sis backup src x.sis; sis restore x.sis disk/out; for f in src/*; do echo more >> $f; done
        sis backup src x.sis; sis restore x.sis disk/out --overwrite");
    scratch.assert_same("src", "disk/out");
}

#[test]
fn a_closed_directory_does_not_cost_the_equal_large_files_elsewhere() {
    need_root!();
    for (closed, open) in [("a", "b"), ("b", "a")] {
        let scratch = Scratch::new();
        scratch.ok(&format!(
            "mkdir -p src/{{a,b}} out/{closed}; seq 900000 | tee src/a/large > src/b/large
            sis backup src x.sis; chmod 644 x.sis; chown {NOBODY} out"
        ));
        scratch.run_as_user("sis restore x.sis out").exits(3).says(&format!("out/{closed}/large: Permission denied"));
        assert_eq!(scratch.files("out"), format!("{open}/large"));
        assert!(scratch.read(format!("out/{open}/large")) == scratch.read("src/a/large"));
    }
}

#[test]
fn a_directory_that_has_its_owner_and_acl_but_not_its_mode_is_finished_by_the_next_run() {
    need_root!();
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/{plain,acl}; setfacl -m u:9:r src/acl; chown -R 1000:1000 src; sis backup src x.sis");
    for nth in 1..=3 {
        let kill = signal_at("KILL", "fchmod", nth);
        scratch.run(&format!("rm -rf out; taskset -c 0 {kill} sis restore x.sis out; exit")).exits(137);
        scratch.ok("sis restore x.sis out");
        scratch.assert_same("src", "out");
    }
}

#[test]
fn a_read_only_dest_is_read_only_again_after_a_kill_and_another_run() {
    let scratch = Scratch::new();
    let script = format!(
        "mkdir src; echo 1 > src/a; echo 2 > src/b; chmod 555 src; sis backup src x.sis; sis restore x.sis out a
        status=0; {} sis restore x.sis out || status=$?; test $status = 137; test ! -e out/b
        sis restore x.sis out",
        signal_at("KILL", "linkat", 1).replace("../trace", "/dev/null"),
    );
    scratch.run_as_user(&script).exits(0);
    scratch.assert_same("src", "out");
}

#[test]
fn acls_on_xfs_match_their_set_and_a_mount_below_dest_is_synced() {
    need_root!();
    let scratch = Scratch::new();
    scratch.ok(
        "mkdir -p out src/d/sub; echo x > src/d/sub/f; setfacl -m u:9:r src/d/sub{,/f}; setfacl -dm u:9:r src/d/sub
        sis backup src x.sis",
    );
    let _disk = Disk::mount(&scratch, "out/d", "xfs", 320);
    let syncs = trace::calls(&scratch, "syncfs", "sis restore x.sis out --overwrite");
    assert_eq!(syncs.iter().filter(|line| line.contains("syncfs(")).count(), 2, "{syncs:?}");
    scratch.ok("sis restore x.sis out").says("Already there: 1 entry");
    assert!(!scratch.ok("sis diff x.sis latest out").stdout.contains("xattrs"));
}
