//! Backup, transfer, forget and check as steps of a job.

use super::Home;
use crate::common::noise;

#[test]
fn a_job_saves_copies_thins_out_and_checks() {
    let home = Home::with_job(
        "password-command = 'echo asked >> log; echo secret'\ntransfer-to = ['copy/', 'copy.sis']\n\
         keep = { last = 1 }\nread-data-subset = '100%'\ntag = 'nightly'\nhost = 'box'",
    );
    home.sh("jobs run; echo more > src/c").exits(0);
    home.sh("jobs run").exits(0).says("Copied 1 set to").says("Forgot set 1").says("no damage");
    assert_eq!(home.read("log"), b"asked\nasked\n");
    let list = |archive: &str| home.ok(&format!("SIS_PASSWORD=secret sis list --json {archive}"));
    assert_eq!(["store", "copy", "copy.sis"].map(|it| list(it).set_numbers()), [vec![2], vec![1, 2], vec![1, 2]]);
    let set = &list("copy").json()["sets"][1];
    assert_eq!((&set["host"], &set["tags"][0]), (&"box".into(), &"nightly".into()));
    home.ok("(! sis list copy); SIS_PASSWORD=secret sis restore copy out");
    home.assert_same("src", "out");
}

#[test]
fn a_job_forgets_and_copies_only_its_own_series() {
    for grouping in ["", "group-by = 'source'", "group-by = 'host'"] {
        let home = Home::with_job(&format!("keep = {{ last = 1 }}\ntransfer-to = 'copy/'\n{grouping}"));
        home.ok("for _ in 1 2; do sis backup src store/ --host other; sis backup src/sub store/; sis backup src store/; done");
        home.sh("jobs run").exits(0);
        assert_eq!((home.set_numbers("store"), home.set_numbers("copy")), (vec![1, 2, 4, 5, 7], vec![1, 2, 3]));
    }
}

#[test]
fn nothing_is_forgotten_after_a_transfer_that_failed_and_the_other_copies_are_made() {
    let home =
        Home::with_job("keep = { last = 1 }\ntransfer-to = ['away/copy/', 'near/']\ntransfer-keep = { last = 1 }");
    for _ in 0..2 {
        home.sh("jobs run").exits(1).says("nothing is forgotten");
        home.assert_failed_with("transfer", "away");
    }
    assert_eq!((home.set_numbers("store"), home.set_numbers("near")), (vec![1, 2], vec![1, 2]));
    home.sh("mkdir away; jobs run").exits(0);
    assert_eq!(["store", "near", "away/copy"].map(|it| home.set_numbers(it)), [vec![3], vec![3], vec![1]]);
}

#[test]
fn a_set_that_the_copy_has_forgotten_is_not_sent_again() {
    let home = Home::with_job("transfer-to = 'copy/'\ntransfer-keep = { last = 2 }");
    for night in 1..=5 {
        assert_eq!(
            home.sh("jobs run --json").exits(0).json()["jobs"][0]["transfers"][0]["copied"],
            serde_json::json!([night])
        );
    }
    assert_eq!((home.set_numbers("store"), home.set_numbers("copy")), (vec![1, 2, 3, 4, 5], vec![4, 5]));
}

#[test]
fn a_backup_that_left_files_out_is_copied_but_forgets_nothing() {
    let home = Home::with_job("keep = { last = 1 }\ntransfer-to = 'copy/'");
    let script = "export HOME=$PWD XDG_CACHE_HOME=$PWD/cache; sis run --config jobs.toml; cp src/a src/c; chmod 0 src/c
        sis run --config jobs.toml";
    home.ok("chmod 644 jobs.toml; chmod 777 src");
    home.run_as_user(script).exits(3);
    home.assert_failed_with("backup", "not whole: 1 file left out");
    assert_eq!((home.set_numbers("store"), home.set_numbers("copy")), (vec![1, 2], vec![1, 2]));
}

#[test]
fn a_dump_that_fails_leaves_no_set_and_the_next_job_still_runs() {
    let home = Home::with_job(
        "# sources\nstdin-from-command = 'cat dump | cat'\nstdin-filename = 'db.sql'\nkeep = { last = 1 }\n\
         [jobs.files]\nsources = 'src'\narchive = 'store/'",
    );
    home.sh("echo rows > dump; jobs run; rm dump; jobs run").exits(1).says("files: done");
    home.assert_failed_with("backup", "exit status");
    home.sh("touch dump; jobs run j").exits(1);
    assert_eq!(home.set_numbers("store"), [1, 2, 3]);
    home.ok("sis restore store out --set 1; grep rows out/db.sql");
}

#[test]
fn parts_are_read_in_turn_and_damage_fails_every_run_until_it_is_mended() {
    let home = Home::with_job("read-data-subset = '1/3'\nkeep = { last = 1 }\nexclude-caches = true");
    home.write("src/big", noise(1, 300_000));
    home.sh("jobs run").exits(0);
    home.ok("pack=$(find store/packs -type f -size +200k); printf spoilt | dd of=$pack bs=1 seek=150000 conv=notrunc");
    assert!((0..3).any(|_| home.sh("jobs run").code == Some(4)), "three runs read all three parts");
    let sets = home.set_numbers("store").len();
    for more in 1..=3 {
        home.failures();
        home.sh("jobs run").exits(4).says("the last check found damage");
        home.assert_failed_with("check", "sis check --repair");
        assert_eq!(home.set_numbers("store").len(), sets + more);
    }
    home.sh("jobs status").exits(1).says("damage");
    home.sh("sis check --repair store; jobs run; jobs run; jobs status").exits(0);
    assert_eq!(home.set_numbers("store").len(), 1);
}

#[test]
fn a_dry_run_changes_nothing() {
    let home = Home::with_job("before = 'touch ran'\ntransfer-to = 'copy/'\nkeep = { last = 1 }");
    let run = home.sh("jobs run --dry-run -v").exits(0).says("would run the `before` hook").says("Would save set 1");
    run.says("sub/b");
    assert!(["ran", "store", "copy", ".local"].iter().all(|path| !home.exists(path)));
    home.sh("sis backup src store/; sis backup src store/; jobs run --dry-run").exits(0).says("Would forget set 1");
    assert!(home.set_numbers("store") == [1, 2] && !home.exists("copy"));
}

#[test]
fn an_unchanged_home_is_skipped_though_the_jobs_state_is_in_it() {
    let home = Home::with_job("sources = '~'\nskip-if-unchanged = true");
    home.sh(
        "mkdir -p src/.local/state/sis; export HOME=$PWD/src; sis run --config jobs.toml; sis run --config jobs.toml
        sis status --config jobs.toml",
    )
    .exits(0)
    .says("Nothing has changed since set 1");
}

#[test]
fn a_locked_archive_fails_the_job_unless_it_waits() {
    let home = Home::with_job("");
    home.sh("sis backup src store/; flock store/lock sis run --config jobs.toml").exits(1);
    home.assert_failed_with("backup", "locked");
    home.set_job("wait = '10m'");
    let script = "exec 9>store/lock; flock 9; sis run --config jobs.toml 2>said 9>&- &
        await grep -qs waiting said; exec 9>&-; wait $!";
    home.sh(&format!("{}{script}", super::AWAIT)).exits(0);
}

#[test]
fn two_jobs_never_forget_each_others_sets() {
    let other = "[jobs.k]\narchive = 'store'\n";
    let home = Home::with_job(&format!(
        "# sources\nstdin-from-command = 'echo a'\nkeep-last = 1\n{other}stdin-from-command = 'echo b'"
    ));
    home.sh("jobs run").exits(2).says("the jobs j and k add to one series").says("`stdin-filename` of its own");
    home.set_job(&format!("keep-last = 1\n{other}sources = 'src/'"));
    home.sh("jobs run").exits(2).says("`tag` of its own");
    home.set_job(&format!("keep-last = 1\n{other}sources = 'src/'\ntag = 'full'"));
    home.sh("jobs run; jobs run").exits(0);
    assert_eq!(home.set_numbers("store"), [2, 3, 4]);
}

#[test]
fn nights_without_a_change_send_no_old_set_to_the_copy() {
    let home = Home::with_job("skip-if-unchanged = true\ntransfer-to = 'copy/'\ntransfer-keep = { last = 1 }");
    home.sh("for night in 1 2 3; do echo $night >> src/a; jobs run; done; jobs run; jobs run").exits(0);
    assert_eq!((home.set_numbers("store"), home.set_numbers("copy")), (vec![1, 2, 3], vec![3]));
}

#[test]
fn a_source_that_is_a_symlink_is_followed_and_a_new_series_is_told_of() {
    let home = Home::with_job("");
    home.sh("jobs run; mkdir far; echo x > far/x; ln -s far link").exits(0);
    home.set_job("sources = ['src', 'link']");
    home.sh("jobs run; sis restore store out; test -L out/link; test -f out/far/x").exits(0).says("a new series");
    assert_eq!(home.sh("jobs run --quiet").exits(0).stderr, "");
    home.sh("mv far away; jobs run").exits(1).says("link/: No such file");
}

#[test]
fn a_clock_that_leaps_ahead_costs_no_set_that_within_keeps() {
    let home = Home::with_job("keep = { within = '30d' }");
    let sets_after = |day| {
        home.at(day, "run").exits(0);
        home.set_numbers("store").len()
    };
    assert_eq!(["2030-01-01", "2030-01-02", "2037-01-01", "2037-01-02", "2030-01-05"].map(sets_after), [1, 2, 3, 4, 5]);
    // Once it is back, even from the past, the rule holds again. The two sets from the future stay.
    assert_eq!(["2001-01-01", "2030-02-03"].map(sets_after), [6, 4]);
    // A machine that really was off goes back to its rule after that many days.
    assert_eq!(["2032-01-01", "2032-01-30", "2032-02-02"].map(sets_after), [5, 6, 4]);
}
