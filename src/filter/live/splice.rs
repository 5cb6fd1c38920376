//! Answering a large read straight from a file's page cache. That copies the bytes once, where reading them and
//! replying copies them twice.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Mutex;

use fuser::RequestId;
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};

use crate::parallel::lock;

/// A smaller read stays in the CPU's cache, where the second copy costs less than the extra calls.
const SMALLEST: u64 = 64 << 10;
/// The largest pipe that needs no privilege.
const PIPE_SIZE: usize = 1 << 20;
/// The largest read that the kernel may ask for: with its header it must fit in the pipe.
pub const MAX_READ: usize = PIPE_SIZE / 2;
/// A reply begins with its length, an error number and the request's id.
const HEADER: usize = 16;

/// The pipes that are not in use, each as its reading and its writing end. Pipes count against the user's limit, so the
/// threads share them.
static PIPES: Mutex<Vec<(OwnedFd, OwnedFd)>> = Mutex::new(Vec::new());

fn new_pipe() -> io::Result<(OwnedFd, OwnedFd)> {
    // A reply that does not fit must fail, since nobody else empties the pipe.
    let pipe = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK)?;
    fcntl_setpipe_size(&pipe.1, PIPE_SIZE)?;
    Ok(pipe)
}

/// Replies to `request` with this range of `file`. Returns false if the caller must reply in the usual way.
pub fn reply(device: BorrowedFd<'_>, request: RequestId, file: &File, range: Range<u64>) -> bool {
    range.end - range.start >= SMALLEST && send(device, request, file, range).is_ok()
}

fn send(
    device: BorrowedFd<'_>,
    request: RequestId,
    file: &File,
    Range { mut start, end }: Range<u64>,
) -> io::Result<()> {
    let spare = lock(&PIPES).pop();
    let (reader, writer) = match spare {
        Some(pipe) => pipe,
        None => new_pipe()?,
    };
    let length = HEADER + (end - start) as usize;
    rustix::io::write(&writer, &[&(length as u32).to_ne_bytes()[..], &[0; 4], &request.0.to_ne_bytes()].concat())?;
    while start < end {
        let rest = (end - start) as usize;
        if splice(file, Some(&mut start), &writer, None, rest, SpliceFlags::NONBLOCK)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    splice(&reader, None, device, None, length, SpliceFlags::empty())?;
    lock(&PIPES).push((reader, writer));
    Ok(())
}
