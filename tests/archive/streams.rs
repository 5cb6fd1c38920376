//! Standard input and a command's output as a source.

use serde_json::json;

use crate::common::{Scratch, noise};
use crate::support::with_archive;

const MIB: usize = 1 << 20;

impl Scratch {
    /// The content id of a file of a set of `x.sis`.
    pub fn id_of(&self, set: u64, file: &str) -> String {
        let listed = self.ok(&format!("sis list --json x.sis --set {set} {file}")).json();
        listed["entries"][0]["id"].as_str().unwrap().to_owned()
    }
}

#[test]
fn a_stream_of_any_size_is_stored_as_the_file_with_its_bytes() {
    let scratch = Scratch::new();
    // The last is too long to be read ahead.
    for (size, set) in [1, 2 * MIB, 2 * MIB + 1, 37 * MIB + 5].into_iter().zip((1..).step_by(2)) {
        let mut bytes = noise(set, size);
        if let Some(middle) = bytes.get_mut(5 * MIB + 7..31 * MIB) {
            middle.fill(0);
        }
        scratch.write("file", &bytes);
        scratch.ok("cat file | sis backup --stdin x.sis");
        assert_eq!(scratch.ok("sis backup file x.sis --json").json()["new_bytes"], 0, "{size}");
        assert_eq!(scratch.id_of(set, "stdin"), scratch.id_of(set + 1, "file"));
        let restore = format!("rm -rf out; sis restore -q x.sis out --set {set}; cmp file out/stdin");
        assert_eq!(scratch.ok(&format!("{restore}; stat -c %a out/stdin")).stdout, "600\n");
    }
    scratch.ok("test $(stat -c %b out/stdin) -lt 30000; sis check x.sis");
}

#[test]
fn a_stream_above_one_gib_has_the_id_of_its_file_in_little_memory() {
    let scratch = Scratch::new();
    scratch.write("start", noise(1, 3 * MIB));
    scratch.ok("cp start file; truncate -s 1G file; echo end >> file; sis backup file x.sis");
    let stream = "cat start; head -c 1021M /dev/zero; echo end";
    let saved =
        scratch.ok(&format!("ulimit -d 1000000; sis backup --stdin-from-command '{stream}' x.sis --json")).json();
    assert_eq!((&saved["read_bytes"], &saved["new_bytes"]), (&json!((1 << 30) + 4), &json!(0)));
    assert_eq!(scratch.id_of(2, "stdin"), scratch.id_of(1, "file"));
}

#[test]
fn each_name_is_a_series_with_its_own_previous_set_and_deltas() {
    let scratch = with_archive();
    let save = |name: &str, bytes: &[u8]| {
        scratch.write("dump", bytes);
        let saved = scratch.ok(&format!("sis backup --stdin --stdin-filename {name} x.sis -v --parity 0 < dump"));
        saved.stdout.split(' ').next().unwrap().to_owned()
    };
    let mut bytes = noise(7, 600_000);
    assert_eq!(save("a.sql", &bytes), "new");
    assert_eq!(save("b.sql", b"other"), "new");
    assert_eq!(save("a.sql", &bytes), "unchanged");
    scratch.ok("sis diff x.sis 2 4").says("No differences");
    // With both ends changed, only the previous set leads to the base.
    bytes[..20_000].copy_from_slice(&noise(8, 20_000));
    bytes[580_000..].copy_from_slice(&noise(9, 20_000));
    let before = scratch.size("x.sis");
    assert_eq!(save("a.sql", &bytes), "changed");
    assert!(scratch.size("x.sis") - before < 150_000);
    scratch.ok("sis diff x.sis 4 5").says("M a.sql (content");
    scratch.ok("sis list x.sis").says("stream (a.sql)").says("stream (b.sql)");
    scratch.ok("sis forget x.sis --keep-last 1");
    assert_eq!(scratch.set_numbers("x.sis"), [1, 3, 5]);
    scratch.ok("sis transfer x.sis copy/; sis export copy/ - | tar -xO | cmp - dump");
}

#[test]
fn an_unchanged_stream_can_be_skipped() {
    let scratch = Scratch::new();
    for (word, sets) in [("a", 1), ("a", 1), ("b", 2), ("a", 3)] {
        scratch.ok(&format!("echo {word} | sis backup --stdin x.sis --skip-if-unchanged --host db --tag dump"));
        assert_eq!(scratch.set_numbers("x.sis").len(), sets);
    }
    let set = &scratch.ok("sis list --json x.sis").json()["sets"][0];
    assert_eq!((&set["host"], &set["tags"]), (&json!("db"), &json!(["dump"])));
}

#[test]
fn no_command_runs_for_an_archive_that_cannot_be_had() {
    let scratch = Scratch::new();
    scratch.ok("echo a | SIS_PASSWORD=right sis backup --stdin --encrypt x.sis");
    scratch.run("SIS_PASSWORD=wrong sis backup --stdin-from-command 'touch ran' x.sis").exits(1).says("passphrase");
    scratch.run("sis backup --stdin-from-command 'touch ran' --no-create y.sis").exits(1).says("no archive here");
    assert!(!scratch.exists("ran"));
}

#[test]
fn a_stream_goes_into_format_1_a_pipe_and_a_dry_run() {
    let scratch = Scratch::new();
    scratch.write("v1.sis", include_bytes!("../../fixtures/formats/v1-plain.sis"));
    scratch.write("dump", noise(1, 3 * MIB));
    scratch.ok("sis backup --stdin v1.sis < dump; sis check v1.sis; sis restore v1.sis one; cmp dump one/stdin");
    scratch.ok("sis backup --stdin - < dump | sis restore - two; cmp dump two/stdin");
    scratch.ok("sis backup --stdin --dry-run x.sis < dump; test ! -e x.sis").says("Would save set 1");
    scratch.ok("sis backup --stdin -q x.sis").says("the stream is empty");
}

#[test]
fn a_command_that_fails_leaves_no_set_and_no_new_archive() {
    let scratch = with_archive();
    for (command, cause) in [
        ("echo oops >&2; exit 3", "oops\nerror: the command failed with exit status 3"),
        ("no-such-program", "exit status 127 (not found)"),
        ("(echo half; exit 4) | gzip", "exit status 4"),
        ("echo half; kill -KILL $$", "killed by SIGKILL"),
        ("exec >&-; sleep 0.1; exit 5", "exit status 5"),
        ("sleep 600 & exit 6", "exit status 6"),
    ] {
        scratch.run(&format!("sis backup --stdin-from-command '{command}' new.sis")).exits(1).says(cause);
        assert!(!scratch.exists("new.sis"), "{command}");
    }
    scratch.run("sis backup --stdin-from-command 'yes | head -c 40M; exit 7' x.sis").exits(1).says("exit status 7");
    scratch.run("sis backup --stdin x.sis < src").exits(1).says("cannot read standard input");
    assert_eq!(scratch.set_numbers("x.sis"), [1]);
}

#[test]
fn all_that_a_command_and_its_children_write_is_saved() {
    let scratch = Scratch::new();
    let command = "(sleep 0.3; echo late) & yes | head -n 1";
    scratch.ok(&format!("echo key | sis backup --stdin-from-command '{command}' x.sis --encrypt --password-file -"));
    assert_eq!(scratch.ok("SIS_PASSWORD=key sis export -q x.sis - | tar -xO").stdout, "y\nlate\n");
}

/// Each `sleep` holds the test's stderr, so the test ends only if they are ended.
#[test]
fn the_command_is_ended_when_sis_fails_or_is_interrupted() {
    let scratch = with_archive();
    let command = "sleep 600 & head -c 2M /dev/zero; sleep 600";
    scratch.run(&format!("sis backup --stdin-from-command '{command}' nowhere/x.sis")).exits(1).says("nowhere");
    let command = r#"trap "" TERM; sleep 600 & echo half; kill -INT $PPID; sleep 600"#;
    scratch.run(&format!("sis backup --stdin-from-command '{command}' x.sis")).exits(130);
    assert_eq!(scratch.set_numbers("x.sis"), [1]);
}

#[test]
fn on_a_terminal_the_command_can_ask_and_is_ended_too() {
    let scratch = Scratch::new();
    // It keeps starting children while it is being ended.
    let work = "head -c 2M /dev/zero & for n in $(seq 300); do sleep 600 & done; wait";
    let command = format!("read word < /dev/tty; echo got $word >&2; flock lock sh -c '{work}'");
    // The end of the terminal is not what ends it.
    scratch.write("backup", r#"trap "" HUP; sis backup --stdin-from-command "$(cat command)" nowhere/x.sis"#);
    scratch.write("command", command);
    scratch.run("echo sesame | script -qec 'bash backup' /dev/null").exits(1).says("got sesame").says("nowhere");
    scratch.ok("flock -w 20 lock true");
}

#[test]
fn the_end_that_ctrl_c_gives_a_pipe_makes_no_set() {
    let scratch = with_archive();
    // Once more than a pipe holds has been written, sis is reading.
    let pipeline = "(head -c 3M /dev/zero; kill -INT 0) | sis backup --stdin x.sis";
    scratch.run(&format!("setsid -w bash -c 'trap : INT; {pipeline}'")).exits(130).says("interrupted");
    assert_eq!(scratch.set_numbers("x.sis"), [1]);
}

#[test]
fn what_makes_no_sense_with_a_stream_is_refused() {
    let scratch = with_archive();
    for (arguments, cause) in [
        ("--stdin src", "src cannot be a source too"),
        ("--stdin-from-command touch ran", "needs quotes"),
        ("--stdin-from-command ' '", "is empty"),
        ("--stdin --stdin-from-command true", "cannot be used with"),
        ("--stdin-filename a src", "needs --stdin"),
        ("--stdin --stdin-filename a/b", "no /"),
        ("--stdin --stdin-filename ..", "no /"),
        ("--stdin --exclude a", "--exclude is for files"),
        ("--stdin --read-special", "--read-special is for files"),
        ("--stdin --as-path /a", "--as-path is for files"),
        ("--stdin --files-from -", "standard input is the data"),
        ("--stdin --password-file /dev/stdin < src/a.txt", "standard input is the data"),
        ("--stdin < /dev/zero", "never ends"),
        ("--stdin < x.sis", "its own source"),
    ] {
        scratch.run(&format!("sis backup {arguments} x.sis")).exits(2).says(cause);
    }
    scratch.run("script -qec 'sis backup --stdin x.sis' /dev/null").exits(2).says("from a terminal");
    assert_eq!(scratch.set_numbers("x.sis"), [1]);
}
