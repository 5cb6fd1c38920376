//! Every command on an archive does the same in each back end.

use crate::common::noise;
use crate::on_every_backend;
use crate::place::{Backend, Place};

on_every_backend!(
    sets_are_saved_listed_checked_and_restored,
    a_tar_goes_in_and_comes_out,
    a_commands_output_is_saved_unless_it_fails,
    an_unchanged_backup_is_small_with_its_parity,
    parity_costs_what_is_asked_for,
    nothing_is_made_by_reading_or_by_a_dry_run,
    objects_copied_to_a_directory_are_an_archive,
    a_set_is_read_through_a_mount,
);

pub fn two_sets(backend: Backend) -> Place {
    let place = Place::new(backend);
    place.write("one/large", noise(1, 3_000_000));
    place.write("one/dir/small", "first");
    place.ok("ln -s large one/link; ln one/dir/small one/same; sis backup one $A --name monday
        cp -a one two; cp one/large two/copy; echo second > two/dir/small; sis backup two $A");
    place
}

pub fn sets_are_saved_listed_checked_and_restored(backend: Backend) {
    let place = two_sets(backend);
    assert_eq!(place.sets(), [1, 2]);
    assert!(place.size() < 3_200_000);
    place.ok("sis list $A --set monday dir").says("dir/small");
    place.ok("sis diff $A monday latest").says("copy");
    place.ok("sis stats $A").says("3 distinct contents");
    place.ok(
        "sis check $A; sis check $A --quick; sis restore $A part dir; diff -r two/dir part/dir; test ! -e part/large",
    );
    place.assert_restores(1, "one");
    place.assert_restores(2, "two");
}

pub fn a_tar_goes_in_and_comes_out(backend: Backend) {
    let place = two_sets(backend);
    place.ok("tar --posix -czf - -C one . | sis import - $A; mkdir out; sis export $A - | tar -xpf - -C out");
    place.assert_restores(3, "one");
    place.assert_same("one", "out");
}

pub fn a_commands_output_is_saved_unless_it_fails(backend: Backend) {
    let place = Place::new(backend);
    place.write("dump", noise(1, 100_000));
    place.run("sis backup --stdin-from-command 'cat dump missing' $A").exits(1).says("exit status 1");
    assert_eq!(place.ok("ls").stdout, "dump\n");
    place.ok("sis backup --stdin-from-command 'cat dump' $A").says("made a new archive");
    place.ok("sis backup --stdin-from-command 'cat dump dump' $A; sis restore $A out; cat dump dump | cmp - out/stdin");
    assert_eq!(place.sets(), [1, 2]);
}

fn an_unchanged_backup_is_small_with_its_parity(backend: Backend) {
    let place = two_sets(backend);
    let before = place.size();
    place.ok("sis backup two $A");
    assert!(place.size() - before <= 48 << 10);
}

fn parity_costs_what_is_asked_for(backend: Backend) {
    let [none, default, tenth] = ["--parity 0", "", "--parity 10"].map(|flags| {
        let place = Place::new(backend);
        place.write("src/noise", noise(1, 5_000_000));
        place.ok(&format!("sis backup src $A {flags}"));
        place.size()
    });
    assert!((none + 1..=none + none / 50 + (48 << 10)).contains(&default), "{none} {default}");
    assert!((none + none / 11..none + none / 8).contains(&tenth), "{none} {tenth}");
}

pub fn nothing_is_made_by_reading_or_by_a_dry_run(backend: Backend) {
    let place = Place::new(backend);
    place.write("src/a", "text");
    place.ok("sis backup src $A --dry-run");
    for command in
        ["list $A", "stats $A", "check --repair $A", "restore $A out", "export $A t", "diff $A 1", "forget $A 1"]
    {
        place.run(&format!("sis {command}")).exits(1);
    }
    assert_eq!(place.ok("ls").stdout, "src\n");
    assert!(!backend.is_bucket() || place.objects().is_empty());
}

pub fn objects_copied_to_a_directory_are_an_archive(backend: Backend) {
    let place = two_sets(backend);
    for (name, bytes) in place.objects() {
        place.write(format!("copied/{name}"), bytes);
    }
    place.ok("sis check copied; sis restore copied out");
    place.assert_same("two", "out");
}

pub fn a_set_is_read_through_a_mount(backend: Backend) {
    crate::need_root!();
    let place = two_sets(backend);
    place.ok("mkdir m; sis mount $A m; trap 'sis unmount m' EXIT; diff -r one m/1; diff -r two m/2");
}
