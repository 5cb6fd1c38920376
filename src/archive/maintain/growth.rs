//! Which directories of a set have added the most to an archive. Only the open directories and the leaders are held.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::path::PathBuf;

use serde::Serialize;

use crate::text::JsonPath;

const LEADERS: usize = 10;

/// The contents that a set or a directory was the first to bring.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize)]
pub struct Added {
    /// File data that no earlier set has, before deltas and compression.
    pub new_bytes: u64,
    /// About what that takes in the archive.
    pub added_bytes: u64,
}

impl Added {
    pub fn add(&mut self, other: Added) {
        self.new_bytes = self.new_bytes.saturating_add(other.new_bytes);
        self.added_bytes = self.added_bytes.saturating_add(other.added_bytes);
    }
}

/// With all that is below it.
#[derive(Debug, Serialize)]
pub struct DirectoryAdded {
    #[serde(flatten)]
    pub path: JsonPath,
    #[serde(flatten)]
    pub added: Added,
}

#[derive(Default)]
struct Open {
    name: Box<OsStr>,
    added: Added,
    /// The most `added_bytes` of any one subdirectory.
    largest_part: u64,
}

/// A directory that has nine tenths of its sum from one subdirectory is passed over, as that one says it better.
pub struct Ranking {
    /// From the root down.
    open: Vec<Open>,
    leaders: Vec<DirectoryAdded>,
}

impl Default for Ranking {
    fn default() -> Self {
        Self { open: vec![Open::default()], leaders: Vec::new() }
    }
}

impl Ranking {
    /// Takes the files in tree order, each by the names that lead to it.
    pub fn add(&mut self, file: &[Box<OsStr>], added: Added) {
        let directory = &file[..file.len().saturating_sub(1)];
        let shared = self.open[1..].iter().zip(directory).take_while(|(open, name)| open.name == **name).count();
        self.close_down_to(1 + shared);
        self.open.extend(directory[shared..].iter().map(|name| Open { name: name.clone(), ..Open::default() }));
        self.open[directory.len()].added.add(added);
    }

    /// The largest first.
    pub fn finish(mut self) -> Vec<DirectoryAdded> {
        self.close_down_to(0);
        self.leaders
    }

    fn close_down_to(&mut self, depth: usize) {
        while self.open.len() > depth
            && let Some(Open { name, added, largest_part }) = self.open.pop()
        {
            let size = added.added_bytes;
            let is_leader = self.leaders.get(LEADERS - 1).is_none_or(|last| last.added.added_bytes < size);
            if is_leader && u128::from(largest_part) * 10 < u128::from(size) * 9 {
                let path: PathBuf = self.open.iter().skip(1).map(|open| &*open.name).chain([&*name]).collect();
                let path = if self.open.is_empty() { ".".into() } else { path.into() };
                self.leaders.push(DirectoryAdded { path, added });
                self.leaders.sort_by_key(|leader| Reverse(leader.added.added_bytes));
                self.leaders.truncate(LEADERS);
            }
            if let Some(parent) = self.open.last_mut() {
                parent.added.add(added);
                parent.largest_part = parent.largest_part.max(size);
            }
        }
    }
}
