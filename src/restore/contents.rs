//! The regular files, written as their blocks come out of the archive. Each content is read and verified once; its
//! other files are clones or copies of the first, made before anyone else can reach that.

use std::collections::HashMap;
use std::sync::Mutex;

use super::assembly::Assembly;
use super::held::{Held, SMALL};
use super::target::Target;
use super::why::Why;
use crate::archive::{Archive, Blob};
use crate::error::Result;
use crate::parallel::{self, lock};
use crate::tree::EntryId;

/// What came of reading the contents.
pub struct Written {
    /// The files that are still to be made.
    pub held: Held,
    /// In files whose content another one has too.
    pub repeated_bytes: u64,
}

impl Target<'_> {
    pub fn write_contents(&self, archive: &Archive) -> Result<Written> {
        let (files, bytes) = self.by_content();
        self.monitor.phase("restoring", Some(bytes));
        let content = |id: &EntryId| (self.data(*id).size, &self.data(*id).digest);
        let groups: Vec<_> = files.chunk_by(|a, b| content(a) == content(b)).collect();
        let held = Mutex::default();

        let (mut assemblies, mut blank, mut repeated_bytes) = (HashMap::new(), Vec::new(), 0u64);
        for (at, &group) in (0u32..).zip(&groups) {
            let data = self.data(group[0]);
            repeated_bytes = repeated_bytes.saturating_add(data.dense_size().saturating_mul(group.len() as u64 - 1));
            assemblies.extend(data.is_chunked().then(|| (at, Assembly::new(self, group))));
            blank.extend(data.pieces().next().is_none().then_some(at));
        }
        let write = |buffer: &mut Vec<u8>, &(at, chunk): &(u32, u32), blob: Option<Blob>| match assemblies.get(&at) {
            Some(assembly) => assembly.add(chunk, blob, buffer),
            None => self.write_whole(groups[at as usize], blob, &held, buffer),
        };
        for wave in self.waves(&groups) {
            let pieces = wave.into_iter().flat_map(|at| {
                self.data(groups[at as usize][0]).pieces().zip(0..).map(move |(piece, chunk)| (piece.id, (at, chunk)))
            });
            // Chunks are verified together, as their whole content.
            archive.each_blob_unless(pieces, |(at, _)| assemblies.contains_key(at), write)?;
        }
        parallel::for_each(blank, |buffer, at| match assemblies.get(&at) {
            Some(assembly) => assembly.complete(buffer),
            None => write(buffer, &(at, 0), Some(Blob::of(&[]))),
        })?;
        assemblies.into_values().try_for_each(|assembly| assembly.make_good(archive))?;
        let mut held: Held = parallel::unshare(held);
        held.sort();
        Ok(Written { held, repeated_bytes })
    }

    /// The numbers of the groups, in as many passes over the archive as the free space calls for, nearly always one.
    /// Chunks come in the archive's order, so all the chunked contents of a pass may be unfinished at once.
    fn waves(&self, groups: &[&[EntryId]]) -> Vec<Vec<u32>> {
        let (mut waves, mut unfinished) = (vec![Vec::new()], 0u64);
        for (at, data) in (0..).zip(groups.iter().map(|group| self.data(group[0]))) {
            if data.is_chunked() {
                if unfinished > 0 && unfinished.saturating_add(data.dense_size()) > self.plan.room {
                    waves.push(Vec::new());
                    unfinished = 0;
                }
                unfinished = unfinished.saturating_add(data.dense_size());
            }
            let wave = if data.is_chunked() { waves.len() - 1 } else { 0 };
            waves[wave].push(at);
        }
        waves
    }

    /// The new files with equal ones side by side, and their sizes together.
    fn by_content(&self) -> (Vec<EntryId>, u64) {
        let mut bytes = 0u64;
        let mut keyed = Vec::from_iter(self.new_files().map(|id| {
            bytes = bytes.saturating_add(self.data(id).size);
            (u64::from_le_bytes(self.data(id).digest.signature.0), id)
        }));
        keyed.sort_unstable();
        (keyed.into_iter().map(|(_, id)| id).collect(), bytes)
    }

    pub fn lose(&self, files: &[EntryId]) {
        files.iter().for_each(|&id| self.leave_out(id, Why::Lost));
    }

    /// Writes or holds the files of a content that is one blob.
    fn write_whole(
        &self,
        files: &[EntryId],
        blob: Option<Blob>,
        held: &Mutex<Held>,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        let data = self.data(files[0]);
        let is_right = |blob: &Blob| (blob.digest, blob.bytes.len() as u64) == (Some(data.digest), data.size);
        let Some(Blob { bytes, .. }) = blob.filter(is_right) else {
            self.lose(files);
            return Ok(());
        };
        let clones = self.clones && files.len() > 1 && data.size > 0;
        if data.size <= SMALL && !clones {
            return lock(held).add(self, files, bytes);
        }
        let mut rest = files.iter();
        while let Some(&id) = rest.next() {
            let mut copied = Ok(());
            self.make_file(id, |file| {
                self.fill(id, file, bytes)?;
                if clones {
                    copied = rest
                        .try_for_each(|&other| self.make_file(other, |copy| self.copy(id, file, other, copy, buffer)));
                }
                Ok(())
            })?;
            copied?;
        }
        self.monitor.advance(data.size * files.len() as u64);
        Ok(())
    }
}
