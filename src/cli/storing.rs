//! What the commands that add a set share: their flags and their summary.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::Path;

use serde::Serialize;

use super::Terminal;
use crate::archive::{Added, DEFAULT_LEVEL, Location, MAX_LEVEL, Settings};
use crate::error::{Error, Result};
use crate::text::{bytes, count, parse_percent, quoted, shown};

#[derive(clap::Args, Debug)]
pub struct Storing {
    /// A name to choose the set by, beside its number
    #[arg(long, value_name = "NAME")]
    pub name: Option<String>,

    /// Record this as the set's host [default: this machine's name]
    ///
    /// Give it where the name changes, as a container's does. Its sets are then one series to `sis forget`, and a
    /// backup does not read unchanged files again.
    #[arg(long, value_name = "NAME")]
    pub host: Option<OsString>,

    /// Give the set a tag, or several with commas between them; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    pub tags: Vec<String>,

    #[command(flatten)]
    pub packing: Packing,
}

#[derive(clap::Args, Debug)]
pub struct Packing {
    /// How hard to compress, from 1 (fastest) to 19 (smallest; takes about 500 MB of memory for each core)
    #[arg(long, default_value_t = DEFAULT_LEVEL, value_parser = clap::value_parser!(i32).range(1..=i64::from(MAX_LEVEL)))]
    level: i32,

    /// How much parity to add, from 0 to 100 [default: what the archive was made with, or 1]
    ///
    /// Any parity at all makes a damaged run of 4 KiB harmless, wherever it falls. More mends more.
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    parity: Option<u8>,

    /// Encrypt the archive that is written to if it is new, and refuse a plain one
    #[arg(long)]
    encrypt: bool,

    /// Store changed data whole, not as its difference from an earlier version
    ///
    /// A delta is often a tenth of the size or less, but it is lost if its earlier version is. Data that the archive
    /// already has is not stored again, whether it is a delta or not.
    #[arg(long)]
    no_delta: bool,

    /// Fail if there is no archive yet, as when its disk is not mounted, and make nothing
    #[arg(long)]
    no_create: bool,
}

impl Packing {
    pub fn settings(&self, dry_run: bool) -> Settings {
        Settings {
            level: self.level,
            parity: self.parity,
            encrypt: self.encrypt,
            deltas: !self.no_delta,
            create: !self.no_create,
            dry_run,
        }
    }
}

/// Where an archive or a tar is to go. If that is standard output, results go to stderr.
pub fn destination(archive: &Path, terminal: &Terminal) -> Result<Location> {
    let location = Location::new(archive);
    if location.is_stdout() {
        terminal.reserve_stdout()?;
    } else if location.looks_remote() && !archive.exists() {
        return Err(Error::Usage(format!(
            "{} looks like a path on another machine; write that as ssh://HOST/PATH or sftp://HOST/PATH, \
             and for a local file, write {}",
            shown(archive),
            quoted(Path::new(".").join(archive)),
        )));
    }
    Ok(location)
}

/// A new set, as results show it.
#[derive(Serialize)]
pub struct NewSet<'a> {
    set: u64,
    name: Option<&'a str>,
    tags: &'a [String],
    dry_run: bool,
    files: u64,
    directories: u64,
    bytes: u64,
    new_bytes: u64,
    stored_bytes: u64,
    new_archive: bool,
    /// Whether it is an earlier set, which stands for the new one.
    #[serde(skip)]
    is_skipped: bool,
}

impl<'a> NewSet<'a> {
    pub fn new(added: &'a Added, dry_run: bool) -> Self {
        let &Added { ref set, new_archive, directories, new_bytes, stored_bytes, is_skipped } = added;
        let name = set.origin.name.as_deref();
        Self {
            set: set.number,
            name,
            tags: &set.origin.tags,
            dry_run,
            files: set.files,
            directories,
            bytes: set.bytes,
            new_bytes,
            stored_bytes,
            new_archive,
            is_skipped,
        }
    }

    fn description(&self) -> String {
        let name = self.name.map(|name| format!(" ({})", shown(name))).unwrap_or_default();
        let (files, directories) = (count(self.files, "file"), count(self.directories, "directory"));
        format!("set {}{name}: {files} in {directories}, {}", self.set, bytes(self.bytes))
    }

    pub fn write(&self, archive: &str, out: &mut dyn Write) -> io::Result<()> {
        if self.is_skipped {
            let was = if self.dry_run { "would be" } else { "was" };
            writeln!(out, "Nothing has changed since {}", self.description())?;
            return writeln!(out, "No set {was} added to the archive {archive}");
        }
        let (saved, stored) = if self.dry_run { ("Would save", "would be stored") } else { ("Saved", "stored") };
        writeln!(out, "{saved} {}", self.description())?;
        let (new_bytes, stored_bytes) = (bytes(self.new_bytes), bytes(self.stored_bytes));
        let unmade = if self.dry_run && self.new_archive { ", which would be made" } else { "" };
        write!(out, "{new_bytes} of that was new to the archive {archive}{unmade}; {stored_bytes} {stored}")?;
        match self.bytes.checked_sub(self.stored_bytes).filter(|&less| less > 0) {
            Some(less) => writeln!(out, ", {:.1}% saved", (less as f64 / self.bytes as f64 * 1000.0).floor() / 10.0),
            None => writeln!(out),
        }
    }
}
