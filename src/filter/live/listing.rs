//! Reading directories. Offsets are the real file system's, so an open directory needs no state.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;

use fuser::{FileAttr, FileType, Generation, INodeNo};
use rustix::fs::{self, AtFlags, RawDir, SeekFrom};

use super::access::reopen;
use super::attributes::Attributes;
use super::backpointers::Backpointers;
use super::names::Lookup;
use super::names::Namespace;
use super::nodes::Nodes;

/// One name in a listing.
pub struct Listed<'a> {
    pub name: &'a OsStr,
    pub number: INodeNo,
    pub kind: FileType,
    /// The offset at which the listing continues after this name.
    pub next: u64,
}

/// Answers the requests on open directories.
pub struct Lister {
    pub nodes: Arc<Nodes>,
    pub attributes: Arc<Attributes>,
    pub namespace: Arc<Namespace>,
    pub backpointers: Arc<Backpointers>,
}

impl Lister {
    /// Gives `take` the open directory and each name from `offset` on, until it has no more room and returns false.
    pub fn list(&self, id: INodeNo, offset: u64, mut take: impl FnMut(&File, Listed) -> bool) -> io::Result<()> {
        self.nodes.note_cached(id);
        let directory = reopen(&self.nodes.directory(id)?, false)?;
        let device = directory.metadata()?.dev();
        fs::seek(&directory, SeekFrom::Start(offset))?;
        let mut buffer = [MaybeUninit::uninit(); 8 << 10];
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(entry) = entries.next() {
            let entry = entry?;
            let name = OsStr::from_bytes(entry.file_name().to_bytes());
            let kind = match entry.file_type() {
                fs::FileType::Unknown => match fs::statat(&directory, name, AtFlags::SYMLINK_NOFOLLOW) {
                    Ok(status) => fs::FileType::from_raw_mode(status.st_mode),
                    Err(_) => continue,
                },
                known => known,
            };
            let number = self.nodes.number(device, entry.ino());
            let next = entry.next_entry_cookie();
            if !take(&directory, Listed { name, number, kind: kind_of(kind), next }) {
                break;
            }
        }
        Ok(())
    }

    /// Lists as [`list`](Self::list) does, and also looks up each name that `take` has room for.
    pub fn list_and_look_up(
        &self,
        id: INodeNo,
        offset: u64,
        mut take: impl FnMut(&Listed, &Lookup) -> bool,
    ) -> io::Result<()> {
        let mut any = false;
        let mut failure = Ok(());
        let listed = self.list(id, offset, |directory, name| {
            // The kernel counts no lookup for these two, and takes only their type and number.
            let is_dot = name.name == "." || name.name == "..";
            let found = if is_dot {
                self.attributes.of_file(directory).map(|own| (FileAttr { ino: name.number, ..own }, Generation(0)))
            } else {
                self.namespace.look_up(id, directory, name.name)
            };
            match found {
                Ok(found) => {
                    let taken = take(&name, &found);
                    if !taken && !is_dot {
                        self.backpointers.forget(found.0.ino, 1);
                    }
                    any = true;
                    taken
                }
                Err(error) if error.kind() == io::ErrorKind::NotFound => true,
                Err(error) => {
                    failure = Err(error);
                    false
                }
            }
        });
        // Lookups that were counted must reach the kernel. The error comes again on its next request.
        if any { Ok(()) } else { listed.and(failure) }
    }

    pub fn sync_directory(&self, id: INodeNo) -> io::Result<()> {
        reopen(&self.nodes.directory(id)?, false)?.sync_all()
    }
}

fn kind_of(kind: fs::FileType) -> FileType {
    match kind {
        fs::FileType::Directory => FileType::Directory,
        fs::FileType::Symlink => FileType::Symlink,
        fs::FileType::Fifo => FileType::NamedPipe,
        fs::FileType::Socket => FileType::Socket,
        fs::FileType::CharacterDevice => FileType::CharDevice,
        fs::FileType::BlockDevice => FileType::BlockDevice,
        fs::FileType::RegularFile | fs::FileType::Unknown => FileType::RegularFile,
    }
}
