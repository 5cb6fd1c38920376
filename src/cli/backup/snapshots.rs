//! The flags of `sis backup` for snapshots, and for disks that do not keep their inode numbers.

use std::ffi::OsString;
use std::path::PathBuf;

use crate::error::{Context, Result};
use crate::source::directory::snapshot;

#[derive(clap::Args)]
#[command(next_help_heading = "Snapshots and disks that move")]
pub struct Snapshots {
    /// Read the sources from a read-only btrfs snapshot, which is made for this and then removed
    ///
    /// The set is the same as without this flag, but shows each subvolume as it was at one moment. Nested subvolumes
    /// are included, and other file systems below the sources are read live, with a warning. It needs root.
    #[arg(long)]
    pub snapshot: bool,

    /// Record this absolute path as the set's root, in place of where the sources are now
    ///
    /// Snapshots that are mounted at another path each time then make one series, and unchanged files are not read
    /// again. For several sources it stands for their nearest common ancestor. For one file it is that file's path, or
    /// with a final / its directory. Exclude patterns may start with either path.
    #[arg(long, value_name = "PATH")]
    pub as_path: Option<PathBuf>,

    /// Take a file for unchanged if its size and mtime are, whatever its inode number and ctime
    ///
    /// This is for FAT and network disks, and for copies of a tree. A change that keeps both size and mtime is missed.
    #[arg(long)]
    pub ignore_inode: bool,

    /// How --snapshot starts the process that clears up after a kill
    #[arg(long, value_name = "NAME", hide = true, exclusive = true)]
    remove_snapshots: Option<OsString>,
}

impl Snapshots {
    /// `None` unless this is the process that clears up.
    pub fn clear_up(&self) -> Option<Result<()>> {
        self.remove_snapshots.as_ref().map(|name| snapshot::watch(name).context("remove", name))
    }
}
