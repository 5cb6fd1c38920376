//! The filter's side of [`Mounted`](crate::volume::Mounted): other commands that work beneath the mount.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg, sockopt};

use super::access::{despite_mode, read_stub};
use super::{Filter, TTL};
use crate::parallel::lock;
use crate::volume::mounted::{Ask, Moves};

/// What moved, for each connection that asked to know.
#[derive(Default)]
pub struct Guests(Mutex<HashMap<RawFd, Moves>>);

impl Guests {
    /// Runs `name`, which gives these files new names, and records that. No guest can ask in between.
    pub fn moving<'a>(
        &self,
        files: impl IntoIterator<Item = &'a File>,
        name: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut watchers = lock(&self.0);
        for file in files.into_iter().filter(|_| !watchers.is_empty()).collect::<Vec<_>>() {
            let stub = match file.metadata()?.is_dir() {
                true => None,
                false => despite_mode(file, || read_stub(file)).ok(),
            };
            for moves in watchers.values_mut() {
                match &stub {
                    Some(stub) => moves.contents.extend(stub.as_ref().map(|stub| stub.digest.id)),
                    // Any link may be hidden in it.
                    None => moves.directories = true,
                }
            }
        }
        name()
    }
}

impl Filter {
    /// Serves the commands of the volume's owner, each on a thread, for as long as the process lives.
    pub(super) fn receive_guests(self: Arc<Self>, socket: &UnixListener) {
        for guest in socket.incoming() {
            let Ok(guest) = guest else {
                // Out of descriptors, most likely.
                std::thread::sleep(Duration::from_millis(50));
                continue;
            };
            if sockopt::socket_peercred(&guest).is_ok_and(|peer| peer.uid.as_raw() == self.own.uid) {
                let filter = self.clone();
                let _ = std::thread::Builder::new().spawn(move || {
                    // However it ends, the guest is gone.
                    let _ = filter.serve_guest(&guest);
                    lock(&filter.guests.0).remove(&guest.as_raw_fd());
                });
            }
        }
    }

    fn serve_guest(&self, mut guest: &UnixStream) -> io::Result<()> {
        let mut byte = [0];
        loop {
            guest.read_exact(&mut byte)?;
            let mut answer = vec![0];
            match Ask::from_byte(byte[0]).ok_or(io::ErrorKind::InvalidData)? {
                Ask::Directory => {
                    self.worker.settle();
                    send_descriptor(guest, &self.volume.directory)?;
                    continue;
                }
                Ask::Refresh => self.refresh(),
                Ask::WatchMoves => drop(lock(&self.guests.0).insert(guest.as_raw_fd(), Moves::default())),
                Ask::Moves => {
                    let moves =
                        lock(&self.guests.0).get(&guest.as_raw_fd()).cloned().ok_or(io::ErrorKind::InvalidData)?;
                    answer[0] = moves.directories.into();
                    answer.extend((moves.contents.len() as u32).to_le_bytes());
                    answer.extend(moves.contents.iter().flat_map(|id| id.0));
                }
            }
            guest.write_all(&answer)?;
        }
    }

    /// Ends the life of all that the kernel has cached. Names are only expired: invalidating one would take it from
    /// under working directories and mounts.
    fn refresh(&self) {
        let Some(kernel) = self.notifier.get() else { return };
        for (id, names) in self.nodes.told_within(2 * TTL) {
            self.expire_attributes(id);
            for (parent, name) in names {
                if kernel.expire_entry(parent, &name).is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
                    // Before Linux 6.2.
                    return std::thread::sleep(TTL);
                }
            }
        }
    }
}

fn send_descriptor(guest: &UnixStream, descriptor: impl AsFd) -> io::Result<()> {
    let descriptors = [descriptor.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    sendmsg(guest, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}
