//! Tars: importing one as a set, and exporting a set as one. A tar is untrusted input.

mod builder;
pub(crate) mod header;
mod input;
pub(crate) mod pax;
mod reader;
pub(crate) mod sparse;
mod writer;
mod xattrs;

pub use builder::{Builder, Extracted};
pub use reader::Reader;
pub use writer::Writer;

use crate::tree::{Kind, Meta};

/// One name in a tar, with all its headers taken together.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Member {
    pub path: Vec<u8>,
    pub body: Body,
    pub meta: Meta,
    /// The owner's names, which are empty if unknown.
    pub user: Vec<u8>,
    pub group: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Body {
    Inode(Kind),
    /// Another name for the earlier member at this path.
    HardLink(Vec<u8>),
}

/// The names that a member's path is made of. A leading `/` means nothing, as to tar itself.
pub fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, [] | b"."))
}
