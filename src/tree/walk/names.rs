//! The names in one directory. There may be millions, so they share one buffer.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;

use rustix::fs::RawDir;

#[derive(Default)]
pub struct Names {
    /// Each name follows two bytes that give its length.
    bytes: Vec<u8>,
    starts: Vec<u32>,
}

impl Names {
    pub fn push(&mut self, name: &OsStr) -> io::Result<()> {
        let length = u16::try_from(name.len()).map_err(|_| rustix::io::Errno::NAMETOOLONG)?;
        let start = u32::try_from(self.bytes.len())
            .map_err(|_| io::Error::other("its names are longer together than the limit of 4 GiB"))?;
        self.starts.push(start);
        self.bytes.extend(length.to_le_bytes());
        self.bytes.extend(name.as_bytes());
        Ok(())
    }

    /// Adds the names in an open directory.
    pub fn read(&mut self, directory: BorrowedFd<'_>) -> io::Result<()> {
        let mut buffer = [std::mem::MaybeUninit::uninit(); 32 << 10];
        let mut listing = RawDir::new(directory, &mut buffer);
        while let Some(found) = listing.next().transpose()? {
            let name = found.file_name().to_bytes();
            if name != b"." && name != b".." {
                self.push(OsStr::from_bytes(name))?;
            }
        }
        Ok(())
    }

    /// Also drops names that came twice.
    pub fn sort(&mut self) {
        let bytes = &self.bytes;
        self.starts.sort_unstable_by_key(|&start| name_at(bytes, start));
        self.starts.dedup_by_key(|start| name_at(bytes, *start));
    }

    /// The names must have been sorted.
    pub fn contains(&self, name: &OsStr) -> bool {
        self.starts.binary_search_by_key(&name, |&start| name_at(&self.bytes, start)).is_ok()
    }

    pub fn retain(&mut self, is_wanted: impl Fn(&OsStr) -> bool) {
        let bytes = &self.bytes;
        self.starts.retain(|&start| is_wanted(name_at(bytes, start)));
    }

    pub fn len(&self) -> usize {
        self.starts.len()
    }

    pub fn get(&self, position: usize) -> &OsStr {
        name_at(&self.bytes, self.starts[position])
    }
}

fn name_at(bytes: &[u8], start: u32) -> &OsStr {
    let bytes = &bytes[start as usize..];
    let length = usize::from(u16::from_le_bytes([bytes[0], bytes[1]]));
    OsStr::from_bytes(&bytes[2..2 + length])
}

/// The names in an open directory, in no order.
pub fn list_directory(directory: BorrowedFd<'_>) -> io::Result<Vec<OsString>> {
    let mut names = Names::default();
    names.read(directory)?;
    Ok((0..names.len()).map(|position| names.get(position).to_owned()).collect())
}
