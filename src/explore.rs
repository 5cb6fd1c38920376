//! Sets a directory at a time, for someone who looks around in them. Only what is asked about is read.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use lru::LruCache;

use crate::archive::{Archive, Browser, NumberedEntry, Set};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::tree::Entry;

/// A set, the one before it, and the same again after a step in time.
const OPEN_SETS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

pub struct Child {
    pub entry: Entry,
    /// Of the regular files at and below it.
    pub bytes: u64,
}

pub struct Listing {
    /// The directory that was asked for, or else the nearest above it that the set has.
    pub path: PathBuf,
    /// In order of name.
    pub children: Vec<Child>,
}

pub struct Explorer<'a> {
    archive: &'a Archive<'a>,
    /// By number.
    browsers: LruCache<u64, Arc<Browser>>,
}

impl<'a> Explorer<'a> {
    pub fn new(archive: &'a Archive<'a>) -> Self {
        Self { archive, browsers: LruCache::new(OPEN_SETS) }
    }

    pub fn list(&mut self, set: &Set, path: &Path, monitor: &dyn Monitor) -> Result<Listing> {
        let browser = self.browser(set)?;
        let (path, directory) = self.reach(&browser, path)?;
        let mut children = Vec::new();
        let mut next = directory.number() + 1;
        while let Some(child) = self.child_at(&browser, &directory, next)? {
            monitor.proceed()?;
            children.push(Child { entry: child.entry().clone(), bytes: child.bytes() });
            next = child.end();
        }
        Ok(Listing { path, children })
    }

    /// For each child that [`list`](Self::list) gives, the sizes of the files at and below it that `earlier` does not
    /// have with the same path and content. Subtrees that the two share are not read.
    pub fn added(&mut self, set: &Set, earlier: &Set, path: &Path, monitor: &dyn Monitor) -> Result<Vec<u64>> {
        let (new, old) = (self.browser(set)?, self.browser(earlier)?);
        let ((path, directory), (old_path, old_directory)) = (self.reach(&new, path)?, self.reach(&old, path)?);
        let old_directory = Some(old_directory).filter(|_| old_path == path);
        let mut added = Vec::<u64>::new();
        let mut next = directory.number() + 1;
        let mut open = vec![(directory, old_directory)];
        while let Some((directory, counterpart)) = open.last() {
            monitor.proceed()?;
            let Some(child) = self.child_at(&new, directory, next)? else {
                open.pop();
                continue;
            };
            let entry = child.entry();
            let before = counterpart.as_ref().map(|it| old.child(&self.archive.blobs, it, &entry.name)).transpose()?;
            let before = before.flatten().filter(|before| before.entry().has_content_of(entry));
            if open.len() == 1 {
                added.push(0);
            }
            next = child.end();
            match before {
                None => {
                    let sum = added.len() - 1;
                    added[sum] = added[sum].saturating_add(child.bytes());
                }
                Some(before)
                    if !entry.is_directory() || child.subtree().is_some_and(|it| before.subtree() == Some(it)) => {}
                Some(before) => {
                    next = child.number() + 1;
                    open.push((child, Some(before)));
                }
            }
        }
        Ok(added)
    }

    fn browser(&mut self, set: &Set) -> Result<Arc<Browser>> {
        self.browsers.try_get_or_insert(set.number, || Browser::new(&self.archive.blobs, set).map(Arc::new)).cloned()
    }

    fn reach(&self, browser: &Browser, path: &Path) -> Result<(PathBuf, NumberedEntry)> {
        let blobs = &self.archive.blobs;
        let (mut reached, mut directory) = (PathBuf::new(), browser.root());
        for name in path {
            let Some(child) = browser.child(blobs, &directory, name)?.filter(|it| it.entry().is_directory()) else {
                break;
            };
            reached.push(name);
            directory = child;
        }
        Ok((reached, directory))
    }

    /// The entry with this number, unless the directory ends before it.
    fn child_at(&self, browser: &Browser, directory: &NumberedEntry, number: u64) -> Result<Option<NumberedEntry>> {
        if number < directory.end() { browser.entry(&self.archive.blobs, number) } else { Ok(None) }
    }
}
