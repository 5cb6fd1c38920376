//! Keeps the catalog true to the links, because a mistake in it could cost a store file or a file's bytes.

use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex};

use fuser::INodeNo;

use super::access::{despite_mode, read_stub};
use super::check::Checks;
use super::jobs::Job;
use super::jobs::JobQueue;
use super::node::{Name, Node};
use super::nodes::Nodes;
use crate::parallel::lock;
use crate::tree::Status;
use crate::volume::Volume;
use crate::volume::catalog::{Rename, Trust};
use crate::volume::{FileKey, LinkId, Lock};

/// Follows what becomes of links, and has the worker bring their backpointers up to date.
pub struct Backpointers {
    pub volume: Arc<Volume>,
    pub nodes: Arc<Nodes>,
    pub jobs: JobQueue,
    pub checks: Arc<Checks>,
    pub read_only: bool,
    /// The filter's threads take the volume's lock in turn, so that only another command can be in their way.
    pub turn: Mutex<()>,
}

impl Backpointers {
    fn key(&self, file: &File) -> io::Result<FileKey> {
        Ok(self.volume.key(file, &Status::of(file)?))
    }

    /// Returns whether the backpointer `link` belongs to `file`. A stub that was copied beneath the mount names its
    /// original's backpointer.
    pub fn owns(&self, file: &File, link: LinkId) -> bool {
        self.key(file).is_ok_and(|key| key == link.file)
    }

    /// Asks the worker to drop the backpointer of `file`, which has stopped being a link.
    pub fn unlinked(&self, file: &File, link: LinkId) {
        if self.owns(file, link) {
            self.jobs.send(Job::Unlinked(link));
        }
    }

    /// Makes sure that an opened link has a backpointer. If it has none, the catalog loses its trust, so that no store
    /// file is deleted until a check has found all links.
    pub fn verify(&self, id: INodeNo, link: Option<LinkId>) {
        let known = |link: LinkId| self.volume.read_catalog(|catalog| catalog.has_backpointer(link.file));
        if self.read_only || link.is_some_and(|link| known(link).unwrap_or(false)) {
            return;
        }
        // It may have stopped being a link since it was opened.
        let stub = self.nodes.inspect(id, read_stub);
        if stub.is_ok_and(|stub| stub.is_none()) {
            return;
        }
        // A failure is harmless: if the catalog cannot be written, no backpointer can be dropped either.
        let _ = self.volume.write_catalog(|catalog| match catalog.trust()? {
            Trust::Complete => catalog.set_trust(Trust::Linking),
            _ => Ok(()),
        });
        self.checks.suspect(id, "it is a link with no backpointer");
    }

    /// Counts lookups that the kernel forgot. A deleted link keeps its backpointer until its last lookup is forgotten,
    /// because only then can nobody open it any more.
    pub fn forget(&self, id: INodeNo, lookups: u64) {
        if let Some(node) = self.nodes.forget(id, lookups) {
            self.drop_if_deleted(&node);
        }
    }

    pub fn drop_if_deleted(&self, node: &Node) {
        if let Some(file) = node.deleted()
            && let Ok(Some(stub)) = despite_mode(file, || read_stub(file))
        {
            self.unlinked(file, stub.link);
        }
    }

    /// Tells the catalog the new path of a link or a directory.
    pub fn renamed(&self, file: &File, from: &Name, to: &Name) {
        let matters = file.metadata().is_ok_and(|status| status.is_dir()) || matches!(read_stub(file), Ok(Some(_)));
        if matters && let Ok(file) = self.key(file) {
            let path = |(parent, name): &Name| self.nodes.path(*parent).join(name);
            self.jobs.send(Job::Renamed(Rename { file, from: path(from), to: path(to) }));
        }
    }

    /// Runs `work` under the volume's lock, unless another command has that. The filter never waits for one.
    pub fn with_lock<T>(&self, work: impl FnOnce(&Lock) -> T) -> Option<T> {
        let _turn = lock(&self.turn);
        self.volume.try_lock().ok().flatten().map(|held| work(&held))
    }
}
