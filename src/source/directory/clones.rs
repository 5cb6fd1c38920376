//! Which files of a clone volume its catalog knows to be links. Without an answer a file is read like any other.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::memory;
use crate::volume::catalog::{KnownLinks, Mark, Stored};
use crate::volume::{FileKey, Volume};

#[derive(Default)]
pub struct Clones {
    /// It holds `None` for a catalog that is too large for memory, which is asked about each file instead.
    all: OnceLock<Option<KnownLinks>>,
    /// A catalog that has failed is not asked again, as each try may wait long for its lock.
    has_failed: AtomicBool,
}

impl Clones {
    pub fn content(&self, volume: &Volume, file: FileKey, mark: Mark) -> Option<Stored> {
        let load = || {
            let loaded = volume.read_catalog(|catalog| catalog.known_links(memory::batch_entries()));
            loaded.unwrap_or_else(|_| Some(KnownLinks::default()))
        };
        match self.all.get_or_init(load) {
            Some(all) => all.get(file, mark),
            None if self.has_failed.load(Ordering::Relaxed) => None,
            None => volume.read_catalog(|catalog| catalog.known_link(file, mark)).unwrap_or_else(|_| {
                self.has_failed.store(true, Ordering::Relaxed);
                None
            }),
        }
    }
}
