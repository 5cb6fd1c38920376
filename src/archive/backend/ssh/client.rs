//! The back end of `ssh://`: each call is one request to `sis serve`.

use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use super::connection::Connection;
use super::frames::malformed;
use super::messages::{Intent, LONGEST_PATH, Listed, MOST_DELETIONS, Reply, Request};
use crate::archive::backend::contract::{Abilities, Access, Backend, RawObject, Tag, Verify};
use crate::archive::backend::remote::{self, Address, Child, Service, Timeout};
use crate::archive::backend::waiting;
use crate::error::{ArchiveError, Context, Error, Result};
use crate::patience::Patience;
use crate::text::cause;

/// A forced command takes its place.
const SERVER: &str = "sis serve /";
/// Requests for small objects mostly wait, so many are made at once.
const REQUESTS: usize = 64;
/// The pause between attempts to get the lock.
const RETRY: Duration = Duration::from_millis(500);

pub struct SshBackend {
    connection: Connection,
    has_lock: bool,
    /// How long the lock is waited for without `--wait`.
    patience: Duration,
}

fn wrong_reply() -> io::Error {
    malformed("the server sent a reply that does not fit the request")
}

fn is_busy(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ResourceBusy
}

/// For a request at which the server may take the lock.
fn call_in_turn(
    connection: &Connection,
    request: &Request,
    payload: &[u8],
    patience: Duration,
) -> io::Result<(Reply, Vec<u8>)> {
    let outcome = Patience::new(patience).with_pause(RETRY).retry(
        || connection.call(request, payload),
        |outcome| outcome.as_ref().is_err_and(is_busy),
        || "another sis is writing to the archive".into(),
        &waiting::Process,
    );
    outcome.map_err(io::Error::other)?
}

fn tag(number: u64) -> Tag {
    Some(format!("{number:016x}"))
}

impl SshBackend {
    /// `argument` is for messages.
    pub fn connect(argument: &Path, address: &Address, access: Access) -> Result<Self> {
        let timeout = Timeout::from_environment()?;
        if address.path.as_os_str().len() > LONGEST_PATH {
            return Err(io::Error::from_raw_os_error(libc::ENAMETOOLONG)).context("open", argument);
        }
        let command = remote::ssh(address, Service::Command(SERVER), timeout);
        let (child, to_server, from_server) = Child::spawn("ssh", command).context("open", argument)?;
        let connection = Connection::new(child, to_server, from_server, timeout);
        // Nobody watches a backup, so it waits for its turn. Other commands say at once that it is not theirs.
        let patience = if access == Access::Add { timeout.0 } else { Duration::ZERO };
        let refused = |problem| Err(Error::Archive { path: argument.into(), problem });
        match Self::open(connection, &address.path, access, patience) {
            Err(_) if waiting::interrupted() => Err(Error::Interrupted),
            Err(error) if is_busy(&error) => refused(ArchiveError::Busy),
            Err(error) if error.kind() == io::ErrorKind::NotFound => refused(ArchiveError::NoParent(cause(&error))),
            other => other.context("open", argument),
        }
    }

    /// Waits as long as `--wait` says, or else `patience`, for a writer that has the lock to itself.
    pub fn open(connection: Connection, path: &Path, access: Access, patience: Duration) -> io::Result<Self> {
        let intent = match access {
            Access::Read => Intent::Read,
            Access::Add => Intent::Add,
            Access::Write => Intent::Write,
        };
        let request = Request::Open { path: path.as_os_str().as_bytes().into(), intent };
        let (Reply::Opened { has_lock }, _) = call_in_turn(&connection, &request, &[], patience)? else {
            return Err(wrong_reply());
        };
        if access != Access::Read {
            connection.send_heartbeats();
        }
        // As for a local directory, so that a dry run plans what the real one would do.
        Ok(Self { connection, has_lock: has_lock || access == Access::Read, patience })
    }

    fn put(&self, name: &str, bytes: &[u8], replaces: bool, verify: Verify) -> io::Result<Tag> {
        let request = Request::Put { name: name.into(), replaces, reads_back: verify == Verify::Bytes };
        // The lock of a new archive is taken with its first object.
        match call_in_turn(&self.connection, &request, bytes, self.patience)? {
            (Reply::Stored { tag: number }, _) => Ok(tag(number)),
            _ => Err(wrong_reply()),
        }
    }
}

impl Backend for SshBackend {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        let (Reply::Listing, payload) = self.connection.call(&Request::List { prefix: prefix.into() }, &[])? else {
            return Err(wrong_reply());
        };
        let listed = Listed::decode_all(&payload).filter(|all| all.iter().all(|it| it.name.starts_with(prefix)));
        let object = |it: Listed| RawObject { name: it.name, length: it.length, tag: tag(it.tag) };
        Ok(listed.ok_or_else(wrong_reply)?.into_iter().map(object).collect())
    }

    fn read(&self, name: &str, Range { start, end }: Range<u64>) -> io::Result<Vec<u8>> {
        match self.connection.call(&Request::Read { name: name.into(), start, end }, &[])? {
            (Reply::Bytes, bytes) => Ok(bytes),
            _ => Err(wrong_reply()),
        }
    }

    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        self.put(name, bytes, false, verify)
    }

    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        self.put(name, bytes, true, verify)
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        names.chunks(MOST_DELETIONS).try_for_each(|some| {
            match self.connection.call(&Request::Delete { names: some.to_vec() }, &[])? {
                (Reply::Deleted, _) => Ok(()),
                _ => Err(wrong_reply()),
            }
        })
    }

    /// Each change was durable when the server answered it.
    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn free_space(&self) -> Option<u64> {
        match self.connection.call(&Request::FreeSpace, &[]) {
            Ok((Reply::FreeSpace(bytes), _)) => bytes,
            _ => None,
        }
    }

    fn abilities(&self) -> Abilities {
        let has_lock = self.has_lock;
        Abilities { has_lock, is_directory: true, is_remote: true, requests: REQUESTS, ..Abilities::local() }
    }
}
