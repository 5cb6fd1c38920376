//! The text of each page: a heading, the names of its columns, and a line for each row. A narrow screen gets fewer
//! columns. Every name goes through [`shown`], so none can drive the terminal.

use indicatif::HumanCount;

use super::page::{Content, Directory, HELP, Order, Page, Progress, SetRow};
use super::worker::MOST_HITS;
use crate::archive::Set;
use crate::cli::describe::{bar, history_of, local, name_of, size_or_type, source_of};
use crate::text::{bytes, count, shown};

const BAR: usize = 10;

pub struct Table<'a, 's> {
    page: &'a Page<'s>,
    width: usize,
    order: Order,
    names_places: bool,
    /// The size at which a bar is full.
    scale: u64,
}

impl<'a, 's> Table<'a, 's> {
    pub fn new(page: &'a Page<'s>, width: usize, order: Order, names_places: bool) -> Self {
        let mut table = Self { page, width, order, names_places, scale: 0 };
        table.scale = (0..page.len()).map(|row| table.weight(row)).max().unwrap_or(0);
        table
    }

    /// What the page is of, and what may be dropped where that leaves no room.
    pub fn heading(&self) -> (String, String) {
        let rows = self.page.len() as u64;
        match &self.page.content {
            Content::Sets(_) => (count(rows, "set"), String::new()),
            Content::Directory(directory) => {
                let place = directory.set.origin.root.join(&directory.path);
                (shown(place.components().as_path()), self.totals(directory))
            }
            Content::Versions(versions) => (shown(&versions.path), count(rows, "version")),
            Content::Search { text, hits } => {
                let more = if hits.len() == MOST_HITS { ", and no more are shown" } else { "" };
                (format!("Search: {}", shown(text)), format!("{}{more}", count(rows, "path")))
            }
            Content::Help => ("Keys".into(), String::new()),
        }
    }

    pub fn columns(&self) -> String {
        match &self.page.content {
            Content::Sets(_) => self.set_line(["SET", "TIME", "FILES", "SIZE", "", "HOST AND SOURCE"]),
            Content::Directory(_) => self.entry_line(["SIZE", "", "ADDED", "MODIFIED", "NAME"]),
            Content::Versions(_) => self.version_line("SIZE", "MODIFIED", "IN"),
            Content::Search { .. } => self.version_line("SIZE", "MODIFIED", "PATH"),
            Content::Help => String::new(),
        }
    }

    pub fn row(&self, at: usize) -> String {
        let bar = bar(self.weight(at), self.scale, BAR);
        match &self.page.content {
            Content::Sets(rows) => match rows[at] {
                SetRow::Damaged(number) => format!("{number:>4}  lost to damage"),
                SetRow::Sound(set @ Set { number, origin, files, .. }) => {
                    let (number, time, files) =
                        (number.to_string(), local(origin.time), HumanCount(*files).to_string());
                    self.set_line([&number, &time, &files, &bytes(set.bytes), &bar, &labels(set)])
                }
            },
            Content::Directory(Directory { rows, .. }) => {
                let (child, entry) = (&rows[at].child, &rows[at].child.entry);
                let size = if entry.is_directory() { bytes(child.bytes) } else { size_or_type(entry) };
                let added = match rows[at].added {
                    None if self.page.progress == Progress::Partial => "...".into(),
                    None => "?".into(),
                    Some(0) => String::new(),
                    Some(added) => format!("+{}", bytes(added)),
                };
                self.entry_line([&size, &bar, &added, &local(entry.meta.mtime), &name_of(&entry.name, entry)])
            }
            Content::Versions(versions) => {
                let (version, entry) = (&versions.rows[at], &versions.rows[at].entry);
                self.version_line(
                    &size_or_type(entry),
                    &local(entry.meta.mtime),
                    &history_of(version, self.names_places),
                )
            }
            Content::Search { hits, .. } => {
                let (path, version) = &hits[at];
                // A narrow screen would show only the start that all the paths share.
                let path = if self.width < 60 { path.file_name().unwrap_or_default() } else { path.as_os_str() };
                let (entry, history) = (&version.entry, history_of(version, self.names_places));
                self.version_line(
                    &size_or_type(entry),
                    &local(entry.meta.mtime),
                    &format!("{}  ({history})", name_of(path, entry)),
                )
            }
            Content::Help => format!("{:10} {}", HELP[at].0, HELP[at].1),
        }
    }

    /// What the bar of a row shows.
    fn weight(&self, at: usize) -> u64 {
        match &self.page.content {
            Content::Sets(rows) => match rows[at] {
                SetRow::Sound(set) => set.bytes,
                SetRow::Damaged(_) => 0,
            },
            Content::Directory(it) if self.order == Order::Added => it.rows[at].added.unwrap_or(0),
            Content::Directory(it) => it.rows[at].child.bytes,
            _ => 0,
        }
    }

    fn totals(&self, Directory { rows, earlier, .. }: &Directory) -> String {
        let size = bytes(rows.iter().map(|row| row.child.bytes).fold(0, u64::saturating_add));
        let added = rows.iter().try_fold(0u64, |sum, row| Some(sum.saturating_add(row.added?)));
        let since =
            added.zip(*earlier).map(|(added, earlier)| format!(", +{} since set {}", bytes(added), earlier.number));
        let order = match self.order {
            Order::Size => "size",
            Order::Added => "added",
            Order::Name => "name",
        };
        format!("{size}{}; by {order}", since.unwrap_or_default())
    }

    fn set_line(&self, [number, time, files, size, bar, labels]: [&str; 6]) -> String {
        match self.width {
            ..60 => format!("{number:>4} {time}"),
            60..100 => format!("{number:>4}  {time:19} {size:>8}  {labels}"),
            _ => format!("{number:>4}  {time:19} {files:>10} {size:>8} {bar:BAR$}  {labels}"),
        }
    }

    fn entry_line(&self, [size, bar, added, mtime, name]: [&str; 5]) -> String {
        match self.width {
            ..40 => format!("{:>8} {name}", if self.order == Order::Added { added } else { size }),
            40..60 => format!("{size:>8} {added:>8}  {name}"),
            60..90 => format!("{size:>8} {bar:BAR$} {added:>8}  {name}"),
            _ => format!("{size:>8} {bar:BAR$} {added:>8}  {mtime:19}  {name}"),
        }
    }

    fn version_line(&self, size: &str, mtime: &str, rest: &str) -> String {
        let has_mtime = self.width >= if matches!(self.page.content, Content::Search { .. }) { 120 } else { 60 };
        if has_mtime { format!("{size:>8}  {mtime:19}  {rest}") } else { format!("{size:>8} {rest}") }
    }
}

fn labels(Set { origin, .. }: &Set) -> String {
    let mut labels = format!("{}:{}", shown(&origin.host), source_of(origin));
    for label in origin.name.iter().chain(&origin.tags) {
        labels += &format!(" [{}]", shown(label));
    }
    labels
}
