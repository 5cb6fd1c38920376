//! What can be wrong with a tar.

use std::path::PathBuf;

use crate::text::shown;

/// What is wrong with a tar. Offsets count bytes after decompression.
#[derive(Debug, Clone, thiserror::Error)]
pub enum TarError {
    /// It does not begin with a tar header.
    #[error("not a tar, plain or compressed with gzip, xz or zstd")]
    NotATar,
    /// It is an archive of sis, which in one file is a tar of a kind.
    #[error("this is a sis archive; swapped arguments? A tar comes first, not a sis archive: `sis import TAR ARCHIVE`")]
    IsAnArchive,
    /// It is compressed by a program that sis has no decoder for.
    #[error("compressed with {0}, which sis does not read; pipe it through `{0} -dc` into `sis import -`")]
    OtherCompression(&'static str),
    /// The decoder refused it.
    #[error("cannot be decompressed: {0}")]
    Undecodable(String),
    /// It stops before its end marker.
    #[error("truncated, or the first part of a multi-volume tar: it stops at byte {0}, before its end marker")]
    Truncated(u64),
    /// It continues a file from another volume.
    #[error("part of a multi-volume tar; extract all parts with `tar -xM`, and back up the result")]
    MultiVolume,
    /// A header makes no sense.
    #[error("damaged at byte {offset}: {what}")]
    Malformed { offset: u64, what: &'static str },
    /// A member is larger in some way than sis allows.
    #[error("the member at byte {offset} is past the limit of {limit}")]
    PastLimit { offset: u64, limit: &'static str },
    /// An export would replace a file.
    #[error("exists already, and is kept; --overwrite replaces it")]
    InTheWay,
    /// A member has no place in a tree.
    #[error("the member {} {why}", shown(member))]
    Misplaced { member: PathBuf, why: &'static str },
}
