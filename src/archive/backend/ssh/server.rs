//! `sis serve`: one thread reads requests, several do them, one writes the replies, and the caller's keeps time.
//!
//! Its memory is bounded. When the workers or a [`Budget`] are used up it stops reading, and the client has to wait.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;
use std::time::Duration;

use super::budget::{Budget, Permit};
use super::frames::{Counted, Inbox, Message, malformed};
use super::greeting::{Heard, Side, VERSION};
use super::messages::{Answer, Call, Failure, Intent, Reply, Request};
use super::outbox::Outbox;
use super::served::{Policy, Served};
use crate::archive::backend::contract::Verify;
use crate::archive::backend::remote::Timeout;
use crate::archive::backend::waiting;
use crate::parallel::lock;

const WORKERS: usize = 16;
/// How many requests may wait for a worker.
const QUEUED: usize = 64;
/// The time between heartbeats while there is work. It is well below the shortest timeout that a client can have.
const TICK: Duration = Duration::from_millis(250);
/// A client may be silent for this many timeouts, so that it is the first to give up.
const TIMEOUTS: u32 = 5;
/// What a listing is taken to need before its length is known.
const LISTING_BYTES: u64 = 8 << 20;

struct Session {
    policy: Policy,
    archive: OnceLock<Served>,
    /// Held while the archive is being opened.
    opening: Mutex<()>,
    outbox: Outbox,
    incoming: Budget,
    outgoing: Budget,
    received: Arc<AtomicU64>,
    /// How many workers are at the disk.
    working: AtomicUsize,
}

/// A reply with its payload, and the room that this takes.
type Done<'a> = (Reply, Vec<u8>, Option<Permit<'a>>);

/// Serves one client until its input ends. After an error threads may be left, so the process should end.
pub fn serve(
    policy: Policy,
    timeout: Timeout,
    input: impl Read + Send + 'static,
    output: impl Write + Send + 'static,
) -> io::Result<()> {
    let session = Arc::new(Session {
        policy,
        archive: OnceLock::new(),
        opening: Mutex::default(),
        outbox: Outbox::new(Side::Server.greeting()),
        incoming: Budget::default(),
        outgoing: Budget::default(),
        received: Arc::default(),
        working: AtomicUsize::new(0),
    });
    let (report, outcome) = mpsc::channel();
    let running = Arc::clone(&session);
    thread::spawn(move || {
        let result = running.run(input, output);
        // The lock goes with the session, which must be before the caller returns.
        drop(running);
        report.send(result)
    });
    session.keep_time(timeout.0 * TIMEOUTS, &outcome)
}

impl Session {
    /// Time is counted in ticks, so that it does not pass while this process is stopped.
    fn keep_time(&self, longest_silence: Duration, outcome: &mpsc::Receiver<io::Result<()>>) -> io::Result<()> {
        let (mut before, mut silence) = ((0, 0), Duration::ZERO);
        loop {
            match outcome.recv_timeout(TICK) {
                Ok(result) => return result,
                Err(RecvTimeoutError::Disconnected) => return Err(io::Error::other("a thread has failed")),
                Err(RecvTimeoutError::Timeout) if waiting::interrupted() => {
                    return Err(io::Error::other("interrupted"));
                }
                Err(RecvTimeoutError::Timeout) => {}
            }
            let now = (self.received.load(Ordering::Relaxed), self.outbox.progress());
            let is_working = self.working.load(Ordering::Relaxed) > 0;
            // During a slow upload, only this shows the client that its bytes arrive.
            if is_working || now.0 != before.0 {
                self.outbox.beat();
            }
            // A reader is in nobody's way, and may be a mount that is idle for days.
            let is_reader = self.archive.get().is_some_and(|archive| archive.intent == Intent::Read);
            silence = if is_working || is_reader || now != before { Duration::ZERO } else { silence + TICK };
            if silence >= longest_silence {
                let text = format!("the client has been silent for {} s", longest_silence.as_secs());
                return Err(io::Error::new(io::ErrorKind::TimedOut, text));
            }
            before = now;
        }
    }

    /// Every request that has arrived whole is done, even if the client has gone, so that its next run finds it.
    fn run(&self, input: impl Read, output: impl Write + Send) -> io::Result<()> {
        let (queue, requests) = mpsc::sync_channel(QUEUED);
        let requests = Mutex::new(requests);
        let next = || lock(&requests).recv().ok();
        thread::scope(|scope| {
            scope.spawn(|| self.outbox.write_to(output));
            let result = thread::scope(|scope| {
                for _ in 0..WORKERS {
                    scope.spawn(|| std::iter::from_fn(next).for_each(|request| self.answer(request)));
                }
                self.receive(BufReader::new(Counted(input, Arc::clone(&self.received))), queue)
            });
            self.outbox.close();
            result.map_err(|error| match error.kind() {
                io::ErrorKind::InvalidData => malformed(&format!("the client sent {error}")),
                _ => error,
            })
        })
    }

    fn receive<'a>(&'a self, mut input: impl BufRead, queue: SyncSender<Message<Call, Permit<'a>>>) -> io::Result<()> {
        let mut has_skipped = false;
        match Side::Client.hear(&mut input, |_| has_skipped = true)? {
            Heard::Version(VERSION) => {}
            Heard::Version(other) => {
                let text = format!("the client speaks protocol {other}, and this sis {VERSION}; upgrade the older one");
                return Err(io::Error::other(text));
            }
            Heard::End if !has_skipped => return Ok(()),
            Heard::End | Heard::SomethingElse => return Err(malformed("no greeting, so it is not sis")),
        }
        let admit = |(_, request): &Call, length| match request {
            Request::Put { .. } => Ok(self.incoming.take(length)),
            _ if length == 0 => Ok(self.incoming.take(0)),
            _ => Err(malformed("bytes with a request that takes none")),
        };
        let mut inbox = Inbox::new(input);
        while let Some(request) = inbox.next(admit)? {
            queue.send(request).map_err(|_| io::Error::other("the workers have ended"))?;
        }
        Ok(())
    }

    fn answer(&self, Message { head: (id, request), payload, permit }: Message<Call, Permit>) {
        let done = self.perform(request, &payload);
        drop((payload, permit));
        match done {
            Ok((reply, payload, _permit)) => self.outbox.send::<Answer>(&(id, Ok(reply)), &payload),
            Err(error) => self.outbox.send::<Answer>(&(id, Err(Failure::of(&error))), &[]),
        }
    }

    fn perform(&self, request: Request, payload: &[u8]) -> io::Result<Done<'_>> {
        let archive = || self.archive.get().ok_or_else(|| io::Error::other("no archive is open"));
        let reply = match request {
            Request::Open { path, intent } => {
                self.at_disk(|| self.open(Path::new(OsStr::from_bytes(&path)), intent))?
            }
            Request::List { prefix } => {
                let permit = self.outgoing.take(LISTING_BYTES);
                return Ok((Reply::Listing, self.at_disk(|| archive()?.list(&prefix))?, Some(permit)));
            }
            Request::Read { name, start, end } => {
                let permit = self.outgoing.take(self.at_disk(|| archive()?.length_of(&name, &(start..end)))?);
                return Ok((Reply::Bytes, self.at_disk(|| archive()?.read(&name, start..end))?, Some(permit)));
            }
            Request::Put { name, replaces, reads_back } => {
                let verify = if reads_back { Verify::Bytes } else { Verify::Length };
                Reply::Stored { tag: self.at_disk(|| archive()?.put(&name, payload, replaces, verify))? }
            }
            Request::Delete { names } => self.at_disk(|| archive()?.delete(&names)).map(|()| Reply::Deleted)?,
            Request::FreeSpace => Reply::FreeSpace(self.at_disk(|| Ok(archive()?.free_space()))?),
        };
        Ok((reply, Vec::new(), None))
    }

    fn open(&self, path: &Path, intent: Intent) -> io::Result<Reply> {
        let _opening = lock(&self.opening);
        if self.archive.get().is_some() {
            return Err(io::Error::other("an archive is open already"));
        }
        let archive = Served::open(&self.policy, path, intent)?;
        Ok(Reply::Opened { has_lock: self.archive.get_or_init(|| archive).has_lock() })
    }

    fn at_disk<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.working.fetch_add(1, Ordering::Relaxed);
        let result = work();
        self.working.fetch_sub(1, Ordering::Relaxed);
        result
    }
}
