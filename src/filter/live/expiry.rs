//! How long the kernel keeps names, attributes and listings, and making it forget them.
//!
//! The kernel sees every change that goes through the mount, so what it has cached stays true. A command that changes
//! the tree beneath the mount says so first. Until it ends, all that is cached is expired once a second.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fuser::INodeNo;

use super::kernel::Kernel;
use super::node::{Name, Node};
use super::nodes::Nodes;
use crate::parallel::lock;

/// For what may change without word to the filter.
pub const BRIEF: Duration = Duration::from_secs(1);
const LASTING: Duration = Duration::from_secs(24 * 60 * 60);
/// How many missing names are remembered, so that they can be expired.
const MOST_MISSING: usize = 1 << 16;

pub struct Expiry {
    kernel: Arc<Kernel>,
    nodes: Arc<Nodes>,
    /// Other machines may change the files of a disk that is not native.
    is_on_native_disk: bool,
    /// The names that the kernel was told are missing, and when.
    missing: Mutex<HashMap<Name, Instant>>,
    /// How many commands are changing the tree.
    writers: AtomicUsize,
    last: Mutex<LastExpiry>,
}

struct LastExpiry {
    time: Instant,
    /// Whether one more is due. A reply that was on its way may have brought the kernel something stale.
    is_to_be_repeated: bool,
}

/// A command counts as changing the tree until this is dropped.
pub struct Writer<'a>(&'a Expiry);

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.0.writers.fetch_sub(1, Ordering::Relaxed);
    }
}

impl Expiry {
    pub fn new(kernel: Arc<Kernel>, nodes: Arc<Nodes>, is_on_native_disk: bool) -> Self {
        let last = Mutex::new(LastExpiry { time: Instant::now(), is_to_be_repeated: false });
        Self { kernel, nodes, is_on_native_disk, missing: Mutex::default(), writers: AtomicUsize::new(0), last }
    }

    /// Whether the kernel may keep what it learns until it is told otherwise.
    pub fn is_lasting(&self) -> bool {
        self.is_on_native_disk && self.kernel.features().expires_names
    }

    /// Returns how long the kernel may keep a node's name and attributes.
    pub fn time_for(&self, node: &Node) -> Duration {
        if self.is_lasting() && !node.may_be_mapped.load(Ordering::Relaxed) { LASTING } else { BRIEF }
    }

    /// Returns how long the kernel may take a name to be missing, if at all.
    pub fn note_missing(&self, parent: INodeNo, name: &OsStr) -> Option<Duration> {
        let mut missing = lock(&self.missing);
        if !self.is_lasting() || missing.len() >= MOST_MISSING {
            return None;
        }
        missing.insert((parent, name.to_owned()), Instant::now());
        Some(LASTING)
    }

    pub fn add_writer(&self) -> Writer<'_> {
        self.writers.fetch_add(1, Ordering::Relaxed);
        Writer(self)
    }

    /// Makes the mount show what was changed beneath it. This must not be called while a request is being answered.
    pub fn expire_all(&self) {
        self.expire(true);
    }

    /// Expires whatever is due. The session calls this several times a second.
    pub fn poll(&self) {
        let has_writers = self.writers.load(Ordering::Relaxed) > 0;
        let is_due = |last: &LastExpiry| (has_writers || last.is_to_be_repeated) && last.time.elapsed() >= BRIEF;
        if is_due(&lock(&self.last)) {
            self.expire(has_writers);
        } else if lock(&self.missing).len() >= MOST_MISSING {
            self.expire_missing();
        }
    }

    fn expire(&self, is_to_be_repeated: bool) {
        let mut last = lock(&self.last);
        let since = last.time.checked_sub(BRIEF).unwrap_or(last.time);
        *last = LastExpiry { time: Instant::now(), is_to_be_repeated };
        let cached = self.nodes.cached_since(since);
        for (node, _) in &cached {
            if node.is_directory {
                self.kernel.drop_pages(node.id);
            } else {
                self.kernel.expire_attributes(node.id);
            }
        }
        if self.kernel.features().expires_names {
            cached.iter().flat_map(|(_, names)| names).for_each(|name| self.kernel.expire_name(name));
            self.expire_missing();
        } else {
            std::thread::sleep(BRIEF);
        }
    }

    /// A name that was noted just now is kept for the next time too, as its reply may still be on its way.
    fn expire_missing(&self) {
        let mut missing = lock(&self.missing);
        let names: Vec<Name> = missing.keys().cloned().collect();
        missing.retain(|_, noted| noted.elapsed() < BRIEF);
        drop(missing);
        names.iter().for_each(|name| self.kernel.expire_name(name));
    }
}
