//! What of the source is copied, and what is said of the rest.

use std::ffi::OsStr;
use std::io;
use std::path::Path;

use rustix::fs::FileType;

use super::end::End;
use crate::monitor::Monitor;
use crate::text::{cause, cause_at, shown};
use crate::tree::subvolume::is_holder;
use crate::tree::{Admit, Status, Visitor};
use crate::volume::{PRIVATE, Volume};

pub struct Steering<'a> {
    pub end: &'a End<'a>,
    /// The name that the copy has while it is made. It may be made inside the source.
    pub staging: &'a OsStr,
    pub monitor: &'a dyn Monitor,
}

impl Visitor for Steering<'_> {
    fn admit(&self, directory: &Path, _: &Status, name: &OsStr, status: &Status) -> Admit {
        let End { volume, root, path: top } = self.end;
        let path = directory.join(name);
        let cause = match status.file_type {
            FileType::Directory if name == PRIVATE && Volume::is_marked(root, directory) => return Admit::Skip,
            FileType::Socket => {
                self.monitor.warn(&format!("skipped {}: it is a socket", shown(root.display(&path))));
                return Admit::Skip;
            }
            _ if top.starts_with(&path) => return Admit::Whole,
            FileType::Directory if name == self.staging || is_holder(name, status) => return Admit::Skip,
            _ if status.is_mount_point && volume.is_some() => "it is a mount point",
            FileType::Directory if Volume::hides_its_tree(root, &path) => {
                "it is a stub volume that is not mounted; copy it by itself"
            }
            _ => return Admit::Whole,
        };
        self.monitor.left_out(&root.display(&path), cause);
        Admit::Skip
    }

    fn unreadable(&self, path: &Path, error: &io::Error) {
        let path = self.end.root.display(path);
        self.monitor.left_out(&path, &cause_at(&path, error));
    }

    fn lacks_xattrs(&self, path: &Path, error: &io::Error) {
        warn_of_xattrs(&self.end.root.display(path), error, self.monitor);
    }
}

pub fn warn_of_xattrs(path: &Path, error: &io::Error, monitor: &dyn Monitor) {
    monitor.warn(&format!("could not read the xattrs of {}: {}; all else is copied", shown(path), cause(error)));
}
