//! `sis find`

use serde_json::Value;

use crate::common::{Outcome, Scratch};
use crate::support::{with_history, with_tree};

/// Each version as `path sets`, and then the set by which it had vanished.
fn versions(outcome: &Outcome) -> Vec<String> {
    let line = |it: &Value| {
        let vanished = it["vanished"]["number"].as_u64().map(|number| format!(" gone {number}"));
        format!("{} {}{}", it["path"].as_str().unwrap(), it["sets"], vanished.unwrap_or_default())
    };
    outcome.json()["versions"].as_array().unwrap().iter().map(line).collect()
}

fn found(scratch: &Scratch, arguments: &str) -> Vec<String> {
    versions(&scratch.ok(&format!("sis find --json x {arguments}")))
}

#[test]
fn each_version_shows_once_with_its_sets_and_when_it_vanished() {
    let scratch = with_history();
    let expected = "     4 B  2026-11-30 10:00:00  docs/notes.txt  (sets 1-2)
     5 B  2026-12-02 11:00:00  docs/notes.txt  (set 3; vanished by set 4, 2026-12-04 03:00:00)
Found 2 versions of 1 path in 5 sets of x
To get the last one back: sis restore x restored docs/notes.txt --set 3
";
    assert_eq!(scratch.ok("sis find x notes.txt").stdout, expected);
    scratch.ok(expected.rsplit_once("back: ").unwrap().1);
    assert_eq!(scratch.read("restored/docs/notes.txt"), b"two!\n");
    assert_eq!(found(&scratch, "'*' --vanished"), ["docs/notes.txt [3] gone 4"]);
}

#[test]
fn a_content_that_comes_back_or_is_only_touched_is_one_version() {
    let scratch = with_history();
    scratch.ok("echo one > src/docs/notes.txt; touch -d @5 src/a.txt; chmod 600 src/a.txt; sis backup src x");
    assert_eq!(found(&scratch, "notes.txt"), ["docs/notes.txt [3] gone 4", "docs/notes.txt [1,2,6]"]);
    assert_eq!(found(&scratch, "a.txt"), ["a.txt [1,2,3,4,5,6]"]);
    assert_eq!(scratch.ok("sis find x a.txt --json").json()["versions"][0]["mtime"], 5);
}

#[test]
fn patterns_follow_gitignore_and_may_be_the_paths_that_were_backed_up() {
    let scratch = with_tree();
    scratch.ok("sis backup src x/");
    for (patterns, paths) in [
        ("'*.txt'", "a.txt docs/b.txt"),
        ("'/*.txt'", "a.txt"),
        ("'*.bin' '!copy*'", "docs/deep/c.bin"),
        ("deep", "docs/deep"),
        ("deep/", "docs/deep docs/deep/c.bin"),
        ("'docs/**/*.bin' a.txt", "a.txt docs/deep/c.bin"),
        ("$PWD/src/docs/b.txt", "docs/b.txt"),
        ("./docs/deep/", "docs/deep docs/deep/c.bin"),
        ("-i /DOCS/B.TXT", "docs/b.txt"),
        ("B.TXT", ""),
    ] {
        assert_eq!(found(&scratch, patterns).join(" ").replace(" [1]", ""), paths, "{patterns}");
    }
    scratch.ok("sis find x cop").says("Nothing matches").says("try: -i '*cop*'");
    scratch.run("sis find x '[z-a]'").exits(2).says("bad search pattern");
}

#[test]
fn only_a_later_set_of_the_same_place_shows_that_a_path_has_vanished() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p top/{a,b,c} other; touch top/a/f other/g; sis backup top/a top/b x/ --host one
        sis backup other x --host one; sis backup top/b top/c x --host one; rm top/a/f; sis backup top x --host two");
    assert_eq!(found(&scratch, "f"), ["a/f [1]"]);
    scratch.ok("sis backup top x --host one");
    assert_eq!(found(&scratch, "f"), ["a/f [1] gone 5"]);
    scratch.ok("sis find x g").says(&format!("(set 2 of one:{})", scratch.path("other").display()));
    assert_eq!(found(&scratch, "$PWD/other/g $PWD/top/g $PWD/other/a"), ["g [2]"]);
}

#[test]
fn sets_of_format_1_are_searched_beside_those_of_format_2() {
    let scratch = Scratch::new();
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/formats/v1-plain.sis");
    scratch.ok(&format!("install -m 600 {fixture} x; sis upgrade x; sis export x - --set 1 | sis import - x"));
    let imported = scratch.set_numbers("x").pop().unwrap();
    let listed = scratch.ok("sis list x --set 1 --json").json();
    let versions = scratch.ok("sis find x '*' --json").json();
    let has_both =
        |it: &&Value| [1, imported].iter().all(|set| it["sets"].as_array().unwrap().contains(&(*set).into()));
    let shared = versions["versions"].as_array().unwrap().iter().filter(has_both);
    let paths = listed["entries"].as_array().unwrap().iter().map(|it| &it["path"]);
    assert_eq!(Vec::from_iter(shared.map(|it| &it["path"])), Vec::from_iter(paths));
}

#[test]
fn odd_names_are_found_and_cannot_drive_the_terminal() {
    let scratch = Scratch::new();
    scratch.ok(r"mkdir src; touch src/$'a\e[2J\n' src/$'a\xff' src/a日本; sis backup src x/");
    let text = scratch.ok("sis find x 'a*'").says(r"a\x1b[2J\x0a  (").says(r"a\xff  (").says("a日本  (").stdout;
    assert!(!text.contains('\x1b'));
    assert_eq!(scratch.ok(r"sis find x $'a\xff' --json").json()["versions"][0]["path_hex"], "61ff");
}

#[test]
fn a_damaged_set_is_named_and_the_others_are_searched() {
    let scratch = with_history();
    scratch.ok("echo junk | tee x/sets/2 x/spares/2");
    let outcome = scratch.run("sis find x notes.txt --json").exits(4).says("set 2 is lost");
    assert_eq!(versions(&outcome), ["docs/notes.txt [1]", "docs/notes.txt [3] gone 4"]);
    assert_eq!(outcome.json()["damaged_sets"].to_string(), "[2]");
}

#[test]
fn a_file_does_not_vanish_by_a_set_whose_list_is_lost() {
    let scratch = with_tree();
    scratch.ok("sis backup src x/; ls x/packs > before; touch src; sis backup src x
        rm x/packs/$(ls x/packs | grep -vFf before)");
    let outcome = scratch.run("sis find x a.txt --json").exits(4).says("the file list of set 2 is lost");
    assert_eq!(versions(&outcome), ["a.txt [1]"]);
}

#[test]
fn a_closed_pipe_ends_the_search_in_silence() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; seq -f src/a-long-name-%g 5000 | xargs touch; sis backup -q src x/");
    let outcome = scratch.ok("sis find x '*' | head -n 1");
    assert_eq!((outcome.stdout.lines().count(), outcome.stderr.as_str()), (1, ""));
}
