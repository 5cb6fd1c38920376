//! `--dry-run`: the same groups, guards and comparisons as a real run, with nothing changed.

use std::io;

use super::{Joined, Linker, Merger, Open, Source, hard, is_clone_of};
use crate::sys::extents::Extents;
use crate::volume::Method;
use crate::volume::bytes::equal;

pub struct Rehearsal(pub Method);

impl Linker for Rehearsal {
    fn keep(&self, _: &Merger<'_>, first: &Open) -> io::Result<Option<(Source, u64)>> {
        let gains = self.0 != Method::Clone || !Extents::of(&first.file, first.status.size)?.unplaced;
        Ok(gains.then_some((Source { stored: None, store_file: None, first: None }, 0)))
    }

    fn join(&self, merger: &Merger<'_>, source: &Source, open: &Open) -> io::Result<Joined> {
        let size = open.status.size;
        let same = match self.0 {
            Method::Hard => hard::alike(merger, source, open)?,
            Method::Clone if is_clone_of(&open.file, source.file()?, size)? => return Ok(Joined::Merged(0)),
            _ => equal(source.file()?, &open.file, size, || merger.proceed(open))?,
        };
        Ok(match self.0 {
            _ if !same => Joined::Differs,
            Method::Clone => Joined::Merged(Extents::of(&open.file, size)?.exclusive),
            _ => Joined::Merged(open.status.allocated),
        })
    }
}
