//! `rclone:` with bad input. The remote `far` is a local directory.

use crate::common::object_stores::{Bucket, KEY_ID, SECRET};
use crate::common::{Outcome, Scratch, needs, noise};

fn scratch() -> Option<Scratch> {
    let scratch = needs::have_programs(&["rclone"]).then(Scratch::new)?;
    scratch.write("rclone.conf", "[far]\ntype = local\n");
    scratch.write("src/large", noise(1, 300_000));
    Some(scratch)
}

fn run(scratch: &Scratch, script: &str) -> Outcome {
    Outcome::of(scratch.script(script).env("RCLONE_CONFIG", scratch.path("rclone.conf")).env("HOME", scratch.path("")))
}

#[test]
fn odd_paths_work_and_what_is_made_is_private() {
    let Some(scratch) = scratch() else { return };
    let script = r#"name="it's a \"b\" \$c:*"; umask 022; export RCLONE_VFS_CACHE_MODE=full
        sis backup src "rclone:far:$name"; sis restore "rclone:far:$PWD/$name/" out; mv "$name" a
        pack=$(ls -S a/packs/* | sed -n 1p); cp $pack sound
        printf damage | dd of=$pack bs=1 seek=1000 conv=notrunc status=none
        sis check --repair rclone:far:a; cmp $pack sound; test ! -e .cache/rclone/vfs"#;
    run(&scratch, script).exits(0);
    scratch.assert_same("src", "out");
    assert_eq!(scratch.ok("sis check --quiet a; find a -perm /077 -o -name '*.new-*'").stdout, "");
}

#[test]
fn what_is_no_archive_is_left_alone_and_reading_makes_nothing() {
    let Some(scratch) = scratch() else { return };
    scratch.ok("mkdir -p other/below; echo text > file; sis backup src a/");
    let state = || scratch.ok("find . -mindepth 1 -printf '%p %T@\n'").stdout;
    let before = state();
    run(&scratch, "sis backup src rclone:far:other").exits(1).says("a directory with other things in it");
    // rclone serves the directory around a file that it is given.
    for file in ["file", "a/config", "a/lock"] {
        run(&scratch, &format!("sis backup src rclone:far:{file}")).exits(1).says("it is a file");
    }
    run(&scratch, "sis list rclone:far:absent").exits(1).says("no archive");
    run(&scratch, "sis backup --dry-run src rclone:far:absent").exits(0);
    assert_eq!(state(), before);
}

#[test]
fn a_missing_program_or_remote_is_named() {
    let Some(scratch) = scratch() else { return };
    run(&scratch, "sis list rclone:unknown:a").exits(1).says("didn't find section in config file");
    run(&scratch, "PATH=$PWD/../bin sis list rclone:far:a").exits(1).says("no `rclone` on the PATH");
    let outcome = run(&scratch, "sis list rclone:--log-file=log:a").says("--log-file=log:a");
    assert!(outcome.code != Some(0) && !scratch.path("log:a").exists(), "{outcome:?}");
}

#[test]
fn a_bucket_serves_though_it_has_no_empty_directories() {
    let Some(scratch) = scratch() else { return };
    let Some(bucket) = Bucket::on_minio() else { return };
    let login = format!("endpoint = {}\naccess_key_id = {KEY_ID}\nsecret_access_key = {SECRET}", bucket.endpoint());
    scratch.write("rclone.conf", format!("[far]\ntype = s3\nprovider = Minio\nenv_auth = false\n{login}\n"));
    let script = format!(
        "a=rclone:far:{}/deep/a; sis backup src $a; echo new > src/new; sis backup src $a
        sis forget --keep-last 1 --grace 0s $a; sis backup src $a; sis check $a; sis restore --no-cache $a out",
        bucket.name
    );
    run(&scratch, &script).exits(0);
    scratch.assert_same("src", "out");
    assert_eq!(bucket.keys("deep/a/sets/"), ["2", "3"]);
}
