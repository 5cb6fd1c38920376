//! `--dry-run`: the same groups, guards and comparisons as a real run, with nothing changed.

use std::io;

use super::{JoinResult, LeasedFile, Linker, Merger, Original, hard, is_clone_of};
use crate::sys::extents::Extents;
use crate::volume::Method;
use crate::volume::bytes::equal;

pub struct DryRun(pub Method);

impl Linker for DryRun {
    fn keep(&self, _: &Merger<'_>, first: &LeasedFile) -> io::Result<Option<(Original, u64)>> {
        let gains = self.0 != Method::Clone || !Extents::of(&first.file, first.status.size)?.unplaced;
        Ok(gains.then_some((Original { stored: None, store_file: None, first: None }, 0)))
    }

    fn join(&self, merger: &Merger<'_>, original: &Original, open: &LeasedFile) -> io::Result<JoinResult> {
        let size = open.status.size;
        let same = match self.0 {
            Method::Hard => hard::could_share_inode(merger, original, open)?,
            Method::Clone if is_clone_of(&open.file, original.file()?, size)? => return Ok(JoinResult::Merged(0)),
            _ => equal(original.file()?, &open.file, size, || merger.proceed(open))?,
        };
        if !same {
            return Ok(JoinResult::Differs);
        }
        Ok(match self.0 {
            Method::Clone => JoinResult::Merged(Extents::of(&open.file, size)?.exclusive),
            _ => JoinResult::Merged(open.status.allocated),
        })
    }
}
