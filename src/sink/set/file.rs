//! Reads one file into the archive. It counts as read only if it looked the same before and after.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::FileType;

use super::contents::{Buffers, Contents, Trouble};
use crate::archive::Earlier;
use crate::content::MAX_CHUNK;
use crate::monitor::Monitor;
use crate::source::directory::SourceTree;
use crate::text::shown;
use crate::tree::meta::LINK_XATTR;
use crate::tree::{Entry, FileData, Kind, PRIVATE, Status, Time, Xattr};
use crate::volume::Stub;

/// How often a file that keeps changing is read.
const ATTEMPTS: usize = 3;

pub struct FileReader<'a, 'w> {
    pub source: &'a SourceTree,
    pub contents: &'a Contents<'a, 'w>,
    pub monitor: &'a dyn Monitor,
}

impl FileReader<'_, '_> {
    /// Completes `entry`, or leaves it unread if it fails. False if the file is a link whose content was known.
    pub fn read(
        &self,
        path: &Path,
        entry: &mut Entry,
        earlier: Option<&Arc<Earlier>>,
        buffers: &mut Buffers,
    ) -> Result<bool, Trouble> {
        let mut file = self.source.open_entry(path, entry)?;
        if let Some(stored) = file.stored {
            let (content, xattrs) =
                (self.contents.read_link(&file, stored, earlier, buffers), self.source.xattrs(path, &file));
            if matches!(content, Err(Trouble::Fatal(_))) || entry.is_current(&file.status()?) {
                let (content, was_read) = content?;
                complete(entry, content, xattrs);
                if !was_read && stored.size > MAX_CHUNK as u64 {
                    self.monitor.advance(stored.size);
                }
                return Ok(was_read);
            }
            file = self.source.open_file(path)?;
        }
        // The walk's look at a small file serves as the look before; a large one is worth a new look.
        if entry.size() > MAX_CHUNK as u64 {
            look_again(entry, file.status()?)?;
        }
        for attempt in 1.. {
            let content = match self.contents.read(&file, entry.size(), earlier, buffers) {
                Err(Trouble::Fatal(error)) => return Err(error.into()),
                other => other,
            };
            let xattrs = self.source.xattrs(path, &file);
            let after = file.status()?;
            let is_steady = entry.is_current(&after);
            if is_steady || attempt == ATTEMPTS {
                complete(entry, content?, xattrs);
                if entry.file().is_some_and(|it| it.size > 0 && it.dense_size() == 0)
                    && entry.meta.xattrs.iter().any(|it| it.name == LINK_XATTR && Stub::decode(&it.value).is_some())
                {
                    if self.source.display(path).iter().any(|name| name == PRIVATE) {
                        entry.kind = Kind::File(FileData::unread(entry.size()));
                        let cause =
                            "it is a stub of a volume that has lost its marker; try `sis check --repair` on that";
                        return Err(io::Error::other(cause).into());
                    }
                    let name = shown(self.source.display(path));
                    self.monitor.warn(&format!("{name} looks like a stub outside its volume, and is saved as zeros"));
                }
                if !is_steady {
                    let name = shown(self.source.display(path));
                    self.monitor
                        .warn(&format!("{name} kept changing while it was read, and is saved as it was last read"));
                }
                break;
            }
            look_again(entry, after)?;
        }
        Ok(true)
    }
}

fn complete(entry: &mut Entry, content: FileData, (xattrs, are_all): (Box<[Xattr]>, bool)) {
    entry.kind = Kind::File(content);
    entry.meta.xattrs = xattrs;
    if !are_all {
        // The next backup must not take the file over as unchanged, or the xattrs would be missed for good.
        entry.stamp.ctime = Time::default();
    }
}

fn look_again(entry: &mut Entry, now: Status) -> io::Result<()> {
    if now.file_type != FileType::RegularFile {
        return Err(io::Error::other("it stopped being a regular file"));
    }
    entry.kind = Kind::File(FileData::unread(now.size));
    entry.meta = now.meta;
    entry.stamp = now.stamp;
    Ok(())
}
