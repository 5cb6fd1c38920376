//! A one-file archive on its way into a pipe. It starts empty, gets one set, and cannot be read.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Mutex;

use super::framing::{Commit, HEAD, HEADER, header};
use super::{Home, Listed, Verify};
use crate::parallel::{self, lock};

/// The output, and how many bytes have gone into it.
pub struct StreamHome(Mutex<(Box<dyn Write + Send>, u64)>);

impl StreamHome {
    pub fn new(out: impl Write + Send + 'static) -> Self {
        Self(Mutex::new((Box::new(out), 0)))
    }
}

impl Home for StreamHome {
    fn list(&self, _prefix: &str) -> io::Result<Vec<Listed>> {
        Ok(Vec::new())
    }

    fn read(&self, _name: &str, _range: Range<u64>) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn create(&self, name: &str, bytes: &[u8], _: Verify) -> io::Result<()> {
        let (out, offset) = &mut *lock(&self.0);
        if *offset == 0 {
            out.write_all(&Commit { length: 0, newest_set: 1 }.head())?;
            *offset = HEAD;
        }
        out.write_all(&header(name, bytes.len() as u64, *offset))?;
        *offset += HEADER + bytes.len() as u64;
        out.write_all(bytes)
    }

    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<()> {
        self.create(name, bytes, verify)
    }

    fn delete(&self, _names: &[String]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn sync(&self) -> io::Result<()> {
        lock(&self.0).0.flush()
    }

    fn framing(&self) -> (u64, u64) {
        (HEAD, HEADER)
    }

    fn parallelism(&self) -> usize {
        parallel::cores()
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

/// Where data that goes through a pipe may wait, in an unnamed file. Not /tmp, which is often memory.
pub fn spool_directory() -> PathBuf {
    std::env::var_os("TMPDIR").filter(|it| !it.is_empty()).map_or_else(|| "/var/tmp".into(), PathBuf::from)
}
