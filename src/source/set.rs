//! A set, or chosen paths of it, as a source. Of the set's list only the parts that lead to those paths are read.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};

use super::sieve::{PathFilter, Selected, Sieve};
use crate::archive::{Archive, Entries, Listed, Set};
use crate::error::{ArchiveError, Error, Result};
use crate::stream::{Batch, Batcher, Source};
use crate::text;
use crate::tree::{Entry, Meta};

/// A path from the set's root. These sort in tree order.
type Names = Vec<Box<OsStr>>;

pub struct SetSource<'a> {
    pub archive: &'a Archive<'a>,
    pub set: &'a Set,
    /// In tree order. The set has each of them.
    chosen: Vec<Names>,
    seeker: Seeker<'a>,
    /// The depth of the chosen directory that the stream is in.
    inside: Option<usize>,
    sieve: Option<Sieve<'a>>,
    adjust: Option<Adjust<'a>>,
    batcher: Batcher,
    damage: Option<Error>,
}

/// Changes the metadata of each entry before it is given.
pub type Adjust<'a> = &'a (dyn Fn(&mut Meta) + Sync);

impl<'a> SetSource<'a> {
    /// Gives the entries at `paths`, all below them, and the directories that lead to them; all of the set if there are
    /// no paths. A path is from the set's root, or is where the entry was when it was backed up. Fails if one is missing.
    pub fn new(archive: &'a Archive<'a>, set: &'a Set, paths: &[PathBuf]) -> Result<Self> {
        let chosen = if paths.is_empty() { vec![Names::new()] } else { resolve(archive, set, paths)? };
        Self::of_chosen(archive, set, chosen)
    }

    /// The same entries once more, from the start.
    pub fn again(&self) -> Result<Self> {
        let sieve = self.sieve.as_ref().map(|sieve| Sieve::new(sieve.filter));
        Ok(Self { sieve, adjust: self.adjust, ..Self::of_chosen(self.archive, self.set, self.chosen.clone())? })
    }

    /// Gives only what passes the filter, and the directories that lead to it.
    pub fn filtered(self, filter: &'a PathFilter) -> Self {
        Self { sieve: (!filter.is_empty()).then(|| Sieve::new(filter)), ..self }
    }

    pub fn adjusted(self, adjust: Adjust<'a>) -> Self {
        Self { adjust: Some(adjust), ..self }
    }

    /// The paths that were asked for, from the root. For all of the set, that is the empty path.
    pub fn chosen(&self) -> impl Iterator<Item = PathBuf> + '_ {
        self.chosen.iter().map(|names| names.iter().map(|name| &**name).collect())
    }

    fn of_chosen(archive: &'a Archive<'a>, set: &'a Set, chosen: Vec<Names>) -> Result<Self> {
        let seeker = Seeker::new(archive, set, chosen.clone())?;
        Ok(Self {
            archive,
            set,
            chosen,
            seeker,
            inside: None,
            sieve: None,
            adjust: None,
            batcher: Batcher::default(),
            damage: None,
        })
    }

    /// For a reader that needs no batches. The root comes first.
    pub fn next_entry(&mut self) -> Result<Option<Selected>> {
        let mut selected = self.sift();
        if let Some(damage) = self.seeker.entries.damage() {
            self.damage.get_or_insert(damage);
        }
        if let (Ok(Some(selected)), Some(adjust)) = (&mut selected, self.adjust) {
            adjust(&mut selected.listed.entry.meta);
        }
        selected
    }

    fn sift(&mut self) -> Result<Option<Selected>> {
        loop {
            if let Some(passed) = self.sieve.as_mut().and_then(Sieve::take) {
                return Ok(Some(passed));
            }
            let Some(selected) = self.select()? else { return Ok(None) };
            let Some(sieve) = &mut self.sieve else { return Ok(Some(selected)) };
            self.archive.monitor().proceed()?;
            let (depth, is_directory) = (selected.listed.depth, selected.listed.entry.is_directory());
            if !sieve.offer(selected) && is_directory {
                self.seeker.entries.leave(depth);
            }
        }
    }

    fn select(&mut self) -> Result<Option<Selected>> {
        let mut selected = None;
        if let Some(top) = self.inside {
            let Some(listed) = self.seeker.entries.next()? else { return Ok(None) };
            if listed.depth > top {
                return Ok(Some(Selected { listed, is_chosen: true, is_exempt: false }));
            }
            selected = self.seeker.arrive_at(listed);
        }
        if selected.is_none() {
            selected = self.seeker.next()?;
        }
        let chosen_directory = selected.as_ref().filter(|it| it.is_chosen && it.listed.entry.is_directory());
        self.inside = chosen_directory.map(|it| it.listed.depth);
        Ok(selected)
    }

    /// The first damage to the list that has been met since the last call. Entries are missing because of it.
    pub fn damage(&mut self) -> Option<Error> {
        self.damage.take()
    }

    pub fn finder(&self) -> Finder<'_> {
        Finder { archive: self.archive, set: self.set, chosen: &self.chosen }
    }
}

/// Finds single entries among those that a [`SetSource`] gives, wherever its stream is.
pub struct Finder<'a> {
    archive: &'a Archive<'a>,
    set: &'a Set,
    chosen: &'a [Names],
}

impl Finder<'_> {
    /// The entry at a path from the root. The list is read only if `batch` cannot tell.
    pub fn find(&self, batch: &Batch, path: &Path) -> Result<Option<Entry>> {
        let in_batch = batch.tree.find(path).map(|id| batch.tree[id].clone());
        if in_batch.is_some() || batch.is_whole() {
            return Ok(in_batch);
        }
        let is_given = |path: &Names| self.chosen.iter().any(|top| path.starts_with(top) || top.starts_with(path));
        let Some(path) = names(path).filter(is_given) else { return Ok(None) };
        let mut seeker = Seeker::new(self.archive, self.set, vec![path])?;
        while let Some(Selected { listed, is_chosen, .. }) = seeker.next()? {
            if is_chosen {
                return Ok(Some(listed.entry));
            }
        }
        Ok(None)
    }
}

impl Source for SetSource<'_> {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        while let Some(Selected { listed, .. }) = self.next_entry()? {
            if let Some(batch) = self.batcher.push(listed.depth, listed.entry) {
                return Ok(Some(batch));
            }
        }
        Ok(self.batcher.finish())
    }
}

/// A leading `/` or `./` means nothing. No entry has a path with `..` in it.
fn names(path: &Path) -> Option<Names> {
    let mut names = Names::new();
    for component in path.components() {
        match component {
            Component::Normal(name) => names.push(name.into()),
            Component::RootDir | Component::CurDir => {}
            Component::ParentDir | Component::Prefix(_) => return None,
        }
    }
    Some(names)
}

/// The paths from a set's root that a user's path may mean, the likelier first: it is where an entry was when it was
/// backed up, or is from the root itself.
pub fn meanings(root: &Path, path: &Path) -> Vec<PathBuf> {
    let plain = |path: &Path| Some(names(path)?.iter().map(|name| &**name).collect());
    path.strip_prefix(root).ok().into_iter().chain([path]).filter_map(plain).collect()
}

/// Finds which entry each path means, in one pass over the list. Returns them in tree order.
fn resolve(archive: &Archive, set: &Set, paths: &[PathBuf]) -> Result<Vec<Names>> {
    let meanings = |path: &Path| meanings(&set.origin.root, path).into_iter().filter_map(|it| names(&it));
    let mut exists: BTreeMap<Names, bool> = paths.iter().flat_map(|it| meanings(it)).map(|it| (it, false)).collect();
    let mut seeker = Seeker::new(archive, set, exists.keys().cloned().collect())?;
    while let Some(selected) = seeker.next()? {
        if selected.is_chosen {
            exists.insert(seeker.path.clone(), true);
        }
    }
    let mut chosen = Vec::new();
    for path in paths {
        let Some(names) = meanings(path).find(|names| exists[names]) else {
            let location = archive.location();
            let (path, archive) = (path.clone(), text::quoted(location.path()));
            let missing = || location.error(ArchiveError::NoSuchPath { path, set: set.number, archive });
            return Err(seeker.entries.damage().unwrap_or_else(missing));
        };
        chosen.push(names);
    }
    chosen.sort();
    chosen.dedup();
    Ok(chosen)
}

/// Goes from one wanted path to the next, and passes over all that lies between them.
struct Seeker<'a> {
    entries: Entries<'a>,
    /// In tree order.
    wanted: VecDeque<Names>,
    /// Of the entry that was read last.
    path: Names,
    /// How many directories are open: those above that entry, and itself if it is one.
    open: usize,
}

impl<'a> Seeker<'a> {
    fn new(archive: &'a Archive<'a>, set: &Set, wanted: Vec<Names>) -> Result<Self> {
        Ok(Self { entries: archive.entries(set)?, wanted: wanted.into(), path: Names::new(), open: 0 })
    }

    /// The next entry that is wanted, or that is a directory on the way to one.
    fn next(&mut self) -> Result<Option<Selected>> {
        while let Some(wanted) = self.wanted.front() {
            if self.open > 0 {
                let shared = wanted.iter().zip(&self.path).take_while(|(a, b)| a == b).count();
                if shared >= self.open {
                    // The path goes on below something that is no directory.
                    self.wanted.pop_front();
                    continue;
                }
                self.entries.skip_to(shared, &wanted[shared])?;
            }
            let Some(listed) = self.entries.next()? else { break };
            if let Some(selected) = self.arrive_at(listed) {
                return Ok(Some(selected));
            }
        }
        Ok(None)
    }

    /// Takes note of the entry that was just read, and returns it if [`next`](Self::next) would.
    fn arrive_at(&mut self, listed: Listed) -> Option<Selected> {
        if listed.depth > 0 {
            self.path.truncate(listed.depth - 1);
            self.path.push(listed.entry.name.clone());
        }
        self.open = listed.depth + usize::from(listed.entry.is_directory());
        while self.wanted.front().is_some_and(|wanted| *wanted < self.path) {
            self.wanted.pop_front();
        }
        let wanted = self.wanted.front()?;
        let is_chosen = *wanted == self.path;
        let leads_there = listed.entry.is_directory() && wanted.starts_with(&self.path);
        if is_chosen {
            self.wanted.pop_front();
        }
        (is_chosen || leads_there).then_some(Selected { listed, is_chosen, is_exempt: true })
    }
}
