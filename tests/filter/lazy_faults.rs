//! A fill whose archive goes away, hangs or has lost contents, and whose disk fills up or loses power.

use std::os::unix::fs::FileExt;

use crate::common::s3::{Action, S3};
use crate::common::{Outcome, noise};
use crate::filling::{FILES, LARGE, names, write_source};
use crate::live::{Live, assert_same_bytes, eventually};
use crate::need_root;

fn assert_unreadable(live: &Live, name: &str) {
    let outcome = live.run(&format!("cat disk/v/{name}")).exits(1).says("Input/output error");
    assert_eq!(outcome.stdout, "");
}

#[test]
fn a_server_that_hangs_gives_an_error_in_time_and_the_mount_works_meanwhile() {
    need_root!();
    let (s3, mut live) = (S3::start(), Live::on_disk(64));
    write_source(&live);
    let restore = "rmdir disk/v; sis backup src s3://backups/a; sis restore s3://backups/a disk/v --lazy --no-mount";
    Outcome::of(s3.attach(&mut live.script(restore))).exits(0);
    live.look_beneath();
    s3.set_rule(|request| if request.is("GET", "/packs/") { Action::Stall } else { Action::Pass });
    live.mount_with(&format!("AWS_ENDPOINT_URL={} SIS_TIMEOUT=3", s3.endpoint()), "");
    // There are more readers than threads that answer requests.
    let mut readers = Vec::from_iter((0..40).map(|_| live.script("cat disk/v/small 2>/dev/null").spawn().unwrap()));
    live.ok("echo kept > disk/v/new; echo more >> disk/v/small; ls -l disk/v");
    assert!(readers.iter_mut().all(|reader| reader.wait().unwrap().code() == Some(1)));
    assert!(live.log().contains("s3://backups/a does not answer"), "{}", live.log());
    live.run("sis backup disk/v y.sis").exits(3).says("does not answer");
    live.run("sis mount disk/v --finish").exits(1).says("does not answer");

    // The fill goes on from another archive though its threads still hang.
    live.ok("sis backup src other/; sis mount disk/v --from other");
    live.assert_fills();
    live.ok("cmp src/large disk/v/large; cmp <(cat src/small; echo more) disk/v/small; grep kept disk/v/new");
}

#[test]
fn an_archive_that_goes_away_is_not_taken_for_one_that_has_lost_contents() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.mount("--limit-download 2M");
    eventually("the fill runs", || live.fill_stats()["state"] == "running");
    live.ok("mv x away");
    eventually("the fill is held up", || live.fill_stats()["state"] == "stalled");
    assert_eq!(live.fill_stats()["lost_files"], 0);
    assert!(live.checked(0, "not_arrived").contains("large"));
    live.run("cmp src/large disk/v/large").exits(2).says("Input/output error");
    live.run("sis mount disk/v --finish").exits(1).says("the fill cannot end");
    live.run("sis expand disk/v").exits(1).says("the fill cannot end");
    live.ok("mountpoint disk/v; mv away x");
    live.assert_fills();
    live.assert_same("src", "disk/v");
}

#[test]
fn after_the_set_is_forgotten_check_lists_what_is_missing_and_another_archive_brings_it() {
    need_root!();
    let mut live = Live::awaiting("--encrypt --password-file password", "--password-file password");
    // Another key cuts the large file in other places.
    live.ok(
        "SIS_PASSWORD=other sis backup src other.sis --encrypt; mkdir none; echo x > none/x; sis backup none none.sis
             cp -a src kept; rm kept/large kept/sub/other; export SIS_PASSWORD_FILE=password
             sis backup kept x; sis forget x 1",
    );
    live.mount("--password-file password");
    eventually("the fill is held up", || live.fill_stats()["state"] == "stalled");
    assert_unreadable(&live, "large");
    live.ok("cmp src/small disk/v/small");
    live.unmount();
    let lost = live.checked(4, "damaged_file");
    assert!(lost.contains("large") && lost.is_subset(&names(["large", "sub/other"])), "{lost:?}");
    assert_eq!(live.checked(4, "not_arrived"), names([]));

    live.run("sis mount disk/v --from none.sis").exits(2).says("has none of");
    live.ok("SIS_PASSWORD=other sis mount disk/v --from other.sis --finish; sis check disk/v");
    live.assert_same("src", "disk/v");
}

#[test]
fn damage_to_the_archive_costs_only_its_own_bytes_and_deleting_the_file_ends_the_fill() {
    need_root!();
    let mut live = Live::awaiting("--parity 0", "");
    let large = live.read("src/large");
    for pack in std::fs::read_dir(live.path("x/packs")).unwrap().map(|entry| entry.unwrap().path()) {
        let mut bytes = std::fs::read(&pack).unwrap();
        if let Some(at) = memchr::memmem::find(&bytes, &large[LARGE / 2..][..32]) {
            bytes[at] ^= 1;
            std::fs::write(pack, bytes).unwrap();
        }
    }
    live.mount("");
    eventually("the fill is held up", || live.fill_stats()["state"] == "stalled");
    assert_eq!(live.checked(4, "damaged_file"), names(["large"]));
    let (file, mut bytes) = (live.open("large"), vec![0; 1000]);
    assert_eq!(file.read_exact_at(&mut bytes, LARGE as u64 / 2).unwrap_err().raw_os_error(), Some(libc::EIO));
    file.read_exact_at(&mut bytes, LARGE as u64 - 1000).unwrap();
    assert_same_bytes(&bytes, &large[LARGE - 1000..], "the end");
    drop(file);
    live.ok("rm disk/v/large src/large");
    live.assert_fills();
    live.ok("diff -r src disk/v");
}

#[test]
fn a_full_disk_holds_the_fill_up_until_there_is_room() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.ok("fallocate -l $(( $(df -B1 --output=avail disk | tail -n 1) - 6000000 )) disk/ballast");
    live.mount("");
    eventually("the fill is held up", || live.fill_stats()["state"] == "disk_full");
    live.run("sis mount disk/v --finish").exits(1).says("No space left").says("free some space");
    live.ok("echo kept > disk/v/new");
    live.run("cmp src/large disk/v/large").exits(2).says("Input/output error");
    assert_eq!(live.checked(0, "damaged_file"), names([]));
    live.ok("rm disk/ballast");
    live.assert_fills();
    live.ok("grep kept disk/v/new; rm disk/v/new; diff -r src disk/v");
}

#[test]
fn after_a_power_cut_no_byte_of_the_fill_is_believed_unread() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.mount("--limit-download 4M");
    let file = live.open("large");
    file.write_all_at(b"synced", 10).unwrap();
    file.sync_data().unwrap();
    live.ok("cmp src/small disk/v/small; cmp -i 100 -n 3000000 src/large disk/v/large");
    live.cut_the_power(file, "-f");
    live.look_beneath();
    live.mount("");
    live.ok("printf synced | dd of=src/large bs=1 seek=10 conv=notrunc; diff -r src disk/v");
    live.assert_fills();
}

#[test]
fn what_a_killed_filter_had_fetched_is_verified_and_not_fetched_again() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.mount("--limit-download 2M");
    live.ok("cmp -n 3000000 src/large disk/v/large");
    live.kill();
    let parts = std::fs::read_dir(live.beneath("fill")).unwrap().map(|entry| entry.unwrap().path());
    let part = parts.max_by_key(|path| path.metadata().unwrap().len()).unwrap();
    std::fs::File::options().write(true).open(part).unwrap().write_all_at(b"rot", 5).unwrap();
    live.ok("mv x away");
    live.mount("");
    live.ok("cmp -i 2500000 -n 500000 src/large disk/v/large");
    assert_unreadable(&live, "large");
    live.ok("mv away x");
    live.assert_fills();
    live.assert_same("src", "disk/v");
}

#[test]
fn a_lazy_restore_that_is_killed_at_any_sync_is_finished_by_running_it_again() {
    need_root!();
    let live = Live::on_disk(64);
    live.write("src/a", noise(1, 5000));
    live.write("src/sub/b", noise(2, 5000));
    live.ok("sis backup src x/");
    let restore = "sis restore x disk/v --lazy --no-mount";
    let mut kills = 0;
    loop {
        let inject = format!("inject=fsync,syncfs:signal=KILL:when={}", kills + 1);
        let outcome = live.run(&format!("rm -r disk/v; strace -f -o /dev/null -e fsync,syncfs -e {inject} {restore}"));
        if outcome.code == Some(0) {
            break;
        }
        kills += 1;
        live.ok(&format!("{restore}; sis expand disk/v; diff -r src disk/v"));
    }
    assert!(kills > 10, "{kills}");
}

#[test]
fn a_damaged_table_or_marker_gives_errors_and_a_repair_ends_the_fill() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.ok("rm disk/v/.sis/volume; sis check --repair disk/v");
    assert!(live.is_filling());
    live.write("disk/v/.sis/fill/table", noise(1, 20_000));
    assert_eq!(live.checked(4, "damaged_file"), names(FILES));
    live.mount("");
    assert_unreadable(&live, "small");
    live.ok("sis check --repair disk/v --from x");
    live.assert_fills();
    live.ok("diff -r src disk/v");
}

#[test]
fn a_deleted_file_that_is_still_open_gets_its_content_whatever_a_repair_does() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.ok("mv x away");
    live.mount("");
    live.ok("exec 7< disk/v/large; rm -r disk/v/*; sis check --repair disk/v; mv away x
             sis mount disk/v --finish; rm -r x; cmp - src/large <&7");
}

#[test]
fn a_write_that_has_to_wait_for_the_archive_holds_up_nobody_else() {
    need_root!();
    let mut live = Live::awaiting("", "");
    live.mount("--limit-download 1");
    let file = live.open("large");
    (1..32).for_each(|n| file.write_all_at(b"x", n * 350_000).unwrap());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| file.write_all_at(b"x", 32 * 350_000));
        live.ok("for _ in {1..40}; do dd if=disk/v/large bs=1 skip=350000 count=1 status=none | grep x; done");
        assert!(!writer.is_finished());
        live.ok("sis mount disk/v --limit-download 0");
        writer.join().unwrap().unwrap();
    });
    let mut expected = live.read("src/large");
    (1..=32).for_each(|n| expected[n * 350_000] = b'x');
    live.assert_holds("large", &expected);
}

#[test]
fn a_mount_fills_what_a_killed_restore_has_left_in_it() {
    need_root!();
    let live = Live::with_links();
    live.write("src/new", noise(7, 50_000));
    live.ok("sis backup src x/");
    // The second sync comes after the links are made.
    let killed = "strace -f -o /dev/null -e syncfs -e inject=syncfs:signal=KILL:when=2";
    live.ok(&format!("(! {killed} sis restore x disk/v/restored --lazy)"));
    live.assert_fills();
    live.ok("rm -r x; cmp src/new disk/v/restored/new");
}
