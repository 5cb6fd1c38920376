//! Replies that both file systems give alike.

use std::io;

use fuser::{Errno, ReplyXattr};

/// Replies with the error of an `io::Result`, or runs `$success` on its value. This is a macro because the reply types
/// share no trait.
macro_rules! answer {
    ($reply:ident, $outcome:expr, |$value:pat_param| $success:expr) => {
        match $outcome {
            Ok($value) => $success,
            Err(error) => $reply.error(fuser::Errno::from_i32(error.raw_os_error().unwrap_or(libc::EIO))),
        }
    };
}
pub(super) use answer;

/// Replies with an xattr's value or a list of names. If `room` is 0, the caller asks only for the length.
pub fn xattr(reply: ReplyXattr, room: u32, bytes: io::Result<Vec<u8>>) {
    answer!(reply, bytes, |bytes| match bytes.len() as u32 {
        length if room == 0 => reply.size(length),
        length if length > room => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}
