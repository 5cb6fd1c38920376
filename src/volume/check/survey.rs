//! What is in a volume: every store file and link, set against the catalog. Taking a survey changes nothing.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Mutex;

use super::classify::{Classifier, Verdict};
use super::store::{StoreFile, StoreFiles};
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock, unshare};
use crate::tree::{EntryId, Selection, Tree};
use crate::volume::catalog::{Backpointer, Catalog, Mark, Query, Stored, Trust};
use crate::volume::mounted::Moves;
use crate::volume::scan::{Scan, inodes};
use crate::volume::{FileKey, LinkId, Method, Mounted, Volume, guard, is_absent, store};

/// How often a mounted volume is walked while directories keep moving.
const WALKS: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    KnownLinks,
    /// Every file, but no hashing.
    Walk,
    Full,
}

/// Of a link itself. Its store file may be missing or damaged besides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    Sound,
    /// Its backpointer has an old mark or path.
    Touched,
    Unrecorded,
    /// A stub whose xattr was made for another inode, with the serial that it has.
    Copied {
        serial: u32,
    },
    /// A stub whose xattr is gone or wrong, and whose backpointer tells what it was.
    Lost,
    /// Only zeros, with the size of a store file that nothing else uses.
    Suspect,
    /// In a copy made without xattrs: written to, but with zeros where its store file has none.
    Torn,
    /// A clone with the right bytes in blocks of its own.
    Unshared,
    /// A clone with wrong bytes that its owner did not write.
    Rotten,
}

pub struct Found {
    pub id: EntryId,
    pub link: LinkId,
    pub stored: Stored,
    pub mark: Option<Mark>,
    pub condition: Condition,
}

pub struct Survey<'a> {
    pub volume: &'a Volume,
    pub depth: Depth,
    /// `Foreign` also if the catalog cannot be read.
    pub trust: Trust,
    usable: bool,
    pub tree: Tree,
    pub store: StoreFiles,
    /// Other names in the store, from `.sis/`.
    pub debris: Vec<PathBuf>,
    /// In order of key.
    pub links: Vec<Found>,
    /// Stubs that cannot be read, and why.
    pub broken: Vec<(EntryId, String)>,
    /// Plain files with a `user.sis` xattr.
    pub strays: Vec<EntryId>,
    /// Backpointers without a link: the last known path, and whether the inode is still there.
    pub stale: Vec<(Backpointer, PathBuf, bool)>,
    /// Store files to keep though no sound link was seen to use them.
    pub pinned: HashSet<ContentId>,
    /// No link can have been missed, but for those to pinned contents.
    pub complete: bool,
    pub(super) moves: Moves,
}

impl<'a> Survey<'a> {
    /// `usable` says whether the catalog can be read.
    pub fn take(volume: &'a Volume, usable: bool, depth: Depth, monitor: &dyn Monitor) -> Result<Self> {
        let trust = if usable { volume.read_catalog(|catalog| catalog.trust())? } else { Trust::Foreign };
        let depth = if depth == Depth::KnownLinks && trust != Trust::Complete { Depth::Walk } else { depth };
        let known = if usable { volume.read_catalog(|catalog| catalog.contents())? } else { Vec::new() };
        let listing = volume.store.list().context("read", volume.private.display(store::NAME.as_ref()))?;
        let mut store = StoreFiles::read(volume, listing.contents, known, depth, monitor)?;
        let filter = volume.mounted.as_ref().filter(|_| depth != Depth::KnownLinks);
        let mut walks = 0;
        loop {
            walks += 1;
            filter.map(Mounted::watch_moves).transpose().context("ask the filter of", volume.path())?;
            let Scan { tree, mut unreadable, covered, .. } = scan(volume, depth, monitor)?;
            if volume.method == Method::Stub {
                unreadable.extend(covered.into_iter().map(|path| (path, "a mount hides it".into())));
            }
            let mut survey = Self {
                volume,
                depth,
                trust,
                usable,
                tree,
                store,
                debris: listing.others.clone(),
                links: Vec::new(),
                broken: Vec::new(),
                strays: Vec::new(),
                stale: Vec::new(),
                pinned: HashSet::new(),
                complete: false,
                moves: Moves::default(),
            };
            let undecided = survey.visit_files(&mut unreadable, monitor)?;
            if let Some(filter) = filter {
                survey.moves = filter.moves().context("ask the filter of", volume.path())?;
            }
            let missed = survey.may_have_missed_links();
            if missed && walks < WALKS {
                store = survey.store;
                continue;
            } else if missed {
                monitor.warn("files kept moving during the check, so no store file can be deleted this time");
            }
            survey.complete = !missed && unreadable.is_empty();
            survey.pinned.extend(&survey.moves.contents);
            unreadable.iter().for_each(|(path, cause)| monitor.left_out(&volume.tree.display(path), cause));
            let unmatched = survey.match_backpointers(&undecided)?;
            survey.find_suspects(unmatched);
            survey.defer_the_recent();
            return Ok(survey);
        }
    }

    /// A link that moved out of the walk's way is safe only if it is sure to have a backpointer.
    fn may_have_missed_links(&self) -> bool {
        self.moves.directories
            || self.volume.has_new_filter()
            || self.trust != Trust::Complete && !self.moves.contents.is_empty()
    }

    pub fn is_sound(&self, stored: Stored) -> bool {
        self.store.get(stored.digest.id).is_some_and(|file| file.sound)
    }

    pub fn link(&self, file: FileKey) -> Option<&Found> {
        self.links.binary_search_by_key(&file, |found| found.link.file).ok().map(|at| &self.links[at])
    }

    pub fn files(&self) -> impl Iterator<Item = EntryId> + '_ {
        self.tree.ids().filter(|&id| !self.tree[id].is_directory())
    }

    /// The store files that nothing uses, as far as the survey saw.
    pub fn unreferenced(&self) -> Vec<&StoreFile> {
        self.store.except(self.links.iter().map(|found| found.stored.digest.id).chain(self.pinned.iter().copied()))
    }

    pub(super) fn query<T: Default>(&self, work: impl FnMut(&Catalog<'_>) -> Query<T>) -> Result<T> {
        if self.usable { self.volume.read_catalog(work) } else { Ok(T::default()) }
    }

    /// Gives the inodes of which it cannot be said whether they are links.
    fn visit_files(
        &mut self,
        unreadable: &mut Vec<(PathBuf, String)>,
        monitor: &dyn Monitor,
    ) -> Result<HashSet<FileKey>> {
        let (files, _) = inodes(&self.tree, self.files());
        let mut files: Vec<_> = files.into_iter().map(|id| (self.volume.key_of(&self.tree, id), id)).collect();
        files.sort_unstable();
        let total = files.iter().fold(0, |sum, &(_, id)| self.tree[id].size().saturating_add(sum));
        monitor.phase("checking links", Some(total));
        let (paths, mut undecided) = (self.query(|catalog| catalog.paths())?, HashSet::new());
        // Room that stays unused costs no memory, and growing would leave much behind.
        let mut links = Vec::with_capacity(files.len());
        let (mut broken, mut strays, mut pinned) = (Vec::new(), Vec::new(), HashSet::new());
        let classifier = Classifier::new(self, &paths, monitor);
        for files in files.chunks(8192) {
            let rows = match self.trust {
                Trust::Foreign => vec![None; files.len()],
                _ => self.query(|catalog| files.iter().map(|&(file, _)| catalog.backpointer(file)).collect())?,
            };
            let verdicts = Mutex::new(Vec::new());
            parallel::for_each(files.iter().zip(&rows), |(): &mut (), (&(file, id), row)| {
                match classifier.classify(id, file, row.as_ref()) {
                    Ok(Verdict::Plain) => {}
                    verdict => lock(&verdicts).push((file, id, row, verdict)),
                }
                monitor.advance(self.tree[id].size());
                monitor.proceed()
            })?;
            for (file, id, row, verdict) in unshare(verdicts) {
                let mut keep_its_store_file = || {
                    pinned.extend(row.as_ref().map(|row| row.stored.digest.id));
                    undecided.insert(file);
                };
                match verdict {
                    Ok(Verdict::Link(found)) => links.push(found),
                    Ok(Verdict::Stray) => strays.push(id),
                    Ok(Verdict::Broken(cause, content)) => {
                        keep_its_store_file();
                        pinned.extend(content);
                        broken.push((id, cause));
                    }
                    Err(error) if !is_absent(&error) => {
                        keep_its_store_file();
                        unreadable.push((self.tree.path(id), guard::cause(&error)));
                    }
                    Ok(Verdict::Plain) | Err(_) => {}
                }
            }
        }
        links.sort_unstable_by_key(|found| found.link.file);
        broken.sort();
        strays.sort();
        (self.links, self.broken, self.strays, self.pinned) = (links, broken, strays, pinned);
        Ok(undecided)
    }
}

/// The whole tree, or for a quick check the known links alone if they are all where they were.
fn scan(volume: &Volume, depth: Depth, monitor: &dyn Monitor) -> Result<Scan> {
    monitor.phase("scanning", None);
    if depth == Depth::KnownLinks {
        let (selection, files) = volume.read_catalog(|catalog| {
            let (paths, files, mut selection) = (catalog.paths()?, catalog.linked_files()?, Selection::default());
            for &file in &files {
                catalog.backpointer(file)?.inspect(|row| selection.add(&paths.path(&row.place)));
            }
            Ok((selection, files))
        })?;
        let scan = Scan::of(&volume.tree, &selection, &|_, _, _| true, monitor)?;
        let present: HashSet<FileKey> = scan.files().map(|id| volume.key_of(&scan.tree, id)).collect();
        if files.iter().all(|file| present.contains(file)) {
            return Ok(scan);
        }
    }
    Scan::whole(volume, monitor)
}
