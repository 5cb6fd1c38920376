//! From a reply to what its request was for, or to an error.

use std::io::{self, ErrorKind};

use super::session::{Pending, Session, garbled};
use super::wire::{Attributes, Entry, Reply, Request, code, printable};

/// What the server said when it would not do something. The connection is sound.
#[derive(Debug, thiserror::Error)]
#[error("{words}")]
pub struct Refusal {
    code: u32,
    words: String,
    /// Whether the server named no cause. OpenSSH names none for a full disk, a bad sector or a name in use.
    pub is_bare: bool,
}

impl Refusal {
    pub fn of(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }

    /// Whether the server tried, and failed.
    pub fn is_failure(&self) -> bool {
        self.code == code::FAILURE
    }
}

fn refusal(code: u32, message: &[u8]) -> io::Error {
    let said = printable(message);
    let lower = said.to_lowercase();
    let (kind, cause) = match code {
        code::NO_SUCH_FILE => (ErrorKind::NotFound, "the server has no such file or directory"),
        code::PERMISSION_DENIED => (ErrorKind::PermissionDenied, "permission denied by the server"),
        code::UNSUPPORTED => (ErrorKind::Unsupported, "the server does not support a request that sis needs"),
        _ if code == code::NO_SPACE || lower.contains("no space left") => (ErrorKind::StorageFull, FULL),
        _ if code == code::QUOTA_EXCEEDED || lower.contains("quota exceeded") => {
            (ErrorKind::QuotaExceeded, "the quota on the server is used up")
        }
        _ => (ErrorKind::Other, "the server reports a failure"),
    };
    let adds_nothing = cause.contains(&lower);
    let words = if adds_nothing { cause.to_owned() } else { format!("{cause} ({said})") };
    io::Error::new(kind, Refusal { code, words, is_bare: code == code::FAILURE && adds_nothing })
}

pub const FULL: &str = "the server's disk is full";

/// `None` for what the server does not have.
pub fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// An open file or directory. Dropping it closes it, and does not wait for that.
pub struct Handle<'a> {
    session: &'a Session,
    bytes: Option<Vec<u8>>,
}

impl<'a> Handle<'a> {
    pub fn bytes(&self) -> &[u8] {
        self.bytes.as_deref().unwrap_or_default()
    }

    pub fn close(mut self) -> Pending<'a> {
        self.session.send(Request::Close { handle: &self.bytes.take().unwrap_or_default() })
    }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        if let Some(handle) = &self.bytes {
            self.session.send(Request::Close { handle });
        }
    }
}

/// What a server has room for.
pub struct Space {
    pub free_bytes: u64,
    pub is_out_of_inodes: bool,
}

impl<'a> Pending<'a> {
    fn error(&self, reply: Reply) -> io::Error {
        match reply {
            Reply::Status { code, message } if code != code::OK => refusal(code, &message),
            _ => self.session.end(garbled("a reply of the wrong kind")),
        }
    }

    pub fn done(self) -> io::Result<()> {
        match self.reply()? {
            Reply::Status { code: code::OK, .. } => Ok(()),
            other => Err(self.error(other)),
        }
    }

    pub fn handle(self) -> io::Result<Handle<'a>> {
        match self.reply()? {
            Reply::Handle(bytes) => Ok(Handle { session: self.session, bytes: Some(bytes) }),
            other => Err(self.error(other)),
        }
    }

    /// At least one byte and at most those `asked` for; `None` at the end of the file.
    pub fn data(self, asked: u64) -> io::Result<Option<Vec<u8>>> {
        match self.reply()? {
            Reply::Data(bytes) if (1..=asked).contains(&(bytes.len() as u64)) => Ok(Some(bytes)),
            Reply::Data(_) => Err(self.session.end(garbled("data of the wrong length"))),
            Reply::Status { code: code::END, .. } => Ok(None),
            other => Err(self.error(other)),
        }
    }

    /// `None` at the end of the directory.
    pub fn entries(self) -> io::Result<Option<Vec<Entry>>> {
        match self.reply()? {
            Reply::Entries(entries) => Ok(Some(entries)),
            Reply::Status { code: code::END, .. } => Ok(None),
            other => Err(self.error(other)),
        }
    }

    pub fn attributes(self) -> io::Result<Attributes> {
        match self.reply()? {
            Reply::Attributes(attributes) => Ok(attributes),
            other => Err(self.error(other)),
        }
    }

    pub fn space(self) -> io::Result<Space> {
        match self.reply()? {
            Reply::Space { free_bytes, is_out_of_inodes } => Ok(Space { free_bytes, is_out_of_inodes }),
            other => Err(self.error(other)),
        }
    }
}
