//! Disks that are not mounted, at either end of a job.

use super::Home;
use crate::common::disk::Disk;
use crate::need_root;

#[test]
fn a_job_never_makes_again_an_archive_that_it_has_had() {
    for (archive, copy) in [("usb/store/", "far/copy.sis"), ("usb/x.sis", "far/copy/")] {
        let home = Home::with_job(&format!("archive = '{archive}'\ntransfer-to = '{copy}'"));
        home.sh("mkdir usb far; jobs run; mv usb usb.away; mkdir usb; jobs run --accept-missing").exits(1);
        home.assert_failed_with("backup", "is a disk not mounted?");
        home.sh("rmdir usb; mv usb.away usb; mv far far.away; mkdir far; jobs run").exits(1);
        home.assert_failed_with("transfer", "is a disk not mounted?");
        // Nor when it cannot read what it remembered.
        home.sh("truncate -s 9 .local/state/sis/*.json; jobs status").exits(1).says("cannot read the job's state");
        home.sh("jobs run").exits(1).says("makes no new archive");
        home.sh("rmdir far; mv far.away far; jobs run; jobs status").exits(0);
    }
}

#[test]
fn an_archive_that_was_there_before_a_failed_first_run_counts_too() {
    let home = Home::with_job("");
    home.sh("sis backup src store/; mv src away; (! jobs run); mv away src; rm -r store; jobs run").exits(1);
    assert!(!home.exists("store"));
}

#[test]
fn an_emptied_source_fails_every_night_until_that_is_accepted() {
    let home = Home::with_job("sources = ['src', 'data']\nkeep = { last = 1 }");
    home.sh("mkdir data; echo x > data/x; jobs run; rm data/x").exits(0);
    for _ in 0..2 {
        home.sh("jobs run").exits(1).says("sis run --accept-missing j");
        home.assert_failed_with("backup", "data");
    }
    assert_eq!(home.set_numbers("store"), [1]);
    home.sh("jobs run --accept-missing; jobs run; jobs status").exits(0);

    let home = Home::with_job("sources = 'bare'");
    home.sh("mkdir bare; jobs run").exits(1).says("is a disk not mounted?");
}

#[test]
fn a_mount_point_with_stray_files_does_not_pass_for_its_disk() {
    need_root!();
    for (keys, strays) in
        [("sources = 'disk/sub'", "cp -r src/sub disk"), ("archive = 'disk/x.sis'", "sis backup src disk/x.sis")]
    {
        let home = Home::with_job(keys);
        home.ok(&format!("mkdir disk; {strays}"));
        let disk = Disk::mount(&home, "disk", "tmpfs", 8);
        home.sh("cp -r src/sub disk; jobs run").exits(0);
        drop(disk);
        home.sh("jobs run").exits(1);
        home.assert_failed_with("backup", "not mounted: there was one at");
        home.sh("jobs run --accept-missing; jobs run").exits(0);
    }
}

#[test]
fn a_disk_in_fstab_is_missed_on_the_very_first_run() {
    need_root!();
    let home = Home::with_job("archive = 'usb disk/store/'");
    let script = r#"mkdir 'usb disk'; printf '# x\nLABEL=x\t%s/usb\\040disk/ ext4 nofail 0 0\n' "$PWD" > fstab
        unshare --mount sh -ec 'mkdir etc; cp fstab etc; mount --bind etc /etc; sis run --config jobs.toml && exit 9
            rmdir "usb disk"; mkdir "usb disk"; mount -t tmpfs x "usb disk"; sis run --config jobs.toml'"#;
    home.sh(script).exits(0).says("/etc/fstab lists");
}
