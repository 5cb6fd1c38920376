//! Which set follows which. Only a later set of the same host and root can show that a path has vanished, and only if
//! the path lies in its sources.

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};

use crate::archive::sets::list::Members;
use crate::archive::{Archive, Set};
use crate::error::Result;

pub struct Timeline<'a, 's> {
    archive: &'a Archive<'a>,
    sets: &'s [Set],
    /// For each set, the positions of the first and of the next set of its host and root.
    first: Vec<usize>,
    next: Vec<Option<usize>>,
    /// By selection, once they have been needed.
    sources: HashMap<[u8; 16], BTreeSet<PathBuf>>,
}

impl<'a, 's> Timeline<'a, 's> {
    pub fn new(archive: &'a Archive<'a>, sets: &'s [Set]) -> Self {
        let (mut first, mut next, mut last) = (Vec::new(), vec![None; sets.len()], HashMap::new());
        for (position, set) in sets.iter().enumerate() {
            let before = last.insert((&set.origin.host, &set.origin.root), position);
            first.push(before.map_or(position, |before| first[before]));
            if let Some(before) = before {
                next[before] = Some(position);
            }
        }
        Self { archive, sets, first, next, sources: HashMap::new() }
    }

    /// The set by which a version had vanished with its path, if it never came back. Of several hosts or roots, the
    /// last counts. Any version of the path is `present` in some sets, and of others that is `unknown`.
    pub fn vanishing(
        &mut self,
        path: &Path,
        version: &Members,
        present: &Members,
        unknown: &Members,
    ) -> Result<Option<&'s Set>> {
        let (mut seen, mut vanishing) = (HashSet::new(), None);
        for last in version.iter().rev() {
            if !seen.insert(self.first[last]) {
                continue;
            }
            let mut later = self.next[last];
            while let Some(position) = later.filter(|&position| !present.contains(position)) {
                if !unknown.contains(position) && self.speaks_of(position, path)? {
                    vanishing = vanishing.max(later);
                    break;
                }
                later = self.next[position];
            }
        }
        Ok(vanishing.map(|position| &self.sets[position]))
    }

    fn speaks_of(&mut self, position: usize, path: &Path) -> Result<bool> {
        let set = &self.sets[position];
        if set.origin.sources.is_empty() {
            return Ok(true);
        }
        let sources = match self.sources.entry(set.origin.selection) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.archive.sources(set)?.into_iter().collect()),
        };
        Ok(path.ancestors().any(|above| sources.contains(above)))
    }
}
