//! Directories and volumes as a source. Its batches have their regular files unread.

mod alias;
mod block_device;
mod census;
mod clones;
mod frozen;
mod lacking;
mod markers;
mod named;
mod omitted;
mod rules;
pub mod snapshot;
mod tree;
mod twins;
mod volumes;

pub use block_device::BlockDevice;
pub use markers::Marker;
pub use rules::Rules;
pub use tree::{SourceTree, Sources};
pub use twins::Twins;
pub use volumes::Opened;

use crate::error::Result;
use crate::monitor::Monitor;
use crate::stream::{Batch, Batcher, Source};
use crate::tree::{Visitor, Walk};

pub struct DirectorySource<'a> {
    pub tree: &'a SourceTree,
    walk: Walk<'a>,
    batcher: Batcher,
}

impl<'a> DirectorySource<'a> {
    /// The search for the first batch is the phase "scanning". After it, progress is the caller's to count.
    pub fn new(tree: &'a SourceTree, visitor: &'a dyn Visitor, monitor: &'a dyn Monitor) -> Result<Self> {
        monitor.phase("scanning", None);
        Ok(Self { tree, walk: tree.walk(visitor, monitor)?, batcher: Batcher::default() })
    }
}

impl Source for DirectorySource<'_> {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        while let Some((depth, entry)) = self.walk.next()? {
            if let Some(batch) = self.batcher.push(depth, entry) {
                self.walk.stop_counting_progress();
                return Ok(Some(batch));
            }
        }
        Ok(self.batcher.finish())
    }
}
