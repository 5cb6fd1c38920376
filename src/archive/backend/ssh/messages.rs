//! What the two sides say. Any change to these types is a new version of the protocol.

use std::io;

use crate::archive::format::{self, Decode, Encode};
use crate::error::is_io_failure;
use crate::text::cause;

/// The head of a request: a number of the client's choice, which the reply repeats.
pub type Call = (u64, Request);
pub type Answer = (u64, Result<Reply, Failure>);

/// The longest path that a request may have.
pub const LONGEST_PATH: usize = 4096;
/// How many objects one request deletes at most.
pub const MOST_DELETIONS: usize = 128;
/// How many a listing has at most. They fit in one payload, and as packs they are over 50 TB.
pub const MOST_OBJECTS: usize = 7_000_000;
const LONGEST_TEXT: usize = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Intent {
    Read,
    Add,
    Write,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub enum Request {
    /// Comes first. A relative path starts in the home directory.
    Open {
        path: Vec<u8>,
        intent: Intent,
    },
    List {
        prefix: String,
    },
    Read {
        name: String,
        start: u64,
        end: u64,
    },
    /// The payload is the object.
    Put {
        name: String,
        replaces: bool,
        reads_back: bool,
    },
    Delete {
        names: Vec<String>,
    },
    FreeSpace,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub enum Reply {
    Opened {
        has_lock: bool,
    },
    /// The payload is one [`Listed`] after another.
    Listing,
    /// They are the payload.
    Bytes,
    Stored {
        tag: u64,
    },
    Deleted,
    FreeSpace(Option<u64>),
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Listed {
    pub name: String,
    pub length: u64,
    pub tag: u64,
}

impl Listed {
    pub fn decode_all(mut payload: &[u8]) -> Option<Vec<Self>> {
        let mut all = Vec::new();
        while !payload.is_empty() {
            let (listed, rest) = format::split_first::<Self>(payload)?;
            if all.len() == MOST_OBJECTS {
                return None;
            }
            all.push(listed);
            payload = rest;
        }
        Some(all)
    }
}

/// The causes that the client acts on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Cause {
    NotFound,
    Exists,
    DiskFull,
    QuotaExceeded,
    Denied,
    /// Another writer has the lock to itself.
    Busy,
    /// EIO.
    Unreadable,
    Other,
}

const KINDS: [(Cause, io::ErrorKind); 6] = [
    (Cause::NotFound, io::ErrorKind::NotFound),
    (Cause::Exists, io::ErrorKind::AlreadyExists),
    (Cause::DiskFull, io::ErrorKind::StorageFull),
    (Cause::QuotaExceeded, io::ErrorKind::QuotaExceeded),
    (Cause::Denied, io::ErrorKind::PermissionDenied),
    (Cause::Busy, io::ErrorKind::ResourceBusy),
];

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Failure {
    pub cause: Cause,
    pub text: String,
}

impl Failure {
    pub fn of(error: &io::Error) -> Self {
        let known = KINDS.iter().find(|(_, kind)| *kind == error.kind()).map(|&(cause, _)| cause);
        let mut text: String = cause(error).chars().take(LONGEST_TEXT).collect();
        if error.raw_os_error().is_some() {
            text.push_str(" on the server");
        }
        Self { cause: known.unwrap_or(if is_io_failure(error) { Cause::Unreadable } else { Cause::Other }), text }
    }

    /// The layers above take two kinds for answers and not for failures, so only the requests that ask may give them.
    pub fn into_error(self, request: &Request) -> io::Error {
        let kind = match (self.cause, request) {
            (Cause::Unreadable, _) => return io::Error::from_raw_os_error(libc::EIO),
            (Cause::NotFound, Request::Read { .. } | Request::Open { .. }) => Some(io::ErrorKind::NotFound),
            (Cause::Exists, Request::Put { replaces: false, .. }) => Some(io::ErrorKind::AlreadyExists),
            (Cause::NotFound | Cause::Exists, _) => None,
            (other, _) => KINDS.iter().find(|(cause, _)| *cause == other).map(|&(_, kind)| kind),
        };
        io::Error::new(kind.unwrap_or(io::ErrorKind::Other), crate::text::shown(self.text))
    }
}
