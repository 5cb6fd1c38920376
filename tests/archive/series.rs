//! Hosts and tags of sets, and the series that `forget` makes of them.

use serde_json::{Value, json};

use crate::common::{Outcome, Scratch, let_files_age, noise};
use crate::support::{with_archive, with_tree};

/// Of each series in the JSON of `forget`: each set's number, and the reasons for what becomes of it.
fn verdicts(outcome: &Outcome) -> Vec<String> {
    let list = |value: &Value| value.as_array().unwrap().clone();
    let set = |set: Value| {
        let reasons = Vec::from_iter(list(&set["reasons"]).iter().map(|it| it.as_str().unwrap().to_owned()));
        assert_eq!(set["keep"], !reasons.is_empty() && reasons != ["named"]);
        format!("{}:{}", set["number"], reasons.join("+"))
    };
    let series = |series: Value| Vec::from_iter(list(&series["sets"]).into_iter().map(set)).join(" ");
    list(&outcome.json()["series"]).into_iter().map(series).collect()
}

#[track_caller]
fn planned(scratch: &Scratch, flags: &str) -> Vec<String> {
    verdicts(&scratch.ok(&format!("sis forget x.sis --dry-run --json {flags}")))
}

fn with_format_1(scratch: &Scratch) {
    scratch.write("old.sis", include_bytes!("../../fixtures/formats/v1-plain.sis"));
}

#[test]
fn backup_and_import_record_a_host_and_tags_and_list_shows_them() {
    let scratch = with_archive();
    assert!(!scratch.ok("sis list x.sis").stdout.contains("TAGS"));
    let added = scratch.ok("sis backup src x.sis --host web --tag 'b, a' --tag c --tag a --json").json();
    assert_eq!(added["tags"], json!(["a", "b", "c"]));
    scratch.ok("tar -c src | sis import - x.sis --host db --tag é");
    let sets = &scratch.ok("sis list x.sis --json").json()["sets"];
    assert_eq!([0, 1, 2].map(|at| sets[at]["tags"].clone()), [json!([]), json!(["a", "b", "c"]), json!(["é"])]);
    assert_eq!([&sets[1]["host"], &sets[2]["host"]], ["web", "db"]);
    scratch.ok("sis list x.sis").says("NAME  TAGS   FILES").says("-     a,b,c");
}

#[test]
fn a_bad_host_or_tag_is_refused_and_makes_no_archive() {
    let scratch = with_tree();
    for (flags, complaint) in [
        ("--host ''", "cannot name a host"),
        ("--host $(printf %0256d 1)", "cannot name a host"),
        ("--tag ''", "is not a tag"),
        ("--tag a,,b", "a,,b is not a tag"),
        ("--tag $'a\\e[2J'", r"$'a\x1b[2J' is not a tag"),
        ("--tag $(printf %0256d 1)", "is not a tag"),
        ("--tag $(seq -s, 65)", "65 tags are too many"),
    ] {
        scratch.run(&format!("sis backup src x.sis {flags}")).exits(2).says(complaint);
    }
    scratch.run("tar -cf src.tar src; sis import src.tar x.sis --tag ,").exits(2).says("is not a tag");
    assert!(!scratch.exists("x.sis"));
}

#[test]
fn format_1_takes_a_host_but_no_tags_until_it_is_upgraded() {
    let scratch = with_tree();
    with_format_1(&scratch);
    let before = scratch.read("old.sis");
    let refused = scratch.run("sis backup -v src old.sis --tag a").exits(1).says("sis upgrade old.sis");
    assert_eq!(refused.stdout, "");
    scratch.run("tar -cf src.tar src; sis import src.tar old.sis --tag a").exits(1).says("sis upgrade old.sis");
    scratch.run("sis backup --stdin-from-command 'touch ran' old.sis --tag a").exits(1).says("sis upgrade old.sis");
    assert!(scratch.read("old.sis") == before && !scratch.exists("ran"));
    scratch.ok("sis backup src old.sis --host web; sis upgrade old.sis; sis backup src old.sis --tag a");
}

#[test]
fn transfer_keeps_tags_and_leaves_a_tagged_set_out_of_format_1() {
    let scratch = with_archive();
    with_format_1(&scratch);
    scratch.ok("sis backup src x.sis --tag a,b");
    scratch.run("sis transfer x.sis old.sis").exits(3).says("set 2 has tags").says("sis upgrade old.sis");
    assert_eq!(scratch.set_numbers("old.sis"), [1, 2, 4]);
    scratch.ok("sis upgrade old.sis; sis transfer x.sis old.sis").says("Copied 1 set");
    scratch.ok("sis transfer x.sis old.sis").says("Copied 0 sets");
    assert_eq!(scratch.ok("sis list old.sis --json").json()["sets"][3]["tags"], json!(["a", "b"]));
}

#[test]
fn files_are_not_read_again_for_the_same_host_whatever_the_tags() {
    let scratch = with_tree();
    let_files_age();
    let read = |flags| scratch.ok(&format!("sis backup src x.sis --json {flags}")).json()["read_files"].clone();
    assert_eq!(["--host web", "--host db", "--host web --tag a"].map(read), [4, 4, 0]);
    assert_eq!(planned(&scratch, "--keep-last 1"), ["2:last", "1: 3:last"]);
}

#[test]
fn group_by_chooses_the_series_and_host_and_tag_the_sets_that_rules_see() {
    let scratch = with_tree();
    scratch.ok("sis backup src x.sis --host a --tag t; sis backup src x.sis --host a --name n
        sis backup src/docs x.sis --host a; sis backup src x.sis --host b --tag t,u");
    for (flags, expected) in [
        ("", &["1: 2:last", "3:last", "4:last"][..]),
        ("--group-by host", &["1: 2: 3:last", "4:last"]),
        ("--group-by source", &["1: 2: 4:last", "3:last"]),
        ("--group-by tag", &["2: 3:last", "1:last", "4:last"]),
        ("--group-by name", &["1: 3: 4:last", "2:last"]),
        ("--group-by paths,tags", &["2:last", "1:last", "4:last", "3:last"]),
        ("--group-by ''", &["1: 2: 3: 4:last"]),
        ("--group-by '' --host a", &["1: 2: 3:last"]),
        ("--group-by '' --tag t", &["1: 4:last"]),
        ("--group-by '' --tag t,u", &["4:last"]),
        ("--group-by '' --tag t --host a", &["1:last"]),
        ("--host a 3", &["1: 2:last", "3:named"]),
    ] {
        assert_eq!(planned(&scratch, &format!("--keep-last 1 {flags}")), expected, "{flags}");
    }
    scratch.run("sis forget x.sis --keep-last 1 --group-by hots").exits(2).says("hots is none of host, source");
    scratch.run("sis forget x.sis latest --host a").exits(2).says("set 4 is not among");
    scratch.ok("sis forget x.sis --keep-last 1 --host c").says("no set matches").says("Forgot 0 sets");
    let outcome = scratch.ok("sis forget x.sis --keep-last 1 --group-by '' --tag t --json").json();
    assert_eq!([&outcome["forgotten"], &outcome["kept"]], [&json!([1]), &json!([2, 3, 4])]);
    assert_eq!(scratch.set_numbers("x.sis"), [2, 3, 4]);
}

#[test]
fn a_set_that_is_kept_for_its_tag_counts_for_the_other_rules() {
    let scratch = with_archive();
    scratch.ok("for tags in pin,v1 other pin; do sis backup src x.sis --tag $tags; done; sis backup src x.sis");
    assert_eq!(planned(&scratch, "--keep-tag pin --keep-last 2"), ["1: 2:tag 3: 4:last+tag 5:last"]);
    assert_eq!(planned(&scratch, "--keep-tag pin,v1"), ["1: 2:tag 3: 4: 5:latest"]);
    assert_eq!(planned(&scratch, "--keep-tag v1 --keep-tag other"), ["1: 2:tag 3:tag 4: 5:latest"]);
}

#[test]
fn a_tag_that_no_set_has_forgets_nothing_as_the_only_rule() {
    let scratch = with_archive();
    scratch.ok("sis backup src x.sis --tag pin; sis backup src x.sis");
    for flags in ["--keep-tag pni", "--keep-tag pin --keep-tag pni", "--keep-tag pni --keep-last 0"] {
        scratch.run(&format!("sis forget x.sis {flags}")).exits(1).says("has the tag pni, so nothing was forgotten");
    }
    scratch.run("sis forget x.sis --keep-tag '' --keep-last 1").exits(2).says("is not a tag");
    scratch.ok("sis forget x.sis --keep-tag pni --keep-last 1 --dry-run").says("no set has the tag pni");
    assert_eq!(scratch.ok("sis forget x.sis --keep-tag unused --keep-last 2 --dry-run").stderr, "");

    scratch.ok("sis backup src x.sis --host other; sis backup src x.sis --host other");
    scratch.run("sis forget x.sis --keep-tag pin").exits(1).says("the series of set 4 has no set with a tag");
    scratch.run("sis forget x.sis --keep-tag pin --host other").exits(1).says("has the tag pin");
    assert_eq!(scratch.set_numbers("x.sis"), [1, 2, 3, 4, 5]);
}

#[test]
fn an_emptied_source_keeps_its_last_data_in_a_series_with_others() {
    let scratch = with_tree();
    scratch.ok("mkdir disk; echo rows > disk/table
        for _ in 1 2; do sis backup disk x.sis; sis backup disk src x.sis; done; rm disk/table
        sis backup disk x.sis; sis backup disk src x.sis; sis backup src x.sis");
    assert_eq!(
        planned(&scratch, "--keep-last 3 --group-by host"),
        ["1: 2: 3:last_with_data 4:last_with_data_in_source 5:last 6:last 7:last"]
    );
}

#[test]
fn dated_directories_are_one_series_by_host_and_keep_their_last_data() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p {1..5}/{a,b}; for file in {1,2}/{a,b}/f {3,4}/a/f; do echo data > $file; done
        for day in {1..4}; do sis backup $day/{a,b} x.sis; done");
    assert_eq!(planned(&scratch, "--keep-last 1 --group-by host"), ["1: 2:last_with_data_in_source 3: 4:last"]);
    scratch.ok("sis backup 5 x.sis");
    assert_eq!(planned(&scratch, "--keep-last 1 --group-by host"), ["1: 2: 3: 4:last_with_data 5:last"]);
}

#[test]
fn a_successor_that_has_lost_files_stops_the_rules_of_its_own_series() {
    let scratch = with_tree();
    scratch.ok("sis backup src x/ --host a; ls x/packs/* > sound");
    scratch.write("src/new", noise(2, 300_000));
    scratch.ok("sis backup src x/ --host a; rm $(ls -S x/packs/* | grep -vFf sound | sed -n 1p); rm src/new
        for _ in 1 2; do sis backup src x/ --host b; done");
    // Set 4 is the last of the series and whole, but set 2 is what stays of its host.
    scratch.run("sis forget x --keep-last 3 --group-by source").exits(4).says("set 2 has lost files");
    // An empty file does not make a set the successor.
    scratch.ok("mv src away; mkdir src; touch src/NOT_MOUNTED; sis backup src x/ --host a");
    scratch.run("sis forget x --keep-last 1").exits(4).says("set 2 has lost files");
    assert_eq!(scratch.set_numbers("x"), [1, 2, 3, 4, 5]);
    scratch.run("sis forget x --keep-last 1 --host b").says("Forgot 1 set");
    assert_eq!(scratch.set_numbers("x"), [1, 2, 4, 5]);
}

#[test]
fn the_last_set_with_data_in_an_emptied_source_must_be_whole_too() {
    let scratch = with_tree();
    scratch.ok("mkdir disk; echo rows > disk/table; sis backup disk src x/; ls x/packs/* > sound");
    scratch.write("disk/table", noise(2, 300_000));
    scratch.ok("sis backup disk src x/; rm $(ls -S x/packs/* | grep -vFf sound | sed -n 1p) disk/table
        sis backup disk src x/");
    for count in [1, 2] {
        scratch.run(&format!("sis forget x --keep-last {count}")).exits(4).says("set 2 has lost files");
    }
    scratch.ok("sis forget x 2; sis forget x --keep-last 1").says("set 1 is kept");
}

#[test]
fn forget_shows_each_set_with_all_its_reasons_in_80_columns() {
    let scratch = Scratch::new();
    scratch.ok(r#"echo data > file; tar -cf file.tar file
        add() { faketime -f "$1" sis import - x.sis "${@:2}" < file.tar; }
        add '2020-01-01 10:00:00' --host old; add '2020-01-02 10:00:00' --host web --tag pin --name first
        add '2020-01-02 11:00:00' --host web; add '2020-01-02 12:00:00' --host web
        add '2090-01-01 10:00:00' --host web"#);
    let rules = "--keep-last 1 --keep-hourly 1 --keep-daily 1 --keep-weekly 1 --keep-monthly 1 --keep-yearly 1";
    let command = format!("sis forget x.sis {rules} --keep-tag pin --group-by source");
    let expected = "\
Series of 5 sets: source -
  1  2020-01-01 10:00:00      5 B  forget  [host old]
  2  2020-01-02 10:00:00      5 B  keep    tag pin [host web] [tags pin]
                                           [name first]
  3  2020-01-02 11:00:00      5 B  forget  [host web]
  4  2020-01-02 12:00:00      5 B  keep    last, hourly, daily, weekly, monthly,
                                           yearly [host web]
  5  2090-01-01 10:00:00      5 B  keep    dated in the future [host web]
  No set stays with the host and source of: 1

Would forget 2 sets, keep 3,";
    scratch.ok(&format!("{command} --dry-run")).says(expected);
    assert_eq!(scratch.ok(&format!("{command} --quiet")).stdout, "");
    assert_eq!(scratch.set_numbers("x.sis"), [2, 4, 5]);
}

#[test]
fn many_sets_are_summed_up_unless_verbose() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; echo data > src/file; for n in {1..40}; do sis backup src x.sis --host many; done
        for n in {1..21}; do sis backup src x.sis --host $n; done");
    let summed = scratch.ok("sis forget x.sis --keep-last 2 --dry-run");
    let summed = summed.says("... 36 more sets to forget").says("21 series with 21 sets in all lose none");
    assert!(summed.stdout.lines().count() < 15, "{}", summed.stdout);
    let full = scratch.ok("sis forget x.sis --keep-last 2 --dry-run -v").stdout;
    assert_eq!(["  forget", "  keep ", "Series of"].map(|word| full.matches(word).count()), [38, 23, 22]);
}
