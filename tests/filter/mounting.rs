//! `sis mount` and `sis unmount`, and what they say when they cannot.

use rustix::process::{Pid, Signal, kill_process};

use crate::common::disk::Disk;
use crate::live::{Live, eventually, original};
use crate::need_root;

#[test]
fn mount_returns_when_ready_and_unmount_when_the_copies_are_done() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    let mounted = live.ok("sis mount disk/v/ --json; cmp disk/v/a original; echo more >> disk/v/a").json();
    assert_eq!(mounted["path"], live.path("disk/v").to_str().unwrap());
    assert_eq!(mounted["read_only"], false);
    live.ok("findmnt -no FSTYPE disk/v").says("fuse.sis");
    live.ok("sis unmount disk/v; test ! -e disk/v/a").says("Unmounted");
    assert!(live.read("disk/v/.sis/tree/a") == [&original()[..], b"more\n"].concat());
}

#[test]
fn any_path_can_be_mounted_on() {
    need_root!();
    let live = Live::on_disk(64);
    live.write("disk/v/a", original());
    live.ok(r"cd disk; cp v/a v/b; mv -- v $'-a b\\,\n\xff'; ln -s ./$'-a b\\,\n\xff' alias
              sis dedupe-dir alias --link stub; cmp alias/a alias/b; sis unmount alias
              (cd alias; sis mount .); cmp alias/a alias/b; sis unmount -- $'-a b\\,\n\xff'; test ! -e alias/a");
}

#[test]
fn a_volume_is_served_by_one_filter_at_a_time() {
    need_root!();
    let live = Live::with_links();
    live.run("sis mount disk/v").exits(1).says("already mounted; `sis unmount");
    let second = live.run("mkdir alias; mount --bind disk alias; trap 'umount -Rl alias' EXIT; sis mount alias/v");
    second.exits(1).says("still served by a filter");
    live.assert_holds("a", &original());
}

#[test]
fn a_dead_mount_is_cleared_by_mount_or_unmount_and_explained_by_other_commands() {
    need_root!();
    let mut live = Live::with_links();
    live.kill();
    for command in ["check disk/v", "dedupe-dir disk/v", "backup disk/v x.sis"] {
        live.run(&format!("sis {command}")).exits(1).says("sis unmount");
    }
    live.ok("sis unmount disk/v/; test -d disk/v/.sis");
    live.mount("");
    live.kill();
    live.ok("sis mount disk/v; cmp disk/v/a original; sis unmount disk/v; test -d disk/v/.sis")
        .says("cleared the dead mount");
}

#[test]
fn a_busy_unmount_names_the_process_and_changes_nothing() {
    need_root!();
    let mut live = Live::with_links();
    let file = live.open("a");
    live.run("sis unmount disk/v").exits(1).says("still in use by").says(&format!("({})", std::process::id()));
    live.assert_holds("a", &original());
    drop(file);
    live.unmount();
}

#[test]
fn a_terminated_filter_unmounts() {
    need_root!();
    let mut live = Live::with_links();
    kill_process(Pid::from_child(live.filter()), Signal::TERM).unwrap();
    assert_eq!(live.filter().wait().unwrap().code(), Some(130));
    live.ok("test -d disk/v/.sis");
}

#[test]
fn mount_refuses_to_hide_stray_files() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    live.run("echo mine > disk/v/stray; sis mount disk/v").exits(1).says("would hide").says("stray");
    live.ok("grep mine disk/v/stray");
}

#[test]
fn what_is_no_stub_volume_or_no_mount_is_refused() {
    need_root!();
    let live = Live::on_disk(16);
    live.run("sis mount missing").exits(1).says("No such file");
    live.run("sis mount disk/v --json").exits(1).says("not a sis volume");
    live.run("sis unmount disk").exits(1).says("not a mount of sis");
    let _xfs = Disk::mount(&live, "xfs", "xfs", 300);
    live.write("xfs/v/a", original());
    live.run("cat xfs/v/a > xfs/v/b; sis dedupe-dir xfs/v; sis mount xfs/v").exits(1).says("work without a mount");
}

#[test]
fn without_fuse_the_message_says_what_to_install() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    let outcome = live.isolated("mount -t tmpfs none /dev; mknod -m 666 /dev/null c 1 3; sis mount disk/v");
    outcome.exits(1).says("cannot mount without FUSE").says("fuse3");
}

#[test]
fn the_commands_of_the_systemd_units_mount_merge_and_stop() {
    need_root!();
    let mut live = Live::with_links();
    live.unmount();
    let volume = live.path("disk/v");
    let command = |unit: &str, key: &str| {
        let unit = std::fs::read_to_string(format!("{}/packaging/systemd/{unit}@.service", env!("CARGO_MANIFEST_DIR")));
        let line = unit.unwrap().lines().find_map(|line| Some(line.strip_prefix(key)?.to_owned())).unwrap();
        format!("exec {}", line.trim_start_matches('-')).replace("%f", volume.to_str().unwrap())
    };
    live.ok(&command("sis-mount", "ExecStart="));
    let mut groveler = live.script(&command("sis-watch", "ExecStart=")).spawn().unwrap();
    live.ok("cp disk/v/plain disk/v/new");
    let merged = std::panic::catch_unwind(|| eventually("the merge", || live.is_link("new")));
    kill_process(Pid::from_child(&groveler), Signal::TERM).unwrap();
    assert_eq!((groveler.wait().unwrap().code(), merged.is_ok()), (Some(130), true));
    live.ok("cmp disk/v/plain disk/v/new");
    live.ok(&command("sis-mount", "ExecStop="));
    live.ok("test -d disk/v/.sis");
}

#[test]
fn a_shell_in_the_directory_is_told_last_how_to_see_its_files_again() {
    need_root!();
    let live = Live::on_disk(16);
    let script = "cd disk/v; seq 9000 > a; cp a b; sis dedupe-dir . --link stub 2>&1
        test ! -e a; cd \"$PWD\"; cmp a b; cd ..; sis unmount -q v";
    assert!(live.ok(script).stdout.ends_with("cd \"$PWD\"\n"));
    assert!(!live.ok("sis mount disk/v; sis unmount disk/v").stdout.contains("PWD"));
}
