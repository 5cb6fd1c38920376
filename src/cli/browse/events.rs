//! The browser's loop: it takes keys from the terminal and answers from the worker, and draws after each.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};

use super::draw::draw;
use super::page::Progress;
use super::screen::Screen;
use super::session::{Ending, Session};
use super::worker::{Answer, Question, Ticket, Worker};
use crate::archive::Archive;
use crate::cli::{Terminal, signals};
use crate::error::{Context, Error, Result};
use crate::text::shown;

/// How long a signal or a resize may go unnoticed, and how long an answer while one is awaited.
const IDLE: Duration = Duration::from_millis(100);
const BUSY: Duration = Duration::from_millis(10);
/// After this long without its rows, a page can be left by a key that would else wait for them.
const PATIENCE: Duration = Duration::from_millis(500);
const TERMINAL: &str = "the terminal";

/// Reads keys on a thread that nobody waits for, since crossterm never returns from a terminal that has hung up.
struct Keyboard {
    keys: Receiver<KeyEvent>,
    is_wanted: Arc<AtomicBool>,
}

impl Keyboard {
    fn listen() -> Self {
        let ((sender, keys), is_wanted) = (mpsc::channel(), Arc::new(AtomicBool::new(true)));
        let goes_on = is_wanted.clone();
        thread::spawn(move || -> io::Result<()> {
            while goes_on.load(Ordering::Relaxed) {
                if event::poll(IDLE)?
                    && let Event::Key(key) = event::read()?
                {
                    sender.send(key).map_err(io::Error::other)?;
                }
            }
            Ok(())
        });
        Self { keys, is_wanted }
    }
}

impl Drop for Keyboard {
    /// What is typed from now on is the shell's, so the thread gets a moment to end.
    fn drop(&mut self) {
        self.is_wanted.store(false, Ordering::Relaxed);
        while self.keys.recv_timeout(2 * IDLE).is_ok() {}
    }
}

struct Loop<'a, 's> {
    session: Session<'s>,
    terminal: &'a Terminal,
    questions: Sender<(Ticket, Question<'s>)>,
    answers: Receiver<(Ticket, Answer<'s>)>,
    wanted: &'a AtomicU64,
    is_awaiting: bool,
    /// Whether the session has changed since it was drawn.
    has_news: bool,
    waiting_since: Instant,
    /// Keys that wait for the rows that they are meant for.
    typed_ahead: VecDeque<KeyEvent>,
    /// How many of the terminal's messages have been shown.
    messages: usize,
}

pub fn run(archive: &Archive, session: Session, terminal: &Terminal) -> Result<Ending> {
    let wanted = &AtomicU64::new(0);
    let ((questions, asked), (answered, answers)) = (mpsc::channel(), mpsc::channel());
    let worker = Worker { archive, sets: session.sets, wanted };
    thread::scope(|scope| {
        scope.spawn(move || worker.serve(asked, |ticket, answer| drop(answered.send((ticket, answer)))));
        let typed_ahead = VecDeque::new();
        let events = Loop {
            session,
            terminal,
            questions,
            answers,
            wanted,
            is_awaiting: false,
            has_news: true,
            waiting_since: Instant::now(),
            typed_ahead,
            messages: 0,
        };
        let ending = events.run(&shown(archive.location().path()));
        wanted.fetch_add(1, Ordering::Relaxed);
        if !matches!(ending, Ok(Ending::Restore { .. })) {
            // The worker may be waiting for a server.
            signals::interrupt();
        }
        ending
    })
}

impl Loop<'_, '_> {
    fn run(mut self, archive: &str) -> Result<Ending> {
        let mut screen = Screen::take().context("take over", TERMINAL)?;
        let keyboard = Keyboard::listen();
        while !signals::interrupted() {
            self.take_answers();
            if let Some(ending) = self.take_keys() {
                return Ok(ending);
            }
            screen
                .draw(std::mem::take(&mut self.has_news), |frame| draw(frame, &mut self.session, archive))
                .context("draw on", TERMINAL)?;
            let first = match keyboard.keys.recv_timeout(if self.is_awaiting { BUSY } else { IDLE }) {
                Err(mpsc::RecvTimeoutError::Disconnected) => {
                    return Err(io::ErrorKind::UnexpectedEof).context("read from", TERMINAL);
                }
                other => other.ok(),
            };
            for key in first.into_iter().chain(keyboard.keys.try_iter()) {
                match (key.modifiers.contains(KeyModifiers::CONTROL), key.code) {
                    (true, KeyCode::Char('c')) => return Err(Error::Interrupted),
                    (true, KeyCode::Char('z')) => screen.suspend().context("take over", TERMINAL)?,
                    (true, KeyCode::Char('l')) => screen.forget_what_shows(),
                    _ => self.typed_ahead.push_back(key),
                }
            }
        }
        Err(Error::Interrupted)
    }

    fn take_answers(&mut self) {
        for (_, answer) in self.answers.try_iter().filter(|(ticket, _)| *ticket == self.wanted.load(Ordering::Relaxed))
        {
            self.session.is_stale |= matches!(answer, Answer::Done);
            self.is_awaiting = !matches!(answer, Answer::Done | Answer::Failed(_));
            self.session.take(answer);
            self.has_news = true;
        }
        let messages = self.terminal.covered_since(self.messages);
        self.messages += messages.len();
        if let Some(last) = messages.into_iter().next_back() {
            self.session.message = Some(last);
            self.has_news = true;
        }
    }

    fn take_keys(&mut self) -> Option<Ending> {
        loop {
            if std::mem::take(&mut self.session.is_stale) {
                let ticket = self.wanted.fetch_add(1, Ordering::Relaxed) + 1;
                self.waiting_since = Instant::now();
                let question = self.session.page_mut().question();
                self.is_awaiting = question.is_some_and(|question| self.questions.send((ticket, question)).is_ok());
            }
            if self.session.page().progress == Progress::Waiting {
                let last = self.typed_ahead.back()?;
                if self.waiting_since.elapsed() < PATIENCE
                    || !matches!(last.code, KeyCode::Char('q') | KeyCode::Esc | KeyCode::Left)
                {
                    return None;
                }
                self.typed_ahead.drain(..self.typed_ahead.len() - 1);
            }
            let key = self.typed_ahead.pop_front()?;
            self.has_news = true;
            if let Some(ending) = self.session.press(key) {
                return Some(ending);
            }
        }
    }
}
