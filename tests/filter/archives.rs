//! `sis mount ARCHIVE DIR`

use std::os::unix::fs::FileExt;

use crate::common::noise;
use crate::live::Live;
use crate::need_root;

/// Two sets of `disk/v` in `x.sis`, and an empty directory `disk/m`. The first set is also in `monday`.
fn two_sets(flags: &str) -> Live {
    let live = Live::on_disk(64);
    live.write("disk/v/d/large", noise(1, 9_000_000));
    live.write("disk/v/small", noise(2, 5000));
    live.write("secret", "open sesame");
    live.ok(&format!(
        "mkdir disk/m; cd disk/v; ln small d/hard; ln -s small soft; mkfifo fifo; mknod null c 1 3; : > $'\\xff\\n'
         truncate -s 5M sparse; cat small >> sparse; truncate -s 9M sparse; chown 7:8 small; chmod 4700 small
         setfattr -n user.x -v 1 small; setfacl -m u:9:r d/large; touch -d '1960-01-01 0:0:0.5' d/large d
         mkdir many; seq -f many/a-long-name-to-fill-several-replies-%g 2000 | xargs touch; cd ../..
         sis backup disk/v x.sis --name monday {flags}; cp -a disk/v disk/monday
         echo new > disk/v/new; rm disk/v/soft; sis backup disk/v x.sis --name a/b {flags}"
    ));
    live
}

#[test]
fn every_set_shows_as_it_was_and_cannot_be_changed() {
    need_root!();
    let live = two_sets("");
    assert_eq!(live.ok("sis mount x.sis disk/m --json").json()["read_only"], true);
    assert_eq!(live.ok("cd disk/m; ls; readlink latest monday").stdout, "1\n2\nby-date\nlatest\nmonday\n2\n1\n");
    live.assert_same("disk/monday", "disk/m/1");
    live.assert_same("disk/v", "disk/m/2");
    live.ok("tar -C disk/m/latest -cSf - sparse | tar -xf -; cmp sparse disk/v/sparse; stat -c %h disk/m/1/small")
        .says("2");
    live.run("touch disk/m/1/small").exits(1).says("Read-only file system");
    live.run("sis mount x.sis disk/m").exits(1).says("already mounted");
    live.ok("sis unmount disk/m; rmdir disk/m");
}

#[test]
fn a_mounted_archive_is_private_and_its_programs_and_devices_have_no_privilege() {
    need_root!();
    let live = two_sets("");
    live.ok("sis mount x.sis disk/m; findmnt -no OPTIONS disk/m").says("ro,nosuid,nodev");
    live.run_as_user("ls disk/m/1").exits(2).says("Permission denied");
}

#[test]
fn sets_show_by_date_and_can_be_chosen() {
    need_root!();
    let live = Live::on_disk(64);
    live.ok(r#"mkdir src disk/m; n=0
        save() { n=$((n + 1)); echo $n > src/id; faketime -f "@2026-12-$1" sis backup src x.sis "${@:2}"; }
        save '01 03:00:00'; save '01 23:30:00.1 x0.01' --host other; save '01 23:30:00.5 x0.01'; save '02 03:00:00'"#);
    let by_date = |mount: &str| {
        live.ok(&format!("{mount}; (cd disk/m; grep . latest/id by-date/*/id); sis unmount -q disk/m")).stdout
    };
    let all = "latest/id:4\nby-date/2026-12-01/id:3\nby-date/2026-12-01T03:00:00/id:1\nby-date/2026-12-01T23:30:00/id:2\n\
        by-date/2026-12-01T23:30:00_3/id:3\nby-date/2026-12-02/id:4\nby-date/2026-12-02T03:00:00/id:4\n";
    let sorted = |text: &str| std::collections::BTreeSet::from_iter(text.lines().map(String::from));
    assert_eq!(sorted(&by_date("sis mount -q x.sis disk/m")), sorted(all));
    let chosen = by_date("TZ=UTC-1 sis mount -q x.sis disk/m --host other --at 2026-12-02");
    assert_eq!(chosen, "latest/id:2\nby-date/2026-12-02/id:2\nby-date/2026-12-02T00:30:00/id:2\n");
}

#[test]
fn backups_go_on_while_an_archive_is_mounted() {
    need_root!();
    let live = two_sets("");
    live.ok("mkdir home; sis backup disk/v home; mkdir disk/n; sis mount x.sis disk/m; sis mount home disk/n
             sis backup disk/monday x.sis; sis backup disk/monday home; sis forget x.sis 1");
    live.assert_same("disk/v", "disk/m/2");
    live.assert_same("disk/v", "disk/n/1");
}

#[test]
fn an_encrypted_archive_needs_its_passphrase() {
    need_root!();
    let live = two_sets("--encrypt --password-file secret");
    live.run("SIS_PASSWORD=wrong sis mount x.sis disk/m").exits(1).says("passphrase");
    live.ok("sis mount x.sis disk/m --password-file secret; cmp disk/m/1/d/large disk/v/d/large");
    live.ok("sis unmount disk/m");
    live.run("sis mount x.sis disk/m --password-command 'echo locked >&2; false'").exits(1).says("locked");
    live.ok("SIS_PASSWORD_COMMAND='echo run >> runs; cat secret' sis mount x.sis disk/m; test -f disk/m/1/d/large");
    assert_eq!(live.read("runs"), b"run\n");
}

#[test]
fn a_damaged_file_gives_an_error_and_the_others_read() {
    need_root!();
    let live = two_sets("--parity 0");
    let needle = &noise(1, 9_000_000)[4_000_000..4_000_032];
    let at = memchr::memmem::find(&live.read("x.sis"), needle).unwrap();
    let archive = std::fs::File::options().write(true).open(live.path("x.sis")).unwrap();
    archive.write_all_at(&[!needle[0]], at as u64).unwrap();
    live.ok("sis mount x.sis disk/m; cmp disk/m/2/new disk/v/new");
    live.run("cmp disk/m/1/d/large disk/v/d/large").exits(2).says("Input/output error");
}

#[test]
fn a_wrong_archive_or_directory_is_refused() {
    need_root!();
    let live = two_sets("");
    live.run("sis mount x.sis disk/v").exits(1).says("not empty");
    live.run("sis mount x.sis missing").exits(1).says("No such file");
    live.run("sis mount secret disk/m").exits(1).says("not a sis archive");
    live.run("sis mount x.sis").exits(2).says("sis mount x.sis DIR");
}

#[test]
fn a_set_still_reads_after_forget_has_moved_its_data() {
    need_root!();
    let live = Live::on_disk(64);
    (0..20).for_each(|number| live.write(format!("disk/v/{number}"), noise(number, 100_000)));
    live.ok("mkdir disk/m; sis backup disk/v home/; rm disk/v/1*; sis backup disk/v home; sis mount home disk/m
             ls disk/m/2; ls -R home > before; sis forget home 1");
    live.ok("ls -R home | grep -v '^[0-9]*$' > objects; grep -v '^[0-9]*$' before > old-objects");
    assert!(live.read("objects") != live.read("old-objects"));
    live.assert_same("disk/v", "disk/m/2");
}

#[cfg(feature = "s3")]
#[test]
fn an_archive_on_an_object_store_can_be_mounted() {
    use crate::common::{Outcome, s3};
    need_root!();
    let (live, server) = (Live::on_disk(16), s3::S3::start());
    live.write("disk/v/file", noise(1, 3_000_000));
    let archive = format!("s3://{}/x", s3::BUCKET);
    let mut command = live.script(&format!("mkdir disk/m; sis backup disk/v {archive}; sis mount {archive} disk/m"));
    server.attach(&mut command);
    Outcome::of(&mut command).exits(0);
    live.assert_same("disk/v", "disk/m/1");
    live.ok("sis unmount disk/m");
}

#[test]
fn a_mount_in_the_background_keeps_to_the_download_limit() {
    need_root!();
    let live = Live::on_disk(64);
    live.write("src/a", noise(1, 3_000_000));
    live.ok("mkdir disk/m; sis backup src x.sis; sis mount x.sis disk/m --limit-download 1M");
    live.run("timeout 1 cat disk/m/1/a > copy").exits(124);
    live.ok("cmp src/a disk/m/1/a; sis unmount disk/m");
}
