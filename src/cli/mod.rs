//! The command line: a file for each command. This is the only code that prints.

mod backup;
mod check;
mod completions;
mod describe;
mod detach;
mod diff;
mod export;
mod forget;
mod import;
mod list;
mod lists;
mod mount;
mod passphrase;
mod restore;
mod secret;
mod signals;
mod stats;
mod storing;
mod terminal;
mod unmount;
mod volume;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::error::{Error, Result};
use terminal::Terminal;

/// How a command ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    LeftOut = 3,
    Damage = 4,
    Interrupted = 130,
}

const EXIT_STATUS: &str = "\
Exit status:
  0    done
  1    failed
  2    wrong usage
  3    done, but files were left out; each is named
  4    damage remains
  130  interrupted";

/// Back up, restore and deduplicate, with each distinct file stored once
#[derive(Parser)]
#[command(name = "sis", version, max_term_width = 100, after_long_help = EXIT_STATUS)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    style: terminal::Style,
}

#[derive(Subcommand)]
enum Command {
    Backup(backup::Args),
    Restore(restore::Args),
    Check(check::Args),
    List(list::Args),
    Stats(stats::Args),
    Diff(diff::Args),
    Forget(forget::Args),
    Import(import::Args),
    Export(export::Args),
    Passphrase(passphrase::Args),
    #[command(flatten)]
    Volume(volume::Command),
    Mount(mount::Args),
    Unmount(unmount::Args),
    Completions(completions::Args),
}

impl Command {
    fn run(self, terminal: &Terminal) -> Result<Exit> {
        match self {
            Command::Backup(args) => args.run(terminal),
            Command::Restore(args) => args.run(terminal),
            Command::Check(args) => args.run(terminal),
            Command::List(args) => args.run(terminal),
            Command::Stats(args) => args.run(terminal),
            Command::Diff(args) => args.run(terminal),
            Command::Forget(args) => args.run(terminal),
            Command::Import(args) => args.run(terminal),
            Command::Export(args) => args.run(terminal),
            Command::Passphrase(args) => args.run(terminal),
            Command::Volume(command) => command.run(terminal),
            Command::Mount(args) => args.run(terminal),
            Command::Unmount(args) => args.run(terminal),
            Command::Completions(args) => args.run(terminal),
        }
    }
}

/// The definition of the command line, from which the man pages are made. Not part of the stable interface.
#[doc(hidden)]
pub fn command() -> clap::Command {
    <Cli as clap::CommandFactory>::command()
}

/// Runs the `sis` program with this process's arguments.
pub fn main() -> ExitCode {
    let cli = Cli::parse();
    let terminal = Terminal::new(cli.style);
    signals::install();
    let exit = cli.command.run(&terminal).unwrap_or_else(|error| {
        terminal.fail(&error);
        match error {
            Error::Usage(_) => Exit::Usage,
            Error::Interrupted => Exit::Interrupted,
            _ if error.is_damage() => Exit::Damage,
            _ => Exit::Failed,
        }
    });
    ExitCode::from(exit as u8)
}
