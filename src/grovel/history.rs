//! What earlier runs learned: which files are links, and which were compared and left.

use std::io;
use std::sync::Mutex;

use super::{Candidate, Options};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::parallel::{self, lock, unshare};
use crate::tree::{EntryId, Status, Tree};
use crate::volume::catalog::{Backpointer, LinkRecord, Mark};
use crate::volume::fill::NotArrived;
use crate::volume::merge::{Target, is_clone_of};
use crate::volume::scan::{Scan, locate};
use crate::volume::{Content, FileKey, Method, Volume, guard, is_absent};

/// Returns the files that are not links, with what earlier runs learned of each. The backpointers of links that were
/// touched are brought up to date.
pub fn recall(
    target: Target<'_>,
    tree: &Tree,
    files: Vec<EntryId>,
    options: &Options,
    monitor: &dyn Monitor,
) -> Result<Vec<Candidate>> {
    let fresh = |id: EntryId| Candidate { size: tree[id].size(), sample: None, id, settled: false, density: u8::MAX };
    let Some(volume) = target.volume.filter(|volume| !volume.is_foreign()) else {
        return Ok(files.into_iter().map(fresh).collect());
    };
    let mut files: Vec<(FileKey, EntryId)> = files.into_iter().map(|id| (volume.key_of(tree, id), id)).collect();
    files.sort_unstable();
    let (mut candidates, doubtful) = volume.read_catalog(|catalog| {
        let mut candidates = Vec::new();
        let mut doubtful = Vec::new();
        let any_links = catalog.has_any_backpointer()?;
        let any_seen = !catalog.seen().is_empty()?;
        for &(file, id) in &files {
            let mark = Mark::new(tree[id].size(), tree[id].meta.mtime, tree[id].stamp.ctime);
            let record = if any_links { catalog.link_record(file)? } else { LinkRecord::NoBackpointer };
            match record {
                LinkRecord::Marked(known) if known == mark => {}
                LinkRecord::Marked(_) | LinkRecord::Unmarked => doubtful.push((file, id)),
                LinkRecord::NoBackpointer => {
                    let seen = if any_seen { catalog.seen().get(file)? } else { None };
                    let seen = seen.filter(|seen| seen.mark == mark);
                    // Files that were left for their mtimes get another chance.
                    let settled = seen.is_some() && !options.ignore_mtime;
                    candidates.push(Candidate { sample: seen.map(|seen| seen.sample), settled, ..fresh(id) });
                }
            }
        }
        Ok((candidates, doubtful))
    })?;

    for doubtful in doubtful.chunks(16_384) {
        let known = volume.read_catalog(|catalog| {
            doubtful.iter().map(|&(file, id)| Ok((catalog.backpointer(file)?, id))).collect::<Result<Vec<_>, _>>()
        })?;
        let verdicts = Mutex::new(Vec::new());
        parallel::for_each(&known, |(): &mut (), (backpointer, id)| {
            if let Some(backpointer) = backpointer {
                match examine_link(volume, tree, *id, backpointer) {
                    Ok(verdict) => lock(&verdicts).push((backpointer, *id, verdict)),
                    Err(error) if is_absent(&error) => {}
                    Err(error) => monitor.left_out(&volume.tree.display(&tree.path(*id)), &guard::cause(&error)),
                }
            }
            monitor.proceed()
        })?;
        let verdicts = unshare(verdicts);
        for &(_, id, verdict) in &verdicts {
            if verdict == LinkState::Plain {
                candidates.push(fresh(id));
            }
        }
        if !target.dry_run {
            volume.write_catalog(|catalog| {
                verdicts.iter().try_for_each(|&(backpointer, id, verdict)| match verdict {
                    LinkState::Linked(mark) => catalog.update_backpointer(backpointer.link.file, mark, &tree.path(id)),
                    LinkState::Plain => catalog.drop_backpointer(backpointer.link),
                })
            })?;
        }
    }
    Ok(candidates)
}

#[derive(Clone, Copy, PartialEq)]
enum LinkState {
    /// The file is still a link, and has this new mark.
    Linked(Option<Mark>),
    Plain,
}

/// Finds out whether a link that was touched is still one. No data is read.
fn examine_link(volume: &Volume, tree: &Tree, id: EntryId, known: &Backpointer) -> io::Result<LinkState> {
    let file = volume.tree.read(&tree.path(id))?;
    let status = Status::of(&file)?;
    let mark = Mark::if_reliable(&status);
    if status.stamp.identity() != tree[id].stamp.identity() {
        return Err(guard::changed());
    } else if volume.method == Method::Stub {
        return match volume.content(&file, &status) {
            Ok(Content::Link(_)) => Ok(LinkState::Linked(mark)),
            Err(error) if NotArrived::of(&error).is_some() => Ok(LinkState::Linked(mark)),
            Err(error) => Err(error),
            // The store file may be deleted next, so the file's own bytes must be on disk.
            Ok(Content::Plain) => file.sync_all().map(|()| LinkState::Plain),
        };
    }
    let Ok(store) = volume.store.open(known.stored.digest, known.stored.size) else { return Ok(LinkState::Plain) };
    Ok(if is_clone_of(&file, &store, status.size)? { LinkState::Linked(mark) } else { LinkState::Plain })
}

/// Forgets the files that a scan did not find. If such a file comes back, it must be compared with the files that came
/// meanwhile. A clone is forgotten only once it is known to be gone, and stubs are left to the filter and the check.
pub fn forget_absent_files(volume: &Volume, scan: &Scan, monitor: &dyn Monitor) -> Result<()> {
    let (mut seen, mut links) = volume.read_catalog(|catalog| {
        Ok((catalog.seen().files()?, if volume.method == Method::Clone { catalog.linked_files()? } else { Vec::new() }))
    })?;
    if seen.is_empty() && links.is_empty() {
        return Ok(());
    }
    let mut present: Vec<FileKey> = scan.files().map(|id| volume.key_of(&scan.tree, id)).collect();
    present.sort_unstable();
    for files in [&mut seen, &mut links] {
        files.retain(|file| present.binary_search(file).is_err());
    }
    if !seen.is_empty() {
        volume.write_catalog(|catalog| seen.iter().try_for_each(|&file| catalog.seen().remove(file)))?;
    }
    if !links.is_empty() && scan.unreadable.is_empty() {
        let found = locate(volume, &links, monitor)?;
        links.retain(|file| !found.contains_key(file));
        forget(volume, &links)?;
    }
    Ok(())
}

/// Forgets files that are gone.
pub fn forget(volume: &Volume, files: &[FileKey]) -> Result<()> {
    if files.is_empty() {
        return Ok(());
    }
    volume.write_catalog(|catalog| {
        for &file in files {
            catalog.seen().remove(file)?;
            // This drops nothing in a stub volume, whose backpointers have other serials.
            catalog.drop_backpointer(crate::volume::LinkId::of_clone(file))?;
        }
        Ok(())
    })
}
