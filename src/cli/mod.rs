//! The command line: a file for each command. This is the only code that prints.

mod backup;
mod browse;
mod cat;
mod check;
mod choosing;
mod completions;
mod describe;
mod detach;
mod diff;
mod elsewhere;
mod export;
mod find;
mod forget;
mod import;
mod items;
mod key;
mod limits;
mod list;
mod log;
mod moment;
mod mount;
mod passphrase;
mod restore;
mod run;
mod secret;
mod serve;
mod signals;
mod space;
mod stats;
mod status;
mod storing;
mod terminal;
mod transfer;
mod unmount;
mod upgrade;
mod verdicts;
mod volume;

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};

use crate::error::{Error, JobError, Result};
use crate::monitor::Monitor;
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

impl Exit {
    fn of(error: &Error) -> Self {
        match error {
            Error::Usage(_) => Self::Usage,
            Error::Interrupted => Self::Interrupted,
            Error::Job(JobError::LeftOut { .. }) => Self::LeftOut,
            _ if error.is_damage() => Self::Damage,
            _ => Self::Failed,
        }
    }
}

const AFTER_HELP: &str = "\
The cache is sis in XDG_CACHE_HOME or ~/.cache. It only saves time, and may be deleted at any moment.

Without --wait, an archive that is locked is an error at once, except that ssh:// waits two minutes to
add a set. A volume is waited for without end.

A limit is for all of a command's connections together, and holds for local archives too. 0 is none.

For a log on standard error, set SIS_LOG to a level such as debug, or to a list such as
info,sis::archive=trace.

Exit status:
  0    done
  1    failed, or with diff --exit-code, something differs
  2    wrong usage
  3    done, but files were left out; each is named
  4    damage remains
  130  interrupted";

/// Back up, restore and deduplicate, with each distinct file stored once
#[derive(Parser)]
#[command(name = "sis", version, max_term_width = 100, after_long_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    limits: limits::Limits,

    #[command(flatten)]
    style: terminal::Style,
}

#[derive(Subcommand)]
enum Command {
    Backup(backup::Args),
    Restore(restore::Args),
    Run(run::Args),
    Status(status::Args),
    Check(check::Args),
    List(list::Args),
    Find(find::Args),
    Cat(cat::Args),
    Browse(browse::Args),
    Stats(stats::Args),
    Diff(diff::Args),
    Forget(forget::Args),
    Transfer(transfer::Args),
    Import(import::Args),
    Export(export::Args),
    Passphrase(passphrase::Args),
    Key(key::Args),
    Upgrade(upgrade::Args),
    Serve(serve::Args),
    #[command(flatten)]
    Volume(volume::Command),
    Mount(mount::Args),
    Unmount(unmount::Args),
    Completions(completions::Args),
}

impl Command {
    /// What holds after this command was interrupted.
    fn aftermath(&self) -> Option<&'static str> {
        Some(match self {
            Command::Backup(_) | Command::Import(_) => {
                "the new set is not finished; all earlier sets are kept, and the next run uses what this one has stored"
            }
            Command::Restore(_) => "the files that are there are whole, and are kept; run the same command to finish",
            Command::Forget(_) => "the sets that were to stay are kept whole; run the same command to finish",
            Command::Run(_) => {
                "the job is not finished, and its `after` hook may not have run; every set is kept whole"
            }
            Command::Check(_) => "the check is not finished; any repair that it made is kept, and nothing is worse",
            Command::Transfer(_) => {
                "the sets that were copied are kept; run the same command to go on, and it uses what this one has stored"
            }
            Command::Export(_) => "the tar is not finished; a file that had its name is kept as it was",
            Command::Passphrase(_) => {
                "the archive is kept whole, and opens with the old passphrase or else the new one"
            }
            Command::Key(_) => "the archive is kept whole, and its other keys work; run the same command to finish",
            Command::Upgrade(_) => "the archive is kept whole; run the same command to finish",
            Command::Volume(_) => "every file is whole, and the work so far is kept; run the same command to go on",
            _ => return None,
        })
    }

    fn run(self, limits: &limits::Limits, terminal: &Terminal) -> Result<Exit> {
        match self {
            Command::Backup(args) => args.run(terminal),
            Command::Restore(args) => args.run(terminal),
            Command::Run(args) => args.run(limits, terminal),
            Command::Status(args) => args.run(terminal),
            Command::Check(args) => args.run(terminal),
            Command::List(args) => args.run(terminal),
            Command::Find(args) => args.run(terminal),
            Command::Cat(args) => args.run(terminal),
            Command::Browse(args) => args.run(terminal),
            Command::Stats(args) => args.run(terminal),
            Command::Diff(args) => args.run(terminal),
            Command::Forget(args) => args.run(terminal),
            Command::Transfer(args) => args.run(terminal),
            Command::Import(args) => args.run(terminal),
            Command::Export(args) => args.run(terminal),
            Command::Passphrase(args) => args.run(terminal),
            Command::Key(args) => args.run(terminal),
            Command::Upgrade(args) => args.run(terminal),
            Command::Serve(args) => args.run(),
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
    let terminal = Arc::new(Terminal::new(cli.style));
    log::install(&*terminal);
    crate::archive::backend::report_waits_to(&terminal);
    cli.limits.apply();
    let aftermath = cli.command.aftermath();
    signals::install(aftermath, matches!(cli.command, Command::Run(_)));
    // A filter must not look into its own mount, so `mount` has its parent process do this.
    let may_mount = matches!(&cli.command, Command::Restore(_) | Command::Volume(_))
        || matches!(&cli.command, Command::Mount(args) if !args.serves());
    let was_in_sight = may_mount.then(working_directory_is_in_sight).flatten();
    let exit = cli.command.run(&cli.limits, &terminal).unwrap_or_else(|error| {
        // Ctrl-C also ends the ssh that carries a connection, which then fails.
        let error =
            if matches!(error, Error::Io { .. }) && signals::interrupted() { Error::Interrupted } else { error };
        let exit = terminal.fail(&error);
        if let (Error::Interrupted, Some(aftermath)) = (error, aftermath) {
            terminal.note(aftermath);
        }
        exit
    });
    if was_in_sight == Some(true) && working_directory_is_in_sight() == Some(false) {
        terminal.advise(r#"A mount now covers this directory. To see its files in this shell, run: cd "$PWD""#);
    }
    ExitCode::from(exit as u8)
}

/// Whether the path of the working directory leads to it, and not to a mount on top of it.
fn working_directory_is_in_sight() -> Option<bool> {
    let device = |path: &Path| path.metadata().ok().map(|found| found.dev());
    Some(device(Path::new("."))? == device(&std::env::current_dir().ok()?)?)
}
