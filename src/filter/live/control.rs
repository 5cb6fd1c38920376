//! The control socket, through which other commands work beneath the mount. Their side of it is
//! [`Mounted`](crate::volume::Mounted).

use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg, sockopt};

use super::expiry::{Expiry, Writer};
use super::jobs::JobQueue;
use super::move_log::MoveLog;
use crate::archive::backend::limit::DOWNLOAD;
use crate::fill::{Coming, Filler};
use crate::text::cause;
use crate::volume::Volume;
use crate::volume::catalog::Stored;
use crate::volume::mounted::{ControlRequest, PROTOCOL, receive_message, send_message};

/// Answers the requests that arrive on the control socket.
pub struct ControlServer {
    pub volume: Arc<Volume>,
    pub expiry: Arc<Expiry>,
    pub filler: Arc<Filler>,
    pub jobs: JobQueue,
    pub moves: Arc<MoveLog>,
    /// Only this user's commands are served.
    pub owner: u32,
    /// A command that finds the tree locked connects to the socket, so the lock must last as long as the socket.
    pub _tree_lock: Arc<File>,
}

impl ControlServer {
    /// Serves the commands of the volume's owner, each on a thread, for as long as the process lives.
    pub fn serve(self: Arc<Self>, socket: &UnixListener) {
        for client in socket.incoming() {
            let Ok(client) = client else {
                // The process is most likely out of descriptors, so wait for some to be closed.
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            if sockopt::socket_peercred(&client).is_ok_and(|peer| peer.uid.as_raw() == self.owner) {
                let server = self.clone();
                let _ = std::thread::Builder::new().spawn(move || {
                    // The connection ends only with an error, which means that the client is gone.
                    let mut writer = None;
                    let _ = server.serve_client(&client, &mut writer);
                    if writer.is_some() {
                        // It may have been killed.
                        server.expiry.expire_all();
                        server.filler.reconsider();
                    }
                    server.moves.stop(client.as_raw_fd());
                });
            }
        }
    }

    fn serve_client<'a>(&'a self, mut client: &UnixStream, writer: &mut Option<Writer<'a>>) -> io::Result<()> {
        let mut byte = [0];
        loop {
            client.read_exact(&mut byte)?;
            let mut answer = vec![0];
            match ControlRequest::from_byte(byte[0]).ok_or(io::ErrorKind::InvalidData)? {
                ControlRequest::Directory => {
                    self.jobs.drain();
                    *writer = Some(self.expiry.add_writer());
                    send_descriptor(client, &self.volume.directory)?;
                    continue;
                }
                ControlRequest::Refresh => {
                    self.expiry.expire_all();
                    self.filler.reconsider();
                }
                ControlRequest::BeginChanges => *writer = Some(self.expiry.add_writer()),
                ControlRequest::EndChanges => *writer = None,
                ControlRequest::ResumeFill => self.resume_fill(client)?,
                ControlRequest::FillStatus => {
                    send_message(client, &serde_json::to_vec(&self.filler.status())?)?;
                    continue;
                }
                ControlRequest::Fetch => {
                    let failure = self.fetch(&receive_message(client)?).err().map(|error| cause(&error));
                    send_message(client, failure.unwrap_or_default().as_bytes())?;
                    continue;
                }
                ControlRequest::WatchMoves => self.moves.start(client.as_raw_fd()),
                ControlRequest::Moves => {
                    let moves = self.moves.get(client.as_raw_fd()).ok_or(io::ErrorKind::InvalidData)?;
                    answer[0] = moves.directories.into();
                    answer.extend((moves.contents.len() as u32).to_le_bytes());
                    answer.extend(moves.contents.iter().flat_map(|id| id.0));
                }
            }
            client.write_all(&answer)?;
        }
    }

    fn resume_fill(&self, client: &UnixStream) -> io::Result<()> {
        let limit = receive_message(client)?.as_slice().try_into().or(Err(io::ErrorKind::InvalidData))?;
        DOWNLOAD.set(u64::from_le_bytes(limit));
        let mut passphrases = Vec::new();
        loop {
            match receive_message(client)? {
                end if end.is_empty() => break,
                passphrase => passphrases.push(passphrase),
            }
        }
        self.filler.resume(passphrases);
        Ok(())
    }

    fn fetch(&self, message: &[u8]) -> io::Result<()> {
        let stored = Stored::from_bytes(message).ok_or(io::ErrorKind::InvalidData)?;
        let fetched = Coming::new(&self.filler, stored).and_then(|coming| coming.fetch_whole());
        // The fill may have ended just now.
        fetched.or_else(|error| if self.volume.store.has(stored.digest.id) { Ok(()) } else { Err(error) })
    }
}

fn send_descriptor(client: &UnixStream, descriptor: impl AsFd) -> io::Result<()> {
    let descriptors = [descriptor.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    sendmsg(client, &[IoSlice::new(&[PROTOCOL])], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}
