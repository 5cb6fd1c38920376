//! A bad tar gets an error that names the cause, adds no set, and harms none.

use crate::common::{Scratch, noise};
use crate::craft::Tar;

/// A scratch directory with a set of `src` in `x.sis`, and a tar of other contents in `good.tar`.
fn with_a_set() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/kept", "kept");
    scratch.write("other/a", noise(1, 30_000));
    scratch.write("other/b", noise(2, 30_000));
    scratch.ok("sis backup src x.sis; tar -cf good.tar -C other a b");
    scratch
}

fn assert_unharmed(scratch: &Scratch) {
    assert_eq!(scratch.ok("sis list x.sis --json").json()["sets"].as_array().unwrap().len(), 1);
    scratch.ok("sis check x.sis; sis restore x.sis out");
    scratch.assert_same("src", "out");
}

#[test]
fn a_truncated_tar_is_refused_wherever_it_was_cut() {
    let scratch = with_a_set();
    // In data, between members, in a header, and just before the end marker.
    for length in [600, 30_720, 30_800, 61_440] {
        scratch.run(&format!("head -c {length} good.tar | sis import - x.sis")).exits(1).says("truncated");
    }
    for program in ["gzip", "xz", "zstd"] {
        for cut in [2, 20_000] {
            let script = format!("{program} < good.tar | head -c -{cut} > cut; sis import cut x.sis");
            scratch.run(&script).exits(1).says("truncated");
        }
    }
    assert_unharmed(&scratch);
}

#[test]
fn a_changed_byte_is_caught_by_the_compressors_checksum() {
    let scratch = with_a_set();
    for program in ["gzip", "xz", "zstd"] {
        scratch.ok(&format!("{program} < good.tar > packed"));
        let mut packed = scratch.read("packed");
        packed[50_000] ^= 1;
        scratch.write("packed", packed);
        scratch.run("sis import packed x.sis").exits(1).says("packed: ");
    }
    assert_unharmed(&scratch);
}

#[test]
fn a_damaged_header_is_not_taken_for_the_end() {
    let scratch = with_a_set();
    for (count, cause) in [(512, "all zeros"), (1, "checksum")] {
        let script = format!("cp good.tar t.tar; dd if=/dev/zero of=t.tar bs=1 seek=30720 count={count} conv=notrunc");
        scratch.run(&format!("{script}; sis import t.tar x.sis")).exits(1).says("at byte 30720").says(cause);
    }
    assert_unharmed(&scratch);
}

#[test]
fn what_follows_the_end_marker_is_reported_as_left_out() {
    with_a_set().run("cat good.tar good.tar | sis import - x.sis").exits(3).says("follows its end marker");
}

#[test]
fn every_part_of_a_multi_volume_tar_is_refused() {
    let scratch = with_a_set();
    for format in ["gnu", "posix"] {
        scratch.ok(&format!("tar -cM --format={format} -L 40 -f 1.tar -f 2.tar -f 3.tar -C other a b"));
        for part in ["1.tar", "2.tar"] {
            scratch.run(&format!("sis import {part} x.sis")).exits(1).says("multi-volume");
        }
    }
    assert_unharmed(&scratch);
}

#[test]
fn members_that_have_no_place_in_the_tree_are_refused() {
    let scratch = with_a_set();
    let tar = Tar::default;
    for (tar, cause) in [
        (tar().file("../escaped", "x"), "../escaped points outside"),
        (tar().file("a/../../escaped", "x"), "points outside"),
        (tar().pax(&[("path", "../escaped")]).file("harmless", "x"), "points outside"),
        (tar().member(b'L', "././@LongLink", b"../escaped\0").file("harmless", "x"), "points outside"),
        (tar().symlink("link", "..").file("link/escaped", "x"), "behind a symlink"),
        (tar().symlink("link", "..").hard_link("same", "link").file("same/escaped", "x"), "behind a symlink"),
        (tar().hard_link("link", "../src/kept"), "hard link that points outside"),
        (tar().symlink("up", "..").hard_link("link", "up/src/kept"), "does not hold"),
        (tar().file("d/f", "x").hard_link("link", "d"), "does not hold"),
        (tar().file("f", "x").file("f/below", "x"), "not a directory"),
        (tar().file("d/f", "x").symlink("d", ".."), "not empty"),
        (tar().symlink(".", ".."), "has no name"),
        (tar().pax(&[("path", "a\0b")]).file("f", "x"), "zero byte"),
    ] {
        scratch.write("t.tar", tar.end());
        scratch.run("sis import t.tar x.sis").exits(1).says(cause);
    }
    assert_unharmed(&scratch);
}

#[test]
fn records_and_maps_that_make_no_sense_are_refused() {
    let scratch = with_a_set();
    let sparse = |size, map| Tar::default().pax(&[("GNU.sparse.size", size), ("GNU.sparse.map", map)]);
    for (tar, cause) in [
        (Tar::default().member(b'x', "pax", b"99 path=f\n"), "PAX record"),
        (Tar::default().pax(&[("size", "-1")]), "no number"),
        (Tar::default().pax(&[("uid", "4294967296")]), "out of range"),
        (Tar::default().pax(&[("mtime", "soon")]), "no number"),
        (Tar::default().pax(&[("SCHILY.acl.access", "everyone")]), "ACL"),
        (sparse("10", "4,2,5,2"), "map"),
        (sparse("10", "8,4"), "map"),
        (sparse("10", "0,3"), "map"),
        (sparse("10", "18446744073709551615,4"), "map"),
        (sparse("18446744073709551615", "0,4"), "map"),
    ] {
        scratch.write("t.tar", tar.file("f", "data").end());
        scratch.run("sis import t.tar x.sis").exits(1).says(cause);
    }
    assert_unharmed(&scratch);
}

#[test]
fn what_is_no_tar_makes_no_archive() {
    let scratch = Scratch::new();
    scratch.write("noise", noise(1, 5000));
    scratch.ok(
        ": > empty; gzip -k noise; (head -c 4096 /dev/zero; cat noise) > disk; echo BZh91AY > packed; mkdir directory",
    );
    for (name, cause) in [
        ("noise", "not a tar"),
        ("empty", "not a tar"),
        ("noise.gz", "not a tar"),
        ("disk", "not a tar"),
        ("packed", "bzip2 -dc"),
        ("directory", "Is a directory"),
        ("missing", "No such file"),
    ] {
        scratch.run(&format!("sis import {name} x.sis")).exits(1).says(name).says(cause);
        assert!(!scratch.path("x.sis").exists());
    }
}

#[test]
fn swapped_arguments_change_neither_file() {
    let scratch = with_a_set();
    scratch.ok("cp good.tar before");
    scratch.run("sis import x.sis good.tar").exits(1).says("not a sis archive");
    scratch.run("sis export good.tar x.sis").exits(1);
    scratch.run("sis import x.sis x.sis").exits(2);
    scratch.ok("cmp good.tar before");
    assert_unharmed(&scratch);
}
