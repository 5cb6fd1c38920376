//! What an archive already has of the contents of another. A large content is found by its id, since each key has its
//! own places to cut it.

use super::remembered::{Reading, Remembered};
use crate::archive::{Archive, Set, Sight, Writer};
use crate::content::Piece;
use crate::error::{Result, unless_damaged};
use crate::spill::Map;
use crate::tree::{FileData, Time};

pub struct Holdings<'a> {
    archive: &'a Archive<'a>,
    /// Whether the other archive cuts large contents where this one does.
    has_same_cuts: bool,
    /// The sets whose lists have not been looked through. That waits until a large content is missed.
    unsurveyed: Vec<Set>,
    /// The large contents as they are cut here. Their chunks may have gone since, or never have arrived.
    large: Remembered,
    /// The length of each blob of the set that is being written, which the index does not have yet.
    unindexed: Map<u64>,
}

impl<'a> Holdings<'a> {
    pub fn new(archive: &'a Archive<'a>, sets: &[Set], other: &Archive) -> Self {
        Self {
            archive,
            has_same_cuts: archive.blobs.objects.chunk_seed == other.blobs.objects.chunk_seed,
            unsurveyed: sets.to_vec(),
            large: Remembered::new(),
            unindexed: Map::default(),
        }
    }

    /// The entry's content as this archive has it. `hint` is a content of this archive that may be the same.
    pub(super) fn find(
        &mut self,
        writer: &Writer,
        file: &FileData,
        hint: Option<&FileData>,
    ) -> Result<Option<FileData>> {
        if !file.is_chunked() || self.has_same_cuts {
            return self.under_cuts_of(writer, file, Some(file));
        } else if let Some(found) = self.under_cuts_of(writer, file, hint)? {
            return Ok(Some(found));
        }
        self.survey()?;
        self.under_cuts_of(writer, file, self.large.get(file.digest.id.0).map(|known| known.content).as_ref())
    }

    /// The pieces of a content that must be read to store it.
    pub(super) fn needed(&self, writer: &Writer, file: &FileData) -> Result<Vec<Piece>> {
        let mut needed = Vec::new();
        for piece in file.pieces() {
            if !self.has_same_cuts || !self.has(writer, piece)? {
                needed.push(piece);
            }
        }
        Ok(needed)
    }

    /// Takes note of a content that has gone to the writer.
    pub(super) fn add(&mut self, file: &FileData) -> Result<()> {
        if !self.has_same_cuts {
            remember(&mut self.large, file);
        }
        file.pieces().try_for_each(|piece| self.unindexed.insert(piece.id.0, &piece.length.into()))
    }

    /// To be called after each set, written or not. From then on the index says what has arrived.
    pub fn end_set(&mut self) {
        self.unindexed = Map::default();
        self.archive.blobs.refresh();
    }

    fn under_cuts_of(&self, writer: &Writer, file: &FileData, own: Option<&FileData>) -> Result<Option<FileData>> {
        let Some(own) = own.filter(|own| (own.size, own.digest) == (file.size, file.digest)) else { return Ok(None) };
        for piece in own.pieces() {
            if !self.has(writer, piece)? {
                return Ok(None);
            }
        }
        Ok(Some(FileData::new(file.size, file.digest, file.holes().to_vec(), own.chunks().to_vec())))
    }

    fn has(&self, writer: &Writer, piece: Piece) -> Result<bool> {
        Ok(writer.has_piece(piece)? || self.unindexed.get(&piece.id.0)? == Some(piece.length.into()))
    }

    /// What is damaged is done without.
    fn survey(&mut self) -> Result<()> {
        if self.unsurveyed.is_empty() {
            return Ok(());
        }
        self.archive.blobs.fetch_lists_ahead()?;
        let mut survey = self.archive.survey();
        for set in std::mem::take(&mut self.unsurveyed) {
            let surveyed = survey.add(&set, |sight| {
                if let Sight::File(file, _) = sight {
                    remember(&mut self.large, file);
                }
                Ok(())
            });
            unless_damaged(surveyed)?;
        }
        Ok(())
    }
}

fn remember(large: &mut Remembered, file: &FileData) {
    if file.is_chunked() {
        let reading = Reading { ctime: Time::default(), content: file.clone(), xattrs: Box::default() };
        large.insert(file.digest.id.0, &reading);
    }
}
