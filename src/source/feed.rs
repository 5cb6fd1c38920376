//! An archive's contents for a reader that knows beforehand which pieces it will want, and in what order. So they are
//! fetched on all cores, and each block about once. Each piece is hashed.

use std::ops::Range;

use crate::archive::{Archive, Stage};
use crate::content::{ContentId, Piece};
use crate::error::Result;

/// The pieces of one content that are wanted, as positions in a [`Feed`].
pub type Share = Range<usize>;

pub struct Feed<'a> {
    stage: Stage<'a>,
    /// In the order in which they will be read.
    pieces: Vec<Piece>,
}

impl<'a> Feed<'a> {
    /// Takes the wanted pieces of each content, and gives back its tag and share in the order in which to read them.
    pub fn new<T>(archive: &'a Archive<'a>, wanted: Vec<(T, Vec<Piece>)>) -> Result<(Self, Vec<(T, Share)>)> {
        let index = archive.blobs.index()?;
        let place = |id: ContentId| -> Result<_> { Ok(index.route(id)?.map(|route| route.anchor())) };
        let mut placed = Vec::new();
        for (tag, pieces) in wanted {
            placed.push((pieces.first().map(|piece| place(piece.id)).transpose()?.flatten(), tag, pieces));
        }
        placed.sort_by_key(|(first, ..)| *first);
        let (mut pieces, mut shares) = (Vec::new(), Vec::new());
        for (_, tag, own) in placed {
            shares.push((tag, pieces.len()..pieces.len() + own.len()));
            pieces.extend(own);
        }
        Ok((Self { stage: archive.stage(bytes_of(&pieces))?, pieces }, shares))
    }

    /// All that is to be read.
    pub fn bytes(&self) -> u64 {
        bytes_of(&self.pieces)
    }

    pub fn pieces(&self, share: &Share) -> &[Piece] {
        &self.pieces[share.clone()]
    }

    /// Fills `bytes` from this offset of a content. False if a piece is lost, or the share lacks any of those bytes.
    pub fn read(&mut self, share: &Share, mut offset: u64, mut bytes: &mut [u8]) -> Result<bool> {
        let first = share.start + self.pieces(share).partition_point(|piece| piece.range().end <= offset);
        for at in first..share.end {
            let piece = self.pieces[at];
            if bytes.is_empty() || offset < piece.offset {
                break;
            }
            let length = bytes.len().min((piece.range().end - offset) as usize);
            let part = bytes.split_off_mut(..length).unwrap_or_default();
            if !self.stage.read(&self.pieces[at..], offset - piece.offset, part)? {
                return Ok(false);
            }
            offset += length as u64;
        }
        Ok(bytes.is_empty())
    }
}

pub fn bytes_of(pieces: &[Piece]) -> u64 {
    pieces.iter().map(|piece| u64::from(piece.length)).sum()
}
