//! Taking a survey: reading the store, walking the tree, and classifying each file. Nothing is changed.

use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::sync::Mutex;

use super::classify::{Classifier, Verdict};
use super::depth::Depth;
use super::lost::{defer_recent_zeros, find_suspects, match_backpointers};
use super::store::StoreFiles;
use super::survey::Survey;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock, unshare};
use crate::tree::Selection;
use crate::volume::catalog::Trust;
use crate::volume::mounted::Moves;
use crate::volume::scan::{Scan, inodes};
use crate::volume::{FileKey, Method, Volume, guard, is_absent, store};

/// How often a mounted volume is walked while directories keep moving.
const WALKS: usize = 3;

/// Takes a survey of the volume. `usable` says whether the catalog can be read.
pub fn take_survey<'a>(volume: &'a Volume, usable: bool, depth: Depth, monitor: &dyn Monitor) -> Result<Survey<'a>> {
    let trust = if usable { volume.read_catalog(|catalog| catalog.trust())? } else { Trust::Foreign };
    let depth = if depth == Depth::KnownLinks && trust != Trust::Complete { Depth::Walk } else { depth };
    let known = if usable { volume.read_catalog(|catalog| catalog.contents())? } else { Vec::new() };
    let listing = volume.store.list().context("read", volume.private.display(store::NAME.as_ref()))?;
    let mut store = StoreFiles::read(volume, listing.contents, known, depth, monitor)?;
    let filter = volume.mounted.as_ref().filter(|_| depth != Depth::KnownLinks);
    let mut walks = 0;
    loop {
        walks += 1;
        if let Some(filter) = filter {
            filter.watch_moves().context("ask the filter of", volume.path())?;
        }
        let Scan { tree, mut unreadable, covered, .. } = scan(volume, depth, monitor)?;
        if volume.method == Method::Stub {
            unreadable.extend(covered.into_iter().map(|path| (path, "a mount hides it".into())));
        }
        let mut survey = Survey {
            volume,
            depth,
            trust,
            usable,
            tree,
            store,
            foreign_names: listing.others.clone(),
            links: Vec::new(),
            awaited: HashMap::new(),
            broken: Vec::new(),
            strays: Vec::new(),
            stale: Vec::new(),
            pinned: HashSet::new(),
            complete: false,
            moves: Moves::default(),
        };
        let undecided = visit_files(&mut survey, &mut unreadable, monitor)?;
        if let Some(filter) = filter {
            survey.moves = filter.moves().context("ask the filter of", volume.path())?;
        }
        let missed = may_have_missed_links(&survey);
        if missed && walks < WALKS {
            store = survey.store;
            continue;
        } else if missed {
            monitor.warn("files kept moving during the check, so no store file can be deleted this time");
        }
        survey.complete = !missed && unreadable.is_empty();
        survey.pinned.extend(&survey.moves.contents);
        unreadable.iter().for_each(|(path, cause)| monitor.left_out(&volume.tree.display(path), cause));
        let unmatched = match_backpointers(&mut survey, &undecided)?;
        find_suspects(&mut survey, unmatched);
        defer_recent_zeros(&mut survey);
        survey.awaited = super::fill::awaited(&survey, monitor);
        return Ok(survey);
    }
}

/// A link that moved out of the walk's way is safe only if it is sure to have a backpointer.
fn may_have_missed_links(survey: &Survey<'_>) -> bool {
    survey.moves.directories
        || survey.volume.has_new_filter()
        || survey.trust != Trust::Complete && !survey.moves.contents.is_empty()
}

/// Classifies every file. Returns the inodes for which it could not be decided whether they are links.
fn visit_files(
    survey: &mut Survey<'_>,
    unreadable: &mut Vec<(PathBuf, String)>,
    monitor: &dyn Monitor,
) -> Result<HashSet<FileKey>> {
    let (files, _) = inodes(&survey.tree, survey.files());
    let mut files: Vec<_> = files.into_iter().map(|id| (survey.volume.key_of(&survey.tree, id), id)).collect();
    files.sort_unstable();
    let total = files.iter().fold(0, |sum, &(_, id)| survey.tree[id].size().saturating_add(sum));
    monitor.phase("checking links", Some(total));
    let paths = survey.query(|catalog| catalog.paths())?;
    let mut undecided = HashSet::new();
    // Reserved room that stays unused costs no memory, whereas growing the vector would leave freed copies behind.
    let mut links = Vec::with_capacity(files.len());
    let mut broken = Vec::new();
    let mut strays = Vec::new();
    let mut pinned = HashSet::new();
    let classifier = Classifier::new(survey, &paths, monitor);
    for files in files.chunks(8192) {
        let rows = match survey.trust {
            Trust::Foreign => vec![None; files.len()],
            _ => survey.query(|catalog| files.iter().map(|&(file, _)| catalog.backpointer(file)).collect())?,
        };
        let verdicts = Mutex::new(Vec::new());
        parallel::for_each(files.iter().zip(&rows), |(): &mut (), (&(file, id), row)| {
            match classifier.classify(id, file, row.as_ref()) {
                Ok(Verdict::Plain) => {}
                verdict => lock(&verdicts).push((file, id, row, verdict)),
            }
            monitor.advance(survey.tree[id].size());
            monitor.proceed()
        })?;
        for (file, id, row, verdict) in unshare(verdicts) {
            let mut keep_its_store_file = || {
                pinned.extend(row.as_ref().map(|row| row.stored.digest.id));
                undecided.insert(file);
            };
            match verdict {
                Ok(Verdict::Link(found)) => links.push(found),
                Ok(Verdict::Stray) => strays.push(id),
                Ok(Verdict::Broken(cause, content)) => {
                    keep_its_store_file();
                    pinned.extend(content);
                    broken.push((id, cause));
                }
                Err(error) if !is_absent(&error) => {
                    keep_its_store_file();
                    unreadable.push((survey.tree.path(id), guard::cause(&error)));
                }
                Ok(Verdict::Plain) | Err(_) => {}
            }
        }
    }
    links.sort_unstable_by_key(|found| found.link.file);
    broken.sort();
    strays.sort();
    survey.links = links;
    survey.broken = broken;
    survey.strays = strays;
    survey.pinned = pinned;
    Ok(undecided)
}

/// Scans the whole tree. A quick check scans only the known links, as long as they are all where they were.
fn scan(volume: &Volume, depth: Depth, monitor: &dyn Monitor) -> Result<Scan> {
    monitor.phase("scanning", None);
    if depth == Depth::KnownLinks {
        let (selection, files) = volume.read_catalog(|catalog| {
            let paths = catalog.paths()?;
            let files = catalog.linked_files()?;
            let mut selection = Selection::default();
            for &file in &files {
                if let Some(row) = catalog.backpointer(file)? {
                    selection.add(&paths.path(&row.entry));
                }
            }
            Ok((selection, files))
        })?;
        let scan = Scan::of(&volume.tree, &selection, &|_, _, _| true, monitor)?;
        let present: HashSet<FileKey> = scan.files().map(|id| volume.key_of(&scan.tree, id)).collect();
        if files.iter().all(|file| present.contains(file)) {
            return Ok(scan);
        }
    }
    Scan::whole(volume, monitor)
}
