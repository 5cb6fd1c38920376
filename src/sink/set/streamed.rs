//! Bytes that are no file's, those of a stream or a device, as a regular file of a set.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::sync::Arc;

use rustix::process::{getegid, geteuid};

use crate::archive::{Earlier, Writer};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::source::directory::{BlockDevice, SourceTree};
use crate::tree::{Entry, EntryId, FileData, Kind, Meta, Stamp, Time, Tree};

/// A file of the user who runs the backup, and for nobody else.
pub fn unread_entry(name: &OsStr, size: u64) -> Entry {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    Entry {
        name: name.into(),
        kind: Kind::File(FileData::unread(size)),
        meta: Meta { mode: 0o600, uid, gid, mtime: Time::now(), xattrs: Box::default() },
        stamp: Stamp { names: 1, ..Stamp::default() },
    }
}

/// Makes unread files of the devices whose bytes are wanted, and of the symlinks to them.
pub(super) fn find_devices<'s>(tree: &mut Tree, source: &'s SourceTree) -> HashMap<EntryId, &'s BlockDevice> {
    let mut devices = HashMap::new();
    if source.block_devices.is_empty() {
        return devices;
    }
    for id in Vec::from_iter(tree.ids()) {
        if matches!(tree[id].kind, Kind::BlockDevice(_) | Kind::Symlink(_))
            && let Some(device) = source.block_devices.get(&tree.path(id))
        {
            tree[id] = unread_entry(&tree[id].name, device.size);
            devices.insert(id, device);
        }
    }
    devices
}

/// Stores all that `read` gives as the content of `entry`. If that is what the entry had in the previous set, it keeps
/// that one's mtime, and so is unchanged.
pub fn complete(
    entry: &mut Entry,
    old: Option<&Entry>,
    earlier: Option<&Arc<Earlier>>,
    writer: &Writer,
    monitor: &dyn Monitor,
    mut read: impl FnMut(&mut [u8]) -> Result<usize>,
) -> Result<()> {
    let content = writer.store_stream(earlier, |buffer| {
        monitor.proceed()?;
        let length = read(buffer)?;
        monitor.advance(length as u64);
        Ok(length)
    })?;
    if let Some(old) = old.filter(|old| old.file().is_some_and(|file| file.digest == content.digest)) {
        entry.meta.mtime = old.meta.mtime;
    }
    entry.kind = Kind::File(content);
    Ok(())
}
