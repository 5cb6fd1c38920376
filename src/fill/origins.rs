//! Naming the archives that a volume is filled from.

use std::collections::HashMap;
use std::path::Path;

use crate::archive::Archive;
use crate::error::{Context, Error, Result};
use crate::text::shown;
use crate::tree::FileData;
use crate::volume::catalog::Stored;
use crate::volume::fill::Origin;
use crate::volume::{Lock, Volume, filling};

/// Returns how the volume at `volume`, which need not exist yet, is to find this archive again.
pub fn origin(archive: &Archive, volume: &Path) -> Result<Origin> {
    let location = archive.location();
    let path = location.path();
    let is_encrypted = archive.is_encrypted();
    if location.is_shared() {
        return Ok(Origin { location: path.into(), is_encrypted });
    } else if location.is_stream() {
        return Err(Error::Usage("an archive in a pipe cannot be read again later; save it to a file first".into()));
    }
    let real = path.canonicalize().context("find", path)?;
    if volume.canonicalize().is_ok_and(|volume| real.starts_with(volume)) {
        let (path, volume) = (shown(path), shown(volume));
        return Err(Error::Usage(format!("{path} lies in {volume}, which it cannot fill from there; move it out")));
    }
    Ok(Origin { location: real, is_encrypted })
}

/// How many of the contents that a volume awaits another archive has, and lacks.
#[derive(Default)]
pub struct Redirected {
    pub found: u64,
    pub lacking: u64,
}

/// Has a volume take from this archive all that it awaits and the archive has.
pub fn redirect(volume: &Volume, _: &Lock, archive: &Archive) -> Result<Redirected> {
    let origin = origin(archive, &volume.path())?;
    let monitor = archive.monitor();
    monitor.phase("looking for the contents", None);
    let index = archive.blobs.index()?;
    let mut redirected = Redirected::default();
    let mut found = Vec::new();
    let put = |found: &mut Vec<FileData>| volume.fill.redirect(&origin, &Vec::from_iter(&std::mem::take(found)));
    let mut cut_otherwise = HashMap::new();
    filling::each_absent(volume, |awaited, is_needed| {
        let Stored { digest, size } = awaited.stored;
        let bare = FileData::new(size, digest, Vec::new(), Vec::new());
        let known = volume.fill.layout(awaited.stored)?.or_else(|| (!bare.is_chunked()).then(|| bare.clone()));
        match known {
            _ if !is_needed => {}
            Some(data) if index.has_all(&data)? => {
                redirected.found += 1;
                found.push(data);
            }
            known => {
                redirected.lacking += 1;
                if bare.is_chunked() {
                    cut_otherwise.insert(digest.id, known.unwrap_or(bare));
                }
            }
        }
        if found.len() >= crate::memory::batch_entries() {
            put(&mut found)?;
        }
        monitor.proceed()
    })?;
    // An archive with another key cuts a large content in other places, which only its file lists know.
    if !cut_otherwise.is_empty() {
        for (id, own) in archive.large_contents(|file| cut_otherwise.contains_key(&file.digest.id))? {
            let wanted = &cut_otherwise[&id];
            if (own.digest, own.size) == (wanted.digest, wanted.size) && index.has_all(&own)? {
                redirected.found += 1;
                redirected.lacking -= 1;
                found.push(FileData::new(own.size, own.digest, wanted.holes().to_vec(), own.chunks().to_vec()));
            }
        }
    }
    put(&mut found).map(|()| redirected)
}
