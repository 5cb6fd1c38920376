//! Gives inodes their metadata, and keeps count of what could not be set, for one warning at the end.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;

use crate::monitor::Monitor;
use crate::parallel::lock;
use crate::text::{count, shown};
use crate::tree::Meta;
use crate::tree::create::not_kept;
use crate::tree::meta::Inode;

#[derive(Default)]
pub struct Metadata {
    /// Whether all is written to one native file system, which spares each file three system calls.
    pub is_native: bool,
    /// The owner and group that every new inode has from the start, where that is known.
    born_as: Option<(u32, u32)>,
    refusals: Mutex<Refusals>,
}

#[derive(Default)]
struct Refusals {
    entries: u64,
    first: Option<PathBuf>,
    kinds: BTreeSet<&'static str>,
}

impl Metadata {
    /// Says what is known of the inodes that come from now on.
    pub fn expect(&mut self, is_native: bool, born_as: Option<(u32, u32)>) {
        self.is_native = is_native;
        self.born_as = born_as;
    }

    /// Fails if the inode is seen not to have this size.
    pub fn apply(
        &self,
        inode: Inode,
        meta: &Meta,
        size: Option<u64>,
        path: impl FnOnce() -> PathBuf,
    ) -> io::Result<()> {
        // All that Linux mounts natively hold the times from 1970 to 2038.
        let refused = if self.is_native && (0..=i64::from(i32::MAX)).contains(&{ meta.mtime.seconds }) {
            inode.apply_on_trust(meta, self.born_as)?
        } else {
            let (refused, status) = inode.apply_and_look(meta, self.born_as)?;
            if size.is_some_and(|size| size != status.size) {
                return Err(not_kept());
            }
            refused
        };
        let kinds =
            [(refused.owner, "owner"), (refused.mode, "mode"), (refused.xattrs, "xattrs"), (refused.mtime, "mtime")];
        if kinds.iter().any(|&(is_refused, _)| is_refused) {
            let path = path();
            let mut refusals = lock(&self.refusals);
            refusals.entries += 1;
            refusals.kinds.extend(kinds.into_iter().filter(|&(is_refused, _)| is_refused).map(|(_, kind)| kind));
            if refusals.first.as_ref().is_none_or(|first| path.as_os_str() < first.as_os_str()) {
                refusals.first = Some(path);
            }
        }
        Ok(())
    }

    pub fn warn_of_refusals(&self, monitor: &dyn Monitor) {
        let Refusals { entries, first: Some(first), kinds } = &*lock(&self.refusals) else { return };
        let why = if rustix::process::geteuid().is_root() {
            "the file system refused"
        } else {
            "that needs root, or another file system"
        };
        let kinds = Vec::from_iter(kinds.iter().copied()).join(" and ");
        let (entries, first) = (count(*entries, "entry"), shown(first));
        monitor.warn(&format!("could not set the {kinds} of {entries}, such as {first}: {why}; the data is written"));
    }
}
