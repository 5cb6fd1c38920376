//! Two jobs of one file whose sets would be one series in one archive, so that the rules of one drop the other's.

use std::collections::BTreeSet;
use std::path::Path;

use super::job::Job;
use crate::archive::retention::Policy;
use crate::archive::sets::tags;
use crate::text::quoted;

pub fn require_none(job: &Job, earlier: &[Job]) -> Result<(), String> {
    let Some(rival) = earlier.iter().find(|other| clash(job, other)) else { return Ok(()) };
    let (first, second) = (quoted(&rival.name), quoted(&job.name));
    let key = if job.backup.stream.is_some() { "stdin-filename" } else { "tag" };
    Err(format!(
        "the jobs {first} and {second} add to one series, so one would forget the other's sets; give each a `{key}` \
         of its own"
    ))
}

/// Jobs that save the same by the same rules do not clash: the sets of each stand for those of the other.
fn clash(a: &Job, b: &Job) -> bool {
    let drops_the_others = |rules: &Policy| {
        let (group_by, a, b) = (rules.group_by, &a.backup, &b.backup);
        let is_apart =
            group_by.tag && tags::parse(&a.tags).ok() != tags::parse(&b.tags).ok() || group_by.name && a.name != b.name;
        !rules.is_empty() && !is_apart
    };
    let shared = archives(a).flat_map(|(archive, ours)| {
        archives(b).filter(move |(other, _)| *other == archive).map(move |(_, theirs)| (ours, theirs))
    });
    let mut at_odds = shared.filter(|(ours, theirs)| ours != theirs || !save_the_same(a, b));
    are_of_one_lineage(a, b) && at_odds.any(|(ours, theirs)| drops_the_others(ours) || drops_the_others(theirs))
}

/// Each with the job's rules for it.
fn archives(job: &Job) -> impl Iterator<Item = (&Path, &Policy)> {
    job.transfer_to.iter().map(|copy| (copy.path(), &job.transfer_keep)).chain([(job.archive.path(), &job.keep)])
}

/// As far as that shows before a run.
fn are_of_one_lineage(a: &Job, b: &Job) -> bool {
    let place = |job: &Job| match (&job.backup.stream, &job.backup.as_path, &job.backup.sources.named[..]) {
        (Some(stream), ..) => stream.place().1,
        (None, Some(path), [_]) => BTreeSet::from([path.clone()]),
        (None, _, sources) => sources.iter().chain(&job.files_from).cloned().collect(),
    };
    a.backup.host == b.backup.host && place(a) == place(b)
}

fn save_the_same(a: &Job, b: &Job) -> bool {
    let command = |job: &Job| job.backup.stream.as_ref().map(|stream| stream.command.clone());
    command(a) == command(b) && a.backup.sources == b.backup.sources && a.exclude_from == b.exclude_from
}
