//! Stores a content that is too large for one blob, as chunks and in their order. For a long one, a second thread
//! hashes and stores each stretch while the next is read and cut, so that one file keeps many compressing threads busy.

use std::sync::mpsc::channel;
use std::thread;

use super::role::Role;
use crate::archive::format::x86;
use crate::content::{self, Cuts, Cutter, Digest, Hasher, Hole, Piece, StreamCutter, StreamHasher, Stretch};
use crate::error::{Context, Error, Result};
use crate::text::bytes;
use crate::tree::FileData;
use crate::{memory, parallel};

/// With this many bytes to read, a second thread and its buffer pay for themselves.
pub const LONG: u64 = 32 << 20;

/// Stores one chunk, and asks for its role only if the archive lacks it.
pub type StoreChunk<'a> = &'a (dyn Fn(Piece, &[u8], &dyn Fn() -> Role) -> Result<()> + Sync);

/// The content's digest and chunks. `read` is as for a [`Cutter`], and `buffer` is scratch space.
pub fn store<E: From<Error>>(
    store: StoreChunk,
    cuts: &Cuts,
    size: u64,
    holes: &[Hole],
    buffer: &mut Vec<u8>,
    read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
) -> Result<(Digest, Vec<Piece>), E> {
    let mut cutter = Cutter::new(cuts, size, holes, read);
    let is_long = content::data_ranges(holes, 0..size).map(|data| data.end - data.start).sum::<u64>() >= LONG;
    let (mut chunks, mut hasher) = (Chunks::new(store, is_long), Hasher::new(size));
    let mut take = |stretch: &Stretch| {
        let (offset, window) = stretch.window();
        hasher.update(offset, window);
        chunks.store(stretch)
    };
    let mut stretch = Stretch::default();
    stretch.buffer = std::mem::take(buffer);
    if is_long {
        overlap(stretch, |stretch| cutter.fill(stretch), take)?;
    } else {
        while cutter.fill(&mut stretch)? {
            take(&stretch)?;
        }
        *buffer = stretch.buffer;
    }
    Ok((hasher.finish(), chunks.pieces))
}

/// The size, digest and chunks of a long content whose size is not known. `read` is as for a [`StreamCutter`].
pub fn store_stream(
    store: StoreChunk,
    cuts: &Cuts,
    read: impl FnMut(&mut [u8]) -> Result<usize>,
) -> Result<(u64, Digest, Vec<Piece>)> {
    let mut cutter = StreamCutter::new(cuts, read);
    let (mut chunks, mut hasher) = (Chunks::new(store, true), StreamHasher::default());
    let take = |stretch: &Stretch| {
        hasher.update(stretch.window().1);
        // No set could hold a longer list. So an endless stream fails, and before memory runs out.
        if size_of_val(&chunks.pieces[..]) as u64 > memory::limit() / 4 {
            let cause = format!("after {}, its list of chunks fills a quarter of the memory", bytes(hasher.size()));
            return Err(std::io::Error::other(cause)).context("save", "the stream");
        }
        chunks.store(stretch)
    };
    overlap(Stretch::default(), |stretch| cutter.fill(stretch), take)?;
    Ok((hasher.size(), hasher.finish(), chunks.pieces))
}

/// Stores some `chunks` of a content that has been cut already. False if the bytes of one are not what its id says.
pub fn store_some<E: From<Error>>(
    store: StoreChunk,
    file: &FileData,
    chunks: &[Piece],
    buffer: &mut Vec<u8>,
    mut read: impl FnMut(u64, &mut [u8]) -> Result<(), E>,
) -> Result<bool, E> {
    let mut roles = Roles { is_long: file.dense_size() >= LONG, is_code: false };
    for &piece in chunks {
        buffer.resize(buffer.len().max(piece.length as usize), 0);
        let chunk = &mut buffer[..piece.length as usize];
        read(piece.offset, chunk)?;
        if Piece::of(piece.offset, chunk) != piece {
            return Ok(false);
        }
        roles.store(store, piece, chunk)?;
    }
    Ok(true)
}

/// What has been stored of one content.
struct Chunks<'a> {
    store: StoreChunk<'a>,
    roles: Roles,
    pieces: Vec<Piece>,
}

impl<'a> Chunks<'a> {
    fn new(store: StoreChunk<'a>, is_long: bool) -> Self {
        Self { store, roles: Roles { is_long, is_code: false }, pieces: Vec::new() }
    }

    fn store(&mut self, stretch: &Stretch) -> Result<()> {
        for (offset, chunk) in stretch.chunks() {
            let piece = Piece::of(offset, chunk);
            self.roles.store(self.store, piece, chunk)?;
            self.pieces.push(piece);
        }
        Ok(())
    }
}

/// What decides the roles of one content's chunks.
struct Roles {
    is_long: bool,
    is_code: bool,
}

impl Roles {
    fn store(&mut self, store: StoreChunk, piece: Piece, chunk: &[u8]) -> Result<()> {
        self.is_code |= piece.offset == 0 && x86::is_code(chunk);
        store(piece, chunk, &|| self.role(piece.offset, chunk))
    }

    fn role(&self, offset: u64, chunk: &[u8]) -> Role {
        if self.is_code {
            return Role::Code(offset);
        }
        match Role::of(chunk, false) {
            Role::Data if self.is_long => Role::Long,
            other => other,
        }
    }
}

/// Has another thread `take` each value while this one `fill`s the next, until that says there is none or either fails.
/// Two values go round between them.
fn overlap<T: Default + Send, E: From<Error>>(
    first: T,
    mut fill: impl FnMut(&mut T) -> Result<bool, E>,
    mut take: impl FnMut(&T) -> Result<()> + Send,
) -> Result<(), E> {
    let (send_full, full) = channel();
    let (send_empty, empty) = channel();
    thread::scope(|scope| {
        let taker = scope.spawn(move || -> Result<()> {
            for value in full {
                take(&value)?;
                // The other side may have finished.
                let _ = send_empty.send(value);
            }
            Ok(())
        });
        let fill_all = move || {
            for mut value in [first, T::default()].into_iter().chain(empty) {
                if !fill(&mut value)? || send_full.send(value).is_err() {
                    break;
                }
            }
            Ok(())
        };
        let filled = fill_all();
        // A failure of the archive goes before one of the file, after which a backup would carry on.
        parallel::join(taker)?;
        filled
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Counts to 9, and gives what was taken and whether all went well.
    fn count(fill_fails_at: u32, take_fails_at: u32) -> (Vec<u32>, bool) {
        let (mut last, mut taken) = (0, Vec::new());
        let fill = |value: &mut u32| {
            last += 1;
            *value = last;
            if last == fill_fails_at { Err(Error::Interrupted) } else { Ok(last <= 9) }
        };
        let take = |&value: &u32| {
            taken.push(value);
            if value == take_fails_at { Err(Error::Interrupted) } else { Ok(()) }
        };
        let is_ok = overlap(0, fill, take).is_ok();
        (taken, is_ok)
    }

    #[test]
    fn all_is_taken_in_order_until_either_side_fails() {
        assert_eq!(count(0, 0), (Vec::from_iter(1..=9), true));
        for at in 1..=9 {
            assert_eq!(count(at, 0), (Vec::from_iter(1..at), false));
            assert_eq!(count(0, at), (Vec::from_iter(1..=at), false));
        }
    }
}
