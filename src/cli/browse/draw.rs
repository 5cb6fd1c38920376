//! Lays a session out on a screen of any size. What there is no room for is left off, the list last.

use ratatui::Frame;
use ratatui::layout::Rect;
use ratatui::style::Style;
use ratatui::text::Span;

use super::page::{Content, Progress, Versions};
use super::preview;
use super::rows::Table;
use super::session::{Prompt, Purpose, Session, marked};
use crate::archive::Set;
use crate::cli::describe::{has_several_places, local, name_of};
use crate::text::{count, shown};

/// From this many lines on, a screen has the time line and the names of the columns.
const ROOMY: u16 = 10;

const PLAIN: Style = Style::new();
const BAR: Style = Style::new().reversed();
const STRONG: Style = Style::new().bold();
const FAINT: Style = Style::new().dim();

/// The lines of a screen that have not been drawn yet.
struct Sheet<'a, 'f> {
    frame: &'a mut Frame<'f>,
    free: Rect,
}

impl Sheet<'_, '_> {
    fn width(&self) -> usize {
        self.free.width.into()
    }

    /// Draws the first free line, if there is one. What does not fit is cut off.
    fn line(&mut self, text: &str, style: Style) {
        if !self.free.is_empty() {
            self.put(self.free.y, text, style);
            self.free.y += 1;
            self.free.height -= 1;
        }
    }

    fn last_line(&mut self, text: &str, style: Style) {
        if !self.free.is_empty() {
            self.free.height -= 1;
            self.put(self.free.bottom(), text, style);
        }
    }

    /// For words that must be read to their end.
    fn paragraph(&mut self, text: &str, style: Style) {
        wrapped(text, self.width()).iter().for_each(|line| self.line(line, style));
    }

    fn put(&mut self, y: u16, text: &str, style: Style) {
        let (width, buffer) = (self.width(), self.frame.buffer_mut());
        buffer.set_style(Rect { y, height: 1, ..self.free }, style);
        buffer.set_stringn(self.free.x, y, text, width, style);
    }
}

/// `archive` is what it is called.
pub fn draw(frame: &mut Frame, session: &mut Session, archive: &str) {
    let free = frame.area();
    let (is_roomy, width) = (free.height >= ROOMY, usize::from(free.width));
    let sheet = &mut Sheet { frame, free };
    draw_foot(sheet, session);
    if is_roomy {
        let set = session.page().set();
        let about =
            set.map(|set| format!("set {}, {}, {}", set.number, local(set.origin.time), shown(&set.origin.host)));
        sheet.line(&spread(&format!("sis browse {archive}"), &about.unwrap_or_default(), width), BAR);
        sheet.line(&time_line(session.sets, set, width), PLAIN);
    }

    let room = usize::from(sheet.free.height).saturating_sub(1 + usize::from(is_roomy));
    let page = session.page_mut();
    let rows = if matches!(page.content, Content::Versions(_)) { page.len().min(room.div_ceil(3)) } else { room };
    page.top = page
        .top
        .min(page.cursor)
        .min(page.len().saturating_sub(rows))
        .max((page.cursor + 1).saturating_sub(rows.max(1)));
    session.room = if rows < room { room - rows - 1 } else { room };

    let page = session.page();
    let table = Table::new(page, width, session.order, has_several_places(session.sets));
    let (subject, totals) = table.heading();
    sheet.line(&spread(&subject, &totals, width), STRONG);
    if is_roomy {
        sheet.line(&format!(" {}", table.columns()), FAINT);
    }
    for row in (page.top..page.len()).take(rows) {
        let is_marked = page.target_at(row).is_some_and(|(set, path)| session.is_marked(set, &path));
        let style = if row == page.cursor { BAR } else { PLAIN };
        let (mark, style) = if is_marked { ('*', style.bold()) } else { (' ', style) };
        sheet.line(&start_of(&format!("{mark}{}", table.row(row)), width), style);
    }
    match &page.progress {
        Progress::Failed(why) => sheet.paragraph(why, STRONG),
        Progress::Complete if page.len() == 0 => sheet.line(" (nothing)", FAINT),
        Progress::Waiting | Progress::Partial if page.len() == 0 => sheet.line(" Reading...", FAINT),
        _ => {}
    }
    let cursor = page.cursor;
    if let Content::Versions(versions) = &mut session.page_mut().content {
        draw_preview(sheet, versions, cursor);
    }
}

fn draw_foot(sheet: &mut Sheet, session: &Session) {
    let width = sheet.width();
    if let Some(Prompt { purpose, text }) = &session.prompt {
        let (label, hint) = match purpose {
            Purpose::Search => ("Search:".into(), "A part of a name, or a pattern. Esc cancels."),
            Purpose::Restore(marks) => {
                let hint = match session.origin_of(marks) {
                    Some(_) => "Nothing is overwritten. Tab: where it was. Esc cancels.",
                    None if marks.len() > 1 => "Each set gets a directory there, as set-7. Esc cancels.",
                    None => "Nothing is overwritten. Esc cancels.",
                };
                (format!("Restore {} to:", count(marked(marks), "path")), hint)
            }
        };
        let line = end_of(&format!("{label} {}", shown(text)), width.saturating_sub(1));
        if !sheet.free.is_empty() {
            sheet.frame.set_cursor_position((columns(&line) as u16, sheet.free.bottom() - 1));
        }
        sheet.last_line(&line, STRONG);
        if sheet.free.height >= ROOMY {
            sheet.last_line(hint, BAR);
        }
    } else if let Some(message) = &session.message {
        let most = usize::from(sheet.free.height / 4).max(1);
        wrapped(message, width).iter().take(most).rev().for_each(|line| sheet.last_line(line, BAR.bold()));
    } else {
        let keys = match session.page().content {
            _ if width < 60 => "?:help q:quit",
            Content::Directory(_) => "?:help  [ ]:time  s:sort  /:search  Space:mark  r:restore  q:quit",
            Content::Versions(_) => "?:help  left:back  J K:scroll  Space:mark  r:restore  q:quit",
            Content::Help => "left:back  q:quit",
            _ => "?:help  Enter:open  /:search  Space:mark  r:restore  q:quit",
        };
        let state = match marked(&session.marks) {
            0 if session.page().progress == Progress::Partial => "reading...".into(),
            0 if session.page().len() == 0 => String::new(),
            0 => format!("{}/{}", session.page().cursor + 1, session.page().len()),
            marks => format!("{marks} marked"),
        };
        sheet.last_line(&spread(keys, &state, width), BAR);
    }
}

fn draw_preview(sheet: &mut Sheet, versions: &mut Versions, row: usize) {
    let Some(entry) = versions.rows.get(row).map(|version| &version.entry) else { return };
    if sheet.free.height > 2 {
        sheet.line(&"-".repeat(sheet.width()), FAINT);
    }
    match (entry.file(), &versions.preview) {
        (None, _) => sheet.paragraph(&name_of(&entry.name, entry), PLAIN),
        (Some(_), None) => sheet.line("Reading...", FAINT),
        (Some(_), Some((_, Err(why)))) => sheet.paragraph(why, STRONG),
        (Some(file), Some((_, Ok(start)))) => {
            let lines = preview::lines(start, file.size, sheet.width());
            versions.scroll = versions.scroll.min(lines.len().saturating_sub(sheet.free.height.into()));
            lines.iter().skip(versions.scroll).for_each(|line| sheet.line(line, PLAIN));
        }
    }
}

/// From the first set to the last, to scale: `@` is the chosen one, `|` any of its series, and `'` any other.
fn time_line(sets: &[Set], chosen: Option<&Set>, width: usize) -> String {
    let (Some(first), Some(last)) = (sets.first(), sets.last()) else { return String::new() };
    let day = |set: &Set| local(set.origin.time).split(' ').next().unwrap_or_default().to_owned();
    let (start, end) = if width < 50 { Default::default() } else { (day(first) + " ", format!(" {}", day(last))) };
    let mut cells = vec!['-'; width.saturating_sub(start.len() + end.len()).max(1)];
    let since_first = |set: &Set| (set.origin.time.as_nanos() - first.origin.time.as_nanos()) as f64;
    let steps = (cells.len() - 1) as f64;
    let mut put =
        |set: &Set, sign| cells[(since_first(set) / since_first(last).max(1.0) * steps).round() as usize] = sign;
    sets.iter().for_each(|set| put(set, '\''));
    if let Some(chosen) = chosen {
        sets.iter().filter(|set| set.origin.lineage() == chosen.origin.lineage()).for_each(|set| put(set, '|'));
        put(chosen, '@');
    }
    format!("{start}{}{end}", String::from_iter(cells))
}

fn columns(text: &str) -> usize {
    Span::raw(text).width()
}

/// `left` and `right` at the two ends of a line. `right` is dropped unless that leaves `left` a fair share.
fn spread(left: &str, right: &str, width: usize) -> String {
    let room = width.saturating_sub(columns(right) + 2);
    if room < columns(left).min(24) {
        return end_of(left, width);
    }
    let left = end_of(left, room);
    format!("{left}{}{right}", " ".repeat(width.saturating_sub(columns(&left) + columns(right))))
}

/// As much of a text's end as fits, since that of a path says most.
fn end_of(text: &str, width: usize) -> String {
    if columns(text) <= width {
        return text.into();
    }
    let ends = text.char_indices().rev().map(|(at, _)| &text[at..]).take(4 * width);
    format!("<{}", ends.take_while(|end| columns(end) < width).last().unwrap_or_default())
}

/// As much of a text's start as fits.
fn start_of(text: &str, width: usize) -> String {
    if columns(text) <= width {
        return text.into();
    }
    let starts = text.char_indices().map(|(at, _)| &text[..at]).take(4 * width);
    format!("{}>", starts.take_while(|start| columns(start) < width).last().unwrap_or_default())
}

/// Breaks lines between words.
fn wrapped(text: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split(' ') {
        match lines.last_mut() {
            Some(line) if columns(line) + 1 + columns(word) <= width => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    lines
}
