//! What is remembered of a hard-linked inode, so that its names in later batches can be made links to it.

use std::path::PathBuf;

use crate::spill::Record;
use crate::tree::Status;

/// The name that an inode's other names are linked to.
#[derive(Clone)]
pub struct FirstName {
    pub path: PathBuf,
    /// `None` in a dry run, if the name is still to be made. Otherwise it means that the name was gone.
    pub seen: Option<Seen>,
}

/// Enough of an inode to notice that its name has come to lead to another. A finished directory is open to its users,
/// and a new file may get the number of one that was deleted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Seen {
    pub identity: (u64, u64),
    size: u64,
    mtime: u64,
    owner: u64,
    file_type: u64,
}

impl Seen {
    pub fn of(status: &Status) -> Self {
        let mtime = status.meta.mtime.as_nanos() as u64;
        let (owner, file_type) = (status.meta.uid.into(), status.file_type.as_raw_mode().into());
        Self { identity: status.stamp.identity(), size: status.size, mtime, owner, file_type }
    }

    /// On a file system that is not native, the numbers of an inode may change by themselves.
    pub fn is_still(self, status: &Status, is_native: bool) -> bool {
        let now = Self::of(status);
        self == if is_native { now } else { Self { identity: self.identity, ..now } }
    }
}

impl Record for FirstName {
    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![self.seen.is_some().into()];
        if let Some(Seen { identity: (device, inode), size, mtime, owner, file_type }) = self.seen {
            bytes.extend([device, inode, size, mtime, owner, file_type].into_iter().flat_map(u64::to_le_bytes));
        }
        bytes.extend(self.path.to_bytes());
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&is_seen, mut rest) = bytes.split_first()?;
        let mut next = || {
            let (number, after) = rest.split_first_chunk()?;
            rest = after;
            Some(u64::from_le_bytes(*number))
        };
        let seen = match is_seen {
            0 => None,
            _ => Some(Seen {
                identity: (next()?, next()?),
                size: next()?,
                mtime: next()?,
                owner: next()?,
                file_type: next()?,
            }),
        };
        Some(Self { path: PathBuf::from_bytes(rest)?, seen })
    }
}
