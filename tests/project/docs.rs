//! The commands that the README, the docs and the help show. `SIS_DOC=NAME.md` picks one page.

use std::cell::LazyCell;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::disk::Disk;
use crate::common::needs::have_server;
use crate::common::s3::S3;
use crate::common::sshd::Sshd;
use crate::common::{Outcome, Scratch, have_root};
use crate::page::{Page, Step, first_missing};
use crate::postgres::Postgres;
use crate::{machines, repository};

/// Each command has a shell of its own, which takes over the last one's directory and variables. Output goes to a
/// file, because a command may leave a server running that would hold a pipe open. `state.unset` takes away
/// variables that each new shell is given.
const SHELL: &str = r#"
state=${PWD%/*}/state
exec >"$state.output" 2>&1
[[ ! -e $state ]] || source "$state"
[[ ! -e $state.unset ]] || source "$state.unset"
trap '{ export -p; printf "cd %q\n" "$PWD"; } >"$state"' EXIT
cargo() { [[ "$1 $2 $3" == "run --release --" ]] && sis "${@:4}"; }
"#;

fn pages() -> Vec<(PathBuf, String)> {
    let docs = fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = docs.filter(|path| path.extension().is_some_and(|end| end == "md")).collect();
    paths.push(repository("README.md"));
    paths.retain(|path| std::env::var_os("SIS_DOC").is_none_or(|name| path.ends_with(name)));
    assert!(!paths.is_empty(), "no such page");
    paths.into_iter().map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

/// Unmounts whatever a page left mounted, also when it failed halfway.
struct Unmounter<'a>(&'a Scratch);

impl Drop for Unmounter<'_> {
    fn drop(&mut self) {
        let mounts = fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let points =
            mounts.lines().rev().filter(|line| line.contains(" fuse")).filter_map(|line| line.split(' ').nth(1));
        for point in points.filter(|point| PathBuf::from(point).starts_with(self.0.path(""))) {
            Outcome::of(Command::new("fusermount3").args(["-uz", point]));
        }
    }
}

fn reads_default_jobs(words: &[String]) -> bool {
    words.get(1).is_some_and(|command| command == "run" || command == "status")
        && !words.iter().any(|word| word.starts_with("--config"))
}

/// What a step would reach of the real machine, on a page that has none of its own.
fn reaches_outside(step: &Step) -> bool {
    match step {
        Step::Write { file: path, .. } | Step::Disk { name: path, .. } => path.starts_with('/'),
        Step::Run { command, .. } => {
            invocations(&command.replace(';', " ; ")).iter().any(|words| reads_default_jobs(words))
        }
        _ => false,
    }
}

fn play(path: &Path, page: &Page) -> Result<(), String> {
    if !page.has_machines() {
        if let Some(step) = page.steps.iter().find(|step| reaches_outside(step)) {
            return Err(format!("only a page with a `login` step may use /etc/sis or absolute paths: {step:?}"));
        }
    } else if !machines::is_apart() {
        return if have_root() { machines::play_apart(path) } else { Ok(()) };
    }
    let scratch = Scratch::new();
    Outcome::of(scratch.command("cp").arg("-r").arg(repository("fixtures")).arg(".")).exits(0);
    if page.has_machines() {
        machines::cover(&scratch);
    }
    let prepare = |script: &str| {
        let code = scratch.run(&format!("{SHELL}{script}")).code;
        assert_eq!(code, Some(0), "{script}\n{}", String::from_utf8_lossy(&scratch.read("../state.output")));
    };
    prepare("mkdir ../home; export HOME=${PWD%/*}/home FIXTURES=$PWD/fixtures");
    let s3 = LazyCell::new(S3::start);
    let (mut disks, mut sshds, mut clusters) = (Vec::new(), Vec::new(), Vec::new());
    let mut run: fn(&Scratch, &str) -> Outcome = Scratch::run;
    let _unmounter = Unmounter(&scratch);
    for step in &page.steps {
        match step {
            Step::NeedsRoot | Step::Disk { .. } if !have_root() => break,
            Step::NeedsRoot => {}
            Step::NeedsS3 if !have_server() => break,
            Step::NeedsS3 => prepare(&format!("export AWS_ENDPOINT_URL={}", s3.endpoint())),
            Step::NeedsSshd => {
                let Some(sshd) = Sshd::start() else { break };
                prepare(&machines::serve_ssh(&sshd));
                sshds.push(sshd);
            }
            Step::NeedsPostgres => {
                let Some(cluster) = Postgres::start() else { break };
                prepare(&cluster.attach());
                clusters.push(cluster);
            }
            Step::Login { user, host } => {
                prepare(&machines::login(user, host));
                run = if user == "root" { Scratch::run } else { Scratch::run_as_user };
            }
            Step::Disk { kind, name } => disks.push(Disk::mount(&scratch, name, kind, 320)),
            Step::Write { file, text } => {
                scratch.write("../block", text);
                run(&scratch, &format!("{SHELL}install -D -m 600 \"${{state%/*}}/block\" {file}")).exits(0);
            }
            Step::Run { command, exit, output } => {
                let code = run(&scratch, &format!("{SHELL}{command}")).code;
                let printed = String::from_utf8_lossy(&scratch.read("../state.output")).into_owned();
                if code != Some(*exit) {
                    return Err(format!("$ {command}\n{printed}ended with {code:?}, not {exit}"));
                }
                if let Some(line) = first_missing(output, &printed) {
                    return Err(format!("$ {command}\n{printed}lacks the line: {line}"));
                }
            }
        }
    }
    Ok(())
}

#[test]
fn console_blocks_do_what_they_show() {
    let failure = |(path, text): (PathBuf, String)| {
        Some(format!("{}:\n{}", path.display(), play(&path, &Page::parse(&text)).err()?))
    };
    let failures: Vec<_> = pages().into_iter().filter_map(failure).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n\n"));
}

#[test]
fn a_page_without_machines_may_not_use_the_real_one() {
    for text in ["```toml /proc/jobs.toml\n```", "```console\n$ true; sis status; true\n```"] {
        assert!(play(Path::new(""), &Page::parse(text)).unwrap_err().starts_with("only a page with"));
    }
}

/// The arguments of each `sis` in a script, up to the next operator or comment.
fn invocations(script: &str) -> Vec<Vec<String>> {
    let mut found = Vec::new();
    for line in script.replace("\\\n", " ").lines() {
        let mut quote = None;
        let words = line.split(|c: char| {
            if matches!(c, '\'' | '"') && quote.is_none_or(|open| open == c) {
                quote = quote.xor(Some(c));
            }
            c.is_whitespace() && quote.is_none()
        });
        let words: Vec<_> = words.filter(|word| !word.is_empty()).take_while(|word| !word.starts_with('#')).collect();
        for command in words.split(|word| word.starts_with(['|', '&', ';', '<', '>']) || word.starts_with("2>")) {
            let command = command.iter().skip_while(|word| **word == "sudo" || word.contains('='));
            let command: Vec<_> = command.map(|word| word.replace(['\'', '"'], "")).collect();
            if command.first().is_some_and(|program| program == "sis") {
                found.push(command);
            }
        }
    }
    found
}

#[track_caller]
fn assert_accepted(arguments: &[String]) {
    if let Err(error) = sis::command().try_get_matches_from(arguments) {
        assert!(!error.use_stderr(), "{}\n{error}", arguments.join(" "));
    }
}

#[test]
fn commands_that_cannot_run_here_are_well_formed() {
    for (_, text) in pages() {
        invocations(&Page::parse(&text).not_run).iter().for_each(|arguments| assert_accepted(arguments));
    }
}

#[test]
fn job_files_that_cannot_run_here_are_accepted() {
    for text in pages().iter().flat_map(|(_, text)| Page::parse(text).job_files) {
        let scratch = Scratch::new();
        scratch.write("shown", text);
        scratch
            .run("install -m 600 shown jobs.toml; HOME=$PWD sis status --config jobs.toml")
            .exits(1)
            .says("never run");
    }
}

#[test]
fn the_help_of_every_command_has_well_formed_examples() {
    for command in crate::man::commands()[0].get_subcommands().filter(|command| !command.is_hide_set()) {
        let help = command.get_after_long_help().map(ToString::to_string).unwrap_or_default();
        let examples = invocations(help.split_once("Examples:").map_or("", |(_, examples)| examples));
        assert!(examples.iter().any(|words| words[1] == command.get_name()), "no example of {}", command.get_name());
        examples.iter().for_each(|arguments| assert_accepted(arguments));
    }
}

#[test]
fn links_lead_to_files_and_the_readme_lists_every_page() {
    let readme = fs::read_to_string(repository("README.md")).unwrap();
    for (path, text) in pages() {
        for target in text.split("](").skip(1).filter_map(|rest| rest.split([')', '#']).next()) {
            assert!(
                target.contains("://") || path.with_file_name("").join(target).exists(),
                "{path:?} links to {target}"
            );
        }
        let name = path.file_name().unwrap().to_str().unwrap();
        assert!(name == "README.md" || readme.contains(&format!("(docs/{name})")), "the README does not list {name}");
    }
}
