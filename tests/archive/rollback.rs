//! `restore --delete`: what goes, and above all what stays.

use crate::common::disk::Disk;
use crate::common::{Scratch, noise, trace};
use crate::need_root;
use crate::support::{with_archive, with_tree};

const ROLL_BACK: &str = "sis restore x.sis src --delete --overwrite";
const SAVED: &str = "a.txt copy.bin docs/b.txt docs/deep/c.bin";

/// The files of `src` beside those of [`with_tree`].
fn others(scratch: &Scratch) -> String {
    let files = scratch.files("src");
    Vec::from_iter(files.split(' ').filter(|file| !SAVED.split(' ').any(|saved| saved == *file))).join(" ")
}

#[test]
fn a_dry_run_names_every_change_and_the_real_run_makes_dest_equal_to_the_set() {
    let scratch = with_archive();
    let saved = scratch.snapshot("src");
    scratch.ok("cd src; chmod 700 .; setfattr -n user.new -v 1 .; echo changed > a.txt; rm copy.bin docs/b.txt
        mkdir -p new/inner docs/b.txt; echo 1 | tee new/inner/f docs/b.txt/f");
    let changed = scratch.snapshot("src");
    let expected = "update    .\nreplace   a.txt\ncreate    copy.bin\nupdate    docs\ndelete    docs/b.txt/f\n\
        delete    docs/b.txt\ncreate    docs/b.txt\ndelete    new/inner/f\ndelete    new/inner\ndelete    new\n";
    assert_eq!(scratch.ok(&format!("{ROLL_BACK} --dry-run -q")).stdout, expected);
    changed.assert_matches(&scratch.path("src"));
    scratch.ok(ROLL_BACK).says("Replaced: 1 entry").says("Deleted: 5 entries (4 B)");
    saved.assert_matches(&scratch.path("src"));
}

#[test]
fn a_set_of_another_series_is_not_taken_by_default() {
    let scratch = with_archive();
    scratch.ok("sis backup src/docs x.sis; touch src/new");
    let before = scratch.snapshot("src");
    scratch.run(ROLL_BACK).exits(2).says("will not choose among 2 series").says("The latest is set 2");
    before.assert_matches(&scratch.path("src"));
    scratch.ok(&format!("{ROLL_BACK} --source src"));
    assert_eq!(scratch.files("src"), SAVED);
}

#[test]
fn a_directory_of_the_set_is_not_taken_for_its_root() {
    let scratch = with_tree();
    scratch.ok("mkdir src/empty; sis backup src x.sis");
    let (before, roll_back) = (scratch.snapshot("src"), "sis restore x.sis --delete --overwrite");
    let advice = format!("write {} docs for DEST", scratch.path("src").display());
    scratch.run(&format!("{roll_back} src/docs")).exits(1).says(&advice);
    before.assert_matches(&scratch.path("src"));
    scratch.ok(&format!("{roll_back} src/empty; {roll_back} src/new; {roll_back} src/docs --force"));
    assert_eq!(["src/empty", "src/new", "src/docs"].map(|dest| scratch.files(dest)), [SAVED; 3]);
}

#[test]
fn a_symlink_to_the_password_file_stays() {
    let scratch = with_tree();
    scratch.ok("echo secret > key; sis backup src x.sis --encrypt --password-file key; ln -s ../key src/key");
    scratch.ok(&format!("{ROLL_BACK} --password-file src/key; test -L src/key")).says("is the password file");
}

#[test]
fn nothing_outside_the_sources_or_the_named_paths_is_deleted() {
    let scratch = with_tree();
    scratch.ok("sis backup src/docs/deep src/a.txt x.sis; touch src/new src/docs/new src/docs/deep/new");
    scratch.ok(ROLL_BACK);
    assert_eq!((others(&scratch).as_str(), scratch.exists("src/copy.bin")), ("docs/new new", true));
    scratch.ok(&format!(
        "rm src/new src/docs/new; sis backup src x.sis; touch src/new src/docs/new; chmod 700 src; {ROLL_BACK} docs --set 2"
    ));
    assert_eq!((others(&scratch).as_str(), scratch.ok("stat -c %a src").stdout.as_str()), ("new", "700\n"));
}

#[test]
fn a_set_of_a_stream_or_of_one_file_says_nothing_of_the_directory_that_it_goes_to() {
    let scratch = with_tree();
    scratch.ok(&format!("echo a | sis backup --stdin --stdin-filename dump x.sis; chmod 755 src; {ROLL_BACK}"));
    scratch.ok(&format!("mkdir -m 1777 shared; touch shared/f; sis backup shared/f x.sis; {ROLL_BACK} --set 2"));
    assert_eq!(scratch.files("src"), format!("{SAVED} dump f"));
    assert_eq!(scratch.ok("stat -c %a src").stdout, "755\n");
}

#[test]
fn what_the_backup_left_out_stays_and_so_does_what_it_would_have() {
    let scratch = with_tree();
    scratch.ok("cd src; mkdir build cache; touch old.o build/f cache/.nobackup cache/f; truncate -s 1M was-large
        sis backup . ../x.sis --exclude '*.o' --exclude $PWD/build --exclude-if-present .nobackup --exclude-larger-than 500K
        rm cache/.nobackup; : > was-large; truncate -s 1M now-large; mkdir -p new/marked
        touch goes new/goes new/new.o new/marked/.nobackup new/marked/f");
    std::os::unix::net::UnixListener::bind(scratch.path("src/socket")).unwrap();
    scratch.ok("sis transfer x.sis y.sis; mv y.sis x.sis");
    scratch
        .ok(&format!("{ROLL_BACK} -v"))
        .says("keep      new/new.o (matches '*.o')")
        .says("keep      now-large (larger");
    let kept =
        "build/f cache/.nobackup cache/f new/marked/.nobackup new/marked/f new/new.o now-large old.o socket was-large";
    assert_eq!(others(&scratch), kept);
}

#[test]
fn a_listed_source_that_a_pattern_took_out_stays() {
    let scratch = with_tree();
    scratch.ok("mkdir src/docs/tmp; touch src/docs/a.log src/docs/tmp/f; find src/* > list
        sis backup --files-from list x.sis --exclude '*.log' --exclude tmp/; touch src/docs/goes");
    scratch.ok(ROLL_BACK);
    assert_eq!(others(&scratch), "docs/a.log docs/tmp/f");
}

#[test]
fn what_the_backup_could_not_read_stays() {
    let scratch = Scratch::new();
    let script =
        "mkdir -p src/closed; touch src/{secret,open,closed/f}; chmod 0 src/secret src/closed; sis backup src x.sis";
    scratch.run_as_user(script).exits(3);
    scratch
        .run_as_user(&format!("chmod 700 src/secret src/closed; touch src/goes; {ROLL_BACK}; chmod 700 src/closed"))
        .exits(0);
    assert_eq!(scratch.files("src"), "closed/f open secret");
}

#[test]
fn the_patterns_of_the_restore_hold_for_deleting_too() {
    let scratch = with_archive();
    let litter = "mkdir -p src/new; touch src/{x.txt,x.tmp,new/y.txt,new/y.tmp}";
    scratch.ok(&format!("{litter}; {ROLL_BACK} --exclude '*.tmp' --exclude a.txt --exclude docs"));
    assert_eq!(scratch.files("src"), format!("{SAVED} new/y.tmp x.tmp"));
    scratch.ok(&format!("{litter}; {ROLL_BACK} --include '*.tmp'"));
    assert_eq!(scratch.files("src"), format!("{SAVED} new/y.txt x.txt"));
}

#[test]
fn a_backup_with_other_rules_is_not_skipped() {
    let scratch = with_archive();
    let backup = "sis backup src x.sis --skip-if-unchanged --exclude '*.key' --json";
    assert_eq!([(); 2].map(|()| scratch.ok(backup).json()["skipped"].clone()), [false, true]);
}

#[test]
fn nothing_is_deleted_unless_the_restore_is_whole() {
    let scratch = with_tree();
    scratch.ok("sis backup src x.sis --parity 0; echo changed > src/a.txt; rm src/docs/b.txt; mkdir src/docs/b.txt; touch src/new src/docs/b.txt/f");
    scratch.run("sis restore x.sis src --delete").exits(3).says("so nothing is deleted");
    scratch.zero_from("x.sis", &noise(1, 64), 1000);
    scratch
        .run(&format!("rm src/copy.bin; {ROLL_BACK}"))
        .exits(4)
        .says("so nothing is deleted")
        .says("docs/b.txt: a directory");
    assert_eq!(others(&scratch), "docs/b.txt/f new");
}

#[test]
fn a_directory_makes_way_for_a_file_only_if_all_of_it_may_go_and_the_file_can_be_had() {
    let scratch = with_tree();
    scratch.ok("sis backup src x.sis --parity 0 --exclude '*.key'; rm src/copy.bin; mkdir src/copy.bin; touch src/new src/copy.bin/{a,b.key}");
    scratch.run(ROLL_BACK).exits(3).says("--delete does not remove src/copy.bin/b.key");
    assert_eq!(others(&scratch), "copy.bin/a copy.bin/b.key new");
    scratch.zero_from("x.sis", &noise(1, 64), 1000);
    scratch.run(&format!("rm src/copy.bin/b.key; {ROLL_BACK}")).exits(4).says("has lost its content");
    assert_eq!(others(&scratch), "copy.bin/a new");
}

#[test]
fn all_is_on_the_disk_before_the_first_name_is_deleted() {
    let scratch = with_archive();
    scratch.ok("rm src/docs/deep/c.bin; touch src/0-extra");
    let calls = trace::calls(&scratch, "syncfs,unlinkat", ROLL_BACK);
    let first = |part| calls.iter().position(|call| call.contains(part)).unwrap();
    assert!(first("syncfs") < first("0-extra"), "{calls:?}");
}

#[test]
fn a_set_without_a_record_of_what_was_left_out_is_refused_unless_forced() {
    let scratch = with_tree();
    scratch.ok("tar -C src --format=pax -c . | sis import - x.sis; echo changed > src/a.txt; touch src/new");
    let before = scratch.snapshot("src");
    scratch.run(ROLL_BACK).exits(1).says("no record of what its backup left out").says("--force");
    before.assert_matches(&scratch.path("src"));
    scratch.ok(&format!("{ROLL_BACK} --force"));
    assert_eq!(scratch.files("src"), SAVED);
}

#[test]
fn a_record_that_is_lost_is_not_taken_for_an_empty_one() {
    let scratch = with_tree();
    scratch.ok("touch src/a.key; sis backup src x/ --exclude '*.key'; ls x/packs > before
        sis backup src x --exclude 'a.*y' --no-delta; rm x/packs/$(ls x/packs | grep -vFf before)");
    scratch.run("sis restore x src --delete --overwrite").exits(4).says("the record of what set 2 left out is lost");
    assert!(scratch.exists("src/a.key"));
}

#[test]
fn archives_and_the_password_file_stay() {
    let scratch = with_tree();
    scratch.ok("echo secret > key; sis backup src x.sis --encrypt --password-file key; sis backup key other/
        mkdir src/new; mv x.sis key other src/new; touch src/new/goes");
    let before = scratch.files("src").replace(" new/goes", "");
    scratch
        .ok("sis restore src/new/x.sis src --delete --overwrite --password-file src/new/key")
        .says("new/other is a sis archive");
    scratch.ok("cat src/new/x.sis | SIS_PASSWORD_FILE=src/new/key sis restore - src --delete --overwrite");
    assert_eq!(scratch.files("src"), before);
}

#[test]
fn no_mount_is_crossed_unless_it_is_named() {
    need_root!();
    let scratch = with_archive();
    let _disks = ["src/docs", "src/new/mnt"].map(|name| Disk::mount(&scratch, name, "tmpfs", 4));
    scratch.ok("mkdir outside src/bound; touch src/docs/mine src/new/{goes,mnt/mine} outside/mine");
    let bound = format!("unshare --mount bash -ec 'mount --bind outside src/bound; {ROLL_BACK}'");
    scratch.ok(&bound).says("src/docs is a mount point").says("src/bound is a mount point");
    assert_eq!((others(&scratch).as_str(), scratch.files("outside").as_str()), ("docs/mine new/mnt/mine", "mine"));
    scratch.ok(&format!("{ROLL_BACK} docs"));
    assert_eq!(others(&scratch), "new/mnt/mine");
}

#[test]
fn what_one_file_system_left_out_stays_when_it_is_no_mount_any_more() {
    need_root!();
    let scratch = with_tree();
    let disk = Disk::mount(&scratch, "src/mnt", "tmpfs", 4);
    scratch.ok("touch src/mnt/moved; sis backup src x.sis --one-file-system");
    drop(disk);
    scratch.ok(&format!("touch src/mnt/moved; {ROLL_BACK}"));
    assert_eq!(others(&scratch), "mnt/moved");
}

#[test]
fn a_subvolume_that_the_set_lacks_stays() {
    need_root!();
    let scratch = Scratch::new();
    let _disk = Disk::mount(&scratch, "src", "btrfs", 128);
    scratch.ok(&format!("touch src/a; sis backup src x.sis; btrfs -q subvolume snapshot src src/snap; {ROLL_BACK}"));
    assert_eq!(scratch.files("src"), "a snap/a");
}

#[test]
fn a_user_rolls_back_directories_that_are_closed_even_to_them() {
    let scratch = Scratch::new();
    scratch
        .run_as_user("mkdir -p src/fixed; touch src/fixed/a; chmod 555 src/fixed src; sis backup src x.sis")
        .exits(0);
    let saved = scratch.snapshot("src");
    let litter = "chmod 755 src src/fixed; mkdir -p src/new/inner; touch src/fixed/b src/new/inner/f; rm src/fixed/a; mkdir -p src/fixed/a/b; chmod 0 src/new/inner src/fixed/a; chmod 555 src/new src/fixed src";
    scratch
        .run_as_user(&format!("{litter}; {ROLL_BACK} --dry-run"))
        .exits(0)
        .says("inner is closed")
        .says("delete    new\n");
    scratch.run_as_user(ROLL_BACK).exits(0);
    saved.assert_matches(&scratch.path("src"));
}

#[test]
fn what_cannot_be_deleted_is_named_and_the_rest_goes() {
    need_root!();
    let scratch = Scratch::new();
    scratch.run_as_user("mkdir src; touch src/a; sis backup src x.sis; touch src/z").exits(0);
    scratch.ok("mkdir src/roots; touch src/roots/f");
    scratch.run_as_user(ROLL_BACK).exits(3).says("src/roots/f: cannot delete it");
    assert_eq!(scratch.files("src"), "a roots/f");
}

#[test]
fn a_tree_deeper_than_the_limits_of_paths_and_descriptors_is_deleted() {
    let scratch = with_archive();
    let saved = scratch.snapshot("src");
    scratch
        .ok(&format!("mkdir -p src/$(printf 'level/%.0s' {{1..1000}}); ulimit -n 64; {ROLL_BACK}"))
        .says("Deleted: 1,000 entries");
    saved.assert_matches(&scratch.path("src"));
}

#[test]
fn a_pattern_may_start_with_dest_as_it_was_typed() {
    let scratch = with_archive();
    scratch.ok("sis restore x.sis real/out; ln -s real link; touch real/out/{a,b,c,goes}
        sis restore x.sis link/out --delete --exclude link/out/a --exclude $PWD/link/out/b --exclude $PWD/real/out/c");
    assert_eq!(scratch.files("real/out"), "a a.txt b c copy.bin docs/b.txt docs/deep/c.bin");
}

#[test]
fn a_path_inside_another_is_excluded_from_deleting_as_it_is_from_restoring() {
    let scratch = with_archive();
    scratch.ok(&format!("mv src/docs/deep/{{c.bin,moved}}; {ROLL_BACK} docs docs/deep --exclude deep"));
    assert_eq!(scratch.files("src/docs"), "b.txt deep/moved");
}

#[test]
fn a_marker_above_a_path_counts() {
    let scratch = with_tree();
    scratch.ok("sis backup src x.sis --exclude-if-present .skip; touch src/docs/{.skip,deep/new}");
    scratch.ok(&format!("{ROLL_BACK} docs/deep"));
    assert_eq!(others(&scratch), "docs/.skip docs/deep/new");
}

#[test]
fn a_directory_in_the_way_stays_if_there_is_no_room_for_its_successor() {
    need_root!();
    let scratch = Scratch::new();
    scratch.write("saved/x", noise(1, 5_000_000));
    let _disk = Disk::mount(&scratch, "src", "tmpfs", 2);
    scratch.write("src/x/precious", "mine");
    scratch.run(&format!("sis backup saved x.sis; {ROLL_BACK}")).exits(1).says("not enough free space");
    assert_eq!(scratch.files("src"), "x/precious");
}

#[test]
fn a_rollback_that_is_killed_at_any_rename_or_deletion_is_finished_by_the_next() {
    let scratch = with_archive();
    let saved = scratch.snapshot("src");
    for (calls, nth) in
        [("renameat2", 1), ("renameat2", 2), ("syncfs", 2), ("unlinkat", 1), ("unlinkat", 2), ("unlinkat", 5)]
    {
        scratch.ok("cd src; rm a.txt docs/b.txt; mkdir a.txt docs/b.txt new; touch {a.txt,docs/b.txt,new}/f");
        let killed = scratch.run(&format!("{} {ROLL_BACK}", trace::signal_at("KILL", calls, nth)));
        assert_ne!(killed.code, Some(0), "{calls} {nth}");
        scratch.ok(ROLL_BACK);
        saved.assert_matches(&scratch.path("src"));
    }
}

#[test]
fn the_passphrase_in_use_is_not_rolled_back_nor_the_way_to_the_archive_deleted() {
    let scratch = with_tree();
    scratch.ok("echo old > src/key; echo new > key; sis backup src x/ --encrypt --password-file src/key
        sis passphrase x --password-file src/key --new-password-file key; mv key src; ln -s .. src/up");
    let roll_back = "sis restore src/up/x src --delete --overwrite --password-file src/key";
    scratch.run(roll_back).exits(3).says("it is the password file in use");
    scratch.ok(&format!("{roll_back} --exclude /key; sis check src/up/x --password-file src/key"));
}

#[test]
fn only_a_subvolume_that_the_backup_has_read_is_rolled_back() {
    need_root!();
    let scratch = Scratch::new();
    let _disk = Disk::mount(&scratch, "d", "btrfs", 128);
    scratch.ok(
        "cd d; for it in live live/db; do btrfs -q subvolume create $it; done; mkdir live/plain; touch live/db/data
        btrfs -q subvolume snapshot -r live snap; sis backup snap ../x.sis; sis backup live ../x.sis
        rmdir live/plain; btrfs -q subvolume create live/plain; touch live/{db,plain}/new",
    );
    scratch.ok("sis restore x.sis d/live --delete --overwrite --set 1");
    assert_eq!(scratch.files("d/live"), "db/data db/new plain/new");
    scratch.ok("sis restore x.sis d/live --delete --overwrite --set 2").says("plain is a mount point or a subvolume");
    assert_eq!(scratch.files("d/live"), "db/data plain/new");
}
