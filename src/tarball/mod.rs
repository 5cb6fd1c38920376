//! Tars: importing one as a set, and exporting a set as one. A tar is untrusted input.

mod acl;
mod builder;
mod export;
#[cfg(test)]
mod fuzz;
mod header;
mod import;
mod input;
mod pax;
mod reader;
mod sparse;
mod writer;
mod xattrs;

pub use export::export;
pub use import::import;

use crate::tree::{Kind, Meta};

/// One name in a tar, with all its headers taken together.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Member {
    path: Vec<u8>,
    body: Body,
    meta: Meta,
    /// The owner's names, which are empty if unknown.
    user: Vec<u8>,
    group: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Body {
    Inode(Kind),
    /// Another name for the earlier member at this path.
    HardLink(Vec<u8>),
}

/// The names that a member's path is made of. A leading `/` means nothing, as to tar itself.
fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, [] | b"."))
}
