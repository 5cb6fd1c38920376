//! One connection to an SFTP server, on which any thread may have many requests under way.
//!
//! One thread sends and one receives, so a caller blocks only in [`Pending::reply`], and never for longer than the
//! server may be silent. The first failure of the connection ends it, and every request gets that error.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, SyncSender};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use super::wire::{Greeting, HELLO, LONGEST_REPLY, Reply, Request, VERSION, printable};
use crate::archive::backend::waiting::{GLANCE, interrupted};
use crate::parallel::lock;

/// While the server answers, interrupted work goes on to its next safe point.
const PATIENCE_AFTER_INTERRUPT: Duration = Duration::from_secs(1);

/// Why a connection is over.
#[derive(Debug, Clone)]
pub enum Ending {
    Closed,
    Stalled,
    Interrupted,
    /// The server does not keep to the protocol, in this way.
    Garbled(String),
}

struct State {
    next_id: u32,
    waiting: HashMap<u32, SyncSender<Reply>>,
    /// When bytes last moved, in either direction.
    moved: Instant,
    ending: Option<Ending>,
}

impl State {
    fn end(&mut self, ending: Ending) {
        self.ending.get_or_insert(ending);
        self.waiting.clear();
    }
}

/// Notes the time whenever bytes move.
struct Watched<T>(T, Arc<Mutex<State>>);

impl<T: Read> Read for Watched<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|_| lock(&self.1).moved = Instant::now())
    }
}

impl<T: Write> Write for Watched<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|_| lock(&self.1).moved = Instant::now())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// Puts an ending into words, with whatever the far end's program has said.
pub type Explain = Box<dyn Fn(&Ending) -> String + Send + Sync>;

pub struct Session {
    pub greeting: Greeting,
    state: Arc<Mutex<State>>,
    outgoing: Sender<Vec<u8>>,
    patience: Duration,
    explanation: OnceLock<String>,
    explain: Explain,
}

impl Session {
    /// Returns once the server has answered.
    pub fn start(
        input: impl Read + Send + 'static,
        output: impl Write + Send + 'static,
        patience: Duration,
        explain: Explain,
    ) -> io::Result<Self> {
        let state = State { next_id: 0, waiting: HashMap::new(), moved: Instant::now(), ending: None };
        let state = Arc::new(Mutex::new(state));
        let (outgoing, to_send) = mpsc::channel();
        let (greet, greeted) = mpsc::sync_channel(1);
        let mut output = Watched(output, state.clone());
        // A pipe that breaks is not reported from here: the other one may still hold the reason, and ends too.
        thread::Builder::new().spawn(move || {
            output.write_all(&HELLO)?;
            to_send.iter().try_for_each(|packet: Vec<u8>| output.write_all(&packet))
        })?;
        let (mut input, shared) = (BufReader::with_capacity(64 << 10, Watched(input, state.clone())), state.clone());
        thread::Builder::new().spawn(move || {
            let Err(ending) = receive(&mut input, &greet, &shared);
            lock(&shared).end(ending);
        })?;
        let greeting = Greeting::default();
        let session = Self { greeting, state, outgoing, patience, explanation: OnceLock::new(), explain };
        Ok(Self { greeting: session.wait(&greeted)?, ..session })
    }

    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Does not wait. Requests reach the server in the order in which they are sent.
    pub fn send(&self, request: Request) -> Pending<'_> {
        let [pending] = self.send_together([request]);
        pending
    }

    /// Sends requests in one piece, so that a broken connection is unlikely to part them.
    pub fn send_together<const N: usize>(&self, requests: [Request; N]) -> [Pending<'_>; N] {
        let (mut state, mut packets) = (lock(&self.state), Vec::new());
        let pending = requests.map(|request| {
            let (answer, reply) = mpsc::sync_channel(1);
            let id = state.next_id;
            state.next_id = id.wrapping_add(1);
            if state.ending.is_none() {
                state.waiting.insert(id, answer);
                packets.extend(request.encode(id));
            }
            Pending { session: self, reply }
        });
        let _ = self.outgoing.send(packets);
        pending
    }

    fn wait<T>(&self, answer: &Receiver<T>) -> io::Result<T> {
        let since = Instant::now();
        loop {
            match answer.recv_timeout(GLANCE) {
                Ok(answer) => return Ok(answer),
                Err(RecvTimeoutError::Disconnected) => return Err(self.end(Ending::Closed)),
                Err(RecvTimeoutError::Timeout) => {}
            }
            let silence = lock(&self.state).moved.max(since).elapsed();
            if silence >= self.patience {
                return Err(self.end(Ending::Stalled));
            } else if silence >= PATIENCE_AFTER_INTERRUPT && interrupted() {
                return Err(self.end(Ending::Interrupted));
            }
        }
    }

    /// Ends the connection, unless it is over already, and gives the first reason. The error's kind is none that a
    /// caller could take for an answer about an object.
    pub fn end(&self, ending: Ending) -> io::Error {
        let ending = {
            let mut state = lock(&self.state);
            state.end(ending.clone());
            state.ending.clone().unwrap_or(ending)
        };
        let explanation = self.explanation.get_or_init(|| (self.explain)(&ending));
        io::Error::new(io::ErrorKind::ConnectionAborted, explanation.clone())
    }
}

/// A request that is under way. If it is dropped, its reply is too.
pub struct Pending<'a> {
    pub session: &'a Session,
    reply: Receiver<Reply>,
}

impl Pending<'_> {
    pub fn reply(&self) -> io::Result<Reply> {
        self.session.wait(&self.reply)
    }
}

/// Hands each reply to whoever waits for it, until the connection ends.
fn receive(
    input: &mut impl BufRead,
    greet: &SyncSender<Greeting>,
    state: &Mutex<State>,
) -> Result<std::convert::Infallible, Ending> {
    let mut packet = Vec::new();
    let _ = greet.send(read_greeting(input, &mut packet)?);
    loop {
        read_packet(input, &mut packet)?;
        let (id, reply) = Reply::decode(&packet).ok_or_else(|| garbled("a malformed reply"))?;
        let answer = lock(state).waiting.remove(&id).ok_or_else(|| garbled("a reply to no request"))?;
        let _ = answer.send(reply);
    }
}

pub fn garbled(what: &str) -> Ending {
    Ending::Garbled(format!("the server sent {what}"))
}

fn read_greeting(input: &mut impl BufRead, packet: &mut Vec<u8>) -> Result<Greeting, Ending> {
    let start = input.fill_buf().map_err(|_| Ending::Closed)?;
    // No packet is long enough to start with anything but a zero.
    if start.first().is_some_and(|&byte| byte != 0) {
        let text = start.split(|&byte| byte == 0).next().unwrap_or_default();
        let advice = if text.starts_with(b"sis server") {
            "this key may only run `sis serve`, so write ssh:// for sftp://"
        } else {
            "a banner or a login script must not print to standard output"
        };
        return Err(Ending::Garbled(format!("\"{}\" came in place of an SFTP greeting; {advice}", printable(text))));
    }
    read_packet(input, packet)?;
    match Greeting::decode(packet) {
        Some(greeting) if greeting.version == VERSION => Ok(greeting),
        Some(Greeting { version, .. }) => {
            Err(Ending::Garbled(format!("the server speaks SFTP version {version}, and sis only version {VERSION}")))
        }
        None => Err(garbled("a malformed greeting")),
    }
}

fn read_packet(input: &mut impl Read, packet: &mut Vec<u8>) -> Result<(), Ending> {
    let mut length = [0; 4];
    input.read_exact(&mut length).map_err(|_| Ending::Closed)?;
    let length = u32::from_be_bytes(length) as usize;
    if length > LONGEST_REPLY {
        return Err(garbled(&format!("an oversized reply of {length} bytes")));
    }
    packet.resize(length, 0);
    input.read_exact(packet).map_err(|_| Ending::Closed)
}
