//! `copy_file_range`, through which `cp` of a link makes a link.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fuser::INodeNo;
use rustix::io::Errno;

use super::access::despite_mode;
use super::backpointers::Backpointers;
use super::handles::Handles;
use super::link::OpenLink;
use super::nodes::Nodes;
use super::real_file::{RealFile, in_use};
use super::store_file::StoreFile;
use crate::error::Error;
use crate::sys::lease::is_only_user;
use crate::volume::Volume;
use crate::volume::{Stub, convert};

/// Answers `copy_file_range`.
pub struct RangeCopier {
    pub volume: Arc<Volume>,
    pub nodes: Arc<Nodes>,
    pub handles: Arc<Handles>,
    pub backpointers: Arc<Backpointers>,
}

impl RangeCopier {
    /// Copies from a file and offset to another. On `EOPNOTSUPP` the kernel copies by reading and writing.
    pub fn copy(&self, (source, from): (INodeNo, u64), (target, to): (INodeNo, u64), length: u64) -> io::Result<u64> {
        // One file is locked at a time, so copies in opposite directions cannot block each other.
        let (file, size, link) = {
            let node = self.nodes.get(source)?;
            let slot = node.read();
            let RealFile { file, link, .. } = in_use(slot.as_ref())?;
            let link = link.as_ref().map(|link| (link.stub.clone(), link.store.clone()));
            (file.try_clone()?, file.metadata()?.len(), link)
        };
        let length = length.min(size.saturating_sub(from));
        if length == 0 {
            return Ok(0);
        }
        self.handles.change(target, false, |opened| match link {
            None if opened.link.is_none() => {
                let mut from = from;
                let mut to = to;
                Ok(rustix::fs::copy_file_range(file, Some(&mut from), &opened.file, Some(&mut to), length as usize)?
                    as u64)
            }
            Some((stub, store)) if stub.partial.is_none() && from == to => {
                if self.share(target, opened, &stub, store, from..from + length)? {
                    Ok(length)
                } else {
                    Err(Errno::OPNOTSUPP.into())
                }
            }
            _ => Err(Errno::OPNOTSUPP.into()),
        })
    }

    /// Makes the target a link that takes `range` from the store file of `source`. Returns false if that cannot be
    /// done.
    fn share(
        &self,
        id: INodeNo,
        target: &mut RealFile,
        source: &Stub,
        store: StoreFile,
        range: Range<u64>,
    ) -> io::Result<bool> {
        if target.link.is_none() {
            // Passthrough would read a stub's zeros, and a mapping made with it outlives its handle.
            if target.file.metadata()?.len() > 0 || target.backing.is_some() || !is_only_user(&target.file) {
                return Ok(false);
            }
            let Some(stub) = self.new_link(id, &target.file, source)? else { return Ok(false) };
            let link = target.link.insert(OpenLink::new(stub, store));
            if range == (0..source.size) {
                return Ok(true);
            }
            link.truncate(&target.file, 0)?;
        }
        match target.link.as_mut().filter(|link| link.stub.digest == source.digest) {
            Some(link) => link.append_from_store(&target.file, range),
            None => Ok(false),
        }
    }

    /// Makes an empty file a link to the content of `source`. Returns `None` while another command has the volume's
    /// lock, or if the store file was deleted with the source's last name.
    fn new_link(&self, id: INodeNo, empty: &File, source: &Stub) -> io::Result<Option<Stub>> {
        let link = || match convert::new_link(&self.volume, empty, source.digest, source.size, &self.nodes.path(id)) {
            Ok(stub) => Ok(Some(stub)),
            Err(Error::Io { source, .. }) => Err(source),
            Err(other) => Err(io::Error::other(other)),
        };
        let is_kept = || {
            self.volume.store.has(source.digest.id)
                || self.volume.fill.get(source.stored()).is_ok_and(|it| it.is_some())
        };
        let made = self.backpointers.with_lock(|_| if is_kept() { despite_mode(empty, link) } else { Ok(None) });
        made.unwrap_or(Ok(None))
    }
}
