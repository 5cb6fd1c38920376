//! What one file of the tree is, given the store and its backpointer.

use std::collections::HashSet;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use super::depth::Depth;
use super::store::StoreFile;
use super::survey::{Condition, FoundLink, Survey};
use crate::content::ContentId;
use crate::monitor::Monitor;
use crate::sys::extents::Extents;
use crate::tree::meta::{Inode, LINK_XATTR};
use crate::tree::{EntryId, Status};
use crate::volume::bytes::{digest_unless_lost, is_blank};
use crate::volume::catalog::{Backpointer, Mark, Paths, Stored};
use crate::volume::merge::is_clone_of;
use crate::volume::{FileKey, LinkId, Method, Stub, Volume};

pub enum Verdict {
    Plain,
    /// The file is plain, but has a `user.sis` xattr.
    Stray,
    Link(FoundLink),
    /// The file is a stub that cannot be read. This holds the cause, and the content that the stub names.
    Broken(String, Option<ContentId>),
}

pub struct Classifier<'a> {
    survey: &'a Survey<'a>,
    paths: &'a Paths,
    monitor: &'a dyn Monitor,
    sizes: HashSet<u64>,
    /// The store files that have a fingerprint, sorted by fingerprint and then by size.
    by_extents: Vec<&'a StoreFile>,
}

/// Returns whether a file is all zeros and has the size of `stored`, while `stored` itself is not all zeros.
pub fn could_be_stub_of(volume: &Volume, file: &File, stored: Stored) -> bool {
    let sized = stored.size > 0 && file.metadata().is_ok_and(|found| found.len() == stored.size);
    let written_to = Stub::read(file).is_ok_and(|stub| stub.is_some_and(|stub| stub.partial.is_some()));
    sized
        && !written_to
        && !Stub::has_own_zeros(file)
        && is_blank(file, stored.size).unwrap_or(false)
        && !volume.store.is_zeros(stored.digest, stored.size)
}

impl<'a> Classifier<'a> {
    pub fn new(survey: &'a Survey<'a>, paths: &'a Paths, monitor: &'a dyn Monitor) -> Self {
        let mut by_extents: Vec<_> = survey.store.iter().filter(|file| file.fingerprint.is_some()).collect();
        by_extents.sort_unstable_by_key(|file| (file.fingerprint, file.stored.size));
        let mut sizes = HashSet::new();
        // `collect` would reserve room for one size per file, though many files share a size.
        for file in survey.store.iter() {
            sizes.insert(file.stored.size);
        }
        Self { survey, paths, monitor, sizes, by_extents }
    }

    pub fn classify(&self, id: EntryId, key: FileKey, row: Option<&Backpointer>) -> io::Result<Verdict> {
        let Survey { volume, tree, depth, .. } = self.survey;
        let could_be_link = match volume.method {
            _ if row.is_some() => true,
            _ if *depth == Depth::KnownLinks => false,
            Method::Stub => true,
            Method::Clone => self.sizes.contains(&tree[id].size()),
            Method::Hard => false,
        };
        if !could_be_link {
            return Ok(Verdict::Plain);
        }
        let path = tree.path(id);
        let file = volume.tree.read(&path)?;
        let status = Status::of(&file)?;
        if status.stamp.identity() != tree[id].stamp.identity() {
            return Ok(Verdict::Plain);
        }
        let mut verdict = match volume.method {
            Method::Stub => self.classify_stub(id, key, &file, &status, row)?,
            _ => self.classify_clone(id, key, &file, &status, row)?.map_or(Verdict::Plain, Verdict::Link),
        };
        if let Verdict::Link(found @ FoundLink { condition: Condition::Sound, .. }) = &mut verdict {
            found.condition = match row.filter(|row| (row.link, row.stored) == (found.link, found.stored)) {
                Some(row) if row.mark == found.mark && self.paths.path(&row.entry) == path => Condition::Sound,
                Some(_) => Condition::Touched,
                // The filter drops a backpointer just after its link has gone.
                None if volume.mounted.is_some() && !is_still_stub(&file, found.link)? => return Ok(Verdict::Plain),
                None => Condition::Unrecorded,
            };
        }
        Ok(verdict)
    }

    fn classify_stub(
        &self,
        id: EntryId,
        key: FileKey,
        file: &File,
        status: &Status,
        row: Option<&Backpointer>,
    ) -> io::Result<Verdict> {
        let volume = self.survey.volume;
        let link = |link, stored, condition| {
            Verdict::Link(FoundLink { id, link, stored, mark: Mark::if_reliable(status), condition })
        };
        let from_backpointer = || {
            let row = row.filter(|row| could_be_stub_of(volume, file, row.stored))?;
            let suspected = row.link == LinkId::of_suspect(key);
            Some(link(row.link, row.stored, if suspected { Condition::Suspect } else { Condition::Lost }))
        };
        let (stub, copied) = match volume.stub(file, status) {
            Ok(Some(found)) => found,
            Ok(None) => {
                let stray = Inode::Open(file.as_fd()).xattr(LINK_XATTR)?.is_some_and(|it| it != Stub::OWN_ZEROS);
                return Ok(from_backpointer().unwrap_or(if stray { Verdict::Stray } else { Verdict::Plain }));
            }
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                let content = Stub::read(file)?.map(|stub| stub.digest.id);
                return Ok(from_backpointer().unwrap_or(Verdict::Broken(error.to_string(), content)));
            }
            Err(error) => return Err(error),
        };
        let stored = Stored { digest: stub.digest, size: stub.size };
        let store_file = self.survey.store.get(stored.digest.id);
        let refused = store_file.is_some_and(|file| file.sound && file.stored != stored);
        let contradicted = (refused || store_file.is_none()) && row.is_some_and(|row| row.stored != stored);
        if contradicted && let Some(verdict) = from_backpointer() {
            return Ok(verdict);
        }
        Ok(if refused {
            Verdict::Broken("it has a wrong signature".into(), Some(stored.digest.id))
        } else if copied {
            link(LinkId::new(key), stored, Condition::Copied { serial: stub.link.serial })
        } else {
            link(stub.link, stored, Condition::Sound)
        })
    }

    fn classify_clone(
        &self,
        id: EntryId,
        key: FileKey,
        file: &File,
        status: &Status,
        row: Option<&Backpointer>,
    ) -> io::Result<Option<FoundLink>> {
        let survey = self.survey;
        let size = status.size;
        let found =
            |stored, mark, condition| Ok(Some(FoundLink { id, link: LinkId::of_clone(key), stored, mark, condition }));
        let untouched = row.is_some_and(|row| row.mark == Some(Mark::of(status)));
        let mark = if untouched { Some(Mark::of(status)) } else { Mark::if_reliable(status) };
        let fingerprint = Extents::of(file, size)?.fingerprint();
        let sharing = self.by_extents.binary_search_by_key(&(fingerprint, size), |it| (it.fingerprint, it.stored.size));
        if let Ok(stored) = sharing.map(|at| self.by_extents[at].stored) {
            return found(stored, mark, if survey.is_sound(stored) { Condition::Sound } else { Condition::Corrupt });
        }
        let Some(&Backpointer { stored, mark: old_mark, .. }) = row.filter(|row| row.stored.size == size) else {
            return Ok(None);
        };
        let sound = survey.is_sound(stored);
        if sound
            && fingerprint.is_none()
            && is_clone_of(file, &survey.volume.store.open_unchecked(stored.digest.id)?, size)?
        {
            return found(stored, mark, Condition::Sound);
        } else if sound && !untouched {
            return Ok(None);
        } else if survey.depth != Depth::Full {
            return found(stored, old_mark, Condition::Sound);
        }
        if digest_unless_lost(file, size, self.monitor)? == Some(stored.digest) {
            found(stored, mark, Condition::Unshared)
        } else if untouched && Some(Mark::of(&Status::of(file)?)) == mark {
            found(stored, mark, Condition::Corrupt)
        } else {
            Ok(None)
        }
    }
}

fn is_still_stub(file: &File, link: LinkId) -> io::Result<bool> {
    Ok(Status::of(file)?.stamp.names > 0 && Stub::read(file)?.is_some_and(|stub| stub.link == link))
}
