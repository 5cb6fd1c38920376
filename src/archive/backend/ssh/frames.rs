//! How messages travel. A message is a head and a payload of bytes.
//!
//! A frame is its kind, the length of its body, the CRC-32 of the kind and the body, and the body. The numbers have 4
//! bytes, lowest first. A long payload is cut into pieces, and only short messages may come between those.

use std::io::{self, BufRead, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::archive::format::envelope::MAX_OBJECT;
use crate::archive::format::{self, Decode, Encode};

/// The most of a payload that one frame holds.
pub const PIECE: usize = 64 << 10;
/// A head has at most a path or an error's text.
const LONGEST_BODY: usize = PIECE + (16 << 10);
pub const LONGEST_PAYLOAD: u64 = MAX_OBJECT;

/// Says that the sender is alive. It has no body.
pub const HEARTBEAT: u8 = 1;
/// The payload's length, the head, and the first piece.
pub const START: u8 = 2;
/// The next piece.
pub const MORE: u8 = 3;

pub fn frame(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    let mut frame = Vec::with_capacity(9 + length);
    frame.push(kind);
    frame.extend((length as u32).to_le_bytes());
    frame.extend(checksum(kind, parts).to_le_bytes());
    parts.iter().for_each(|part| frame.extend_from_slice(part));
    frame
}

/// ssh guards the bytes on their way, but a login script may have left something running that prints among them.
fn checksum(kind: u8, parts: &[&[u8]]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(&[kind]);
    parts.iter().for_each(|part| crc.update(part));
    crc.sum()
}

/// The frames of one message.
pub fn cut<'a>(head: &impl Encode, payload: &'a [u8]) -> impl Iterator<Item = Vec<u8>> + 'a {
    let (first, rest) = payload.split_at(payload.len().min(PIECE));
    let start = frame(START, &[&format::encoded(&(payload.len() as u64, head)), first]);
    std::iter::once(start).chain(rest.chunks(PIECE).map(|piece| frame(MORE, &[piece])))
}

pub fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

pub struct Message<H, P> {
    pub head: H,
    pub payload: Vec<u8>,
    /// What the receiver set aside for it when it began.
    pub permit: P,
}

/// Puts messages together again.
pub struct Inbox<R, H, P> {
    input: R,
    body: Vec<u8>,
    /// The long message that is on its way, with the number of bytes that it lacks.
    unfinished: Option<(Message<H, P>, usize)>,
}

impl<R: BufRead, H: Decode<()>, P> Inbox<R, H, P> {
    pub fn new(input: R) -> Self {
        Self { input, body: Vec::new(), unfinished: None }
    }

    /// `None` once the input has ended, at whatever point. `admit` sees a head and its payload's length before any
    /// room is made for that.
    pub fn next(&mut self, mut admit: impl FnMut(&H, u64) -> io::Result<P>) -> io::Result<Option<Message<H, P>>> {
        loop {
            let finished = match self.read_frame() {
                Ok(START) => self.start(&mut admit)?,
                Ok(MORE) => self.go_on()?,
                Ok(_) => None,
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(None),
                Err(error) => return Err(error),
            };
            if finished.is_some() {
                return Ok(finished);
            }
        }
    }

    fn read_frame(&mut self) -> io::Result<u8> {
        let [kind] = self.read_array()?;
        if !matches!(kind, HEARTBEAT | START | MORE) {
            return Err(malformed("a frame of an unknown kind"));
        }
        let length = u32::from_le_bytes(self.read_array()?) as usize;
        if length > LONGEST_BODY {
            return Err(malformed("a frame that is too long"));
        }
        let sum = u32::from_le_bytes(self.read_array()?);
        self.body.resize(length, 0);
        self.input.read_exact(&mut self.body)?;
        if sum == checksum(kind, &[&self.body]) { Ok(kind) } else { Err(malformed("a frame with a wrong checksum")) }
    }

    fn read_array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes).map(|()| bytes)
    }

    fn start(&mut self, admit: impl FnOnce(&H, u64) -> io::Result<P>) -> io::Result<Option<Message<H, P>>> {
        let ((length, head), piece) =
            format::split_first::<(u64, H)>(&self.body).ok_or_else(|| malformed("a message of an unknown form"))?;
        if length > LONGEST_PAYLOAD {
            return Err(malformed("a message that is too long"));
        } else if piece.len() != PIECE.min(length as usize) {
            return Err(malformed("a message whose first piece has the wrong length"));
        }
        let lacking = length as usize - piece.len();
        if lacking > 0 && self.unfinished.is_some() {
            return Err(malformed("two long messages at once"));
        }
        let permit = admit(&head, length)?;
        let mut payload = Vec::new();
        payload.try_reserve_exact(length as usize)?;
        payload.extend_from_slice(piece);
        let message = Message { head, payload, permit };
        if lacking == 0 {
            return Ok(Some(message));
        }
        self.unfinished = Some((message, lacking));
        Ok(None)
    }

    fn go_on(&mut self) -> io::Result<Option<Message<H, P>>> {
        let (message, lacking) = self.unfinished.as_mut().ok_or_else(|| malformed("a piece of no message"))?;
        *lacking = lacking.checked_sub(self.body.len()).ok_or_else(|| malformed("more than it had announced"))?;
        message.payload.extend_from_slice(&self.body);
        Ok(self.unfinished.take_if(|(_, lacking)| *lacking == 0).map(|(message, _)| message))
    }
}

/// An input whose bytes are counted, so that another thread can see whether any still come.
pub struct Counted<R>(pub R, pub Arc<AtomicU64>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.0.read(buffer)?;
        self.1.fetch_add(length as u64, Ordering::Relaxed);
        Ok(length)
    }
}
