//! A command whose bytes pass through the test on their way to the server. The test holds them at a chosen point, and
//! then lets them go on, or breaks something.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Child;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;
use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};

use crate::common::Outcome;
use crate::place::Place;

#[derive(Debug, Clone, Copy)]
pub enum Stop {
    Never,
    AfterBytes(usize),
    /// Before the SFTP request that gives its name to an object in this directory, such as `/sets/`.
    BeforeNaming(&'static str),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    ClientKilled,
    ServerKilled,
    ConnectionCut,
}

struct State {
    stop: Stop,
    is_reached: bool,
    sent: usize,
    is_cut: bool,
    sockets: Vec<TcpStream>,
    /// Of ssh or rclone.
    program: Option<Pid>,
}

struct Line {
    state: Mutex<State>,
    changed: Condvar,
}

pub struct Tapped<'a> {
    place: &'a Place,
    child: Child,
    line: Arc<Line>,
    /// Where its output goes. A pipe would stay open as long as anything that it started.
    directory: String,
}

impl<'a> Tapped<'a> {
    /// Returns once this command of `sis` stands at `stop`, or has ended without coming there.
    pub fn run_to(place: &'a Place, command: &str, stop: Stop) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        let directory = format!("../tap{}", NEXT.fetch_add(1, Ordering::Relaxed));
        fs::create_dir(place.path(&directory)).unwrap();
        let state = State { stop, is_reached: false, sent: 0, is_cut: false, sockets: Vec::new(), program: None };
        let line = Arc::new(Line { state: Mutex::new(state), changed: Condvar::new() });
        let detour = match &place.bucket {
            Some(bucket) => format!("AWS_ENDPOINT_URL=http://127.0.0.1:{}", line.clone().proxy(bucket.port())),
            None => {
                let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/backends/servers/detour");
                for name in ["ssh", "rclone"] {
                    std::os::unix::fs::symlink(script, place.path(&directory).join(name)).unwrap();
                }
                let [out, back] = line.clone().detour();
                format!("PATH=$PWD/{directory}:$PATH DETOUR_OUT={out} DETOUR_BACK={back}")
            }
        };
        // A command that is to be broken does not wait for its server to come back.
        let attempts = if matches!(stop, Stop::Never) { "" } else { "AWS_MAX_ATTEMPTS=1" };
        let script = format!("{detour} {attempts} exec sis {command} >{directory}/out 2>{directory}/errors");
        let mut tapped = Self { place, child: place.script(&script).spawn().unwrap(), line, directory };
        tapped.wait_until(|tapped| tapped.is_held() || tapped.has_ended());
        tapped
    }

    pub fn is_held(&self) -> bool {
        self.line.state().is_reached
    }

    pub fn suffer(&mut self, fault: Fault) {
        match (fault, &self.place.sshd, &self.place.bucket) {
            (Fault::ClientKilled, ..) => {
                self.child.kill().unwrap();
                self.child.wait().unwrap();
                self.line.cut();
            }
            (Fault::ServerKilled, Some(sshd), _) => sshd.kill_far_ends(),
            (Fault::ServerKilled, _, Some(bucket)) => bucket.kill_and_restart_server(),
            (Fault::ServerKilled, ..) => kill_process(self.line.state().program.unwrap(), Signal::KILL).unwrap(),
            (Fault::ConnectionCut, Some(sshd), _) => sshd.cut_connections(),
            (Fault::ConnectionCut, ..) => self.line.cut(),
        }
    }

    /// Lets the command go on. Returns how it ended, and how many bytes it has sent in all.
    pub fn finish(mut self) -> (Outcome, usize) {
        self.line.release();
        self.wait_until(Self::has_ended);
        let text = |name: &str| String::from_utf8(self.place.read(format!("{}/{name}", self.directory))).unwrap();
        let (stdout, stderr) = (text("out"), text("errors"));
        (Outcome { code: self.child.wait().unwrap().code(), stdout, stderr }, self.line.state().sent)
    }

    fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    fn wait_until(&mut self, mut is_there: impl FnMut(&mut Self) -> bool) {
        for _ in 0..30_000 {
            if is_there(self) {
                return;
            }
            thread::sleep(Duration::from_millis(5));
        }
        panic!("the command hangs");
    }
}

impl Drop for Tapped<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        self.line.cut();
    }
}

impl Line {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    fn release(&self) {
        self.state().stop = Stop::Never;
        self.changed.notify_all();
    }

    /// Closes all connections, and those that are still to come.
    fn cut(&self) {
        let mut state = self.state();
        state.is_cut = true;
        state.sockets.drain(..).for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        drop(state);
        self.release();
    }

    /// Returns the ports for the script `detour`. A command connects once.
    fn detour(self: Arc<Self>) -> [u16; 2] {
        let ((out, out_port), (back, back_port)) = (listen(), listen());
        thread::spawn(move || -> io::Result<()> {
            let (mut client, server, mut id) = (out.accept()?.0, back.accept()?.0, [0; 11]);
            client.read_exact(&mut id)?;
            self.state().program = Pid::from_raw(String::from_utf8_lossy(&id).trim().parse().unwrap());
            self.carry(&client, &server)
        });
        [out_port, back_port]
    }

    /// Returns a port that leads to the server's.
    fn proxy(self: Arc<Self>, server_port: u16) -> u16 {
        let (listener, port) = listen();
        thread::spawn(move || {
            for client in listener.incoming().map_while(Result::ok) {
                let line = self.clone();
                thread::spawn(move || -> io::Result<()> {
                    let server = TcpStream::connect(("127.0.0.1", server_port))?;
                    thread::scope(|scope| {
                        scope.spawn(|| (io::copy(&mut &server, &mut &client), client.shutdown(Shutdown::Both)));
                        line.carry(&client, &server)
                    })
                });
            }
        });
        port
    }

    fn carry(&self, client: &TcpStream, server: &TcpStream) -> io::Result<()> {
        for socket in [client, server] {
            socket.set_nodelay(true)?;
            self.state().sockets.push(socket.try_clone()?);
        }
        let is_by_request = matches!(self.state().stop, Stop::BeforeNaming(_));
        while let Ok(piece) = if is_by_request { read_request(client) } else { read_some(client) } {
            if self.pass(&piece, server).is_err() {
                break;
            }
        }
        let _ = client.shutdown(Shutdown::Both);
        server.shutdown(Shutdown::Both)
    }

    /// Sends what lies before the stop, waits there, and sends the rest.
    fn pass(&self, piece: &[u8], mut server: &TcpStream) -> io::Result<()> {
        let mut state = self.state();
        let early = match state.stop {
            _ if state.is_cut => return Err(io::ErrorKind::ConnectionAborted.into()),
            Stop::AfterBytes(limit) => limit.saturating_sub(state.sent).min(piece.len()),
            Stop::BeforeNaming(directory) if names_an_object(piece, directory) => 0,
            _ => piece.len(),
        };
        state.sent += piece.len();
        drop(state);
        server.write_all(&piece[..early])?;
        if early < piece.len() {
            let mut state = self.state();
            state.is_reached = true;
            drop(self.changed.wait_while(state, |state| !matches!(state.stop, Stop::Never)));
        }
        server.write_all(&piece[early..])
    }
}

fn listen() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

fn read_some(mut client: &TcpStream) -> io::Result<Vec<u8>> {
    let mut piece = vec![0; 64 << 10];
    let length = client.read(&mut piece)?;
    piece.truncate(length);
    if length == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(piece) }
}

/// An SFTP request: its length in four bytes, its type, and the rest.
fn read_request(mut client: &TcpStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 4];
    client.read_exact(&mut length)?;
    let mut rest = vec![0; u32::from_be_bytes(length) as usize];
    client.read_exact(&mut rest)?;
    Ok([&length[..], &rest].concat())
}

fn names_an_object(request: &[u8], directory: &str) -> bool {
    const RENAME: u8 = 18;
    const EXTENDED: u8 = 200;
    let has = |text: &str| memchr::memmem::find(request, text.as_bytes()).is_some();
    (request[4] == RENAME || request[4] == EXTENDED && (has("rename@") || has("hardlink@"))) && has(directory)
}
