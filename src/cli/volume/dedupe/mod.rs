//! `sis dedupe-dir`

mod dry_run;

use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::{Exit, Terminal, present_stubs};
use crate::error::{Context, Error, Result, VolumeError};
use crate::filter;
use crate::grovel::{self, Options, Report};
use crate::monitor::Monitor;
use crate::text::{bytes, count, parse_size};
use crate::tree::cloning::Cloning;
use crate::tree::create::Staged;
use crate::tree::disk::SpaceCheck;
use crate::tree::{Patterns, Purpose, Root};
use crate::volume::merge::Target;
use crate::volume::{self, Lock, Method, Volume};
use dry_run::Choice;

#[derive(clap::ValueEnum, Clone, Copy, PartialEq, Eq)]
enum LinkChoice {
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
    #[arg(long, value_enum, value_name = "METHOD", default_value_t = LinkChoice::Auto)]
    link: LinkChoice,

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

    /// Show the groups of equal files that would save most, or with -v all, and change nothing
    #[arg(long)]
    dry_run: bool,
}

fn size(text: &str) -> Result<u64, &'static str> {
    parse_size(text).ok_or("expected a size such as 4096, 64K or 1M")
}

#[derive(Serialize)]
struct Outcome<'a> {
    method: Method,
    dry_run: bool,
    #[serde(flatten)]
    report: &'a Report,
    /// Why nothing was merged, where the user has to choose a method.
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'a str>,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        // A bad pattern must fail before anything is made.
        self.options(Path::new(""))?.excludes.warnings.iter().for_each(|warning| terminal.warn(warning));
        if self.dry_run {
            return self.list_duplicates(terminal);
        }
        if let Some((volume, lock, top)) = Volume::enclosing_to_change(&self.directory, terminal)?
            && !self.replaces(&volume, &top)
        {
            self.check_method_of(&volume)?;
            return self.merge((volume, lock), &top, false, terminal);
        }
        let root = Root::open(&self.directory)?;
        Staged::trial(root.as_fd()).context("write to", &self.directory)?;
        let cloning = Cloning::of(root.as_fd());
        let method = match self.requested() {
            Some(method) => method,
            None if cloning == Cloning::Full => Method::Clone,
            None => match self.offer(&root, cloning, terminal)? {
                Choice::Merge(method) => method,
                Choice::Stop(exit) => return Ok(exit),
            },
        };
        self.check_flags_for(method)?;
        if method == Method::Stub && !self.no_mount {
            filter::available(&self.directory)?;
        }
        if method == Method::Clone {
            volume::require_clones(cloning, &self.directory)?;
        }
        if Volume::open(&self.directory).is_ok_and(|volume| self.replaces(&volume, Path::new(""))) {
            volume::expand(&self.directory, SpaceCheck::On, terminal)?;
        }
        self.merge(Volume::create(&self.directory, method, terminal)?, Path::new(""), true, terminal)
    }

    fn requested(&self) -> Option<Method> {
        match self.link {
            LinkChoice::Auto => None,
            LinkChoice::Clone => Some(Method::Clone),
            LinkChoice::Stub => Some(Method::Stub),
            LinkChoice::Hard => Some(Method::Hard),
        }
    }

    /// Returns whether a new volume is to replace this one. Hard links stay as they are under any other method, so a
    /// hard volume can simply be replaced.
    fn replaces(&self, volume: &Volume, top: &Path) -> bool {
        volume.method == Method::Hard
            && matches!(self.link, LinkChoice::Clone | LinkChoice::Stub)
            && top == Path::new("")
    }

    fn options(&self, top: &Path) -> Result<Options> {
        let absolute = std::path::absolute(&self.directory).context("find", &self.directory)?;
        let excludes = Patterns::new(Purpose::Exclude, &absolute, &[(&self.directory, Path::new(""))], &self.exclude)?;
        Ok(Options { top: top.into(), excludes, min_size: self.min_size, ignore_mtime: self.ignore_mtime })
    }

    fn check_flags_for(&self, method: Method) -> Result<()> {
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

    fn check_method_of(&self, volume: &Volume) -> Result<()> {
        match self.requested().filter(|&requested| requested != volume.method) {
            Some(requested) => Err(volume.error(VolumeError::OtherMethod {
                has: volume.method.name(),
                asked: requested.name(),
                volume: volume.path(),
            })),
            None => self.check_flags_for(volume.method),
        }
    }

    fn merge(&self, mut held: (Volume, Lock), top: &Path, is_new: bool, terminal: &Terminal) -> Result<Exit> {
        let method = held.0.method;
        let path = held.0.path();
        let options = self.options(top)?;
        held.0.tree.directory(top).context("open the directory", &self.directory)?;
        let mount =
            !self.no_mount && held.0.mounted.is_none() && (is_new || self.watch || self.link == LinkChoice::Stub);
        if method == Method::Stub && (is_new || mount) {
            // The files show again at once, and are merged beneath the mount.
            drop(held);
            present_stubs(&path, is_new, mount, terminal)?;
            held = Volume::open_to_change(&path, terminal)?;
        }
        let (volume, lock) = held;
        let report = if self.watch {
            drop(lock);
            grovel::watch(&volume, &options, terminal, |batch| {
                if !terminal.style.json {
                    let _ = terminal.summary(&(), |out| self.write_summary(batch, method, out));
                }
            })?
        } else {
            grovel::grovel(Target::real(&volume), Some(&lock), &options, terminal)?
        };
        let outcome = Outcome { method, dry_run: false, report: &report, error: None };
        let exit = terminal.summary(&outcome, |out| self.write_summary(&report, method, out))?;
        Ok(if self.watch { Exit::Interrupted } else { exit })
    }

    fn write_summary(&self, report: &Report, method: Method, out: &mut dyn Write) -> io::Result<()> {
        let merged = count(report.merged, "duplicate");
        let freed = bytes(report.freed_bytes);
        let method = method.name();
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
