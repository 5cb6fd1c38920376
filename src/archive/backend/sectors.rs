//! Reading and writing the files beneath a local back end, on a disk that may have bad sectors or be away.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use rustix::io::Errno;

use super::limit::{DOWNLOAD, UPLOAD};
use crate::error::is_io_failure;
use crate::sys::drop_cache;
use crate::tree::create::not_kept;

const PAGE: u64 = 4096;
/// The pauses before the rounds in which failed pages are read again.
const PAUSES: [Duration; 3] = [Duration::ZERO, Duration::from_millis(50), Duration::from_millis(300)];
/// How often the first of them is tried in each round. The others are tried once, as a bad sector is slow to fail.
const FIRST_PAGE_ATTEMPTS: usize = 4;

pub trait Sectors {
    fn length(&self) -> io::Result<u64>;

    /// Writes all of `bytes`. If they are many they start for the disk at once, so that the sync has less to wait for.
    fn put(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// Syncs the file, and fails unless the disk gives these bytes back.
    fn read_back(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// The bytes of `range` that exist. Bad sectors come as zeros, for parity to mend. EIO means that the file could
    /// not be reached, and says nothing of its bytes.
    fn read_range(&self, range: Range<u64>) -> io::Result<Vec<u8>>;
}

impl Sectors for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn put(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut at = offset;
        // A page is never cut, so that a header or a commit stays one write.
        for slice in bytes.chunks(UPLOAD.slice().max(PAGE as usize)) {
            UPLOAD.wait_for(slice.len());
            self.write_all_at(slice, at)?;
            at += slice.len() as u64;
            if bytes.len() > 1 << 20 {
                crate::sys::start_writeback(self);
            }
        }
        Ok(())
    }

    fn read_back(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.sync_data()?;
        drop_cache(self, offset - offset % PAGE, 0);
        if self.read_range(offset..offset + bytes.len() as u64)? == bytes { Ok(()) } else { Err(not_kept()) }
    }

    fn read_range(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let wanted = match range.end.saturating_sub(range.start) {
            small @ ..=0x10000 => small,
            _ => range.end.min(self.length()?).saturating_sub(range.start),
        };
        // Zeroed pages come faster, but cannot be refused politely, and the length may be a damaged object's.
        let mut bytes = if wanted <= 64 << 20 { vec![0; wanted as usize] } else { Vec::new() };
        bytes.try_reserve_exact(wanted as usize - bytes.len())?;
        bytes.resize(wanted as usize, 0);
        // After the first failure the rest is read a page at a time, so that only bad pages are skipped.
        let (mut done, mut careful, mut failed) = (0, false, Vec::new());
        while done < bytes.len() {
            let offset = range.start + done as u64;
            let end = if careful { bytes.len().min(done + (PAGE - offset % PAGE) as usize) } else { bytes.len() };
            let end = end.min(done.saturating_add(DOWNLOAD.slice().max(PAGE as usize)));
            match self.read_at(&mut bytes[done..end], offset).inspect(|&length| DOWNLOAD.wait_for(length)) {
                Ok(0) => break,
                Ok(length) => done += length,
                Err(error) if is_io_failure(&error) && !careful => careful = true,
                Err(error) if is_io_failure(&error) && (!failed.is_empty() || delivers_any(self)?) => {
                    failed.push(done..end);
                    done = end;
                }
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.truncate(done);
        read_again(self, &mut bytes, range.start, failed).map(|()| bytes)
    }
}

/// Goes back to the `failed` pages of `bytes`, which belong at `start`. They count as bad sectors, and become zeros,
/// only if not one of them ever reads while the disk delivers other parts of the file.
fn read_again(file: &File, bytes: &mut [u8], start: u64, mut failed: Vec<Range<usize>>) -> io::Result<()> {
    let (mut pauses, mut is_flaky) = (PAUSES.iter(), false);
    while let Some(pause) = pauses.next().filter(|_| !failed.is_empty()) {
        std::thread::sleep(*pause);
        let (before, mut attempts) = (failed.len(), FIRST_PAGE_ATTEMPTS);
        failed.retain(|page| {
            let mut read = |_| file.read_exact_at(&mut bytes[page.clone()], start + page.start as u64).is_ok();
            !(0..std::mem::replace(&mut attempts, 1)).any(&mut read)
        });
        if failed.len() < before {
            pauses = PAUSES.iter();
            is_flaky = true;
        } else if !delivers_any(file)? {
            return Err(Errno::IO.into());
        }
    }
    failed.iter().for_each(|page| bytes[page.clone()].fill(0));
    if is_flaky && !failed.is_empty() { Err(Errno::IO.into()) } else { Ok(()) }
}

/// Whether any of a few pages from all over the file can be read, and not from the cache.
fn delivers_any(file: &File) -> io::Result<bool> {
    const SAMPLES: u64 = 8;
    let last = file.length()?.saturating_sub(1);
    let delivers = |offset: u64| {
        // The cache lets go only of whole runs of pages, which may be as long as this.
        const RUN: u64 = 2 << 20;
        drop_cache(file, offset - offset % RUN, RUN);
        file.read_at(&mut [0], offset).is_ok_and(|length| length == 1)
    };
    Ok((0..=SAMPLES).any(|sample| delivers(last / SAMPLES * sample)))
}
