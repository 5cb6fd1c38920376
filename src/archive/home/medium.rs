//! The bytes beneath a local home. Tests put a disk that loses power in the place of the file.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

pub trait Medium: Send + Sync {
    fn length(&self) -> io::Result<u64>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn resize(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    fn read_exactly(&self, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
        while !buffer.is_empty() {
            match self.read_at(buffer, offset)? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                length => (buffer, offset) = (&mut buffer[length..], offset + length as u64),
            }
        }
        Ok(())
    }

    /// The bytes of `range` that exist. Sectors that the disk cannot read come as zeros, for parity to mend.
    fn read_range(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        const PAGE: usize = 4096;
        let wanted = match range.end.saturating_sub(range.start) {
            small @ ..=0x10000 => small,
            _ => range.end.min(self.length()?).saturating_sub(range.start),
        };
        // Zeroed pages come faster, but cannot be refused politely, and the length may be a damaged object's.
        let mut bytes = if wanted <= 64 << 20 { vec![0; wanted as usize] } else { Vec::new() };
        bytes.try_reserve_exact(wanted as usize - bytes.len())?;
        bytes.resize(wanted as usize, 0);
        let (mut done, mut careful) = (0, false);
        while done < bytes.len() {
            let offset = range.start + done as u64;
            let end = if careful { bytes.len().min(done + PAGE - offset as usize % PAGE) } else { bytes.len() };
            match self.read_at(&mut bytes[done..end], offset) {
                Ok(0) => break,
                Ok(length) => done += length,
                Err(error) if Errno::from_io_error(&error) == Some(Errno::IO) => {
                    done = if std::mem::replace(&mut careful, true) { end } else { done };
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.truncate(done);
        Ok(bytes)
    }
}

impl Medium for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        FileExt::read_at(self, buffer, offset)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)?;
        if bytes.len() > 1 << 20 {
            crate::sys::start_writeback(self);
        }
        Ok(())
    }

    fn resize(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
