//! Applying a policy to an archive's sets: the rules, the guards that need file lists, and what must stop a `forget`.

use std::collections::{BTreeMap, BTreeSet};

use jiff::tz::TimeZone;

use super::retention::{self, Policy, Reason};
use super::successors;
use crate::archive::blobs::Blobs;
use crate::archive::objects::Objects;
use crate::archive::sets::{Set, tags};
use crate::error::{ArchiveError, Result};
use crate::monitor::Monitor;
use crate::text::{quoted, shown};
use crate::tree::Time;

/// A set, and what becomes of it.
#[derive(Debug)]
pub struct Judged {
    pub set: Set,
    /// Why it stays. A set that goes has none.
    pub reasons: Vec<Reason>,
    /// The user named it, so it goes whatever the rules say.
    pub is_named: bool,
}

impl Judged {
    pub fn stays(&self) -> bool {
        !self.reasons.is_empty()
    }

    /// Warns if it stays though the user's rules would not keep it, for a cause that they should look into.
    pub fn explain(&self, monitor: &dyn Monitor) {
        let number = self.set.number;
        monitor.warn(&match &self.reasons[..] {
            [Reason::Future] => format!(
                "set {number} is dated in the future, so it is kept and no rule counts it; if this machine's clock is \
                 right, forget the set by its number"
            ),
            [Reason::LastWithData] => format!("set {number} is kept, as the sets that would replace it have no data"),
            [Reason::LastWithDataIn(source)] => {
                format!("set {number} is kept, as no later set has any data in {}", shown(source))
            }
            _ => return,
        });
    }
}

/// Returns each series of `sets`, with its oldest set first. Without any rule there is none.
pub fn apply(blobs: &Blobs, sets: &[Set], policy: &Policy, named: &BTreeSet<u64>) -> Result<Vec<Vec<Judged>>> {
    let mut verdict = retention::judge(sets, policy, Time::now(), &TimeZone::system());
    let by_number = BTreeMap::from_iter(sets.iter().map(|set| (set.number, set)));
    let sets_of = |numbers: &Vec<u64>| Vec::from_iter(numbers.iter().map(|number| by_number[number]));
    let series = Vec::from_iter(verdict.series.iter().map(sets_of));
    let successions = Vec::from_iter(verdict.successions.iter().map(sets_of));
    let mut expired = BTreeSet::from_iter(verdict.expired);
    check_tags(&blobs.objects, policy, &series, &expired)?;

    let holders = successors::last_with_sources(blobs, &successions, &expired)?;
    for (&number, source) in &holders {
        if expired.remove(&number) {
            verdict.reasons.insert(number, vec![Reason::LastWithDataIn(source.clone())]);
        }
    }
    successors::require_whole(blobs, &successions, &expired, &holders)?;

    let mut judged = |set: &Set| {
        let is_named = named.contains(&set.number);
        let reasons = verdict.reasons.remove(&set.number).filter(|_| !is_named).unwrap_or_default();
        Judged { set: set.clone(), reasons, is_named }
    };
    Ok(series.into_iter().map(|sets| sets.into_iter().map(&mut judged).collect()).collect())
}

/// Where tags are the only rule, one that is misspelt would leave a single set of each series. So would one that only
/// other series use.
fn check_tags(objects: &Objects, policy: &Policy, series: &[Vec<&Set>], expired: &BTreeSet<u64>) -> Result<()> {
    let archive = || quoted(objects.location.path());
    let has = |sets: &[&Set], list: &str| sets.iter().any(|set| tags::has_all(&set.origin.tags, list));
    let mut unknown = policy.tags.iter().filter(|list| !series.iter().any(|sets| has(sets, list)));
    if policy.goes_by_time() {
        // A tag that is not in use yet is no cause to warn night after night, unless it may have meant one that goes.
        let (going, staying): (Vec<&Set>, _) = series.iter().flatten().partition(|set| expired.contains(&set.number));
        let staying_tags = BTreeSet::from_iter(staying.iter().flat_map(|set| &set.origin.tags));
        if let Some(lost) = going.iter().flat_map(|set| &set.origin.tags).find(|tag| !staying_tags.contains(tag)) {
            for list in unknown {
                let (list, lost) = (quoted(list), quoted(lost));
                objects
                    .monitor
                    .warn(&format!("no set has the tag {list}, and no rule keeps those with the tag {lost}"));
            }
        }
        return Ok(());
    }
    if let Some(list) = unknown.next() {
        return Err(objects.error(ArchiveError::NoSuchTag { tag: quoted(list), archive: archive() }));
    }
    let untagged = series.iter().filter(|sets| !policy.tags.iter().any(|list| has(sets, list)));
    match untagged.flatten().find(|set| expired.contains(&set.number)) {
        Some(set) => Err(objects.error(ArchiveError::SeriesWithoutTag { set: set.number })),
        None => Ok(()),
    }
}
