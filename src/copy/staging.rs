//! The directory that the copy of a tree is made in. It disappears unless it is published.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use super::end::End;
use crate::error::{Context, Result};
use crate::sink::directory::UNFINISHED;
use crate::tree::create::{self, Existing};
use crate::tree::meta::{Inode, proc_path};
use crate::tree::{Root, Selection};
use crate::volume::scan::Scan;

pub struct Staging<'a> {
    /// Messages call it by the name that it will get.
    pub root: Root,
    above: &'a Root,
    dest: &'a End<'a>,
    /// Tells other processes that this is no leftover. `None` once the copy has its name.
    lock: Option<File>,
}

impl<'a> Staging<'a> {
    /// The name follows from the final one, so that the next run finds what a killed one left.
    pub fn name(dest: &End) -> OsString {
        let name = dest.path.file_name().unwrap_or_default();
        format!(".sis-copy-{}", &blake3::hash(name.as_encoded_bytes()).to_hex()[..16]).into()
    }

    /// `above` is the directory that `dest` lies in.
    pub fn make(above: &'a Root, dest: &'a End<'a>) -> Result<Self> {
        let (name, shown) = (Self::name(dest), dest.shown());
        remove(above, &name).context("remove what an earlier copy left for", &shown)?;
        rustix::fs::mkdirat(above, &name, UNFINISHED.into()).context("create", &shown)?;
        let lock = above.read(name.as_ref()).context("open", &shown)?;
        lock.try_lock().context("lock", &shown)?;
        let root = Root::new(above.directory(name.as_ref()).context("open", &shown)?, &shown);
        Ok(Self { root, above, dest, lock: Some(lock) })
    }

    pub fn publish(mut self) -> Result<()> {
        let name = self.dest.path.file_name().unwrap_or_default();
        create::rename(self.above.as_fd(), &Self::name(self.dest), name, Existing::Keep)
            .context("create", self.dest.shown())?;
        self.lock = None;
        Ok(())
    }
}

impl Drop for Staging<'_> {
    fn drop(&mut self) {
        if let Some(lock) = self.lock.take() {
            drop(lock);
            let _ = remove(self.above, &Self::name(self.dest));
        }
    }
}

/// Removes an unfinished tree, unless another process is at work on it.
fn remove(above: &Root, name: &OsStr) -> io::Result<()> {
    let top = match above.read(Path::new(name)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        other => other?,
    };
    top.try_lock()?;
    let root = Root::new(top.into(), Path::new(name));
    let directories = Scan::of(&root, &Selection::everything(), &|_, _, status| status.file_type.is_dir(), &());
    for tree in directories.iter().map(|scan| &scan.tree) {
        tree.ids().try_for_each(|id| Inode::Open(root.read(&tree.path(id))?.as_fd()).set_mode(0o700))?;
    }
    std::fs::remove_dir_all(proc_path(above.as_fd()).join(name))
}
