//! What a timer sees: the exit, and what `--quiet` prints. No way of saving nothing may pass in silence there.

use crate::common::disk::Disk;
use crate::common::{Scratch, noise};
use crate::need_root;
use crate::support::{with_archive, with_tree};

#[test]
fn a_new_archive_is_announced_by_name_and_only_once() {
    let scratch = with_tree();
    scratch.ok("tar -cf src.tar src");
    for (command, archive) in [("backup src", "x.sis"), ("backup src", "store/"), ("import src.tar", "y.sis")] {
        let first = scratch.ok(&format!("sis {command} {archive} --quiet"));
        assert_eq!(first.stderr, format!("note: made a new archive, {}\n", scratch.path(archive).display()));
        let second = scratch.ok(&format!("sis {command} {archive} --quiet"));
        assert_eq!(second.stdout + &second.stderr, "");
    }
    assert_eq!(scratch.ok("sis backup src z.sis --json").json()["new_archive"], true);
    assert_eq!(scratch.ok("sis backup src z.sis --json").json()["new_archive"], false);
    assert_eq!(scratch.ok("sis backup src other.sis --dry-run").says("would be made").stderr, "");
}

#[test]
fn an_empty_file_that_a_glob_made_the_archive_is_announced() {
    let scratch = with_archive();
    scratch
        .ok("touch a.log z.log; sis backup --quiet src x.sis --exclude *.log")
        .says("made a new archive")
        .says("z.log");
}

#[test]
fn every_summary_names_the_archive() {
    let scratch = with_archive();
    scratch.ok("tar -cf src.tar src");
    for command in [
        "backup src @",
        "import src.tar @",
        "restore @ out",
        "export @ t --overwrite",
        "check @",
        "stats @",
        "forget @ 1",
    ] {
        let command = format!("sis {}", command.replace('@', "x.sis"));
        assert!(scratch.ok(&command).stdout.contains("x.sis"), "{command}");
        assert_eq!(scratch.ok(&format!("{command} --json")).json()["archive"], "x.sis", "{command}");
    }
}

#[test]
fn sets_of_an_emptied_source_warn_each_time_and_do_not_push_out_the_last_real_one() {
    let scratch = with_archive();
    let real = scratch.snapshot("src");
    scratch.ok("sis backup src x.sis; find src -mindepth 1 -delete");
    for _ in 0..3 {
        scratch.ok("sis backup --quiet src x.sis").says("has no files");
    }
    scratch.ok("sis forget --quiet x.sis --keep-last 2").says("set 2 is kept");
    assert_eq!(scratch.set_numbers("x.sis"), [2, 4, 5]);
    scratch.assert_set("x.sis", 2, &real);
    // Its number still forgets it.
    scratch.ok("sis forget x.sis 2");
    assert_eq!(scratch.set_numbers("x.sis"), [4, 5]);
}

#[test]
fn one_of_several_sources_that_has_gone_empty_is_named() {
    let scratch = with_tree();
    scratch
        .ok("mkdir data spare; echo rows > data/table; sis backup src data spare x.sis; rm data/table src/docs/deep/*");
    let warnings = scratch.ok("sis backup --quiet src data spare x.sis --rehash").says("data is empty").stderr;
    assert_eq!(warnings.lines().count(), 1, "{warnings}");
}

#[test]
fn a_disk_below_the_source_that_is_no_longer_mounted_is_named() {
    need_root!();
    let scratch = with_tree();
    let disk = Disk::mount(&scratch, "src/data", "tmpfs", 1);
    scratch.ok("echo rows > src/data/table; sis backup src x.sis");
    drop(disk);
    scratch.ok("sis backup --quiet src x.sis").says("src/data is empty");
}

#[test]
fn sets_from_the_future_are_kept_and_named_and_use_up_no_rule() {
    let scratch = with_tree();
    scratch.ok("for day in '+3301 days' '+3302 days' '+3303 days' '-4 days' '-3 days' '-2 days' '-1 days'; do
            NO_FAKE_STAT=1 faketime \"$day\" sis backup src x.sis
        done");
    scratch.ok("sis forget --quiet x.sis --keep-daily 3").says("set 1 is dated in the future").says("set 3 is dated");
    assert_eq!(scratch.set_numbers("x.sis"), [1, 2, 3, 5, 6, 7]);
}

#[test]
fn a_pipe_as_a_source_is_refused_and_makes_no_archive() {
    let scratch = with_tree();
    for command in [
        "echo rows | sis backup /dev/stdin x.sis",
        "sis backup /dev/stdin x.sis < src/a.txt",
        "sis backup <(echo rows) x.sis",
        "sis backup src /proc/self/fd/0 x.sis < <(echo rows)",
    ] {
        scratch.run(command).exits(2).says("only a symlink would be saved");
        assert!(!scratch.exists("x.sis"), "{command}");
    }
}

#[test]
fn a_fifo_or_a_device_as_a_source_gets_a_warning() {
    let scratch = Scratch::new();
    scratch.ok("mkfifo dump; sis backup --quiet dump x.sis").says("dump is a FIFO");
    scratch.ok("sis backup --quiet /dev/zero x.sis").says("/dev/zero is a character device");
    scratch.ok("ln -s /dev/zero disk; sis backup --quiet disk x.sis").says("disk is a character device");
}

#[test]
fn an_exclude_pattern_that_the_shell_would_have_expanded_gets_a_warning() {
    let scratch = with_archive();
    scratch.write("list", "# a comment\n~/.cache\n$HOME/Downloads\n$RECYCLE.BIN\n*.o\n");
    let warned =
        scratch.ok("sis backup --quiet src x.sis --exclude-from list").says("~/.cache").says("$HOME/Downloads");
    assert_eq!(warned.stderr.lines().count(), 2, "{warned:?}");
    scratch.ok("sis dedupe-dir --quiet --dry-run src --exclude '~/.cache'").says("not expanded");
}

fn with_encrypted_store() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/photo", noise(1, 100_000));
    scratch.ok(
        "export SIS_PASSWORD=secret; for set in 1 2 3; do sis backup src store/ --encrypt; done; cp -a store sound",
    );
    scratch
}

#[test]
fn a_check_without_the_passphrase_says_what_it_could_not_verify() {
    let scratch = with_encrypted_store();
    let checked = scratch.ok("sis check store").says("could not be verified");
    assert!(!format!("{checked:?}").contains("no damage"), "{checked:?}");
    scratch.ok("sis check --quiet store").says("without the passphrase");
    // Forgotten sets and their packs are not missed.
    scratch.ok("export SIS_PASSWORD=secret; sis forget store 2; SIS_PASSWORD= sis check store");
    scratch.ok("export SIS_PASSWORD=secret; sis forget store 1 3; SIS_PASSWORD= sis check store");
}

#[test]
fn a_check_without_the_passphrase_finds_what_the_names_show_to_be_missing() {
    let scratch = with_encrypted_store();
    for (gone, named) in [("packs/*", "packs"), ("index/*", "index"), ("{sets,spares}/2", "set 2")] {
        scratch.ok(&format!("rm -r store; cp -a sound store; rm store/{gone}"));
        scratch.run("sis check --quiet store").exits(4).says(named);
        scratch.run("sis check --repair store").exits(4);
    }
}

#[test]
fn rules_keep_the_last_set_in_which_each_source_has_data() {
    let scratch = with_tree();
    scratch.ok("mkdir -p srv/data spare; echo rows > srv/data/table; sis backup src srv/data spare x.sis");
    scratch
        .ok("sis backup src srv/data spare x.sis; rm srv/data/table; mkdir srv/data/old; touch srv/data/NOT_MOUNTED");
    scratch.ok("sis backup --quiet src srv/data spare x.sis").says("srv/data is empty");
    scratch.ok("sis backup src srv/data spare x.sis; sis forget --quiet x.sis --keep-last 1").says("set 2 is kept");
    assert_eq!(scratch.set_numbers("x.sis"), [2, 4]);
    scratch.ok("echo rows > srv/data/table; sis backup src srv/data spare x.sis; sis forget x.sis --keep-last 1");
    assert_eq!(scratch.set_numbers("x.sis"), [5]);
}

#[test]
fn an_empty_marker_file_does_not_pass_for_the_data() {
    let scratch = with_archive();
    scratch
        .ok("find src -mindepth 1 -delete; touch src/NOT_MOUNTED; sis backup --quiet src x.sis")
        .says("src is empty");
    scratch.ok("sis forget --quiet x.sis --keep-last 1").says("set 1 is kept");
}

#[test]
fn a_symlink_that_is_saved_in_place_of_data_gets_a_warning() {
    let scratch = with_archive();
    scratch
        .ok("printf '/dev/stdin\\nsrc\\n' > list; sis backup --quiet --files-from list x.sis")
        .says("only a symlink");
    scratch
        .ok("ln -s /absent/disk data; sis backup --quiet src data x.sis")
        .says("data is a symlink that leads nowhere");
    scratch.ok("ln -s src/a.txt link; sis backup --quiet link x.sis").says("without the file");
}
