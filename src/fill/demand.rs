//! Fetching for a reader, who waits for just the pieces that it needs, and not for ever.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::Filler;
use super::archives::OpenArchive;
use super::arrival::Arrival;
use super::pace::GLANCE;
use crate::archive::Blob;
use crate::archive::backend::remote::Timeout;
use crate::content::{Hole, Piece};
use crate::error::{Context, Error, Result};
use crate::text::shown;
use crate::tree::disk;
use crate::volume::catalog::Stored;

/// How long a reader waits while nothing comes, unless `SIS_TIMEOUT` is less.
const PATIENCE: Duration = Duration::from_secs(30);

/// A content that a link awaits.
#[derive(Clone)]
pub struct Coming {
    filler: Arc<Filler>,
    arrival: Arc<Arrival>,
    _reader: Arc<()>,
}

impl Coming {
    pub fn new(filler: &Arc<Filler>, stored: Stored) -> io::Result<Self> {
        let awaited = filler.volume.fill.get(stored).map_err(io::Error::other)?;
        let arrival = awaited.map(|it| filler.arrivals.get(&it)).transpose().map_err(io::Error::other)?.flatten();
        let arrival = arrival.ok_or_else(|| io::Error::other("the fill's record of its content is damaged"))?;
        Ok(Self { filler: filler.clone(), _reader: arrival.readers.clone(), arrival })
    }

    /// Returns the store file, once the content has arrived.
    pub fn store_file(&self) -> Option<&File> {
        self.arrival.store_file()
    }

    /// Returns the first data, or the first hole, at or after `offset`. The end is a hole.
    pub fn seek(&self, offset: u64, data: bool) -> Option<u64> {
        let size = self.arrival.stored.size;
        let recipe = self.arrival.recipe();
        let holes: &[Hole] = recipe.data.holes();
        let next_hole = holes.get(holes.partition_point(|hole| hole.end <= offset));
        let found = match next_hole {
            Some(hole) if data && hole.start <= offset => hole.end,
            _ if data => offset,
            Some(hole) => hole.start.max(offset),
            None => size,
        };
        (offset < size && (found < size || !data)).then_some(found)
    }

    /// Returns whether a range can be read without waiting.
    pub fn has(&self, range: Range<u64>) -> bool {
        self.arrival.first_lacking(range).is_none()
    }

    /// Returns a file that has the content's bytes in this range, and first fetches those that it lacks.
    pub fn file_with(&self, range: Range<u64>) -> io::Result<Arc<File>> {
        // The part starts again if it turns out to be wrong, so this may take a second round.
        for _ in 0..2 {
            let mut rest = range.clone();
            while let Some(piece) = self.arrival.first_lacking(rest.clone()) {
                self.wait_for(piece)?;
                rest.start = piece.range().end;
            }
            if let Some(file) = self.arrival.file_with(range.clone())? {
                return Ok(file);
            }
        }
        Err(io::Error::other("its part file keeps changing"))
    }

    /// Fetches and verifies all of the content, for a command that has many to fetch. So once one has waited in vain,
    /// the others do not wait.
    pub fn fetch_whole(&self) -> io::Result<()> {
        let all = 0..self.arrival.stored.size;
        if self.filler.pace.is_silent() && !self.has(all.clone()) {
            return Err(self.silence());
        }
        self.file_with(all)?;
        if self.arrival.seal(&mut Vec::new())? { Ok(()) } else { Err(self.loss()) }
    }

    fn wait_for(&self, piece: Piece) -> io::Result<()> {
        if self.arrival.finds(piece)? || self.arrival.look_in_store() {
            return Ok(());
        }
        let pace = &self.filler.pace;
        let _urgency = pace.urge();
        let (sender, fetched) = channel();
        let fetcher = self.clone();
        std::thread::Builder::new().spawn(move || sender.send(fetcher.fetch(piece)))?;
        let patience = Timeout::from_environment().map_or(PATIENCE, |timeout| timeout.0.min(PATIENCE));
        let mut last_pulse = (pace.pulse(), Instant::now());
        while !self.arrival.has(piece) {
            match fetched.recv_timeout(GLANCE) {
                Ok(Ok(true)) => break,
                Ok(Ok(false)) => return Err(self.loss()),
                Ok(Err(error)) => return Err(io::Error::other(error)),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("the thread that fetched it failed"));
                }
                Err(RecvTimeoutError::Timeout) if pace.pulse() != last_pulse.0 => {
                    last_pulse = (pace.pulse(), Instant::now());
                }
                Err(RecvTimeoutError::Timeout) if last_pulse.1.elapsed() < patience => {}
                Err(RecvTimeoutError::Timeout) => {
                    pace.note_giving_up();
                    return Err(self.silence());
                }
            }
        }
        Ok(())
    }

    /// Returns false if the archive cannot give the piece.
    fn fetch(&self, piece: Piece) -> Result<bool> {
        let (archives, recipe) = (&self.filler.archives, self.arrival.recipe());
        let volume = &self.filler.volume;
        // Root's filter would else give root's reserve to any reader.
        if disk::free_space_for_all(&volume.private).is_some_and(|free| free < piece.length.into()) {
            return Err(Errno::NOSPC).context("fill", volume.path());
        }
        let read = |open: &OpenArchive| open.archive.blobs.get(piece.id);
        let open = archives.get(&recipe.origin)?;
        let bytes = match read(&open) {
            Ok(Some(bytes)) => Some(bytes),
            Ok(None) if open.is_fresh() => None,
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            Ok(None) | Err(_) => {
                archives.discard(&recipe.origin, &open);
                read(&*archives.get(&recipe.origin)?)?
            }
        };
        let Some(bytes) = bytes else { return Ok(false) };
        self.filler.pace.count(piece.length);
        self.arrival.put(piece, Blob::of(&bytes)).context("fill", volume.path())
    }

    fn loss(&self) -> io::Error {
        io::Error::other(format!("{} cannot give it", shown(&self.arrival.recipe().origin.location)))
    }

    fn silence(&self) -> io::Error {
        io::Error::other(format!("{} does not answer", shown(&self.arrival.recipe().origin.location)))
    }
}
