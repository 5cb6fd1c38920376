//! The archives in `fixtures/formats` stay readable and writable, and `docs/format.md` is enough to read one.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::panic::catch_unwind;

use crate::common::{Outcome, Scratch, noise};
use crate::need_root;
use crate::reader::{Format, Reader, Set};

const ARCHIVES: [&str; 3] = ["v1-plain.sis", "v1-directory", "v1-encrypted.sis --password-file v1-passphrase.txt"];
const PASSPHRASE: &str = "fixture passphrase";

fn with_fixtures() -> Scratch {
    let scratch = Scratch::new();
    let mut copy = scratch.script(r#"cp -r "$FROM"/v[12]-* "$FROM"/*-tree .; chmod -R u+w ."#);
    Outcome::of(copy.env("FROM", concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats"))).exits(0);
    scratch
}

/// `archive` is as on a command line, so options may follow its name.
fn open(scratch: &Scratch, archive: &str, format: Format) -> Reader {
    Reader::open(&scratch.path(archive.split(' ').next().unwrap()), format, PASSPHRASE)
}

#[test]
fn archives_of_version_1_restore_their_sets_before_and_after_an_upgrade() {
    need_root!();
    let scratch = with_fixtures();
    scratch.ok("bash archived-tree 1 1; bash archived-tree 2 2");
    let sets = [1, 2].map(|set| (set, scratch.snapshot(&set.to_string())));
    for archive in ARCHIVES {
        sets.iter().for_each(|(set, tree)| scratch.assert_set(archive, set, tree));
        assert_eq!(open(&scratch, archive, Format::One).set(1).tree, sets[0].1);
        scratch.ok(&format!("sis upgrade {archive}"));
        sets.iter().for_each(|(set, tree)| scratch.assert_set(archive, set, tree));
        assert_eq!(open(&scratch, archive, Format::Two).set(2).tree, sets[1].1);
    }
}

#[test]
fn archives_of_version_1_take_sets_of_version_1_until_they_are_upgraded() {
    let scratch = with_fixtures();
    for archive in ARCHIVES {
        scratch.ok("rm -rf src; mkdir -p src/a; echo one > src/a/one; ln src/a/one src/link");
        let first = scratch.snapshot("src");
        // Forgetting writes packs and an index too.
        scratch.ok(&format!("sis backup src {archive}; sis forget {archive} 1"));
        assert_eq!(open(&scratch, archive, Format::One).set(4).tree, first);

        scratch.ok(&format!("sis upgrade {archive}; echo two > src/two; sis backup src {archive}"));
        let second = scratch.snapshot("src");
        let reader = open(&scratch, archive, Format::Two);
        let sets = [4, 5].map(|number| reader.set(number)).map(|set| (set.format, set.tree));
        assert_eq!(sets, [(Format::One, first.clone()), (Format::Two, second.clone())]);
        assert!(!archive.contains("encrypted") || reader.packs_on_no_roll.is_empty());

        scratch.ok(&format!("sis forget {archive} 2; sis check {archive}"));
        assert_eq!(open(&scratch, archive, Format::Two).set(5).tree, second);
        scratch.assert_set(archive, 4, &first);
        scratch.assert_set(archive, 5, &second);
    }
}

#[test]
fn archives_of_version_2_restore_their_sets_with_either_key_and_take_new_ones() {
    need_root!();
    let scratch = with_fixtures();
    scratch
        .ok("for n in 1 2; do bash archived-tree $n $n; done; for n in 1 2 3; do bash edited-tree $((n + 2)) $n; done");
    let sets = [1, 2, 3, 4, 5].map(|set| (set, scratch.snapshot(&set.to_string())));
    let keys = ["v1-passphrase.txt", "v2-second-passphrase.txt"].map(|file| format!("--password-file {file}"));
    for (name, key) in [
        ("v2-plain.sis", ""),
        ("v2-directory", ""),
        ("v2-encrypted.sis", &keys[0]),
        ("v2-encrypted-directory", &keys[1]),
    ] {
        let archive = format!("{name} {key}");
        for key in keys.iter().filter(|_| !key.is_empty()) {
            scratch.ok(&format!("sis check {name} {key}"));
        }
        sets.iter().for_each(|(set, tree)| scratch.assert_set(&archive, set, tree));
        let reader = open(&scratch, name, Format::Two);
        assert!(sets.iter().all(|(set, tree)| reader.set(*set).tree == *tree));
        assert!(reader.deltas().iter().any(|delta| delta.depth == 2), "{:?}", reader.deltas());
        assert_eq!(reader.set(5).tags, ["nightly"]);

        // Set 6 was forgotten, and set 7 equals set 5.
        scratch.assert_set(&archive, 7, &sets[4].1);
        scratch.ok(&format!("sis backup 3 {archive}; sis forget {archive} 1 3; sis check {archive}"));
        scratch.assert_set(&archive, 8, &sets[2].1);
        scratch.assert_set(&archive, 5, &sets[4].1);
    }
}

#[test]
fn the_reader_of_version_1_refuses_each_object_of_version_2() {
    let scratch = with_fixtures();
    scratch.ok("mkdir src; cp -r v1-directory new; sis upgrade new; sis backup src new");
    for (objects, complaint) in [
        ("config spares/config", "the config is of another format"),
        ("packs index", "is of format 2"),
        ("sets spares/4", "sets/4 is not of format 1"),
        ("receipts", "a receipt is for a directory of format 2"),
    ] {
        scratch.ok(&format!("rm -rf mixed; cp -r v1-directory mixed; cd new; cp -r --parents {objects} ../mixed"));
        let path = scratch.path("mixed");
        let panic = catch_unwind(|| drop(Reader::open(&path, Format::One, PASSPHRASE))).unwrap_err();
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref().copied()).unwrap();
        assert!(message.contains(complaint), "{message}");
    }
}

#[test]
fn archives_of_version_1_are_sound_and_share_their_contents_with_new_sets() {
    let scratch = with_fixtures();
    scratch.ok("mkdir src; for _ in {1..400}; do seq 2000; done > src/chunked; echo new >> src/chunked");
    for archive in ARCHIVES {
        let added = scratch.ok(&format!("sis check -q {archive}; sis backup src {archive} --json")).json();
        assert!(added["new_bytes"].as_u64().unwrap() < scratch.size("src/chunked"), "{added}");
        // Set 3 was forgotten, so its number is not used again.
        scratch.ok(&format!("sis forget {archive} 1; sis check {archive}"));
        scratch.assert_set(archive, 4, &scratch.snapshot("src"));
    }
}

#[test]
fn the_parity_of_version_1_still_mends() {
    let scratch = with_fixtures();
    let sound = scratch.read(ARCHIVES[0]);
    let pack = memchr::memmem::find(&sound, b"packs/").unwrap() + 512;
    scratch.write(ARCHIVES[0], [&sound[..pack], &[0; 4096], &sound[pack + 4096..]].concat());
    scratch.run("sis check v1-plain.sis").exits(4);
    scratch.ok("sis check --repair v1-plain.sis");
    assert!(scratch.read(ARCHIVES[0]) == sound);
}

/// A tree at `src` that needs every part of a file list.
fn write_varied_tree(scratch: &Scratch) {
    scratch.write("src/a/large", [noise(1, 9_000_000), vec![0; 300_000], noise(2, 1000)].concat());
    // Long targets make a file list so long that neither a set nor a leaf can hold all of it.
    for n in 0..1200 {
        let target: String = noise(n, 4000).iter().map(|byte| char::from(b'a' + byte % 26)).collect();
        std::os::unix::fs::symlink(target, scratch.path(format!("src/a/{n}"))).unwrap();
    }
    // Many holes make a long tail.
    let sieve = File::create(scratch.path("src/a/sieve")).unwrap();
    (0..4000).for_each(|n| sieve.write_all_at(b"x", n * 8192).unwrap());
    scratch.ok("cp /bin/bash /bin/ls src; mkdir -p src/a/b src/c; ln src/ls src/c; ln src/ls src/a/b");
    scratch.ok("truncate -s 1M src/a/b/holes; touch src/empty");
}

#[test]
fn a_reader_written_from_the_docs_reads_what_sis_writes_today() {
    let scratch = Scratch::new();
    write_varied_tree(&scratch);
    let first = scratch.snapshot("src");
    scratch.ok("sis backup src - --parity 20 > x.sis; echo more >> src/bash");
    scratch.ok("sis backup src x.sis --parity 0 --level 9");
    let reader = open(&scratch, "x.sis", Format::Two);
    let sets = [1, 2].map(|number| reader.set(number));
    assert!(sets[0].tree == first && sets[1].tree == scratch.snapshot("src"));
    for Set { format, counts, .. } in sets {
        assert_eq!(format, Format::Two);
        assert!(counts.branches > 0 && counts.subtrees_apart > 0 && counts.tails_apart > 0, "{counts:?}");
    }
    assert!(reader.packs_on_no_roll.is_empty());
}

#[test]
fn a_reader_written_from_the_docs_reads_a_long_list_of_version_1() {
    let scratch = with_fixtures();
    write_varied_tree(&scratch);
    scratch.ok("sis backup src v1-plain.sis");
    let set = open(&scratch, "v1-plain.sis", Format::One).set(4);
    assert!(set.list_depth > 0 && set.tree == scratch.snapshot("src"));
}

#[test]
fn a_reader_written_from_the_docs_finds_all_sources_in_an_encrypted_directory() {
    let scratch = Scratch::new();
    scratch.write("passphrase", PASSPHRASE);
    scratch.ok("mkdir src; for name in {a..i}; do echo $name > src/$name; done");
    scratch.ok("sis backup src/{a..i} x/ --encrypt --password-file passphrase");
    scratch.ok("sis backup src/{a..h} x/ --password-file passphrase");
    let reader = open(&scratch, "x", Format::Two);
    assert_eq!(reader.set(1).sources.join(" "), "a b c d e f g h i");
    assert_eq!(reader.set(2).sources.join(" "), "a b c d e f g h");
    assert_eq!(reader.set(1).tree, scratch.snapshot("src"));
    assert!(reader.packs_on_no_roll.is_empty());
}

/// Backs up ten nights of edits to a large file, a small one and a program, and reads them all.
fn assert_reads_deltas(archive: &str, options: &str) {
    let scratch = Scratch::new();
    scratch.write("passphrase", PASSPHRASE);
    scratch.write("src/large", noise(1, 2_500_000));
    scratch.write("src/left", noise(2, 100_000));
    scratch.write("src/right", noise(3, 100_000));
    (0..60).for_each(|n| scratch.write(format!("src/small/{n}"), noise(100 + n, 3000)));
    scratch.ok("cp /bin/ls src/program");
    let mut trees = Vec::new();
    for night in 1..=10 {
        scratch.ok(&format!("sed -i '{night}~40s/$/+/' src/program; echo {night} >> src/small/7"));
        if night == 2 {
            scratch.ok("cat src/left src/right > src/joined");
            scratch.ok(&format!("sed -i '{night}~40s/$/+/' src/large"));
        }
        scratch.ok(&format!("sis backup src {archive} {options}"));
        trees.push(scratch.snapshot("src"));
    }
    let reader = open(&scratch, archive, Format::Two);
    (1..).zip(&trees).for_each(|(number, tree)| assert!(reader.set(number).tree == *tree, "set {number}"));
    let deltas = reader.deltas();
    assert!(deltas.iter().any(|delta| delta.depth == 8), "{deltas:?}");
    assert!(deltas.iter().any(|delta| delta.tier > 0), "{deltas:?}");
    assert!(deltas.iter().any(|delta| delta.bases > 1), "{deltas:?}");
    assert!(deltas.iter().any(|delta| delta.is_file_list), "{deltas:?}");
    assert!(deltas.iter().any(|delta| delta.has_code) || !cfg!(target_arch = "x86_64"), "{deltas:?}");

    // Forgetting copies some deltas into new packs, and stores others whole.
    scratch.ok(&format!("sis forget {archive} --keep-last 2 {}", options.replace("--encrypt", "")));
    let reader = open(&scratch, archive, Format::Two);
    assert!(reader.set(9).tree == trees[8] && reader.set(10).tree == trees[9]);
}

#[test]
fn a_reader_written_from_the_docs_rebuilds_deltas() {
    assert_reads_deltas("x.sis", "");
}

#[test]
fn a_reader_written_from_the_docs_rebuilds_encrypted_deltas() {
    assert_reads_deltas("x/", "--encrypt --password-file passphrase");
}

#[test]
fn a_reader_written_from_the_docs_reads_tags() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; echo one > src/one; sis backup src x.sis --tag é,b --tag B; sis backup src x.sis");
    let reader = open(&scratch, "x.sis", Format::Two);
    assert_eq!([1, 2].map(|number| reader.set(number).tags.join(" ")), ["B b é", ""]);
}
