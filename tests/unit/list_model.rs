//! What the readers of a file list must answer, worked out from a plain vector of its entries.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use super::archives::List;
use super::fuzzer::Dice;
use crate::archive::{Archive, Browser, Set};
use crate::tree::Entry;

pub struct Model<'a> {
    list: &'a List,
    /// For each entry, the place of its parent. The root is its own.
    parents: Vec<usize>,
}

/// One thing that a reader of entries can be told to do.
#[derive(Debug)]
pub enum Step {
    Next,
    Leave(usize),
    SkipTo(usize, OsString),
}

impl<'a> Model<'a> {
    pub fn new(list: &'a List) -> Self {
        let (mut parents, mut open) = (Vec::new(), Vec::new());
        for (at, (depth, _)) in list.iter().enumerate() {
            assert!(*depth <= open.len(), "entry {at} has no parent");
            open.truncate(*depth);
            parents.push(open.last().copied().unwrap_or(0));
            open.push(at);
        }
        Self { list, parents }
    }

    pub fn path(&self, at: usize) -> PathBuf {
        let lineage = std::iter::successors(Some(at), |&at| Some(self.parents[at])).take_while(|&at| at > 0);
        Vec::from_iter(lineage).into_iter().rev().map(|at| &*self.list[at].1.name).collect()
    }

    pub fn by_path(&self) -> HashMap<PathBuf, &Entry> {
        (0..self.list.len()).map(|at| (self.path(at), &self.list[at].1)).collect()
    }

    fn children(&self, parent: usize) -> impl Iterator<Item = usize> {
        (parent + 1..self.list.len()).filter(move |&at| self.parents[at] == parent)
    }

    /// The place of the first entry from `start` on that is not `passed`.
    fn pass(&self, start: usize, passed: impl Fn(usize, &OsStr) -> bool) -> usize {
        start + self.list[start..].iter().take_while(|(depth, entry)| passed(*depth, &entry.name)).count()
    }

    /// The name of an entry at or after `start`, or one that lies just beside it.
    fn some_name(&self, start: usize, dice: &mut Dice) -> OsString {
        let reach = *dice.pick(&[3, 40, self.list.len()]);
        let mut name = self.list[(start + dice.below(reach)).min(self.list.len() - 1)].1.name.to_os_string();
        name.push(dice.pick(&["", "", "!"]));
        name
    }

    /// A step for a reader that has so many `open` directories, and whose next entry is at `next`.
    pub fn some_step(&self, open: usize, next: usize, dice: &mut Dice) -> Step {
        let Some(innermost) = open.checked_sub(1) else { return Step::Next };
        let any = dice.below(open);
        let depth = *dice.pick(&[innermost, innermost, any]);
        match dice.below(12) {
            0 => Step::Leave(depth),
            1..=3 => Step::SkipTo(depth, self.some_name(next, dice)),
            _ => Step::Next,
        }
    }

    /// Goes through the set by random steps, to its end.
    pub fn assert_steps_agree(&self, archive: &Archive, set: &Set, dice: &mut Dice) {
        let (mut entries, mut next, mut open) = (archive.entries(set).unwrap(), 0, 0);
        loop {
            match self.some_step(open, next, dice) {
                Step::Leave(left) => {
                    entries.leave(left);
                    (next, open) = (self.pass(next, |depth, _| depth > left), left + 1);
                }
                Step::SkipTo(parent, wanted) => {
                    entries.skip_to(parent, &wanted).unwrap();
                    open = parent + 1;
                    next = self.pass(next, |depth, name| depth > open || depth == open && *name < *wanted);
                }
                Step::Next => {
                    let given = entries.next().unwrap().map(|listed| (listed.depth, listed.entry));
                    assert!(given.as_ref() == self.list.get(next), "entry {next} is not what comes next");
                    let Some((depth, entry)) = given else { return assert!(entries.damage().is_none()) };
                    (next, open) = (next + 1, depth + usize::from(entry.is_directory()));
                }
            }
        }
    }

    /// Asks a browser about the entries at these places. Unless `counts_links`, it is not asked for their other names.
    pub fn assert_browser_agrees(
        &self,
        archive: &Archive,
        set: &Set,
        places: &[usize],
        counts_links: bool,
        dice: &mut Dice,
    ) {
        let (blobs, browser) = (&archive.blobs, Browser::new(&archive.blobs, set).unwrap());
        assert!(browser.entry(blobs, self.list.len() as u64).unwrap().is_none());
        for &at in places {
            let ((depth, entry), found) = (&self.list[at], browser.entry(blobs, at as u64).unwrap().unwrap());
            assert!(found.entry() == entry, "entry {at} differs");
            let end = self.pass(at + 1, |below, _| below > *depth);
            assert_eq!([found.number(), found.parent(), found.end()], [at, self.parents[at], end].map(|it| it as u64));
            assert_eq!(browser.path(blobs, at as u64).unwrap(), self.path(at));
            let names = browser.names(blobs, &found).unwrap();
            assert!(!counts_links || names == self.names(at), "entry {at} has the names {names:?}");

            let parent = browser.entry(blobs, found.parent()).unwrap().unwrap();
            for name in [entry.name.to_os_string(), self.some_name(at, dice)] {
                let expected = self.children(self.parents[at]).find(|&child| *self.list[child].1.name == *name);
                let child = browser.child(blobs, &parent, &name).unwrap();
                assert_eq!(child.map(|child| child.number() as usize), expected, "{name:?} beside entry {at}");
            }
        }
    }

    /// The place of the first name of an entry's file, and how many names that has.
    fn names(&self, at: usize) -> (u64, u32) {
        let own = &self.list[at].1;
        let is_same_file = |other: &Entry| {
            own.hard_link_group().is_some_and(|group| other.hard_link_group() == Some(group))
                && (&own.kind, &own.meta) == (&other.kind, &other.meta)
        };
        let names =
            Vec::from_iter((0..self.list.len()).filter(|&other| other == at || is_same_file(&self.list[other].1)));
        (names[0] as u64, names.len() as u32)
    }
}
