//! The archives in `fixtures/formats` stay readable and writable, and `docs/format.md` is enough to read one.

use crate::common::{Outcome, Scratch, noise};
use crate::need_root;
use crate::reader::Reader;

const ARCHIVES: [&str; 3] = ["v1-plain.sis", "v1-directory", "v1-encrypted.sis --password-file v1-passphrase.txt"];

fn with_fixtures() -> Scratch {
    let scratch = Scratch::new();
    let mut copy = scratch.script(r#"cp -r "$FROM"/v1-* "$FROM"/archived-tree .; chmod -R u+w ."#);
    Outcome::of(copy.env("FROM", concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats"))).exits(0);
    scratch
}

#[test]
fn archives_of_version_1_restore_their_sets() {
    need_root!();
    let scratch = with_fixtures();
    for set in [1, 2] {
        scratch.ok(&format!("bash archived-tree {set} {set}"));
        let expected = scratch.snapshot(&set.to_string());
        ARCHIVES.iter().for_each(|archive| scratch.assert_set(archive, set, &expected));
        assert_eq!(Reader::open(&scratch.read(ARCHIVES[0])).set(set), expected);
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

#[test]
fn a_reader_written_from_the_docs_reads_what_sis_writes_today() {
    let scratch = Scratch::new();
    scratch.write("src/a/large", [noise(1, 9_000_000), vec![0; 300_000], noise(2, 1000)].concat());
    // Long targets make a file list so long that the set cannot name all its chunks itself.
    for n in 0..1200 {
        let target: String = noise(n, 4000).iter().map(|byte| char::from(b'a' + byte % 26)).collect();
        std::os::unix::fs::symlink(target, scratch.path(format!("src/a/{n}"))).unwrap();
    }
    scratch.ok("cp /bin/bash /bin/ls src; mkdir -p src/a/b src/c; ln src/ls src/c; truncate -s 1M src/a/b/holes; touch src/empty");
    let first = scratch.snapshot("src");
    scratch
        .ok("sis backup src - --parity 20 > x.sis; echo more >> src/bash; sis backup src x.sis --parity 0 --level 9");
    let reader = Reader::open(&scratch.read("x.sis"));
    assert!(reader.set(1) == first && reader.set(2) == scratch.snapshot("src"));
}
