//! Comparing, hashing and copying the bytes of files without reading their holes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use crate::content::{CELL, Digest, data_ranges, digest_file_while, find_holes, is_zero};
use crate::error::is_io_failure;
use crate::monitor::Monitor;
use crate::tree::create::{copy_range, not_kept};
use crate::tree::disk;
use crate::tree::meta::twice;

const WINDOW: u64 = 128 << 10;

/// Fails once the user has interrupted. The functions here can take this as their `proceed`.
pub fn proceed(monitor: &dyn Monitor) -> io::Result<()> {
    monitor.proceed().map_err(io::Error::other)
}

/// Splits a range into consecutive pieces of at most `step` bytes.
pub fn pieces(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    range.clone().step_by(step as usize).map(move |start| start..range.end.min(start + step))
}

/// Merges ranges, so that the result covers the same bytes, is in order, and has no two that touch.
pub fn union(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    ranges
}

/// Returns the ranges in which any of these files has data. Small files count as all data.
pub fn data_in_any(files: &[&File], size: u64) -> io::Result<Vec<Range<u64>>> {
    if size <= CELL as u64 {
        return Ok(std::iter::once(0..size).collect());
    }
    let mut ranges = Vec::new();
    for file in files {
        ranges.extend(data_ranges(&find_holes(file, size)?, 0..size));
    }
    Ok(union(ranges))
}

/// Returns whether `holds` is true of each pair of windows of two files in these ranges.
pub fn all_windows(
    files: [&File; 2],
    ranges: Vec<Range<u64>>,
    mut holds: impl FnMut(&[u8], &[u8]) -> io::Result<bool>,
) -> io::Result<bool> {
    let mut buffers = [Vec::new(), Vec::new()];
    for window in ranges.into_iter().flat_map(|range| pieces(range, WINDOW)) {
        for (file, buffer) in files.iter().zip(&mut buffers) {
            buffer.resize((window.end - window.start) as usize, 0);
            file.read_exact_at(buffer, window.start)?;
        }
        if !holds(&buffers[0], &buffers[1])? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Returns whether two files of this size are equal. `proceed` is asked after each window.
pub fn equal(a: &File, b: &File, size: u64, proceed: impl Fn() -> io::Result<()>) -> io::Result<bool> {
    all_windows([a, b], data_in_any(&[a, b], size)?, |a, b| proceed().map(|()| a == b))
}

/// Fails unless the disk gives back, in this range of a synced file, what was copied there from its store file.
pub fn read_back(file: &File, store: &File, range: Range<u64>) -> io::Result<()> {
    crate::sys::drop_cache(file, range.start, range.end - range.start);
    if all_windows([file, store], vec![range], |own, stored| Ok(own == stored))? { Ok(()) } else { Err(not_kept()) }
}

/// Returns the digest of a file of this size, or `None` if the disk has lost some of it. Any other failure to read says
/// nothing of the file, and is an error.
pub fn digest_unless_lost(file: &File, size: u64, monitor: &dyn Monitor) -> io::Result<Option<Digest>> {
    match twice(|| digest(file, size, || proceed(monitor))) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(None),
        // On a native file system this is a bad sector or a failed checksum. Elsewhere it may be a server that is away.
        Err(error) if is_io_failure(&error) && disk::is_native(file) => Ok(None),
        other => other.map(Some),
    }
}

/// Returns the digest of a file of this size. `proceed` is asked after each window.
pub fn digest(file: &File, size: u64, proceed: impl Fn() -> io::Result<()>) -> io::Result<Digest> {
    digest_file_while(file, size, &mut Vec::new(), proceed)
}

/// Fills an empty file with another's first `size` bytes: as a clone where that works, else with the same holes.
pub fn copy(from: &File, to: &File, size: u64) -> io::Result<()> {
    if rustix::fs::ioctl_ficlone(to, from).is_err() {
        data_ranges(&find_holes(from, size)?, 0..size).try_for_each(|range| copy_range(from, to, range))?;
    }
    to.set_len(size)
}

/// Returns whether a file has nothing but holes and zeros, as a stub has, however it was copied.
pub fn is_blank(file: &File, size: u64) -> io::Result<bool> {
    let mut buffer = Vec::new();
    let mut zeros_in = |window: Range<u64>| {
        buffer.resize((window.end - window.start) as usize, 0);
        file.read_exact_at(&mut buffer, window.start).map(|()| is_zero(&buffer))
    };
    // Nearly every file that is not blank shows that in its first bytes.
    if !zeros_in(0..size.min(512))? {
        return Ok(false);
    }
    for window in data_ranges(&find_holes(file, size)?, 0..size).flat_map(|range| pieces(range, WINDOW)) {
        if !zeros_in(window)? {
            return Ok(false);
        }
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_equals_zeros_and_nothing_else() {
        let size = 1 << 20;
        let [sparse, dense] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        sparse.set_len(size).unwrap();
        dense.write_all_at(&vec![0; size as usize], 0).unwrap();
        assert!(equal(&sparse, &dense, size, || Ok(())).unwrap() && is_blank(&dense, size).unwrap());
        dense.write_all_at(&[1], size - 1).unwrap();
        assert!(!equal(&sparse, &dense, size, || Ok(())).unwrap() && !is_blank(&dense, size).unwrap());
    }
}
