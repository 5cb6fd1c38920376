//! A job's forget, in its archive or in a copy.

use super::Steps;
use crate::archive::retention::Policy;
use crate::archive::{Access, Archive, Location, Origin, Unlock, forget};
use crate::jobs::state::Step;
use crate::monitor::Monitor;
use crate::text::shown;

impl Steps<'_> {
    pub(super) fn thin_out(&mut self, archive: &Location, policy: &Policy, own: &Origin, unlock: &Unlock) {
        if policy.is_empty() {
            return;
        }
        if let Some(why) = self.reason_to_keep_all(policy) {
            return self.monitor.warn(&format!("nothing is forgotten in {}, as {why}", shown(archive.path())));
        }
        self.take(Step::Forget, |steps| {
            let dry_run = steps.options.dry_run;
            let opened =
                Archive::open(archive, if dry_run { Access::Read } else { Access::Write }, unlock, steps.monitor)?;
            let (policy, only, grace) = (policy.clone(), Some(own.clone()), steps.job.grace);
            let mut summary = opened.forget(&forget::Request { policy, only, grace, dry_run, ..Default::default() })?;
            let error = summary.failure.take().or(summary.damage.take());
            steps.done.forgets.push((archive.clone(), summary));
            error.map_or(Ok(()), Err)
        });
    }

    fn reason_to_keep_all(&self, policy: &Policy) -> Option<&'static str> {
        if self.state.knows_of_damage() {
            // An old set may be the only one that still has a file.
            Some("the last check found damage")
        } else if !self.done.failures.is_empty() {
            Some("the run is not whole")
        } else if policy.within.is_some_and(|within| self.state.clock.may_misjudge(within, self.started)) {
            Some("the clock has leapt ahead by more than a year, and `within` goes by it")
        } else {
            None
        }
    }
}
