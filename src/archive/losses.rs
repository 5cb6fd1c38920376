//! The second half of a check: which files of which sets a restore would not bring back.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::path::PathBuf;
use std::rc::Rc;

use super::check::{Findings, LostFile};
use super::index::Index;
use super::name::{Name, ObjectId};
use super::{Archive, Set, Stage};
use crate::content::{ContentId, Digest};
use crate::error::{ArchiveError, Error, Result};
use crate::tree::FileData;

/// An entry's name, and the directory that it is in.
struct Trail(Option<Rc<Trail>>, Box<OsStr>);

impl Trail {
    fn path(&self) -> PathBuf {
        let names: Vec<_> =
            std::iter::successors(Some(self), |trail| trail.0.as_deref()).map(|trail| &*trail.1).collect();
        names.into_iter().rev().collect()
    }
}

/// Goes through sets, once the packs have been verified.
struct Tracer<'a> {
    archive: &'a Archive<'a>,
    index: &'a Index,
    found: &'a mut Findings,
    /// Whether only the structure is checked.
    quick: bool,
    /// Packs that are needed, and that no index has.
    unindexed: BTreeSet<ObjectId>,
    /// For each chunked content that has been hashed, by [`FileData::fingerprint`], whether it has its digest.
    verdicts: HashMap<blake3::Hash, bool>,
}

impl Archive<'_> {
    /// Finds the files whose blobs have no sound copy, and unless `quick`, those whose blobs are not their content.
    pub(super) fn trace_losses(&self, index: &Index, sets: &[Set], quick: bool, found: &mut Findings) -> Result<()> {
        self.monitor().phase("checking sets", None);
        let (unindexed, verdicts) = Default::default();
        let mut tracer = Tracer { archive: self, index, found, quick, unindexed, verdicts };
        let mut sound_lists = HashSet::new();
        for set in sets {
            if !sound_lists.contains(&(&set.list.blobs, set.entries)) && tracer.is_whole(set)? {
                sound_lists.insert((&set.list.blobs, set.entries));
            }
        }
        let Tracer { unindexed, .. } = tracer;
        found.report.lost_sets.sort_unstable();
        // A `forget` that ran out of space, or ran beside another, leaves names of packs that nothing needs.
        let missing = if found.report.has_loss() { &index.missing[..] } else { &[] };
        missing.iter().for_each(|&id| found.problem(Name::Pack(id), "it is missing"));
        unindexed.iter().for_each(|&id| found.problem(Name::Pack(id), "it is in no index"));
        found.needs_new_index |= !missing.is_empty() || !unindexed.is_empty();
        Ok(())
    }
}

impl Tracer<'_> {
    fn is_whole(&mut self, set: &Set) -> Result<bool> {
        let lost_before = self.found.report.lost_files.len();
        for &(id, length) in self.archive.list_levels(set)?.iter().flatten() {
            self.is_lost(ContentId(id), length);
        }
        let (mut wrong, mut chunked, mut unhashed) = (Vec::new(), Vec::new(), HashMap::new());
        let visited = self.archive.visit(set, |parent: Option<&Rc<Trail>>, entry| {
            let trail = Rc::new(Trail(parent.cloned(), entry.name.clone()));
            let Some(file) = entry.file() else { return trail };
            if file.pieces().filter(|piece| self.is_lost(piece.id, piece.length)).count() > 0 {
                self.found.report.lost_files.push(LostFile { set: set.number, path: trail.path().into() });
                self.found.lost_contents.insert(file.digest.id, file.clone());
            } else if !self.quick && file.is_chunked() {
                let key = file.fingerprint();
                if !self.verdicts.contains_key(&key) {
                    unhashed.entry(key).or_insert_with(|| file.clone());
                }
                chunked.push((trail.clone(), key));
            } else if !self.quick && !self.has_its_signature(file) {
                wrong.push(trail.clone());
            }
            trail
        });
        self.hash(Vec::from_iter(unhashed))?;
        wrong.extend(chunked.into_iter().filter(|(_, key)| !self.verdicts[key]).map(|(trail, _)| trail));
        if !wrong.is_empty() {
            let problem = "the bytes of some files are not those that it names; `sis backup --rehash` saves them anew";
            self.found.problem(Name::Set(set.number), problem);
        }
        let lost_files = &mut self.found.report.lost_files;
        lost_files.extend(wrong.iter().map(|trail| LostFile { set: set.number, path: trail.path().into() }));
        match visited {
            Ok(()) => Ok(lost_files.len() == lost_before),
            Err(Error::Archive { problem: ArchiveError::Damaged { what, .. }, .. }) => {
                self.found.problem(Name::Set(set.number), what);
                self.found.report.lost_sets.push(set.number);
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    /// Whether a blob has no sound copy. That is noted, and so is one whose only copies are in no index.
    fn is_lost(&mut self, id: ContentId, length: u32) -> bool {
        let Self { index, found, .. } = self;
        let sound = index.places(id).filter(|place| place.length == length && !found.bad_places.contains(place));
        match sound.map(|place| index.pack_of(place)).min_by_key(|pack| !pack.is_indexed) {
            Some(pack) if pack.is_indexed => false,
            Some(pack) => {
                self.unindexed.insert(pack.id);
                false
            }
            None => {
                found.lost_blobs.insert(id);
                true
            }
        }
    }

    /// For a content that is empty, or is one sound blob.
    fn has_its_signature(&self, file: &FileData) -> bool {
        if file.size == 0 {
            return file.digest == Digest::of(&[]);
        }
        // A pack that a `forget` took away during the check has left no signatures.
        let known = self.index.position(file.digest.id).and_then(|at| self.found.signatures[at]);
        known.is_none_or(|signature| signature == file.digest.signature)
    }

    /// A restore trusts the digest of the whole, which only reading the chunks in their order can confirm.
    fn hash(&mut self, mut contents: Vec<(blake3::Hash, FileData)>) -> Result<()> {
        contents.sort_by_cached_key(|(_, file)| file.pieces().next().and_then(|first| self.index.order(&first)));
        let mut stage = Stage::in_memory(self.archive)?;
        for (at, (key, file)) in contents.iter().enumerate() {
            let later = || contents[at + 1..].iter().map(|(_, file)| file);
            let is_right = stage.stream(file, later, |piece, _| {
                self.archive.monitor().advance(piece.length.into());
                Ok(())
            })?;
            self.verdicts.insert(*key, is_right);
        }
        Ok(())
    }
}
