//! `ssh://` with a connection that drops, stalls, or leads to something else than this sis.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::common::sshd::Sshd;
use crate::common::{Outcome, needs, noise};
use crate::far_end::FarEnd;

/// Takes all input, and keeps the output open.
const SWALLOW: &str = "cat 3>&1 >/dev/null";

/// Passes on so many bytes, each as it comes.
fn first(bytes: usize) -> String {
    format!("dd bs=64K iflag=count_bytes count={bytes} status=none")
}

#[test]
fn a_far_end_that_is_not_this_sis_is_named() {
    let far = FarEnd::new();
    for (script, cause) in [
        ("PATH=/nowhere /bin/sh -c \"${@: -1}\"", "the server has no `sis` on its PATH"),
        ("echo 'sis server, protocol 2'; exec cat >/dev/null", "speaks protocol 2, and this one 1; upgrade this one"),
        (r"printf 'Only \e[2Jsftp here\n'; exit 1", r"the server printed: Only \x1b[2Jsftp here"),
        ("exec yes", "is not `sis serve`; the server printed: y | y"),
        ("exec cat /dev/zero", "is not `sis serve`"),
        ("echo 'Permission denied (publickey).' >&2; exit 255", "ssh said: Permission denied (publickey)."),
        ("echo 'sis server, protocol 1'; echo You have mail; exec cat >/dev/null", "a frame of an unknown kind"),
        (r"printf 'sis server, protocol 1\n\2\377\377\377\377'; exec cat >/dev/null", "a frame that is too long"),
    ] {
        far.answer_with(script);
        far.refuses("sis backup src $U/a", cause);
    }
    far.refuses("SIS_SSH=/nowhere/ssh sis list $U/a", "the command in SIS_SSH was not found");
    far.refuses("sis=$(command -v sis); SIS_SSH= PATH=/nowhere $sis list $U/a", "there is no `ssh` on the PATH");
}

#[test]
fn ssh_can_ask_on_the_terminal() {
    let far = FarEnd::new();
    far.answer_with("echo Password: >/dev/tty; read -r word </dev/tty; test $word = sesame && exec sis serve root");
    far.ok("echo sesame | script -qec 'sis backup src $U/a' /dev/null").says("Password:").says("Saved set 1");
}

#[test]
fn the_released_sis_at_the_far_end_is_called_too_old() {
    if needs::have_released_sis() {
        let far = FarEnd::new();
        far.answer_with("exec sis-released serve /");
        far.refuses("sis backup src $U/a", "too old to have `sis serve`");
    }
}

#[test]
fn a_connection_that_drops_at_any_point_is_no_damage() {
    let far = FarEnd::new();
    far.ok("sis backup src root/a/");
    far.0.write("more/long", noise(2, 300_000));
    for bytes in [0, 10, 30, 150, 70_000, 299_000] {
        far.answer_with(&format!("exec sis serve root < <({})", first(bytes)));
        far.refuses("sis backup more $U/a", "the connection");
    }
    for bytes in [0, 10, 30, 150, 70_000, 299_000] {
        far.answer_with(&format!("exec 3<&0; exec {} < <(sis serve root <&3)", first(bytes)));
        far.refuses("sis --no-cache check $U/a", "the connection");
        far.refuses("sis --no-cache restore $U/a out", "the connection");
    }
    assert_eq!(far.ok("sis check root/a >&2; sis list root/a --json").set_numbers(), [1]);
}

#[test]
fn the_next_backup_uses_what_arrived_before_a_drop() {
    let far = FarEnd::new();
    far.0.write("src/huge", noise(3, 20_000_000));
    far.answer_with(&format!("exec sis serve root < <({})", first(19_000_000)));
    far.refuses("sis backup src $U/a", "the connection was lost");
    far.answer_with("exec sis serve root");
    let stored = far.ok("sis backup src $U/a --json").json()["stored_bytes"].as_u64().unwrap();
    assert!(stored < 16_000_000, "{stored}");
    far.ok("sis restore $U/a out");
    far.0.assert_same("src", "out");
}

#[test]
fn a_stall_in_either_direction_ends_the_command() {
    let far = FarEnd::new();
    far.ok("sis backup src root/a/");
    far.0.write("more/long", noise(2, 900_000));
    for (script, command) in [
        (SWALLOW.to_owned(), "list $U/a"),
        (format!("exec sis serve root < <({}; {SWALLOW})", first(100_000)), "backup more $U/a"),
        (format!("sis serve root | {{ {}; {SWALLOW}; }}", first(100_000)), "restore $U/a out"),
    ] {
        far.answer_with(&script);
        far.refuses(&format!("SIS_TIMEOUT=1 sis {command}"), "the connection has stalled: nothing came for 1 s");
    }
    far.ok("sis check root/a");
}

#[test]
fn a_slow_disk_or_upload_is_no_stall() {
    let far = FarEnd::new();
    far.ok("SIS_TIMEOUT=2 sis backup --limit-upload 100K src $U/a");
    let delay = "-P $PWD/root/a/sets/1 -e inject=pread64:delay_enter=3s:when=1";
    far.answer_with(&format!("exec strace -f -o ../trace {delay} sis serve root"));
    far.ok("SIS_TIMEOUT=2 sis --no-cache list $U/a; grep -q DELAYED ../trace");
}

#[test]
fn the_server_lets_go_of_the_lock_of_a_silent_client() {
    let far = FarEnd::new();
    far.ok("sis backup src root/a/");
    far.0.write("more/long", noise(2, 900_000));
    far.answer_with(&format!("SIS_TIMEOUT=1 exec sis serve root < <({}; {SWALLOW})", first(100_000)));
    far.refuses("sis backup more $U/a", "the client has been silent for 5 s");
    File::open(far.0.path("root/a/lock")).unwrap().try_lock().unwrap();
}

#[test]
fn an_interrupt_ends_a_client_that_waits_and_its_ssh() {
    for signal in [kill_process, kill_process_group] {
        let far = FarEnd::new();
        far.answer_with("echo $$ >pid.new; mv pid.new pid; exec sleep 1000");
        let client = far.script("exec sis list $U/a").process_group(0).stderr(Stdio::piped()).spawn().unwrap();
        while !far.0.path("pid").exists() {
            std::thread::sleep(Duration::from_millis(10));
        }
        signal(Pid::from_child(&client), Signal::INT).unwrap();
        let ended = client.wait_with_output().unwrap();
        assert_eq!(
            (ended.status.code(), &*String::from_utf8_lossy(&ended.stderr)),
            (Some(130), "error: interrupted\n")
        );
        far.ok("pid=$(cat pid); test ! -e /proc/$pid");
    }
}

#[test]
fn a_real_sshd_serves_a_forced_command_past_a_banner_and_only_to_who_knows_its_key() {
    let Some(sshd) = Sshd::start() else { return };
    let far = FarEnd::new();
    let top = format!("{}{}", sshd.url("ssh"), far.0.path("").display());
    let run = |ssh: &str, script: &str| Outcome::of(far.0.script(script).env("SIS_SSH", ssh).env("T", &top));
    run(sshd.ssh(), "sis backup src $T/anywhere").exits(0);

    let serve = format!("sis serve --append-only {}", far.0.path("root").display());
    let forced = sshd.add_key(&format!(r#"restrict,command="echo Welcome; printf 'no mail'; {serve}""#));
    run(&forced, "sis backup src $T/root/a; sis restore $T/root/a out").exits(0);
    far.0.assert_same("src", "out");
    run(&forced, "sis list $T/anywhere").exits(1).says("leads out of");
    run(&forced, "sis forget $T/root/a --keep-last 1").exits(1).says("append-only");

    run(&sshd.add_key(r#"command="PATH=/nowhere sis serve /""#), "sis list $T/root/a").exits(1).says("has no `sis`");
    std::fs::write(sshd.path("known_hosts"), "").unwrap();
    run(sshd.ssh(), "sis list $T/root/a").exits(1).says("Host key verification failed");
}
