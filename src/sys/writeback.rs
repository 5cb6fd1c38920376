//! Controls how bytes travel between the page cache and the disk or server behind it.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, IntoRawFd};

/// Starts writing the file's dirty pages to disk, so that the closing `fsync` has little left to wait for.
/// A hint: it waits for nothing, and `fsync` reports any failure.
pub fn start_writeback(file: &File) {
    // SAFETY: the call takes only integers, and the borrow keeps the descriptor open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}

/// Closes a file that was written to. Network and FUSE file systems may report a failed write only here, and dropping
/// a `File` would ignore that.
pub fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor was this file's alone, and nothing uses it afterwards, even if the call fails.
    if unsafe { libc::close(file.into_raw_fd()) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Returns what [`close`] would, and leaves the file open. This works because a file system is told of each descriptor
/// that is closed.
pub fn check_close(file: &File) -> io::Result<()> {
    close(file.try_clone()?)
}

/// Makes the next read of a file's synced bytes go to the disk or the server. A length of 0 means to the end.
pub fn drop_cache(file: &File, offset: u64, length: u64) {
    // Where this is refused, the read is from the cache, which is still better than none.
    let _ = rustix::fs::fadvise(file, offset, length.try_into().ok(), rustix::fs::Advice::DontNeed);
}
