//! `sis backup`

mod choice;
mod snapshots;
mod streams;

use std::ffi::OsString;
use std::path::PathBuf;

use serde::Serialize;

use super::secret::Passphrase;
use super::storing::{NewSet, Storing, destination};
use super::{Exit, Terminal};
use crate::backup::{Request, backup};
use crate::error::{Error, Result};
use crate::lists;
use crate::source::directory::Sources;
use crate::text::{bytes, count};

/// Save files and directories as a new set in an archive
///
/// Each content is stored once, whatever the number of paths or sets that have it. Only files that changed since the
/// last set of the same host and source are read. The set's root is the sources' nearest common ancestor; for one
/// directory, that directory.
///
/// ARCHIVE is made if it is new, which is said even with --quiet. It is one file, unless it ends in / or is a directory
/// already. On another machine it is ssh://HOST/PATH, sftp://HOST/PATH, rclone:REMOTE:PATH or s3://BUCKET/PREFIX. With -
/// it goes to standard output.
#[derive(clap::Args)]
#[command(
    override_usage = "sis backup [OPTIONS] <SOURCE>... <ARCHIVE>\n       sis backup [OPTIONS] --stdin <ARCHIVE>",
    after_long_help = "\
Examples:
  sis backup releases releases.sis
  sis backup /etc /home /mnt/backup/ --exclude .cache/ --name before-upgrade
  sis backup --encrypt --password-file key.txt /srv s3://backups/web
  sis backup --stdin-from-command 'pg_dump shop' --stdin-filename shop.sql /mnt/backup/
  sis backup --files-from list.txt - > chosen.sis"
)]
pub struct Args {
    /// The files and directories to save, and last the archive
    #[arg(value_name = "SOURCE|ARCHIVE", required = true)]
    paths: Vec<PathBuf>,

    /// Leave out what matches this pattern, in gitignore syntax
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,

    /// Read such patterns from a file, one on each line
    #[arg(long, value_name = "FILE")]
    exclude_from: Vec<PathBuf>,

    /// Read more sources from a file (- is standard input), one on each line or separated by NULs
    #[arg(long, value_name = "FILE")]
    files_from: Vec<PathBuf>,

    /// Save mount points below the sources as empty directories
    #[arg(long)]
    one_file_system: bool,

    /// Read every file, even if its size, times and inode say that it has not changed
    ///
    /// What the archive has is still not stored again: `sis check --repair` is what finds damage there.
    #[arg(long)]
    rehash: bool,

    /// Add no set if it would equal the newest one of the same host and source
    ///
    /// The summary then names that set, which stands for this backup.
    #[arg(long)]
    skip_if_unchanged: bool,

    /// Read and compress, say what that would add, and write nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    storing: Storing,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    snapshots: snapshots::Snapshots,

    #[command(flatten)]
    excluding: choice::Excluding,

    #[command(flatten)]
    streams: streams::Streams,
}

#[derive(Serialize)]
struct Outcome<'a> {
    #[serde(flatten)]
    set: NewSet<'a>,
    skipped: bool,
    read_files: u64,
    read_bytes: u64,
}

impl Args {
    pub fn run(mut self, terminal: &Terminal) -> Result<Exit> {
        if let Some(outcome) = self.snapshots.clear_up() {
            return outcome.map(|()| Exit::Done);
        }
        let stream = self.streams.stream(self.files_from.iter().chain(&self.exclude_from), &self.passphrase)?;
        let archive = self.paths.pop();
        let archive = archive.filter(|_| !self.paths.is_empty() || !self.files_from.is_empty() || stream.is_some());
        let archive = archive.ok_or_else(|| {
            Error::Usage("both a source and an archive are needed: sis backup SOURCE... ARCHIVE".into())
        })?;
        if self.paths.iter().any(|source| source.as_os_str() == "-") {
            return Err(Error::Usage(
                "- cannot be a source; `sis backup --stdin ARCHIVE` saves standard input as one file, and \
                 `sis import - ARCHIVE` reads a tar from it"
                    .into(),
            ));
        }
        let mut sources = Sources { named: self.paths, one_file_system: self.one_file_system, ..Sources::default() };
        self.excluding.add_to(&mut sources);
        sources.read_special = self.streams.read_special;
        for file in &self.exclude_from {
            sources.excludes.extend(lists::patterns(file)?);
        }
        sources.excludes.extend(lists::as_patterns(&self.exclude));
        for file in &self.files_from {
            sources.listed.extend(lists::paths(file)?);
        }
        let request = Request {
            sources,
            stream,
            settings: self.storing.packing.settings(self.dry_run),
            name: self.storing.name,
            host: self.storing.host,
            tags: self.storing.tags,
            rehash: self.rehash,
            ignore_inode: self.snapshots.ignore_inode,
            as_path: self.snapshots.as_path,
            snapshot: self.snapshots.snapshot,
            skip_if_unchanged: self.skip_if_unchanged,
            refuse_empty: false,
        };
        terminal.begin_verdicts();
        let summary = backup(&request, &destination(&archive, terminal)?, &self.passphrase.unlock()?, terminal)?;
        let (added, read) = (&summary.added, summary.read);
        let outcome = Outcome {
            set: NewSet::new(added, self.dry_run),
            skipped: added.is_skipped,
            read_files: read.files,
            read_bytes: read.bytes,
        };
        let archive = terminal.name_archive(&archive);
        terminal.summary(&outcome, |out| {
            writeln!(out, "Read {}, {}", count(read.files, "file"), bytes(read.bytes))?;
            outcome.set.write(&archive, out)
        })
    }
}
