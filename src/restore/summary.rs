//! What a restore reports.

use std::path::PathBuf;

use serde::Serialize;

use crate::sink::directory::{Action, Plan};
use crate::tree::{Entry, EntryId, FileData, Tree};
use crate::volume::Method;

/// What was done, or in a dry run would be.
#[derive(Debug, Default, Serialize)]
pub struct Summary {
    pub set: u64,
    pub dry_run: bool,
    /// Names of regular files, and their sizes together.
    pub files: u64,
    pub bytes: u64,
    pub directories: u64,
    /// Symlinks, devices and FIFOs.
    pub others: u64,
    /// Of all these, how many took the place of something else.
    pub replaced: u64,
    /// Entries other than directories that were there already, and matched.
    pub unchanged: u64,
    /// Bytes that share their storage with another restored file.
    pub cloned_bytes: u64,
    /// The link method of the volume that the files went into.
    pub method: Option<Method>,
    /// The files that became links in it.
    pub links: u64,
    /// Files whose content its store had already, and their sizes together.
    pub relinked_files: u64,
    pub relinked_bytes: u64,
    /// Files whose content a lazy restore has left to the fill, and their sizes together.
    pub awaited_files: u64,
    pub awaited_bytes: u64,
    /// What `--link stub` would have saved, where equal files became plain copies.
    pub stub_would_save: u64,
    /// The stub volume that the files went into, and whether it is new.
    #[serde(skip)]
    pub stub_volume: Option<(PathBuf, bool)>,
    /// Entries of all kinds that the set lacks, and the sizes of the regular files among them.
    pub deleted: u64,
    pub deleted_bytes: u64,
    /// The places in which nothing is deleted, whatever the set lacks there. A directory counts once.
    pub kept: u64,
    /// Files whose content the archive has lost.
    pub lost: u64,
    /// Whether the archive has lost any of what was asked for.
    pub damaged: bool,
}

impl Summary {
    /// Adds a batch. `was_in_store` says whether the volume had a content before the restore.
    pub(super) fn count(&mut self, tree: &Tree, plan: &Plan, was_in_store: impl Fn(&FileData) -> bool) {
        for id in tree.unordered().filter(|&id| id != EntryId::ROOT) {
            let (entry, action) = (&tree[id], plan.action(id));
            self.unchanged += u64::from(action == Action::Keep && !entry.is_directory());
            self.replaced += u64::from(action == Action::Replace);
            if action.makes() {
                self.count_made(entry);
                if entry.file().is_some_and(&was_in_store) {
                    self.relinked_files += 1;
                    self.relinked_bytes = self.relinked_bytes.saturating_add(entry.size());
                }
            }
        }
    }

    /// Adds the files of a batch whose content `is_awaited`.
    pub(super) fn count_awaited(&mut self, tree: &Tree, plan: &Plan, is_awaited: impl Fn(&FileData) -> bool) {
        let made = tree.unordered().filter(|&id| plan.action(id).makes());
        for file in made.filter_map(|id| tree[id].file()).filter(|file| is_awaited(file)) {
            self.awaited_files += 1;
            self.awaited_bytes = self.awaited_bytes.saturating_add(file.size);
        }
    }

    pub(super) fn count_made(&mut self, entry: &Entry) {
        self.directories += u64::from(entry.is_directory());
        self.files += u64::from(entry.file().is_some());
        self.others += u64::from(!entry.is_directory() && entry.file().is_none());
        self.bytes = self.bytes.saturating_add(entry.size());
    }

    /// Adds what a second round has made. What that found there has been counted by the first.
    pub(super) fn add(&mut self, second: Summary) {
        self.files += second.files;
        self.others += second.others;
        self.replaced += second.replaced;
        self.links += second.links;
        self.relinked_files += second.relinked_files;
        self.lost += second.lost;
        self.bytes = self.bytes.saturating_add(second.bytes);
        self.cloned_bytes = self.cloned_bytes.saturating_add(second.cloned_bytes);
        self.relinked_bytes = self.relinked_bytes.saturating_add(second.relinked_bytes);
        self.damaged |= second.damaged;
    }
}
