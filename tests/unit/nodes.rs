//! Nodes of a format 2 file list, put together by hand.

use crate::archive::format::{
    Below, BlobRecord, EntryRecord, KindRecord, NodeHead, SubtreeRecord, Tail, encode, encoded,
};
use crate::content::Digest;

pub fn record(name: &str, kind: KindRecord) -> EntryRecord {
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let name = name.into();
    EntryRecord { name, kind, mode: 0o755, uid, gid, mtime: 0, ctime: 0, device: 0, inode: 0, linked: false, xattrs: 0 }
}

pub fn small_file(content: &[u8]) -> KindRecord {
    let Digest { id, signature } = Digest::of(content);
    KindRecord::File { size: content.len() as u64, id: id.0, signature: signature.0, holes: 0, chunks: 0 }
}

/// An item that is no directory, and has nothing in its tail.
pub fn item(name: &str, kind: KindRecord) -> Vec<u8> {
    encoded(&(record(name, kind), Tail::new()))
}

/// What follows a directory's item when its children do.
pub fn inline(children: &[Vec<u8>]) -> Vec<u8> {
    [encoded(&Below::Inline(children.len() as u64)), children.concat()].concat()
}

pub fn directory(name: &str, children: &[Vec<u8>]) -> Vec<u8> {
    [item(name, KindRecord::Directory), inline(children)].concat()
}

/// A directory with this many entries below it, of which `linked` are hard links.
pub fn directory_apart(name: &str, node: BlobRecord, entries: u64, linked: u64) -> Vec<u8> {
    let mut bytes = item(name, KindRecord::Directory);
    encode(&Below::Apart(SubtreeRecord { node, entries, bytes: 1, linked }), &mut bytes);
    bytes
}

pub fn leaf(items: &[Vec<u8>]) -> Vec<u8> {
    [encoded(&NodeHead::Leaf(items.len() as u64)), items.concat()].concat()
}

/// Each part is its first name, its node and the number of its entries.
pub fn branch(parts: &[(&str, BlobRecord, u64)]) -> Vec<u8> {
    encoded(&NodeHead::Branch(parts.iter().map(|&(first, node, entries)| (first.into(), node, entries)).collect()))
}
