//! Reading and writing the files beneath a local home, on a disk that may have bad sectors.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

pub trait Medium {
    fn length(&self) -> io::Result<u64>;

    /// Writes all of `bytes`. If they are many they start for the disk at once, so that the sync has less to wait for.
    fn put(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// The bytes of `range` that exist. Sectors that the disk cannot read come as zeros, for parity to mend.
    fn read_range(&self, range: Range<u64>) -> io::Result<Vec<u8>>;
}

impl Medium for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn put(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)?;
        if bytes.len() > 1 << 20 {
            crate::sys::start_writeback(self);
        }
        Ok(())
    }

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
        let is_bad_sector = |error: &io::Error| Errno::from_io_error(error) == Some(Errno::IO);
        // After the first bad sector the rest is read a page at a time, so that only bad pages are skipped.
        let (mut done, mut careful) = (0, false);
        while done < bytes.len() {
            let offset = range.start + done as u64;
            let end = if careful { bytes.len().min(done + PAGE - offset as usize % PAGE) } else { bytes.len() };
            match self.read_at(&mut bytes[done..end], offset) {
                Ok(0) => break,
                Ok(length) => done += length,
                Err(error) if is_bad_sector(&error) && careful => done = end,
                Err(error) if is_bad_sector(&error) => careful = true,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.truncate(done);
        Ok(bytes)
    }
}
