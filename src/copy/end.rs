//! The two ends of a copy.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use crate::content::Digest;
use crate::tree::{Root, Status};
use crate::volume::{Content, Volume};

/// A path below a root, which is a volume's tree or the directory above.
pub struct End<'a> {
    pub volume: Option<&'a Volume>,
    pub root: &'a Root,
    pub path: PathBuf,
}

impl<'a> End<'a> {
    pub fn inside(volume: &'a Volume, path: &Path) -> Self {
        Self { volume: Some(volume), root: &volume.tree, path: path.into() }
    }

    pub fn is_in(&self, volume: &Volume) -> bool {
        self.volume.is_some_and(|own| std::ptr::eq(own, volume))
    }

    /// What messages call it.
    pub fn shown(&self) -> PathBuf {
        self.root.display(&self.path)
    }

    /// The path of the directory that it lies in.
    pub fn above(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    pub fn content(&self, file: &File, status: &Status) -> io::Result<Content> {
        self.volume.map_or(Ok(Content::Plain), |volume| volume.fetched_content(file, status))
    }

    /// Of the true bytes of the regular file at `path`.
    pub fn digest(&self, path: &Path) -> io::Result<Digest> {
        let file = self.root.read(path)?;
        let status = Status::of(&file)?;
        self.content(&file, &status)?.digest(&file, status.size, &mut Vec::new())
    }
}
