//! Holes, and reading a content without reading them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

use super::{CELL, Digest, Hasher};

/// A range of a file that has no storage. A file's holes are in order, not empty, and apart.
pub type Hole = Range<u64>;

/// The most that is read at once: small enough to be hashed while still in the CPU's cache.
const WINDOW: u64 = 4 * CELL as u64;

/// The holes in the first `size` bytes of a file; none where the file system cannot tell.
pub fn find_holes(file: &File, size: u64) -> io::Result<Vec<Hole>> {
    let mut holes: Vec<Hole> = Vec::new();
    let mut position = 0;
    while position < size {
        let start = match seek(file, SeekFrom::Hole(position)) {
            Ok(start) if (position..size).contains(&start) => start,
            Ok(_) | Err(Errno::NXIO | Errno::INVAL | Errno::NOTSUP | Errno::SPIPE) => break,
            Err(error) => return Err(error.into()),
        };
        position = match seek(file, SeekFrom::Data(start)) {
            Ok(end) if end > start => end.min(size),
            Ok(_) => break,
            Err(Errno::NXIO) => size,
            Err(error) => return Err(error.into()),
        };
        match holes.last_mut() {
            Some(last) if last.end == start => last.end = position,
            _ => holes.push(start..position),
        }
    }
    Ok(holes)
}

/// The parts of `within` that are not holes.
pub fn data_ranges(holes: &[Hole], within: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
    let first = holes.partition_point(|hole| hole.end <= within.start);
    let Range { start: mut position, end } = within;
    let inside = holes[first..].iter().take_while(move |hole| hole.start < end).cloned();
    inside.chain(std::iter::once(end..end)).filter_map(move |hole| {
        let data = position..hole.start;
        position = hole.end;
        (!data.is_empty()).then_some(data)
    })
}

/// Fills `bytes`, which belong at `offset`: with zeros in the holes, and through `read` elsewhere, in order.
pub fn read_around_holes<E>(
    offset: u64,
    bytes: &mut [u8],
    holes: &[Hole],
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut filled = 0;
    for part in data_ranges(holes, offset..offset + bytes.len() as u64) {
        let within = (part.start - offset) as usize..(part.end - offset) as usize;
        bytes[filled..within.start].fill(0);
        filled = within.end;
        read(part.start, &mut bytes[within])?;
    }
    bytes[filled..].fill(0);
    Ok(())
}

/// What to read next of the `rest` of a content. Both start on a cell boundary, and cells in holes are skipped.
pub(super) fn next_window(holes: &[Hole], rest: Range<u64>) -> Option<Range<u64>> {
    let data = data_ranges(holes, rest.clone()).next()?;
    let start = data.start - data.start % CELL as u64;
    Some(start..data.end.next_multiple_of(CELL as u64).min(start + WINDOW).min(rest.end))
}

/// Goes through a content in windows that start on cell boundaries, and skips the cells that lie in holes.
/// `read` fills a buffer from an offset; it is asked for each byte outside the holes once, in order.
pub fn scan<E>(
    size: u64,
    holes: &[Hole],
    buffer: &mut Vec<u8>,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
    mut visit: impl FnMut(u64, &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let mut position = 0;
    while let Some(Range { start, end }) = next_window(holes, position..size) {
        position = end;
        let length = (end - start) as usize;
        buffer.resize(buffer.len().max(length), 0);
        let window = &mut buffer[..length];
        read_around_holes(start, window, holes, &mut read)?;
        visit(start, window)?;
    }
    Ok(())
}

/// The digest of a content that is read as by [`scan`].
pub fn digest<E>(
    size: u64,
    holes: &[Hole],
    buffer: &mut Vec<u8>,
    read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
) -> Result<Digest, E> {
    let mut hasher = Hasher::new(size);
    scan(size, holes, buffer, read, |offset, window| {
        hasher.update(offset, window);
        Ok(())
    })?;
    Ok(hasher.finish())
}

/// The digest of the first `size` bytes of a file. A shorter file is an `UnexpectedEof` error.
pub fn digest_file(file: &File, size: u64, buffer: &mut Vec<u8>) -> io::Result<Digest> {
    digest_file_while(file, size, buffer, || Ok(()))
}

/// As [`digest_file`], and `proceed` is asked after each read.
pub fn digest_file_while(
    file: &File,
    size: u64,
    buffer: &mut Vec<u8>,
    proceed: impl Fn() -> io::Result<()>,
) -> io::Result<Digest> {
    let holes = if size > CELL as u64 { find_holes(file, size)? } else { Vec::new() };
    digest(size, &holes, buffer, |offset, part| file.read_exact_at(part, offset).and_then(|()| proceed()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn data_lies_between_the_holes() {
        let holes = [0..2, 5..7, 9..12];
        assert_eq!(data_ranges(&holes, 0..12).collect::<Vec<_>>(), [2..5, 7..9]);
        assert_eq!(data_ranges(&holes, 3..14).collect::<Vec<_>>(), [3..5, 7..9, 12..14]);
        assert_eq!(data_ranges(&holes, 5..6).count(), 0);
    }

    #[test]
    fn a_sparse_file_has_the_digest_of_its_bytes() {
        let file = tempfile::tempfile().unwrap();
        let mut bytes = vec![0; 3_000_001];
        file.set_len(bytes.len() as u64).unwrap();
        for range in [70_000..70_010, 90_000..600_000, 2_000_000..2_000_001] {
            bytes[range.clone()].fill(7);
            file.write_all_at(&bytes[range.clone()], range.start as u64).unwrap();
        }
        assert_eq!(digest_file(&file, bytes.len() as u64, &mut vec![1; 99]).unwrap(), Digest::of(&bytes));
    }
}
