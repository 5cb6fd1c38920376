//! Restoring to a disk that folds the case of names, and holds no modes, owners or fine times.

use crate::common::Scratch;
use crate::contents::Content;
use crate::mounts::Mount;
use crate::need_root;

/// Restores a tree in which two names fold to `twin`, in each order of runs with and without `--overwrite`.
fn assert_collision_is_named(files: &[(&str, &str)], twin: &str) {
    let scratch = Scratch::new();
    for (name, text) in files {
        scratch.write(format!("src/{name}"), text);
    }
    scratch.write("src/unrelated", "no twin");
    scratch.ok("sis backup src x.sis");
    let source = scratch.contents("src");
    let _mount = Mount::exfat(&scratch);

    for (out, runs) in [("mnt/a", ["", "", "--overwrite"]), ("mnt/b", ["--overwrite", "--overwrite", ""])] {
        for flag in runs {
            println!("restoring to {out} {flag}");
            let outcome = scratch.run(&format!("sis restore x.sis {out} --quiet {flag}")).exits(3);
            assert!(outcome.stderr.to_lowercase().contains(&format!("{out}/{twin}")), "{outcome:?}");
            assert!(!outcome.stderr.contains("unrelated"), "{outcome:?}");
            assert_eq!(scratch.read(format!("{out}/unrelated")), b"no twin");
            assert!(scratch.path(out).join(twin).exists(), "neither twin is there");
            for (name, content) in scratch.contents(out).0 {
                // A file of one twin directory may be put into the other, so only names of the set are judged.
                if let (Some(expected), Content::File { .. }) = (source.0.get(&name), &content) {
                    assert_eq!(*expected, content, "{name:?} has the bytes of its twin");
                }
            }
        }
    }
}

#[test]
fn files_whose_names_differ_only_in_case_are_named_as_a_collision() {
    need_root!();
    assert_collision_is_named(&[("Notes", "upper"), ("notes", "lower case")], "notes");
}

#[test]
fn twins_with_equal_bytes_are_named_as_a_collision() {
    need_root!();
    assert_collision_is_named(&[("Notes", "the same"), ("notes", "the same")], "notes");
}

#[test]
fn twin_directories_are_named_as_a_collision() {
    need_root!();
    assert_collision_is_named(&[("Docs/a", "in upper"), ("docs/b", "in lower case")], "docs");
}

#[test]
fn files_of_one_name_in_twin_directories_do_not_replace_each_other() {
    need_root!();
    assert_collision_is_named(&[("Docs/readme", "in upper"), ("docs/readme", "in lower case")], "docs");
}

#[test]
fn a_file_and_a_directory_that_are_twins_are_named_as_a_collision() {
    need_root!();
    assert_collision_is_named(&[("Docs", "a file"), ("docs/inside", "in a directory")], "docs");
}

/// An archive of a tree with every kind of metadata that exFAT lacks.
fn with_rich_archive() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/a", "one");
    scratch.write("src/dir/b", "two");
    scratch.write("src/dir/ancient", "older than any time that exFAT can hold");
    scratch.ok("cd src; ln a dir/a.link; chmod 400 a; chmod 700 dir; chown 1234:5678 dir/b; setfattr -n user.k -v v a
        touch -d '2020-02-02 02:02:03.123456789' a dir/b; touch -d 1971-01-01 dir/ancient");
    scratch.ok("sis backup src x.sis");
    scratch
}

#[test]
fn a_second_restore_finds_nothing_wrong_and_replaces_nothing() {
    need_root!();
    let scratch = with_rich_archive();
    let _mount = Mount::exfat(&scratch);
    scratch.ok("sis restore x.sis mnt/out");
    scratch.assert_same_contents("src", "mnt/out");
    scratch.ok("sis restore x.sis mnt/out");
    assert_eq!(scratch.ok("sis restore x.sis mnt/out --overwrite --json").json()["replaced"], 0);
    scratch.assert_same_contents("src", "mnt/out");
}

#[test]
fn a_second_restore_still_notices_other_bytes() {
    need_root!();
    let scratch = with_rich_archive();
    let _mount = Mount::exfat(&scratch);
    scratch.ok("sis restore x.sis mnt/out; printf owt > mnt/out/dir/b; touch -r src/dir/b mnt/out/dir/b");
    let left_out = scratch.run("sis restore x.sis mnt/out --json").exits(3).json()["left_out"].clone();
    assert_eq!(left_out.as_array().unwrap().len(), 1, "{left_out}");
    assert_eq!(left_out[0]["path"], "mnt/out/dir/b");
    assert_eq!(scratch.read("mnt/out/dir/b"), b"owt");
    scratch.ok("sis restore x.sis mnt/out --overwrite");
    scratch.assert_same_contents("src", "mnt/out");
}

#[test]
fn a_symlink_that_the_disk_cannot_hold_is_named_and_the_rest_is_restored() {
    need_root!();
    let scratch = with_rich_archive();
    let _mount = Mount::exfat(&scratch);
    scratch.ok("ln -s a src/pointer; sis backup src x.sis; rm src/pointer");
    scratch.run("sis restore x.sis mnt/out").exits(3).says("mnt/out/pointer");
    scratch.assert_same_contents("src", "mnt/out");
}

#[test]
fn twins_in_different_batches_do_not_share_the_place_of_a_third_spelling() {
    need_root!();
    let scratch = Scratch::new();
    scratch.ok("mkdir -p src/DIR src/dir; echo upper > src/DIR/f; echo lower > src/dir/f; touch src/M{1..9}
        echo upper > src/README; echo lower > src/readme; sis backup src x.sis");
    let _mount = Mount::exfat(&scratch);
    scratch.ok("mkdir -p mnt/out/Dir; echo old > mnt/out/Dir/f; echo old > mnt/out/Readme");
    scratch.run("SIS_BATCH=3 sis restore x.sis mnt/out --overwrite").exits(3).says("out/dir").says("out/readme");
    assert_eq!(scratch.ok("cat mnt/out/DIR/f mnt/out/README").stdout, "upper\nupper\n");
}

#[test]
fn with_ignore_inode_nothing_is_read_twice_after_a_remount() {
    need_root!();
    let scratch = Scratch::new();
    let mut mount = Mount::exfat(&scratch);
    let read = |flag: &str| scratch.ok(&format!("sis backup mnt x.sis --json {flag}")).json()["read_files"].clone();
    // The disk numbers its files in the order in which they are first looked at.
    scratch.ok("for n in 1 2 3 4; do echo $n > mnt/$n; touch -d 2020-01-01 mnt/$n; done");
    assert_eq!(read(""), 4);
    mount.remount_exfat();
    scratch.ok("stat mnt/{4,3,2,1}");
    assert_eq!(read("--dry-run"), 4);
    assert_eq!(read("--ignore-inode"), 0);

    // Two writes so close together may get the same mtime.
    scratch.ok("echo a > mnt/1; sis backup mnt x.sis --ignore-inode; echo b > mnt/1");
    mount.remount_exfat();
    assert_eq!(read("--ignore-inode"), 1);
    scratch.ok("sis restore x.sis out");
    scratch.assert_same_contents("mnt", "out");
}

#[test]
fn a_restored_file_that_is_listed_under_another_spelling_is_not_deleted() {
    need_root!();
    let scratch = Scratch::new();
    scratch.write("src/notes", "the only copy");
    let _mount = Mount::exfat(&scratch);
    scratch
        .ok("sis backup src x.sis; sis restore x.sis mnt/out; mv mnt/out/notes mnt/moved; mv mnt/moved mnt/out/NOTES");
    scratch.run("sis restore x.sis mnt/out --delete --overwrite").exits(3).says("has notes under another spelling");
    assert_eq!(scratch.read("mnt/out/notes"), b"the only copy");
}
