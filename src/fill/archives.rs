//! The archives that a volume is filled from, opened when they are needed. Passphrases are kept in memory only.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use crate::archive::{Access, Archive, Location, Secret, Unlock};
use crate::error::{ArchiveError, Context, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::shown;
use crate::volume::fill::{FillState, Origin};

/// The most bytes of decoded blocks that are kept for reads, whose files often lie side by side.
const BLOCKS: u64 = 256 << 20;

pub struct OpenArchive {
    pub archive: Archive<'static>,
    /// Before this time a read does not open it again, so that reads of many lost files spend a tenth of their time on
    /// that at most.
    fresh_until: Instant,
}

impl OpenArchive {
    pub fn is_fresh(&self) -> bool {
        Instant::now() < self.fresh_until
    }
}

/// It is locked while its archive is being opened, so that this is done once.
type Slot = Arc<Mutex<Option<Arc<OpenArchive>>>>;

pub struct Archives {
    slots: Mutex<HashMap<PathBuf, Slot>>,
    passphrases: Mutex<Vec<Secret>>,
    /// The archives that no passphrase has opened, each with the state that says so.
    locked: Mutex<BTreeMap<PathBuf, FillState>>,
    monitor: &'static dyn Monitor,
}

/// Returns the state of a fill that this failure holds up, if a passphrase would mend it.
pub fn as_locked(failure: &Error) -> Option<FillState> {
    match failure {
        Error::Archive { path, problem: ArchiveError::NeedsPassphrase } => {
            Some(FillState::NeedsPassphrase(shown(path)))
        }
        Error::Archive { path, problem: ArchiveError::WrongPassphrase } => {
            Some(FillState::WrongPassphrase(shown(path)))
        }
        _ => None,
    }
}

impl Archives {
    pub fn new(monitor: &'static dyn Monitor) -> Self {
        Self { slots: Mutex::default(), passphrases: Mutex::default(), locked: Mutex::default(), monitor }
    }

    pub fn learn(&self, passphrases: Vec<Secret>) {
        let mut known = lock(&self.passphrases);
        known.retain(|old| !passphrases.contains(old));
        known.splice(0..0, passphrases);
        self.forget_locks();
    }

    pub fn first_locked(&self) -> Option<FillState> {
        lock(&self.locked).values().next().cloned()
    }

    pub fn forget_locks(&self) {
        lock(&self.locked).clear();
    }

    pub fn get(&self, origin: &Origin) -> Result<Arc<OpenArchive>> {
        let slot = self.slot(origin);
        let mut slot = lock(&slot);
        if let Some(open) = &*slot {
            return Ok(open.clone());
        }
        let start = Instant::now();
        let mut archive = match self.open(origin) {
            // Its usual message says how to make one.
            Err(Error::Archive { path, problem: ArchiveError::Missing }) => {
                return Err(io::Error::other("the archive is not there")).context("fill from", path);
            }
            other => other?,
        };
        lock(&self.locked).remove(&origin.location);
        archive.blobs.cache_up_to(BLOCKS.min(crate::memory::limit() / 8) as usize);
        archive.blobs.index()?;
        let fresh_until = Instant::now() + 10 * start.elapsed();
        Ok(slot.insert(Arc::new(OpenArchive { archive, fresh_until })).clone())
    }

    /// Has an archive that failed opened anew next time: its connection may be dead, or its packs may have moved.
    pub fn discard(&self, origin: &Origin, failed: &Arc<OpenArchive>) {
        lock(&self.slot(origin)).take_if(|open| Arc::ptr_eq(open, failed));
    }

    /// Lets go of all archives, and forgets the passphrases.
    pub fn close(&self) {
        lock(&self.slots).clear();
        lock(&self.passphrases).clear();
    }

    fn slot(&self, origin: &Origin) -> Slot {
        lock(&self.slots).entry(origin.location.clone()).or_default().clone()
    }

    fn open(&self, origin: &Origin) -> Result<Archive<'static>> {
        let location = Location::new(&origin.location);
        let open = |unlock: Unlock| Archive::open(&location, Access::Read, &unlock.if_needed(), self.monitor);
        if location.is_stream() {
            return Err(location.error(ArchiveError::NotAnArchive("it has become a pipe or a device")));
        } else if !origin.is_encrypted {
            return open(Unlock::default());
        }
        let mut refusal = location.error(ArchiveError::NeedsPassphrase);
        let passphrases = lock(&self.passphrases).clone();
        for passphrase in &passphrases {
            match open(Unlock::with(passphrase.clone())) {
                Err(wrong @ Error::Archive { problem: ArchiveError::WrongPassphrase, .. }) => refusal = wrong,
                outcome => return outcome,
            }
        }
        // Others may have been learnt meanwhile.
        let known = lock(&self.passphrases);
        if let Some(state) = as_locked(&refusal).filter(|_| *known == passphrases) {
            lock(&self.locked).insert(origin.location.clone(), state);
        }
        Err(refusal)
    }
}
