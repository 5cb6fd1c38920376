//! What the kernel is told of an entry.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fuser::{FileAttr, FileType, INodeNo};

use crate::tree::{Entry, Kind, Time};

pub fn kind(entry: &Entry) -> FileType {
    match entry.kind {
        Kind::Directory => FileType::Directory,
        Kind::File(_) => FileType::RegularFile,
        Kind::Symlink(_) => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharDevice(_) => FileType::CharDevice,
        Kind::BlockDevice(_) => FileType::BlockDevice,
    }
}

fn system_time(Time { seconds, nanos }: Time) -> SystemTime {
    let whole = Duration::from_secs(seconds.unsigned_abs());
    let whole = if seconds < 0 { UNIX_EPOCH.checked_sub(whole) } else { UNIX_EPOCH.checked_add(whole) };
    whole.and_then(|whole| whole.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(UNIX_EPOCH)
}

/// A set keeps no other time than mtime, so that stands for all.
pub fn attributes(entry: &Entry, number: INodeNo) -> FileAttr {
    let (size, rdev) = match &entry.kind {
        Kind::Symlink(target) => (target.len() as u64, 0),
        Kind::CharDevice(device) | Kind::BlockDevice(device) => (0, rustix::fs::makedev(device.major, device.minor)),
        _ => (entry.size(), 0),
    };
    let time = system_time(entry.meta.mtime);
    FileAttr {
        ino: number,
        size,
        blocks: entry.file().map_or(0, |file| file.dense_size().div_ceil(512)),
        atime: time,
        mtime: time,
        ctime: time,
        crtime: time,
        kind: kind(entry),
        perm: entry.meta.mode as u16,
        nlink: 1,
        uid: entry.meta.uid,
        gid: entry.meta.gid,
        rdev: rdev as u32,
        blksize: 128 << 10,
        flags: 0,
    }
}
