//! A job's share of a check.

use super::Steps;
use crate::archive::{Access, Archive, Share, Unlock};
use crate::error::Result;
use crate::jobs::state::Check;
use crate::text::some;
use crate::tree::Time;

impl Steps<'_> {
    /// Damage that one share has shown the next would miss, so from then on all is read, until it is mended.
    pub(super) fn share(&self) -> Option<Share> {
        let last_part = self.state.last_check.as_ref().and_then(|check| check.part);
        match (self.job.share, last_part) {
            _ if self.state.knows_of_damage() => Some(Share::All),
            (Some(Share::Part { of, .. }), Some(last)) => Some(Share::Part { number: last % of + 1, of }),
            (share, _) => share,
        }
    }

    pub(super) fn check(&mut self, share: Share, unlock: &Unlock) -> Result<()> {
        let archive = Archive::open_to_check(&self.job.archive, Access::Read, unlock, self.monitor)?;
        let report = archive.check(share)?;
        let part = if let Share::Part { number, .. } = share { Some(number) } else { None };
        self.state.last_check = Some(Check { time: Time::now().seconds, is_sound: report.is_sound(), part });
        let found = some(report.problems.iter().map(|it| format!("{}: {}", it.object, it.problem)));
        let what = if found.is_empty() { "sets or files are lost".into() } else { found };
        let outcome = if report.is_sound() { Ok(()) } else { Err(archive.blobs.objects.damaged(what)) };
        self.done.check = Some(report);
        outcome
    }
}
