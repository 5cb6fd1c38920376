//! Writing an object so that it appears whole or not at all: a partial file is filled, checked, and then renamed.
//! That takes three round trips, and two more to read it back.

use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};

use super::client::{Client, Server, unless_refused};
use super::reply::{FULL, Handle, Refusal, if_present};
use super::wire::{Attributes, Request, printable};
use crate::archive::backend::Verify;
use crate::archive::backend::directory::PARTIAL;
use crate::archive::format::name::random;
use crate::text::hex;
use crate::tree::create::{Existing, not_kept};

pub struct Upload<'a> {
    pub client: &'a Client,
    /// The archive's directory, and the object's, which may be the same. Each ends in `/`.
    pub root: &'a [u8],
    pub directory: &'a [u8],
    pub target: &'a [u8],
    pub bytes: &'a [u8],
    pub existing: Existing,
    pub verify: Verify,
    /// Whether an upload has found the disk full. Its partial file is gone when the next one fails and looks.
    pub was_full: &'a AtomicBool,
}

impl Upload<'_> {
    /// Returns what the server says of the object, if it says anything.
    pub fn run(&self) -> io::Result<Option<Attributes>> {
        let partial = [self.directory, PARTIAL.as_bytes(), hex(&random::<8>()).as_bytes()].concat();
        self.write(&partial).map_err(|error| {
            let error = self.explained(error);
            // What cannot be removed now is removed after a day.
            let _ = self.client.send(Request::Remove(&partial)).done();
            error
        })
    }

    fn write(&self, partial: &[u8]) -> io::Result<Option<Attributes>> {
        let client = self.client;
        let (file, directory) = self.open(partial)?;
        let look = || [partial, self.target].map(|path| client.send(Request::Stat(path)));
        let [written, target] = client.fill(file, self.bytes, look)?;
        self.check(partial, if_present(written.attributes())?)?;
        let is_taken = if_present(target.attributes())?.is_some();
        let (from, to) = (partial, self.target);
        let can_replace = client.session.greeting.has_posix_rename && client.server == Server::Remote;
        let rename = match self.existing {
            Existing::Replace if can_replace => Request::PosixRename { from, to },
            Existing::Replace if is_taken => return self.replace_in_steps(partial),
            Existing::Keep if is_taken => return Err(ErrorKind::AlreadyExists.into()),
            // OpenSSH refuses this if the name has come into use meanwhile. Other servers may not.
            _ => Request::Rename { from, to },
        };
        let renaming = client.send(rename);
        let sync = client.start_sync(directory.as_ref());
        let stat = client.send(Request::Stat(to));
        match renaming.done() {
            Ok(()) => sync.finish().map(|()| stat.attributes().ok()),
            Err(error) if !stat.attributes().is_ok_and(|found| found.is_file()) => Err(error),
            Err(_) if matches!(self.existing, Existing::Keep) => Err(ErrorKind::AlreadyExists.into()),
            Err(_) if !can_replace => self.replace_in_steps(partial),
            Err(error) => Err(error),
        }
    }

    /// The partial file and its directory, which is made if it is missing. The archive's own never is: it may be
    /// missing because its disk is.
    fn open(&self, partial: &[u8]) -> io::Result<(Handle<'_>, Option<Handle<'_>>)> {
        let client = self.client;
        let open = || {
            let (file, directory) = (client.send(Request::Create(partial)), client.open_to_sync(self.directory));
            let (file, directory) = (file.handle(), directory.map(unless_refused).transpose()?.flatten());
            file.map(|file| (file, directory))
        };
        if let Some(opened) = if_present(open())? {
            return Ok(opened);
        }
        // Another writer may be making it too, so only what follows shows whether this has failed.
        let made = if self.directory == self.root { Ok(()) } else { self.make_directory() };
        match (if_present(open())?, made) {
            (Some(opened), _) => Ok(opened),
            (None, Err(error)) if error.kind() != ErrorKind::NotFound => Err(error),
            (None, _) => Err(io::Error::other("its directory is gone from the server")),
        }
    }

    fn make_directory(&self) -> io::Result<()> {
        let path = self.directory.strip_suffix(b"/").unwrap_or(self.directory);
        let making = self.client.send(Request::MakeDirectory(path));
        let synced = self.client.sync_directory(self.root);
        making.done().and(synced)
    }

    fn check(&self, partial: &[u8], found: Option<Attributes>) -> io::Result<()> {
        let length = self.bytes.len() as u64;
        let is_whole = |found: Option<Attributes>| found.is_some_and(|it| it.size.is_none_or(|size| size == length));
        let is_kept = match self.verify {
            // A server that works on requests side by side may have looked before the file was closed.
            Verify::Length => is_whole(found) || is_whole(self.client.stat(partial)?),
            Verify::Bytes => if_present(self.client.read(partial, 0..length + 1))?.is_some_and(|it| it == self.bytes),
        };
        if is_kept { Ok(()) } else { Err(not_kept()) }
    }

    /// For a server that cannot rename over a file in one step, or that like rclone deletes it first. The new bytes
    /// first get a name that nothing clears away, so they outlast whatever happens while the object is missing.
    fn replace_in_steps(&self, partial: &[u8]) -> io::Result<Option<Attributes>> {
        let client = self.client;
        let aside = [self.target, b".new-", hex(&random::<4>()).as_bytes()].concat();
        client.send(Request::Rename { from: partial, to: &aside }).done()?;
        let rename = Request::Rename { from: &aside, to: self.target };
        let replaced = client.send(rename).done().or_else(|_| {
            let [_, renaming] = client.session.send_together([Request::Remove(self.target), rename]);
            renaming.done()
        });
        replaced.map_err(|error| {
            let [aside, target] = [&aside, self.target].map(printable);
            io::Error::other(format!("{error}; if {target} is missing on the server, rename {aside} to it"))
        })?;
        client.sync_directory(self.directory)?;
        client.stat(self.target)
    }

    /// SFTP 3 has no word for a full disk.
    fn explained(&self, error: io::Error) -> io::Error {
        if error.kind() == ErrorKind::NotFound {
            return io::Error::other("a file that was being written is gone from the server");
        } else if !Refusal::of(&error).is_some_and(|refusal| refusal.is_bare) {
            return error;
        }
        // A file system keeps a little back for itself.
        let needed = self.bytes.len() as u64 + (64 << 10);
        let is_full = self.client.space(self.root).is_some_and(|it| it.free_bytes < needed || it.is_out_of_inodes);
        if self.was_full.fetch_or(is_full, Ordering::Relaxed) || is_full {
            io::Error::new(ErrorKind::StorageFull, FULL)
        } else {
            io::Error::other(format!("{error} and names no cause; is a quota used up, or the disk full or read-only?"))
        }
    }
}
