//! Where an archive's objects live. One layout has three homes: one file, a directory, and an object store.

mod directory;
mod file;
pub mod framing;
mod location;
pub mod medium;
#[cfg(feature = "s3")]
mod s3;
mod stream;

use std::io;
use std::ops::Range;

pub use file::FileHome;
pub use location::{Access, Location};
pub use stream::{StreamHome, spool_directory};

/// An object's name and length.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Listed {
    pub name: String,
    pub length: u64,
}

/// Damage to a home's own framing, outside any object.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Flaw {
    pub description: String,
    /// Whether objects may have gone with it.
    pub loses_objects: bool,
}

/// How a home makes sure that it has an object which it was given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verify {
    /// By what the disk or the server says, at the latest by the next sync.
    Length,
    /// By reading it back at once, past any cache that can be passed.
    Bytes,
}

/// An empty object. A directory's writers lock it, and a bucket's writers try their server with it.
const LOCK: &str = "lock";

/// A flat collection of named objects. Names are like `config` or `packs/0123abcd`.
/// An object appears whole or not at all. A missing object is a `NotFound` error.
pub trait Home: Send + Sync {
    /// Everything whose name starts with `prefix`, which is empty or ends in `/`, in no order.
    fn list(&self, prefix: &str) -> io::Result<Vec<Listed>>;

    /// The bytes of `range`; fewer, or none, if the object ends before the range does.
    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>>;

    /// Adds an object. A name in use is an `AlreadyExists` error, even when another machine races for it.
    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<()>;

    /// Adds an object, or takes the place of the one with this name, whose bytes are erased.
    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<()>;

    /// Removes objects, in this order. One that is already gone is no error.
    fn delete(&self, names: &[String]) -> io::Result<()>;

    /// Returns once every change so far is durable, and fails if any of them did.
    fn sync(&self) -> io::Result<()>;

    /// How many requests are worth having under way at once.
    fn parallelism(&self) -> usize;

    /// Fails unless `create` refuses a name that is in use. A writer asks before it relies on that.
    fn require_exclusive_create(&self) -> io::Result<()> {
        Ok(())
    }

    /// Whether deleting anything writes all that remains anew, at the next sync and in one step.
    fn rewrites_whole(&self) -> bool {
        false
    }

    /// The bytes that may still be written, if the home has a figure.
    fn free_space(&self) -> Option<u64> {
        None
    }

    /// The bytes that the home takes for itself, and for each object.
    fn framing(&self) -> (u64, u64) {
        (0, 0)
    }

    /// Keeps any later change from becoming durable before the earlier ones.
    fn barrier(&self) -> io::Result<()> {
        self.sync()
    }

    /// Gives back the space of what was added since the last sync, where that is possible. For a full disk.
    fn abandon(&self) {}

    fn flaws(&self) -> Vec<Flaw> {
        Vec::new()
    }

    /// Makes the framing sound again. What it has lost stays lost.
    fn mend(&self) -> io::Result<()> {
        Ok(())
    }
}
