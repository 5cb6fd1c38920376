//! A one-file archive on its way into a pipe. It starts empty, gets one set, and cannot be read.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Mutex;

use super::contract::{Abilities, Backend, RawObject, Tag, Verify};
use super::framing::{Commit, HEAD, HEADER, header};
use crate::parallel::lock;

/// The output, and how many bytes have gone into it.
pub struct PipeBackend(Mutex<(Box<dyn Write + Send>, u64)>);

impl PipeBackend {
    pub fn new(out: impl Write + Send + 'static) -> Self {
        Self(Mutex::new((Box::new(out), 0)))
    }
}

impl Backend for PipeBackend {
    fn list(&self, _prefix: &str) -> io::Result<Vec<RawObject>> {
        Ok(Vec::new())
    }

    fn read(&self, _name: &str, _range: Range<u64>) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn create(&self, name: &str, bytes: &[u8], _: Verify) -> io::Result<Tag> {
        let (out, offset) = &mut *lock(&self.0);
        if *offset == 0 {
            out.write_all(&Commit { length: 0, newest_set: 1 }.head())?;
            *offset = HEAD;
        }
        out.write_all(&header(name, bytes.len() as u64, *offset))?;
        *offset += HEADER + bytes.len() as u64;
        out.write_all(bytes).map(|()| None)
    }

    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        self.create(name, bytes, verify)
    }

    fn delete(&self, _names: &[String]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        lock(&self.0).0.flush()
    }

    fn abilities(&self) -> Abilities {
        Abilities { knows_newest_set: true, head_bytes: HEAD, header_bytes: HEADER, ..Abilities::local() }
    }
}

/// Standard output may be a file, and then success must mean that it is on the disk.
pub struct SyncOnFlush(pub File);

impl Write for SyncOnFlush {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.0.metadata()?.is_file() {
            self.0.sync_data().and_then(|()| crate::sys::check_close(&self.0))
        } else {
            Ok(())
        }
    }
}
