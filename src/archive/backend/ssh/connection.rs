//! The client's end of a connection, on which any number of threads make requests at once.
//!
//! One thread writes, one reads, and one keeps time. The first failure breaks the connection for good: it wakes every
//! caller, and is the answer to every later request.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use super::frames::{Counted, Inbox, LONGEST_PAYLOAD, Message, malformed};
use super::greeting::{Heard, Side, VERSION};
use super::messages::{Answer, Failure, Reply, Request};
use super::outbox::Outbox;
use crate::archive::backend::limit::Limited;
use crate::archive::backend::remote::{Child, Timeout, one_line};
use crate::archive::backend::waiting::{self, GLANCE};
use crate::parallel::lock;

const HEARTBEAT: Duration = Duration::from_secs(1);
/// How long requests still get after the user has asked to stop.
const WIND_DOWN: Duration = Duration::from_secs(1);
/// How much of a banner an error quotes.
const QUOTED: usize = 300;
/// How a shell ends that does not find a command, and a sis that does not know one.
const NOT_FOUND: i32 = 127;
const WRONG_USAGE: i32 = 2;

struct Caller {
    longest_payload: u64,
    wake: mpsc::Sender<(Result<Reply, Failure>, Vec<u8>)>,
}

#[derive(Default)]
struct Calls {
    last_id: u64,
    waiting: HashMap<u64, Caller>,
    /// Why the connection is of no more use.
    broken: Option<String>,
}

struct Shared {
    child: Child,
    outbox: Outbox,
    calls: Mutex<Calls>,
    received: Arc<AtomicU64>,
    is_greeted: AtomicBool,
    /// The start of what came before the greeting.
    banner: Mutex<Vec<u8>>,
    sends_heartbeats: AtomicBool,
}

pub struct Connection(Arc<Shared>);

impl Connection {
    /// Waits for nothing, so that the first request travels with the greeting.
    pub fn new(
        child: Child,
        to_server: impl Write + Send + 'static,
        from_server: impl Read + Send + 'static,
        timeout: Timeout,
    ) -> Self {
        let shared = Arc::new(Shared {
            child,
            outbox: Outbox::new(Side::Client.greeting()),
            calls: Mutex::default(),
            received: Arc::default(),
            is_greeted: AtomicBool::new(false),
            banner: Mutex::default(),
            sends_heartbeats: AtomicBool::new(false),
        });
        let input = BufReader::new(Limited(Counted(from_server, Arc::clone(&shared.received))));
        let [writer, reader, clock] = [(); 3].map(|()| Arc::clone(&shared));
        thread::spawn(move || writer.outbox.write_to(Limited(to_server)));
        thread::spawn(move || reader.fail(reader.receive(input)));
        thread::spawn(move || clock.keep_time(timeout));
        Self(shared)
    }

    /// From now on the server hears that this client is alive, as it must while it holds a lock for it.
    pub fn send_heartbeats(&self) {
        self.0.sends_heartbeats.store(true, Ordering::Relaxed);
    }

    pub fn call(&self, request: &Request, payload: &[u8]) -> io::Result<(Reply, Vec<u8>)> {
        let longest_payload = match *request {
            Request::List { .. } => LONGEST_PAYLOAD,
            Request::Read { start, end, .. } => end.saturating_sub(start),
            _ => 0,
        };
        let (wake, answer) = mpsc::channel();
        let id = self.0.enrol(Caller { longest_payload, wake }).ok_or_else(|| self.0.why_broken())?;
        self.0.outbox.send(&(id, request), payload);
        let (result, payload) = answer.recv().map_err(|_| self.0.why_broken())?;
        Ok((result.map_err(|failure| failure.into_error(request))?, payload))
    }
}

impl Drop for Connection {
    /// Waits for the server to end, so that the next command finds its lock free.
    fn drop(&mut self) {
        self.0.break_off("the connection is closed".into());
        if self.0.child.status().is_none() {
            self.0.child.end();
        }
    }
}

impl Shared {
    /// `None` if the connection is broken.
    fn enrol(&self, caller: Caller) -> Option<u64> {
        let calls = &mut *lock(&self.calls);
        if calls.broken.is_some() {
            return None;
        }
        calls.last_id += 1;
        calls.waiting.insert(calls.last_id, caller);
        Some(calls.last_id)
    }

    fn why_broken(&self) -> io::Error {
        io::Error::new(io::ErrorKind::ConnectionAborted, lock(&self.calls).broken.clone().unwrap_or_default())
    }

    /// Returns whether it was whole until now.
    fn break_off(&self, why: String) -> bool {
        let mut calls = lock(&self.calls);
        let was_whole = calls.broken.is_none();
        calls.broken.get_or_insert(why);
        calls.waiting.clear();
        self.outbox.close();
        was_whole
    }

    fn fail(&self, why: String) {
        if self.break_off(why) {
            self.child.end();
        }
    }

    /// Hands out replies for as long as there are any, and returns why there are no more.
    fn receive(&self, mut input: impl BufRead) -> String {
        let keep = |line: &[u8]| {
            let mut banner = lock(&self.banner);
            let room = QUOTED.saturating_sub(banner.len());
            banner.extend(line.iter().take(room));
        };
        match Side::Server.hear(&mut input, keep) {
            Ok(Heard::Version(VERSION)) => self.is_greeted.store(true, Ordering::Relaxed),
            Ok(Heard::Version(other)) => {
                let older = if other < VERSION { "the server's" } else { "this one" };
                return format!("the server's sis speaks protocol {other}, and this one {VERSION}; upgrade {older}");
            }
            Ok(Heard::SomethingElse) => {
                return self.with_banner("what answers on the server is not `sis serve`".into());
            }
            Ok(Heard::End) | Err(_) => return self.with_banner(self.why_not_started()),
        }
        match self.hand_out(input) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => format!("the server sent {error}"),
            Err(error) if error.kind() == io::ErrorKind::OutOfMemory => "no memory for the server's reply".into(),
            _ => self.child.failure("the connection was lost").to_string(),
        }
    }

    fn hand_out(&self, input: impl BufRead) -> io::Result<()> {
        let admit = |(id, _): &Answer, length| match lock(&self.calls).waiting.get(id) {
            None => Err(malformed("a reply to no request")),
            Some(caller) if length > caller.longest_payload => Err(malformed("more than was asked for")),
            Some(_) => Ok(()),
        };
        let mut inbox = Inbox::new(input);
        while let Some(Message { head: (id, result), payload, .. }) = inbox.next(admit)? {
            let caller =
                lock(&self.calls).waiting.remove(&id).ok_or_else(|| malformed("two replies to one request"))?;
            let _ = caller.wake.send((result, payload));
        }
        Ok(())
    }

    fn why_not_started(&self) -> String {
        let (code, words) = (self.child.status().and_then(|status| status.code()), self.child.last_words());
        let what = match code {
            // The shell that reads SIS_SSH goes by that name.
            Some(NOT_FOUND) if words.starts_with("SIS_SSH") => "the command in SIS_SSH was not found",
            Some(NOT_FOUND) => "the server has no `sis` on its PATH; install it there, or use sftp://",
            Some(WRONG_USAGE) if words.contains("subcommand 'serve'") => {
                "the server's sis is too old to have `sis serve`; upgrade it, or use sftp://"
            }
            _ => "the connection closed before `sis serve` answered",
        };
        self.child.failure(what).to_string()
    }

    fn with_banner(&self, what: String) -> String {
        match one_line(&lock(&self.banner)) {
            banner if banner.is_empty() || self.is_greeted.load(Ordering::Relaxed) => what,
            banner => format!("{what}; the server printed: {banner}"),
        }
    }

    /// Time is counted in glances, so that it does not pass while this process is stopped.
    fn keep_time(&self, timeout: Timeout) {
        let (mut before, login) = (0, timeout.for_login());
        let [mut silence, mut since_heartbeat, mut since_interrupt] = [Duration::ZERO; 3];
        while lock(&self.calls).broken.is_none() {
            thread::sleep(GLANCE);
            since_heartbeat += GLANCE;
            if since_heartbeat >= HEARTBEAT && self.sends_heartbeats.load(Ordering::Relaxed) {
                self.outbox.beat();
                since_heartbeat = Duration::ZERO;
            }
            let (now, is_awaited) = (self.received.load(Ordering::Relaxed), !lock(&self.calls).waiting.is_empty());
            silence = if is_awaited && now == before { silence + GLANCE } else { Duration::ZERO };
            before = now;
            if waiting::interrupted() {
                since_interrupt += GLANCE;
            }
            let limit = if self.is_greeted.load(Ordering::Relaxed) { timeout } else { login };
            if is_awaited && since_interrupt >= WIND_DOWN {
                self.fail("interrupted".into());
            } else if silence > limit.0 {
                let words = self.child.last_words();
                let said = if words.is_empty() { words } else { format!("; ssh said: {words}") };
                self.fail(self.with_banner(limit.complaint() + &said));
            }
        }
    }
}
