//! Reads the archive for the browser, on a thread of its own, so that no key waits for a server. Each question takes
//! the place of the one before.

use std::ops::ControlFlow;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::Receiver;

use crate::archive::{Archive, Set};
use crate::error::{Error, Result};
use crate::explore::{Explorer, Listing};
use crate::find::{self, Query, Version};
use crate::monitor::Monitor;
use crate::tree::FileData;

const PREVIEW_BYTES: u64 = 64 << 10;
pub const MOST_HITS: usize = 10_000;

pub enum Question<'s> {
    Directory { set: &'s Set, earlier: Option<&'s Set>, path: PathBuf },
    Versions(PathBuf),
    Search(String),
    Preview(FileData),
}

/// A question gets any number of these, and the last is `Done` or `Failed`.
pub enum Answer<'s> {
    Listing(Listing),
    /// For each child of the listing.
    Added(Vec<u64>),
    Versions(Vec<Version<'s>>),
    /// A path that matches, with its last version.
    Hit(PathBuf, Version<'s>),
    Preview(Vec<u8>),
    Done,
    Failed(String),
}

/// Tells questions apart.
pub type Ticket = u64;

pub struct Worker<'a, 's> {
    pub archive: &'a Archive<'a>,
    /// In order of time.
    pub sets: &'s [Set],
    /// Of the one question whose answers are still wanted.
    pub wanted: &'a AtomicU64,
}

/// Interrupts the work on a question that is no longer wanted. A request to a server is left to end by itself.
struct Errand<'a> {
    ticket: Ticket,
    wanted: &'a AtomicU64,
    monitor: &'a dyn Monitor,
}

impl Monitor for Errand<'_> {
    fn warn(&self, message: &str) {
        self.monitor.warn(message);
    }

    fn interrupted(&self) -> bool {
        self.wanted.load(Ordering::Relaxed) != self.ticket
    }
}

impl<'s> Worker<'_, 's> {
    /// Until there can be no more questions.
    pub fn serve(&self, questions: Receiver<(Ticket, Question<'s>)>, send: impl Fn(Ticket, Answer<'s>)) {
        let mut explorer = Explorer::new(self.archive);
        for (ticket, question) in questions {
            let errand: &dyn Monitor = &Errand { ticket, wanted: self.wanted, monitor: self.archive.monitor() };
            let send = |answer| send(ticket, answer);
            match errand.proceed().and_then(|()| self.answer(question, &mut explorer, errand, &send)) {
                Ok(()) => send(Answer::Done),
                Err(Error::Interrupted) => {}
                Err(error) => {
                    // A `forget` may have moved things, so that a second try succeeds.
                    self.archive.blobs.refresh();
                    send(Answer::Failed(error.to_string()))
                }
            }
        }
    }

    fn answer(
        &self,
        question: Question,
        explorer: &mut Explorer,
        monitor: &dyn Monitor,
        send: &dyn Fn(Answer<'s>),
    ) -> Result<()> {
        match question {
            Question::Directory { set, earlier, path } => {
                let listing = explorer.list(set, &path, monitor)?;
                let (path, sizes) = (listing.path.clone(), listing.children.iter().map(|child| child.bytes).collect());
                send(Answer::Listing(listing));
                send(Answer::Added(earlier.map_or(Ok(sizes), |earlier| explorer.added(set, earlier, &path, monitor))?));
            }
            Question::Versions(path) => {
                send(Answer::Versions(find::versions_of(self.archive, self.sets, &path, monitor)?))
            }
            Question::Preview(file) => send(Answer::Preview(self.archive.start_of(&file, PREVIEW_BYTES)?)),
            Question::Search(text) => {
                let pattern = if text.contains(['*', '?', '[', '/']) { text } else { format!("*{text}*") };
                let mut hits = 0;
                find::find(
                    self.archive,
                    self.sets,
                    &Query::of_patterns(self.sets, &[pattern], true)?,
                    monitor,
                    &mut |path, mut versions| {
                        if let Some(last) = versions.pop() {
                            send(Answer::Hit(path, last));
                        }
                        hits += 1;
                        if hits < MOST_HITS { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
                    },
                )?;
            }
        }
        Ok(())
    }
}
