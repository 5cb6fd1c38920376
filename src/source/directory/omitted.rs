//! The paths at which a backup has left something out, for the record in its set.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use crate::parallel::lock;

/// The memory that the paths may take.
const ROOM: usize = 8 << 20;
const PER_PATH: usize = 64;

/// A path stands for all below it. So where there are too many, the deepest give way to their directories, and the
/// record says less and nothing false.
pub struct Omitted(Mutex<Paths>);

struct Paths {
    paths: BTreeSet<PathBuf>,
    cost: usize,
    room: usize,
    /// Paths are cut off after this many names.
    depth: usize,
}

impl Default for Omitted {
    fn default() -> Self {
        Self::with_room(ROOM)
    }
}

impl Omitted {
    fn with_room(room: usize) -> Self {
        Self(Mutex::new(Paths { paths: BTreeSet::new(), cost: 0, room, depth: usize::MAX }))
    }

    pub fn note(&self, path: &Path) {
        let noted = &mut *lock(&self.0);
        noted.insert(path);
        while noted.cost > noted.room {
            let paths = std::mem::take(&mut noted.paths);
            noted.depth = paths.iter().map(|path| path.iter().count()).max().unwrap_or(0).saturating_sub(1);
            noted.cost = 0;
            paths.iter().for_each(|path| noted.insert(path));
        }
    }

    pub fn paths(&self) -> BTreeSet<PathBuf> {
        lock(&self.0).paths.clone()
    }
}

impl Paths {
    fn insert(&mut self, path: &Path) {
        let path: PathBuf = path.iter().take(self.depth).collect();
        let cost = PER_PATH + path.as_os_str().len();
        if self.paths.insert(path) {
            self.cost += cost;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn too_many_paths_give_way_to_their_directories() {
        let omitted = Omitted::with_room(10 * PER_PATH);
        omitted.note(Path::new("top"));
        (0..100).for_each(|number| omitted.note(Path::new(&format!("a/{}/{number}", number % 2))));
        assert_eq!(Vec::from_iter(omitted.paths()), ["a/0", "a/1", "top"].map(PathBuf::from));
        (0..100).for_each(|number| omitted.note(Path::new(&number.to_string())));
        assert_eq!(Vec::from_iter(omitted.paths()), [PathBuf::new()]);
    }
}
