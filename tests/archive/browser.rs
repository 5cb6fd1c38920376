//! `sis browse`, in a real terminal.

use crate::common::tmux::Tmux;
use crate::common::{Scratch, noise};
use crate::support::{with_history, with_tree};

/// Starts the browser, with its process id in `pid`. The shell then says how it ended.
fn browse<'a>(scratch: &'a Scratch, arguments: &str) -> Tmux<'a> {
    let tmux = Tmux::start(scratch, 100, 24);
    let browser = format!("sh -c 'echo $$ > pid; exec sis browse {arguments}'");
    scratch
        .write("run", format!("stty -g > before; echo EARLIER; {browser}; s=$?; stty -g > after; echo \"exit $s.\""));
    tmux.enter("sh run").shows("q:quit");
    tmux
}

/// Returns the screen.
#[track_caller]
fn assert_ends_in_order(tmux: &Tmux, scratch: &Scratch, exit: i32) -> String {
    let screen = tmux.shows(&format!("exit {exit}."));
    assert!(screen.contains("EARLIER") && !screen.contains("q:quit"), "{screen}");
    assert_eq!(tmux.call(&["display-message", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
    assert_eq!(scratch.read("before"), scratch.read("after"));
    screen
}

/// Waits until the list has these names, in this order, from its first row on.
#[track_caller]
fn assert_rows(tmux: &Tmux, names: &[&str]) {
    let has_them = |screen: &str| {
        let rows = screen.lines().skip(4).map(str::trim_end);
        screen.lines().count() > 4 + names.len() && rows.zip(names).all(|(row, name)| row.ends_with(name))
    };
    tmux.until(&names.join(" "), has_them);
}

#[test]
fn a_deleted_file_is_found_previewed_and_restored_and_the_archive_is_unchanged() {
    let scratch = with_history();
    let archive = scratch.snapshot("x");
    let tmux = browse(&scratch, "x");
    tmux.shows("@ 2026-12-05");
    tmux.press(&["/", "NOTES", "Enter"]).shows("docs/notes.txt  (set 3; vanished by set 4, 2026-12-04 03:00:00)");
    tmux.press(&["Enter"]).shows("\ntwo!");
    tmux.press(&["Down"]).shows("\none");
    tmux.press(&["Space"]).shows("1 marked");
    tmux.press(&["q"]).shows("q again quits");
    tmux.press(&["r"]).shows("Restore 1 path to: restored");
    tmux.press(&["C-u", "backx", "BSpace", "Enter"]);
    assert!(assert_ends_in_order(&tmux, &scratch, 0).contains("Restored set 2 to back: 1 file"));
    assert_eq!(
        (scratch.files("back").as_str(), &scratch.read("back/docs/notes.txt")[..]),
        ("docs/notes.txt", &b"one\n"[..])
    );
    archive.assert_matches(&scratch.path("x"));
}

#[test]
fn directories_are_sorted_by_size_or_by_what_they_added_and_step_through_time() {
    let scratch = Scratch::new();
    scratch.write("src/large/old", noise(1, 90_000));
    scratch.write("src/a-growing/kept", noise(2, 1000));
    scratch.ok("seq -f src/large/a-long-name-%g 1000 | xargs touch; sis backup src x/");
    scratch.write("src/a-growing/deep/new", noise(3, 5000));
    scratch.write("src/large/changed", noise(4, 200));
    scratch.write("src/b", noise(5, 3000));
    scratch.ok("sis backup src x");
    let tmux = browse(&scratch, "x");
    let screen = tmux.press(&["Enter"]).shows("99.2 kB, +8.20 kB since set 1; by size");
    assert!(
        screen.contains("90.2 kB ##########   +200 B") && screen.contains("6.00 kB #          +5.00 kB"),
        "{screen}"
    );
    assert_rows(&tmux, &["large/", "a-growing/", " b"]);
    assert_rows(tmux.press(&["s"]), &["a-growing/", " b", "large/"]);
    assert_rows(tmux.press(&["Enter", "Enter"]), &[" new"]);
    tmux.press(&["["]).shows("Set 1 has no directory a-growing/deep.");
    assert_rows(&tmux, &[" kept"]);
    assert_rows(tmux.press(&["]", "Left", "s"]), &["a-growing/", " b", "large/"]);
    tmux.shows("by name");
    tmux.press(&["q"]);
    assert_ends_in_order(&tmux, &scratch, 0);
}

#[test]
fn marks_of_several_sets_go_side_by_side_and_nothing_is_overwritten() {
    let scratch = with_history();
    let tmux = browse(&scratch, "x docs --set 3");
    tmux.press(&["End", "Enter", "Space", "Down", "Space", "r", "Enter"]);
    tmux.shows("exit 0.");
    assert_eq!(scratch.files("restored"), "set-2/docs/notes.txt set-3/docs/notes.txt");
    scratch.write("src/a.txt", "newer");
    tmux.enter("clear; sis browse x --set 3; echo \"ended $?.\"").shows("q:quit");
    tmux.press(&["Left", "r", "Tab", "Enter"]).shows("ended 3.");
    assert_eq!([scratch.read("src/a.txt"), scratch.read("src/docs/notes.txt")], [b"newer", b"two!\n"]);
}

#[test]
fn odd_names_and_binary_files_show_safely_on_a_screen_of_any_size() {
    let scratch = Scratch::new();
    scratch.write("src/binary", [&b"\x1b]2;title\x07\0"[..], &noise(1, 100_000)].concat());
    scratch.ok(r"cd src; printf 'a\tb\e]2;title\a\xff\r\n' > $'\e]2;title\a\n\xff'; touch 日本語の長い名前のファイル.txt; sis backup . ../x/");
    let tmux = browse(&scratch, "x --set 1");
    let title = tmux.call(&["display-message", "-p", "#{pane_title}"]);
    assert_rows(&tmux, &["binary", r"\x1b]2;title\x07\x0a\xff", "日本語の長い名前のファイル.txt"]);
    tmux.press(&["Enter"]).shows("0000  1b 5d 32 3b 74 69 74 6c 65 07 00");
    tmux.press(&["Left", "Down", "Enter"]).shows(r"a    b\x1b]2;title\x07\xff");
    assert_eq!(tmux.call(&["display-message", "-p", "#{pane_title}"]), title);
    tmux.press(&["Left", "Down"])
        .resize(20, 5)
        .until("a cut name", |it| it.lines().any(|row| row.trim_end() == "      0 B 日本語の>"));
    // A bare escape byte would be taken for Alt with the next key, if a busy browser read both at once.
    const ESCAPE: &str = "\x1b[27u";
    for (width, height) in [(1, 1), (2, 3), (20, 5), (300, 2), (45, 11)] {
        tmux.resize(width, height);
        for key in ["Enter", "J", "?", "?", "Left", "/", "x", "Enter", "Left", "r", ESCAPE] {
            tmux.press(&[key]);
            std::thread::sleep(std::time::Duration::from_millis(30));
        }
    }
    tmux.resize(100, 24).shows("q:quit");
    tmux.press(&["C-c"]).shows("exit 130.");
}

#[test]
fn damage_shows_where_it_is_and_the_rest_can_be_browsed() {
    let scratch = with_tree();
    scratch.ok(
        "sis backup src x/ --parity 0; for set in 2 3; do sis backup src x; done; echo junk | tee x/sets/3 x/spares/3",
    );
    let pack = scratch.ok("ls -S x/packs/* | head -n 1").stdout;
    scratch.zero_from(pack.trim(), &noise(1, 64), 1000);
    let tmux = browse(&scratch, "x");
    tmux.shows("3  lost to damage");
    tmux.press(&["Enter"]).shows("This set is lost");
    tmux.press(&["Down", "Enter", "Down", "Enter"]).shows("the archive is damaged");
    tmux.press(&["Left", "End", "Enter"]).shows("\nalpha");
    tmux.press(&["q"]);
    assert_ends_in_order(&tmux, &scratch, 4);
}

#[test]
fn the_terminal_is_left_as_it_was_found_however_the_browser_is_ended() {
    for signal in ["TERM", "INT", "HUP", "QUIT", "by key"] {
        let scratch = with_tree();
        scratch.ok("sis backup src x/");
        let tmux = browse(&scratch, "x");
        match signal {
            "by key" => drop(tmux.press(&["/", "C-c"])),
            _ => drop(scratch.ok(&format!("kill -{signal} $(cat pid)"))),
        }
        assert_ends_in_order(&tmux, &scratch, 130);
    }
}

#[test]
fn it_can_be_suspended_and_ends_when_its_terminal_goes() {
    let scratch = with_history();
    let tmux = browse(&scratch, "x");
    assert!(tmux.press(&["C-z"]).shows("Stopped").contains("EARLIER"));
    tmux.enter("fg").shows("5 sets");
    tmux.press(&["Enter"]).shows("late.txt");
    drop(tmux);
    scratch.ok(r#"timeout 30 bash -c 'while grep -qs "^State:.[^Z]" /proc/$(cat pid)/status; do sleep 0.1; done'"#);
}

#[test]
fn without_a_terminal_it_says_what_to_use() {
    let outcome = with_history().run("sis browse x").exits(2).says("needs a terminal").says("sis find x PATTERN");
    assert_eq!(outcome.stdout, "");
}
