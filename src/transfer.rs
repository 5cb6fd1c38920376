//! Transfer: each set that another archive lacks, poured from a set source into a set sink. A set is known there by what
//! it says of itself, so nothing is remembered between runs, and nothing is copied twice by whatever way it came.

use std::collections::HashSet;

use crate::archive::format::{ALL_SOURCES, OMISSIONS, SKIPS};
use crate::archive::{Access, Archive, Choice, Filter, Location, Set, Settings, Unlock};
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::Monitor;
use crate::sink::set::{Copier, Holdings, SetSink, previous_set};
use crate::source::namesakes::likely_predecessor;
use crate::source::set::SetSource;
use crate::stream::{Sink, Source};
use crate::text::{quoted, shown};

/// The sets that are to be in the other archive.
pub struct Chosen {
    /// The oldest first.
    pub sound: Vec<Set>,
    damaged: Vec<u64>,
}

/// A set that was copied, or in a dry run would be.
pub struct Copied {
    /// As the archive that it came from has it.
    pub set: Set,
    /// Its number in the other archive; `None` in a dry run.
    pub number: Option<u64>,
    /// File data that was read, and how much of that was new, both before compression.
    pub read_bytes: u64,
    pub new_bytes: u64,
}

/// Sets go by the numbers that they have where they come from.
#[derive(Default)]
pub struct Summary {
    pub copied: Vec<Copied>,
    pub already_there: Vec<u64>,
    pub damaged: Vec<u64>,
}

/// Two addresses of one remote archive pass, and then there is nothing to copy.
pub fn require_apart(from: &Location, to: &Location) -> Result<()> {
    let is_same = from == to && !from.is_standard()
        || !to.is_stream() && from.landmark(Access::Read).is_some_and(|from| from.is_at(to.path()));
    if is_same { Err(Error::Usage(format!("{} cannot be transferred to itself", shown(from.path())))) } else { Ok(()) }
}

/// Opens the archive to copy to, or makes it. Sets that are encrypted stay so, unless they are to be `decrypt`ed.
pub fn open_to<'m>(
    to: &Location,
    settings: &Settings,
    from: &Archive,
    decrypt: bool,
    unlock: &Unlock,
    monitor: &'m dyn Monitor,
) -> Result<Archive<'m>> {
    let must_encrypt = from.is_encrypted() && !decrypt;
    let settings = Settings { encrypt: settings.encrypt || must_encrypt, ..*settings };
    match Archive::open_or_create(to, &settings, unlock, monitor) {
        Err(Error::Archive { problem: ArchiveError::NotEncrypted, .. }) if must_encrypt => {
            Err(to.error(ArchiveError::WouldDecrypt))
        }
        other => other.map(Archive::without_cached_sets),
    }
}

/// All sets that match the filter, if there are no `choices`.
pub fn choose(from: &Archive, choices: &[Choice], filter: &Filter) -> Result<Chosen> {
    let mut sets = if choices.is_empty() { from.sets_matching(filter)? } else { from.sets()? };
    if !choices.is_empty() {
        let numbers = choices.iter().map(|choice| filter.resolve(&from.blobs, &sets, choice));
        let numbers: HashSet<u64> = numbers.collect::<Result<_>>()?;
        sets.sound.retain(|set| numbers.contains(&set.number));
        sets.damaged.retain(|number| numbers.contains(number));
    }
    sets.sound.sort_by_key(|set| (set.origin.time, set.number));
    Ok(Chosen { sound: sets.sound, damaged: sets.damaged })
}

/// `summary` has what was done, also after a failure. A set that is damaged is named and passed over.
pub fn transfer(
    from: &Archive,
    chosen: Chosen,
    to: &Archive,
    settings: &Settings,
    summary: &mut Summary,
) -> Result<()> {
    let monitor = from.monitor();
    for number in chosen.damaged {
        monitor.warn(&format!("set {number} is not copied: {}", from.blobs.objects.damaged("that set is lost")));
        summary.damaged.push(number);
    }
    let mut sets = to.sets()?.sound;
    let mut present = HashSet::<_>::from_iter(sets.iter().map(Set::identity));
    if !settings.dry_run && chosen.sound.iter().filter(|set| !present.contains(&set.identity())).count() > 1 {
        from.blobs.fetch_lists_ahead()?;
    }
    let mut holdings = Holdings::new(to, &sets, from);
    for set in chosen.sound {
        monitor.proceed()?;
        if present.contains(&set.identity()) {
            summary.already_there.push(set.number);
            continue;
        } else if !fits(&set, from, to) {
            continue;
        } else if settings.dry_run {
            present.insert(set.identity());
            summary.copied.push(Copied { set, number: None, read_bytes: 0, new_bytes: 0 });
            continue;
        }
        let previous = previous_set(&sets, &set.origin).cloned();
        let previous = previous.or_else(|| likely_predecessor(sets.clone(), &set.origin));
        match copy(from, &set, to, settings, &mut holdings, previous.as_ref()) {
            Ok((new, copied)) => {
                present.insert(set.identity());
                sets.push(new);
                summary.copied.push(copied);
            }
            Err(error) if !is_damage_to(from, &error) => return Err(error),
            Err(_) if is_forgotten(from, &set) => {
                monitor.warn(&format!("set {} is not copied: it has been forgotten meanwhile", set.number));
            }
            Err(damage) => {
                monitor.warn(&format!("set {} is not copied: {damage}", set.number));
                summary.damaged.push(set.number);
            }
        }
        holdings.end_set();
    }
    summary.damaged.sort_unstable();
    if summary.copied.iter().any(|copied| copied.number.is_some()) {
        note_older_latest(to, &sets);
    }
    Ok(())
}

fn copy(
    from: &Archive,
    set: &Set,
    to: &Archive,
    settings: &Settings,
    holdings: &mut Holdings,
    previous: Option<&Set>,
) -> Result<(Set, Copied)> {
    tracing::debug!(set.number, previous = previous.map(|set| set.number), "copying a set");
    from.monitor().phase("comparing", None);
    let mut read_bytes = 0;
    let added = to.write_copy(settings, from, set, |writer, list| {
        let mut source = SetSource::new(from, set, &[])?;
        let mut sink = SetSink::new(list, Copier::new(to, writer, holdings, previous)?);
        loop {
            let batch = source.next_batch()?;
            source.damage().map_or(Ok(()), Err)?;
            let Some(batch) = batch else { break };
            sink.take(batch, &source)?;
        }
        read_bytes = sink.intake.read_bytes;
        from.monitor().phase("finishing", None);
        Ok(())
    })?;
    let copied = Copied { set: set.clone(), number: Some(added.set.number), read_bytes, new_bytes: added.new_bytes };
    Ok((added.set, copied))
}

fn is_damage_to(archive: &Archive, error: &Error) -> bool {
    matches!(error, Error::Archive { path, problem: ArchiveError::Damaged { .. } } if path == archive.location().path())
}

fn is_forgotten(archive: &Archive, set: &Set) -> bool {
    let again = archive.set(&Choice::Number(set.number));
    matches!(again, Err(Error::Archive { problem: ArchiveError::NoSuchSet { .. }, .. }))
}

/// Format 1 has no tags and no attachments. It does without the rest of the sources, the mark of skipping and the
/// omissions, as its own sets do. A set with any more is left out, since once it was there no later run would bring
/// what it lacks.
fn fits(set: &Set, from: &Archive, to: &Archive) -> bool {
    let kinds = set.extras.attachments.iter().map(|&(kind, _)| kind);
    let attachments = Vec::from_iter(kinds.filter(|kind| ![SKIPS, OMISSIONS].contains(kind)));
    let has_tags = !set.origin.tags.is_empty();
    if to.blobs.objects.version >= 2 || attachments.is_empty() && !has_tags {
        return true;
    }
    let (number, archive) = (set.number, quoted(to.location().path()));
    if has_tags || attachments.iter().any(|&kind| kind != ALL_SOURCES) {
        let what = if has_tags { "tags, which format 1 cannot hold" } else { "more than format 1 can hold" };
        let cause = format!("set {number} has {what}; first run: sis upgrade {archive}");
        from.monitor().left_out(from.location().path(), &cause);
        return false;
    }
    from.monitor().warn(&format!(
        "set {number} keeps all its files, but in format 1 it names only its first eight sources; \
         for later sets, run: sis upgrade {archive}"
    ));
    true
}

/// `latest` goes by number, and a set's number never changes.
fn note_older_latest(to: &Archive, sets: &[Set]) {
    let Some(latest) = sets.last() else { return };
    let series = sets.iter().filter(|set| set.origin.lineage() == latest.origin.lineage());
    if let Some(newest) = series.max_by_key(|set| set.origin.time).filter(|set| set.origin.time > latest.origin.time) {
        let (archive, latest, newest) = (shown(to.location().path()), latest.number, newest.number);
        to.monitor().note(&format!(
            "the latest set of {archive} is now {latest}, though set {newest} was made later; \
             to restore that one, add --set {newest}"
        ));
    }
}
