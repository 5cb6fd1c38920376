//! Files that a merge must leave as they are, with every link method.

use crate::common::trace::{self, Paused};
use crate::site::*;

#[test]
fn a_file_changed_after_it_was_scanned_is_left_alone() {
    on(&ALL, |site| {
        let content = site.copies(1, &["a", "b", "racer"]);
        let racer = format!("{}/racer", site.raw());
        let paused = Paused::at(site, "pread64", 2, &racer, &site.dedupe_command());
        site.ok(&format!("printf X | dd of={racer} conv=notrunc; touch -r {}/a {racer}", site.raw()));
        paused.resume().exits(3).says("racer: it changed meanwhile");
        assert!(site.content("racer") == [b"X", &content[1..]].concat() && site.content("b") == content);
    });
}

#[test]
fn a_write_at_any_moment_of_a_merge_survives() {
    // The merge stands still just after it takes each of its leases on the file, and the writer waits for it.
    on(&ALL, |site| {
        for lease in 1..=if site.method == "stub" { 3 } else { 1 } {
            site.ok("rm -rf d/v");
            let content = site.copies(1, &["a", "b", "racer"]);
            let racer = format!("{}/racer", site.raw());
            let command = format!("{} {}", one_core(), site.dedupe_command());
            let nth = leases_taken(site, &racer, &command)[lease - 1];
            site.ok("rm -rf d/v");
            site.copies(1, &["a", "b", "racer"]);
            let paused = Paused::at(site, "fcntl", nth, &racer, &command);
            site.run(&format!("dd if=/dev/null of={racer} conv=notrunc oflag=nonblock")).exits(1);
            let outcome = paused.resume();
            if lease == 1 {
                outcome.exits(3).says("racer: it is in use");
            }
            site.as_user_sees("printf X | dd of=d/v/racer conv=notrunc").exits(0);
            assert!(site.content("racer") == [b"X", &content[1..]].concat() && site.content("b") == content);
        }
    });
}

/// Which of the `fcntl` calls on a file take a lease.
fn leases_taken(site: &Site<'_>, path: &str, command: &str) -> Vec<usize> {
    let calls = trace::calls(site, "fcntl", command);
    let own = calls.iter().filter(|call| call.contains(&format!("{path}>")));
    own.enumerate().filter(|(_, call)| call.contains("F_SETLEASE")).map(|(at, _)| at + 1).collect()
}

#[test]
fn a_new_stub_volume_shows_its_files_while_they_are_merged() {
    on(&[STUB], |site| {
        let content = site.copies(1, &["a", "b"]);
        // `-b execve` lets go of the filter, which is to go on running.
        let paused = Paused::at(site, "pread64", 1, "d/v/.sis/tree/a", "-b execve sis dedupe-dir d/v --link stub");
        assert!(site.read("d/v/b") == content);
        site.write("d/v/new", "written meanwhile");
        paused.resume().exits(0).says("Merged 1 duplicate");
    });
}

#[test]
fn a_file_in_use_is_named_and_merged_by_a_later_run() {
    on(&ALL, |site| {
        site.copies(1, &["a", "b", "open"]);
        site.run(&format!("{} 3>>d/v/open", site.dedupe_command())).exits(3).says("open: it is in use");
        assert_eq!(site.dedupe()["merged"], 1);
    });
}

#[test]
fn a_file_that_the_method_fails_for_is_named_and_skipped() {
    on(&ALL, |site| {
        site.copies(1, &["in/a", "in/b", "in/immutable"]);
        site.ok("chattr +i d/v/in/immutable");
        let before = site.snapshot();
        site.run(&site.dedupe_command()).exits(3).says("immutable: ").says("Merged 1 duplicate");
        site.assert_tree(&before);
        site.check("", 0);
    });
    on(&[BTRFS], |site| {
        site.ok("cd d/v; touch 0-nocow z-nocow; chattr +C *");
        site.copies(1, &["0-nocow", "a", "b", "z-nocow"]);
        let outcome = site.run(&site.dedupe_command()).exits(3).says("Merged 1 duplicate");
        outcome.says("0-nocow: the file system will not share").says("z-nocow: the file system will not share");
    });
}

#[test]
fn without_root_own_files_are_merged_and_others_are_named() {
    on(&ALL, |site| {
        site.copies(1, &["ro/a", "b", "setuid", "in/theirs", "in/closed"]);
        site.ok("cd d/v; chown -R nobody: .; chown 5 in/theirs; chmod 0 in/closed; chmod 4555 setuid
                 chmod 444 ro/a b; chmod 555 ro");
        if site.method == "hard" {
            site.ok("chmod u+w d/v/ro");
        }
        let before = site.snapshot_of("d/v");
        let outcome = site.run_as_user(&site.dedupe_command()).exits(3).says("closed: Permission denied");
        match site.method {
            "hard" => outcome.says("Merged 1 duplicate"),
            _ => outcome.says("Merged 2 duplicates").says("theirs: it belongs to another user"),
        };
        site.ok("sis cp d/v out");
        assert_same(&before, &site.snapshot_of("out"));
        site.run("sis dedupe-dir d/v").exits(1).says("only its owner may change it");
    });
}
