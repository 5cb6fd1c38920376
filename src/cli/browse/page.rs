//! The pages of the browser, and what each holds. A page knows what it still has to ask for.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::path::PathBuf;

use super::worker::{Answer, Question};
use crate::archive::Set;
use crate::explore::Child;
use crate::find::Version;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Size,
    Added,
    Name,
}

pub enum SetRow<'s> {
    Sound(&'s Set),
    Damaged(u64),
}

pub struct Row {
    pub child: Child,
    /// `None` until it is known.
    pub added: Option<u64>,
}

pub struct Directory<'s> {
    pub set: &'s Set,
    /// The set before it in its series.
    pub earlier: Option<&'s Set>,
    pub path: PathBuf,
    pub rows: Vec<Row>,
    /// The name to put the cursor on, once there are rows.
    pub select: Option<Box<OsStr>>,
}

pub struct Versions<'s> {
    pub path: PathBuf,
    /// The set that the user came from.
    pub set: &'s Set,
    pub rows: Vec<Version<'s>>,
    /// The start of the file in one of the rows, or why that cannot be read.
    pub preview: Option<(usize, Result<Vec<u8>, String>)>,
    /// The first line of it that shows.
    pub scroll: usize,
}

pub enum Content<'s> {
    Sets(Vec<SetRow<'s>>),
    Directory(Directory<'s>),
    Versions(Versions<'s>),
    Search { text: String, hits: Vec<(PathBuf, Version<'s>)> },
    Help,
}

#[derive(Clone, PartialEq, Eq)]
pub enum Progress {
    /// It has no rows yet.
    Waiting,
    /// It has rows, and more is to come.
    Partial,
    Complete,
    Failed(String),
}

pub struct Page<'s> {
    pub content: Content<'s>,
    pub progress: Progress,
    pub cursor: usize,
    /// The first row that shows.
    pub top: usize,
}

pub const HELP: [(&str, &str); 12] = [
    ("up, down", "move; also j and k, Page Up, Page Down, Home and End"),
    ("Enter", "open a set, a directory, or a file's versions; also right and l"),
    ("left", "go back; also h and Backspace. Esc goes back a whole page"),
    ("[ and ]", "the same directory in the set before, and after, of its series"),
    ("s", "sort by size, by what was added since the set before, or by name"),
    ("v", "the versions of the path, also of a directory"),
    ("J and K", "scroll the preview"),
    ("/", "search all sets, for a part of a name or by a gitignore pattern"),
    ("Space", "mark for restoring, or take the mark off; u takes all off"),
    ("r", "restore what is marked, or else this row. Nothing is overwritten"),
    ("Ctrl-Z", "suspend; Ctrl-L draws the screen anew"),
    ("q", "quit"),
];

impl<'s> Page<'s> {
    pub fn new(content: Content<'s>) -> Self {
        let progress = match content {
            Content::Sets(_) | Content::Help => Progress::Complete,
            _ => Progress::Waiting,
        };
        Self { content, progress, cursor: 0, top: 0 }
    }

    pub fn len(&self) -> usize {
        match &self.content {
            Content::Sets(rows) => rows.len(),
            Content::Directory(directory) => directory.rows.len(),
            Content::Versions(versions) => versions.rows.len(),
            Content::Search { hits, .. } => hits.len(),
            Content::Help => HELP.len(),
        }
    }

    pub fn move_by(&mut self, rows: isize) {
        self.cursor = self.cursor.saturating_add_signed(rows).min(self.len().saturating_sub(1));
    }

    /// The set that the time line points at.
    pub fn set(&self) -> Option<&'s Set> {
        match &self.content {
            Content::Directory(directory) => Some(directory.set),
            _ => self.target().map(|(set, _)| set),
        }
    }

    /// What the row at the cursor would restore.
    pub fn target(&self) -> Option<(&'s Set, PathBuf)> {
        self.target_at(self.cursor)
    }

    pub fn target_at(&self, row: usize) -> Option<(&'s Set, PathBuf)> {
        match &self.content {
            Content::Sets(rows) => match rows.get(row)? {
                SetRow::Sound(set) => Some((set, PathBuf::new())),
                SetRow::Damaged(_) => None,
            },
            Content::Directory(it) => Some((it.set, it.path.join(&*it.rows.get(row)?.child.entry.name))),
            Content::Versions(it) => {
                let version = it.rows.get(row)?;
                Some((if has_set(version, it.set) { it.set } else { version.last_set() }, it.path.clone()))
            }
            Content::Search { hits, .. } => hits.get(row).map(|(path, version)| (version.last_set(), path.clone())),
            Content::Help => None,
        }
    }

    /// What it lacks. An answer that was cut off is asked for again from its start.
    pub fn question(&mut self) -> Option<Question<'s>> {
        let is_open = matches!(self.progress, Progress::Waiting | Progress::Partial);
        match &mut self.content {
            Content::Directory(Directory { set, earlier, path, rows, select }) if is_open => {
                *select = select.take().or_else(|| Some(rows.get(self.cursor)?.child.entry.name.clone()));
                Some(Question::Directory { set, earlier: *earlier, path: path.clone() })
            }
            Content::Search { text, hits } if is_open => {
                hits.clear();
                self.progress = Progress::Partial;
                Some(Question::Search(text.clone()))
            }
            Content::Versions(versions) if is_open => Some(Question::Versions(versions.path.clone())),
            Content::Versions(versions) if versions.preview.as_ref().is_none_or(|(row, _)| *row != self.cursor) => {
                versions.preview = None;
                versions.scroll = 0;
                Some(Question::Preview(versions.rows.get(self.cursor)?.entry.file()?.clone()))
            }
            _ => None,
        }
    }

    pub fn take(&mut self, answer: Answer<'s>, order: Order) {
        match (&mut self.content, answer) {
            (Content::Directory(directory), Answer::Listing(listing)) => {
                directory.rows = listing.children.into_iter().map(|child| Row { child, added: None }).collect();
                directory.path = listing.path;
                self.progress = Progress::Partial;
                self.cursor = 0;
                self.sort(order);
            }
            (Content::Directory(directory), Answer::Added(added)) => {
                directory.select = directory.rows.get(self.cursor).map(|row| row.child.entry.name.clone());
                directory.rows.sort_by(|a, b| a.child.entry.name.cmp(&b.child.entry.name));
                directory.rows.iter_mut().zip(added).for_each(|(row, added)| row.added = Some(added));
                self.sort(order);
            }
            (Content::Versions(versions), Answer::Versions(mut rows)) => {
                rows.reverse();
                self.cursor = rows.iter().position(|version| has_set(version, versions.set)).unwrap_or(0);
                versions.rows = rows;
            }
            (Content::Versions(versions), Answer::Preview(start)) => versions.preview = Some((self.cursor, Ok(start))),
            (Content::Versions(versions), Answer::Failed(why)) if self.progress == Progress::Complete => {
                versions.preview = Some((self.cursor, Err(why)));
            }
            (Content::Search { hits, .. }, Answer::Hit(path, version)) => hits.push((path, version)),
            (_, Answer::Failed(why)) => self.progress = Progress::Failed(why),
            (_, Answer::Done) => {
                self.progress = Progress::Complete;
                self.move_by(0);
            }
            _ => {}
        }
    }

    /// Puts the cursor on the row that is to be selected, or else on the first.
    pub fn sort(&mut self, order: Order) {
        let Content::Directory(Directory { rows, select, .. }) = &mut self.content else { return };
        rows.sort_by(|a, b| a.child.entry.name.cmp(&b.child.entry.name));
        match order {
            Order::Size => rows.sort_by_key(|row| Reverse(row.child.bytes)),
            Order::Added => rows.sort_by_key(|row| Reverse((row.added, row.child.bytes))),
            Order::Name => {}
        }
        self.cursor =
            select.take().and_then(|name| rows.iter().position(|row| row.child.entry.name == name)).unwrap_or(0);
    }
}

fn has_set(version: &Version, set: &Set) -> bool {
    version.sets.iter().any(|own| own.number == set.number)
}
