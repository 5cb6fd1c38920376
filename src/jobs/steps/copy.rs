//! A job's transfer to one of its copies.

use std::collections::HashSet;

use jiff::tz::TimeZone;

use super::{Passphrases, Steps};
use crate::archive::retention::{self, Policy};
use crate::archive::{Access, Archive, Filter, Location, Origin, Set, Settings};
use crate::error::{JobError, Result};
use crate::text::some;
use crate::transfer;
use crate::tree::Time;

impl Steps<'_> {
    /// Copies the job's own series: other machines copy theirs.
    pub(super) fn transfer(&mut self, to: &Location, own: &Origin, passphrases: &Passphrases) -> Result<()> {
        let job = self.job;
        transfer::require_apart(&job.archive, to)?;
        let settings = Settings { encrypt: passphrases.copies.is_some(), ..self.prepare(to)? };
        let from = Archive::open(&job.archive, Access::Read, &passphrases.archive, self.monitor)?.without_cached_sets();
        let mut chosen = transfer::choose(&from, &[], &Filter::default())?;
        let copy = transfer::open_to(to, &settings, &from, job.decrypt, &passphrases.of_copies(), self.monitor);
        let copy = copy.map_err(|error| self.explain(to, error))?;
        if !(self.options.dry_run && copy.is_new()) {
            self.state.remember(to);
        }
        chosen.sound.retain(|set| job.keep.group_by.is_own(own, &set.origin));
        if !job.transfer_keep.is_empty() {
            drop_unwanted(&mut chosen.sound, copy.sets()?.sound, own, &job.transfer_keep);
        }
        let mut summary = transfer::Summary::default();
        let outcome = transfer::transfer(&from, chosen, &copy, &settings, &mut summary);
        let damaged = some(summary.damaged.iter().map(u64::to_string));
        self.done.transfers.push((to.clone(), summary));
        outcome?;
        match self.monitor.take_left_out() {
            _ if !damaged.is_empty() => Err(from.blobs.objects.damaged(format!("set {damaged} cannot be copied"))),
            Some((_, first)) => Err(JobError::NotCopied(first).into()),
            None => Ok(()),
        }
    }
}

/// Drops the sets that the copy's rules would forget at once, beside those that it has. They would be sent each night.
fn drop_unwanted(offered: &mut Vec<Set>, there: Vec<Set>, own: &Origin, policy: &Policy) {
    let mut seen = HashSet::new();
    let mut all = Vec::from_iter(there.into_iter().chain(offered.iter().cloned()));
    all.retain(|set| policy.group_by.is_own(own, &set.origin) && seen.insert(set.identity()));
    // The two archives' numbers mean nothing to each other, so these are as if all had come in order.
    all.sort_by_key(|set| set.origin.time);
    (0..).zip(&mut all).for_each(|(number, set)| set.number = number);
    let expired = retention::judge(&all, policy, Time::now(), &TimeZone::system()).expired;
    let unwanted = HashSet::<_>::from_iter(expired.into_iter().map(|number| all[number as usize].identity()));
    // Tonight's set goes whatever the clock says.
    offered.retain(|set| !unwanted.contains(&set.identity()) || set.origin.time == own.time);
}
