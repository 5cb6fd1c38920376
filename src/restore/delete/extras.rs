//! Finds the names that DEST has and the set lacks, by merging each directory's listing with the set's entries.

use std::ffi::OsStr;
use std::io;
use std::path::PathBuf;

use super::remover::Remover;
use super::scope::{Fate, Ruling};
use crate::archive::Listed;
use crate::error::Result;
use crate::source::set::SetSource;
use crate::text::shown;
use crate::tree::Names;
use crate::tree::create::is_temporary;

/// A directory that both have.
struct Shared<'a> {
    ruling: Ruling<'a>,
    /// The device that it was on, as the set numbers them.
    device: u64,
    /// What DEST has in it, and how far the merge has come in that.
    names: Names,
    next: usize,
    extras: Names,
    /// A name of the set that leads to a file here, and is not listed. So that file is listed under another spelling.
    folded: Option<Box<OsStr>>,
}

struct Merge<'r, 'a> {
    remover: &'r mut Remover<'a>,
    /// The set's open directories, from the root down; `None` for one that DEST lacks or that cannot be read.
    open: Vec<Option<Shared<'a>>>,
    /// Of the last of them.
    path: PathBuf,
}

/// The source must not be filtered: an entry that it did not give would be taken for one that the set lacks.
pub fn remove_extras(mut source: SetSource, remover: &mut Remover) -> Result<()> {
    let mut merge = Merge { remover, open: Vec::new(), path: PathBuf::new() };
    loop {
        let next = source.next_entry()?;
        // So would one that damage hides. No directory's extras go before all of its entries have been seen.
        source.damage().map_or(Ok(()), Err)?;
        merge.remover.monitor.proceed()?;
        let Some(selected) = next else { return merge.close_down_to(0) };
        merge.close_down_to(selected.listed.depth)?;
        merge.take(selected.listed);
    }
}

impl<'a> Merge<'_, 'a> {
    fn take(&mut self, Listed { depth, entry, .. }: Listed) {
        let root = self.remover.scope.root;
        if let Some(Some(parent)) = self.open.last_mut()
            && parent.ruling.is_open()
            && !parent.advance_to(Some(&entry.name))
            && root.status(&self.path.join(&*entry.name)).is_ok()
        {
            parent.folded.get_or_insert(entry.name.clone());
        }
        if entry.is_directory() {
            if depth > 0 {
                self.path.push(&*entry.name);
            }
            let shared = self.enter(entry.stamp.device).unwrap_or_else(|error| {
                self.remover.fail(&self.path, &error);
                None
            });
            self.open.push(shared);
        }
    }

    fn enter(&mut self, device: u64) -> io::Result<Option<Shared<'a>>> {
        let scope = self.remover.scope;
        let above = self.open.last().map(|parent| parent.as_ref().map(|parent| parent.ruling));
        let was_boundary = matches!(self.open.last(), Some(Some(parent)) if parent.device != device);
        let mut ruling = match above {
            None => scope.of_root()?,
            Some(None) => return Ok(None),
            Some(Some(above)) if above.is_barred() => return Ok(None),
            Some(Some(above)) => match scope.root.status(&self.path)? {
                found if found.file_type.is_dir() => scope.of(above, &self.path, &found, was_boundary),
                // Only in a dry run, which has not replaced it.
                _ => return Ok(None),
            },
        };
        let names = scope.list(&mut ruling, &self.path)?;
        if let Fate::Keep(why) = ruling.fate()
            && !above.flatten().is_some_and(|above| matches!(above.fate(), Fate::Keep(_)))
        {
            self.remover.keep(&self.path, why);
        }
        Ok(Some(Shared { ruling, device, names, next: 0, extras: Names::default(), folded: None }))
    }

    fn close_down_to(&mut self, depth: usize) -> Result<()> {
        while self.open.len() > depth {
            if let Some(mut shared) = self.open.pop().flatten() {
                shared.advance_to(None);
                match shared.folded {
                    _ if shared.extras.len() == 0 => {}
                    None => drop(self.remover.remove(&self.path, shared.ruling, shared.extras)?),
                    Some(name) => self.remover.monitor.left_out(
                        &self.remover.scope.root.display(&self.path),
                        &format!("it has {} under another spelling, so nothing in it is deleted", shown(name)),
                    ),
                }
            }
            self.path.pop();
        }
        Ok(())
    }
}

impl Shared<'_> {
    /// Takes all names before this one for extras, or without one all that are left. Says whether it is listed.
    fn advance_to(&mut self, name: Option<&OsStr>) -> bool {
        while self.next < self.names.len() {
            let listed = self.names.get(self.next);
            if name.is_some_and(|name| name < listed) {
                break;
            }
            self.next += 1;
            if name == Some(listed) {
                return true;
            }
            // Another restore may be writing that. One that is not has had its leftovers removed by now.
            if !is_temporary(listed) {
                self.extras.push(listed).expect("the listing had room for it");
            }
        }
        false
    }
}
