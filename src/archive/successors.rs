//! Rules drop a set because later ones take its place. Here it is made sure that they do, from their file lists.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use super::set::Series;
use super::{Archive, Set};
use crate::content::Piece;
use crate::error::Result;

impl Archive<'_> {
    /// The `expired` sets that are the last of their series to have data in one of several sources, each with that
    /// source. It has gone empty since, as it does when its disk is not mounted.
    pub(super) fn last_with_sources(&self, sets: &[Set], expired: &BTreeSet<u64>) -> Result<BTreeMap<u64, PathBuf>> {
        let losing = series_that_lose(sets, expired);
        let (mut wanted, mut spared) = (BTreeMap::new(), BTreeMap::new());
        for set in sets.iter().rev().filter(|set| set.origin.sources.len() > 1 && losing.contains(&set.origin.series()))
        {
            let sources = wanted.entry(set.origin.series()).or_insert_with(|| set.origin.sources.clone());
            for source in self.take_those_with_data(set, sources)? {
                if expired.contains(&set.number) {
                    spared.insert(set.number, set.origin.root.join(source));
                }
            }
        }
        Ok(spared)
    }

    /// Moves the sources that have a file with bytes in this set out of `sources`.
    fn take_those_with_data(&self, set: &Set, sources: &mut Vec<PathBuf>) -> Result<Vec<PathBuf>> {
        let mut found = Vec::new();
        if sources.is_empty() {
            return Ok(found);
        }
        // Each entry hands down its path, as long as that leads to a source or lies in one.
        let visited = self.visit(set, |parent: Option<&Option<PathBuf>>, entry| {
            let path = parent.map_or(Some(Path::new("")), Option::as_deref)?.join(&*entry.name);
            if entry.size() > 0 {
                found.extend(sources.extract_if(.., |source| path.starts_with(&*source)));
            }
            sources.iter().any(|source| source.starts_with(&path) || path.starts_with(source)).then_some(path)
        });
        match visited {
            Err(error) if !error.is_damage() => Err(error),
            _ => Ok(found),
        }
    }

    /// A rule must not drop a set for a newer one that cannot be restored. Returns the number of series.
    pub(super) fn require_whole_successors(&self, sets: &[Set], expired: &BTreeSet<u64>) -> Result<u64> {
        let newest: BTreeMap<_, &Set> = sets.iter().map(|set| (set.origin.series(), set)).collect();
        let losing = series_that_lose(sets, expired);
        // A set without files stands in for nothing.
        let with_files: BTreeMap<_, &Set> =
            sets.iter().filter(|set| set.files > 0).map(|set| (set.origin.series(), set)).collect();
        for &set in losing.iter().map(|series| with_files.get(series).unwrap_or(&newest[series])) {
            let (index, mut is_whole) = (self.index()?, true);
            let is_there = |piece: Piece| index.places(piece.id).any(|place| !index.pack_of(place).is_resized);
            self.visit(set, |_, entry| is_whole &= entry.file().is_none_or(|file| file.pieces().all(is_there)))?;
            if !is_whole {
                return Err(self
                    .objects
                    .damaged(format!("set {} has lost files, so no older set is forgotten for it", set.number)));
            }
        }
        Ok(newest.len() as u64)
    }
}

fn series_that_lose<'s>(sets: &'s [Set], expired: &BTreeSet<u64>) -> BTreeSet<Series<'s>> {
    sets.iter().filter(|set| expired.contains(&set.number)).map(|set| set.origin.series()).collect()
}
