//! The figures and fields of JSON results are true.

use serde_json::{Value, json};

use crate::common::{Scratch, noise};
use crate::support::{with_archive, with_tree};

#[track_caller]
fn assert_has(actual: &Value, expected: Value) {
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&actual[key], value, "{key} in {actual}");
    }
}

#[test]
fn backup_and_restore_count_what_they_did() {
    let scratch = with_tree();
    let json = |command: &str| scratch.ok(&format!("sis {command} --json")).json();
    let counts = json!({"set": 1, "name": "n", "files": 4, "directories": 3, "bytes": 200_011, "new_bytes": 100_011});
    assert_has(&json("backup src x.sis --name n --dry-run"), counts.clone());
    assert_has(&json("backup src x.sis --name n"), counts);
    let before = scratch.size("x.sis");
    scratch.ok("echo new > src/new; ln -s new src/link");
    let second = json("backup src x.sis");
    assert_has(&second, json!({"set": 2, "files": 5, "new_bytes": 4, "stored_bytes": scratch.size("x.sis") - before}));

    let counts = json!({"set": 2, "files": 5, "bytes": 200_015, "others": 1, "unchanged": 0, "damaged": false});
    assert_has(&json("restore x.sis out --dry-run"), counts.clone());
    assert_has(&json("restore x.sis out"), counts);
    scratch.write("out/new", "edited");
    assert_has(&json("restore x.sis out --overwrite"), json!({"files": 1, "replaced": 1, "unchanged": 5}));
    assert_has(&json("check x.sis"), json!({"sets": 2, "problems": [], "lost_files": []}));
}

#[test]
fn list_gives_every_field_and_any_name_without_loss() {
    let scratch = Scratch::new();
    scratch.ok(r"mkdir src; cd src; echo data > $'f\xff'; chmod 640 f*; touch -d @-1.25 f*; ln -s $'\xfe' l; sis backup . ../x");
    let entries = &scratch.ok("sis list x --set 1 --json").json()["entries"];
    let id = scratch.ok("echo data | b3sum --no-names").stdout;
    let file = json!({"path_hex": "66ff", "type": "file", "size": 5, "mode": 0o640, "mtime": -2, "mtime_nanos": 750_000_000, "id": id.trim()});
    assert_has(&entries[0], file);
    assert_has(&entries[1], json!({"path": "l", "type": "symlink", "target_hex": "fe"}));
    assert_eq!(entries.as_array().unwrap().len(), 2);
}

#[test]
fn list_shows_the_chosen_paths_only() {
    let entries = with_archive().ok("sis list x.sis docs/deep a.txt --json").json()["entries"].clone();
    let paths: Vec<_> = entries.as_array().unwrap().iter().map(|entry| entry["path"].as_str().unwrap()).collect();
    assert_eq!(paths, ["a.txt", "docs/deep", "docs/deep/c.bin"]);
}

#[test]
fn stats_credits_each_saving_to_its_cause_and_adds_up_to_the_size_on_disk() {
    let scratch = with_tree();
    scratch.write("src/large", noise(2, 12_000_000));
    scratch.write("src/large-and-more", noise(2, 12_000_100));
    scratch.write("src/text", "compressible\n".repeat(10_000));
    let stats = scratch.ok("sis backup -q src x.sis; sis stats x.sis --json").json();
    let figure = |key: &str| stats[key].as_u64().unwrap();
    assert_has(
        &stats,
        json!({"logical_bytes": 24_330_111, "saved_by_links": 100_000, "stored_bytes": scratch.size("x.sis")}),
    );
    assert!((9_000_000..12_000_000).contains(&figure("saved_by_chunks")), "{stats}");
    assert!(figure("saved_by_compression") > 120_000, "{stats}");
    let saved = figure("saved_by_links") + figure("saved_by_chunks") + figure("saved_by_compression");
    assert_eq!(figure("logical_bytes") - saved + figure("overhead_bytes"), figure("stored_bytes"));
    assert_has(&stats["duplicates"][0], json!({"copies": 2, "size": 100_000, "path": "copy.bin"}));
}
