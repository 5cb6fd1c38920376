//! An exported tar extracts to the tree that was backed up, whoever extracts it.

use crate::common::disk::Disk;
use crate::common::{Scratch, noise};
use crate::craft::Tar;
use crate::trees;

#[test]
fn gnu_tar_bsdtar_and_sis_all_get_the_same_tree_back() {
    let scratch = Scratch::new();
    trees::pax(&scratch);
    scratch.ok("sis backup src x.sis; sis export x.sis t.tar; sis import t.tar y.sis; sis restore y.sis ours");
    scratch.assert_same("src", "ours");
    trees::extract(&scratch, "tar", "gnu");
    scratch.assert_same("src", "gnu");
    trees::extract(&scratch, "bsdtar", "bsd");
    // bsdtar leaves the directory that it extracts into as it is.
    scratch.ok("touch -r src bsd");
    scratch.assert_same("src", "bsd");
}

#[test]
fn a_user_without_root_can_extract_into_closed_directories() {
    let scratch = Scratch::new();
    let script = "mkdir -p src/a src/b out; echo 1 | tee src/a/x src/b/x; echo 2 > src/a/y; chmod 555 src/a
        sis backup src x.sis; sis export x.sis - | tar -xpf - -C out";
    scratch.run_as_user(script).exits(0);
    scratch.assert_same("src", "out");
}

#[test]
fn standard_output_carries_the_tar_alone() {
    let scratch = Scratch::new();
    scratch.write("src/a", "first");
    scratch.ok("sis backup src x.sis --name monday; echo second > src/a; sis backup src x.sis");
    let exported = scratch.ok("sis export x.sis - --set monday --json > piped.tar; sis export -q x.sis t.tar --set 1");
    assert_eq!(serde_json::from_str::<serde_json::Value>(&exported.stderr).unwrap()["set"], 1);
    assert_eq!(scratch.ok("cmp piped.tar t.tar; stat -c %a t.tar; tar -xOf t.tar").stdout, "600\nfirst");
}

#[test]
fn a_file_in_the_way_is_kept() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; sis backup src x.sis; cp x.sis before; echo mine > t.tar");
    scratch.run("sis export x.sis t.tar").exits(1).says("--overwrite");
    scratch.run("sis export x.sis x.sis --overwrite").exits(2);
    scratch.ok("cmp x.sis before; grep mine t.tar; sis export x.sis t.tar --overwrite; tar -tf t.tar");
}

#[test]
fn a_pipe_or_a_device_is_written_to_and_not_replaced() {
    let scratch = Scratch::new();
    scratch.write("src/a", "text");
    let script =
        "sis backup -q src x.sis; mkfifo pipe; sis export -q x.sis pipe & tar -xOf pipe; wait $!; test -p pipe";
    assert_eq!(scratch.ok(script).stdout, "text");
    scratch.run("sis export x.sis - > /dev/full").exits(1).says("No space left");
}

#[test]
fn a_failed_export_leaves_no_file() {
    let scratch = Scratch::new();
    scratch.write("src/a", noise(1, 80_000));
    scratch.ok("cp src/a src/b; sis backup src x.sis");
    scratch.run("ulimit -f 100; sis export x.sis t.tar").exits(1).says("t.tar");
    assert_eq!(scratch.ok("ls -A").stdout, "src\nx.sis\n");
}

#[test]
fn owner_names_from_another_machine_survive() {
    let scratch = Scratch::new();
    let long = "g".repeat(40);
    let records = [("uid", "4321"), ("uname", "visitor"), ("gid", "4322"), ("gname", &long)];
    scratch.write("t.tar", Tar::default().pax(&records).file("f", "").end());
    scratch.ok("sis import t.tar x.sis; sis export x.sis - | tar -tvf -").says(&format!("visitor/{long}"));
}

#[test]
fn holes_off_block_boundaries_keep_every_byte_in_place() {
    let scratch = Scratch::new();
    let map = [("GNU.sparse.size", "5000"), ("GNU.sparse.map", "3,2,2000,3")];
    scratch.write("in.tar", Tar::default().pax(&map).file("f", "abcde").end());
    let mut expected = vec![0; 5000];
    expected[3..5].copy_from_slice(b"ab");
    expected[2000..2003].copy_from_slice(b"cde");
    scratch.ok("sis import in.tar x.sis; sis export x.sis t.tar");
    for program in ["tar", "bsdtar"] {
        trees::extract(&scratch, program, program);
        assert_eq!(scratch.read(format!("{program}/f")), expected);
    }
}

#[test]
fn files_that_damage_took_are_named_and_the_rest_is_a_sound_tar() {
    let scratch = Scratch::new();
    scratch.write("src/large", noise(1, 5_000_000));
    scratch.write("src/small", noise(2, 100_000));
    scratch.write("src/whole", "text");
    scratch.ok("ln src/large src/other-name; sis backup src/small src/whole x/ --parity 0; sis backup src x/
        dd if=/dev/zero of=$(ls -S x/packs/* | sed -n 1p) bs=1k seek=1000 count=9 conv=notrunc");
    scratch.run("sis export x/ t.tar").exits(4).says("large").says("other-name");
    assert_eq!(scratch.ok("tar -tf t.tar; tar -xOf t.tar ./whole").stdout, "./\n./small\n./whole\ntext");
}

#[test]
fn a_set_larger_than_the_temporary_disk_goes_out_in_rounds() {
    crate::need_root!();
    let scratch = Scratch::new();
    let _small = Disk::mount(&scratch, "small", "tmpfs", 24);
    scratch.write("src/1/large", noise(100, 40_000_000));
    for file in 0..30 {
        scratch.write(format!("src/{}/{}", file / 10, file % 10), noise(file % 25, 1 << 20));
    }
    scratch.ok("sis backup src x.sis; mkdir out; TMPDIR=small sis export x.sis - | tar -xpf - -C out");
    scratch.assert_same("src", "out");
    scratch.run("TMPDIR=missing sis export x.sis t.tar").exits(1).says("missing");
}
