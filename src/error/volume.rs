//! What can be wrong with a volume.

use std::path::{Path, PathBuf};

use super::Error;
use crate::text::{quoted, shown};

/// What is wrong with a volume, or with what was asked of it. A `volume` field is its path, for the advice.
#[derive(Debug, Clone, thiserror::Error)]
pub enum VolumeError {
    /// The directory has no valid marker.
    #[error("not a sis volume; `sis dedupe-dir` makes one")]
    NotAVolume,
    /// The command takes a volume's top directory.
    #[error("this is only a part of a volume; give its top directory, {}", quoted(volume))]
    Inside { volume: PathBuf },
    /// The volume was expanded or deleted beneath a command that kept running.
    #[error("this is no longer a volume: it was expanded, moved or deleted")]
    Gone,
    /// Another command has had the lock for all of `--wait`.
    #[error(
        "the volume is locked: another sis is at work on it; try again when that has ended, or with a longer --wait"
    )]
    Busy,
    /// All of a volume is there but its marker.
    #[error(
        "the volume's marker, .sis/volume, is lost or damaged; `sis check --repair {}` writes it again",
        quoted(volume)
    )]
    LostMarker { volume: PathBuf },
    /// A later release wrote the marker or the catalog.
    #[error("the volume has format {0}, which needs a newer sis")]
    Newer(u32),
    /// Only its owner changes a volume.
    #[error("the volume belongs to user {0}, and only its owner may change it; try `sudo -u '#{0}' sis ...`")]
    NotOwner(u32),
    /// A volume has one link method for life.
    #[error(
        "the volume's links are made with `{has}`, not `{asked}`; to change that, first run `sis expand {}`",
        quoted(volume)
    )]
    OtherMethod { has: &'static str, asked: &'static str, volume: PathBuf },
    /// The name `.sis` is in use.
    #[error("`.sis` here is not a volume's, so it is user data and in the way; rename it")]
    NameTaken,
    /// The path leads into the volume's own files.
    #[error("this is inside a volume's private `.sis` directory")]
    Private,
    /// Clones need reflinks.
    #[error("this file system cannot share blocks between files, as btrfs and XFS can; try `--link stub`")]
    NoClones,
    /// A clone volume needs more than reflinks.
    #[error(
        "this file system can clone files, but cannot deduplicate them or show which blocks they share, as btrfs and \
         XFS can; try `--link stub`"
    )]
    OnlyClones,
    /// A volume knows its files by their inode numbers.
    #[error(
        "{} and {} are different files with one inode number, as on a mount that joins several disks; a volume \
         cannot tell them apart, so use one on each disk instead. `sis backup` and `sis cp` can read this tree",
        shown(one),
        shown(other)
    )]
    SharedInode { one: PathBuf, other: PathBuf },
    /// Stubs need xattrs.
    #[error("this file system has no user xattrs, which stubs need")]
    NoXattrs,
    /// The tree cannot move into or out of `.sis/`.
    #[error("cannot move the tree: {}: {cause}; nothing was changed", shown(path))]
    Immovable { path: PathBuf, cause: String },
    /// A command died while it was moving the tree.
    #[error("a command was stopped while it moved the tree; run `sis check --repair {}`", quoted(volume))]
    HalfMoved { volume: PathBuf },
    /// The filter that serves the volume is of a release that knows of no fill.
    #[error("an older sis has it mounted, which cannot fill it; first run `sis unmount {}`", quoted(volume))]
    OldFilter { volume: PathBuf },
    /// The fill is held up. This says why, and what to do.
    #[error("the fill cannot end: {0}")]
    Unfilled(String),
    /// The catalog cannot be read or written.
    #[error("cannot use the catalog: {cause}; `sis check --repair {}` rebuilds it", quoted(volume))]
    Catalog { cause: String, volume: PathBuf },
    /// Links are damaged, and going on could lose what is left of them.
    #[error("{}; see `sis check {}`", cause, quoted(volume))]
    Damaged { cause: String, volume: PathBuf },
}

impl VolumeError {
    pub fn at(self, path: &Path) -> Error {
        Error::Volume { path: path.to_owned(), problem: self }
    }
}
