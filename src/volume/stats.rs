//! The paper's figures for a volume.

use serde::Serialize;

use super::check::{Depth, FillReport, take_survey};
use super::scan::inodes;
use super::{Method, Volume};
use crate::error::Result;
use crate::monitor::Monitor;

#[derive(Serialize)]
pub struct Stats {
    pub method: Method,
    /// Names of regular files.
    pub files: u64,
    pub links: u64,
    pub store_files: u64,
    /// The sizes of the files, as if none were a link.
    pub logical_bytes: u64,
    /// The space that the store files take.
    pub store_bytes: u64,
    /// The space that the links would take as plain files, less `store_bytes`.
    pub saved_by_links: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fill: Option<FillReport>,
}

fn sum(sizes: impl Iterator<Item = u64>) -> u64 {
    sizes.fold(0, u64::saturating_add)
}

/// Counts what is on disk, not what the catalog says.
pub fn stats(volume: &Volume, monitor: &dyn Monitor) -> Result<Stats> {
    let _lock = volume.lock_shared(monitor)?;
    let usable = volume.read_catalog(|catalog| catalog.trust()).is_ok();
    let survey = take_survey(volume, usable, Depth::Walk, monitor)?;
    let tree = &survey.tree;
    let (distinct, names) = inodes(tree, survey.files());
    let store_bytes = sum(survey.store.iter().map(|file| file.allocated));
    let linked = survey.links.iter().filter_map(|found| survey.store.get(found.stored.digest.id));
    let mut stats = Stats {
        method: volume.method,
        files: survey.files().count() as u64,
        links: survey.links.len() as u64,
        store_files: survey.store.iter().len() as u64,
        logical_bytes: sum(distinct.iter().map(|&id| tree[id].size())),
        store_bytes,
        saved_by_links: sum(linked.map(|file| file.allocated)).saturating_sub(store_bytes),
        fill: FillReport::of(&survey)?,
    };
    if volume.method == Method::Hard {
        let shared = || names.values().filter(|names| names.len() > 1);
        stats.links = shared().map(|names| names.len() as u64).sum();
        stats.saved_by_links = sum(shared().flat_map(|names| &names[1..]).map(|&id| tree[id].size()));
        stats.logical_bytes = stats.logical_bytes.saturating_add(stats.saved_by_links);
    }
    Ok(stats)
}
