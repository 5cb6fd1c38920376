//! `sis cat`, and the advice for a path that a set lacks.

use crate::common::{Scratch, noise};
use crate::support::{with_archive, with_history, with_tree};

#[test]
fn every_shape_of_file_comes_out_byte_for_byte() {
    let scratch = Scratch::new();
    scratch.write("src/large", noise(1, 5_000_000));
    scratch.ok(
        r"cd src; : > empty; echo a > $'\xff\n'; truncate -s 3M holes zeros; cat large >> holes; truncate -s 12M holes
        sis backup . ../x.sis",
    );
    scratch.ok(r#"for name in src/*; do sis cat x.sis "$PWD/$name" | cmp - "$name"; done; sis cat - large < x.sis | cmp - src/large"#);
}

#[test]
fn a_path_that_the_set_lacks_gets_the_command_for_the_last_set_that_has_it() {
    let scratch = with_history();
    for (command, output) in
        [("cat x", "two!\n"), ("list x", " 5 2026-12-02 11:00:00 docs/notes.txt"), ("restore x out", "Restored set 3")]
    {
        let outcome =
            scratch.run(&format!("sis {command} docs/notes.txt")).exits(1).says("set 5 has no docs/notes.txt");
        assert_eq!(outcome.stdout, "");
        scratch.ok(outcome.stderr.rsplit_once("try: ").unwrap().1).says(output);
    }
    scratch.run("sis cat x late.txt --at 2026-12-02").exits(1).says("try: sis cat x late.txt --set 5");
    scratch.run("sis cat x notes.txt").exits(1).says("try: sis find x -i '*notes.txt*'");
}

#[test]
fn advice_can_be_run_whatever_the_name() {
    let scratch = with_tree();
    scratch.ok("echo dash > src/-d; touch 'src/docs/[1]'; sis backup src x.sis; rm src/-d; sis backup src x.sis");
    for (command, output) in
        [("cat x.sis -- -d", "dash"), ("restore x.sis out -- -d", "Restored set 1"), ("cat x.sis [1]", "docs/[1]")]
    {
        let outcome = scratch.run(&format!("sis {command}")).exits(1);
        scratch.ok(outcome.stderr.rsplit_once("try: ").unwrap().1).says(output);
    }
    scratch.ok(scratch.ok("sis find x.sis -- -d").stdout.rsplit_once("back: ").unwrap().1);
    assert_eq!(scratch.read("restored/-d"), b"dash\n");
    scratch.ok("sis find x.sis deep/c.bin").says("try: '**/deep/c.bin'");
    scratch.ok(r#"sis find x.sis "$PWD/src""#).says("docs/deep/c.bin");
    scratch.run("sis diff x.sis src").exits(1).says("try: sis diff x.sis latest src");
}

#[test]
fn what_is_no_regular_file_is_refused_with_what_it_is() {
    let scratch = with_archive();
    scratch.ok("ln -s a.txt src/link; mkfifo src/fifo; sis backup src x.sis");
    for (path, what) in
        [("docs", "a directory"), (".", "a directory"), ("link", "a symlink to a.txt"), ("fifo", "a FIFO")]
    {
        assert_eq!(scratch.run(&format!("sis cat x.sis {path}")).exits(1).says(what).stdout, "");
    }
}

#[test]
fn nothing_of_a_damaged_file_is_written() {
    let scratch = Scratch::new();
    let content = noise(1, 5_000_000);
    scratch.write("src/large", &content);
    scratch.ok("sis backup src x.sis --parity 0");
    scratch.zero_from("x.sis", &content[4_000_000..][..32], 1000);
    assert_eq!(scratch.run("sis cat x.sis large").exits(4).says("the content of large is lost").stdout, "");
}

#[test]
fn a_closed_pipe_is_no_failure_and_a_full_disk_is_one() {
    let scratch = with_archive();
    assert_eq!(scratch.ok("sis cat x.sis copy.bin | head -c 1 >/dev/null").stderr, "");
    scratch.run("sis cat x.sis a.txt >/dev/full").exits(1).says("No space left");
}

#[test]
fn json_goes_to_stderr_and_leaves_the_bytes_alone() {
    let outcome = with_archive().ok("sis cat x.sis a.txt --json");
    let result: serde_json::Value = serde_json::from_str(&outcome.stderr).unwrap();
    assert_eq!((outcome.stdout.as_str(), &result["bytes"], &result["set"]), ("alpha\n", &6.into(), &1.into()));
}

#[test]
fn a_terminal_gets_text_and_no_binary() {
    let scratch = with_archive();
    scratch.ok("script -qec 'sis cat x.sis a.txt' /dev/null").says("alpha");
    scratch.run("script -qec 'sis cat x.sis copy.bin' /dev/null").exits(2).says("could garble the terminal");
}
