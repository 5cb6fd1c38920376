//! All that the user has done so far, and what each key does to it. Nothing here reads the archive or draws.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::page::{Content, Directory, Order, Page, Progress, SetRow, Versions};
use super::worker::Answer;
use crate::archive::Set;
use crate::text::{count, shown};

const FIRST_DEST: &str = "restored";

/// Paths from the root, by the number of their set.
pub type Marks = BTreeMap<u64, BTreeSet<PathBuf>>;

pub enum Purpose {
    Search,
    Restore(Marks),
}

/// A line that is being typed.
pub struct Prompt {
    pub purpose: Purpose,
    pub text: OsString,
}

pub enum Ending {
    Quit,
    Restore { marks: Marks, dest: PathBuf },
}

pub struct Session<'s> {
    /// In order of time.
    pub sets: &'s [Set],
    /// The list of sets, and those that have been opened over it.
    pages: Vec<Page<'s>>,
    pub order: Order,
    pub marks: Marks,
    pub prompt: Option<Prompt>,
    /// It shows until the next key.
    pub message: Option<String>,
    /// How many rows the screen has for a list.
    pub room: usize,
    /// Whether the page has changed, or what it needs, since that was last asked for.
    pub is_stale: bool,
    is_about_to_quit: bool,
}

impl<'s> Session<'s> {
    pub fn new(sets: &'s [Set], damaged: &[u64]) -> Self {
        let mut rows = Vec::from_iter(sets.iter().map(SetRow::Sound));
        for &number in damaged {
            let is_later = |row: &SetRow| matches!(row, SetRow::Sound(set) if set.number > number);
            rows.insert(rows.iter().position(is_later).unwrap_or(rows.len()), SetRow::Damaged(number));
        }
        rows.reverse();
        Self {
            sets,
            pages: vec![Page::new(Content::Sets(rows))],
            order: Order::Size,
            marks: Marks::new(),
            prompt: None,
            message: None,
            room: 1,
            is_stale: true,
            is_about_to_quit: false,
        }
    }

    pub fn page(&self) -> &Page<'s> {
        &self.pages[self.pages.len() - 1]
    }

    pub fn page_mut(&mut self) -> &mut Page<'s> {
        let last = self.pages.len() - 1;
        &mut self.pages[last]
    }

    pub fn is_marked(&self, set: &Set, path: &Path) -> bool {
        self.marks.get(&set.number).is_some_and(|paths| paths.contains(path))
    }

    /// Shows a directory, in place of any that is shown now.
    pub fn show_directory(&mut self, set: &'s Set, path: &Path, select: Option<&OsStr>) {
        self.pages.pop_if(|page| matches!(page.content, Content::Directory(_)));
        if let [Page { content: Content::Sets(rows), cursor, .. }] = &mut self.pages[..] {
            let is_it = |row: &SetRow| matches!(row, SetRow::Sound(own) if own.number == set.number);
            *cursor = rows.iter().position(is_it).unwrap_or(*cursor);
        }
        let earlier = self.series_of(set).take_while(|other| other.number != set.number).last();
        let select = select.map(Box::from);
        self.open(Content::Directory(Directory { set, earlier, path: path.into(), rows: Vec::new(), select }));
    }

    pub fn take(&mut self, answer: Answer<'s>) {
        match (&self.page().content, &answer) {
            (Content::Directory(directory), Answer::Listing(listing)) if listing.path != directory.path => {
                self.message =
                    Some(format!("Set {} has no directory {}.", directory.set.number, shown(&directory.path)));
            }
            // The rows may fill the screen.
            (_, Answer::Failed(why)) if self.page().progress == Progress::Partial && self.page().len() > 0 => {
                self.message = Some(why.clone())
            }
            _ => {}
        }
        let order = self.order;
        self.page_mut().take(answer, order);
    }

    pub fn press(&mut self, key: KeyEvent) -> Option<Ending> {
        self.message = None;
        let was_about_to_quit = std::mem::take(&mut self.is_about_to_quit);
        if let Some(prompt) = self.prompt.take() {
            return self.type_into(prompt, key);
        } else if key.modifiers.intersects(KeyModifiers::CONTROL | KeyModifiers::ALT) {
            return None;
        }
        let screenful = self.room.max(1) as isize;
        match key.code {
            KeyCode::Char('q') if self.marks.is_empty() || was_about_to_quit => return Some(Ending::Quit),
            KeyCode::Char('q') => {
                self.is_about_to_quit = true;
                self.message =
                    Some(format!("q again quits without the {}; r restores", count(marked(&self.marks), "mark")));
            }
            KeyCode::Up | KeyCode::Char('k') => self.move_by(-1),
            KeyCode::Down | KeyCode::Char('j') => self.move_by(1),
            KeyCode::PageUp => self.move_by(-screenful),
            KeyCode::PageDown => self.move_by(screenful),
            KeyCode::Home | KeyCode::Char('g') => self.move_by(isize::MIN),
            KeyCode::End | KeyCode::Char('G') => self.move_by(isize::MAX),
            KeyCode::Enter | KeyCode::Right | KeyCode::Char('l') => self.enter(),
            KeyCode::Left | KeyCode::Backspace | KeyCode::Char('h') => self.go_up(),
            KeyCode::Esc => self.close(),
            KeyCode::Char('[') => self.step_in_time(false),
            KeyCode::Char(']') => self.step_in_time(true),
            KeyCode::Char('K') => self.scroll_preview(-screenful),
            KeyCode::Char('J') => self.scroll_preview(screenful),
            KeyCode::Char('s') => self.sort_otherwise(),
            KeyCode::Char('v') => self.show_versions(),
            KeyCode::Char(' ') => self.toggle_mark(),
            KeyCode::Char('u') => self.marks.clear(),
            KeyCode::Char('r') => self.ask_for_dest(),
            KeyCode::Char('/') => self.prompt = Some(Prompt { purpose: Purpose::Search, text: OsString::new() }),
            KeyCode::Char('?') if matches!(self.page().content, Content::Help) => self.close(),
            KeyCode::Char('?') => self.open(Content::Help),
            _ => {}
        }
        None
    }

    fn series_of(&self, set: &'s Set) -> impl Iterator<Item = &'s Set> + use<'s> {
        self.sets.iter().filter(move |other| other.origin.lineage() == set.origin.lineage())
    }

    fn open(&mut self, content: Content<'s>) {
        self.pages.push(Page::new(content));
        self.is_stale = true;
    }

    fn close(&mut self) {
        if self.pages.len() > 1 {
            self.pages.pop();
            self.is_stale = true;
        }
    }

    fn move_by(&mut self, rows: isize) {
        self.page_mut().move_by(rows);
        self.is_stale |= matches!(self.page().content, Content::Versions(_));
    }

    fn enter(&mut self) {
        let page = self.page();
        let Some((set, path)) = page.target() else {
            if matches!(page.content, Content::Sets(_)) {
                self.message = Some("This set is lost to damage. `sis check` says more.".into());
            }
            return;
        };
        match &page.content {
            Content::Sets(_) => self.show_directory(set, &path, None),
            Content::Directory(it) if it.rows[page.cursor].child.entry.is_directory() => {
                self.show_directory(set, &path, None)
            }
            Content::Search { hits, .. } if hits[page.cursor].1.entry.is_directory() => {
                self.show_directory(set, &path, None)
            }
            Content::Versions(_) => self.show_directory(set, path.parent().unwrap_or(&path), path.file_name()),
            _ => self.show_versions(),
        }
    }

    fn go_up(&mut self) {
        match &self.page().content {
            Content::Directory(Directory { set, path, .. }) if path.file_name().is_some() => {
                let (set, path) = (*set, path.clone());
                self.show_directory(set, path.parent().unwrap_or(&path), path.file_name());
            }
            _ => self.close(),
        }
    }

    fn show_versions(&mut self) {
        let is_shown = matches!(self.page().content, Content::Versions(_));
        if let Some((set, path)) = self.page().target().filter(|(_, path)| path.file_name().is_some() && !is_shown) {
            self.open(Content::Versions(Versions { path, set, rows: Vec::new(), preview: None, scroll: 0 }));
        }
    }

    fn step_in_time(&mut self, is_forward: bool) {
        let page = self.page();
        let Content::Directory(Directory { set, earlier, path, .. }) = &page.content else {
            // The other lists have the newest first.
            return self.move_by(if is_forward { -1 } else { 1 });
        };
        let later = || self.series_of(set).skip_while(|other| other.number != set.number).nth(1);
        let (path, selected) = (path.clone(), page.target().map(|(_, path)| path));
        match if is_forward { later() } else { *earlier } {
            Some(other) => self.show_directory(other, &path, selected.as_deref().and_then(Path::file_name)),
            None => {
                self.message =
                    Some(format!("This is the {} set of its series.", if is_forward { "last" } else { "first" }))
            }
        }
    }

    fn scroll_preview(&mut self, lines: isize) {
        if let Content::Versions(versions) = &mut self.page_mut().content {
            versions.scroll = versions.scroll.saturating_add_signed(lines);
        }
    }

    fn sort_otherwise(&mut self) {
        let order = match self.order {
            Order::Size => Order::Added,
            Order::Added => Order::Name,
            Order::Name => Order::Size,
        };
        self.order = order;
        self.pages.iter_mut().filter(|page| page.progress != Progress::Waiting).for_each(|page| page.sort(order));
    }

    fn toggle_mark(&mut self) {
        let Some((set, path)) = self.page().target() else { return };
        let paths = self.marks.entry(set.number).or_default();
        if !paths.remove(&path) {
            paths.insert(path);
        }
        self.marks.retain(|_, paths| !paths.is_empty());
        if !matches!(self.page().content, Content::Versions(_)) {
            self.move_by(1);
        }
    }

    fn ask_for_dest(&mut self) {
        let mut marks = self.marks.clone();
        if let Some((set, path)) = self.page().target().filter(|_| marks.is_empty()) {
            marks.insert(set.number, [path].into());
        }
        match marks.is_empty() {
            true => self.message = Some("Nothing is marked. Space marks a row.".into()),
            false => self.prompt = Some(Prompt { purpose: Purpose::Restore(marks), text: FIRST_DEST.into() }),
        }
    }

    /// The place that marks came from, if they are of one set and that was a directory.
    pub fn origin_of(&self, marks: &Marks) -> Option<&'s Path> {
        let set = self.sets.iter().find(|set| marks.len() == 1 && marks.contains_key(&set.number))?;
        Some(set.origin.root.as_path()).filter(|root| root.is_absolute())
    }

    fn type_into(&mut self, mut prompt: Prompt, key: KeyEvent) -> Option<Ending> {
        let is_control = key.modifiers.contains(KeyModifiers::CONTROL);
        match (key.code, &prompt.purpose) {
            (KeyCode::Esc, _) => return None,
            (KeyCode::Enter, _) if !prompt.text.is_empty() => return self.submit(prompt),
            (KeyCode::Char('u'), _) if is_control => prompt.text.clear(),
            (KeyCode::Char(typed), _) if !is_control => prompt.text.push(typed.to_string()),
            // Some terminals send Ctrl-H for Backspace.
            (KeyCode::Backspace | KeyCode::Char('h'), _) => {
                let mut bytes = prompt.text.into_vec();
                while bytes.pop().is_some_and(|byte| byte & 0xc0 == 0x80) {}
                prompt.text = OsString::from_vec(bytes);
            }
            (KeyCode::Tab, Purpose::Restore(marks)) => {
                let origin = self.origin_of(marks).filter(|origin| *origin != prompt.text);
                prompt.text = origin.map_or(FIRST_DEST.into(), OsString::from);
            }
            _ => {}
        }
        self.prompt = Some(prompt);
        None
    }

    fn submit(&mut self, Prompt { purpose, text }: Prompt) -> Option<Ending> {
        match purpose {
            Purpose::Restore(marks) => return Some(Ending::Restore { marks, dest: text.into() }),
            Purpose::Search => {
                self.pages.pop_if(|page| matches!(page.content, Content::Search { .. } | Content::Help));
                self.open(Content::Search { text: text.to_string_lossy().into(), hits: Vec::new() });
            }
        }
        None
    }
}

pub fn marked(marks: &Marks) -> u64 {
    marks.values().map(|paths| paths.len() as u64).sum()
}
