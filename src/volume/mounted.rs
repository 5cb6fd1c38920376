//! How a command reaches a volume that the filter covers.
//!
//! The root of the mount names a socket. Over it the filter gives the volume's owner the covered directory, and the
//! command then works on the real files. Leases keep the two apart, since the filter holds every file open that its
//! users have open.

use std::collections::HashSet;
use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use zeroize::Zeroizing;

use super::catalog::Stored;
use super::fill::FillStatus;
use super::{PRIVATE, TREE};
use crate::content::ContentId;
use crate::parallel::lock;
use crate::tree::Root;
use crate::tree::meta::Inode;

/// This xattr holds the abstract name of the filter's socket, which is new for each mount. The mount's root answers to
/// it but does not list it, and `.sis/` keeps the last name.
pub const SOCKET_XATTR: &str = "user.sis.filter";

/// How long a filter that cannot be reached is given to finish starting, or ending.
const PATIENCE: Duration = Duration::from_secs(5);

/// A passphrase may be this long.
const LONGEST_MESSAGE: u32 = 1 << 20;

/// Returns the socket of the filter that served the volume in this directory last.
pub(super) fn last_socket(volume: &Root) -> Option<Vec<u8>> {
    Inode::Open(volume.read(PRIVATE.as_ref()).ok()?.as_fd()).xattr(SOCKET_XATTR.as_bytes()).ok()?
}

/// Returns whether a filter serves the volume in this directory: it holds an exclusive `flock` on the top of the tree.
fn is_served(volume: &Root) -> bool {
    let top = volume.read(&Path::new(PRIVATE).join(TREE));
    top.is_ok_and(|top| matches!(top.try_lock_shared(), Err(std::fs::TryLockError::WouldBlock)))
}

/// The filter answers [`ControlRequest::Directory`] with this byte. A filter that answers 0 knows only the first four
/// requests, and hangs up on any other.
pub const PROTOCOL: u8 = 1;

/// What a command can ask of the filter. A request is one byte, and its answer is at least one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ControlRequest {
    /// Finish pending work, then send the covered directory. The command then counts as changing the tree.
    Directory = 1,
    /// Make the kernel forget the names and attributes that it has cached.
    Refresh = 2,
    /// Start recording moves, from nothing.
    WatchMoves = 3,
    /// Send whether a directory moved, a 32-bit count, and that many content ids.
    Moves = 4,
    /// The command is going to change the tree, so what the kernel caches may go stale.
    BeginChanges = 5,
    /// The command changes nothing from now on.
    EndChanges = 6,
    /// Start the fill anew. Messages follow: the limit on downloads in 8 bytes, each passphrase, and an empty one.
    ResumeFill = 7,
    /// Send a message with the [`FillStatus`] in JSON.
    FillStatus = 8,
    /// Fetch all of the content that the following message names by its id, signature and size. Send a message with the
    /// cause if that fails, and else an empty one.
    Fetch = 9,
}

impl ControlRequest {
    pub fn from_byte(byte: u8) -> Option<Self> {
        use ControlRequest::*;
        [Directory, Refresh, WatchMoves, Moves, BeginChanges, EndChanges, ResumeFill, FillStatus, Fetch]
            .into_iter()
            .find(|&ask| ask as u8 == byte)
    }
}

/// Sends a message: a 32-bit length, and that many bytes.
pub fn send_message(mut socket: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    socket.write_all(&(bytes.len() as u32).to_le_bytes())?;
    socket.write_all(bytes)
}

pub fn receive_message(mut socket: &UnixStream) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut length = [0; 4];
    socket.read_exact(&mut length)?;
    let length = Some(u32::from_le_bytes(length)).filter(|&it| it <= LONGEST_MESSAGE);
    let mut bytes = Zeroizing::new(vec![0; length.ok_or(io::ErrorKind::InvalidData)? as usize]);
    socket.read_exact(&mut bytes).map(|()| bytes)
}

/// What got a new name during a walk of the tree, and so may have been missed.
#[derive(Debug, Clone, Default)]
pub struct Moves {
    /// The contents of the links that got a new name.
    pub contents: HashSet<ContentId>,
    /// Whether any directory got a new name.
    pub directories: bool,
}

/// A connection to the filter of a mounted volume.
#[derive(Debug)]
pub struct Mounted {
    filter: Mutex<UnixStream>,
    directory: OwnedFd,
    protocol: u8,
}

impl Mounted {
    /// Connects to the filter, if `path` is the root of a mounted volume.
    pub fn connect(path: &Path) -> io::Result<Option<UnixStream>> {
        let mut name = [0; 100];
        if !rustix::fs::statfs(path).is_ok_and(|system| system.f_type == libc::FUSE_SUPER_MAGIC) {
            return Ok(None);
        }
        let Ok(length) = rustix::fs::getxattr(path, SOCKET_XATTR, &mut name) else { return Ok(None) };
        UnixStream::connect_addr(&SocketAddr::from_abstract_name(&name[..length])?).map(Some)
    }

    /// Reaches beneath the mount, if `path` is the root of a mounted volume. Anyone but its owner gets
    /// `PermissionDenied`. The filter first finishes its pending work, so take the volume's lock afterwards.
    pub fn attach(path: &Path) -> io::Result<Option<Self>> {
        Self::connect(path)?.map(Self::over).transpose()
    }

    /// Attaches to a filter that serves the volume in this directory but does not cover it here: after a lazy
    /// unmount, at a bind mount, or for a process whose working directory the mount has covered.
    pub(super) fn attach_elsewhere(volume: &Root) -> io::Result<Option<Self>> {
        let start = Instant::now();
        while is_served(volume) {
            let address = SocketAddr::from_abstract_name(last_socket(volume).unwrap_or_default())?;
            match UnixStream::connect_addr(&address).and_then(Self::over) {
                Ok(mounted) => return Ok(Some(mounted)),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Err(error),
                Err(_) if start.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(20)),
                Err(_) => return Err(io::Error::other("a filter that cannot be reached from here serves it")),
            }
        }
        Ok(None)
    }

    fn over(mut filter: UnixStream) -> io::Result<Self> {
        // Another user's filter would hang up, and could not be trusted to send the right directory if it did not.
        if rustix::net::sockopt::socket_peercred(&filter)?.uid != rustix::process::geteuid() {
            return Err(rustix::io::Errno::ACCESS.into());
        }
        filter.write_all(&[ControlRequest::Directory as u8])?;
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let mut protocol = [0];
        rustix::io::retry_on_intr(|| {
            recvmsg(&filter, &mut [IoSliceMut::new(&mut protocol)], &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        let directory = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        let directory = directory.ok_or(rustix::io::Errno::NOTCONN)?;
        if protocol[0] > 0 {
            ask(&mut filter, ControlRequest::EndChanges)?;
        }
        Ok(Self { filter: Mutex::new(filter), directory, protocol: protocol[0] })
    }

    /// Returns the covered directory, which holds `.sis/`.
    pub fn directory(&self) -> BorrowedFd<'_> {
        self.directory.as_fd()
    }

    /// Makes the filter record moves. Call this before a walk that must see every link.
    pub fn watch_moves(&self) -> io::Result<()> {
        ask(&mut lock(&self.filter), ControlRequest::WatchMoves).map(drop)
    }

    /// Returns what moved since [`watch_moves`](Self::watch_moves).
    pub fn moves(&self) -> io::Result<Moves> {
        let mut filter = lock(&self.filter);
        let mut moves = Moves { directories: ask(&mut filter, ControlRequest::Moves)? != 0, ..Moves::default() };
        for _ in 0..u32::from_le_bytes(receive(&mut filter)?) {
            moves.contents.insert(ContentId(receive(&mut filter)?));
        }
        Ok(moves)
    }

    /// Returns whether the filter knows what a fill is. Only then may the following be asked of it.
    pub fn can_fill(&self) -> bool {
        self.protocol > 0
    }

    /// Has the filter start its fill anew, with more passphrases and this limit in bytes a second.
    pub fn resume_fill(&self, passphrases: &[Zeroizing<Vec<u8>>], download_limit: Option<u64>) -> io::Result<()> {
        let mut filter = lock(&self.filter);
        filter.write_all(&[ControlRequest::ResumeFill as u8])?;
        send_message(&filter, &download_limit.unwrap_or(0).to_le_bytes())?;
        passphrases.iter().try_for_each(|passphrase| send_message(&filter, passphrase))?;
        send_message(&filter, &[])?;
        receive::<1>(&mut filter).map(drop)
    }

    pub fn fill_status(&self) -> io::Result<FillStatus> {
        let mut filter = lock(&self.filter);
        filter.write_all(&[ControlRequest::FillStatus as u8])?;
        Ok(serde_json::from_slice(&receive_message(&filter)?)?)
    }

    /// Has the filter fetch a content whole. Returns why it could not, if it could not.
    pub fn fetch(&self, stored: Stored) -> io::Result<Option<String>> {
        let mut filter = lock(&self.filter);
        filter.write_all(&[ControlRequest::Fetch as u8])?;
        send_message(&filter, &stored.to_bytes())?;
        let cause = receive_message(&filter)?;
        Ok((!cause.is_empty()).then(|| String::from_utf8_lossy(&cause).into_owned()))
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        // Such a filter has heard of no `Changes`. One that is gone has nothing cached.
        if self.protocol == 0 {
            let _ = ask(&mut lock(&self.filter), ControlRequest::Refresh);
        }
    }
}

/// Word to a filter that the tree is being changed beneath its mount. The mount then shows each change within a second,
/// and all of them once this is dropped.
pub(super) struct Changes {
    filter: UnixStream,
    /// Whether anything may have been changed.
    pub any: bool,
}

impl Changes {
    /// Tells the filter that serves the volume in this directory now, if there is one.
    pub fn begin(volume: &Root) -> Option<Self> {
        let address = SocketAddr::from_abstract_name(last_socket(volume).filter(|_| is_served(volume))?).ok()?;
        let mut filter = UnixStream::connect_addr(&address).ok()?;
        ask(&mut filter, ControlRequest::BeginChanges).ok()?;
        Some(Self { filter, any: true })
    }
}

impl Drop for Changes {
    fn drop(&mut self) {
        if self.any {
            let _ = ask(&mut self.filter, ControlRequest::Refresh);
        }
        let _ = ask(&mut self.filter, ControlRequest::EndChanges);
    }
}

fn ask(filter: &mut UnixStream, ask: ControlRequest) -> io::Result<u8> {
    filter.write_all(&[ask as u8])?;
    receive(filter).map(|[answer]| answer)
}

fn receive<const N: usize>(filter: &mut UnixStream) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    filter.read_exact(&mut bytes).map(|()| bytes)
}
