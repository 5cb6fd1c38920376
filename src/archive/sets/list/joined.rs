//! Bytes of any length as a row of blobs.

use std::io::{self, Read};

use crate::archive::blobs::Blobs;
use crate::archive::format::BlobRecord;
use crate::content::{Chunker, ContentId, Cuts};
use crate::error::{Error, Result};

/// Stores a part of a file list as one blob.
pub type Store<'a> = &'a dyn Fn(&[u8]) -> Result<ContentId>;

/// Stores what `fill` hands to its argument, cut where the bytes say, so that a small change makes few new blobs.
pub fn store_cut(
    store: Store,
    cuts: &Cuts,
    fill: impl FnOnce(&mut dyn FnMut(&[u8]) -> Result<()>) -> Result<()>,
) -> Result<Vec<BlobRecord>> {
    let mut row = Vec::new();
    let mut chunker = Chunker::new(cuts, |chunk: &[u8]| store(chunk).map(|id| row.push((id.0, chunk.len() as u32))));
    fill(&mut |bytes| bytes.chunks(64 << 10).try_for_each(|part| chunker.append(part)))?;
    chunker.finish()?;
    Ok(row)
}

/// The bytes of a row of blobs. They end early at a blob that is lost.
pub struct Joined<'a> {
    blobs: &'a Blobs<'a>,
    coming: std::vec::IntoIter<BlobRecord>,
    current: io::Cursor<Vec<u8>>,
    /// What ended them, if it was not damage.
    pub failure: Option<Error>,
    pub is_cut: bool,
}

impl<'a> Joined<'a> {
    pub fn new(blobs: &'a Blobs<'a>, row: Vec<BlobRecord>) -> Self {
        Self { blobs, coming: row.into_iter(), current: io::Cursor::default(), failure: None, is_cut: false }
    }

    /// Up to `limit` bytes; `None` if a blob among them is lost.
    pub fn read_all(mut self, limit: u64) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        let is_read = (&mut self).take(limit).read_to_end(&mut bytes).is_ok();
        self.failure.map_or(Ok((is_read && !self.is_cut).then_some(bytes)), Err)
    }
}

impl Read for Joined<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.position() == self.current.get_ref().len() as u64 && !self.is_cut {
            let Some((id, _)) = self.coming.next() else { break };
            match self.blobs.get(ContentId(id)) {
                Ok(Some(bytes)) => self.current = io::Cursor::new(bytes),
                other => {
                    self.failure = other.err();
                    self.is_cut = true;
                }
            }
        }
        self.current.read(buffer)
    }
}
