//! What the commands print, for people, terminals and programs.

use crate::common::{Outcome, Scratch};
use crate::support::{with_archive, with_tree};

const COMMANDS: [&str; 6] =
    ["backup src x.sis", "list x.sis", "list x.sis --set 1", "stats x.sis", "check x.sis", "restore x.sis out"];

/// Runs a command with a terminal for its input and output.
fn on_terminal(scratch: &Scratch, command: &str) -> Outcome {
    scratch.write("../command", format!("stty cols 100 rows 24; export TERM=xterm; {command}"));
    scratch.run("script -qec 'bash ../command' /dev/null")
}

#[test]
fn results_go_to_stdout_and_without_a_terminal_nothing_else_is_printed() {
    let scratch = with_archive();
    for command in COMMANDS {
        let text = scratch.ok(&format!("sis {command}"));
        assert!(text.stdout.ends_with('\n') && !text.stdout.contains(['\x1b', '\r']), "{text:?}");
        assert_eq!(text.stderr, "");
        assert!(scratch.ok(&format!("sis {command} --json")).json().is_object());
        let quiet = scratch.ok(&format!("sis {command} --quiet"));
        assert_eq!(quiet.stdout.is_empty(), !command.starts_with("list") && !command.starts_with("stats"), "{command}");
    }
}

#[test]
fn json_reports_a_failure_too() {
    let failure = Scratch::new().run("sis list absent.sis --json").exits(1);
    assert!(failure.json()["error"].as_str().unwrap().contains("absent.sis") && failure.stderr.contains("absent.sis"));
}

#[test]
fn json_names_the_files_that_were_left_out() {
    let scratch = with_archive();
    scratch.write("out/a.txt", "mine");
    let left_out = &scratch.run("sis restore x.sis out --json").exits(3).json()["left_out"];
    assert_eq!(left_out.as_array().unwrap().len(), 1);
    assert_eq!(left_out[0]["path"], "out/a.txt");
}

#[test]
fn a_name_cannot_drive_the_terminal() {
    let scratch = Scratch::new();
    scratch
        .ok(r"mkdir src; seq 999 | tee src/$'\e]0;title\a' src/$'\e]\xff'; sis backup src x.sis --name $'n\xc3\xa9'");
    scratch.ok(r"mkdir out $'\e]dir'; echo mine > out/$'\e]\xff'; sis backup $'\e]dir' x.sis");
    for command in COMMANDS {
        // The restore meets a file that is in its way, and names it.
        let exit = if command.starts_with("restore") { 3 } else { 0 };
        let shown = on_terminal(&scratch, &format!("sis {command}")).exits(exit).stdout;
        assert!(!shown.contains("\x1b]") && !shown.contains(['\x07', '\u{fffd}']), "{command}: {shown:?}");
    }
    on_terminal(&scratch, "sis list x.sis --set 1").exits(0).says(r"\x1b]0;title\x07").says(r"\x1b]\xff");
}

#[test]
fn progress_and_colour_appear_on_a_terminal_unless_turned_off() {
    let scratch = with_tree();
    on_terminal(&scratch, "sis backup src x.sis").exits(0).says("\x1b[2K");
    assert_eq!(on_terminal(&scratch, "sis backup src x.sis --quiet").exits(0).stdout, "");
    on_terminal(&scratch, "sis list absent").exits(1).says("\x1b[1;31m");
    assert!(!on_terminal(&scratch, "NO_COLOR=1 sis list absent").exits(1).stdout.contains('\x1b'));
}

#[test]
fn an_archive_is_neither_written_to_a_terminal_nor_awaited_from_one() {
    let scratch = with_tree();
    on_terminal(&scratch, "sis backup src -").exits(2).says("terminal");
    on_terminal(&scratch, "sis restore - out").exits(2).says("terminal");
}

#[test]
fn a_listing_ends_quietly_when_its_reader_leaves() {
    let scratch = Scratch::new();
    scratch.ok("mkdir src; cd src; touch $(seq -f %0100g 2000); sis backup . ../x.sis");
    assert_eq!(scratch.ok("sis list x.sis --set 1 | head -1").stderr, "");
    scratch.run("sis list x.sis > /dev/full").exits(1).says("No space left");
}

#[test]
fn wrong_usage_exits_with_2_and_makes_nothing() {
    let scratch = with_tree();
    let options = ["--level 0", "--level 99", "--parity 1000", "--parity=-1", "--parity nan", "--exclude '[z-a]'"];
    let with_options = options.map(|option| format!("backup src x.sis {option}"));
    for command in
        with_options.iter().map(String::as_str).chain(["", "backup", "backup src", "restore x.sis", "nothing"])
    {
        scratch.run(&format!("sis {command}")).exits(2);
    }
    assert_eq!(scratch.ok("ls").stdout, "src\n");
}

#[test]
fn a_dash_is_not_taken_for_the_name_of_a_tree() {
    let scratch = with_archive();
    scratch.run("sis restore x.sis -").exits(2).says("sis export");
    scratch.run("sis backup - x.sis").exits(2).says("--stdin").says("sis import");
}

#[test]
fn bash_completes_commands_and_flags() {
    let script = "source <(sis completions bash); COMP_WORDS=(sis restore --overw); COMP_CWORD=2
        _sis sis --overw restore; echo ${COMPREPLY[*]}";
    assert_eq!(Scratch::new().ok(script).stdout, "--overwrite\n");
}

#[test]
fn a_destination_that_would_not_be_what_its_name_says_is_refused() {
    let scratch = with_archive();
    let before = scratch.read("x.sis");
    scratch.run("sis backup src - >> x.sis").exits(2).says("not empty");
    scratch.run("tar -c src | sis import - - >> x.sis").exits(2).says("not empty");
    assert!(scratch.read("x.sis") == before);
    for command in ["backup src host:y.sis", "backup src me@host:", "export x.sis host:y.tar"] {
        scratch.run(&format!("sis {command}")).exits(2).says("another machine");
    }
    scratch.run("sis export x.sis y.tar.gz").exits(2).says("sis export x.sis - | gzip > y.tar.gz");
    scratch.run("sis export x.sis y.tzst").exits(2).says("| zstd");
    assert_eq!(scratch.ok("ls").stdout, "src\nx.sis\n");
    scratch.ok("sis backup src at-12:30.sis; sis backup src ./host:y.sis; sis backup src host:y.sis");
}
