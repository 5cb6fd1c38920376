//! Trees of several batches. `SIS_BATCH` makes them of a few files, and no result may depend on where they are cut.

use crate::common::trace::{Paused, READS};
use crate::common::{Scratch, let_files_age, noise};
use crate::support::with_tree;

const BATCH_SIZES: [usize; 4] = [1, 2, 7, 1000];

/// A tree at `src` with a long directory, empty ones, and hard links whose names lie far apart.
fn with_varied_tree() -> Scratch {
    let scratch = with_tree();
    (0..20).for_each(|n| scratch.write(format!("src/long/{n}"), noise(n, 100)));
    scratch.write("src/big", noise(30, 3_000_000));
    scratch.ok("cd src; mkdir -p docs.old e/m/p/ty z; ln -s docs link; mkfifo fifo; setfattr -n user.k -v v big long
        truncate -s 5M big; ln big long/big; ln big z/big; ln a.txt z/a.txt; ln fifo z/fifo");
    scratch
}

#[test]
fn a_backup_and_an_import_make_the_same_set_whatever_the_batch_size() {
    let scratch = with_varied_tree();
    let expected = scratch.snapshot("src");
    scratch.ok("sis backup src x.sis; sis export x.sis src.tar");
    for size in BATCH_SIZES {
        scratch.ok(&format!("export SIS_BATCH={size}; sis backup src {size}.sis; sis import src.tar {size}.sis"));
        for set in [1, 2] {
            scratch.assert_set(&format!("{size}.sis"), set, &expected);
        }
    }
}

#[test]
fn an_inode_is_read_once_and_an_unchanged_file_not_again_whatever_the_batch_size() {
    let scratch = with_varied_tree();
    let_files_age();
    let files_read = |size| {
        let summary = scratch.ok(&format!("SIS_BATCH={size} sis backup src {size}.sis --json")).json();
        summary["read_files"].as_u64().unwrap()
    };
    assert_eq!(BATCH_SIZES.map(files_read), [25; 4]);
    assert_eq!(BATCH_SIZES.map(files_read), [0; 4]);
    scratch.ok("cd src; rm -r docs/deep long/1*; echo new | tee docs/deep long/5 > long/55; rm link; mkdir link");
    assert_eq!(BATCH_SIZES.map(files_read), [3; 4]);
    for size in BATCH_SIZES {
        scratch.assert_set(&format!("{size}.sis"), 3, &scratch.snapshot("src"));
    }
}

#[test]
fn a_hard_link_that_changes_between_batches_is_read_again() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; cd src; echo old > a; echo pause > b; touch c{1..9}; ln a z; touch -d @1 a");
    let_files_age();
    let backup = Paused::at(&scratch, READS, 1, "src/b", "env SIS_BATCH=1 sis backup src x.sis");
    scratch.ok("echo new > src/a; touch -d @1 src/a");
    backup.resume().exits(0);
    assert_eq!(scratch.ok("sis restore -q x.sis out; cat out/a out/z").stdout, "old\nnew\n");
}

#[test]
fn only_the_outermost_source_that_has_gone_empty_is_named_whatever_the_batch_size() {
    let scratch = with_tree();
    scratch.ok("mkdir -p early/a early/z late/inner/z full never; touch {early,late,full,never}/m{1..4}
        echo rows | tee early/a/f late/inner/z/f full/a > full/z");
    let warnings = |size| {
        let sources = "src early late late/inner full never";
        scratch.ok(&format!("SIS_BATCH={size} sis backup --quiet {sources} {size}.sis")).stderr
    };
    BATCH_SIZES.map(warnings).iter().for_each(|said| assert!(!said.contains("warning"), "{said}"));
    scratch.ok("rm -r early/a late/inner/z full/a");
    for said in BATCH_SIZES.map(warnings) {
        let named = said.lines().map(|line| line.split_once("/work/").unwrap().1.split(" is empty").next().unwrap());
        assert_eq!(Vec::from_iter(named), ["early", "late"]);
    }
}

#[test]
fn a_diff_is_the_same_whatever_the_batch_size() {
    let scratch = with_varied_tree();
    scratch.ok("sis backup src x.sis; cd src; rm -r e/m long/19 z/big; cp -a big z; echo BETA > docs/b.txt
        touch docs/deep/new; sis backup . ../x.sis");
    let expected = "M docs/b.txt (content, mtime)  5 B\nM docs/deep/ (mtime)\n+ docs/deep/new\nM e/ (mtime)\n- e/m/\n\
        - e/m/p/\n- e/m/p/ty/\nM long/ (mtime)\n- long/19  100 B\nM z/ (mtime)\nM z/big (hard_links)\n";
    for size in BATCH_SIZES {
        for other in ["2", "src"] {
            assert_eq!(scratch.ok(&format!("SIS_BATCH={size} sis diff -q x.sis 1 {other}")).stdout, expected);
        }
    }
}

#[test]
fn what_cannot_be_read_is_no_difference_whatever_the_batch_size() {
    let scratch = Scratch::new();
    let script = "mkdir -p src/d; cd src; echo a | tee a d/f d/g d.x e f; sis backup . ../x.sis; chmod 0 d e; rm d.x f";
    scratch.run_as_user(script).exits(0);
    for size in BATCH_SIZES {
        let compared = scratch.run_as_user(&format!("SIS_BATCH={size} sis diff -q x.sis 1 src")).exits(3);
        assert_eq!(compared.stdout, "M ./ (mtime)\n- d.x  2 B\n- f  2 B\n");
    }
}

/// Directories that are long enough to be stored apart from their parents, and in several pieces.
fn with_long_directories(names: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.ok(&format!("for name in {names}; do mkdir -p src/$name; touch $(seq -f src/$name/%0100g 2000); done"));
    scratch
}

#[test]
fn files_behind_a_long_stretch_that_is_gone_are_still_found_unchanged() {
    let scratch = with_long_directories("a a/inner b");
    let_files_age();
    scratch.ok("sis backup src x.sis; rm -r src/a/inner $(seq -f src/b/%0100g 2 1990); echo new > src/a/new");
    assert_eq!(scratch.ok("SIS_BATCH=700 sis backup src x.sis --json").json()["read_files"], 1);
    scratch.assert_set("x.sis", 2, &scratch.snapshot("src"));
}

#[test]
fn a_diff_passes_over_a_directory_that_two_sets_share_unless_it_has_hard_links() {
    let scratch = with_long_directories("linked shared");
    // The first name of the pair lies in `linked`, which does not change when the second is moved out of the tree.
    scratch.ok("mkdir outside src/z; touch src/linked/file; ln src/linked/file outside; mv outside src/z/d
        sis backup src x.sis; mv src/z/d outside; cp -a outside src/z/d; sis backup src x.sis");
    let compared = scratch.ok("SIS_LOG=sis::diff=debug sis diff -q x.sis 1 2").says("paths=2007\n");
    assert_eq!(compared.stdout, "M z/ (mtime)\nM z/d/file (hard_links)\n");
}
