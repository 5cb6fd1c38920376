//! Blobs that are held back from the archive until it is known whether they are needed. They may be as many as a file
//! list has, so all but the first few wait in an unnamed file, sealed as the archive's own objects are.

use std::io::{self, Read, Seek, Write};

use tempfile::SpooledTempFile;

use crate::archive::objects::Objects;
use crate::error::{Context, Result};
use crate::spill::spool_directory;

const IN_MEMORY: usize = 4 << 20;
const ACTION: &str = "keep a file list in";

pub struct Held<'a> {
    objects: &'a Objects<'a>,
    spool: SpooledTempFile,
    /// Of each sealed blob.
    lengths: Vec<usize>,
}

fn place(position: usize) -> Vec<u8> {
    format!("held/{position}").into()
}

impl<'a> Held<'a> {
    pub fn new(objects: &'a Objects<'a>) -> Self {
        Self { objects, spool: tempfile::spooled_tempfile_in(IN_MEMORY, spool_directory()), lengths: Vec::new() }
    }

    pub fn push(&mut self, blob: &[u8]) -> Result<()> {
        let mut sealed = blob.to_vec();
        self.objects.sealer.seal(&place(self.lengths.len()), &mut sealed, 0);
        self.lengths.push(sealed.len());
        self.spool.write_all(&sealed).context(ACTION, spool_directory())
    }

    /// Gives the blobs back, in their order.
    pub fn release(mut self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        self.spool.rewind().context(ACTION, spool_directory())?;
        for (position, length) in self.lengths.into_iter().enumerate() {
            let mut blob = vec![0; length];
            self.spool.read_exact(&mut blob).context(ACTION, spool_directory())?;
            if !self.objects.sealer.open(&place(position), &mut blob) {
                return Err(io::Error::other("it did not read back as it was written"))
                    .context(ACTION, spool_directory());
            }
            take(&blob)?;
        }
        Ok(())
    }
}
