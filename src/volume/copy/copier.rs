//! Making the entries of a copy. A file, or the top of a tree, gets its name only when it is complete.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{self, AtFlags, FileType, Mode};

use super::content::Supply;
use super::{End, Report};
use crate::error::{Context, Error, Result, is_disk_full};
use crate::monitor::Monitor;
use crate::parallel::{self, lock, unshare};
use crate::tree::create::{self, Existing, Staged};
use crate::tree::meta::{Inode, Refused, proc_path};
use crate::tree::{EntryId, Kind, Meta, Root, Selection, Status, Tree};
use crate::volume::catalog::Mark;
use crate::volume::scan::{Scan, inodes};
use crate::volume::{Linking, guard};

pub struct Copier<'a> {
    source: &'a End<'a>,
    dest: &'a End<'a>,
    /// Where the copy is while it is made. For a tree the name follows from the final one, so that the next run finds
    /// what a killed one left.
    building: PathBuf,
    tree: &'a Tree,
    top: EntryId,
    supply: &'a Supply<'a>,
    linking: Option<&'a Linking<'a>>,
    monitor: &'a dyn Monitor,
    report: Mutex<Report>,
    refused: Mutex<bool>,
}

impl<'a> Copier<'a> {
    pub fn new(
        [source, dest]: [&'a End<'a>; 2],
        tree: &'a Tree,
        top: EntryId,
        supply: &'a Supply<'a>,
        linking: Option<&'a Linking<'a>>,
        monitor: &'a dyn Monitor,
    ) -> Self {
        let name = dest.path.file_name().unwrap_or_default();
        let temporary = || OsString::from(format!(".sis-copy-{}", &blake3::hash(name.as_bytes()).to_hex()[..16]));
        let building = dest.path.with_file_name(if tree[top].is_directory() { temporary() } else { name.into() });
        let report = Mutex::new(Report { outside_volume: linking.is_none(), ..Report::default() });
        Self { source, dest, building, tree, top, supply, linking, monitor, report, refused: false.into() }
    }

    pub fn run(self) -> Result<Report> {
        let (shown, above) = (self.shown(self.top), self.dest.path.parent().unwrap_or(&self.dest.path));
        if self.tree[self.top].is_directory() {
            self.clear().context("remove what an earlier copy left for", &shown)?;
            self.at(self.top, |parent, name| Ok(fs::mkdirat(parent, name, Mode::RWXU)?)).context("create", &shown)?;
            let top = self.dest.root.read(&self.building).context("open", &shown)?;
            top.try_lock().context("lock", &shown)?;
            let name = self.dest.path.file_name().unwrap_or_default();
            let outcome = self.copy_all().and_then(|()| {
                fs::syncfs(&top).context("sync", &shown)?;
                self.at(self.top, |parent, from| create::rename(parent, from, name, Existing::Keep))
                    .context("create", &shown)
            });
            drop(top);
            outcome.inspect_err(|_| drop(self.clear()))?;
        } else {
            self.copy_all()?;
        }
        self.dest.root.directory(above).and_then(create::sync_directory).context("sync", &shown)?;
        if unshare(self.refused) {
            self.monitor.warn("some owners, modes, xattrs or times could not be given to the copy");
        }
        Ok(unshare(self.report))
    }

    /// Removes an unfinished tree, unless another process is at work on it.
    fn clear(&self) -> io::Result<()> {
        let top = match self.dest.root.read(&self.building) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            other => other?,
        };
        top.try_lock()?;
        let root = Root::new(top.into(), &self.building);
        let directories = Scan::of(&root, &Selection::everything(), &|_, _, status| status.file_type.is_dir(), &());
        for tree in directories.iter().map(|scan| &scan.tree) {
            tree.ids().try_for_each(|id| Inode::Open(root.read(&tree.path(id))?.as_fd()).set_mode(0o700))?;
        }
        self.at(self.top, |parent, name| std::fs::remove_dir_all(proc_path(parent).join(name)))
    }

    fn copy_all(&self) -> Result<()> {
        let (tree, all) = (self.tree, || self.tree.below(self.top));
        self.monitor.phase("copying", Some(all().fold(0, |sum, id| tree[id].size().saturating_add(sum))));
        for id in all().skip(1).filter(|&id| tree[id].is_directory()) {
            self.at(id, |parent, name| Ok(fs::mkdirat(parent, name, Mode::RWXU)?)).context("create", self.shown(id))?;
        }
        let (firsts, names) = inodes(tree, all().filter(|&id| !tree[id].is_directory()));
        parallel::for_each(firsts, |(): &mut (), id| {
            self.attempt(id, |parent, name| self.copy_entry(id, parent, name))?;
            self.monitor.advance(tree[id].size());
            Ok(())
        })?;
        for (first, others) in names.values().filter_map(|names| names.split_first()) {
            for &id in others {
                self.attempt(id, |parent, name| self.link(*first, id, parent, name))?;
            }
        }
        for id in all().filter(|&id| tree[id].is_directory()).collect::<Vec<_>>().into_iter().rev() {
            self.attempt(id, |_, _| {
                self.apply(Inode::Open(self.dest.root.read(&self.path(&self.building, id))?.as_fd()), &tree[id].meta)
            })?;
        }
        Ok(())
    }

    /// Makes another name of the copy of `first`, or where that fails, a copy of its own.
    fn link(&self, first: EntryId, id: EntryId, parent: BorrowedFd<'_>, name: &OsStr) -> io::Result<()> {
        let linked = self.at(first, |from, old| Ok(fs::linkat(from, old, parent, name, AtFlags::empty())?));
        linked.or_else(|refusal| {
            self.copy_entry(id, parent, name)?;
            let path = crate::text::shown(self.shown(id));
            self.monitor.warn(&format!("{path} is a copy, as it cannot be a hard link: {}", guard::cause(&refusal)));
            Ok(())
        })
    }

    /// Where an entry's copy is if the top is at `top`, below the destination's root.
    fn path(&self, top: &Path, id: EntryId) -> PathBuf {
        let path = self.tree.path(id);
        top.iter().chain(path.strip_prefix(&self.source.path).unwrap_or(&path)).collect()
    }

    fn shown(&self, id: EntryId) -> PathBuf {
        self.dest.root.display(&self.path(&self.dest.path, id))
    }

    fn at(&self, id: EntryId, work: impl FnOnce(BorrowedFd<'_>, &OsStr) -> io::Result<()>) -> io::Result<()> {
        let path = self.path(&self.building, id);
        work(self.dest.root.directory(path.parent().unwrap_or(&path))?.as_fd(), path.file_name().unwrap_or_default())
    }

    /// Names an entry that fails and goes on, unless it is the only one or the disk is full.
    fn attempt(&self, id: EntryId, work: impl FnOnce(BorrowedFd<'_>, &OsStr) -> io::Result<()>) -> Result<()> {
        let result = self.at(id, work);
        self.monitor.proceed()?;
        let source = self.source.root.display(&self.tree.path(id));
        match result {
            Err(error) if is_disk_full(&error) => {
                Err(Error::Io { action: "write", path: self.shown(id), source: error })
            }
            Err(error) if id == self.top => Err(error).context("copy", source),
            Err(error) => {
                self.monitor.left_out(&source, &guard::cause(&error));
                Ok(())
            }
            Ok(()) => Ok(()),
        }
    }

    fn apply(&self, inode: Inode<'_>, meta: &Meta) -> io::Result<()> {
        *lock(&self.refused) |= inode.apply(meta)? != Refused::default();
        Ok(())
    }

    fn copy_entry(&self, id: EntryId, parent: BorrowedFd<'_>, name: &OsStr) -> io::Result<()> {
        let node = |kind, device: Option<crate::tree::Device>| {
            let device = device.map_or(0, |device| fs::makedev(device.major, device.minor));
            fs::mknodat(parent, name, kind, Mode::RUSR, device)
        };
        match &self.tree[id].kind {
            Kind::File(_) | Kind::Directory => return self.copy_file(id, parent, name),
            Kind::Symlink(target) => fs::symlinkat(&**target, parent, name),
            Kind::Fifo => node(FileType::Fifo, None),
            Kind::CharDevice(device) => node(FileType::CharacterDevice, Some(*device)),
            Kind::BlockDevice(device) => node(FileType::BlockDevice, Some(*device)),
        }?;
        self.apply(Inode::Named(parent, name), &self.tree[id].meta)
    }

    fn copy_file(&self, id: EntryId, parent: BorrowedFd<'_>, name: &OsStr) -> io::Result<()> {
        let source = self.source.root.read(&self.tree.path(id))?;
        let status = Status::of(&source)?;
        if status.file_type != FileType::RegularFile {
            return Err(guard::changed());
        }
        let (xattrs, failure) = Inode::Open(source.as_fd()).readable_xattrs();
        if let Some(error) = failure {
            super::warn_of_xattrs(&self.source.root.display(&self.tree.path(id)), &error, self.monitor);
        }
        let meta = Meta { xattrs, ..status.meta.clone() };
        let mut copy = Staged::new(parent)?;
        let link = self.supply.give(id, &source, &status, &copy.file, self.linking)?;
        if Mark::of(&Status::of(&source)?) != Mark::of(&status) {
            return Err(guard::changed());
        }
        copy.finish()?;
        self.apply(Inode::Open(copy.file.as_fd()), &meta)?;
        if copy.file.metadata()?.len() != status.size {
            return Err(create::not_kept());
        }
        if id == self.top {
            copy.file.sync_all()?;
        }
        copy.publish(name, Existing::Keep)?;
        if let (Some(linking), Some((link, stored))) = (self.linking, link) {
            linking.record(link, stored, &copy.file, self.path(&self.dest.path, id)).map_err(io::Error::other)?;
        }
        let mut report = lock(&self.report);
        (report.files, report.links) = (report.files + 1, report.links + u64::from(link.is_some()));
        report.bytes = report.bytes.saturating_add(status.size);
        Ok(())
    }
}
