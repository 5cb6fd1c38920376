//! `sis dedupe-dir`

use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{Exit, Terminal, present_stubs};
use crate::error::{Context, Error, Result, VolumeError};
use crate::filter;
use crate::grovel::{self, Options, Report};
use crate::text::{bytes, count, quoted, shown};
use crate::tree::create::{Staged, can_clone};
use crate::tree::{Excludes, Root};
use crate::volume::merge::Target;
use crate::volume::{Lock, Method, Volume};

const STUB_MEANS: &str = "files stay independent copies, but show only while a FUSE mount serves them";
const HARD_MEANS: &str = "no mount, but a write to one file changes all; only for equal owner, mode and mtime";

#[derive(clap::ValueEnum, Clone, Copy, PartialEq, Eq)]
enum Link {
    /// The volume's method, else `clone` where it works, else ask
    Auto,
    /// Reflinks: independent copies that share blocks. Needs btrfs, XFS or the like
    Clone,
    /// Sparse files that a FUSE mount serves: independent copies on any file system with xattrs
    Stub,
    /// Hard links: a write to one changes all. Only for equal owner, mode, xattrs and mtime
    Hard,
}

/// Merge the equal files in a directory, so that each content takes space once
///
/// The directory becomes a volume, with a private store and catalog in `.sis`. Every file keeps its content, inode
/// and metadata (but see `--link hard`), and one that is in use is left alone. A later run reads only what changed.
/// Mount points and other volumes below the directory are skipped.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis dedupe-dir photos --dry-run
  sis dedupe-dir photos --min-size 64K --exclude '*.tmp'
  sis dedupe-dir images --link stub
  sis dedupe-dir images --watch")]
pub struct Args {
    /// The directory, which may be a volume already, or lie inside one
    #[arg(value_name = "DIR")]
    directory: PathBuf,

    /// What equal files become
    #[arg(long, value_enum, value_name = "METHOD", default_value_t = Link::Auto)]
    link: Link,

    /// Leave smaller files alone: bytes, or with K, M, G or T for powers of 1024
    #[arg(long, value_name = "N", default_value = "1", value_parser = size)]
    min_size: u64,

    /// Leave alone what matches this gitignore pattern; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,

    /// With hard links, merge files whose mtimes differ too; they all get the same one
    #[arg(long)]
    ignore_mtime: bool,

    /// Keep running, and merge duplicates as they appear
    #[arg(long, conflicts_with = "dry_run")]
    watch: bool,

    /// Do not mount a stub volume
    #[arg(long)]
    no_mount: bool,

    /// List the groups of equal files, largest saving first, and change nothing
    #[arg(long)]
    dry_run: bool,
}

fn size(text: &str) -> Result<u64, &'static str> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.to_ascii_uppercase();
    let unit = unit.strip_suffix("IB").or(unit.strip_suffix('B')).unwrap_or(&unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == unit);
    let size = power.zip(digits.parse::<u64>().ok()).and_then(|(power, number)| number.checked_mul(1 << (10 * power)));
    size.ok_or("expected a size such as 4096, 64K or 1M")
}

#[derive(Serialize)]
struct Outcome<'a> {
    method: Method,
    dry_run: bool,
    #[serde(flatten)]
    report: &'a Report,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        // A bad pattern must fail before anything is made.
        self.options(Path::new(""))?;
        if self.dry_run {
            return self.rehearse(terminal);
        }
        let mut asked = self.asked();
        if let Some((volume, lock, top)) = Volume::enclosing_to_change(&self.directory, terminal)? {
            // Hard links stay as they are under any other method, so their catalog is all that stands in the way.
            if volume.method != Method::Hard
                || asked.is_none_or(|method| method == Method::Hard)
                || top != Path::new("")
            {
                self.agrees_with(&volume)?;
                return self.merge(volume, lock, &top, false, terminal);
            }
            drop((volume, lock));
            Volume::expand(&self.directory, terminal)?;
        }
        let root = Root::open(&self.directory)?;
        if asked.is_none() {
            Staged::new(root.as_fd()).context("write to", &self.directory)?;
            asked = can_clone(root.as_fd()).then_some(Method::Clone);
        }
        let method = match asked {
            Some(method) => method,
            None => match self.offer(&root, terminal)? {
                Ok(method) => method,
                Err(exit) => return Ok(exit),
            },
        };
        self.suits(method)?;
        if method == Method::Stub && !self.no_mount {
            filter::available(&self.directory)?;
        }
        let (volume, lock) = Volume::create(&self.directory, method, terminal)?;
        self.merge(volume, lock, Path::new(""), true, terminal)
    }

    fn asked(&self) -> Option<Method> {
        match self.link {
            Link::Auto => None,
            Link::Clone => Some(Method::Clone),
            Link::Stub => Some(Method::Stub),
            Link::Hard => Some(Method::Hard),
        }
    }

    fn options(&self, top: &Path) -> Result<Options> {
        let absolute = std::path::absolute(&self.directory).context("find", &self.directory)?;
        let excludes = Excludes::new(&absolute, &[(&self.directory, Path::new(""))], &self.exclude)?;
        Ok(Options { top: top.into(), excludes, min_size: self.min_size, ignore_mtime: self.ignore_mtime })
    }

    fn suits(&self, method: Method) -> Result<()> {
        match method {
            Method::Hard if self.watch => {
                Err(Error::Usage("--watch is for clone and stub volumes, not hard links".into()))
            }
            Method::Clone | Method::Stub if self.ignore_mtime => {
                Err(Error::Usage("--ignore-mtime is for --link hard; clones and stubs keep their own mtimes".into()))
            }
            _ => Ok(()),
        }
    }

    fn agrees_with(&self, volume: &Volume) -> Result<()> {
        match self.asked().filter(|&asked| asked != volume.method) {
            Some(asked) => Err(volume.error(VolumeError::OtherMethod {
                has: volume.method.name(),
                asked: asked.name(),
                volume: volume.path(),
            })),
            None => self.suits(volume.method),
        }
    }

    fn rehearse(&self, terminal: &Terminal) -> Result<Exit> {
        let (found, root);
        let (target, top) = match {
            found = Volume::enclosing(&self.directory)?.filter(|(volume, top)| {
                volume.method != Method::Hard
                    || self.asked().is_none_or(|method| method == Method::Hard)
                    || top != Path::new("")
            });
            &found
        } {
            Some((volume, top)) => {
                self.agrees_with(volume)?;
                volume.tree.directory(top).context("open the directory", &self.directory)?;
                (
                    Target { root: &volume.tree, volume: Some(volume), method: volume.method, rehearse: true },
                    top.as_path(),
                )
            }
            None => {
                root = Root::open(&self.directory)?;
                let clones = can_clone(root.as_fd());
                let method = self.asked().unwrap_or(if clones { Method::Clone } else { Method::Stub });
                if method == Method::Clone && !clones && Staged::new(root.as_fd()).is_ok() {
                    return Err(Error::Volume { path: self.directory.clone(), problem: VolumeError::NoClones });
                }
                self.suits(method)?;
                (Target { root: &root, volume: None, method, rehearse: true }, Path::new(""))
            }
        };
        let report = grovel::grovel(target, None, &self.options(top)?, terminal)?;
        terminal.listing(&Outcome { method: target.method, dry_run: true, report: &report }, |out| {
            for group in &report.groups {
                let files = count(group.files.len() as u64, "file");
                writeln!(out, "{} from {files} of {}", bytes(group.saving), bytes(group.size))?;
                group.files.iter().try_for_each(|file| writeln!(out, "  {}", shown(&file.0)))?;
            }
            if terminal.style.quiet { Ok(()) } else { self.conclude(&report, target.method, out) }
        })
    }

    /// Where there are no clones: says what can be saved and how, and on a terminal asks which way.
    fn offer(&self, root: &Root, terminal: &Terminal) -> Result<Result<Method, Exit>> {
        let target = Target { root, volume: None, method: Method::Stub, rehearse: true };
        let mut report = grovel::grovel(target, None, &self.options(Path::new(""))?, &Progress(terminal))?;
        report.groups.clear();
        let outcome = Outcome { method: Method::Stub, dry_run: true, report: &report };
        if report.freed == 0 && !self.watch {
            let files = count(report.files, "file");
            return terminal.summary(&outcome, |out| writeln!(out, "Found nothing to merge among {files}.")).map(Err);
        }
        let finding = format!(
            "Merging {} would free up to {}. This file system has no reflinks, so choose how:\n  \
             stub  {STUB_MEANS}\n  hard  {HARD_MEANS}\n",
            count(report.merged, "duplicate"),
            bytes(report.freed),
        );
        if io::stdin().is_terminal() && io::stderr().is_terminal() && !terminal.style.json {
            terminal.clear();
            let mut answer = String::new();
            write!(io::stderr(), "{finding}Type stub or hard, or nothing to leave all as it is: ")
                .and_then(|()| io::stdin().read_line(&mut answer))
                .context("ask on", "the terminal")?;
            return Ok(match answer.trim() {
                "stub" => Ok(Method::Stub),
                "hard" => Ok(Method::Hard),
                _ => Err(Exit::Failed),
            });
        }
        let mut command = format!("sis dedupe-dir {}", quoted(&self.directory));
        command.extend(self.exclude.iter().map(|pattern| format!(" --exclude={}", quoted(pattern))));
        command.extend((self.min_size > 1).then(|| format!(" --min-size {}", self.min_size)));
        let watch = if self.watch { " --watch" } else { "" };
        let commands =
            format!("Nothing was changed. Run one of:\n  {command} --link stub{watch}\n  {command} --link hard\n");
        if terminal.style.json {
            crate::monitor::Monitor::warn(terminal, format!("{finding}{commands}").trim_end());
        }
        terminal.listing(&outcome, |out| write!(out, "{finding}{commands}")).map(|_| Err(Exit::Failed))
    }

    fn merge(&self, volume: Volume, lock: Lock, top: &Path, is_new: bool, terminal: &Terminal) -> Result<Exit> {
        let (method, path, options) = (volume.method, volume.path(), self.options(top)?);
        volume.tree.directory(top).context("open the directory", &self.directory)?;
        let target = Target { root: &volume.tree, volume: Some(&volume), method, rehearse: false };
        let outcome =
            if self.watch { Ok(Report::default()) } else { grovel::grovel(target, Some(&lock), &options, terminal) };
        drop((lock, volume));
        // Even after a failure the files should show.
        if method == Method::Stub {
            let mount = !self.no_mount && (is_new || self.watch || self.link == Link::Stub);
            let mounted = present_stubs(&path, is_new, mount, terminal);
            if outcome.is_ok() {
                mounted?;
            }
        }
        let mut report = outcome?;
        if self.watch {
            report = grovel::watch(&Volume::open(&path)?, &options, terminal, |batch| {
                if !terminal.style.json {
                    let _ = terminal.summary(&(), |out| self.conclude(batch, method, out));
                }
            })?;
        }
        let outcome = Outcome { method, dry_run: false, report: &report };
        let exit = terminal.summary(&outcome, |out| self.conclude(&report, method, out))?;
        Ok(if self.watch { Exit::Interrupted } else { exit })
    }

    fn conclude(&self, report: &Report, method: Method, out: &mut dyn Write) -> io::Result<()> {
        let (merged, freed, method) = (count(report.merged, "duplicate"), bytes(report.freed), method.name());
        if !self.watch {
            write!(out, "Scanned {} ({}). ", count(report.files, "file"), bytes(report.bytes))?;
        }
        match report.merged {
            0 => write!(out, "Nothing new to merge.")?,
            _ if self.dry_run => write!(out, "Merging {merged} with --link {method} would free {freed}.")?,
            _ => write!(out, "Merged {merged} as {method} links, which freed {freed}.")?,
        }
        if report.store_files_removed > 0 {
            write!(out, " Removed {} that no link used.", count(report.store_files_removed, "store file"))?;
        }
        if report.freed_ignoring_mtime > 0 {
            write!(out, " --ignore-mtime would free {} more.", bytes(report.freed_ignoring_mtime))?;
        }
        writeln!(out)
    }
}

/// Shows the progress of a look ahead, but leaves naming files to the run that follows it.
struct Progress<'a>(&'a Terminal);

impl crate::monitor::Monitor for Progress<'_> {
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
