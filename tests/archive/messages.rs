//! Failures that look like something else. Each message names the true cause.

use crate::common::trace::signal_at;
use crate::support::{with_archive, with_tree};

#[test]
fn too_little_memory_for_the_key_is_no_wrong_passphrase() {
    let scratch = with_tree();
    scratch.ok("SIS_PASSWORD=secret sis backup src x.sis --encrypt");
    for command in ["list x.sis", "backup src new.sis --encrypt"] {
        let failed = scratch.run(&format!("ulimit -d 50000; SIS_PASSWORD=secret sis {command}")).exits(1);
        assert!(!failed.says("not enough memory").stderr.contains("wrong passphrase"));
    }
}

#[test]
fn an_archive_given_as_the_tar_to_import_is_called_an_archive() {
    let scratch = with_archive();
    scratch.ok("sis backup src store/; tar -cf y.tar src");
    let before = scratch.snapshot(".");
    for command in ["sis import x.sis y.tar", "sis import store y.tar", "sis import - new.sis < x.sis"] {
        scratch.run(command).exits(1).says("is a sis archive").says("sis import TAR ARCHIVE");
    }
    before.assert_matches(&scratch.path("."));
}

#[test]
fn nothing_is_restored_into_another_archive() {
    let scratch = with_archive();
    scratch.ok("sis backup src store/; ln -s store alias");
    let before = scratch.snapshot(".");
    for dest in ["store", "store/packs", "store/new/deep", "alias/"] {
        scratch.run(&format!("sis restore x.sis {dest}")).exits(2).says("lies in the archive").says("store");
    }
    before.assert_matches(&scratch.path("."));
}

#[test]
fn no_overwrite_replaces_a_part_of_another_archive() {
    let scratch = with_archive();
    scratch.ok("mkdir -p app/store/{config,packs} disk; sis backup src disk/store/; sis backup src disk/y.sis
        sis backup app/store lookalike.sis; sis backup app above.sis");
    let before = [scratch.snapshot("disk/store").0, scratch.snapshot("disk/y.sis").0];
    scratch.run("sis restore lookalike.sis disk/store --overwrite").exits(2);
    scratch.run("sis restore above.sis disk --overwrite").exits(3).says("a sis archive is there");
    for target in ["disk/y.sis", "disk/store/config", "disk/store/sets/1"] {
        scratch.run(&format!("sis export x.sis {target} --overwrite")).exits(2).says("never overwritten");
    }
    assert!([scratch.snapshot("disk/store").0, scratch.snapshot("disk/y.sis").0] == before);
}

#[test]
fn a_disk_that_fails_every_other_read_is_not_called_damaged() {
    let scratch = with_tree();
    scratch.ok("sis backup src x/");
    let flaky = "pack=$(ls -S $PWD/x/packs/* | sed -n 1p)
        strace -f -qq -o ../trace -P $pack -e trace=pread64 -e inject=pread64:error=EIO";
    scratch.ok(&format!("{flaky}:when=1+2 sis check x; grep -q INJECTED ../trace"));
    scratch.ok(&format!("{flaky}:when=1..2 sis check x; grep -q INJECTED ../trace"));
    scratch.run(&format!("{flaky}:when=1+ sis check x")).exits(1).says("Input/output error");
}

#[test]
fn a_backup_of_an_archive_is_restored_twice() {
    let scratch = with_tree();
    scratch.ok("sis backup src store/; sis backup store x.sis; sis restore x.sis copy; sis restore x.sis copy");
    scratch.assert_same("store", "copy");
}

#[test]
fn ctrl_c_says_what_was_kept() {
    let scratch = with_archive();
    scratch.ok("echo more > src/new; sis backup src x.sis");
    // Slow reads, so that the work cannot be done before the signal is noticed.
    let interrupt =
        format!("{} -e trace=statx,pread64 -e inject=pread64:delay_enter=30ms", signal_at("INT", "statx", 1));
    for (command, kept) in [
        ("backup src x.sis", "all earlier sets are kept"),
        ("restore x.sis out", "run the same command"),
        ("forget x.sis 1", "kept whole"),
    ] {
        scratch.run(&format!("{interrupt} sis {command} --quiet")).exits(130).says("interrupted").says(kept);
    }
}

#[test]
fn the_prompt_for_a_new_passphrase_says_that_losing_it_is_final() {
    let scratch = with_tree();
    let typed = "printf 'secret\\nsecret\\n' | script -qec 'sis backup src x.sis --encrypt' /dev/null";
    scratch.ok(typed).says("If it is lost, so is the data");
    scratch.ok("SIS_PASSWORD=secret sis check x.sis");
}
