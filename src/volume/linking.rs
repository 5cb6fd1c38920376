//! Making many new links. Their backpointers follow in batches, and until the last is written the catalog says that
//! it may lack some, so that no store file is deleted on its word.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;

use super::catalog::{Mark, Stored, Trust};
use super::{LinkId, Lock, Method, Stub, Volume};
use crate::error::Result;
use crate::parallel::lock;
use crate::tree::Status;

const BATCH: usize = 16_384;

type Row = (LinkId, Stored, Option<Mark>, PathBuf);

pub struct Linking<'a> {
    pub volume: &'a Volume,
    trust_before: Trust,
    rows: Mutex<Vec<Row>>,
}

impl<'a> Linking<'a> {
    pub fn begin(volume: &'a Volume, _: &'a Lock) -> Result<Self> {
        let trust_before = volume.write_catalog(|catalog| {
            let trust = catalog.trust()?;
            if trust == Trust::Complete { catalog.set_trust(Trust::Linking) } else { Ok(()) }.map(|()| trust)
        })?;
        Ok(Self { volume, trust_before, rows: Mutex::default() })
    }

    /// Makes a new, empty and writable file a link. `source` is the store file, or a clone of it.
    pub fn link(&self, file: &File, source: &File, Stored { digest, size }: Stored) -> io::Result<LinkId> {
        let key = self.volume.key(file, &Status::of(file)?);
        if self.volume.method == Method::Clone {
            rustix::fs::ioctl_ficlone(file, source)?;
            return Ok(LinkId::of_clone(key));
        }
        let stub = Stub { digest, size, link: LinkId::new(key), partial: None };
        stub.write(file)?;
        file.set_len(size).map(|()| stub.link)
    }

    /// To be called once a link has its metadata and its name, `path` in the tree.
    pub fn record(&self, link: LinkId, stored: Stored, file: &File, path: PathBuf) -> Result<()> {
        let mark = Status::of(file).ok().and_then(|status| Mark::if_telling(&status));
        let mut rows = lock(&self.rows);
        rows.push((link, stored, mark, path));
        let full = if rows.len() >= BATCH { std::mem::take(&mut *rows) } else { Vec::new() };
        drop(rows);
        if full.is_empty() { Ok(()) } else { self.write(full, None) }
    }

    /// To be called once every link is recorded. If this never is, the next command walks the volume.
    pub fn finish(self) -> Result<()> {
        let rows = std::mem::take(&mut *lock(&self.rows));
        self.write(rows, Some(self.trust_before))?;
        self.volume.replenish_reserve();
        Ok(())
    }

    fn write(&self, mut rows: Vec<Row>, trust: Option<Trust>) -> Result<()> {
        rows.sort_unstable_by_key(|(link, ..)| link.file);
        self.volume.write_catalog(|catalog| {
            let mut numbers = std::collections::HashMap::new();
            for (link, stored, mark, path) in &rows {
                let known = numbers.get(stored).copied();
                let number = known.map_or_else(|| catalog.add_content(*stored, None), Ok)?;
                numbers.insert(*stored, number);
                catalog.add_backpointer(*link, number, *mark, path)?;
            }
            trust.map_or(Ok(()), |trust| catalog.set_trust(trust))
        })
    }
}
