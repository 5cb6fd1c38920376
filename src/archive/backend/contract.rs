//! What every back end offers, and how it says what else it can do.

use std::io;
use std::ops::Range;

use crate::parallel;

/// A word of the back end's that changes whenever an object's bytes do, such as an ETag. Not all have one.
pub type Tag = Option<String>;

/// An object as a listing shows it.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct RawObject {
    pub name: String,
    pub length: u64,
    pub tag: Tag,
}

/// What a back end is opened for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    /// As `Write`, for one who neither deletes nor replaces anything.
    Add,
    /// Takes the lock, where the back end has one.
    Write,
}

/// How back ends differ. The layers above go by this, and never by which back end it is.
#[derive(Debug, Clone, Copy)]
pub struct Abilities {
    /// Whether a writer here holds the lock, which keeps out all others that ask for it.
    pub has_lock: bool,
    /// Whether the objects are files, which some writers may reach with the lock and some without.
    pub is_directory: bool,
    /// Whether requests take long, so that they are made side by side and their answers are worth keeping.
    pub is_remote: bool,
    /// Whether deleting anything writes all that remains anew, at the next sync and in one step.
    pub rewrites_whole: bool,
    /// Whether it records the number of the newest set by itself.
    pub knows_newest_set: bool,
    /// How many small requests are worth having under way at once.
    pub requests: usize,
    /// The bytes that it takes for itself, and for each object.
    pub head_bytes: u64,
    pub header_bytes: u64,
}

impl Abilities {
    /// Those of a back end on this machine.
    pub fn local() -> Self {
        Self {
            has_lock: true,
            is_directory: false,
            is_remote: false,
            rewrites_whole: false,
            knows_newest_set: false,
            requests: parallel::cores(),
            head_bytes: 0,
            header_bytes: 0,
        }
    }
}

/// Damage to a back end's own framing, outside any object.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Flaw {
    pub description: String,
    /// Whether objects may have gone with it.
    pub loses_objects: bool,
}

/// How a back end makes sure that it has an object which it was given.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verify {
    /// By what the disk or the server says, at the latest by the next sync.
    Length,
    /// By reading it back at once, past any cache that can be passed.
    Bytes,
}

/// An empty object. A directory's writers lock it, and a bucket's writers try their server with it.
pub const LOCK: &str = "lock";

/// A flat collection of named objects. Names are like `config` or `packs/0123abcd`.
/// An object appears whole or not at all. A missing object is a `NotFound` error.
pub trait Backend: Send + Sync {
    /// Everything whose name starts with `prefix`, which is empty or ends in `/`, in no order.
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>>;

    /// The bytes of `range`; fewer, or none, if the object ends before the range does.
    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>>;

    /// Adds an object. Where the back end [`creates_exclusively`](Self::creates_exclusively), a name in use is an
    /// `AlreadyExists` error, even when another machine races for it. Elsewhere that object may be replaced.
    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag>;

    /// Adds an object, or takes the place of the one with this name, whose bytes are erased.
    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag>;

    /// Removes objects, in any order. One that is already gone is no error.
    fn delete(&self, names: &[String]) -> io::Result<()>;

    /// Returns once every change so far is durable, and fails if any of them did.
    fn sync(&self) -> io::Result<()>;

    fn abilities(&self) -> Abilities;

    /// Whether `create` refuses a name that is in use. A writer asks before it relies on that.
    fn creates_exclusively(&self) -> io::Result<bool> {
        Ok(true)
    }

    /// The bytes that may still be written, if the back end has a figure.
    fn free_space(&self) -> Option<u64> {
        None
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
