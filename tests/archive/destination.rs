//! Restoring parts of a set, and restoring among files that are already there.

use crate::common::Scratch;
use crate::support::{with_archive, with_tree};

/// Any write to an entry shows in its inode number or its ctime.
fn stamps(scratch: &Scratch, tree: &str) -> String {
    scratch.ok(&format!("find {tree} -printf '%p %i %C@ %T@\\n' | sort")).stdout
}

#[test]
fn a_subtree_comes_with_the_mode_and_time_of_its_parents() {
    let scratch = with_tree();
    scratch.ok("chmod 750 src/docs; chmod 711 src/docs/deep; touch -d @1000.5 src/docs src/docs/deep");
    scratch.ok("sis backup src x.sis; sis restore x.sis out docs/deep");
    let mut expected = scratch.snapshot("src");
    expected.0.retain(|path, _| path.extension().is_none() || path.ends_with("c.bin"));
    expected.assert_matches(&scratch.path("out"));
}

#[test]
fn a_path_may_be_spelled_in_several_ways_and_matches_whole_names() {
    let scratch = with_tree();
    scratch.write("src/docs2/other", "x");
    scratch.ok("sis backup src x.sis");
    for paths in ["docs", "docs/", "./docs", "/docs", "docs docs/b.txt docs", "$PWD/src/docs"] {
        scratch.ok(&format!("rm -rf out; sis restore x.sis out {paths}"));
        assert_eq!(scratch.files("out"), "docs/b.txt docs/deep/c.bin", "{paths}");
    }
}

#[test]
fn a_path_that_the_set_lacks_is_an_error_before_anything_is_written() {
    let scratch = with_archive();
    scratch.run("sis restore x.sis out a.txt docs/absent").exits(1).says("docs/absent");
    scratch.run("sis list x.sis docs/absent").exits(1).says("docs/absent");
    assert!(!scratch.exists("out"));
}

#[test]
fn any_one_name_of_a_hard_linked_file_brings_its_content() {
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/{a,b,c}; echo data > src/a/f; ln src/a/f src/b; ln src/a/f src/c; sis backup src x.sis");
    scratch.ok("for d in a b c; do sis restore x.sis only-$d $d; cmp src/a/f only-$d/$d/f; done");
    scratch.ok("sis restore x.sis two b c; test two/b/f -ef two/c/f; sis restore x.sis two");
    scratch.ok("test two/a/f -ef two/c/f");
}

#[test]
fn a_second_restore_changes_nothing() {
    let scratch = with_tree();
    scratch.ok("cd src; ln a.txt hard; ln -s a.txt soft; mkfifo pipe; touch empty; truncate -s 1M holes");
    scratch.assert_round_trip();
    let before = stamps(&scratch, "out");
    scratch.ok("sleep 0.05; sis restore x.sis out; sis restore x.sis out --overwrite");
    assert_eq!(stamps(&scratch, "out"), before);
}

#[test]
fn files_that_differ_are_kept_and_named_unless_overwrite_is_given() {
    let scratch = with_archive();
    scratch.ok(
        "sis restore x.sis out; echo ALPHA > out/a.txt; touch -r src/a.txt out/a.txt; echo longer >> out/docs/b.txt
        rm out/copy.bin; echo mine > out/extra",
    );
    scratch.run("sis restore x.sis out").exits(3).says("a.txt").says("b.txt").says("--overwrite");
    assert_eq!(scratch.read("out/a.txt"), b"ALPHA\n");
    assert_eq!(scratch.read("out/docs/b.txt"), b"beta\nlonger\n");
    assert!(scratch.read("out/copy.bin") == scratch.read("src/copy.bin"));
    scratch.ok("sis restore x.sis out --overwrite; mv out/extra .; touch -r src out");
    scratch.assert_same("src", "out");
}

#[test]
fn overwrite_replaces_a_name_and_never_writes_through_it() {
    let scratch = with_archive();
    scratch.write("outside/hard", "precious");
    scratch.write("outside/soft", "precious");
    scratch
        .ok("mkdir -p out/docs; ln outside/hard out/a.txt; ln -s ../outside/soft out/copy.bin; mkfifo out/docs/b.txt");
    let outside = scratch.snapshot("outside");
    scratch.ok("sis restore x.sis out --overwrite; touch -r src out");
    outside.assert_matches(&scratch.path("outside"));
    scratch.assert_same("src", "out");
}

#[test]
fn the_metadata_of_a_file_that_is_also_linked_outside_is_not_changed() {
    let scratch = with_archive();
    scratch.ok("mkdir out outside; cp src/a.txt outside; chmod 600 outside/a.txt; ln outside/a.txt out");
    let outside = scratch.snapshot("outside");
    scratch.ok("sis restore x.sis out --overwrite; touch -r src out");
    outside.assert_matches(&scratch.path("outside"));
    scratch.assert_same("src", "out");
}

#[test]
fn nothing_goes_through_a_symlink_where_the_set_has_a_directory() {
    let scratch = with_archive();
    scratch.ok("mkdir -m 700 out outside; ln -s ../outside out/docs");
    let outside = scratch.snapshot("outside");
    scratch.run("sis restore x.sis out").exits(3).says("docs");
    scratch.ok("test -L out/docs; cmp src/a.txt out/a.txt; sis restore x.sis out --overwrite");
    outside.assert_matches(&scratch.path("outside"));
    scratch.assert_same("src/docs", "out/docs");
}

#[test]
fn a_directory_with_files_is_never_removed_to_make_room_for_a_file() {
    let scratch = with_archive();
    scratch.write("out/a.txt/precious", "mine");
    scratch.run("sis restore x.sis out --overwrite").exits(3).says("a.txt");
    assert_eq!(scratch.read("out/a.txt/precious"), b"mine");
}

#[test]
fn a_destination_that_exists_keeps_its_mode() {
    let scratch = with_tree();
    scratch.ok("chmod 700 src; sis backup src x.sis; mkdir -m 1777 tmp; sis restore x.sis tmp --overwrite");
    assert_eq!(scratch.ok("stat -c %a tmp").stdout, "1777\n");
}

#[test]
fn a_default_acl_above_the_destination_is_not_inherited() {
    let scratch = with_archive();
    scratch.ok("mkdir shared; setfacl -d -m u:1234:rwx shared; sis restore x.sis shared/out");
    scratch.assert_same("src", "shared/out");
}

#[test]
fn missing_parents_of_the_destination_are_made_and_a_file_in_its_place_is_an_error() {
    let scratch = with_archive();
    scratch.ok("sis restore x.sis new/parents/out");
    scratch.assert_same("src", "new/parents/out");
    scratch.run("sis restore x.sis src/a.txt --overwrite").exits(1).says("src/a.txt");
    assert_eq!(scratch.read("src/a.txt"), b"alpha\n");
}

#[test]
fn a_set_that_holds_the_name_of_its_own_archive_does_not_replace_it() {
    let scratch = with_tree();
    scratch.ok("echo older > src/x.sis; mkdir out; sis backup src out/x.sis");
    let archive = scratch.read("out/x.sis");
    scratch.run("sis restore out/x.sis out --overwrite").exits(3).says("x.sis");
    scratch.run("sis restore - out --overwrite < out/x.sis").exits(3).says("x.sis");
    assert!(scratch.read("out/x.sis") == archive);
}

#[test]
fn nothing_is_restored_into_a_directory_archive() {
    let scratch = with_tree();
    scratch.write("src/x/config", "not the archive's");
    scratch.ok("mkdir out; sis backup src out/x/; ln -s out/x shortcut");
    let archive = scratch.snapshot("out/x");
    for dest in ["out/x", "out/x/packs/new", "shortcut"] {
        scratch.run(&format!("sis restore out/x {dest} --overwrite")).exits(2).says("archive");
    }
    scratch.run("sis restore out/x out --overwrite").exits(3).says("out/x");
    archive.assert_matches(&scratch.path("out/x"));
}

#[test]
fn overwrite_parts_files_that_only_the_destination_has_hard_linked() {
    let scratch = with_tree();
    scratch.ok("cp -p src/a.txt src/twin; sis backup src x.sis; sis restore x.sis out; ln -f out/a.txt out/twin");
    scratch.ok("sis restore x.sis out --overwrite; touch -r src out");
    scratch.assert_same("src", "out");
}
