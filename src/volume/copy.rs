//! `sis cp`, the paper's COPYFILE. Within a volume the source becomes a link, and the copy is one more. Each file
//! of the copy gets its name only when it is complete.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{self, AtFlags, FileType, Mode};
use serde::Serialize;

use super::catalog::{Mark, Stored};
use super::merge::{Merger, Target, inodes, is_clone_of};
use super::{Content, Linking, Method, PRIVATE, Volume, bytes, guard, link};
use crate::error::{Context, Error, Result, is_disk_full};
use crate::monitor::Monitor;
use crate::parallel::{self, lock, unshare};
use crate::text::shown;
use crate::tree::create::{Existing, Staged};
use crate::tree::meta::{Inode, Refused};
use crate::tree::{Admit, EntryId, Kind, Meta, Root, Selection, Status, Tree, Visitor, walk};

#[derive(Default, Serialize)]
pub struct Report {
    pub files: u64,
    pub bytes: u64,
    /// The files of the copy that are links in a volume.
    pub links: u64,
    /// The copy is in no volume that has a store.
    #[serde(skip)]
    pub outside_volume: bool,
}

/// One end of a copy: a path below a root, which is a volume's tree or the directory above.
struct End<'a> {
    volume: Option<&'a Volume>,
    root: &'a Root,
    path: PathBuf,
}

struct Copier<'a> {
    source: End<'a>,
    dest: End<'a>,
    tree: Tree,
    top: EntryId,
    linking: Option<&'a Linking<'a>>,
    same_volume: bool,
    monitor: &'a dyn Monitor,
    report: Mutex<Report>,
    refused: Mutex<bool>,
}

/// Copies a file or a tree with all its metadata to `dest`, or into `dest` if that is a directory.
pub fn copy(source: &Path, dest: &Path, monitor: &dyn Monitor) -> Result<Report> {
    let changing = Volume::enclosing_to_change(dest, monitor)?;
    let reading = Volume::enclosing(source)?;
    let same_volume = (changing.as_ref().zip(reading.as_ref()))
        .is_some_and(|((ours, ..), (theirs, _))| ours.status.stamp.identity() == theirs.status.stamp.identity());
    // A store file that is open outlives its last link, so the source's volume needs no lock.
    let (source_root, dest_root);
    let from = match (&changing, &reading) {
        (Some((volume, ..)), Some((_, path))) if same_volume => End::inside(volume, path),
        (_, Some((volume, path))) => End::inside(volume, path),
        (_, None) => {
            let resolved = source.canonicalize().context("read", source)?;
            let (root, path) = split(if source.is_symlink() { &resolved } else { source }, &resolved)?;
            source_root = root;
            End { volume: None, root: &source_root, path }
        }
    };
    let mut to = match &changing {
        Some((volume, _, path)) => End::inside(volume, path),
        None => {
            let (root, path) = if dest.is_dir() { (Root::open(dest)?, PathBuf::new()) } else { split(dest, dest)? };
            dest_root = root;
            End { volume: None, root: &dest_root, path }
        }
    };
    if to.root.directory(&to.path).is_ok() {
        let resolved = source.canonicalize().unwrap_or_default();
        to.path.push(source.file_name().or(resolved.file_name()).unwrap_or_default());
    }
    let dest = to.root.display(&to.path);
    if to.root.open_at(&to.path, fs::OFlags::PATH).is_ok() || to.volume.is_some() && to.path == Path::new(PRIVATE) {
        return Err(io::Error::from(rustix::io::Errno::EXIST)).context("create", dest);
    }
    to.root.directory(to.path.parent().unwrap_or(&to.path)).context("create", &dest)?;
    from.root.open_at(&from.path, fs::OFlags::PATH).context("read", source)?;

    let mut selection = Selection::default();
    selection.add(&from.path);
    let tree = walk(from.root, &selection, &Steering { end: &from, monitor }, monitor)?;
    let top = tree.find(&from.path).ok_or(io::Error::other("it cannot be copied")).context("read", source)?;
    let links = changing.as_ref().filter(|(volume, ..)| volume.method != Method::Hard);
    if let Some((volume, ..)) = links.filter(|_| same_volume) {
        convert_sources(volume, &tree, top, monitor)?;
    }
    let linking = links.map(|(volume, lock, _)| Linking::begin(volume, lock)).transpose()?;
    let (report, refused) = Default::default();
    let copier =
        Copier { source: from, dest: to, tree, top, linking: linking.as_ref(), same_volume, monitor, report, refused };
    let outcome = copier.run();
    let mut report = unshare(copier.report);
    report.outside_volume = linking.is_none();
    linking.map(Linking::finish).transpose()?;
    outcome.map(|()| report)
}

/// The directory above `path` and the name in it. `resolved` has a name where `path`, such as `.`, has none.
fn split(path: &Path, resolved: &Path) -> Result<(Root, PathBuf)> {
    let path = if path.file_name().is_some() { path } else { resolved };
    let parent = path.parent().unwrap_or(path);
    let open = fs::open(
        Path::new(".").join(parent),
        fs::OFlags::PATH | fs::OFlags::DIRECTORY | fs::OFlags::CLOEXEC,
        Mode::empty(),
    );
    Ok((Root::new(open.context("open the directory", parent)?, parent), path.file_name().unwrap_or_default().into()))
}

/// Makes the plain files among the sources links. One that cannot be, as it is in use, is copied all the same.
fn convert_sources(volume: &Volume, tree: &Tree, top: EntryId, monitor: &dyn Monitor) -> Result<()> {
    struct Silent<'a>(&'a dyn Monitor);
    impl Monitor for Silent<'_> {
        fn interrupted(&self) -> bool {
            self.0.interrupted()
        }
    }
    let (files, names) = inodes(tree, tree.below(top).filter(|&id| tree[id].size() > 0));
    let is_plain =
        |&id: &EntryId| volume.tree.read(&tree.path(id)).is_ok_and(|file| matches!(linked(volume, &file), Ok(None)));
    let plain: Vec<EntryId> = files.into_iter().filter(is_plain).collect();
    super::merge::wait_for_the_clock(plain.iter().map(|&id| &tree[id]));
    let (target, silent) =
        (Target { root: &volume.tree, volume: Some(volume), method: volume.method, rehearse: false }, Silent(monitor));
    let merger = Merger::new(target, tree, &names, &silent);
    let outcome = parallel::for_each(plain, |(): &mut (), id| merger.alone(id));
    merger.finish().and(outcome)
}

/// The content that a file of the volume is a whole link to.
fn linked(volume: &Volume, file: &File) -> io::Result<Option<Stored>> {
    let status = Status::of(file)?;
    if volume.method == Method::Stub {
        return Ok(match volume.content(file, &status)? {
            Content::Link(link) if link.stub.partial.is_none() => Some(link.stored()),
            _ => None,
        });
    }
    let key = volume.key(file, &status);
    let Some(known) = volume.read_catalog(|catalog| catalog.backpointer(key)).map_err(io::Error::other)? else {
        return Ok(None);
    };
    let Ok(store) = volume.store.open(known.stored.digest, known.stored.size) else { return Ok(None) };
    Ok((known.mark == Some(Mark::of(&status)) || is_clone_of(file, &store, status.size)?).then_some(known.stored))
}

impl<'a> End<'a> {
    fn inside(volume: &'a Volume, path: &Path) -> Self {
        Self { volume: Some(volume), root: &volume.tree, path: path.into() }
    }
}

struct Steering<'a> {
    end: &'a End<'a>,
    monitor: &'a dyn Monitor,
}

impl Visitor for Steering<'_> {
    fn admit(&self, directory: &Path, _: &Status, name: &OsStr, status: &Status) -> Admit {
        let End { volume, root, path: top } = self.end;
        let path = directory.join(name);
        let cause = match status.file_type {
            FileType::Directory if name == PRIVATE && Volume::is_marked(root, directory) => return Admit::Skip,
            FileType::Socket => {
                self.monitor.warn(&format!("skipped {}: it is a socket", shown(root.display(&path))));
                return Admit::Skip;
            }
            _ if top.starts_with(&path) => return Admit::Whole,
            _ if status.is_mount_point && volume.is_some() => "it is a mount point",
            FileType::Directory if Volume::hides_its_tree(root, &path) => {
                "it is a stub volume that is not mounted; copy it by itself"
            }
            _ => return Admit::Whole,
        };
        self.monitor.left_out(&root.display(&path), cause);
        Admit::Skip
    }

    fn unreadable(&self, path: &Path, error: &io::Error) {
        self.monitor.left_out(&self.end.root.display(path), &crate::text::cause(error));
    }
}

impl Copier<'_> {
    fn run(&self) -> Result<()> {
        let (tree, all) = (&self.tree, || self.tree.below(self.top));
        self.monitor.phase("copying", Some(all().fold(0, |sum, id| tree[id].size().saturating_add(sum))));
        for id in all().filter(|&id| tree[id].is_directory()) {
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
                self.attempt(id, |parent, name| {
                    self.at(*first, |from, old| Ok(fs::linkat(from, old, parent, name, AtFlags::empty())?))
                })?;
            }
        }
        for id in all().filter(|&id| tree[id].is_directory()).collect::<Vec<_>>().into_iter().rev() {
            self.attempt(id, |_, _| {
                self.apply(Inode::Open(self.dest.root.read(&self.path(id))?.as_fd()), &tree[id].meta)
            })?;
        }
        if *lock(&self.refused) {
            self.monitor.warn("some owners, xattrs or times could not be given to the copy");
        }
        let top = self.dest.path.parent().unwrap_or(&self.dest.path);
        match self.dest.root.read(top) {
            // One file has synced itself.
            Ok(parent) if tree[self.top].file().is_some() => parent.sync_all().context("sync", self.shown(self.top)),
            Ok(parent) => fs::syncfs(parent).context("sync", self.shown(self.top)),
            Err(_) => Ok(()),
        }
    }

    /// Where an entry's copy is, below the destination's root.
    fn path(&self, id: EntryId) -> PathBuf {
        let path = self.tree.path(id);
        self.dest.path.iter().chain(path.strip_prefix(&self.source.path).unwrap_or(&path)).collect()
    }

    fn shown(&self, id: EntryId) -> PathBuf {
        self.dest.root.display(&self.path(id))
    }

    fn at(&self, id: EntryId, work: impl FnOnce(BorrowedFd<'_>, &OsStr) -> io::Result<()>) -> io::Result<()> {
        let path = self.path(id);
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
        let meta = Meta { xattrs: Inode::Open(source.as_fd()).xattrs()?, ..status.meta.clone() };
        let mut copy = Staged::new(parent)?;
        let link = self.give_content(&source, &status, &copy.file)?;
        if Mark::of(&Status::of(&source)?) != Mark::of(&status) {
            return Err(guard::changed());
        }
        self.apply(Inode::Open(copy.file.as_fd()), &meta)?;
        if id == self.top {
            copy.file.sync_all()?;
        }
        copy.publish(name, Existing::Keep)?;
        if let (Some(linking), Some((link, stored))) = (self.linking, link) {
            linking.record(link, stored, &copy.file, self.path(id)).map_err(io::Error::other)?;
        }
        let mut report = lock(&self.report);
        (report.files, report.links) = (report.files + 1, report.links + u64::from(link.is_some()));
        report.bytes = report.bytes.saturating_add(status.size);
        Ok(())
    }

    fn give_content(&self, source: &File, status: &Status, copy: &File) -> io::Result<Option<(super::LinkId, Stored)>> {
        let size = status.size;
        if let Some(linking) = self.linking.filter(|_| self.same_volume)
            && let Some(stored) = linked(linking.volume, source)?
        {
            return Ok(Some((linking.link(copy, Some(source), stored)?, stored)));
        }
        let content = self.source.volume.map_or(Ok(Content::Plain), |volume| volume.content(source, status))?;
        let whole = match &content {
            Content::Plain => source,
            Content::Link(link) if link.stub.partial.is_none() => &link.store,
            Content::Link(link) => {
                return link.copy_out(source, size, copy).map(|()| None);
            }
        };
        let Some(linking) = self.linking.filter(|_| !link::is_hollow(whole)) else {
            return bytes::copy(whole, copy, size).map(|()| None);
        };
        let store = &linking.volume.store;
        let mut staged = store.stage()?;
        bytes::copy(whole, &staged.file, size)?;
        let stop = || if self.monitor.interrupted() { Err(io::Error::other("interrupted")) } else { Ok(()) };
        let stored = Stored { digest: bytes::digest(&staged.file, size, stop)?, size };
        if matches!(&content, Content::Link(link) if link.stored() != stored) {
            return Err(super::damage("its store file is damaged"));
        }
        store.publish(&mut staged, stored.digest)?;
        Ok(Some((linking.link(copy, None, stored)?, stored)))
    }
}
