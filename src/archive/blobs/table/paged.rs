//! Sorted records in a file, in small pages. A look-up reads one page. Each page is under the archive's seal, so the
//! file shows nothing of an encrypted archive, and damage to it is noticed before it can give a wrong answer.

use std::fs::File;
use std::io;
use std::ops::{Range, RangeInclusive};
use std::os::unix::fs::FileExt;

use super::record::Record;
use super::scratch::Scratch;
use crate::archive::format::name::random;
use crate::archive::format::{Decode, Encode};
use crate::archive::objects::Sealer;
use crate::content::ContentId;

/// The records of one page. More would make each look-up slower, and fewer would take more memory.
const PAGE: usize = 16;
/// How many pages are read or written at once by those who go through all of them.
const STRIDE: usize = 128;

/// A page could not be read, or is not what was written.
#[derive(Debug)]
pub struct Corrupt;

impl From<Corrupt> for io::Error {
    fn from(Corrupt: Corrupt) -> Self {
        io::Error::other("a temporary file does not read back as it was written")
    }
}

/// What must be in memory to use the file.
#[derive(Clone, Encode, Decode)]
pub struct Outline {
    /// Random, so that no page of another file can stand in for one of these.
    salt: [u8; 16],
    records: u64,
    /// The prefix of the first id of each page.
    firsts: Vec<u64>,
}

pub struct Paged {
    file: File,
    sealer: Sealer,
    pub outline: Outline,
}

impl Outline {
    fn place(&self, page: usize) -> [u8; 24] {
        let mut place = [0; 24];
        place[..16].copy_from_slice(&self.salt);
        place[16..].copy_from_slice(&(page as u64).to_le_bytes());
        place
    }
}

impl Paged {
    /// The bytes that so many records will take, at most.
    pub fn length_for(records: u64) -> u64 {
        records * (Record::BYTES as u64 + 4)
    }

    /// Writes records, which come in order, into an empty file.
    pub fn write(out: &mut Scratch, sealer: &Sealer, records: impl Iterator<Item = Record>) -> io::Result<Self> {
        let mut outline = Outline { salt: random(), records: 0, firsts: Vec::new() };
        let (mut records, mut bytes) = (records.peekable(), Vec::new());
        while let Some(first) = records.peek() {
            let (page, start) = (outline.firsts.len(), bytes.len());
            outline.firsts.push(first.id.prefix());
            for record in records.by_ref().take(PAGE) {
                record.write(&mut bytes);
                outline.records += 1;
            }
            sealer.seal(&outline.place(page), &mut bytes, start);
            if outline.firsts.len().is_multiple_of(STRIDE) {
                out.append(&bytes)?;
                bytes.clear();
            }
        }
        out.append(&bytes)?;
        outline.firsts.shrink_to_fit();
        Ok(Self { file: out.file.try_clone()?, sealer: sealer.clone(), outline })
    }

    /// A file that [`write`](Self::write) made earlier.
    pub fn reopen(file: File, sealer: &Sealer, outline: Outline) -> Option<Self> {
        let is_consistent = outline.records.div_ceil(PAGE as u64) == outline.firsts.len() as u64;
        is_consistent.then(|| Self { file, sealer: sealer.clone(), outline })
    }

    pub fn len(&self) -> u64 {
        self.outline.records
    }

    /// Adds the records with this id to `found`.
    pub fn find(&self, id: ContentId, found: &mut Vec<Record>) -> Result<(), Corrupt> {
        let firsts = &self.outline.firsts;
        let after = firsts.partition_point(|&first| first < id.prefix());
        let end = after + firsts[after..].iter().take_while(|&&first| first == id.prefix()).count();
        self.read(after.saturating_sub(1)..end, |bytes| {
            if bytes.starts_with(&id.0) {
                found.push(Record::read(bytes));
            }
        })
    }

    /// Adds the first `most` records whose ids have one of these prefixes to `found`.
    pub fn find_first(
        &self,
        prefixes: RangeInclusive<u64>,
        most: usize,
        found: &mut Vec<Record>,
    ) -> Result<(), Corrupt> {
        let (firsts, enough) = (&self.outline.firsts, found.len().saturating_add(most));
        let mut page = firsts.partition_point(|first| first < prefixes.start()).saturating_sub(1);
        while found.len() < enough && firsts.get(page).is_some_and(|first| first <= prefixes.end()) {
            self.read(page..page + 1, |bytes| {
                let record = Record::read(bytes);
                if found.len() < enough && prefixes.contains(&record.id.prefix()) {
                    found.push(record);
                }
            })?;
            page += 1;
        }
        Ok(())
    }

    /// All records in order, some at a time.
    pub fn stretches(&self) -> impl Iterator<Item = Result<Vec<Record>, Corrupt>> + '_ {
        let pages = self.outline.firsts.len();
        (0..pages).step_by(STRIDE).map(move |start| {
            let mut records = Vec::new();
            self.read(start..pages.min(start + STRIDE), |bytes| records.push(Record::read(bytes)))?;
            Ok(records)
        })
    }

    fn read(&self, pages: Range<usize>, mut visit: impl FnMut(&[u8; Record::BYTES])) -> Result<(), Corrupt> {
        let offset = |page: usize| {
            let records = self.outline.records.min((page * PAGE) as u64);
            records * Record::BYTES as u64 + (page * self.sealer.overhead()) as u64
        };
        let mut bytes = vec![0; (offset(pages.end) - offset(pages.start)) as usize];
        self.file.read_exact_at(&mut bytes, offset(pages.start)).map_err(|_| Corrupt)?;
        for (number, sealed) in pages.zip(bytes.chunks(PAGE * Record::BYTES + self.sealer.overhead())) {
            let mut page = sealed.to_vec();
            if !self.sealer.open(&self.outline.place(number), &mut page) {
                return Err(Corrupt);
            }
            page.as_chunks().0.iter().for_each(&mut visit);
        }
        Ok(())
    }
}
