//! Brings the contents of a batch of another archive's set into this archive. They are stored as a backup would store
//! them: cut where this archive cuts, and as deltas against what it has.

use std::sync::Arc;

use super::holdings::Holdings;
use super::versions::Versions;
use crate::archive::{Archive, Earlier, Set, Writer};
use crate::content::{Digest, Piece};
use crate::error::{Error, Result, unless_damaged};
use crate::source::cursor::Cursor;
use crate::source::feed::{Feed, Share, bytes_of};
use crate::source::set::SetSource;
use crate::stream::Batch;
use crate::text::shown;
use crate::tree::{Entry, EntryId, FileData, Kind};

/// A file whose content the archive lacks, as the other archive has it, and the pieces to read.
type Lacking = ((EntryId, FileData), Vec<Piece>);

/// What stops the copying of a content.
enum Trouble {
    /// The other archive has lost some of it, or its bytes are not the content that the entry names.
    Damaged,
    Fatal(Error),
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        Self::Fatal(error)
    }
}

pub struct Copier<'a, 'h, 'w> {
    writer: &'a Writer<'w>,
    holdings: &'a mut Holdings<'h>,
    /// In the set that has the earlier versions; `None` if there is none, or its list is lost.
    cursor: Option<Cursor<'a>>,
    versions: Versions<'a>,
    buffer: Vec<u8>,
    /// The file data that was read from the other archive.
    pub read_bytes: u64,
}

impl<'a, 'h, 'w> Copier<'a, 'h, 'w> {
    pub fn new(
        archive: &'a Archive<'a>,
        writer: &'a Writer<'w>,
        holdings: &'a mut Holdings<'h>,
        previous: Option<&'a Set>,
    ) -> Result<Self> {
        let versions = Versions::new(archive, previous.filter(|_| writer.makes_deltas()))?;
        // Earlier versions only save space, so those that are damaged are done without.
        let cursor = unless_damaged(previous.map(|set| Cursor::new(archive, set)).transpose())?.flatten();
        Ok(Self { writer, holdings, cursor, versions, buffer: Vec::new(), read_bytes: 0 })
    }

    /// Fails at the first file that is damaged.
    pub(super) fn complete(&mut self, batch: &mut Batch, source: &SetSource) -> Result<()> {
        let monitor = source.archive.monitor();
        let lacking = self.take_over(batch, source)?;
        self.versions.look_for_namesakes(batch)?;
        let (mut feed, shares) = Feed::new(source.archive, lacking)?;
        monitor.phase("copying", Some(feed.bytes()));
        for ((id, file), share) in shares {
            monitor.proceed()?;
            // Another name may have brought it by now.
            let own = if let Some(own) = self.find(&file, None)? {
                monitor.advance(bytes_of(feed.pieces(&share)));
                own
            } else {
                let path = batch.tree.path(id);
                let earlier = self.versions.of(id, &path, &batch.tree[id]);
                match self.copy(&file, &mut feed, &share, earlier.as_ref(), source) {
                    Ok(own) => own,
                    Err(Trouble::Fatal(error)) => return Err(error),
                    Err(Trouble::Damaged) => {
                        let what = format!("{} of set {} is lost", shown(path), source.set.number);
                        return Err(source.archive.blobs.objects.damaged(what));
                    }
                }
            };
            batch.tree[id].kind = Kind::File(own);
        }
        self.versions.end_batch();
        Ok(())
    }

    /// Gives each file the content that this archive has for it. The others are left unread, and returned.
    fn take_over(&mut self, batch: &mut Batch, source: &SetSource) -> Result<Vec<Lacking>> {
        let mut lacking = Vec::new();
        for (depth, id) in Vec::from_iter(batch.new_entries()) {
            source.archive.monitor().proceed()?;
            let old = self.counterpart(depth, &batch.tree[id])?;
            let Kind::File(file) = &mut batch.tree[id].kind else { continue };
            if let Some(own) = self.find(file, old.as_ref().and_then(Entry::file))? {
                *file = own;
                continue;
            }
            let file = std::mem::replace(file, FileData::unread(file.size));
            let needed = self.holdings.needed(self.writer, &file)?;
            lacking.push(((id, file), needed));
            if let Some(old) = old {
                self.versions.note(id, old);
            }
        }
        Ok(lacking)
    }

    /// An empty file needs no blob, so nothing else would notice that it names another content.
    fn find(&mut self, file: &FileData, hint: Option<&FileData>) -> Result<Option<FileData>> {
        if file.size == 0 && file.digest != Digest::of(&[]) {
            Ok(None)
        } else {
            self.holdings.find(self.writer, file, hint)
        }
    }

    fn counterpart(&mut self, depth: usize, entry: &Entry) -> Result<Option<Entry>> {
        let Some(cursor) = &mut self.cursor else { return Ok(None) };
        unless_damaged(cursor.find(depth, entry)).map(Option::flatten)
    }

    fn copy(
        &mut self,
        file: &FileData,
        feed: &mut Feed,
        share: &Share,
        earlier: Option<&Arc<Earlier>>,
        source: &SetSource,
    ) -> Result<FileData, Trouble> {
        let needed = feed.pieces(share).to_vec();
        let read = |offset, part: &mut [u8]| {
            source.archive.monitor().advance(part.len() as u64);
            if feed.read(share, offset, part)? { Ok(()) } else { Err(Trouble::Damaged) }
        };
        let own = if needed.len() < file.chunks().len() {
            if !self.writer.store_chunks(file, &needed, earlier, &mut self.buffer, read)? {
                return Err(Trouble::Damaged);
            }
            file.clone()
        } else {
            let stored = self.writer.store(file.size, file.gaps(), earlier, &mut self.buffer, read)?;
            if stored.digest != file.digest {
                return Err(Trouble::Damaged);
            }
            FileData::new(file.size, file.digest, file.holes().to_vec(), stored.chunks().to_vec())
        };
        self.read_bytes += bytes_of(&needed);
        self.holdings.add(&own)?;
        Ok(own)
    }
}
