//! `--verbose` names each file, and `SIS_LOG` shows what a command does inside.

use serde_json::json;

use crate::common::Scratch;
use crate::support::{with_archive, with_tree};

#[test]
fn a_backup_names_each_file_as_new_changed_unchanged_or_excluded() {
    let scratch = with_archive();
    scratch.ok(r"cd src; echo ALPHA > a.txt; chmod 600 copy.bin; touch $'new\e' docs/x.o; mv ../x.sis .");
    let printed = scratch.ok("sis backup -v -q src src/x.sis --exclude '*.o' --exclude src/docs/deep/").stdout;
    let mut lines = Vec::from_iter(printed.lines());
    lines.sort();
    let expected = [
        "changed   a.txt",
        "changed   copy.bin",
        "excluded  docs/deep (matches src/docs/deep/)",
        "excluded  docs/x.o (matches '*.o')",
        "excluded  x.sis (the archive itself)",
        r"new       new\x1b",
        "unchanged docs/b.txt",
    ];
    assert_eq!(lines, expected);
}

#[test]
fn with_json_the_files_are_part_of_the_one_object() {
    let scratch = with_tree();
    let result = scratch.ok("sis --verbose backup src x.sis --json --exclude docs --exclude '*.bin' --exclude '!c*'");
    let expected = json!([
        {"path": "docs", "status": "excluded", "reason": "pattern", "pattern": "docs"},
        {"path": "a.txt", "status": "new"},
        {"path": "copy.bin", "status": "new"},
    ]);
    assert_eq!((&result.json()["entries"], &result.json()["set"]), (&expected, &json!(1)));
    assert_eq!(scratch.ok("sis backup src x.sis --json").json().get("entries"), None);
    assert_eq!(scratch.ok("mkdir empty; sis backup -v empty x.sis --json").json()["entries"], json!([]));
}

#[test]
fn an_import_names_its_files_and_a_failure_still_ends_the_object() {
    let scratch = with_tree();
    scratch.ok("tar -cf src.tar -C src ./a.txt ./docs/deep");
    assert_eq!(scratch.ok("sis import -vq src.tar x.sis").stdout, "new       a.txt\nnew       docs/deep/c.bin\n");
    let failure = scratch.run("head -c 5000 src.tar > cut.tar; sis import -v cut.tar x.sis --json").exits(1).json();
    assert_eq!(failure["entries"], json!([{"path": "a.txt", "status": "new"}]));
    assert!(failure["error"].as_str().unwrap().contains("truncated"), "{failure}");
}

#[test]
fn with_an_archive_on_stdout_the_files_go_to_stderr_and_no_warning_splits_the_object() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; cd src; touch $(seq -f %0100g 600)");
    let _socket = std::os::unix::net::UnixListener::bind(scratch.path("src/socket")).unwrap();
    let text = scratch.ok("sis backup -v src - > x.sis; sis check -q x.sis");
    assert_eq!(text.stderr.lines().filter(|line| line.starts_with("new ")).count(), 600);
    let printed = scratch.ok("SIS_BATCH=50 sis backup -v --json src - > y.sis; sis check -q y.sis").stderr;
    let [object, warning] = Vec::from_iter(printed.lines())[..] else { panic!("{printed}") };
    assert_eq!(serde_json::from_str::<serde_json::Value>(object).unwrap()["entries"].as_array().unwrap().len(), 601);
    assert!(warning.contains("is a socket"), "{warning}");
}

#[test]
fn a_backup_goes_on_when_the_reader_of_its_list_leaves() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; cd src; touch $(seq -f %0100g 2000)");
    scratch.ok("sis backup -v src x.sis | head -1");
    scratch.assert_set("x.sis", 1, &scratch.snapshot("src"));
}

#[test]
fn the_log_goes_to_stderr_for_the_chosen_modules_and_levels() {
    let scratch = with_archive();
    let log = |value: &str| {
        let outcome = scratch.ok(&format!("SIS_LOG={value} sis backup src x.sis --json"));
        assert!(outcome.json().is_object());
        outcome.stderr
    };
    assert!(log("debug").contains("sis::backup") && log("debug").contains("sis::sink::set"));
    let chosen = log("sis::sink=trace");
    assert!(chosen.contains("sis::sink::set") && !chosen.contains("sis::backup"), "{chosen}");
    assert_eq!(log("error") + &log(""), "");
    for bad in ["verbose", "sis=loud", r"$'\xff'"] {
        let said = log(bad);
        assert!(said.starts_with("warning: SIS_LOG=") && said.lines().count() == 1, "{said}");
    }
}
