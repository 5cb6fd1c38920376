//! What a survey shows of a volume's fill.

use std::collections::HashMap;

use serde::Serialize;

use super::survey::Survey;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::text::JsonPath;
use crate::volume::catalog::Stored;
use crate::volume::fill::{Awaited, FillState};
use crate::volume::filling::{Left, is_filling};

/// Returns the contents that links await. If the fill's table cannot be read, they count as missing.
pub(super) fn awaited(survey: &Survey<'_>, monitor: &dyn Monitor) -> HashMap<Stored, Awaited> {
    let mut awaited = HashMap::new();
    for found in survey.links.iter().filter(|found| survey.store.get(found.stored.digest.id).is_none()) {
        if awaited.contains_key(&found.stored) {
            continue;
        }
        match survey.volume.fill.get(found.stored) {
            Ok(Some(row)) => drop(awaited.insert(found.stored, row)),
            Ok(None) => {}
            Err(error) => {
                monitor.warn(&error.to_string());
                break;
            }
        }
    }
    awaited
}

/// What is left of a fill.
#[derive(Serialize)]
pub struct FillReport {
    #[serde(flatten)]
    pub state: FillState,
    /// The links whose contents have not arrived.
    pub files: u64,
    /// Those of them whose contents the archive has lost.
    pub lost_files: u64,
    pub contents: u64,
    pub bytes: u64,
    pub archives: Vec<JsonPath>,
}

impl FillReport {
    /// Returns `None` unless the volume is filling.
    pub(in crate::volume) fn of(survey: &Survey<'_>) -> Result<Option<Self>> {
        let volume = survey.volume;
        if !is_filling(volume)? {
            return Ok(None);
        }
        let state = match volume.mounted.as_ref().filter(|filter| filter.can_fill()) {
            Some(filter) => match filter.fill_status().context("ask the filter of", volume.path())?.state {
                // The filter has yet to notice that links have changed.
                FillState::Ended => FillState::Starting,
                _ if survey.awaited.is_empty() => FillState::Running,
                state => state,
            },
            None => FillState::Stopped,
        };
        let mut left = Left::default();
        survey.awaited.values().for_each(|awaited| left.add(volume, awaited.clone()));
        let links = || survey.links.iter().filter_map(|found| survey.awaited.get(&found.stored));
        Ok(Some(Self {
            state,
            files: links().count() as u64,
            lost_files: links().filter(|awaited| awaited.is_lost).count() as u64,
            contents: left.contents,
            bytes: left.bytes,
            archives: left.origins.into_iter().map(|origin| JsonPath(origin.location)).collect(),
        }))
    }
}
