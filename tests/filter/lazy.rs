//! `sis restore --lazy` while all goes well.

use std::sync::{Arc, Mutex};

use crate::common::needs::have_released_sis;
use crate::common::s3::{Action, S3};
use crate::common::sshd::Sshd;
use crate::common::tmux::Tmux;
use crate::common::{Outcome, Scratch, noise};
use crate::filling::{FILES, LARGE, names, write_source};
use crate::live::{Live, assert_same_bytes};
use crate::need_root;

#[test]
fn a_lazy_restore_ends_as_an_ordinary_volume_that_needs_no_archive() {
    need_root!();
    let live = Live::on_disk(64);
    write_source(&live);
    let summary =
        live.ok("rmdir disk/v; ln src/small src/hard; sis backup -q src x.sis; sis restore x.sis disk/v --lazy --json");
    assert_eq!(summary.json()["awaited_files"], 7);
    live.assert_same("src", "disk/v");
    live.ok("sis mount --finish disk/v; rm x.sis; sis unmount disk/v; sis check disk/v");
    assert_eq!(live.read("disk/v/.sis/volume"), b"sis volume\nformat 1\nmethod stub\nstate ready\n");
    assert!(live.ok("sis stats disk/v --json").json().get("fill").is_none());
    live.ok("sis expand disk/v");
    live.assert_same("src", "disk/v");
}

#[test]
fn it_works_from_servers_with_deltas_and_encryption() {
    need_root!();
    let (s3, Some(sshd)) = (S3::start(), Sshd::start()) else { return };
    let live = Live::on_disk(64);
    write_source(&live);
    let home = sshd.path("home").display().to_string();
    let [ssh, sftp] = ["ssh", "sftp"].map(|scheme| format!("{}{home}/{scheme}", sshd.url(scheme)));
    for archive in ["s3://backups/a", &ssh, &sftp, &format!("rclone::local:{home}/rclone")] {
        let mut script = live.script(&format!(
            "export SIS_PASSWORD=secret; rm -r disk/v; sis backup src {archive} --encrypt
             sed -i '1~400s/$/+/' src/large src/small; sis backup src {archive}
             sis stats {archive} --json | grep '\"saved_by_deltas\":[1-9]'
             sis restore {archive} disk/v --lazy; cmp src/small disk/v/small
             unset SIS_PASSWORD; sis expand disk/v"
        ));
        Outcome::of(sshd.attach(s3.attach(&mut script))).exits(0);
        live.assert_same("src", "disk/v");
    }
}

#[test]
fn a_read_fetches_only_its_chunks_and_does_not_wait_for_the_background() {
    need_root!();
    let (s3, live) = (S3::start(), Live::on_disk(128));
    live.write("src/large", noise(1, 5 * LARGE));
    let run = |script: &str| Outcome::of(s3.attach(&mut live.script(script))).exits(0);
    run("sis backup src s3://backups/a; sis restore s3://backups/a disk/v --lazy --no-mount");
    s3.take_served();
    // The background has four threads at most, and each is held at its first pack.
    let (held, gate) = (Arc::new(Mutex::new(0)), Arc::new(Mutex::new(())));
    let closed = gate.lock().unwrap();
    let is_reading = Arc::new(Mutex::new(false));
    s3.set_rule({
        let (held, gate, is_reading) = (held.clone(), gate.clone(), is_reading.clone());
        move |request| {
            if request.is("GET", "/packs/") && !*is_reading.lock().unwrap() {
                *held.lock().unwrap() += 1;
                drop(gate.lock());
            }
            Action::Pass
        }
    });
    run("sis mount disk/v");
    let threads = std::thread::available_parallelism().unwrap().get().max(4);
    crate::live::eventually("the background is held", || *held.lock().unwrap() >= threads.min(7));
    *is_reading.lock().unwrap() = true;
    run("cmp <(tail -c 100000 src/large) <(tail -c 100000 disk/v/large)");
    let of_packs = s3.take_served().into_iter().filter(|served| served.request.is("GET", "/packs/"));
    let downloaded: usize = of_packs.map(|served| served.reply_length).sum();
    assert!((100_000..7_000_000).contains(&downloaded), "{downloaded}");
    drop(closed);
    run("sis mount disk/v --finish; cmp src/large disk/v/large; sis unmount disk/v");
}

#[test]
fn the_tree_shows_sizes_and_holes_and_can_be_changed_before_anything_has_arrived() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.ok("mv x away");
    live.mount("");
    live.ok("test $(stat -c %b disk/v/sparse) = 16; test $(stat -c %b disk/v/small) -gt 130");
    let holes = |tree: &str| live.ok(&format!("xfs_io -r -c 'seek -a -r 0' {tree}/sparse")).stdout;
    assert_eq!(holes("disk/v"), holes("src"));
    let change = "cp large copy; printf new | dd of=large bs=1 seek=5000000 conv=notrunc; echo more >> small
                  echo replaced > sub/other; mv sub/twin moved; rm zeros; truncate -s 100 sparse; echo made > made";
    live.ok(&format!("cp -a src plain; (cd plain; {change}); cd disk/v; {change}"));
    assert!(live.is_link("copy"));
    live.ok("cmp plain/sub/other disk/v/sub/other; mv away x");
    live.assert_fills();
    live.ok("diff -r plain disk/v");
    let replaced = blake3::hash(&live.read("src/sub/other")).to_hex();
    assert!(!live.store_files().iter().any(|file| file.ends_with(replaced.as_str())));
}

#[test]
fn store_files_that_the_volume_has_are_used_and_a_mounted_one_fills_at_once() {
    need_root!();
    let live = Live::with_links();
    live.write("src/new", noise(7, 50_000));
    live.ok("cp original src/known; sis backup src x/; (! ls disk/v/restored)");
    let summary = live.ok("sis restore x disk/v/restored --lazy --json").json();
    assert_eq!((&summary["relinked_files"], &summary["awaited_files"]), (&1.into(), &1.into()));
    live.assert_same("src", "disk/v/restored");
    live.assert_fills();
    assert_eq!(live.store_files().len(), 2);
}

#[test]
fn a_set_of_many_batches_and_files_with_other_holes_are_restored() {
    need_root!();
    let live = Live::on_disk(64);
    write_source(&live);
    (0..30).for_each(|n| live.write(format!("src/many/{n}"), noise(10 + n % 7, 3000)));
    live.ok("cp --sparse=never src/sparse src/written-out; sis backup src x/");
    live.ok("export SIS_BATCH=3; sis restore x disk/v --lazy; sis mount disk/v --finish; diff -r src disk/v");
}

#[test]
fn a_user_restores_lazily_without_root() {
    need_root!();
    let live = Live::on_disk(64);
    write_source(&live);
    let script = "sis backup src own/; sis restore own disk/u --lazy; cmp src/large disk/u/large; sis expand disk/u";
    live.ok("chmod -R a+rX src; chmod 444 src/small");
    live.run_as_user_with_fuse(script).exits(0);
    live.ok("diff -r src disk/u");
}

#[test]
fn what_cannot_be_lazy_is_refused_before_anything_is_made() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src inside; echo one > src/one; sis backup src x.sis; cp x.sis inside");
    for flags in ["--overwrite", "--delete"] {
        scratch.run(&format!("sis restore x.sis out --lazy {flags}")).exits(2).says("destroy files before");
    }
    scratch.run("sis restore x.sis out --lazy --link none").exits(2).says("makes stubs");
    scratch.run("sis restore - out --lazy < x.sis").exits(2).says("pipe");
    scratch.run("sis restore <(cat x.sis) out --lazy").exits(2).says("pipe");
    scratch.run("sis restore inside/x.sis inside --lazy --no-mount").exits(2).says("move it out");
    scratch.ok("sis restore x.sis out --lazy --no-mount --dry-run").says("Left to the fill: 1 file");
    scratch.ok("test ! -e out; test ! -e inside/.sis");
}

#[test]
fn the_passphrase_is_never_stored_and_a_mount_asks_for_it() {
    need_root!();
    let live = Live::awaiting("--encrypt --password-file password", "--password-file password");
    live.ok("(! grep -r 'correct horse' disk/v ../cache); echo wrong > wrong");
    live.run("sis mount disk/v --password-file wrong").exits(1).says("wrong passphrase");
    live.run("sis expand disk/v").exits(1).says("passphrase");
    live.ok("(! mountpoint disk/v); sis mount disk/v").says("needs the passphrase");
    assert_eq!(live.fill_stats()["state"], "needs_passphrase");
    live.run("cat disk/v/small").exits(1).says("Input/output error");
    // Zeros need no archive.
    assert_eq!(live.checked(0, "not_arrived"), &names(FILES) - &names(["zeros"]));

    let tmux = Tmux::start(&live, 120, 20);
    tmux.enter("sis mount disk/v").shows("Passphrase of");
    tmux.enter("correct horse").shows("Mounted");
    live.assert_fills();
    live.assert_same("src", "disk/v");
}

#[test]
fn the_released_sis_refuses_the_volume_until_it_is_full() {
    need_root!();
    if !have_released_sis() {
        return;
    }
    let mut live = Live::awaiting("", "");
    let assert_refused = |live: &Live, commands: &[&str]| {
        for command in commands {
            live.run(&format!("sis-released {command}")).exits(1).says("format 2, which needs a newer sis");
        }
    };
    let commands = ["check --repair disk/v", "dedupe-dir disk/v", "backup disk/v y.sis", "cp disk/v/small copy"];
    assert_refused(&live, &commands);
    assert_refused(&live, &["mount disk/v", "expand disk/v"]);
    live.ok("mv x away");
    live.mount("");
    assert_refused(&live, &commands);
    live.ok("mv away x");
    live.assert_fills();
    live.ok("sis-released cp disk/v/small disk/v/new; cmp src/small disk/v/new; rm disk/v/new");
    live.unmount();

    live.ok("sis-released check disk/v; sis-released mount disk/v; echo later > src/later; sis backup src x");
    for name in FILES {
        assert_same_bytes(&live.read(format!("disk/v/{name}")), &live.read(format!("src/{name}")), name);
    }
    live.run("sis restore x disk/v/more --lazy").exits(1).says("an older sis has it mounted");
    live.ok("sis cp src/later disk/v/later; cmp src/later disk/v/later; sis-released expand disk/v");
}

#[test]
fn a_second_archive_that_is_locked_is_named_at_once() {
    need_root!();
    let live = Live::awaiting("", "");
    live.write("more/file", noise(8, 1000));
    live.ok("export SIS_PASSWORD=secret; sis backup more y/ --encrypt; sis restore y disk/v/more --lazy --no-mount");
    live.run("SIS_PASSWORD=wrong sis mount disk/v --limit-download 100").exits(1).says("y: wrong passphrase");
    live.ok("sis mount disk/v --limit-download 100").says("needs the passphrase of");
    live.run("sis mount disk/v --read-only").exits(1).says("already mounted");
    live.ok("SIS_PASSWORD=secret sis mount disk/v --finish; cmp more/file disk/v/more/file");
}
