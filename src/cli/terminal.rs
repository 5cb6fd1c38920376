//! The monitor and the output of a command: results on stdout, progress and warnings on stderr.

use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde::Serialize;

use super::items::Items;
use super::verdicts::VerdictInfo;
use super::{Exit, signals};
use crate::error::{Context, Error, Result};
use crate::monitor::{Monitor, Verdict};
use crate::parallel::lock;
use crate::text::{JsonArchive, JsonPath, shown};

/// The flags that every command has.
#[derive(clap::Args, Debug, Clone, Copy)]
#[command(next_help_heading = "Output")]
pub struct Style {
    /// Print the result as one JSON object
    #[arg(long, global = true)]
    pub json: bool,

    /// Print no progress and no summary; warnings and errors still show
    #[arg(long, short, global = true)]
    pub quiet: bool,

    /// Show all: each file of a backup, import or restore, each set, or each group of equal files
    #[arg(long, short, global = true)]
    pub verbose: bool,
}

#[derive(Serialize)]
struct LeftOut {
    #[serde(flatten)]
    path: JsonPath,
    cause: String,
}

/// What every JSON result has beside its own fields.
#[derive(Serialize, Default)]
struct Notices {
    #[serde(flatten)]
    archive: Option<JsonArchive>,
    left_out: Vec<LeftOut>,
    warnings: Vec<String>,
}

struct Held {
    label: &'static str,
    colour: u8,
    message: String,
}

pub struct Terminal {
    pub style: Style,
    bar: ProgressBar,
    notices: Mutex<Notices>,
    /// The list that the result begins with, from its start until the rest of the result is written.
    items: Mutex<Option<Items>>,
    /// Lines for stderr that wait, because a JSON object is half written there.
    held_lines: Mutex<String>,
    /// While the browser covers the screen, the messages that wait for it to end, each once.
    covered: Mutex<Option<Vec<Held>>>,
    names_files: AtomicBool,
    any_left_out: AtomicBool,
    stdout_is_data: AtomicBool,
}

impl Terminal {
    pub fn new(style: Style) -> Self {
        Self {
            style,
            bar: ProgressBar::hidden(),
            notices: Mutex::default(),
            items: Mutex::default(),
            held_lines: Mutex::default(),
            covered: Mutex::default(),
            names_files: AtomicBool::new(false),
            any_left_out: AtomicBool::new(false),
            stdout_is_data: AtomicBool::new(false),
        }
    }

    /// Sends results to stderr, because stdout carries an archive or a tar.
    pub fn reserve_stdout(&self) -> Result<()> {
        if io::stdout().is_terminal() {
            return Err(Error::Usage("will not write binary data to a terminal; redirect it, or name a file".into()));
        }
        self.send_results_to_stderr();
        Ok(())
    }

    /// As [`reserve_stdout`](Self::reserve_stdout), for data that a terminal may get too.
    pub fn send_results_to_stderr(&self) {
        self.stdout_is_data.store(true, Ordering::Relaxed);
    }

    /// Has the JSON result name the archive. Returns what the text calls it.
    pub fn name_archive(&self, archive: &Path) -> String {
        lock(&self.notices).archive = Some(JsonArchive(archive.into()));
        shown(archive)
    }

    /// Takes the progress bar off the screen, as before a question. The next phase brings it back.
    pub fn clear(&self) {
        self.bar.disable_steady_tick();
        self.bar.finish_and_clear();
    }

    /// Has the result begin with a list of any length, which survives `--quiet`. In JSON it has this key.
    pub fn begin_items(&self, key: &'static str) {
        *lock(&self.items) = Some(Items::new(self.style.json.then_some(key)));
    }

    /// With `--verbose`, has the result begin with the verdicts on files.
    pub fn begin_verdicts(&self) {
        if self.style.verbose {
            self.begin_verdicts_anyway();
        }
    }

    pub fn begin_verdicts_anyway(&self) {
        self.begin_items("entries");
        self.names_files.store(true, Ordering::Relaxed);
    }

    /// Adds to that list. Breaks if it cannot be written, which the rest of the result then reports.
    pub fn item(&self, item: &impl Serialize, text: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> ControlFlow<()> {
        let Some(items) = &mut *lock(&self.items) else { return ControlFlow::Break(()) };
        items.push(item, text);
        if items.is_due() {
            self.flush(items);
        }
        if items.has_failed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn flush(&self, items: &mut Items) {
        // The bar would be drawn over the line that a JSON object has begun.
        if self.style.json && (io::stdout().is_terminal() || self.stdout_is_data.load(Ordering::Relaxed)) {
            self.clear();
        }
        self.bar.suspend(|| items.flush(&mut self.results()));
    }

    fn results(&self) -> Box<dyn Write> {
        if self.stdout_is_data.load(Ordering::Relaxed) { Box::new(io::stderr()) } else { Box::new(io::stdout()) }
    }

    /// Prints the closing summary: `result` with `--json`, nothing with `--quiet`, else what `text` writes.
    /// The exit is 3 if any file was left out.
    pub fn summary(
        &self,
        result: &impl Serialize,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<Exit> {
        self.listing(result, |out| if self.style.quiet { Ok(()) } else { text(out) })
    }

    /// As [`summary`](Self::summary), for output that is the point of the command and so survives `--quiet`.
    pub fn listing(
        &self,
        result: &impl Serialize,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<Exit> {
        #[derive(Serialize)]
        struct Document<'a, T> {
            #[serde(flatten)]
            result: &'a T,
            #[serde(flatten)]
            notices: &'a Notices,
        }
        self.clear();
        let mut out = io::BufWriter::new(self.results());
        let items = lock(&self.items).take();
        let written = if self.style.json {
            let document = Document { result, notices: &lock(&self.notices) };
            let object = match items {
                Some(items) => items.finish_with(&document, &mut out),
                None => serde_json::to_writer(&mut out, &document).map_err(io::Error::from),
            };
            let held_lines = std::mem::take(&mut *lock(&self.held_lines));
            object.and_then(|()| write!(out, "\n{held_lines}"))
        } else {
            items.map_or(Ok(()), |items| items.finish(&mut out)).and_then(|()| text(&mut out))
        };
        match written.and_then(|()| out.flush()) {
            // The reader, such as `head`, has what it wanted.
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {}
            other => other.context("write to", "standard output")?,
        }
        Ok(if self.any_left_out.load(Ordering::Relaxed) { Exit::LeftOut } else { Exit::Done })
    }

    /// Reports a failure, with `--json` also as an object with the key `error`.
    pub fn fail(&self, error: &Error) -> Exit {
        self.fail_after(serde_json::json!({}), |_| Ok(()), error)
    }

    /// As [`fail`](Self::fail), for a command that had done a part of its work. That shows even with `--quiet`.
    pub fn fail_after(
        &self,
        mut result: serde_json::Value,
        text: impl FnOnce(&mut dyn Write) -> io::Result<()>,
        error: &Error,
    ) -> Exit {
        result["error"] = error.to_string().into();
        // An empty list would read as a result.
        lock(&self.items).take_if(|items| items.is_empty());
        let _ = self.listing(&result, text);
        self.error(&error.to_string());
        Exit::of(error)
    }

    /// For a failure that does not end the command.
    pub fn error(&self, message: &str) {
        self.say("error", 31, message);
    }

    /// Advice for after the summary. It goes with that, or where there is none, to stderr.
    pub fn advise(&self, advice: &str) {
        if self.style.quiet || self.style.json {
            self.note(advice);
        } else {
            let _ = self.listing(&(), |out| writeln!(out, "{advice}"));
        }
    }

    /// Holds back all messages and progress until [`uncover`](Self::uncover).
    pub fn cover(&self) {
        self.clear();
        *lock(&self.covered) = Some(Vec::new());
    }

    /// The messages that have been held back, from this one on.
    pub fn covered_since(&self, first: usize) -> Vec<String> {
        let covered = lock(&self.covered);
        covered.iter().flatten().skip(first).map(|held| format!("{}: {}", held.label, held.message)).collect()
    }

    pub fn uncover(&self) {
        let messages = lock(&self.covered).take();
        messages.into_iter().flatten().for_each(|held| self.say(held.label, held.colour, &held.message));
    }

    fn say(&self, label: &'static str, colour: u8, message: &str) {
        if let Some(covered) = &mut *lock(&self.covered) {
            if covered.iter().all(|held| held.message != message) {
                covered.push(Held { label, colour, message: message.into() });
            }
            return;
        }
        let coloured = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        let line = if coloured {
            format!("\x1b[1;{colour}m{label}:\x1b[0m {message}\n")
        } else {
            format!("{label}: {message}\n")
        };
        // The lock stays held, so that no other thread begins the list while this line is written.
        let mut items = lock(&self.items);
        if let Some(items) = items.as_mut().filter(|items| !items.is_empty()) {
            if !self.style.json {
                self.flush(items);
            } else if self.stdout_is_data.load(Ordering::Relaxed) {
                return lock(&self.held_lines).push_str(&line);
            }
        }
        // With stderr gone there is nowhere left to complain.
        let _ = self.bar.suspend(|| io::stderr().write_all(line.as_bytes()));
    }
}

impl Monitor for Terminal {
    fn phase(&self, name: &'static str, bytes: Option<u64>) {
        tracing::debug!(name, bytes, "a phase begins");
        if self.style.quiet || !io::stderr().is_terminal() || lock(&self.covered).is_some() {
            return;
        }
        let template = match bytes {
            Some(_) => "{msg} [{wide_bar}] {decimal_bytes}/{decimal_total_bytes}, {decimal_bytes_per_sec}, {eta} left",
            None => "{msg} {spinner} {decimal_bytes}",
        };
        let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        self.bar.set_style(style.progress_chars("=> "));
        self.bar.set_length(bytes.unwrap_or(0));
        self.bar.set_message(name);
        self.bar.reset();
        if self.bar.is_hidden() {
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.enable_steady_tick(Duration::from_millis(100));
    }

    fn step_aside(&self) {
        self.clear();
    }

    fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    fn wants_verdicts(&self) -> bool {
        self.names_files.load(Ordering::Relaxed)
    }

    fn verdict(&self, path: &Path, verdict: Verdict) {
        if self.wants_verdicts() {
            let info = VerdictInfo::new(path, verdict);
            // The backup matters more than its list, and goes on without a reader.
            let _ = self.item(&info, |out| info.write(out));
        }
    }

    fn left_out(&self, path: &Path, cause: &str) {
        self.any_left_out.store(true, Ordering::Relaxed);
        self.say("left out", 33, &format!("{}: {cause}", shown(path)));
        if self.style.json {
            lock(&self.notices).left_out.push(LeftOut { path: path.into(), cause: cause.to_owned() });
        }
    }

    fn warn(&self, message: &str) {
        self.say("warning", 33, message);
        if self.style.json {
            lock(&self.notices).warnings.push(message.to_owned());
        }
    }

    fn note(&self, message: &str) {
        self.say("note", 36, message);
    }

    fn interrupted(&self) -> bool {
        signals::interrupted()
    }
}
