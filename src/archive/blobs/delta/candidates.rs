//! Which stored blobs a new one may be a later version of. Nothing here reads any of them.

use std::cmp::Reverse;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

use crate::archive::blobs::index::Index;
use crate::archive::format::Sketch;
use crate::content::{ContentId, Piece};
use crate::error::Result;
use crate::tree::FileData;

/// A smaller blob is stored whole: the id of a base would take most of what a delta saves.
pub const SMALLEST_DELTA: usize = 256;
/// After this many chunks of a file in a row without a delta, only one in so many is compared by position.
const PATIENCE: u32 = 8;
/// How many candidates are read for one blob.
pub const MOST_CANDIDATES: usize = 5;
/// How many blobs outside the earlier versions are tried for each feature.
const FROM_ELSEWHERE: usize = 2;

/// What a file probably held before.
pub struct Earlier {
    /// The likeliest first.
    versions: Vec<Version>,
    /// False if they only have like names, as any two photos do.
    is_same_file: bool,
    misses: AtomicU32,
}

struct Version {
    pieces: Vec<Piece>,
    /// The positions of the pieces in order of their ids.
    by_id: OnceLock<Vec<u32>>,
}

/// A blob's place in a file that has earlier versions.
#[derive(Clone)]
pub struct Lead {
    pub earlier: Arc<Earlier>,
    pub offset: u64,
}

#[derive(Debug, Clone, Copy)]
pub struct Candidate {
    pub id: ContentId,
    /// In the earlier version of the file, if it is from one.
    pub offset: Option<u64>,
    /// Whether nothing but its position speaks for it.
    pub is_by_position: bool,
}

impl Earlier {
    pub fn new<'a>(versions: impl IntoIterator<Item = &'a FileData>, is_same_file: bool) -> Option<Arc<Self>> {
        let version = |file: &FileData| Version { pieces: file.pieces().collect(), by_id: OnceLock::new() };
        let versions = Vec::from_iter(versions.into_iter().map(version).filter(|it| !it.pieces.is_empty()));
        (!versions.is_empty()).then(|| Arc::new(Self { versions, is_same_file, misses: AtomicU32::new(0) }))
    }

    pub fn lead(self: &Arc<Self>, offset: u64) -> Lead {
        Lead { earlier: self.clone(), offset }
    }

    /// Reading a rewritten file's old version would double the work for nothing.
    pub(super) fn is_promising(&self) -> bool {
        let misses = self.misses.load(Ordering::Relaxed);
        misses < PATIENCE || misses.is_multiple_of(PATIENCE)
    }

    pub(super) fn note(&self, gave_delta: bool) {
        if gave_delta {
            self.misses.store(0, Ordering::Relaxed);
        } else {
            self.misses.fetch_add(1, Ordering::Relaxed);
        }
    }
}

impl Version {
    fn find(&self, id: ContentId) -> Option<Piece> {
        let piece = |&at: &u32| self.pieces[at as usize];
        let by_id = self.by_id.get_or_init(|| {
            let mut positions = Vec::from_iter(0..self.pieces.len() as u32);
            positions.sort_unstable_by_key(|at| piece(at).id);
            positions
        });
        by_id.binary_search_by_key(&id, |at| piece(at).id).ok().map(|found| piece(&by_id[found]))
    }

    /// The pieces that start or end as a new chunk does, given the blobs that do, and where that puts the chunk here.
    fn locate(&self, [heads, tails]: [&[ContentId]; 2], offset: u64, length: usize) -> (Vec<Piece>, u64) {
        let pieces = |ids: &[ContentId]| Vec::from_iter(ids.iter().filter_map(|&id| self.find(id)));
        let (heads, tails) = (pieces(heads), pieces(tails));
        if let Some(&piece) = heads.iter().filter(|it| tails.contains(it)).min_by_key(|it| it.offset.abs_diff(offset)) {
            return (vec![piece], piece.offset);
        }
        let nearest = |starts: Vec<(Piece, u64)>| starts.into_iter().min_by_key(|(_, start)| start.abs_diff(offset));
        let head = nearest(heads.into_iter().map(|it| (it, it.offset)).collect());
        let tail = nearest(tails.into_iter().map(|it| (it, it.range().end.saturating_sub(length as u64))).collect());
        let mut matches = Vec::from_iter(head.into_iter().chain(tail));
        matches.sort_by_key(|(_, start)| start.abs_diff(offset));
        let start = matches.first().map_or(offset, |&(_, start)| start);
        (matches.into_iter().map(|(piece, _)| piece).collect(), start)
    }

    /// The pieces that overlap a stretch, by how much, and then those on either side.
    fn around(&self, start: u64, length: usize) -> Vec<Piece> {
        let end = start.saturating_add(length as u64);
        let first = self.pieces.partition_point(|piece| piece.range().end <= start).saturating_sub(1);
        let last = self.pieces.partition_point(|piece| piece.offset < end).min(self.pieces.len() - 1);
        // No writer cuts finer than this, but a list may say anything.
        let mut near = self.pieces[first..=last.min(first + 64)].to_vec();
        near.sort_by_key(|piece| Reverse(piece.range().end.min(end).saturating_sub(piece.offset.max(start))));
        near
    }
}

/// The likeliest first.
pub fn candidates(
    index: &Index,
    length: usize,
    sketch: Option<Sketch>,
    lead: Option<&Lead>,
    is_incompressible: bool,
) -> Result<Vec<Candidate>> {
    let [heads, tails] = match sketch {
        Some([head, tail]) => [index.resembling(head)?, index.resembling(tail)?],
        None => Default::default(),
    };
    let (mut found, mut near) = (Vec::new(), Vec::new());
    if let Some(Lead { earlier, offset }) = lead {
        for version in &earlier.versions {
            let (matches, start) = version.locate([&heads, &tails], *offset, length);
            // Any new photo has namesakes. If one were its earlier version, its sketch would say so.
            let is_ruled_out = matches.is_empty() && sketch.is_some() && is_incompressible && !earlier.is_same_file;
            if !is_ruled_out {
                near.push(version.around(start, length));
            }
            found.extend(matches.into_iter().map(|piece| Candidate::of(piece, false)));
        }
    }
    let by_position = |piece: &Piece| Candidate::of(*piece, true);
    found.extend(near.iter().filter_map(|pieces| pieces.first()).map(by_position));
    let with_both = heads.iter().filter(|id| tails.contains(id)).take(FROM_ELSEWHERE);
    let from_elsewhere = with_both.chain(heads.iter().take(FROM_ELSEWHERE)).chain(tails.iter().take(FROM_ELSEWHERE));
    let from_elsewhere = from_elsewhere.map(|&id| Candidate { id, offset: None, is_by_position: false });
    let neighbours = near.iter().flatten().map(by_position);
    // Once a feature has led into the file itself, most others that have it are its older versions.
    if found.iter().all(|candidate| candidate.is_by_position) {
        found.extend(from_elsewhere);
    }
    found.extend(neighbours);
    let mut distinct: Vec<Candidate> = Vec::new();
    for candidate in found {
        if distinct.len() < MOST_CANDIDATES && distinct.iter().all(|other| other.id != candidate.id) {
            distinct.push(candidate);
        }
    }
    Ok(distinct)
}

impl Candidate {
    fn of(piece: Piece, is_by_position: bool) -> Self {
        Self { id: piece.id, offset: Some(piece.offset), is_by_position }
    }
}
