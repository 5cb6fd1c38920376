//! The second half of a check: which files of which sets a restore would not bring back.

use std::collections::{BTreeSet, HashMap};
use std::path::PathBuf;

use super::findings::{Findings, LostFile};
use crate::archive::blobs::index::Index;
use crate::archive::blobs::table::Sorted;
use crate::archive::blobs::{Blobs, Stage};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::sets::Set;
use crate::archive::sets::list::{Sight, Survey};
use crate::content::{ContentId, Digest, Signature};
use crate::error::{ArchiveError, Context, Error, Result};
use crate::memory;
use crate::spill::spool_directory;
use crate::tree::FileData;

/// Finds the files whose blobs have no sound copy. Given the `sound` blobs of a full check, it also finds those whose
/// blobs are not their content.
pub fn trace(blobs: &Blobs, index: &Index, sound: Option<&Sorted>, sets: &[Set], found: &mut Findings) -> Result<()> {
    blobs.objects.monitor.phase("checking sets", None);
    blobs.fetch_lists_ahead()?;
    let mut judge = Judge {
        blobs,
        index,
        sound,
        found,
        has_strays: index.inventory().live_packs().any(|pack| !pack.is_indexed()),
        unindexed: BTreeSet::new(),
        verdicts: HashMap::new(),
        unhashed: HashMap::new(),
        unhashed_chunks: 0,
    };
    let mut survey = Survey::new(blobs);
    for set in sets {
        if !judge.is_whole(&mut survey, set)? {
            judge.name_losses(&mut survey, set)?;
        }
    }
    let unindexed = judge.unindexed;
    found.report.lost_sets.sort_unstable();
    // A `forget` that ran out of space, or ran beside another, leaves names of packs that nothing needs.
    let missing = if found.report.has_loss() { &index.inventory().missing[..] } else { &[] };
    missing.iter().for_each(|&id| found.problem(Name::Pack(id), "it is missing"));
    unindexed.iter().for_each(|&id| found.problem(Name::Pack(id), "it is in no index"));
    found.needs_new_index |= !missing.is_empty() || !unindexed.is_empty();
    Ok(())
}

#[derive(PartialEq, Eq)]
enum FileState {
    /// As far as is known. A chunked content may still wait to be hashed.
    Whole,
    Lost,
    /// Its blobs are sound, and are not the content that it names.
    Wrong,
}

struct Judge<'a> {
    blobs: &'a Blobs<'a>,
    index: &'a Index<'a>,
    sound: Option<&'a Sorted>,
    found: &'a mut Findings,
    /// Whether any pack is in no index, and those of them that are needed.
    has_strays: bool,
    unindexed: BTreeSet<ObjectId>,
    /// For each chunked content that has been hashed, by [`FileData::fingerprint`], whether it has its digest.
    verdicts: HashMap<blake3::Hash, bool>,
    /// Those that wait to be hashed together, so that a block which they share is decoded once.
    unhashed: HashMap<blake3::Hash, FileData>,
    unhashed_chunks: usize,
}

impl Judge<'_> {
    /// Looks only at what no earlier whole set has too.
    fn is_whole(&mut self, survey: &mut Survey, set: &Set) -> Result<bool> {
        let mut is_whole = true;
        let damage = survey.add(set, |sight| {
            is_whole &= match sight {
                Sight::Blob((id, length)) => !self.is_lost(ContentId(id), length)?,
                Sight::File(file, _) => self.judge(file)? == FileState::Whole,
            };
            if self.unhashed_chunks >= memory::batch_entries() {
                is_whole &= self.hash()?;
            }
            Ok(())
        })?;
        Ok(self.hash()? && is_whole && damage.is_none())
    }

    /// Goes through a set that is not whole once more, now that every verdict on it is known.
    fn name_losses(&mut self, survey: &mut Survey, set: &Set) -> Result<()> {
        let (mut has_wrong_files, mut has_lost_blobs) = (false, false);
        let damage = survey.repeat(set, |sight| {
            match sight {
                Sight::Blob((id, length)) => has_lost_blobs |= self.is_lost(ContentId(id), length)?,
                Sight::File(file, names) => {
                    match self.judge(file)? {
                        FileState::Whole => return Ok(()),
                        FileState::Lost => drop(self.found.lost_contents.insert(file.digest.id, file.clone())),
                        FileState::Wrong => has_wrong_files = true,
                    }
                    let path: PathBuf = names.iter().map(|name| &**name).collect();
                    self.found.report.lost_files.push(LostFile { set: set.number, path: path.into() });
                }
            }
            Ok(())
        })?;
        if damage.is_none() && survey.is_inflated(set) {
            self.found.problem(Name::Set(set.number), "its directories repeat too often to name every lost file");
        }
        if has_wrong_files {
            let problem = "the bytes of some files are not those that it names; `sis backup --rehash` saves them anew";
            self.found.problem(Name::Set(set.number), problem);
        }
        if damage.is_some() || has_lost_blobs {
            self.found.partial_sets.push(set.clone());
        }
        if let Some(Error::Archive { problem: ArchiveError::Damaged { what, .. }, .. }) = damage {
            self.found.problem(Name::Set(set.number), what);
            self.found.report.lost_sets.push(set.number);
        } else if has_lost_blobs {
            self.found.problem(Name::Set(set.number), "a part of it is lost that no file needs");
        }
        Ok(())
    }

    fn judge(&mut self, file: &FileData) -> Result<FileState> {
        let (mut is_lost, mut signature) = (false, None);
        for piece in file.pieces() {
            match self.look_up(piece.id, piece.length)? {
                BlobState::Lost => is_lost = true,
                BlobState::There(own) => signature = own,
            }
        }
        let is_right = if is_lost {
            return Ok(FileState::Lost);
        } else if self.sound.is_none() {
            true
        } else if file.is_chunked() {
            self.has_its_digest(file)
        } else if file.size == 0 {
            file.digest == Digest::of(&[])
        } else {
            signature == Some(file.digest.signature)
        };
        Ok(if is_right { FileState::Whole } else { FileState::Wrong })
    }

    /// True until a chunked content has been hashed.
    fn has_its_digest(&mut self, file: &FileData) -> bool {
        let fingerprint = file.fingerprint();
        if let Some(&verdict) = self.verdicts.get(&fingerprint) {
            return verdict;
        }
        self.unhashed.entry(fingerprint).or_insert_with(|| {
            self.unhashed_chunks += 1 + file.chunks().len() + file.holes().len();
            file.clone()
        });
        true
    }

    fn is_lost(&mut self, id: ContentId, length: u32) -> Result<bool> {
        Ok(matches!(self.look_up(id, length)?, BlobState::Lost))
    }

    /// A blob that is lost is noted, and so is one whose only copies are in no index.
    fn look_up(&mut self, id: ContentId, length: u32) -> Result<BlobState> {
        let mut blob = BlobState::There(None);
        if let Some(sound) = self.sound {
            let mut copies = Vec::new();
            sound
                .find(id, &mut copies)
                .or_else(|corrupt| Err(corrupt).context("keep a table in", spool_directory()))?;
            let copy = copies.iter().map(|record| record.as_wide()).find(|&(_, own)| own == length);
            blob = copy
                .map_or(BlobState::Lost, |(signature, _)| BlobState::There(Some(Signature(signature.to_le_bytes()))));
        }
        if self.sound.is_none() || self.has_strays {
            let (inventory, bad) = (self.index.inventory(), &self.found.bad_places);
            let route = |may_stray: bool| -> Result<_> {
                let usable = |place| !bad.contains(&place) && (may_stray || inventory.pack_of(place).is_indexed());
                Ok(self.index.route_through(id, &usable)?.filter(|route| route.length == length))
            };
            if route(false)?.is_none() {
                let Some(route) = route(true)? else { return self.note_lost(id) };
                let packs = route.steps().into_iter().map(|step| inventory.pack_of(step.place));
                self.unindexed.extend(packs.filter(|pack| !pack.is_indexed()).map(|pack| pack.id));
            }
        }
        if matches!(blob, BlobState::Lost) { self.note_lost(id) } else { Ok(blob) }
    }

    fn note_lost(&mut self, id: ContentId) -> Result<BlobState> {
        if self.found.lost_blobs.insert(id)
            && let [(_, own), bases @ ..] = &self.index.lineage(id)?[..]
        {
            let is_list = own.iter().any(|&place| self.index.inventory().block_of(place).list);
            let lost = bases.iter().filter(|(_, places)| places.iter().all(|it| self.found.bad_places.contains(it)));
            let lost = Vec::from_iter(lost.map(|&(base, _)| (base, is_list)));
            self.found.lost_bases.extend(lost);
        }
        Ok(BlobState::Lost)
    }

    /// A restore trusts the digest of the whole, which only reading the chunks in their order can confirm. Says whether
    /// all the contents that were waiting have theirs.
    fn hash(&mut self) -> Result<bool> {
        let mut contents = Vec::new();
        for (fingerprint, file) in self.unhashed.drain() {
            let first = file.pieces().next().map(|piece| self.index.route(piece.id)).transpose()?.flatten();
            contents.push((first.map(|route| route.anchor()), fingerprint, file));
        }
        self.unhashed_chunks = 0;
        if contents.is_empty() {
            return Ok(true);
        }
        contents.sort_unstable_by_key(|(first, ..)| *first);
        let (mut stage, mut are_right) = (Stage::in_memory(self.blobs)?, true);
        for (at, (_, fingerprint, file)) in contents.iter().enumerate() {
            let later = || contents[at + 1..].iter().map(|(.., file)| file);
            let is_right = stage.stream(file, later, |piece, _| {
                self.blobs.objects.monitor.advance(piece.length.into());
                Ok(())
            })?;
            self.verdicts.insert(*fingerprint, is_right);
            are_right &= is_right;
        }
        Ok(are_right)
    }
}

/// What a check knows of a blob.
enum BlobState {
    Lost,
    /// With its signature, if it has been read.
    There(Option<Signature>),
}
