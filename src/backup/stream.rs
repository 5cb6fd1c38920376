//! Backup of a stream: a set with one file, written only once the stream is known to be whole.

use super::{Request, Summary};
use crate::archive::{Access, Archive, Earlier, Location, Omissions, Origin, Owners, Set, Settings, StandIn, Unlock};
use crate::content::{MAX_CHUNK, ReadAhead};
use crate::error::{ArchiveError, Error, Result};
use crate::monitor::{Monitor, Verdict, Watchful};
use crate::sink::set::{Counts, previous_set, streamed};
use crate::source::namesakes::without_numbers;
use crate::source::stream::{Input, Stream};
use crate::text::shown;
use crate::tree::{Entry, Kind, Meta};

pub fn backup(
    request: &Request,
    stream: &Stream,
    location: &Location,
    unlock: &Unlock,
    monitor: &dyn Monitor,
) -> Result<Summary> {
    stream.validate()?;
    refuse_flags_for_files(request)?;
    let (root, sources) = stream.place();
    let origin = Origin::now(request.name.clone(), root, &sources)?.labelled(request.host.as_deref(), &request.tags)?;
    let monitor = &Watchful::new(monitor);
    let open = |create| Archive::open_or_create(location, &Settings { create, ..request.settings }, unlock, monitor);
    // A dump holds locks and connections, so it does not start while sis may yet wait for a lock or a passphrase.
    let existing = match (stream.command.is_some() && !location.is_stream()).then(|| open(false)) {
        Some(Err(Error::Archive { problem: ArchiveError::NotCreated, .. })) if request.settings.create => None,
        other => other.transpose()?,
    };
    if let Some(archive) = &existing {
        archive.require_room_for(&origin)?;
    }
    let mut input = Input::open(stream, location.landmark(Access::Write), monitor)?;
    // What fails at once is found out before an archive is made for it.
    let mut input = ReadAhead::new(MAX_CHUNK, move |buffer: &mut [u8]| input.read(buffer))?;
    if input.size() == Some(0) {
        if request.refuse_empty {
            return Err(Error::EmptyStream(stream.name().into()));
        }
        monitor.warn(&format!("the stream is empty, so {} is saved with no bytes", shown(stream.name())));
    }
    let mut archive = existing.map_or_else(|| open(request.settings.create), Ok)?;
    if request.skip_if_unchanged {
        archive = archive.without_cached_sets();
    }
    let sets = archive.sets()?;
    let stand_in = request.skip_if_unchanged.then(|| StandIn::among(&sets, &origin, monitor));
    let sets = sets.sound;
    let previous = previous_set(&sets, &origin).filter(|set| set.origin.selection == origin.selection);
    let predecessor = previous.or_else(|| namesake(&sets, &origin));
    let old = predecessor.map(|set| file_of(&archive, set)).transpose()?.flatten();
    let earlier = Earlier::new(old.as_ref().and_then(Entry::file), previous.is_some());
    let old = old.filter(|_| previous.is_some());
    let mut file = streamed::unread_entry(stream.name(), 0);
    let added = archive.write_set_unless(
        stand_in,
        &request.settings,
        origin,
        || Some(Omissions::default()),
        |writer, list| {
            monitor.phase("reading", None);
            streamed::complete(&mut file, old.as_ref(), earlier.as_ref(), writer, monitor, move |buffer| {
                input.read(buffer)
            })?;
            let verdict = match &old {
                None => Verdict::New,
                Some(old) if old.kind == file.kind => Verdict::Unchanged,
                Some(_) => Verdict::Changed,
            };
            monitor.verdict(stream.name().as_ref(), verdict);
            monitor.phase("finishing", None);
            let meta = Meta { mode: 0o700, ..file.meta.clone() };
            list.push(0, &Entry { name: Box::default(), kind: Kind::Directory, meta, stamp: file.stamp })?;
            list.push(1, &file)?;
            Ok(Owners::of([file.meta.uid].into(), [file.meta.gid].into()))
        },
    )?;
    Ok(Summary { added, read: Counts { files: 1, bytes: file.size() } })
}

fn refuse_flags_for_files(request: &Request) -> Result<()> {
    let sources = &request.sources;
    if let Some(source) = sources.named.first() {
        let source = shown(source);
        return Err(Error::Usage(format!(
            "a stream is saved alone, so {source} cannot be a source too; a command with arguments needs quotes \
             around it, and the file is named by --stdin-filename"
        )));
    }
    let flags = [
        ("--files-from", !sources.listed.is_empty()),
        ("--exclude", !sources.excludes.is_empty()),
        ("--exclude-caches", sources.exclude_caches),
        ("--exclude-if-present", !sources.exclude_if_present.is_empty()),
        ("--exclude-larger-than", sources.exclude_larger_than.is_some()),
        ("--one-file-system", sources.one_file_system),
        ("--read-special", sources.read_special),
        ("--rehash", request.rehash),
        ("--ignore-inode", request.ignore_inode),
        ("--as-path", request.as_path.is_some()),
        ("--snapshot", request.snapshot),
    ];
    match flags.into_iter().find(|(_, is_given)| *is_given) {
        Some((flag, _)) => Err(Error::Usage(format!("{flag} is for files and directories, and not for a stream"))),
        None => Ok(()),
    }
}

/// The newest set of a stream with a like name, as `shop-01.sql` is for `shop-02.sql`.
fn namesake<'s>(sets: &'s [Set], new: &Origin) -> Option<&'s Set> {
    let shape = |origin: &Origin| origin.sources.first().map(|name| without_numbers(name));
    let alike = sets.iter().filter(|set| set.origin.root == new.root && shape(&set.origin) == shape(new));
    alike.max_by_key(|set| (set.origin.host == new.host, set.number))
}

/// Damage costs a warning, and the deltas.
fn file_of(archive: &Archive, set: &Set) -> Result<Option<Entry>> {
    let read = || {
        let mut entries = archive.entries(set)?;
        entries.next()?;
        let file = entries.next()?.map(|listed| listed.entry);
        entries.damage().map_or(Ok(file), Err)
    };
    match read() {
        Err(damage) if damage.is_damage() => {
            archive.monitor().warn(&damage.to_string());
            Ok(None)
        }
        other => other,
    }
}
