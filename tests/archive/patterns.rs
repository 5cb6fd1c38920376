//! `restore --include` and `--exclude`.

use crate::support::with_archive;

#[test]
fn patterns_choose_what_is_restored_and_no_directory_comes_that_leads_to_nothing() {
    let scratch = with_archive();
    for (arguments, expected) in [
        ("--include '*.txt'", "a.txt docs docs/b.txt"),
        ("--include deep", "docs docs/deep docs/deep/c.bin"),
        ("--include docs --include '!deep'", "docs docs/b.txt"),
        ("--include $PWD/src/docs/b.txt", "docs docs/b.txt"),
        ("--exclude deep/ --exclude '/*.txt'", "copy.bin docs docs/b.txt"),
        ("--include '*.bin' --exclude docs", "copy.bin"),
        ("docs --include '*.bin'", "docs docs/deep docs/deep/c.bin"),
        ("a.txt docs/deep --exclude docs --exclude '*.bin'", "a.txt docs docs/deep"),
    ] {
        for batch in [1, 1000] {
            let script = format!(
                "rm -rf out; SIS_BATCH={batch} sis restore -q x.sis out {arguments}; cd out; echo $(find * | sort)"
            );
            assert_eq!(scratch.ok(&script).stdout.trim(), expected, "{arguments}");
        }
    }
}

#[test]
fn an_include_that_matches_nothing_is_an_error_before_anything_is_written() {
    let scratch = with_archive();
    scratch.run("sis restore x.sis out --include '*.pdf'").exits(1).says("nothing in set 1 matches --include");
    assert!(!scratch.exists("out"));
}

#[test]
fn a_hard_link_whose_first_name_is_excluded_still_has_its_content() {
    let scratch = with_archive();
    scratch.ok("ln src/a.txt src/y; ln src/a.txt src/z; sis backup src x.sis; sis restore x.sis out --exclude a.txt
        cmp src/a.txt out/y; test out/y -ef out/z; test ! -e out/a.txt");
}
