//! Fetching many contents from one archive, with each of its blocks read once, and moving them to the store.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::Filler;
use super::arrival::Arrival;
use super::runs::Run;
use crate::archive::{Archive, Blob};
use crate::content::{ContentId, Piece};
use crate::error::{Context, Result};
use crate::parallel::{self, lock, unshare};
use crate::text::shown;
use crate::tree::disk;
use crate::volume::fill::{FillState, Origin};

/// Whole contents wait this long for each other, to go to the store with one sync.
const GATHER: Duration = Duration::from_secs(3);
/// The background leaves this much of the disk free, so that files can still be deleted and links written to.
const HEADROOM: u64 = 1 << 20;

/// Returns how many of the contents the archive has lost.
pub fn fetch(filler: &Filler, run: Run, origin: &Origin, arrivals: Vec<Arc<Arrival>>) -> Result<u64> {
    let mut lost = Batch::new(filler, run, origin).fetch(&arrivals)?;
    drop(arrivals);
    if !lost.is_empty() {
        // An archive that has gone away, or been repacked, looks the same until it is opened anew.
        lost = Batch::new(filler, run, origin).fetch(&lost)?;
    }
    if !lost.is_empty() {
        let ids = Vec::from_iter(lost.iter().map(|arrival| arrival.stored.digest.id));
        filler.volume.fill.set_lost(&origin.location, &ids)?;
    }
    Ok(lost.len() as u64)
}

struct Batch<'a> {
    filler: &'a Filler,
    run: Run,
    origin: &'a Origin,
    sealed: Mutex<Vec<Arc<Arrival>>>,
    /// When contents last went to the store. It is locked while they do.
    published: Mutex<Instant>,
    /// The bytes that all threads are about to write.
    booked: AtomicU64,
    lost: Mutex<HashMap<ContentId, Arc<Arrival>>>,
}

impl<'a> Batch<'a> {
    fn new(filler: &'a Filler, run: Run, origin: &'a Origin) -> Self {
        Self {
            filler,
            run,
            origin,
            sealed: Mutex::default(),
            published: Instant::now().into(),
            booked: AtomicU64::new(0),
            lost: Mutex::default(),
        }
    }

    /// Returns the contents that the archive did not give.
    fn fetch(self, arrivals: &[Arc<Arrival>]) -> Result<Vec<Arc<Arrival>>> {
        let downloaded = self.download_lacking(arrivals);
        self.filler.runs.report_archive(self.run, None);
        // Readers have made some whole, and those that are whole are kept whatever else has failed.
        let sealed = parallel::for_each(arrivals, |buffer, arrival| self.seal_if_whole(arrival, buffer));
        let published = self.publish();
        downloaded.and(sealed).and(published)?;
        Ok(unshare(self.lost).into_values().filter(|arrival| !arrival.look_in_store()).collect())
    }

    fn download_lacking(&self, arrivals: &[Arc<Arrival>]) -> Result<()> {
        let Filler { archives, runs, pace, .. } = self.filler;
        let mut lacking = Vec::new();
        for arrival in arrivals {
            for piece in arrival.recipe().data.pieces() {
                runs.proceed(self.run)?;
                if !self.on_disk(arrival.finds(piece))? {
                    lacking.push((piece.id, (arrival, piece)));
                }
            }
        }
        if lacking.is_empty() {
            return Ok(());
        }
        runs.report_archive(self.run, Some(shown(&self.origin.location)));
        let open = archives.get(self.origin)?;
        if runs.state() == FillState::Starting {
            runs.report(self.run, FillState::Running);
            pace.expect_demand();
        }
        let downloaded = self.download(&open.archive, lacking);
        let has_failed =
            downloaded.as_ref().is_err_and(|error| !error.is_disk_full()) && runs.proceed(self.run).is_ok();
        if has_failed || !lock(&self.lost).is_empty() {
            archives.discard(self.origin, &open);
        }
        downloaded
    }

    fn download(&self, archive: &Archive, lacking: Vec<(ContentId, (&Arc<Arrival>, Piece))>) -> Result<()> {
        let Filler { runs, pace, .. } = self.filler;
        let before_request = || {
            pace.give_way();
            runs.proceed(self.run)
        };
        let is_wanted = |&(arrival, piece): &(&Arc<Arrival>, Piece)| !arrival.has(piece);
        let take = |buffer: &mut Vec<u8>, &(arrival, piece): &(&Arc<Arrival>, Piece), blob: Option<Blob>| {
            if !self.with_room(piece.length.into(), || blob.map_or(Ok(false), |blob| arrival.put(piece, blob)))? {
                self.lose(arrival);
                return Ok(());
            }
            pace.count(piece.length);
            runs.report(self.run, FillState::Running);
            self.seal_if_whole(arrival, buffer)?;
            match self.published.try_lock() {
                Ok(mut published) if published.elapsed() > GATHER => {
                    pace.while_at_work(|| self.publish()).map(|()| *published = Instant::now())
                }
                _ => Ok(()),
            }
        };
        archive.each_blob_still_wanted(lacking, before_request, is_wanted, take)
    }

    fn seal_if_whole(&self, arrival: &Arc<Arrival>, buffer: &mut Vec<u8>) -> Result<()> {
        if arrival.is_whole() && !arrival.is_stored() {
            let data = &arrival.recipe().data;
            let zeros = data.dense_size().saturating_sub(data.pieces().map(|piece| u64::from(piece.length)).sum());
            if self.with_room(zeros, || self.filler.pace.while_at_work(|| arrival.seal(buffer)))? {
                lock(&self.sealed).push(arrival.clone());
            } else {
                self.lose(arrival);
            }
        }
        Ok(())
    }

    /// Runs a step that takes this many bytes of the disk, unless that would leave too little.
    fn with_room<T>(&self, bytes: u64, write: impl FnOnce() -> io::Result<T>) -> Result<T> {
        let booked = self.booked.fetch_add(bytes, Ordering::Relaxed).saturating_add(bytes);
        let is_full = |free| free < HEADROOM.saturating_add(booked);
        let is_full = bytes > 0 && disk::free_space_for_all(&self.filler.volume.private).is_some_and(is_full);
        let outcome = if is_full { Err(Errno::NOSPC.into()) } else { write() };
        self.booked.fetch_sub(bytes, Ordering::Relaxed);
        self.on_disk(outcome)
    }

    fn lose(&self, arrival: &Arc<Arrival>) {
        lock(&self.lost).insert(arrival.stored.digest.id, arrival.clone());
    }

    /// A store file is believed unread, so it must be on the disk before it has its name.
    fn publish(&self) -> Result<()> {
        let sealed = std::mem::take(&mut *lock(&self.sealed));
        if sealed.is_empty() {
            return Ok(());
        }
        let volume = &self.filler.volume;
        volume.sync_all()?;
        let is_native = disk::is_native(&volume.private);
        let mut buffer = Vec::new();
        for arrival in sealed {
            if !is_native {
                self.on_disk(arrival.read_back(&mut buffer))?;
            }
            self.on_disk(arrival.publish())?;
        }
        Ok(())
    }

    fn on_disk<T>(&self, outcome: io::Result<T>) -> Result<T> {
        outcome.context("fill", self.filler.volume.path())
    }
}
