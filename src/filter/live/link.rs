//! An open link: reads from the store file, writes to the stub, and the copy that makes it a plain file.
//!
//! Bytes are in the stub before the record says so, and the record is on the stub before its size changes.
//! So the link reads right wherever the filter is killed. Bytes that the filter copied, and no user wrote, are on
//! disk before the record says so.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::access::{despite_mode, keeping_metadata};
use super::store_file::{StoreFile, seek_in};
use crate::content::data_ranges;
use crate::sys::check_close;
use crate::volume::bytes::read_back;
use crate::volume::{Partial, Stub};

/// One step of the copy handles this many bytes. Users of the file wait while a step runs.
const FILL_STEP: u64 = 4 << 20;

/// How many clean ranges are copied in when there are too many. Each time costs a sync.
const RANGES_FREED: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Holder {
    Store,
    Stub,
}

pub struct OpenLink {
    pub stub: Stub,
    pub store: StoreFile,
    /// Whether the xattr matches `stub`. If not, it may still name ranges past the end of the file, and those must not
    /// come back when the file grows.
    recorded: bool,
    /// The clean ranges below this have been copied into the stub. No record says so until all are on disk.
    filled: u64,
    /// The clean ranges below this offset have also been read back from the disk.
    read_back: u64,
}

impl OpenLink {
    pub fn new(stub: Stub, store: StoreFile) -> Self {
        Self { stub, store, recorded: false, filled: 0, read_back: 0 }
    }

    pub fn is_whole(&self) -> bool {
        self.stub.partial.is_none()
    }

    fn state(&self) -> Partial {
        self.stub.partial.clone().unwrap_or_else(|| Partial::whole(self.stub.size))
    }

    /// Returns the parts of `within` in order, each with the file that holds it.
    fn parts(&self, within: Range<u64>) -> Vec<(Range<u64>, Holder)> {
        let dirty: Vec<_> = data_ranges(self.state().clean(), within.clone()).collect();
        let mut parts: Vec<_> = data_ranges(&dirty, within).map(|clean| (clean, Holder::Store)).collect();
        parts.extend(dirty.into_iter().map(|dirty| (dirty, Holder::Stub)));
        parts.sort_by_key(|(range, _)| range.start);
        parts
    }

    pub fn size(&self, own: &File) -> io::Result<u64> {
        if self.is_whole() { Ok(self.stub.size) } else { Ok(own.metadata()?.len()) }
    }

    pub fn read_at(&self, own: &File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let length = self.size(own)?.saturating_sub(offset).min(buffer.len() as u64);
        for (Range { start, end }, holder) in self.parts(offset..offset + length) {
            let part = &mut buffer[(start - offset) as usize..(end - offset) as usize];
            match holder {
                Holder::Store => self.store.file_with(start..end)?.read_exact_at(part, start)?,
                Holder::Stub => own.read_exact_at(part, start)?,
            }
        }
        Ok(length as usize)
    }

    /// Returns the parts of a range that cannot be read before an archive has given them.
    pub fn awaited_by_read(&self, within: Range<u64>) -> Vec<Range<u64>> {
        if self.store.has(within.clone()) {
            return Vec::new();
        }
        let clean = self.parts(within).into_iter().filter(|(_, holder)| *holder == Holder::Store);
        clean.map(|(range, _)| range).filter(|range| !self.store.has(range.clone())).collect()
    }

    /// Returns the first data, or the first hole, at or after `offset`.
    pub fn seek(&self, own: &File, offset: u64, data: bool) -> io::Result<u64> {
        let size = self.size(own)?;
        for (range, holder) in self.parts(offset..size.max(offset)) {
            let found = match holder {
                Holder::Store => self.store.seek(range.start, data),
                Holder::Stub => seek_in(own, range.start, data),
            };
            match found {
                Ok(found) if found < range.end => return Ok(found),
                Ok(_) => {}
                Err(Errno::NXIO) if data => {}
                Err(error) => return Err(error.into()),
            }
        }
        if data || offset >= size { Err(Errno::NXIO.into()) } else { Ok(size) }
    }

    fn record(&mut self, own: &File, partial: Option<Partial>) -> io::Result<()> {
        if !self.recorded || partial != self.stub.partial {
            let stub = Stub { partial, ..self.stub.clone() };
            despite_mode(own, || stub.write(own))?;
            self.stub = stub;
            self.recorded = true;
        }
        Ok(())
    }

    fn begin_change(&mut self, own: &File) -> io::Result<()> {
        self.record(own, Some(self.state()))
    }

    /// Returns the clean ranges that have to be copied in if there are too many.
    fn excess(&self, state: &Partial) -> Vec<Range<u64>> {
        if state.clean().len() <= Partial::MAX_RANGES {
            return Vec::new();
        }
        let mut smallest = state.clean().to_vec();
        smallest.sort_by_key(|clean| clean.end - clean.start);
        // The writer waits for any range that has to be fetched.
        smallest.truncate(if self.store.arrived().is_some() { RANGES_FREED } else { 1 });
        smallest
    }

    /// Returns the ranges that an archive has to give before this one can be written to.
    pub fn awaited_by_write(&self, dirty: Range<u64>) -> Vec<Range<u64>> {
        let mut state = self.state();
        state.mark_dirty(dirty);
        self.excess(&state).into_iter().filter(|range| !self.store.has(range.clone())).collect()
    }

    fn mark_dirty(&mut self, own: &File, dirty: Range<u64>) -> io::Result<()> {
        let mut state = self.state();
        state.mark_dirty(dirty);
        let excess = self.excess(&state);
        if !excess.is_empty() {
            for range in excess {
                Partial::copy_in(own, &*self.store.file_with(range.clone())?, range.clone())?;
                state.mark_dirty(range);
            }
            own.sync_data()?;
            state.mark_synced();
        }
        self.record(own, Some(state))
    }

    pub fn write_at(&mut self, own: &File, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.begin_change(own)?;
        let written = own.write_at(bytes, offset)?;
        self.mark_dirty(own, offset..offset + written as u64).map(|()| written)
    }

    pub fn allocate(&mut self, own: &File, flags: FallocateFlags, range: Range<u64>) -> io::Result<()> {
        self.begin_change(own)?;
        fallocate(own, flags, range.start, range.end - range.start)?;
        if flags.intersects(FallocateFlags::PUNCH_HOLE | FallocateFlags::ZERO_RANGE) {
            self.mark_dirty(own, range)?;
        }
        Ok(())
    }

    pub fn truncate(&mut self, own: &File, size: u64) -> io::Result<()> {
        match self.begin_change(own) {
            // Emptying a file has to work on a full disk, and an empty stub cannot be misread.
            Err(error) if size == 0 && crate::error::is_disk_full(&error) => {}
            outcome => outcome?,
        }
        own.set_len(size)?;
        let mut state = self.state();
        state.truncate(size);
        self.stub.partial = Some(state);
        self.recorded = false;
        Ok(())
    }

    /// Makes every write so far survive a power cut.
    pub fn sync(&mut self, own: &File) -> io::Result<()> {
        if let Some(mut state) = self.stub.partial.clone() {
            own.sync_data()?;
            state.mark_synced();
            self.record(own, Some(state))?;
        }
        own.sync_all()
    }

    /// Returns whether the link's bytes equal the first `end` bytes of the store file, or would if the link grew to
    /// that size. Only holes are compared, so `false` may be wrong.
    fn begins_like_store(&self, own: &File, end: u64) -> bool {
        let is_hole = |data: rustix::io::Result<u64>, range: &Range<u64>| match data {
            Ok(data) => data >= range.end,
            Err(error) => error == Errno::NXIO,
        };
        let state = self.state();
        data_ranges(state.clean(), 0..end).all(|dirty| {
            is_hole(seek_in(own, dirty.start, true), &dirty) && is_hole(self.store.seek(dirty.start, true), &dirty)
        })
    }

    /// Appends a range of the store file without copying it, as `cp` does for each run of data. Returns false,
    /// with nothing changed, unless the result is the start of the store file.
    pub fn append_from_store(&mut self, own: &File, range: Range<u64>) -> io::Result<bool> {
        if self.size(own)? > range.start || !self.begins_like_store(own, range.start) {
            return Ok(false);
        }
        let before = self.state();
        self.start_again();
        self.record(own, Some(Partial::whole(range.end)))?;
        if let Err(error) = own.set_len(range.end) {
            self.stub.partial = Some(before);
            self.recorded = false;
            return Err(error);
        }
        self.become_whole(own).map(|_| true)
    }

    /// Makes a partial link whole again if it still equals its store file. Returns whether it is whole.
    pub fn become_whole(&mut self, own: &File) -> io::Result<bool> {
        let unwritten = || Ok::<_, io::Error>(matches!(seek_in(own, 0, true), Err(Errno::NXIO)));
        if !self.is_whole()
            && self.size(own)? == self.stub.size
            && self.begins_like_store(own, self.stub.size)
            && unwritten()?
        {
            self.record(own, None)?;
        }
        Ok(self.is_whole())
    }

    fn clean_from(&self, offset: u64) -> Vec<Range<u64>> {
        let rest = |clean: &Range<u64>| clean.start.max(offset)..clean.end;
        self.state().clean().iter().map(rest).filter(|rest| !rest.is_empty()).collect()
    }

    /// Returns whether the stub holds all its bytes itself.
    pub fn is_overwritten(&self) -> bool {
        self.state().clean().is_empty()
    }

    /// Estimates how much more space filling the stub will take.
    pub fn left_to_fill(&self, own: &File, store: &File) -> io::Result<u64> {
        let unfilled: u64 = self.clean_from(self.filled).iter().map(|range| range.end - range.start).sum();
        // The stub may hold much of it from an earlier attempt.
        let blocks = store.metadata()?.blocks().saturating_sub(own.metadata()?.blocks());
        Ok(unfilled.min(blocks * 512))
    }

    /// Switches to the store file that a repair has made. The copy starts again, since the old file may have been
    /// damaged.
    pub fn replace_store(&mut self, store: File) {
        self.store = store.into();
        self.start_again();
    }

    /// Does one step of the copy: it copies clean bytes into the stub, or, once all are there, reads some back from the
    /// disk. Returns false if nothing was left to do.
    pub fn fill_some(&mut self, own: &File) -> io::Result<bool> {
        if let Some((step, _)) = self.step_from(self.filled) {
            let store = self.store.file_with(step.clone())?;
            keeping_metadata(own, || Partial::copy_in(own, &store, step.clone()))?;
            self.filled = step.end;
            return Ok(true);
        }
        let Some((step, data)) = self.step_from(self.read_back) else { return Ok(false) };
        let store = self.store.file_with(step.clone())?;
        let checked = own.sync_data().and_then(|()| check_close(own));
        checked.and_then(|()| read_back(own, &store, data..step.end)).inspect_err(|_| self.start_again())?;
        self.read_back = step.end;
        Ok(true)
    }

    /// Returns the next stretch of clean bytes from `done` on, and where in it the store file's data begins.
    fn step_from(&self, done: u64) -> Option<(Range<u64>, u64)> {
        let Range { start, end } = self.clean_from(done).first().cloned()?;
        let data = match self.store.seek(start, true) {
            Err(Errno::NXIO) => end,
            found => found.unwrap_or(start).min(end),
        };
        Some((start..end.min(data + FILL_STEP), data))
    }

    fn start_again(&mut self) {
        self.filled = 0;
        self.read_back = 0;
    }
}
