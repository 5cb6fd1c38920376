//! Which files a set holds: sources, excludes and lists.

use crate::common::Scratch;
use crate::common::disk::Disk;
use crate::common::trace::Paused;
use crate::need_root;
use crate::support::{with_archive, with_tree};

const ALL: &str = "a.txt copy.bin docs/b.txt docs/deep/c.bin";

#[track_caller]
fn saved(scratch: &Scratch, arguments: &str) -> String {
    scratch.ok(&format!("rm -rf x.sis out; sis backup {arguments} x.sis; sis restore x.sis out"));
    scratch.files("out")
}

/// The same lines as editors on various systems save them.
fn spellings(lines: &[&str]) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}\r\n", lines.join("\r\n"));
    vec![
        (lines.join("\n") + "\n").into(),
        lines.join("\n").into(),
        format!("\n{}\n\n", lines.join("\n\n")).into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ]
}

#[test]
fn the_root_of_a_set_is_the_nearest_common_ancestor() {
    let scratch = with_tree();
    assert_eq!(saved(&scratch, "src/docs/deep src/a.txt"), "a.txt docs/deep/c.bin");
    assert_eq!(saved(&scratch, "src/docs/deep src/docs/b.txt"), "b.txt deep/c.bin");
    assert_eq!(saved(&scratch, "src/docs/b.txt"), "b.txt");
}

#[test]
fn overlapping_and_repeated_sources_give_each_file_once() {
    let scratch = with_tree();
    for sources in ["src src", "src/docs src src/a.txt", "./src/ $PWD/src src/docs/.. src//docs/."] {
        assert_eq!(saved(&scratch, sources), ALL);
        scratch.assert_same("src", "out");
        assert_eq!(scratch.ok("sis list x.sis --set 1").stdout.matches("b.txt").count(), 1);
    }
}

#[test]
fn a_symlink_to_a_directory_with_a_slash_means_the_directory() {
    let scratch = with_tree();
    scratch.ok("ln -s src shortcut");
    assert_eq!(saved(&scratch, "shortcut/"), ALL);
}

#[test]
fn a_missing_source_or_list_is_an_error_and_makes_no_set() {
    let scratch = with_archive();
    scratch.write("list", "src/a.txt\nabsent\n");
    let before = scratch.read("x.sis");
    for arguments in ["absent", "src absent", "src --exclude-from absent", "--files-from absent", "--files-from list"] {
        for archive in ["x.sis", "new.sis", "new/"] {
            scratch.run(&format!("sis backup {arguments} {archive}")).exits(1).says("absent").says("No such file");
        }
    }
    scratch.run("sis backup src x.sis --exclude-from src/docs").exits(1).says("src/docs");
    assert!(scratch.read("x.sis") == before && !scratch.exists("new.sis") && !scratch.exists("new"));
}

#[test]
fn an_empty_file_list_makes_no_set() {
    let scratch = Scratch::new();
    let outcome = scratch.run("echo > list; sis backup --files-from list x.sis");
    assert!(matches!(outcome.code, Some(1 | 2)) && !scratch.exists("x.sis"), "{outcome:?}");
}

#[test]
fn excludes_follow_gitignore() {
    let scratch = with_tree();
    assert_eq!(saved(&scratch, "src --exclude '*.bin'"), "a.txt docs/b.txt");
    assert_eq!(saved(&scratch, "src --exclude '*.bin' --exclude '!c.bin'"), "a.txt docs/b.txt docs/deep/c.bin");
    assert_eq!(saved(&scratch, "src --exclude deep/ --exclude /b.txt --exclude /a.txt"), "copy.bin docs/b.txt");
}

#[test]
fn an_exclude_may_be_the_path_as_the_shell_completes_it() {
    let scratch = with_tree();
    for arguments in ["src --exclude $PWD/src/docs", "src --exclude src/docs", "./src/ --exclude ./src/docs/"] {
        assert_eq!(saved(&scratch, arguments), "a.txt copy.bin", "{arguments}");
    }
}

#[test]
fn exclude_lists_are_read_as_people_save_them() {
    let scratch = with_tree();
    scratch.ok("mkdir 'src/$RECYCLE.BIN'; touch 'src/$RECYCLE.BIN/old' src/.BIN 'src/résumé 1'");
    for list in spellings(&["$RECYCLE.BIN", "# a.txt", "résumé 1", "*.bin"]) {
        scratch.write("list", list);
        assert_eq!(saved(&scratch, "src --exclude-from list"), ".BIN a.txt docs/b.txt");
    }
}

#[test]
fn file_lists_are_read_as_people_save_them() {
    let scratch = with_tree();
    scratch.ok("touch 'src/$HOME' 'src/résumé 1' 'src/*.txt'");
    for list in spellings(&["src/$HOME", "src/résumé 1", "src/*.txt", "src/docs/deep"]) {
        scratch.write("list", list);
        assert_eq!(saved(&scratch, "--files-from list"), "$HOME *.txt docs/deep/c.bin résumé 1");
    }
}

#[test]
fn a_file_list_can_come_from_find() {
    let scratch = with_tree();
    for print in ["-print", "-print0"] {
        assert_eq!(saved(&scratch, &format!("--files-from - < <(find src -name '*.txt' {print})")), "a.txt docs/b.txt");
    }
}

#[test]
fn an_archive_inside_the_source_is_left_out_of_itself() {
    for (backup, archive) in [("src/x.sis", "src/x.sis"), ("src/docs/x/", "src/docs/x"), ("- > src/x.sis", "src/x.sis")]
    {
        let scratch = with_tree();
        scratch.ok(&format!("sis backup src {backup}; sis backup src {backup}; sis restore {archive} out"));
        assert_eq!(scratch.files("out"), ALL);
    }
}

#[test]
fn one_file_system_keeps_a_mount_point_but_not_its_contents() {
    need_root!();
    let scratch = with_tree();
    let _disk = Disk::mount(&scratch, "src/mnt", "tmpfs", 4);
    scratch.write("src/mnt/other", "x");
    assert_eq!(saved(&scratch, "src"), format!("{ALL} mnt/other"));
    assert_eq!(saved(&scratch, "src --one-file-system"), ALL);
    assert!(scratch.exists("out/mnt"));
    assert_eq!(saved(&scratch, "src src/mnt --one-file-system"), format!("{ALL} mnt/other"));
}

#[test]
fn a_dry_run_writes_nothing() {
    let scratch = with_archive();
    scratch.write("src/new", "new");
    let before = scratch.snapshot(".");
    scratch.ok("for archive in x.sis new.sis new/; do sis backup --dry-run src $archive; done");
    scratch.ok("sis restore --dry-run x.sis out; sis restore --dry-run --overwrite x.sis src/docs");
    before.assert_matches(&scratch.path("."));
}

#[test]
fn a_source_inside_an_excluded_directory_brings_none_of_its_neighbours() {
    let scratch = with_tree();
    assert_eq!(saved(&scratch, "src src/docs/deep --exclude docs"), "a.txt copy.bin docs/deep/c.bin");
}

#[test]
fn one_letter_names_between_nuls_are_not_taken_for_utf_16() {
    let scratch = Scratch::new();
    scratch.ok(r"touch {a..z}; printf '%s\0' {a..z} > list");
    assert_eq!(saved(&scratch, "--files-from list"), scratch.ok("echo -n {a..z}").stdout);
}

#[test]
fn the_cache_is_left_out_of_a_backup_and_a_diff_unless_it_is_named() {
    let scratch = with_tree();
    scratch.write("src/.cache/sis/kept", "by the cache");
    scratch.write("src/docs/sis/mine", "only the name is the same");
    for setting in ["XDG_CACHE_HOME=$PWD/src/.cache", "XDG_CACHE_HOME= HOME=$PWD/src"] {
        let sis = |arguments: &str| scratch.ok(&format!("{setting} sis {arguments}"));
        sis("backup -v src x.sis").says("excluded  .cache/sis (the cache of sis)");
        let listed = sis("list x.sis --set latest").says("docs/sis/mine").stdout;
        assert!(!listed.contains(".cache/sis"), "{listed}");
        assert_eq!(sis("diff -q x.sis latest").stdout, "");
        sis("backup src src/.cache/sis/kept named.sis");
        sis("list named.sis --set latest").says(".cache/sis/kept");
    }
}

#[test]
fn a_cache_that_comes_into_being_during_a_backup_is_left_out() {
    let scratch = with_tree();
    let command = "env XDG_CACHE_HOME=$PWD/src/docs sis backup --no-cache src x.sis";
    let backup = Paused::at(&scratch, "getdents64", 1, "src", command);
    scratch.write("src/docs/sis/kept", "by the cache");
    scratch.write("src/docs/late", "by the user");
    backup.resume().exits(0);
    assert!(!scratch.ok("sis list x.sis --set 1").says("docs/late").stdout.contains("docs/sis"));
}
