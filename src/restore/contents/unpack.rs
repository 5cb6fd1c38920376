//! Regular files, written as their blocks come out of the archive. Each content is read and verified once; its other
//! files are clones or copies of the first, made before anyone else can reach that.

use std::collections::HashMap;
use std::sync::Mutex;

use super::assembly::Assembly;
use super::small::{SMALL, SmallFiles};
use crate::archive::{Archive, Blob};
use crate::error::Result;
use crate::parallel::{self, lock};
use crate::sink::directory::{Files, Sharing};
use crate::stream::Why;
use crate::tree::EntryId;

/// The new files of a batch, with equal ones side by side.
pub struct ByContent(Vec<EntryId>);

impl ByContent {
    pub fn of(files: &Files) -> Self {
        let key = |id: EntryId| u64::from_le_bytes(files.data(id).digest.signature.0);
        let mut keyed = Vec::from_iter(files.job.plan.new_files(files.job.tree).map(|id| (key(id), id)));
        keyed.sort_unstable();
        Self(keyed.into_iter().map(|(_, id)| id).collect())
    }

    /// The sizes of the files together.
    pub fn bytes(&self, files: &Files) -> u64 {
        self.0.iter().map(|&id| files.data(id).size).fold(0, u64::saturating_add)
    }

    /// The files of each content.
    pub fn groups(&self, files: &Files) -> Vec<&[EntryId]> {
        let content = |id: &EntryId| (files.data(*id).size, &files.data(*id).digest);
        self.0.chunk_by(|a, b| content(a) == content(b)).collect()
    }
}

/// Makes the files of these groups, but for small ones, which it returns. Unfinished files take at most `room` bytes.
pub fn unpack(archive: &Archive, files: &Files, groups: &[&[EntryId]], room: u64) -> Result<SmallFiles> {
    let small = Mutex::default();
    let (mut assemblies, mut blank) = (HashMap::new(), Vec::new());
    for (at, &group) in (0u32..).zip(groups) {
        let data = files.data(group[0]);
        if data.is_chunked() {
            assemblies.insert(at, Assembly::new(files, group));
        }
        if data.pieces().next().is_none() {
            blank.push(at);
        }
    }
    let write = |buffer: &mut Vec<u8>, &(at, chunk): &(u32, u32), blob: Option<Blob>| match assemblies.get(&at) {
        Some(assembly) => assembly.add(chunk, blob, buffer),
        None => write_whole(files, groups[at as usize], blob, &small, buffer),
    };
    for wave in waves(files, groups, room) {
        let pieces = wave.into_iter().flat_map(|at| {
            files.data(groups[at as usize][0]).pieces().zip(0..).map(move |(piece, chunk)| (piece.id, (at, chunk)))
        });
        // Chunks are verified together, as their whole content.
        archive.each_blob_unless(pieces, |(at, _)| assemblies.contains_key(at), write)?;
    }
    parallel::for_each(blank, |buffer, at| match assemblies.get(&at) {
        Some(assembly) => assembly.complete(buffer),
        None => write(buffer, &(at, 0), Some(Blob::of(&[]))),
    })?;
    assemblies.into_values().try_for_each(|assembly| assembly.make_good(archive))?;
    let mut small: SmallFiles = parallel::unshare(small);
    small.sort();
    Ok(small)
}

/// The numbers of the groups, in as many passes over the archive as the free space calls for, nearly always one.
/// Chunks come in the archive's order, so all the chunked contents of a pass may be unfinished at once.
fn waves(files: &Files, groups: &[&[EntryId]], room: u64) -> Vec<Vec<u32>> {
    let (mut waves, mut unfinished) = (vec![Vec::new()], 0u64);
    for (at, data) in (0..).zip(groups.iter().map(|group| files.data(group[0]))) {
        if data.is_chunked() {
            if unfinished > 0 && unfinished.saturating_add(data.dense_size()) > room {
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

/// Writes the files of a content that is one blob, or leaves them to wait with the other small ones.
fn write_whole(
    files: &Files,
    group: &[EntryId],
    blob: Option<Blob>,
    small: &Mutex<SmallFiles>,
    buffer: &mut Vec<u8>,
) -> Result<()> {
    let data = files.data(group[0]);
    let is_right = |blob: &Blob| (blob.digest, blob.bytes.len() as u64) == (Some(data.digest), data.size);
    let Some(Blob { bytes, .. }) = blob.filter(is_right) else {
        group.iter().for_each(|&id| files.job.failures.leave_out(id, Why::Lost));
        return Ok(());
    };
    let clones = files.sharing == Sharing::Clones && group.len() > 1 && data.size > 0;
    if data.size <= SMALL && !clones {
        return lock(small).add(files, group, bytes);
    }
    let mut rest = group;
    while let Some(&id) = rest.split_off_first() {
        let mut copied = Ok(());
        files.make(id, |file| {
            files.fill(id, file, bytes)?;
            if clones {
                copied = files.make_copies(id, file, std::mem::take(&mut rest), buffer);
            }
            Ok(())
        })?;
        copied?;
    }
    files.job.monitor.advance(data.size * group.len() as u64);
    Ok(())
}
