//! Keeping the catalog true to the links, where a mistake in it could cost a store file or a file's bytes.

use std::fs::File;
use std::io;

use fuser::INodeNo;

use super::Filter;
use super::worker::Job;
use crate::tree::Status;
use crate::volume::catalog::Trust;
use crate::volume::{FileKey, LinkId};

impl Filter {
    pub(super) fn key(&self, file: &File) -> io::Result<FileKey> {
        Ok(self.volume.key(file, &Status::of(file)?))
    }

    /// False for a stub that was copied beneath the mount: the backpointer that it names is its original's.
    pub(super) fn owns(&self, file: &File, link: LinkId) -> bool {
        self.key(file).is_ok_and(|key| key == link.file)
    }

    /// Has the backpointer dropped of a link that `file` no longer is.
    pub(super) fn unlinked(&self, file: &File, link: LinkId) {
        if self.owns(file, link) {
            self.worker.send(Job::Unlinked(link));
        }
    }

    /// If a link has no backpointer, no store file may go until a check has found all links.
    pub(super) fn verify(&self, id: INodeNo, link: Option<LinkId>) {
        let known = |link: LinkId| self.volume.read_catalog(|catalog| catalog.link_mark(link.file));
        if self.read_only || link.is_some_and(|link| known(link).is_ok_and(|found| found.is_some())) {
            return;
        }
        // It may have stopped being a link since it was opened.
        let stub = self.inspect(id, super::access::read_stub);
        if stub.is_ok_and(|stub| stub.is_none()) {
            return;
        }
        // A catalog that cannot be written lets no backpointer go either.
        let _ = self.volume.write_catalog(|catalog| match catalog.trust()? {
            Trust::Complete => catalog.set_trust(Trust::Linking),
            _ => Ok(()),
        });
        self.suspect(id, "it is a link with no backpointer");
    }
}
