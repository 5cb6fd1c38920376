//! `sftp://` with bad input. The server is OpenSSH's, behind `sftp_relay.py`, which stands in for ssh and makes faults.

use crate::common::disk::Disk;
use crate::common::sshd::Sshd;
use crate::common::{Outcome, Scratch, needs, noise};
use crate::need_root;

/// The types of requests.
const OPEN: &str = "3";
const WRITE: &str = "6";

/// A scratch directory with a tree `src`. Scripts find its own address in `$HERE`.
struct Far(Scratch);

impl Far {
    fn new() -> Option<Self> {
        if !needs::have_programs(&["python3", "/usr/lib/openssh/sftp-server"]) {
            return None;
        }
        let scratch = Scratch::new();
        scratch.write("relay.py", include_str!("sftp_relay.py"));
        scratch.write("src/small", "hello");
        scratch.write("src/large", noise(1, 300_000));
        Some(Self(scratch))
    }

    fn run(&self, script: &str) -> Outcome {
        let here = format!("sftp://127.0.0.1{}", self.0.path("").display());
        let mut command = self.0.script(script);
        Outcome::of(command.env("SIS_SSH", "python3 relay.py").env("HERE", here.trim_end_matches('/')))
    }

    #[track_caller]
    fn ok(&self, script: &str) -> Outcome {
        self.run(script).exits(0)
    }

    #[track_caller]
    fn fails(&self, script: &str, message: &str) -> Outcome {
        self.run(script).exits(1).says(message)
    }

    fn partial_files(&self, archive: &str) -> usize {
        self.0.ok(&format!("find {archive} -name '.sis-upload-*'")).stdout.lines().count()
    }

    /// How many of these requests the script makes.
    fn count(&self, request: &str, script: &str) -> usize {
        self.ok(&format!("rm -f requests; {script}"));
        String::from_utf8(self.0.read("requests")).unwrap().lines().filter(|&kind| kind == request).count()
    }
}

#[test]
fn odd_paths_work_and_what_is_made_is_private() {
    let Some(far) = Far::new() else { return };
    far.ok(r#"name="it's a \"b\" \$c*"; sis backup src "$HERE/$name"; sis restore "$HERE/$name/" out; mv "$name" a"#);
    far.0.assert_same("src", "out");
    assert_eq!(far.ok("sis check --quiet a; find a -perm /077").stdout, "");
    // The server starts in the scratch directory, as it would in a home.
    assert_eq!(far.ok("sis list --json sftp://127.0.0.1/~/a").set_numbers(), [1]);
    far.ok(r#"touch a/$'\xff' a/packs/$'\xfe'; mv a/sets/1 moved; ln -s ../../moved a/sets/1; sis check $HERE/a"#);
}

#[test]
fn a_long_directory_is_listed_to_its_end() {
    let Some(far) = Far::new() else { return };
    far.ok("sis backup src a/; for n in $(seq 7000); do : > a/packs/.sis-partial-$n; done");
    far.ok("touch -d '2 days ago' a/packs/.sis-*; sis forget --keep-last 1 $HERE/a; sis check $HERE/a");
    assert_eq!(far.partial_files("a"), 0);
}

#[test]
fn what_is_no_archive_is_left_alone_and_reading_makes_nothing() {
    let Some(far) = Far::new() else { return };
    far.ok("mkdir -p other/below empty; echo text > file; mkdir named; echo text > named/config");
    let before = far.ok("find other empty file named -printf '%p %T@\n'").stdout;
    far.fails("sis backup src $HERE/other", "a directory with other things in it");
    far.fails("sis backup src $HERE/named", "a directory with other things in it");
    far.fails("sis backup src $HERE/file", "it is a file");
    far.fails("sis backup src $HERE/no/parent", "does not exist on the server");
    for place in ["absent", "empty"] {
        far.fails(&format!("sis list $HERE/{place}"), "no archive");
        far.ok(&format!("sis backup --dry-run src $HERE/{place}"));
    }
    assert_eq!(far.ok("test ! -e absent; test ! -e no; find other empty file named -printf '%p %T@\n'").stdout, before);
}

#[test]
fn a_far_end_that_is_no_sftp_server_is_named_as_that() {
    let Some(far) = Far::new() else { return };
    far.ok("sis backup src a/");
    far.0.write("banner", "echo 'Welcome to the NAS'; exec python3 relay.py");
    far.fails("SIS_SSH='sh banner' sis list $HERE/a", "Welcome to the NAS").says("banner");
    far.0.write("refuses", "echo 'subsystem request failed on channel 0' >&2; exit 255");
    far.fails("SIS_SSH='sh refuses' sis list $HERE/a", "subsystem request failed");
    far.fails("FAULTS=version sis list $HERE/a", "SFTP version 6");
    far.fails("FAULTS=oversized sis list $HERE/a", "oversized reply");
    far.run("rm requests; sis list sftp://-oProxyCommand=false/a").says("-oProxyCommand");
    assert!(!far.0.path("requests").exists());
}

#[test]
fn an_unknown_host_key_is_named() {
    let Some(sshd) = Sshd::start() else { return };
    let scratch = Scratch::new();
    scratch.write("src/file", "hello");
    let backup = || {
        let script = format!("sis backup src {}$PWD/a", sshd.url("sftp"));
        Outcome::of(sshd.attach(&mut scratch.script(&script)))
    };
    backup().exits(0);
    std::fs::write(sshd.path("known_hosts"), "").unwrap();
    backup().exits(1).says("Host key verification failed");
}

#[test]
fn servers_without_extensions_or_with_short_reads_serve_too() {
    let Some(far) = Far::new() else { return };
    for faults in ["plain short", "plain overwrites"] {
        far.ok(&format!(
            "export FAULTS='{faults}'; rm -rf a out; sis backup src $HERE/a; pack=$(ls -S a/packs/* | sed -n 1p)
            cp $pack sound; printf damage | dd of=$pack bs=1 seek=1000 conv=notrunc status=none
            sis check --repair $HERE/a; cmp $pack sound; sis restore --no-cache $HERE/a out"
        ));
        far.0.assert_same("src", "out");
        assert_eq!(far.ok("find a -name '*.new-*' -o -name '.sis-*'").stdout, "");
    }
}

#[test]
fn an_object_that_the_server_did_not_keep_gets_no_name() {
    let Some(far) = Far::new() else { return };
    let objects = || far.ok("find a -type f -size +0 | sort").stdout;
    far.ok("sis backup src a/; sis backup src a/");
    let before = objects();
    far.0.write("src/new", noise(2, 300_000));
    far.fails("FAULTS=bad-close sis backup src $HERE/a", r"upload \x1b[1mrejected");
    assert_eq!(objects(), before);
    far.fails("FAULTS=corrupts sis forget --keep-last 1 $HERE/a", "does not read back the same");
    far.fails("FAULTS=loses sis backup src $HERE/a", "does not read back the same");
    assert_eq!(far.partial_files("a"), 0);
    assert_eq!(far.ok("sis list --json a").set_numbers(), [1, 2]);
    far.ok("sis check --repair a");
}

#[test]
fn a_dropped_connection_is_never_taken_for_damage_or_for_absence() {
    let Some(far) = Far::new() else { return };
    far.ok("sis backup src a/");
    for request in ["17:1", "3:1", "5:1", "11:1", "12:1", "5:9"] {
        for command in ["check $HERE/a", "restore --no-cache $HERE/a out"] {
            let outcome = far.fails(&format!("rm -rf out; FAULTS=drop={request} sis {command}"), "connection");
            assert!(!["damaged", "is lost", "no archive"].iter().any(|it| outcome.stderr.contains(it)), "{outcome:?}");
        }
    }
}

#[test]
fn the_backup_after_a_dropped_connection_reuses_what_arrived() {
    let Some(far) = Far::new() else { return };
    far.ok("sis backup src a/");
    far.0.write("src/new", noise(2, 12 << 20));
    let writes = far.count(WRITE, "cp -a a trial; sis backup --no-cache src $HERE/trial");
    far.fails(&format!("FAULTS=drop={WRITE}:{} sis backup src $HERE/a", writes - 2), "connection");
    assert!(far.count(WRITE, "sis backup src $HERE/a") < writes / 10);
    far.ok("sis check a; sis restore $HERE/a out");
    far.0.assert_same("src", "out");
}

#[test]
fn a_stall_ends_in_an_error_or_at_ctrl_c_and_its_partial_file_goes_after_a_day() {
    let Some(far) = Far::new() else { return };
    far.ok("sis backup src a/");
    far.0.write("src/new", noise(2, 1 << 20));
    let stall = format!("FAULTS=stall={WRITE}:3");
    far.run(&format!(
        "{stall} SIS_TIMEOUT=600 sis backup src $HERE/a & until test -e stalled; do kill -0 $!; sleep 0.05; done
        kill $!; wait $!"
    ))
    .exits(130);
    far.fails(&format!("{stall} SIS_TIMEOUT=3 sis backup src $HERE/a"), "SIS_TIMEOUT");
    let left = far.partial_files("a");
    assert!(left >= 2);
    far.ok("old=$(find a -name '.sis-upload-*' -print -quit); touch -d '25 hours ago' $old; sis check $HERE/a");
    assert_eq!(far.partial_files("a"), left);
    far.ok("sis forget --keep-last 1 $HERE/a");
    assert_eq!(far.partial_files("a"), left - 1);
}

#[test]
fn a_full_disk_is_said_to_be_full_and_keeps_no_partial_file() {
    need_root!();
    let Some(far) = Far::new() else { return };
    let _disk = Disk::mount(&far.0, "disk", "ext4", 16);
    far.ok("sis backup src $HERE/disk/a; cp -a src first");
    far.0.write("src/new", noise(2, 20 << 20));
    far.fails("sis backup src $HERE/disk/a", "the server's disk is full");
    far.fails("FAULTS=plain sis backup src $HERE/disk/a", "or the disk full");
    if needs::have_programs(&["rclone"]) {
        far.fails("RCLONE_CONFIG=/dev/null sis backup src rclone::local:$PWD/disk/a", "the server's disk is full");
    }
    assert_eq!(far.partial_files("disk"), 0);
    far.ok("sis check $HERE/disk/a; sis restore $HERE/disk/a out");
    far.0.assert_same("first", "out");
}

#[test]
fn old_sets_come_from_the_cache_and_a_new_one_in_the_same_place_never_does() {
    let Some(far) = Far::new() else { return };
    far.ok("sis backup src a/; cp -a a b; sis backup --name one src a; sis backup --name two src b");
    far.ok("sis list $HERE/a").says("one");
    far.ok("touch -r a/sets/2 b/sets/2; cp -a b/sets/2 a/sets/2; sis list $HERE/a").says("two");

    let list = "sis list $HERE/b";
    let uncached = far.count(OPEN, &format!("touch -d '1 hour ago' b/sets/*; {list}"));
    assert_eq!(far.count(OPEN, list), uncached - 2);
}
