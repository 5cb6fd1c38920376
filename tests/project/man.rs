//! The man pages, made from the definition of the command line. `SIS_WRITE_MAN=1` writes them anew.

use std::collections::BTreeMap;
use std::fs;

use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

use crate::common::Scratch;
use crate::repository;

/// `sis` itself, then each command that its help lists.
pub fn commands() -> Vec<clap::Command> {
    let mut top = sis::command().disable_help_subcommand(true);
    top.build();
    with_those_below(&top)
}

fn with_those_below(command: &clap::Command) -> Vec<clap::Command> {
    let listed = command.get_subcommands().filter(|command| !command.is_hide_set());
    [command.clone()].into_iter().chain(listed.flat_map(with_those_below)).collect()
}

/// The text after the help, with a section for each heading such as "Examples:", and indented lines kept as they are.
fn closing_sections(text: &str) -> String {
    let mut roff = Roff::default();
    let mut has_heading = false;
    for line in text.lines() {
        match line.strip_suffix(':') {
            Some(heading) if !line.starts_with(' ') && heading.split(' ').count() <= 3 => {
                roff.control("SH", [heading.to_uppercase().as_str()]);
            }
            _ if line.is_empty() => _ = roff.control("PP", []),
            _ => {
                if !has_heading {
                    roff.control("SH", ["NOTES"]);
                }
                match line.strip_prefix("  ") {
                    Some(indented) => roff.control("nf", []).text([roman(indented)]).control("fi", []),
                    None => roff.text([roman(line)]),
                };
            }
        }
        has_heading = true;
    }
    roff.to_roff().replace(".fi\n.nf\n", "")
}

fn page(command: clap::Command) -> (String, String) {
    let closing = command.get_after_long_help().map(ToString::to_string).unwrap_or_default();
    let is_top = command.get_name() == "sis";
    let title = command.get_display_name().unwrap_or(command.get_name()).to_uppercase();
    let source = format!("sis {}", env!("CARGO_PKG_VERSION"));
    let man = Man::new(command.after_long_help(None::<&str>)).title(title).date("\"\"").source(source);
    let mut bytes = Vec::new();
    man.render(&mut bytes).unwrap();
    let see_also = if is_top { "" } else { ".SH \"SEE ALSO\"\n\\fBsis\\fR(1), which lists the exit codes\n" };
    (man.get_filename(), String::from_utf8(bytes).unwrap() + &closing_sections(&closing) + see_also)
}

#[test]
fn man_pages_are_current_and_render_without_warnings() {
    let expected: BTreeMap<_, _> = commands().into_iter().map(page).collect();
    let directory = repository("man");
    if std::env::var_os("SIS_WRITE_MAN").is_some() {
        let _ = fs::remove_dir_all(&directory);
        fs::create_dir(&directory).unwrap();
        expected.iter().for_each(|(name, text)| fs::write(directory.join(name), text).unwrap());
    }
    let stale = "is stale; run: SIS_WRITE_MAN=1 cargo test --test project man";
    assert_eq!(fs::read_dir(&directory).unwrap().count(), expected.len(), "man/ {stale}");
    let scratch = Scratch::new();
    for (name, text) in expected {
        assert!(fs::read_to_string(directory.join(&name)).is_ok_and(|found| found == text), "man/{name} {stale}");
        scratch.write(&name, text);
        let shown = scratch.ok(&format!("LC_ALL=C.UTF-8 man --warnings --local-file {name}")).says("SYNOPSIS");
        assert_eq!(shown.stderr, "", "{name}");
    }
}

#[test]
fn every_argument_has_help() {
    for command in commands() {
        for argument in command.get_arguments().filter(|argument| !argument.is_hide_set()) {
            assert!(argument.get_help().is_some(), "{} of {}", argument.get_id(), command.get_name());
        }
    }
}
