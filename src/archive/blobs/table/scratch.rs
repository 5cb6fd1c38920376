//! A file for a table. A full or read-only disk must not stop a restore, so where one place fails the file moves on
//! to the next: from the cache to the directory for temporary files, and from there to memory.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{MemfdFlags, memfd_create};

use crate::spill::spool_directory;
use crate::tree::create::copy_range;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Medium {
    Given,
    Temporary,
    Memory,
}

pub struct Scratch {
    pub file: File,
    pub length: u64,
    medium: Medium,
}

impl Scratch {
    /// An unnamed file.
    pub fn new() -> io::Result<Self> {
        match tempfile::tempfile_in(spool_directory()) {
            Ok(file) => Ok(Self { file, length: 0, medium: Medium::Temporary }),
            Err(_) => Self::in_memory(),
        }
    }

    fn in_memory() -> io::Result<Self> {
        Ok(Self { file: memfd_create("sis-table", MemfdFlags::CLOEXEC)?.into(), length: 0, medium: Medium::Memory })
    }

    /// Starts in an empty file of the caller's.
    pub fn starting_in(file: File) -> Self {
        Self { file, length: 0, medium: Medium::Given }
    }

    /// Whether all that was written is in the caller's file.
    pub fn is_where_it_started(&self) -> bool {
        self.medium == Medium::Given
    }

    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        while let Err(error) = self.file.write_all_at(bytes, self.length) {
            tracing::debug!(%error, medium = ?self.medium, "a table moves on");
            *self = match self.medium {
                Medium::Given => self.copy_to(Self::new()?).or_else(|_| self.copy_to(Self::in_memory()?))?,
                Medium::Temporary => self.copy_to(Self::in_memory()?)?,
                Medium::Memory => return Err(error),
            };
        }
        self.length += bytes.len() as u64;
        Ok(())
    }

    fn copy_to(&self, other: Self) -> io::Result<Self> {
        copy_range(&self.file, &other.file, 0..self.length)?;
        Ok(Self { length: self.length, ..other })
    }
}
