//! `--link hard`. A new name for the first file is made in `.sis/` and swapped with the duplicate's in one step, so
//! the user's name never lacks its content, and a swap that lost a race can be undone.

use std::cell::Cell;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Mutex;

use rustix::fs::{AtFlags, CWD, RenameFlags, linkat, renameat_with, unlinkat};

use super::{Joined, Linker, Merger, Open, Source};
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::tree::meta::{Inode, proc_path};
use crate::tree::{Status, Time};
use crate::volume::bytes::equal;
use crate::volume::{FileKey, Volume, guard};

const SWAP: &str = "swap";

pub struct HardLinks<'a> {
    volume: &'a Volume,
    /// Two swaps in one directory would take each other's mtime for the user's.
    one_at_a_time: Mutex<()>,
}

/// A spare name in `.sis/`. It spells out the mtime that the swap disturbs, for the next run if this one dies.
pub struct Swap {
    directory: FileKey,
    mtime: Time,
    serial: usize,
    /// The mtime could not be put back, so the name stays for the next run.
    is_owed: Cell<bool>,
}

impl Swap {
    fn name(&self) -> String {
        format!("{SWAP}_{}_{}_{}", self.directory.0, self.mtime.as_nanos(), self.serial)
    }

    pub fn parse(name: &OsStr) -> Option<Self> {
        let [SWAP, directory, mtime, serial] = name.to_str()?.split('_').collect::<Vec<_>>()[..] else { return None };
        let (directory, mtime) = (FileKey(directory.parse().ok()?), Time::from_nanos(mtime.parse().ok()?)?);
        Some(Self { directory, mtime, serial: serial.parse().ok()?, is_owed: true.into() })
    }
}

/// Whether two files could be one inode, their mode, owner and mtime having been found equal already.
pub fn alike(merger: &Merger<'_>, source: &Source, open: &Open) -> io::Result<bool> {
    let xattrs = |file: &File| Inode::Open(file.as_fd()).xattrs();
    let proceed = || source.first.iter().chain([open]).try_for_each(|held| merger.proceed(held));
    Ok(xattrs(source.file()?)? == xattrs(&open.file)? && equal(source.file()?, &open.file, open.status.size, proceed)?)
}

impl<'a> HardLinks<'a> {
    pub fn new(volume: &'a Volume) -> Self {
        Self { volume, one_at_a_time: Mutex::default() }
    }

    fn parent(&self, path: &Path) -> io::Result<(File, Status)> {
        let directory = self.volume.tree.read(path.parent().unwrap_or(path))?;
        Status::of(&directory).map(|status| (directory, status))
    }

    fn swap(&self, swap: &Swap, path: &Path, first: &Open, open: &Open) -> io::Result<()> {
        let (private, spare) = (&self.volume.private, swap.name());
        let ((directory, status), name) = (self.parent(path)?, path.file_name().unwrap_or_default());
        let exchange = || renameat_with(private, &spare, &directory, name, RenameFlags::EXCHANGE);
        exchange()?;
        let verify = || match Status::at(private, spare.as_ref())?.stamp.identity() == open.status.stamp.identity() {
            true => first.file.intact().and(open.file.intact()),
            false => Err(guard::changed()),
        };
        let verdict = verify().or_else(|error| exchange().map_err(io::Error::from).and(Err(error)));
        match Inode::Open(directory.as_fd()).set_mtime(status.meta.mtime) {
            // Only its owner can give a directory an mtime.
            Err(error) if error.kind() != io::ErrorKind::PermissionDenied => {
                swap.is_owed.set(true);
                Err(error)
            }
            _ => verdict,
        }
    }
}

impl Linker for HardLinks<'_> {
    fn keep(&self, _: &Merger<'_>, _: &Open) -> io::Result<Option<(Source, u64)>> {
        Ok(Some((Source { stored: None, store_file: None, first: None }, 0)))
    }

    fn join(&self, merger: &Merger<'_>, source: &Source, open: &Open) -> io::Result<Joined> {
        let Some(first) = &source.first else { return Ok(Joined::Full) };
        if !alike(merger, source, open)? {
            return Ok(Joined::Differs);
        }
        let _turn = lock(&self.one_at_a_time);
        let mut swaps = Vec::new();
        let mut replace = || {
            // All new names first, so that the limit on links never splits the names of one inode.
            for (serial, path) in merger.names(open.id).into_iter().map(|id| merger.tree.path(id)).enumerate() {
                let (directory, status) = self.parent(&path)?;
                let swap = Swap {
                    directory: self.volume.key(&directory, &status),
                    mtime: status.meta.mtime,
                    serial,
                    is_owed: false.into(),
                };
                linkat(CWD, proc_path(first.file.as_fd()), &self.volume.private, swap.name(), AtFlags::SYMLINK_FOLLOW)?;
                swaps.push((swap, path));
            }
            swaps.iter().try_for_each(|(swap, path)| self.swap(swap, path, first, open))
        };
        let result = replace();
        for (swap, _) in swaps.iter().filter(|(swap, _)| !swap.is_owed.get()) {
            unlinkat(&self.volume.private, swap.name(), AtFlags::empty())?;
        }
        match result {
            Ok(()) => Ok(Joined::Merged(open.status.allocated)),
            Err(error) if error.kind() == io::ErrorKind::TooManyLinks => Ok(Joined::Full),
            Err(error) => Err(error),
        }
    }
}

impl Volume {
    /// Removes the temporary names that killed commands left in `.sis/`, and undoes what a swap did to an mtime.
    pub(in crate::volume) fn remove_leftovers(&self, monitor: &dyn Monitor) -> Result<()> {
        let names = self.leftovers()?;
        let swaps: Vec<Swap> = names.iter().filter_map(|name| Swap::parse(name)).collect();
        if !swaps.is_empty() {
            let found = self.locate(&swaps.iter().map(|swap| swap.directory).collect::<Vec<_>>(), monitor)?;
            let put_back = |swap: &Swap| {
                let directory = self.tree.read(found.get(&swap.directory).ok_or_else(guard::changed)?)?;
                // The swap stamped both at once; any later change to the directory is the user's.
                let swapped = Status::at(&self.private, swap.name().as_ref())?.stamp.ctime;
                match swapped.is_clearly_before(Status::of(&directory)?.meta.mtime) {
                    true => Ok(()),
                    false => Inode::Open(directory.as_fd()).set_mtime(swap.mtime),
                }
            };
            swaps.iter().for_each(|swap| drop(put_back(swap)));
        }
        names.iter().try_for_each(|name| {
            unlinkat(&self.private, name, AtFlags::empty()).context("remove", self.private.display(name.as_ref()))
        })
    }
}
