//! The one stream that every operation on trees goes through: bounded batches, from a source to a sink.

mod batch;
mod failure;
mod links;
mod progress;

pub use batch::{Batch, Batcher};
pub use failure::{Failures, Why};
pub use links::{HardLinks, LinkKey};
pub use progress::Progress;

use crate::error::Result;

/// Gives a tree, a batch at a time.
pub trait Source {
    fn next_batch(&mut self) -> Result<Option<Batch>>;
}

/// Takes a tree, a batch at a time. It asks the source `S` for the contents that it lacks.
pub trait Sink<S> {
    fn take(&mut self, batch: Batch, source: &S) -> Result<()>;
}

/// Moves a whole tree. One batch is in memory at a time.
pub fn pour<S: Source>(source: &mut S, sink: &mut impl Sink<S>) -> Result<()> {
    while let Some(batch) = source.next_batch()? {
        sink.take(batch, source)?;
    }
    Ok(())
}
