//! Reads a large content stretch by stretch, and cuts each where it was read. Cells of zeros belong to no chunk.

use std::ops::Range;

use super::sparse::next_window;
use super::{CELL, Cuts, Hole, MAX_CHUNK, is_zero, read_around_holes};

/// Room for a chunk that the stretch before has left unfinished, and for as much again.
const STRETCH: usize = 2 * MAX_CHUNK;

/// Consecutive bytes of a content, and the chunks that end in them.
#[derive(Default)]
pub struct Stretch {
    /// Kept from one stretch to the next, so it may be longer than this one.
    pub buffer: Vec<u8>,
    /// Where in the content the buffer starts.
    offset: u64,
    /// The part of the buffer that no earlier stretch had.
    fresh: Range<usize>,
    chunks: Vec<Range<usize>>,
}

impl Stretch {
    /// The bytes that no earlier stretch had, and their offset, as a [`Hasher`](super::Hasher) takes them.
    pub fn window(&self) -> (u64, &[u8]) {
        (self.offset + self.fresh.start as u64, &self.buffer[self.fresh.clone()])
    }

    /// Each with its offset.
    pub fn chunks(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.chunks.iter().map(|chunk| (self.offset + chunk.start as u64, &self.buffer[chunk.clone()]))
    }

    /// Starts anew with the `unfinished` bytes that came before `position`.
    fn begin(&mut self, unfinished: &[u8], position: u64) {
        let carried = unfinished.len();
        self.buffer.resize(STRETCH, 0);
        self.buffer[..carried].copy_from_slice(unfinished);
        self.offset = position - carried as u64;
        self.fresh = carried..carried;
    }

    /// Finds its chunks, and leaves the bytes that are in none yet in `unfinished`.
    fn cut_all(&mut self, cuts: &Cuts, more_follow: bool, unfinished: &mut Vec<u8>) {
        self.chunks.clear();
        let end = self.fresh.end;
        let mut after_zeros = 0;
        for start in self.fresh.clone().step_by(CELL) {
            let cell = start..end.min(start + CELL);
            if is_zero(&self.buffer[cell.clone()]) {
                self.cut(cuts, after_zeros..cell.start, false);
                after_zeros = cell.end;
            }
        }
        let rest = self.cut(cuts, after_zeros..end, more_follow);
        unfinished.clear();
        unfinished.extend_from_slice(&self.buffer[rest]);
    }

    /// Cuts a part of the buffer, and returns the end of it that is in no chunk yet.
    fn cut(&mut self, cuts: &Cuts, mut part: Range<usize>, more_follow: bool) -> Range<usize> {
        while let Some(length) = cuts.next(&self.buffer[part.clone()], more_follow) {
            self.chunks.push(part.start..part.start + length);
            part.start += length;
        }
        part
    }
}

pub struct Cutter<'a, R> {
    cuts: &'a Cuts,
    size: u64,
    holes: &'a [Hole],
    read: R,
    /// How far the content has been read.
    position: u64,
    /// The bytes before `position` that are in no chunk yet. There are some only if the next window starts there.
    unfinished: Vec<u8>,
}

impl<'a, E, R: FnMut(u64, &mut [u8]) -> Result<(), E>> Cutter<'a, R> {
    /// `read` fills a buffer from an offset; it is asked for each byte outside the holes once, in order.
    pub fn new(cuts: &'a Cuts, size: u64, holes: &'a [Hole], read: R) -> Self {
        Self { cuts, size, holes, read, position: 0, unfinished: Vec::new() }
    }

    /// Makes `stretch` the next one, and says whether there was one.
    pub fn fill(&mut self, stretch: &mut Stretch) -> Result<bool, E> {
        let Some(first) = next_window(self.holes, self.position..self.size) else { return Ok(false) };
        self.position = first.start;
        self.read_into(stretch)?;
        stretch.cut_all(self.cuts, self.adjoining_window().is_some(), &mut self.unfinished);
        Ok(true)
    }

    /// The next window, unless a hole or the end comes first.
    fn adjoining_window(&self) -> Option<Range<u64>> {
        next_window(self.holes, self.position..self.size).filter(|window| window.start == self.position)
    }

    fn read_into(&mut self, stretch: &mut Stretch) -> Result<(), E> {
        stretch.begin(&self.unfinished, self.position);
        while let Some(window) = self.adjoining_window() {
            let end = (window.end - stretch.offset) as usize;
            let Some(bytes) = stretch.buffer.get_mut(stretch.fresh.end..end) else { break };
            read_around_holes(window.start, bytes, self.holes, &mut self.read)?;
            stretch.fresh.end = end;
            self.position = window.end;
        }
        Ok(())
    }
}

/// Makes the cuts of a [`Cutter`] in a content whose size is not known.
pub struct StreamCutter<'a, R> {
    cuts: &'a Cuts,
    read: R,
    position: u64,
    unfinished: Vec<u8>,
    has_ended: bool,
}

impl<'a, E, R: FnMut(&mut [u8]) -> Result<usize, E>> StreamCutter<'a, R> {
    /// `read` gives the next bytes and says how many. It fills the buffer unless the content ends.
    pub fn new(cuts: &'a Cuts, read: R) -> Self {
        Self { cuts, read, position: 0, unfinished: Vec::new(), has_ended: false }
    }

    /// Makes `stretch` the next one, and says whether there was one.
    pub fn fill(&mut self, stretch: &mut Stretch) -> Result<bool, E> {
        if self.has_ended {
            return Ok(false);
        }
        stretch.begin(&self.unfinished, self.position);
        let carried = self.unfinished.len();
        let room = (STRETCH - carried) / CELL * CELL;
        let length = (self.read)(&mut stretch.buffer[carried..][..room])?;
        stretch.fresh.end += length;
        self.position += length as u64;
        self.has_ended = length < room;
        stretch.cut_all(self.cuts, !self.has_ended, &mut self.unfinished);
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::{Digest, Hasher, Piece, StreamHasher};

    const MIB: usize = 1 << 20;

    /// Cuts each run of cells that are not zeros with all of it in view.
    fn cut_whole(cuts: &Cuts, bytes: &[u8]) -> Vec<Piece> {
        let cells = Vec::from_iter(bytes.chunks(CELL).enumerate());
        let mut pieces = Vec::new();
        for run in cells.split(|(_, cell)| is_zero(cell)).filter(|run| !run.is_empty()) {
            let mut start = run[0].0 * CELL;
            let end = bytes.len().min(start + run.len() * CELL);
            while start < end {
                let length = cuts.first(&bytes[start..end]);
                pieces.push(Piece::of(start as u64, &bytes[start..start + length]));
                start += length;
            }
        }
        pieces
    }

    fn cut_in_stretches(cuts: &Cuts, bytes: &[u8], holes: &[Hole]) -> (Digest, Vec<Piece>) {
        let size = bytes.len() as u64;
        let mut cutter = Cutter::new(cuts, size, holes, |offset, part: &mut [u8]| {
            part.copy_from_slice(&bytes[offset as usize..][..part.len()]);
            Ok::<(), ()>(())
        });
        let mut stretch = Stretch { buffer: vec![9; 1000], ..Stretch::default() };
        let (mut hasher, mut pieces) = (Hasher::new(size), Vec::new());
        while cutter.fill(&mut stretch).unwrap() {
            let (offset, window) = stretch.window();
            hasher.update(offset, window);
            pieces.extend(stretch.chunks().map(|(offset, chunk)| Piece::of(offset, chunk)));
        }
        (hasher.finish(), pieces)
    }

    fn cut_as_stream(cuts: &Cuts, mut bytes: &[u8]) -> (Digest, Vec<Piece>) {
        let mut cutter = StreamCutter::new(cuts, |part: &mut [u8]| std::io::Read::read(&mut bytes, part));
        let (mut stretch, mut hasher, mut pieces) = (Stretch::default(), StreamHasher::default(), Vec::new());
        while cutter.fill(&mut stretch).unwrap() {
            hasher.update(stretch.window().1);
            pieces.extend(stretch.chunks().map(|(offset, chunk)| Piece::of(offset, chunk)));
        }
        (hasher.finish(), pieces)
    }

    #[test]
    fn neither_stretches_nor_holes_move_a_cut() {
        let mut bytes = vec![0; 30 * MIB + 77];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        // Nothing in this is a place to cut, so its chunks are the longest.
        bytes[14 * MIB..23 * MIB].fill(1);
        let zeros = [0..100, 4 * MIB..4 * MIB + CELL, 13 * MIB - 5..13 * MIB + 5, 24 * MIB + 9..29 * MIB + 1];
        zeros.iter().for_each(|range| bytes[range.clone()].fill(0));
        let cuts = Cuts::for_files(0);
        for size in [4 * MIB, 4 * MIB + 1, 25 * MIB, bytes.len()] {
            let bytes = &bytes[..size];
            let within = zeros.iter().filter(|range| range.start < size);
            let holes = Vec::from_iter(within.map(|range| range.start as u64..range.end.min(size) as u64));
            let expected = (Digest::of(bytes), cut_whole(&cuts, bytes));
            assert_eq!(cut_in_stretches(&cuts, bytes, &[]), expected);
            assert_eq!(cut_in_stretches(&cuts, bytes, &holes), expected);
            assert_eq!(cut_as_stream(&cuts, bytes), expected);
        }
    }
}
