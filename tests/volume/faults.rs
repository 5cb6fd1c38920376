//! A kill, and an error, at every step that changes the disk; and a disk that is full.

use std::collections::HashMap;
use std::path::Path;

use crate::common::snapshot::Snapshot;
use crate::common::{Outcome, noise, trace};
use crate::site::*;

const CHANGES: &str = "mkdirat,linkat,renameat,renameat2,unlinkat,fsetxattr,fremovexattr,fallocate,ftruncate,fchmod,\
                       fchown,utimensat,fsync,fdatasync,syncfs,ioctl,pwrite64,copy_file_range";

/// Each call that changes the disk, as its name and its number among the calls of that name. Of SQLite's many writes
/// and syncs only the first of each run counts.
fn steps(site: &Site<'_>, command: &str) -> Vec<(String, usize)> {
    let (mut counts, mut steps, mut in_catalog) = (HashMap::new(), Vec::new(), false);
    for call in trace::calls(site, CHANGES, command) {
        let Some((name, _)) = call.split_whitespace().nth(1).and_then(|call| call.split_once('(')) else { continue };
        let count = counts.entry(name.to_owned()).and_modify(|count| *count += 1).or_insert(1);
        let follows_on = std::mem::replace(&mut in_catalog, call.contains("/catalog")) && in_catalog;
        if !follows_on && !call.contains("FIEMAP") && !call.contains("TCGETS") && !call.contains("= -1 ENOENT") {
            steps.push((name.to_owned(), *count));
        }
    }
    assert!(steps.len() > 5, "{steps:?}");
    steps
}

/// The volume's directory gets its mtime back just after `.sis` comes or goes, and a kill can fall between the two.
fn but_for_top_mtime(mut snapshot: Snapshot) -> Snapshot {
    snapshot.0.get_mut(Path::new(".")).unwrap().mtime = (0, 0);
    snapshot
}

/// Breaks `command` at each step in turn, from the state that `prepare` makes. No file may then show wrong bytes,
/// and `again` must succeed and leave the tree as it was before.
fn at_every_step(site: &Site<'_>, as_user: bool, prepare: &str, command: &str, again: &str) {
    let run = |script: &str| -> Outcome { if as_user { site.run_as_user(script) } else { site.run(script) } };
    site.put(&["a", "ro/b"], &noise(1, 20_000));
    site.put(&["alone"], b"alone");
    site.ok(match (as_user, site.method) {
        (_, "hard") => "touch -d 1999-01-01 d/v/ro",
        (true, _) => "chown -R nobody: d/v; cd d/v; chmod 4555 a; chmod 555 ro; touch -d 1999-01-01 ro",
        (false, _) => "setcap cap_net_raw+ep d/v/a",
    });
    let before = but_for_top_mtime(site.snapshot_of("d/v"));
    site.ok("mv d/v d/pristine");
    let reset = || {
        site.ok("rm -rf d/v out; cp -a --reflink=never d/pristine d/v");
        run(prepare).exits(0);
    };
    let user = if as_user { "setpriv --reuid 65534 --regid 65534 --clear-groups" } else { "" };
    let command = format!("{user} {} {command}", one_core());
    reset();
    let steps = steps(site, &command);
    println!("{} steps", steps.len());
    for ((call, nth), fault) in steps.iter().flat_map(|step| [(step, "signal=KILL"), (step, "error=ENOSPC")]) {
        println!("{fault} at {call} {nth}");
        reset();
        let broken = site
            .run(&format!("strace -f -qq -o ../trace -e trace={call} -e inject={call}:{fault}:when={nth} {command}"));
        assert!(!broken.stderr.contains("panicked"), "{broken:?}");
        for (name, facts) in site.snapshot_of("d").0 {
            let old = name.strip_prefix("./v").ok().and_then(|name| before.0.get(&Path::new(".").join(name)));
            assert!(old.is_none_or(|old| old.data == facts.data), "{name:?}");
        }
        run(again).exits(0);
        site.ok("sis cp d/v out; rm -rf out/copy");
        assert_same(&before, &but_for_top_mtime(site.snapshot_of("out")));
    }
}

fn dedupe_at_every_step(setup: Setup, as_user: bool) {
    on(&[setup], |site| {
        let dedupe = site.dedupe_command();
        let again = format!("{dedupe}; sis check d/v; sis stats d/v | grep 'links  *2'");
        at_every_step(site, as_user, "", &dedupe, &again);
    });
}

#[test]
fn making_stubs_survives_a_failure_at_every_step() {
    dedupe_at_every_step(STUB, true);
}

#[test]
fn making_clones_survives_a_failure_at_every_step() {
    dedupe_at_every_step(XFS, false);
}

#[test]
fn making_hard_links_survives_a_failure_at_every_step() {
    dedupe_at_every_step(HARD, false);
}

#[test]
fn expanding_survives_a_failure_at_every_step() {
    on(&[STUB, XFS], |site| {
        let again = "test ! -e d/v/.sis || sis expand d/v; test ! -e d/v/.sis";
        at_every_step(site, true, &site.dedupe_command(), "sis expand d/v", again);
    });
}

#[test]
fn copying_survives_a_failure_at_every_step() {
    on(&[STUB, XFS], |site| {
        let (prepare, copy) = (format!("{} --exclude a", site.dedupe_command()), "sis cp d/v/a d/v/copy");
        let again = format!(
            "test -e {}/copy || {copy}; sis check d/v; sis cp d/v/copy got; cmp got d/pristine/a; rm got",
            site.raw()
        );
        at_every_step(site, false, &prepare, copy, &again);
    });
}

#[test]
fn copying_a_tree_survives_a_failure_at_every_step() {
    on(&[STUB], |site| {
        let copy = "sis cp d/pristine/ro d/v/copy";
        let again = format!("test -e d/v/.sis/tree/copy || {copy}; sis check d/v; test -e d/v/.sis/tree/copy/b");
        at_every_step(site, true, &format!("{} --exclude a", site.dedupe_command()), copy, &again);
    });
}

/// Nothing that is not synced reaches the disk.
#[test]
fn what_a_command_reported_done_survives_a_power_cut() {
    on(&[STUB], |site| {
        site.ok("umount d; truncate -s 64M image; mkfs.ext4 -q image; mount -o loop image d; mkdir d/v");
        let contents = [site.copies(1, &["a", "b"]), noise(2, SIZE), noise(3, SIZE), noise(4, SIZE)];
        for (name, content) in ["copied", "tree/copied", "set/restored"].iter().zip(&contents[1..]) {
            site.write(name, content);
        }
        site.ok("sync -f d; sis backup set x.sis");
        let commands = [&site.dedupe_command(), "sis cp copied d/v", "sis cp tree d/v", "sis restore x.sis d/v"];
        for ((command, name), content) in commands.iter().zip(["b", "copied", "tree/copied", "restored"]).zip(&contents)
        {
            site.ok(&format!("{command}; xfs_io -x -c shutdown d; umount d; mount -o loop image d; sis check d/v"));
            assert!(site.content(name) == *content, "{command}");
        }
    });
}

#[test]
fn restoring_survives_a_failure_at_every_step() {
    on(&[STUB, XFS], |site| {
        let prepare = "test -e x.sis || sis backup d/pristine x.sis; rm -r d/v";
        let restore = format!("sis restore x.sis d/v --link {} --no-mount", site.method);
        at_every_step(site, false, prepare, &restore, &format!("{restore} --overwrite; sis check d/v"));
    });
}

#[test]
fn repairing_survives_a_failure_at_every_step() {
    for (setup, lost) in [(STUB, "catalog store/*/*"), (XFS, "store/*/*")] {
        on(&[setup], |site| {
            let prepare = format!("{}; cd d/v/.sis; rm {lost}", site.dedupe_command());
            let repair = "sis check --repair d/v --from d/pristine";
            at_every_step(site, false, &prepare, repair, repair);
        });
    }
}

/// Without a catalog the filter has the most to write before it serves.
#[test]
fn mounting_survives_a_failure_at_every_step() {
    on(&[STUB], |site| {
        let prepare = format!("{}; rm d/v/.sis/catalog", site.dedupe_command());
        let again = "sis mount d/v; cmp d/v/a d/pristine/a; sis unmount d/v; sis check d/v";
        at_every_step(site, false, &prepare, "sh -c 'sis mount d/v; sis unmount d/v'", again);
    });
}

/// Leaves about `spare` bytes free.
fn fill_the_disk(site: &Site<'_>, spare: u64) {
    site.ok(&format!(
        "sync -f d; fallocate -l $(( $(df -B1 --output=avail d | tail -1) - 2000000 )) d/filler; fallocate -l {spare} d/spare
         for pass in 1 2; do cat /dev/zero >> d/filler || true; sync -f d; done; rm d/spare; sync -f d"
    ));
}

/// Runs `command` on a disk with little or no room, from the state that `prepare` makes. With room again it must
/// succeed, and leave the tree as it was but for `copy`. `$DEDUPE` makes the volume, and `pristine` has its files.
fn on_a_full_disk(setups: &[Setup], prepare: &str, command: &str) {
    for &setup in setups {
        sized(if setup == XFS { 300 } else { 16 }, &[setup], |site| {
            let run = |script: &str| site.run(&script.replace("$DEDUPE", &site.dedupe_command()));
            site.put(&["big", "big-too"], &noise(1, 1_000_000));
            site.put(&["small", "small-too"], &noise(2, 20_000));
            let before = but_for_top_mtime(site.snapshot());
            site.ok("cp -a d/v pristine");
            for spare in [1, 40_000, 150_000, 700_000] {
                println!("{spare} bytes free");
                run(&format!("rm -rf d/v out; cp -a pristine d/v; {prepare}")).exits(0);
                fill_the_disk(site, spare);
                let outcome = run(command);
                site.ok("rm d/filler; sync -f d");
                if outcome.code != Some(0) {
                    outcome.says("space");
                    run(command).exits(0);
                }
                site.ok("test ! -e d/v/.sis || sis check d/v; sis cp d/v out
                         test ! -e out/copy || diff -r pristine out/copy; rm -rf out/copy");
                assert_same(&before, &but_for_top_mtime(site.snapshot_of("out")));
            }
        });
    }
}

#[test]
fn merging_survives_a_full_disk() {
    on_a_full_disk(&[STUB, HARD, XFS], "", "$DEDUPE");
}

#[test]
fn copying_survives_a_full_disk() {
    on_a_full_disk(&[STUB, XFS], "$DEDUPE --exclude 'big*'", "sis cp pristine d/v/copy");
}

#[test]
fn restoring_survives_a_full_disk() {
    on_a_full_disk(&[STUB, XFS], "$DEDUPE --exclude 'big*'; sis backup pristine x.sis", "sis restore x.sis d/v/copy");
}

#[test]
fn repairing_survives_a_full_disk() {
    on_a_full_disk(&[STUB, XFS], "$DEDUPE; rm d/v/.sis/store/*/*", "sis check --repair d/v --from pristine");
}

#[test]
fn expanding_survives_a_full_disk() {
    on_a_full_disk(&[STUB, XFS], "$DEDUPE", "sis expand d/v");
}

#[test]
fn a_stub_volume_on_a_full_disk_can_still_be_checked_read_and_emptied() {
    sized(16, &[STUB], |site| {
        let content = site.copies(1, &["a", "b"]);
        site.dedupe();
        fill_the_disk(site, 1);
        // The last few blocks are not given to a write.
        site.run("fallocate -l 1M d/rest").says("No space left");
        site.assert_clean();
        assert!(site.content("a") == content);
        site.as_user_sees("rm d/v/a d/v/b").exits(0);
        assert_eq!(site.store_files(), 0);
    });
}

#[test]
fn an_interrupted_run_exits_130_and_the_next_goes_on() {
    on(&ALL, |site| {
        site.copies(1, &["a", "b"]);
        let before = site.snapshot();
        site.dedupe();
        // The lock makes the command wait until the signal has arrived.
        let interrupt = trace::signal_at("INT", "flock", 1);
        site.run(&format!("flock -o d/v/.sis {interrupt} {}", site.dedupe_command())).exits(130);
        site.dedupe();
        site.assert_tree(&before);
    });
}
