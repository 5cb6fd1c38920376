//! A tree to the bytes of its file list.

use std::collections::HashMap;
use std::os::unix::ffi::OsStrExt;

use crate::archive::format::{self, ChunkRecord, EntryRecord, HoleRecord, KindRecord};
use crate::tree::{Entry, EntryId, Kind, Tree};

#[derive(Default)]
struct Encoder {
    bytes: Vec<u8>,
    devices: HashMap<u64, u32>,
    mtime: i128,
    ctime: i128,
    inode: u64,
}

/// Hands the list to `write`, a part at a time.
pub fn encode<E>(tree: &Tree, mut write: impl FnMut(&[u8]) -> Result<(), E>) -> Result<(), E> {
    let mut encoder = Encoder::default();
    encoder.entry(&tree[EntryId::ROOT]);
    for directory in tree.ids().filter(|&id| tree[id].is_directory()) {
        format::encode(&(tree.children(directory).count() as u64), &mut encoder.bytes);
        for child in tree.children(directory) {
            encoder.entry(&tree[child]);
            if encoder.bytes.len() > 64 << 10 {
                write(&encoder.bytes)?;
                encoder.bytes.clear();
            }
        }
    }
    write(&encoder.bytes)
}

impl Encoder {
    fn entry(&mut self, entry: &Entry) {
        let Entry { name, kind, meta, stamp } = entry;
        let kind = match kind {
            Kind::Directory => KindRecord::Directory,
            Kind::File(file) => KindRecord::File {
                size: file.size,
                id: file.digest.id.0,
                signature: file.digest.signature.0,
                holes: file.holes().len() as u64,
                chunks: file.chunks().len() as u64,
            },
            Kind::Symlink(target) => KindRecord::Symlink(target.as_bytes().to_vec()),
            Kind::Fifo => KindRecord::Fifo,
            Kind::CharDevice(device) => KindRecord::CharDevice(device.major, device.minor),
            Kind::BlockDevice(device) => KindRecord::BlockDevice(device.major, device.minor),
        };
        let next_device = self.devices.len() as u32;
        let (mtime, ctime) = (meta.mtime.as_nanos(), stamp.ctime.as_nanos());
        let record = EntryRecord {
            name: name.as_bytes().to_vec(),
            kind,
            mode: meta.mode,
            uid: meta.uid,
            gid: meta.gid,
            mtime: mtime - self.mtime,
            ctime: ctime - self.ctime,
            device: *self.devices.entry(stamp.device).or_insert(next_device),
            inode: stamp.inode.wrapping_sub(self.inode) as i64,
            linked: entry.hard_link_group().is_some(),
            xattrs: meta.xattrs.len() as u32,
        };
        (self.mtime, self.ctime, self.inode) = (mtime, ctime, stamp.inode);
        format::encode(&record, &mut self.bytes);
        for xattr in &meta.xattrs {
            format::encode(&(&xattr.name, &xattr.value), &mut self.bytes);
        }
        let Some(file) = entry.file() else { return };
        let mut end = 0;
        for hole in file.holes() {
            format::encode(&((hole.start - end, hole.end - hole.start) as HoleRecord), &mut self.bytes);
            end = hole.end;
        }
        end = 0;
        for chunk in file.chunks() {
            format::encode(&((chunk.offset - end, (chunk.id.0, chunk.length)) as ChunkRecord), &mut self.bytes);
            end = chunk.range().end;
        }
    }
}
