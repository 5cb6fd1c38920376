//! Whole files and directories over a session, each in as few round trips as SFTP allows.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Mutex;

use super::reply::{Handle, Refusal, Space, if_present};
use super::session::{Pending, Session, garbled};
use super::wire::{Attributes, CHUNK, Entry, Request};
use crate::error::is_disk_full;
use crate::parallel::lock;

/// How many chunks of a file are asked for at once. It covers a pack, so that packs arrive one after the other.
const READS: usize = 320;
/// How many are written at once: a little more than ssh lets be under way.
const WRITES: usize = 96;
/// Files longer than this take turns to be written.
const LONG: usize = 256 << 10;
/// How many requests for a directory's entries are made at once, at first and at most. Each gets about 100.
const PAGES: Range<usize> = 12..128;
/// The memory that one listing may take. It holds some five million packs.
const LISTING_BYTES: usize = 512 << 20;

/// The servers that need different treatment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Server {
    Remote,
    /// It works on requests side by side, but fails a file's writes that are out of order, and starts a download anew
    /// for such a read. It is only a pipe away, so nothing is lost by sending those one at a time.
    Rclone,
}

pub struct Client {
    pub session: Session,
    pub server: Server,
    /// Files that shared the link would all end at once, and leave it idle while they are closed and renamed.
    turn: Mutex<()>,
}

impl Client {
    pub fn new(session: Session, server: Server) -> Self {
        Self { session, server, turn: Mutex::new(()) }
    }

    pub fn send(&self, request: Request) -> Pending<'_> {
        self.session.send(request)
    }

    /// Follows symlinks. `None` if nothing is there.
    pub fn stat(&self, path: &[u8]) -> io::Result<Option<Attributes>> {
        if_present(self.send(Request::Stat(path)).attributes())
    }

    /// `None` if the server does not say.
    pub fn space(&self, path: &[u8]) -> Option<Space> {
        // rclone's figures may be made up.
        let is_known = self.session.greeting.has_statvfs && self.server == Server::Remote;
        is_known.then(|| self.send(Request::Statvfs(path)).space().ok())?
    }

    /// The bytes of `range`, or those of them that the file has. What is no regular file is `NotFound`.
    pub fn read(&self, path: &[u8], range: Range<u64>) -> io::Result<Vec<u8>> {
        // Servers read offsets as signed numbers.
        let range = range.start..range.end.min(i64::MAX as u64);
        let opening = self.send(Request::Open(path));
        let stat = (self.server == Server::Remote).then(|| self.send(Request::Stat(path)));
        let read = opening.handle().and_then(|file| {
            let attributes = stat.and_then(|stat| stat.attributes().ok()).unwrap_or_default();
            if !attributes.is_file() {
                return Err(io::ErrorKind::NotFound.into());
            }
            self.read_open(&file, range, attributes.size.unwrap_or(0))
        });
        match read {
            // rclone opens a file only when it is read, and by then it may be gone.
            Err(error) if Refusal::of(&error).is_some_and(Refusal::is_failure) => match self.stat(path)? {
                Some(attributes) if attributes.is_file() => Err(error),
                _ => Err(io::ErrorKind::NotFound.into()),
            },
            other => other,
        }
    }

    /// `likely_size` only saves requests. The file's end is where the server says that it is.
    fn read_open(&self, file: &Handle, range: Range<u64>, likely_size: u64) -> io::Result<Vec<u8>> {
        let window = if self.server == Server::Rclone { 1 } else { READS };
        let expected = range.end.min(likely_size).saturating_sub(range.start);
        let mut bytes = Vec::with_capacity(expected.min(64 << 20) as usize);
        let (mut under_way, mut next, mut chunk) = (VecDeque::new(), range.start, CHUNK as u64);
        loop {
            let is_longer = range.start + bytes.len() as u64 > likely_size;
            while next < range.end && under_way.len() < window && (next <= likely_size || is_longer) {
                let end = if next < likely_size { range.end.min(likely_size) } else { range.end };
                let length = chunk.min(end - next);
                let request = Request::Read { handle: file.bytes(), offset: next, length: length as u32 };
                under_way.push_back((self.send(request), length));
                next += length;
            }
            let Some((pending, asked)) = under_way.pop_front() else { return Ok(bytes) };
            let Some(data) = pending.data(asked)? else { return Ok(bytes) };
            bytes.extend_from_slice(&data);
            // The file ends here, or this server sends less at a time.
            if (data.len() as u64) < asked {
                under_way.clear();
                next = range.start + bytes.len() as u64;
                chunk = (data.len() as u64).max(4096);
            }
        }
    }

    /// Writes a new file, makes it durable where the server can, and closes it. `then` is called once all that has been
    /// asked for, so that its own requests share the round trip.
    pub fn fill<T>(&self, file: Handle, bytes: &[u8], then: impl FnOnce() -> T) -> io::Result<T> {
        let mut under_way = VecDeque::new();
        let sent = self.send_writes(&file, bytes, &mut under_way);
        if self.session.greeting.has_fsync {
            under_way.push_back(self.send(Request::Fsync { handle: file.bytes() }));
        }
        let closing = file.close();
        let result = then();
        let written = sent.and_then(|()| under_way.into_iter().try_for_each(Pending::done));
        match (written, closing.done()) {
            // rclone names the true cause only when the file is closed.
            (Err(_), Err(error)) if is_disk_full(&error) => Err(error),
            (written, closed) => written.and(closed).map(|()| result),
        }
    }

    fn send_writes<'a>(&'a self, file: &Handle, bytes: &[u8], under_way: &mut VecDeque<Pending<'a>>) -> io::Result<()> {
        let window = if self.server == Server::Rclone { 1 } else { WRITES };
        let _turn = (self.server == Server::Remote && bytes.len() > LONG).then(|| lock(&self.turn));
        for (number, bytes) in bytes.chunks(CHUNK).enumerate() {
            if under_way.len() >= window {
                under_way.pop_front().map_or(Ok(()), Pending::done)?;
            }
            let offset = (number * CHUNK) as u64;
            under_way.push_back(self.send(Request::Write { handle: file.bytes(), offset, bytes }));
        }
        Ok(())
    }

    /// All but `.` and `..`; `None` if there is no such directory.
    pub fn entries(&self, path: &[u8]) -> io::Result<Option<Vec<Entry>>> {
        let Some(directory) = if_present(self.send(Request::OpenDirectory(path)).handle())? else { return Ok(None) };
        let (mut entries, mut pages, mut taken, mut has_ended) = (Vec::new(), PAGES.start, 0, false);
        while !has_ended {
            let request = Request::ReadDirectory { handle: directory.bytes() };
            // A server may work on these in any order, so entries can follow the end. Some refuse what follows it.
            for pending in Vec::from_iter((0..pages).map(|_| self.send(request))) {
                match pending.entries() {
                    Ok(Some(page)) => {
                        taken += 256 + page.iter().map(|entry| size_of::<Entry>() + entry.name.len()).sum::<usize>();
                        entries.extend(page);
                    }
                    Ok(None) => has_ended = true,
                    Err(error) if has_ended && Refusal::of(&error).is_some() => {}
                    Err(error) => return Err(error),
                }
            }
            if taken > LISTING_BYTES {
                return Err(self.session.end(garbled("a listing without an end")));
            }
            pages = PAGES.end.min(pages * 4);
        }
        entries.retain(|entry| entry.name != b"." && entry.name != b".." && !entry.name.contains(&b'/'));
        Ok(Some(entries))
    }

    /// Asks for a directory's handle, where that lets its names be made durable.
    pub fn open_to_sync(&self, directory: &[u8]) -> Option<Pending<'_>> {
        self.session.greeting.has_fsync.then(|| self.send(Request::Open(directory)))
    }

    /// Asks that the changes which were sent so far be made durable.
    pub fn start_sync(&self, directory: Option<&Handle>) -> DirectorySync<'_> {
        DirectorySync(directory.map(|directory| self.send(Request::Fsync { handle: directory.bytes() })))
    }

    pub fn sync_directory(&self, directory: &[u8]) -> io::Result<()> {
        let handle = self.open_to_sync(directory).map(unless_refused).transpose()?.flatten();
        self.start_sync(handle.as_ref()).finish()
    }
}

/// Not every server can open a directory as a file.
pub fn unless_refused(opening: Pending<'_>) -> io::Result<Option<Handle<'_>>> {
    match opening.handle() {
        Err(error) if Refusal::of(&error).is_some() => Ok(None),
        other => other.map(Some),
    }
}

pub struct DirectorySync<'a>(Option<Pending<'a>>);

impl DirectorySync<'_> {
    /// A file system that cannot sync a directory is no error.
    pub fn finish(self) -> io::Result<()> {
        match self.0.map_or(Ok(()), Pending::done) {
            Err(error) if Refusal::of(&error).is_some_and(|refusal| !refusal.is_failure()) => Ok(()),
            other => other,
        }
    }
}
