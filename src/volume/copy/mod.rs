//! `sis cp`, the paper's COPYFILE. Within a volume the source becomes a link, and the copy is one more.

mod content;
mod copier;

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{self, FileType, Mode};
use serde::Serialize;

use super::{Content, Linking, Method, PRIVATE, Volume};
use crate::content::Digest;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::text::{cause, cause_at, shown};
use crate::tree::identity::part_false_links;
use crate::tree::{Admit, Root, Selection, Status, Visitor, walk};
use content::Supply;
use copier::Copier;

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

/// Copies a file or a tree with all its metadata to `dest`, or into `dest` if that is a directory.
pub fn copy(source: &Path, dest: &Path, monitor: &dyn Monitor) -> Result<Report> {
    let changing = Volume::enclosing_to_change(dest, monitor)?;
    let reading = match source.parent().zip(source.file_name()).filter(|_| source.is_symlink()) {
        Some((parent, name)) => Volume::enclosing(parent)?.map(|(volume, inside)| (volume, inside.join(name))),
        None => Volume::enclosing(source)?,
    };
    if let Some((volume, _)) = reading.as_ref().filter(|(volume, path)| !volume.shows_tree && path == Path::new("")) {
        volume.name_strays(monitor)?;
    }
    let same_volume = (changing.as_ref().zip(reading.as_ref()))
        .is_some_and(|((ours, ..), (theirs, _))| ours.status.stamp.identity() == theirs.status.stamp.identity());
    // A store file that is open outlives its last link, so the source's volume needs no lock.
    let (source_root, dest_root);
    let from = match (&changing, &reading) {
        (Some((volume, ..)), Some((_, path))) if same_volume => End::inside(volume, path),
        (_, Some((volume, path))) => End::inside(volume, path),
        (_, None) => {
            let resolved =
                if source.is_symlink() { source.into() } else { source.canonicalize().context("read", source)? };
            let is_followed = !source.is_symlink() && source.components().as_path().is_symlink();
            let (root, path) = split(if is_followed { &resolved } else { source }, &resolved)?;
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
    let mut tree = walk(from.root, &selection, &Steering { end: &from, monitor }, monitor)?;
    part_false_links(&mut tree, from.root, |tree, id| from.digest(&tree.path(id)).ok());
    let top = tree.find(&from.path).ok_or(io::Error::other("it cannot be copied")).context("read", source)?;
    let links = changing.as_ref().filter(|(volume, ..)| volume.method != Method::Hard);
    let supply = Supply::prepare(&from, &tree, top, links.map(|(volume, ..)| volume), monitor)?;
    let linking = links.map(|(volume, lock, _)| Linking::begin(volume, lock)).transpose()?;
    let report = Copier::new([&from, &to], &tree, top, &supply, linking.as_ref(), monitor).run()?;
    linking.map(Linking::finish).transpose().map(|_| report)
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

impl<'a> End<'a> {
    fn inside(volume: &'a Volume, path: &Path) -> Self {
        Self { volume: Some(volume), root: &volume.tree, path: path.into() }
    }

    fn content(&self, file: &File, status: &Status) -> io::Result<Content> {
        self.volume.map_or(Ok(Content::Plain), |volume| volume.content(file, status))
    }

    /// Of the true bytes of the regular file at `path`.
    fn digest(&self, path: &Path) -> io::Result<Digest> {
        let file = self.root.read(path)?;
        let status = Status::of(&file)?;
        self.content(&file, &status)?.digest(&file, status.size, &mut Vec::new())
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
        let path = self.end.root.display(path);
        self.monitor.left_out(&path, &cause_at(&path, error));
    }

    fn lacks_xattrs(&self, path: &Path, error: &io::Error) {
        warn_of_xattrs(&self.end.root.display(path), error, self.monitor);
    }
}

fn warn_of_xattrs(path: &Path, error: &io::Error, monitor: &dyn Monitor) {
    monitor.warn(&format!("could not read the xattrs of {}: {}; all else is copied", shown(path), cause(error)));
}
