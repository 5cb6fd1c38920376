//! The entries whose xattrs could not all be read. There may be millions, so each cause gets one warning.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;

use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::{cause, shown};

/// A warning names this many entries.
const NAMED: usize = 5;

#[derive(Default)]
struct Affected {
    first: BTreeSet<PathBuf>,
    others: u64,
}

#[derive(Default)]
pub struct LackingXattrs {
    by_cause: Mutex<BTreeMap<String, Affected>>,
}

impl LackingXattrs {
    pub fn note(&self, path: PathBuf, error: &io::Error) {
        let mut by_cause = lock(&self.by_cause);
        let affected = by_cause.entry(cause(error)).or_default();
        affected.first.insert(path);
        if affected.first.len() > NAMED {
            affected.first.pop_last();
            affected.others += 1;
        }
    }

    pub fn report(&self, consequence: &str, monitor: &dyn Monitor) {
        for (cause, Affected { first, others }) in std::mem::take(&mut *lock(&self.by_cause)) {
            let mut paths = Vec::from_iter(first.iter().map(shown)).join(", ");
            if others > 0 {
                paths += &format!(" and {others} more");
            }
            monitor.warn(&format!("could not read the xattrs of {paths}: {cause}; {consequence}"));
        }
    }
}
