//! `--link hard`. A new name for the first file is made in `.sis/` and swapped with the duplicate's in one step, so
//! the user's name never lacks its content, and a swap that lost a race can be undone.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Mutex;

use rustix::fs::{AtFlags, CWD, RenameFlags, linkat, renameat_with, unlinkat};

use super::{JoinResult, LeasedFile, Linker, Merger, Original};
use crate::parallel::lock;
use crate::tree::Status;
use crate::tree::meta::{Inode, proc_path};
use crate::volume::bytes::equal;
use crate::volume::swap::Swap;
use crate::volume::{Volume, guard};

pub struct HardLinks<'a> {
    volume: &'a Volume,
    /// Swaps run one at a time. Otherwise one could save the mtime that another had just given the directory.
    one_at_a_time: Mutex<()>,
}

/// Returns whether two files have the same xattrs and bytes. The caller has already compared their mode, owner and
/// mtime.
pub fn could_share_inode(merger: &Merger<'_>, original: &Original, open: &LeasedFile) -> io::Result<bool> {
    let xattrs = |file: &File| Inode::Open(file.as_fd()).xattrs();
    let proceed = || original.first.iter().chain([open]).try_for_each(|held| merger.proceed(held));
    Ok(xattrs(original.file()?)? == xattrs(&open.file)?
        && equal(original.file()?, &open.file, open.status.size, proceed)?)
}

impl<'a> HardLinks<'a> {
    pub fn new(volume: &'a Volume) -> Self {
        Self { volume, one_at_a_time: Mutex::default() }
    }

    fn parent(&self, path: &Path) -> io::Result<(File, Status)> {
        let directory = self.volume.tree.read(path.parent().unwrap_or(path))?;
        Status::of(&directory).map(|status| (directory, status))
    }

    fn swap(&self, swap: &Swap, path: &Path, first: &LeasedFile, open: &LeasedFile) -> io::Result<()> {
        let private = &self.volume.private;
        let spare = swap.name();
        let (directory, status) = self.parent(path)?;
        let name = path.file_name().unwrap_or_default();
        let exchange = || renameat_with(private, &spare, &directory, name, RenameFlags::EXCHANGE);
        exchange()?;
        let verify = || {
            if Status::at(private, spare.as_ref())?.stamp.identity() == open.status.stamp.identity() {
                first.file.intact().and(open.file.intact())
            } else {
                Err(guard::changed())
            }
        };
        let verdict = verify().or_else(|error| exchange().map_err(io::Error::from).and(Err(error)));
        match Inode::Open(directory.as_fd()).set_mtime(status.meta.mtime) {
            // Only its owner can give a directory an mtime.
            Err(error) if error.kind() != io::ErrorKind::PermissionDenied => {
                swap.must_stay.set(true);
                Err(error)
            }
            _ => verdict,
        }
    }
}

impl Linker for HardLinks<'_> {
    fn keep(&self, _: &Merger<'_>, _: &LeasedFile) -> io::Result<Option<(Original, u64)>> {
        Ok(Some((Original { stored: None, store_file: None, first: None }, 0)))
    }

    fn join(&self, merger: &Merger<'_>, original: &Original, open: &LeasedFile) -> io::Result<JoinResult> {
        let Some(first) = &original.first else { return Ok(JoinResult::Full) };
        if !could_share_inode(merger, original, open)? {
            return Ok(JoinResult::Differs);
        }
        let _turn = lock(&self.one_at_a_time);
        let mut swaps = Vec::new();
        let mut replace = || {
            // All new names are made before any is swapped, so that the limit on links never splits the names of one
            // inode.
            for (serial, path) in merger.names(open.id).into_iter().map(|id| merger.tree.path(id)).enumerate() {
                let (directory, status) = self.parent(&path)?;
                let swap = Swap {
                    directory: self.volume.key(&directory, &status),
                    mtime: status.meta.mtime,
                    serial,
                    must_stay: false.into(),
                };
                linkat(CWD, proc_path(first.file.as_fd()), &self.volume.private, swap.name(), AtFlags::SYMLINK_FOLLOW)?;
                swaps.push((swap, path));
            }
            swaps.iter().try_for_each(|(swap, path)| self.swap(swap, path, first, open))
        };
        let result = replace();
        for (swap, _) in swaps.iter().filter(|(swap, _)| !swap.must_stay.get()) {
            unlinkat(&self.volume.private, swap.name(), AtFlags::empty())?;
        }
        match result {
            Ok(()) => Ok(JoinResult::Merged(open.status.allocated)),
            Err(error) if error.kind() == io::ErrorKind::TooManyLinks => Ok(JoinResult::Full),
            Err(error) => Err(error),
        }
    }
}
