//! A list in a command's result that may be too long for memory. Its items are written as they come: as lines of
//! text, or as the array with which the JSON object begins.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use serde::Serialize;

/// Items wait to be written until they have this many bytes, or the last write is this long ago.
const BUFFER: usize = 32 << 10;
const DELAY: Duration = Duration::from_millis(100);

pub struct Items {
    /// The array's key, or `None` for text.
    key: Option<&'static str>,
    is_empty: bool,
    buffer: Vec<u8>,
    written_at: Instant,
    /// After a failure nothing more is written.
    failure: Option<io::Error>,
}

impl Items {
    pub fn new(key: Option<&'static str>) -> Self {
        Self { key, is_empty: true, buffer: Vec::new(), written_at: Instant::now(), failure: None }
    }

    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    pub fn has_failed(&self) -> bool {
        self.failure.is_some()
    }

    pub fn is_due(&self) -> bool {
        self.buffer.len() >= BUFFER || self.written_at.elapsed() >= DELAY
    }

    pub fn push(&mut self, item: &impl Serialize, text: impl FnOnce(&mut dyn Write) -> io::Result<()>) {
        let pushed = match self.key {
            Some(key) => {
                let before = if self.is_empty { &format!("{{\"{key}\":[") } else { "," };
                self.buffer.extend(before.as_bytes());
                serde_json::to_writer(&mut self.buffer, item).map_err(io::Error::from)
            }
            None => text(&mut self.buffer),
        };
        self.is_empty = false;
        self.failure = self.failure.take().or(pushed.err());
    }

    pub fn flush(&mut self, out: &mut dyn Write) {
        if self.failure.is_none() {
            self.failure = out.write_all(&self.buffer).and_then(|()| out.flush()).err();
        }
        self.buffer.clear();
        self.written_at = Instant::now();
    }

    /// Ends a list of text.
    pub fn finish(mut self, out: &mut dyn Write) -> io::Result<()> {
        self.flush(out);
        self.failure.map_or(Ok(()), Err)
    }

    /// Ends the array, and the object with the keys of `rest`, which has at least one.
    pub fn finish_with(mut self, rest: &impl Serialize, out: &mut dyn Write) -> io::Result<()> {
        if let Some(key) = self.key.filter(|_| self.is_empty) {
            write!(self.buffer, "{{\"{key}\":[")?;
        }
        self.buffer.extend(b"],");
        self.buffer.extend(&serde_json::to_vec(rest)?[1..]);
        self.finish(out)
    }
}
