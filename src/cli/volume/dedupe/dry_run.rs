//! The runs of `sis dedupe-dir` that change nothing: `--dry-run`, and the offer where there are no clones.

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::Path;

use super::{Args, Exit, Outcome, Terminal};
use crate::error::{Context, Error, Result};
use crate::grovel::{self, Report};
use crate::monitor::Monitor;
use crate::text::{bytes, count, quoted, shown};
use crate::tree::Root;
use crate::tree::cloning::Cloning;
use crate::tree::create::Staged;
use crate::volume::merge::Target;
use crate::volume::{self, Method, Volume};

const STUB_MEANS: &str = "files stay independent copies, but show only while a FUSE mount serves them";
const STUB_COSTS: &str = "through the mount, reading many small files takes about 4 times as long, and making them 9";
const STUB_HIDES: &str = "your mount is closed to all other users, so root's backups will not see these files";
const STUB_HIDES_OTHERS: &str = "root's mount is open to all users, but root's backups will not see a user's own mount";
const HARD_MEANS: &str = "no mount, but a write to one file changes all; only for equal owner, mode and mtime";

/// Without `-v`, the text of a dry run has this many groups, and this many files of each. JSON has all.
const SHOWN_GROUPS: usize = 10;
const SHOWN_FILES: usize = 5;

/// What comes of offering the link methods to the user.
pub(super) enum Choice {
    Merge(Method),
    Stop(Exit),
}

impl Args {
    pub(super) fn list_duplicates(&self, terminal: &Terminal) -> Result<Exit> {
        let found = Volume::enclosing(&self.directory)?.filter(|(volume, top)| !self.replaces(volume, top));
        let root;
        let (target, top) = match &found {
            Some((volume, top)) => {
                self.check_method_of(volume)?;
                volume.tree.directory(top).context("open the directory", &self.directory)?;
                (Target { dry_run: true, ..Target::real(volume) }, top.as_path())
            }
            None => {
                root = Root::open(&self.directory)?;
                let cloning = Cloning::of(root.as_fd());
                let method =
                    self.requested().unwrap_or(if cloning == Cloning::Full { Method::Clone } else { Method::Stub });
                if method == Method::Clone && Staged::trial(root.as_fd()).is_ok() {
                    volume::require_clones(cloning, &self.directory)?;
                }
                self.check_flags_for(method)?;
                (Target { root: &root, volume: None, method, dry_run: true }, Path::new(""))
            }
        };
        let report = grovel::grovel(target, None, &self.options(top)?, terminal)?;
        terminal.listing(&Outcome { method: target.method, dry_run: true, report: &report, error: None }, |out| {
            write_groups(&report, terminal.style.verbose, out)?;
            if terminal.style.quiet { Ok(()) } else { self.write_summary(&report, target.method, out) }
        })
    }

    /// Tells the user what merging would save on a file system without clones, and on a terminal asks for a link
    /// method.
    pub(super) fn offer(&self, root: &Root, cloning: Cloning, terminal: &Terminal) -> Result<Choice> {
        let target = Target { root, volume: None, method: Method::Stub, dry_run: true };
        let mut report = grovel::grovel(target, None, &self.options(Path::new(""))?, &Progress(terminal))?;
        report.groups.clear();
        let outcome = Outcome { method: Method::Stub, dry_run: true, report: &report, error: None };
        if report.freed_bytes == 0 && !self.watch {
            let files = count(report.files, "file");
            return terminal
                .summary(&outcome, |out| writeln!(out, "Found nothing to merge among {files}."))
                .map(Choice::Stop);
        }
        let lack = if cloning == Cloning::None { "has no reflinks" } else { "can clone, but cannot deduplicate" };
        let whose = if rustix::process::geteuid().is_root() { STUB_HIDES_OTHERS } else { STUB_HIDES };
        let finding = format!(
            "Merging {} would free up to {}. This file system {lack}, so choose how:\n  \
             stub  {STUB_MEANS};\n        {STUB_COSTS};\n        {whose}\n  hard  {HARD_MEANS}\n",
            count(report.merged, "duplicate"),
            bytes(report.freed_bytes),
        );
        if io::stdin().is_terminal() && io::stderr().is_terminal() && !terminal.style.json {
            terminal.clear();
            let mut answer = String::new();
            write!(io::stderr(), "{finding}Type stub or hard, or nothing to leave all as it is: ")
                .and_then(|()| io::stdin().read_line(&mut answer))
                .context("ask on", "the terminal")?;
            return match answer.trim() {
                "stub" => Ok(Choice::Merge(Method::Stub)),
                "hard" => Ok(Choice::Merge(Method::Hard)),
                "" => Ok(Choice::Stop(Exit::Failed)),
                other => Err(Error::Usage(format!("{} is neither stub nor hard; nothing was changed", quoted(other)))),
            };
        }
        let mut command = format!("sis dedupe-dir {}", quoted(&self.directory));
        command.extend(self.exclude.iter().map(|pattern| format!(" --exclude={}", quoted(pattern))));
        if self.min_size > 1 {
            command += &format!(" --min-size {}", self.min_size);
        }
        let watch = if self.watch { " --watch" } else { "" };
        let text = format!(
            "{finding}Nothing was changed. Run one of:\n  {command} --link stub{watch}\n  {command} --link hard"
        );
        let outcome = Outcome { error: Some(&text), ..outcome };
        terminal.listing(&outcome, |out| writeln!(out, "{text}")).map(|_| Choice::Stop(Exit::Failed))
    }
}

fn write_groups(report: &Report, all: bool, out: &mut dyn Write) -> io::Result<()> {
    let (most_groups, most_files) = if all { (usize::MAX, usize::MAX) } else { (SHOWN_GROUPS, SHOWN_FILES) };
    for group in report.groups.iter().take(most_groups) {
        let files = count(group.files.len() as u64, "file");
        writeln!(out, "{} from {files} of {}", bytes(group.freed_bytes), bytes(group.size))?;
        group.files.iter().take(most_files).try_for_each(|file| writeln!(out, "  {}", shown(&file.0)))?;
        if group.files.len() > most_files {
            writeln!(out, "  and {}; -v lists all", count((group.files.len() - most_files) as u64, "other"))?;
        }
    }
    let rest = report.groups.get(most_groups..).unwrap_or_default();
    if !rest.is_empty() {
        let freed = bytes(rest.iter().map(|group| group.freed_bytes).fold(0, u64::saturating_add));
        writeln!(out, "{freed} from {}; -v lists all", count(rest.len() as u64, "smaller group"))?;
    }
    Ok(())
}

/// Shows the progress of a dry run. It reports no skipped files, because the real run that follows will.
struct Progress<'a>(&'a Terminal);

impl Monitor for Progress<'_> {
    fn phase(&self, name: &'static str, bytes: Option<u64>) {
        self.0.phase(name, bytes);
    }

    fn advance(&self, bytes: u64) {
        self.0.advance(bytes);
    }

    fn interrupted(&self) -> bool {
        self.0.interrupted()
    }
}
