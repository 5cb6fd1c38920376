//! Early write-back, so that the closing `fsync` has little left to wait for.

use std::fs::File;
use std::os::fd::AsRawFd;

/// Starts writing the file's dirty pages to disk. A hint: it waits for nothing, and `fsync` reports any failure.
pub fn start_writeback(file: &File) {
    // SAFETY: the call takes only integers, and the borrow keeps the descriptor open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
}
