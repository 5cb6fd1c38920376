//! `sis serve`: which paths it serves, its locks, and what it tells the client of its disk.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::common::disk::Disk;
use crate::common::noise;
use crate::far_end::FarEnd;
use crate::need_root;

#[test]
fn a_served_archive_is_a_directory_that_also_works_locally() {
    let far = FarEnd::new();
    far.ok("sis backup src $U/a; sis backup src root/a; sis backup src $U/a/; sis restore $U/a out; sis check $U/a");
    far.0.assert_same("src", "out");
    assert_eq!(far.ok("sis list root/a --json").set_numbers(), [1, 2, 3]);
    far.ok("sis forget $U/a --keep-last 1; sis check root/a; test $(stat -c %a root/a) = 700");
    assert_eq!(far.ok("sis list $U/a --json").set_numbers(), [3]);
}

#[test]
fn ssh_gets_neither_the_path_nor_the_passphrase() {
    let far = FarEnd::new();
    far.answer_with(r#"printf '%s\n' "$@" >arguments; env -u U >variables; HOME=$PWD/root exec sis serve root"#);
    far.ok(r#"name=$'it\'s "a" $(b); \xff'
        SIS_PASSWORD=hunter2 sis backup --encrypt src "ssh://me@[::1]:2222/~/$name"
        SIS_PASSWORD=hunter2 sis check "root/$name""#);
    let text = |name| String::from_utf8_lossy(&far.0.read(name)).into_owned();
    assert!(text("arguments").ends_with("-p\n2222\n-l\nme\n--\n::1\nsis serve /\n"), "{}", text("arguments"));
    assert!(text("variables").contains("PATH=") && !text("variables").contains("hunter2"));
}

#[test]
fn a_bad_address_starts_no_ssh() {
    let far = FarEnd::new();
    far.answer_with("touch started");
    for (address, cause) in [
        ("ssh://-v/a", "its host starts with -"),
        ("sftp://-v@nas/a", "its user starts with -"),
        ("ssh://nas:backups/a", "its port"),
        ("ssh://nas", "no path"),
        ("rclone:-v:a", "its remote starts with -"),
    ] {
        far.run(&format!("sis backup src {address}")).exits(2).says(cause);
    }
    far.run("sis backup src nas:a").exits(2).says("ssh://HOST/PATH");
    far.run("SIS_TIMEOUT=soon sis list $U/a").exits(2).says("SIS_TIMEOUT is soon");
    far.ok("test ! -e started; sis backup src ./rclone:a:b; sis backup src rclone:a:b; sis check rclone:a:b");
}

#[test]
fn no_path_leads_out_of_the_root_or_into_what_is_there() {
    let far = FarEnd::new();
    far.ok("sis backup src root/a/; sis backup src root/file.sis; sis backup src outside/; mkdir root2 root/full
        touch root/full/notes; ln -s ../outside root/out; ln -s .. root/up; ln -s ../none root/dangling
        ln -s a root/alias");
    let before = far.names();
    for (path, cause) in [
        ("/../outside", "no path with .."),
        ("/a/../b", "no path with .."),
        ("2/new", "leads out of"),
        ("/out", "leads out of"),
        ("/up/new", "leads out of"),
        ("/up/no/such/thing", "leads out of"),
        ("/dangling", "a symlink that leads nowhere"),
        ("/dangling/", "a symlink that leads nowhere"),
        ("/dangling/new", "a symlink that leads nowhere"),
        ("/unmounted/new", "has no directory"),
        ("/full", "other things in it"),
        ("", "other things in it"),
        ("/file.sis", "an archive is a directory"),
        ("/file.sis/new", "Not a directory"),
        ("/a/spares", "inside another archive"),
        ("/a/sets/8", "inside another archive"),
        ("/alias/new", "inside another archive"),
        ("/Sets", "name of a part of an archive"),
        ("/spares", "name of a part of an archive"),
        ("/$(printf %05000d 0)", "too long"),
    ] {
        far.refuses(&format!("sis backup src ${{U}}{path}"), cause);
        far.refuses(&format!("sis list ${{U}}{path}"), cause);
    }
    assert_eq!(far.names(), before);
    assert_eq!(far.ok("sis list $U/alias --json").set_numbers(), [1]);
}

#[test]
fn only_a_backup_that_starts_makes_an_archive() {
    let far = FarEnd::new();
    let before = far.names();
    far.refuses("sis list $U/a", "there is no archive here");
    far.refuses("sis forget $U/a --keep-last 1", "there is no archive here");
    far.refuses("sis backup --encrypt src $U/a", "needs a passphrase");
    far.ok("sis backup --dry-run src $U/a");
    assert_eq!(far.names(), before);
    // The root may be the archive itself.
    far.ok("sis backup src $U; sis check root");
}

#[test]
fn clients_write_at_once_even_to_a_new_archive() {
    let far = FarEnd::new();
    far.ok("for n in 1 2 3 4; do sis backup src $U/a & jobs[n]=$!; done; for n in 1 2 3 4; do wait ${jobs[n]}; done");
    assert_eq!(far.ok("sis check root/a >&2; sis list root/a --json").set_numbers(), [1, 2, 3, 4]);
}

#[test]
fn a_backup_waits_for_a_local_writer_and_then_says_busy() {
    let far = FarEnd::new();
    far.ok("sis backup src root/a/");
    let lock = File::open(far.0.path("root/a/lock")).unwrap();
    lock.lock().unwrap();
    far.refuses("SIS_TIMEOUT=3 sis backup src $U/a", "the archive is locked");
    far.refuses("sis forget $U/a --keep-last 1", "the archive is locked");
    far.ok("sis list $U/a");

    let mut waiting = far.script("exec sis backup src $U/a >/dev/null").stderr(Stdio::piped()).spawn().unwrap();
    let mut log = BufReader::new(waiting.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(log.any(|line| line.contains("waiting up to 120 s for the lock")));
    lock.unlock().unwrap();
    log.for_each(drop);
    assert!(waiting.wait().unwrap().success());
}

#[test]
fn an_append_only_server_refuses_at_once_what_would_change_the_archive() {
    let far = FarEnd::new();
    far.answer_with("exec sis serve --append-only root");
    far.ok("sis backup src $U/a; sis backup src $U/a; sis restore $U/a out; sis check $U/a");
    far.0.assert_same("src", "out");
    let before = far.names();
    for command in ["forget --keep-last 1", "check --repair", "upgrade"] {
        far.refuses(&format!("sis {command} $U/a"), "the server is append-only");
    }
    assert_eq!(far.names(), before);
}

#[test]
fn an_unchanged_backup_reads_only_the_configs_and_sees_a_replaced_set() {
    let far = FarEnd::new();
    crate::common::let_files_age();
    far.ok("sis backup src $U/a; cp -a root/a old; sis backup src $U/a --name aaa");
    let log = far.ok("SIS_LOG=debug sis backup src $U/a").stderr;
    let reads = Vec::from_iter(log.lines().filter(|line| line.contains("read name=")));
    // The new set is read back, and there is none after it.
    let is_expected = |line: &&str| ["config", "sets/3", "sets/4"].iter().any(|name| line.contains(name));
    assert!(!reads.is_empty() && reads.iter().all(is_expected), "{log}");
    far.ok("sis backup src old --name bbb; cp old/sets/2 root/a/sets/2; cp -n old/packs/* root/a/packs");
    far.ok("sis list $U/a").says("bbb");
}

#[test]
fn a_served_archive_repairs_a_local_one() {
    let far = FarEnd::new();
    far.ok("sis backup src $U/a; sis backup src b/; rm b/packs/$(ls -S b/packs | sed -n 1p)");
    far.run("sis check b").exits(4);
    far.ok("sis check --repair b --from $U/a; sis restore b out");
    far.0.assert_same("src", "out");
}

#[test]
fn a_full_disk_on_the_server_is_named_and_harms_no_set() {
    need_root!();
    let far = FarEnd::new();
    let _disk = Disk::mount(&far.0, "root", "tmpfs", 2);
    far.ok("sis backup src $U/a");
    far.0.write("more/long", noise(2, 3_000_000));
    far.refuses("sis backup more $U/a", "No space left on device on the server");
    far.ok("sis check $U/a; mount -o remount,size=16m root; sis backup more $U/a; sis restore $U/a out --set 1");
    far.0.assert_same("src", "out");
}

#[test]
fn a_disk_that_fails_on_the_server_is_no_damage() {
    let far = FarEnd::new();
    far.ok("sis backup src root/a/");
    let pack = "-P $PWD/root/a/packs/$(ls -S root/a/packs | sed -n 1p)";
    far.answer_with(&format!("exec strace -f -o ../trace {pack} -e inject=pread64:error=EIO sis serve root"));
    far.refuses("sis check $U/a", "Input/output error; try again once the disk or the server answers");
}

#[test]
fn serve_explains_itself_to_whoever_is_not_a_client() {
    let far = FarEnd::new();
    far.run("script -qec 'sis serve root' /dev/null").exits(2).says("not to a terminal");
    far.refuses("echo hello | sis serve root", "it is not sis");
    far.refuses("echo 'sis client, protocol 7' | sis serve root", "the client speaks protocol 7");
    far.refuses("sis serve src/small", "cannot serve src/small");
    far.answer_with("exec sis serve nowhere");
    far.refuses("sis list $U/a", "cannot serve nowhere: No such file");
}
