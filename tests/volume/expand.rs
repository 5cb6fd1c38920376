//! `sis expand`

use crate::common::noise;
use crate::site::*;

#[test]
fn the_tree_is_plain_again_with_its_inodes() {
    on(&WITH_STORE, |site| {
        site.copies(1, &["a", "sub/b", "capable"]);
        site.ok("cd d/v; ln a hard; setcap cap_net_raw+ep capable; chmod 4555 sub/b; truncate -s 9M s1; echo x >> s1
                 cp --reflink=never s1 s2; setfattr -n user.k -v v .; chown 3:4 .; chmod 750 .; touch -d 1999-01-01 .");
        let (before, inodes) = (site.snapshot(), site.ok("ls -Rai d/v").stdout);
        site.ok(&format!("sis dedupe-dir d/v --link {}; sis expand d/v; ! mountpoint -q d/v", site.method));
        before.assert_matches(&site.path("d/v"));
        assert_eq!(site.ok("ls -Rai d/v").stdout, inodes);
        site.run("sis expand d/v").exits(1).says("not a sis volume");
    });
}

#[test]
fn too_little_space_is_found_out_first() {
    sized(32, &[STUB], |site| {
        site.put(&["a", "b", "c", "d"], &noise(1, 4_000_000));
        let before = site.snapshot();
        site.ok("sis dedupe-dir d/v --link stub; fallocate -l 12M d/filler");
        site.run("sis expand d/v").exits(1).says("not enough free space");
        site.ok("mountpoint d/v");
        site.assert_tree(&before);
        site.ok("rm d/filler; sis expand d/v");
        before.assert_matches(&site.path("d/v"));
    });
}

#[test]
fn a_refusal_leaves_a_mount_as_it_was() {
    sized(32, &[STUB], |site| {
        site.copies(1, &["a", "b"]);
        site.dedupe();
        site.ok("sis backup d/v x.sis; mkdir d/sets; sis mount x.sis d/sets");
        site.run("sis expand d/sets").exits(1).says("not a sis volume");
        site.ok("test -e d/sets/latest/a; sis unmount d/sets; rm d/v/.sis/store/*/*; sis mount --read-only d/v");
        site.run("sis expand d/v").exits(1).says("would be lost");
        site.run("touch d/v/new").exits(1).says("Read-only");
    });
}

#[test]
fn a_file_that_appeared_beside_the_tree_is_never_overwritten() {
    on(&[STUB], |site| {
        let content = site.copies(1, &["a", "b"]);
        site.dedupe();
        site.ok("echo stray > d/v/a; echo other > d/v/c");
        site.run("sis expand d/v").exits(1).says("d/v/a: the name is in use");
        site.ok("mv d/v/a d/v/kept; sis expand d/v; grep -q stray d/v/kept; grep -q other d/v/c");
        assert!(site.read("d/v/a") == content);
    });
}
