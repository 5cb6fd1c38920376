//! The blobs that one archive would make of what another has. With another key or format it has the same sets and
//! contents, and yet none of the same chunks or parts of file lists.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};

use crate::archive::repair::Wanted;
use crate::archive::sets::attachments;
use crate::archive::{Archive, ListWriter, Set};
use crate::content::{ContentId, Cutter, Piece, Stretch};
use crate::error::Result;
use crate::source::feed::Feed;
use crate::source::set::SetSource;
use crate::stream::Source;
use crate::tree::{FileData, Kind};

pub struct Recutter<'a> {
    archive: &'a Archive<'a>,
    wanted: &'a Wanted<'a>,
    offer: &'a dyn Fn(&[u8]) -> Result<()>,
    /// The chunks of the contents that have been cut.
    chunks: HashMap<ContentId, Vec<Piece>>,
}

impl<'a> Recutter<'a> {
    pub fn new(archive: &'a Archive<'a>, wanted: &'a Wanted<'a>, offer: &'a dyn Fn(&[u8]) -> Result<()>) -> Self {
        Self { archive, wanted, offer, chunks: HashMap::new() }
    }

    /// Offers the chunks of each of these large contents, as far as it can be read.
    pub fn offer_chunks<'f>(&mut self, files: impl Iterator<Item = &'f FileData>) -> Result<()> {
        if self.archive.blobs.objects.chunk_seed == self.wanted.objects.chunk_seed {
            return Ok(());
        }
        let mut seen = HashSet::new();
        let new = files.filter(|file| !self.chunks.contains_key(&file.digest.id) && seen.insert(file.digest.id));
        let (mut feed, shares) = Feed::new(self.archive, new.map(|file| (file, file.pieces().collect())).collect())?;
        let mut stretch = Stretch::default();
        for (file, share) in shares {
            let (gaps, is_lost, mut chunks) = (file.gaps(), Cell::new(false), Vec::new());
            let read = |offset, part: &mut [u8]| {
                feed.read(&share, offset, part).map(|is_read| is_lost.set(is_lost.get() || !is_read))
            };
            let mut cutter = Cutter::new(self.wanted.cuts, file.size, &gaps, read);
            while cutter.fill(&mut stretch)? && !is_lost.get() {
                self.archive.monitor().proceed()?;
                for (offset, chunk) in stretch.chunks() {
                    chunks.push(Piece::of(offset, chunk));
                    (self.offer)(chunk)?;
                }
            }
            self.chunks.insert(file.digest.id, chunks);
        }
        Ok(())
    }

    /// Offers the file list and the attachments that `set` has as `twin`, which is the same set in the other archive.
    pub fn offer_list(&mut self, set: &Set, twin: &Set) -> Result<()> {
        let offer = self.offer;
        let store = |bytes: &[u8]| offer(bytes).map(|()| ContentId::of(bytes));
        let mut list = ListWriter::in_format(self.wanted.objects, twin.format(), &store);
        let mut source = SetSource::new(self.archive, set, &[])?;
        while let Some(mut batch) = source.next_batch()? {
            let tree = &batch.tree;
            self.offer_chunks(tree.ids().filter_map(|id| tree[id].file()).filter(|file| file.is_chunked()))?;
            for (depth, id) in Vec::from_iter(batch.new_entries()) {
                if let Kind::File(file) = &mut batch.tree[id].kind
                    && let Some(chunks) = self.chunks.get(&file.digest.id).filter(|_| file.is_chunked())
                {
                    *file = FileData::new(file.size, file.digest, file.holes().to_vec(), chunks.clone());
                }
                list.push_unchecked(depth, &batch.tree[id])?;
            }
        }
        list.finish()?;
        attachments::copy(&self.archive.blobs, set, self.wanted.objects, &store).map(drop)
    }
}
