//! The files of an earlier set that a new file may be a version of, going by its name and its inode.

use std::cmp::Reverse;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use crate::archive::{Archive, Earlier, Entries, Listed, Origin, SMALLEST_DELTA, Set};
use crate::error::{Result, unless_damaged};
use crate::memory;
use crate::tree::{FileData, Kind, Trail};

/// What `import` may spend of the memory limit for each file of the earlier set.
const BYTES_PER_IMPORTED_FILE: u64 = 2000;
/// Each new file gets a copy of its namesakes' chunk lists, and any number of small ones may be named like a huge one.
const MOST_LARGER: u64 = 64;

/// The newest set from a like place, for a new one that has no previous set: `app-1.2.tar` for `app-1.3.tar`.
pub fn likely_predecessor(sets: Vec<Set>, new: &Origin) -> Option<Set> {
    let shape = without_numbers(&new.root);
    sets.into_iter().max_by_key(|Set { origin, number, .. }| {
        (origin.root == new.root, without_numbers(&origin.root) == shape, origin.host == new.host, *number)
    })
}

/// What two files may have in common.
#[derive(Hash)]
enum Likeness<'a> {
    Path(&'a Path),
    /// As after a rename, or a log's rotation.
    Inode(u64),
    /// The path but for its dates, versions and hashes.
    Shape(Vec<u8>),
    /// As after a move.
    Name(&'a [u8]),
}

impl<'a> Likeness<'a> {
    /// The most telling first.
    fn keys(path: &'a Path, inode: Option<u64>) -> [Option<u64>; 4] {
        let name = path.file_name().map(|name| Self::Name(name.as_bytes()));
        let all = [Some(Self::Path(path)), inode.map(Self::Inode), Some(Self::Shape(without_numbers(path))), name];
        all.map(|likeness| {
            let mut hasher = DefaultHasher::new();
            likeness?.hash(&mut hasher);
            Some(hasher.finish())
        })
    }
}

/// Only the letters and slashes of a path, and none of a word that is a hexadecimal number.
pub fn without_numbers(path: &Path) -> Vec<u8> {
    let mut shape = Vec::new();
    for part in path.as_os_str().as_bytes().split_inclusive(u8::is_ascii_punctuation) {
        let word = part.split(u8::is_ascii_punctuation).next().unwrap_or_default();
        if !(word.iter().all(u8::is_ascii_hexdigit) && word.iter().any(u8::is_ascii_digit)) {
            shape.extend(word.iter().filter(|byte| !byte.is_ascii_digit()));
        }
        if part.ends_with(b"/") {
            shape.push(b'/');
        }
    }
    shape
}

#[derive(Default)]
pub struct Namesakes {
    /// Each with the seconds of its mtime.
    files: Vec<(FileData, i64)>,
    /// Each likeness of each file, with the file's position; sorted, and then by size.
    keys: Vec<(u64, u32)>,
}

impl Namesakes {
    /// For files that come in any order.
    pub fn of_all(archive: &Archive, set: &Set) -> Result<Self> {
        Self::read(archive, set, Path::new(""), memory::limit() / BYTES_PER_IMPORTED_FILE)
    }

    /// For a batch. Of a set that is larger than one, only as much is read, from this path on.
    pub fn near(archive: &Archive, set: &Set, start: &Path) -> Result<Self> {
        let most = memory::batch_entries() as u64;
        Self::read(archive, set, if set.entries <= most { Path::new("") } else { start }, most)
    }

    /// What is damaged is done without.
    fn read(archive: &Archive, set: &Set, start: &Path, most: u64) -> Result<Self> {
        let mut namesakes = Self::default();
        unless_damaged(archive.entries(set).and_then(|entries| namesakes.add(archive, entries, start, most)))?;
        let Self { files, keys } = &mut namesakes;
        keys.sort_unstable_by_key(|&(key, at)| (key, files[at as usize].0.size, Reverse(files[at as usize].1), at));
        Ok(namesakes)
    }

    fn add(&mut self, archive: &Archive, mut entries: Entries, start: &Path, most: u64) -> Result<()> {
        let (mut trail, mut room) = (Trail::default(), most.min(u32::MAX.into()));
        while room > 0
            && let Some(Listed { depth, entry, .. }) = entries.next()?
        {
            archive.monitor().proceed()?;
            let path = trail.step(depth, &entry.name);
            room -= 1;
            match entry.kind {
                Kind::Directory => {
                    if let Some(name) = start.strip_prefix(path).ok().and_then(|rest| rest.iter().next()) {
                        entries.skip_to(depth, name)?;
                    }
                }
                Kind::File(file) if file.size >= SMALLEST_DELTA as u64 => {
                    let (at, keys) = (self.files.len() as u32, Likeness::keys(path, Some(entry.stamp.inode)));
                    self.keys.extend(keys.into_iter().flatten().map(|key| (key, at)));
                    // Three chunks take as much memory as a file.
                    room = room.saturating_sub(file.chunks().len() as u64 / 3);
                    self.files.push((file, entry.meta.mtime.seconds));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// `counterpart` is what is already known to have been at this path.
    pub fn earlier(
        &self,
        path: &Path,
        size: u64,
        inode: Option<u64>,
        counterpart: Option<&FileData>,
    ) -> Option<Arc<Earlier>> {
        if size < SMALLEST_DELTA as u64 {
            return None;
        } else if self.keys.is_empty() {
            return Earlier::new(counterpart, true);
        }
        let [by_path, by_inode, by_shape, by_name] = Likeness::keys(path, inode).map(|key| self.nearest(key?, size));
        match counterpart.or(by_path) {
            Some(file) => Earlier::new([file].into_iter().chain(by_inode), true),
            // File systems soon use an inode's number again.
            None => Earlier::new([by_shape, by_inode, by_name].into_iter().flatten(), false),
        }
    }

    /// Of the files with a likeness, the nearest in size, and of those the newest.
    fn nearest(&self, key: u64, size: u64) -> Option<&FileData> {
        let file = |&(_, at): &(u64, u32)| &self.files[at as usize].0;
        let first_from = |size| self.keys.partition_point(|own| (own.0, file(own).size) < (key, size));
        let with_key = |at: usize| self.keys.get(at).filter(|own| own.0 == key).map(file);
        let larger = first_from(size);
        let smaller = larger.checked_sub(1).and_then(with_key).and_then(|it| with_key(first_from(it.size)));
        let nearest = smaller.into_iter().chain(with_key(larger)).min_by_key(|file| file.size.abs_diff(size));
        nearest.filter(|file| !file.is_chunked() || file.size / MOST_LARGER <= size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_versions_and_hashes_do_not_change_a_paths_shape() {
        let shape = |path: &str| without_numbers(Path::new(path));
        for (old, new) in [
            ("dumps/shop-2026-12-23.sql", "dumps/shop-2026-12-24.sql"),
            ("app-4.2/lib/x.so", "app-4.2.1/lib/x.so"),
            ("libblas64_-99b71e71.so", "libblas64_-ff651d7f.so"),
            ("log/access.log", "log/access.log.1"),
        ] {
            assert_eq!(shape(old), shape(new));
        }
        for (one, other) in [("a/face.txt", "a/feed.txt"), ("a/b1x", "a/c1x"), ("a/bc", "ab/c")] {
            assert_ne!(shape(one), shape(other));
        }
    }
}
