//! A set against a directory, as a backup would see that. A file is read whenever its size leaves the question open.

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use super::{Difference, compare, pairs};
use crate::archive::{Access, Archive, Origin, Set};
use crate::backup::{Source, Sources};
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::text::cause;
use crate::tree::{Entry, FileData, Kind};

/// Without a `directory`, the set's own sources. What cannot be read is reported, and is no difference.
pub fn with_directory(archive: &Archive, set: &Set, directory: Option<&Path>) -> Result<Vec<Difference>> {
    let monitor = &Noting { inner: archive.monitor(), left_out: Mutex::default() };
    let source = open(set, directory, monitor)?;
    let old = archive.tree(set)?;
    monitor.phase("scanning", None);
    let mut new = source.walk(archive.location().landmark(Access::Read).as_ref(), monitor)?;
    let files = pairs(&old, &new).filter_map(|(left, right)| {
        let (old_size, right) = (old[left?].file()?.size, right?);
        Some((right, new[right].file()?.size == old_size))
    });
    let files: Vec<_> = files.collect();
    let sizes = files.iter().filter(|(_, is_same_size)| *is_same_size).map(|&(id, _)| new[id].size());
    monitor.phase("comparing", Some(sizes.fold(0, u64::saturating_add)));
    let shared = Mutex::new(&mut new);
    parallel::for_each(files, |buffer: &mut Vec<u8>, (id, is_same_size)| {
        archive.monitor().proceed()?;
        let (path, mut entry) = {
            let tree = lock(&shared);
            (tree.path(id), tree[id].clone())
        };
        match read(&source, &path, &mut entry, is_same_size.then_some(buffer)) {
            Ok(()) => lock(&shared)[id] = entry.clone(),
            Err(error) => monitor.left_out(&source.display(&path), &cause(&error)),
        }
        monitor.advance(if is_same_size { entry.size() } else { 0 });
        Ok(())
    })?;
    source.part_false_links(&mut new);
    for path in source.report_lacking_xattrs("they are not compared", monitor) {
        if let Some((left, right)) = old.find(&path).zip(new.find(&path)) {
            new[right].meta.xattrs = old[left].meta.xattrs.clone();
        }
    }
    let mut differences = compare(&old, &new);
    let unknown = lock(&monitor.left_out);
    differences.retain(|it| !source.display(&it.path.0).ancestors().any(|path| unknown.contains(path)));
    Ok(differences)
}

fn open(set: &Set, directory: Option<&Path>, monitor: &dyn Monitor) -> Result<Source> {
    let Origin { root, sources, selection, .. } = &set.origin;
    let parts = BTreeSet::from_iter(sources.iter().cloned());
    // A set names only its first few sources.
    let is_known = root.is_absolute() && root.is_dir() && Origin::now(None, root, &parts)?.selection == *selection;
    if directory.is_none() && !is_known {
        let number = set.number;
        return Err(Error::Usage(format!("the sources of set {number} cannot be found; name a set or a directory")));
    }
    let top = directory.unwrap_or(root);
    if !top.is_dir() {
        return Err(io::Error::from(io::ErrorKind::NotADirectory)).context("compare with", top);
    }
    let mut source = Source::open(&Sources { named: vec![top.into()], ..Sources::default() }, monitor)?;
    if directory.is_none() && !parts.is_empty() {
        source.parts = parts;
    }
    Ok(source)
}

/// Fills in a file's xattrs and, given a buffer, its content.
fn read(source: &Source, path: &Path, entry: &mut Entry, buffer: Option<&mut Vec<u8>>) -> io::Result<()> {
    let file = source.open_file(path)?;
    entry.meta.xattrs = source.xattrs(path, &file).0;
    if let Some(buffer) = buffer {
        let size = entry.size();
        let holes = file.holes(size)?;
        entry.kind = Kind::File(FileData::new(size, file.digest(size, buffer)?, holes, Vec::new()));
    }
    Ok(())
}

/// Remembers what was left out.
struct Noting<'a> {
    inner: &'a dyn Monitor,
    left_out: Mutex<HashSet<PathBuf>>,
}

impl Monitor for Noting<'_> {
    fn phase(&self, name: &'static str, bytes: Option<u64>) {
        self.inner.phase(name, bytes);
    }

    fn advance(&self, bytes: u64) {
        self.inner.advance(bytes);
    }

    fn left_out(&self, path: &Path, cause: &str) {
        lock(&self.left_out).insert(path.to_owned());
        self.inner.left_out(path, cause);
    }

    fn warn(&self, message: &str) {
        self.inner.warn(message);
    }

    fn interrupted(&self) -> bool {
        self.inner.interrupted()
    }
}
