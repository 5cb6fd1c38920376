//! Looks at the start of a stream before it is used.

use std::collections::VecDeque;

use super::CELL;

/// The start is held in parts of this size, so that memory is taken and given back as it is needed.
const PART: usize = 4 * CELL;

pub struct ReadAhead<R> {
    start: VecDeque<Vec<u8>>,
    /// How much of the first part has been given.
    given: usize,
    size: Option<u64>,
    read: R,
}

impl<E, R: FnMut(&mut [u8]) -> Result<usize, E>> ReadAhead<R> {
    /// Reads about `length` bytes. `read` gives the next bytes and says how many; it fills the buffer unless the stream
    /// ends, and is not called after that.
    pub fn new(length: usize, mut read: R) -> Result<Self, E> {
        let (mut start, mut total, mut has_ended) = (VecDeque::new(), 0, false);
        while total < length && !has_ended {
            let mut part = vec![0; PART];
            let filled = read(&mut part)?;
            part.truncate(filled);
            start.push_back(part);
            total += filled;
            has_ended = filled < PART;
        }
        Ok(Self { start, given: 0, size: has_ended.then_some(total as u64), read })
    }

    /// The size of the stream, if it ended within what was read ahead.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// Gives the stream from its first byte on, and fills the buffer unless it ends.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize, E> {
        let mut filled = 0;
        while filled < buffer.len()
            && let Some(part) = self.start.front()
        {
            let length = (part.len() - self.given).min(buffer.len() - filled);
            buffer[filled..][..length].copy_from_slice(&part[self.given..][..length]);
            filled += length;
            self.given += length;
            if self.given == part.len() {
                self.start.pop_front();
                self.given = 0;
            }
        }
        if filled < buffer.len() && self.size.is_none() {
            filled += (self.read)(&mut buffer[filled..])?;
        }
        Ok(filled)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_stream_comes_whole_wherever_it_ends() {
        let mut noise = vec![0; 3 * PART];
        blake3::Hasher::new().finalize_xof().fill(&mut noise);
        for size in [0, 1, PART, 2 * PART - 1, 2 * PART, 2 * PART + 1, 3 * PART] {
            let mut rest = &noise[..size];
            let mut stream = ReadAhead::new(2 * PART, |part: &mut [u8]| rest.read(part)).unwrap();
            assert_eq!(stream.size(), (size < 2 * PART).then_some(size as u64));
            let mut copy = vec![0; 4 * PART];
            let length: usize = copy.chunks_mut(100_000).map(|part| stream.read(part).unwrap()).sum();
            assert!(copy[..length] == noise[..size], "{size}");
        }
    }
}
