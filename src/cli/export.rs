//! `sis export`

use std::path::PathBuf;

use super::choosing::{self, Choosing};
use super::describe::{SetInfo, WithSet};
use super::secret::Passphrase;
use super::storing::destination;
use super::{Exit, Terminal};
use crate::archive::{Access, Choice};
use crate::error::{Error, Result};
use crate::export::export;
use crate::text::{bytes, count, quoted};
use crate::tree::create::Existing;

/// Programs, and the endings of names that promise their format.
const COMPRESSORS: [(&str, [&str; 2]); 4] =
    [("gzip", ["gz", "tgz"]), ("xz", ["xz", "txz"]), ("zstd", ["zst", "tzst"]), ("bzip2", ["bz2", "tbz2"])];

/// Write a set as a tar that GNU tar and bsdtar extract
///
/// The tar is in PAX format, neither compressed nor encrypted. It has all that the set has: owners, times to the
/// nanosecond, hard links, holes, devices, xattrs and ACLs. To be put in order, the contents of a large set pass
/// through an unnamed file of up to 4 GB in TMPDIR or /var/tmp.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis export releases.sis v1.0.tar --set v1.0
  sis export releases.sis - | zstd > latest.tar.zst")]
pub struct Args {
    /// The archive
    archive: PathBuf,

    /// The tar to write; - is standard output
    tar: PathBuf,

    /// The set, by number or name
    #[arg(long, default_value = "latest")]
    set: Choice,

    /// Replace TAR if it exists, once the new one is whole
    #[arg(long)]
    overwrite: bool,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let tar = destination(&self.tar, terminal)?;
        let ending = self.tar.extension().unwrap_or_default();
        if let Some((program, _)) = COMPRESSORS.iter().find(|(_, endings)| endings.iter().any(|it| ending == *it)) {
            let (archive, tar) = (quoted(&self.archive), quoted(&self.tar));
            return Err(Error::Usage(format!(
                "export does not compress; try: sis export {archive} - | {program} > {tar}"
            )));
        }
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let existing = if self.overwrite { Existing::Replace } else { Existing::Keep };
        let set = choosing::one(&archive, &self.set, &self.choosing.filter()?)?;
        let summary = export(&archive, &set, &tar, existing)?;
        let archive = terminal.name_archive(&self.archive);
        let exit = terminal.summary(&WithSet { result: &summary, set_info: SetInfo(&set) }, |out| {
            writeln!(out, "Set {}", SetInfo(&set))?;
            let (files, size, tar_size) =
                (count(summary.files, "file"), bytes(summary.bytes), bytes(summary.tar_bytes));
            writeln!(out, "Exported set {}: {files} ({size}) in a tar of {tar_size}, from {archive}", summary.set)
        })?;
        Ok(if summary.damaged { Exit::Damage } else { exit })
    }
}
