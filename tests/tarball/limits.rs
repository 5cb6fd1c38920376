//! Whatever a tar claims or holds, importing it takes less than 1 GB.

use crate::common::Scratch;
use crate::craft::Tar;

/// Threads reserve address space that they never touch, so the cap is on data. The limit on processor time is far
/// more than a refusal takes, and does not run down on a busy machine.
const CAPPED: &str = "prlimit --data=1000000000 --cpu=60 sis";

#[test]
fn input_past_a_limit_is_refused_under_a_memory_cap() {
    let scratch = Scratch::new();
    let tar = Tar::default;
    let version_1 = [("GNU.sparse.major", "1"), ("GNU.sparse.realsize", "1")];
    let regions = format!("99999999999\n{}", "0\n0\n".repeat((4 << 20) + 200));
    let many_headers = (0..17).fold(tar(), |tar, _| tar.pax(&[("comment", &"c".repeat(1 << 20))]));
    let keys: Vec<String> = (0..200).map(|key| format!("SCHILY.xattr.user.{key}")).collect();
    let value = "v".repeat(60_000);
    let laden = tar().pax(&keys.iter().map(|key| (&key[..], &value[..])).collect::<Vec<_>>()).file("laden", "");
    let many_names = (0..200).fold(laden, |tar, name| tar.hard_link(&name.to_string(), "laden"));
    for (tar, limit) in [
        (many_names, "too large for this machine's memory"),
        (tar().header(b'x', "pax", "", 1 << 40), "16 MiB of extended headers"),
        (tar().header(b'g', "pax", "", 1 << 32), "16 MiB of extended headers"),
        (tar().header(b'L', "long", "", i64::MAX as u64), "16 MiB of extended headers"),
        (many_headers, "16 MiB of extended headers"),
        (tar().member(b'x', "pax", "5 k=\n".repeat((1 << 20) + 1).as_bytes()), "1,048,576 PAX records"),
        (tar().pax(&[("path", &"n".repeat((1 << 20) + 1))]), "1 MiB for a path"),
        (tar().pax(&[("path", &"d/".repeat(4097))]).header(b'5', "d", "", 0), "4,096 directory levels"),
        (tar().pax(&[("path", &"d/".repeat(400_000))]), "4,096 directory levels"),
        (tar().pax(&version_1).file("f", &regions), "4,194,304 regions"),
        (tar().header(b'0', "f", "", 1 << 60), "truncated"),
    ] {
        scratch.write("t.tar", tar.file("f", "").end());
        scratch.run(&format!("{CAPPED} import t.tar x.sis")).exits(1).says(limit);
    }
}

#[test]
fn a_compressed_stream_cannot_ask_for_a_huge_window() {
    let scratch = Scratch::new();
    scratch.write("t.tar", Tar::default().file("f", "text").end());
    scratch.ok("cat t.tar | zstd --long=31 > t.zst; xz --lzma2=dict=192M,mf=hc3 < t.tar > t.xz");
    for name in ["t.zst", "t.xz"] {
        scratch.run(&format!("{CAPPED} import {name} x.sis")).exits(1).says("cannot be decompressed").says("memory");
    }
}

#[test]
fn the_deepest_tree_allowed_imports_and_exports() {
    let scratch = Scratch::new();
    scratch.write("t.tar", Tar::default().pax(&[("path", &format!("{}f", "d/".repeat(4096)))]).file("f", "text").end());
    let script = format!("{CAPPED} import -q t.tar x.sis; sis check -q x.sis; {CAPPED} export -q x.sis - | tar -xOf -");
    assert_eq!(scratch.ok(&script).stdout, "text");
}

#[test]
fn a_member_larger_than_the_cap_streams_through() {
    let scratch = Scratch::new();
    scratch.write("head", Tar::default().header(b'0', "f", "", 1200 << 20).0);
    let tar = "cat head; head -c 1200M <(yes 0123456789abcde); head -c 1024 /dev/zero";
    scratch.ok(&format!("({tar}) | {CAPPED} import - x.sis"));
    scratch.ok(&format!("{CAPPED} export x.sis - | tar -xOf - | cmp - <(head -c 1200M <(yes 0123456789abcde))"));
}

#[test]
fn an_exabyte_of_holes_costs_nothing() {
    let scratch = Scratch::new();
    let map = [("GNU.sparse.size", "9223372036854775807"), ("GNU.sparse.map", "9223372036854775803,4")];
    scratch.write("t.tar", Tar::default().pax(&map).file("f", "data").end());
    scratch
        .ok(&format!("{CAPPED} import t.tar x.sis; {CAPPED} export x.sis - | tar -tvf -"))
        .says("9223372036854775807");
}
