//! Restore, export and `cp` of trees that span many batches.

use crate::common::disk::Disk;
use crate::common::trace::{Paused, calls};
use crate::common::{Scratch, noise};
use crate::need_root;

/// Hard links and equal files lie far apart, in directories with modes and times of their own.
fn with_spread_tree() -> Scratch {
    let scratch = Scratch::new();
    for directory in ["a", "m/deep/er", "z"] {
        scratch.write(format!("src/{directory}/equal"), noise(1, 500_000));
        (0..5).for_each(|n| scratch.write(format!("src/{directory}/{n}"), format!("{directory} {n}")));
    }
    scratch.ok("cd src; ln a/0 m/deep/er/link; ln a/0 z/link; ln -s a soft; ln -P soft z/soft; mkdir m/empty
        chmod 750 m; chmod 555 m/deep/er; touch -d @1000.5 . a m m/deep m/deep/er z; sis backup . ../x.sis");
    scratch
}

#[test]
fn the_tree_and_the_figures_do_not_depend_on_the_size_of_a_batch() {
    let scratch = with_spread_tree();
    let whole = scratch.ok("SIS_BATCH=1000 sis restore x.sis whole --json").json();
    for size in [1, 2, 3, 7] {
        let restore = format!("SIS_BATCH={size} sis restore x.sis out{size} --json");
        let planned = scratch.ok(&format!("{restore} --dry-run")).json();
        assert_eq!((&planned["files"], &planned["directories"]), (&whole["files"], &whole["directories"]));
        assert_eq!(scratch.ok(&restore).json(), whole);
        scratch.assert_same("src", format!("out{size}"));
        let again = scratch.ok(&format!("{restore} --overwrite")).json();
        assert_eq!((&again["files"], &again["unchanged"]), (&0.into(), &22.into()));
    }
}

#[test]
fn an_export_and_a_copy_do_not_depend_on_the_size_of_a_batch() {
    let scratch = with_spread_tree();
    scratch.ok("SIS_BATCH=1000 sis export x.sis whole.tar");
    for size in [1, 3] {
        scratch.ok(&format!("export SIS_BATCH={size}; sis export x.sis {size}.tar; cmp whole.tar {size}.tar"));
        scratch.ok(&format!(
            "export SIS_BATCH={size}; sis cp src copy{size}; sis cp src/a/1 f{size}; cmp src/a/1 f{size}"
        ));
        scratch.assert_same("src", format!("copy{size}"));
    }
}

#[test]
fn a_copy_inside_its_source_does_not_copy_itself() {
    let scratch = with_spread_tree();
    scratch
        .ok("cp -a src model; SIS_BATCH=2 timeout 60 sis cp src src/z/copy; diff -r --no-dereference model src/z/copy");
}

#[test]
fn missing_names_become_links_to_one_that_a_later_batch_finds() {
    let scratch = with_spread_tree();
    scratch.ok("export SIS_BATCH=3; sis restore x.sis out z/link m/deep/er/3; stat -c %i out/z/link > before");
    assert_eq!(scratch.files("out"), "m/deep/er/3 z/link");
    scratch.ok("SIS_BATCH=3 sis restore x.sis out; stat -c %i out/a/0 > after; cmp before after");
    scratch.assert_same("src", "out");
}

#[test]
fn a_missing_path_is_refused_before_the_first_batch_is_written() {
    let scratch = with_spread_tree();
    scratch.run("SIS_BATCH=3 sis restore x.sis out a m z/absent").exits(1).says("z/absent");
    scratch.run("SIS_BATCH=3 sis restore x.sis out a/0/below").exits(1).says("a/0/below");
    assert!(!scratch.exists("out"));
}

#[test]
fn overwrite_joins_and_parts_names_across_batches() {
    let scratch = with_spread_tree();
    scratch.ok("touch -r src/a/equal src/z/equal; sis backup src x.sis; sis restore x.sis out
        cp -p out/z/link copy; mv copy out/z/link; ln -f out/a/equal out/z/equal; echo other > out/m/deep/er/4");
    scratch.run("SIS_BATCH=3 sis restore x.sis out").exits(3).says("z/link: it exists, but it is no hard link");
    assert_eq!(scratch.ok("SIS_BATCH=3 sis restore x.sis out --overwrite --json").json()["replaced"], 3);
    scratch.assert_same("src", "out");
}

#[test]
fn only_temporary_files_that_no_batch_has_are_taken_for_leftovers() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; touch src/+{1..9} src/.sis-partial-0000000000000001; sis backup src x.sis
        sis restore x.sis out; touch out/.sis-partial-0000000000000002");
    assert_eq!(scratch.ok("SIS_BATCH=3 sis restore x.sis out --json").json()["unchanged"], 10);
    scratch.assert_same("src", "out");
}

#[test]
fn a_hard_link_reaches_into_a_directory_that_is_closed_to_its_owner() {
    need_root!();
    let scratch = with_spread_tree();
    scratch.ok("chown -hR nobody: src; chmod 0 src/a; sis backup src x.sis; chmod 644 x.sis");
    assert_eq!(scratch.run_as_user("SIS_BATCH=3 sis restore x.sis out").exits(0).stderr, "");
    scratch.assert_same("src", "out");
}

#[test]
fn equal_files_of_different_batches_are_clones() {
    need_root!();
    let scratch = with_spread_tree();
    let disk = Disk::mount(&scratch, "disk", "xfs", 320);
    let empty = disk.used();
    assert_eq!(scratch.ok("SIS_BATCH=3 sis restore x.sis disk/out --json").json()["cloned_bytes"], 1_000_000);
    assert!(disk.used() < empty + 900_000);
    scratch.assert_same("src", "disk/out");
}

#[test]
fn too_little_space_for_a_later_batch_is_reported_before_the_first_is_written() {
    need_root!();
    let scratch = with_spread_tree();
    let _disk = Disk::mount(&scratch, "disk", "tmpfs", 1);
    scratch.run("SIS_BATCH=3 sis restore x.sis disk/out").exits(1).says("nothing was written");
    assert_eq!(scratch.ok("ls -A disk").stdout, "");
    scratch.ok("export SIS_BATCH=3; sis restore x.sis disk/out a; sis restore x.sis disk/out a");
}

#[test]
fn a_clone_from_an_earlier_batch_that_has_other_bytes_gets_no_name() {
    let scratch = with_spread_tree();
    // Each clone seems to work, and leaves its file empty.
    scratch.ok("SIS_BATCH=3 strace -f -qq -o trace -e trace=ioctl -e inject=ioctl:retval=0 sis restore -q x.sis out");
    assert!(scratch.ok("grep -c FICLONE trace").stdout.trim().parse::<u32>().unwrap() >= 3);
    scratch.assert_same("src", "out");
}

#[test]
fn the_directory_that_a_copy_is_made_in_has_its_old_mtime_in_the_copy() {
    let scratch = with_spread_tree();
    scratch.ok("touch -d @2000 src/m/deep src/m/empty; SIS_BATCH=2 sis cp src src/m/empty/copy");
    assert_eq!(scratch.ok("stat -c %Y src/m/empty/copy/m/empty").stdout, "2000\n");
}

#[test]
fn a_file_that_gives_way_to_a_directory_or_a_symlink_counts_as_freed() {
    need_root!();
    for make in ["mkdir src/a", "ln -s z src/a"] {
        let scratch = Scratch::new();
        scratch.write("src/z/big", noise(1, 5_000_000));
        scratch.ok(&format!("{make}; touch src/{{b..h}}; sis backup src x.sis"));
        let _disk = Disk::mount(&scratch, "disk", "tmpfs", 8);
        scratch.write("disk/out/a", noise(2, 6_000_000));
        scratch.ok("SIS_BATCH=3 sis restore x.sis disk/out --overwrite; diff -r --no-dereference src disk/out");
    }
}

#[test]
fn sparse_files_that_become_dense_count_as_growth() {
    need_root!();
    let scratch = Scratch::new();
    (0..6).for_each(|n| scratch.write(format!("src/{n}"), noise(n, 500_000)));
    scratch.ok("touch -d @1000 src/*; sis backup src x.sis");
    let _disk = Disk::mount(&scratch, "disk", "tmpfs", 2);
    scratch.ok("mkdir disk/out; truncate -s 500000 disk/out/{0..5}");
    let restore = "SIS_BATCH=3 sis restore x.sis disk/out --overwrite";
    scratch.run(restore).exits(1).says("nothing was written");
    // With the right mtimes they may have the right bytes too.
    scratch.ok("touch -d @1000 disk/out/*");
    scratch.ok(&format!("{restore} --dry-run")).says("may run out of space");
}

#[test]
fn a_name_that_is_not_ascii_does_not_have_its_directory_listed_for_each_batch() {
    need_root!();
    let scratch = Scratch::new();
    let _disk = Disk::mount(&scratch, "disk", "ext4", 16);
    scratch.ok("mkdir src; touch src/é{1..60}; sis backup src x.sis; sis restore x.sis disk/out");
    let listings = calls(&scratch, "getdents64", "env SIS_BATCH=3 sis restore x.sis disk/out");
    assert!((1..10).contains(&listings.iter().filter(|it| it.contains("disk/out")).count()), "{listings:?}");
}

#[test]
fn a_missing_name_becomes_a_link_to_the_later_name_whose_mtime_matches() {
    let scratch = with_spread_tree();
    scratch.ok("sis restore x.sis out; chmod u+w out/m/deep/er; rm out/a/0 out/m/deep/er/link
        printf 'b 1' > out/m/deep/er/link; touch -d @5 out/m/deep/er/link; stat -c %i out/z/link > before
        SIS_BATCH=3 sis restore x.sis out --overwrite; stat -c %i out/a/0 > after; cmp before after");
    scratch.assert_same("src", "out");
}

#[test]
fn a_restore_shares_the_lock_on_dest_while_it_plans_a_later_batch() {
    let scratch = with_spread_tree();
    scratch.ok("sis restore x.sis out");
    let paused = Paused::at(&scratch, "getdents64", 1, "out/z", "env SIS_BATCH=3 sis restore x.sis out");
    scratch.ok("flock --nonblock --shared out true");
    scratch.run("flock --nonblock out true").exits(1);
    paused.resume().exits(0);
    // Another program's lock holds no restore up for long.
    scratch.ok("SIS_BATCH=3 flock out timeout 60 sis restore x.sis out");
}
