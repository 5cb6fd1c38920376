//! `.sis/volume`, the few lines of text that make a directory a volume.

use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;

use crate::error::VolumeError;
use crate::tree::Root;
use crate::tree::create::{Existing, Staged, sync_directory};

pub const NAME: &str = "volume";
const FORMAT: u32 = 1;
/// Only a volume that is filling has this format, so that a sis which knows of no fill refuses it.
const FILLING_FORMAT: u32 = 2;

/// What a link is in a volume.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Clone,
    Stub,
    Hard,
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Method::Clone => "clone",
            Method::Stub => "stub",
            Method::Hard => "hard",
        }
    }
}

/// Whether a stub volume's tree is all in one place, and has all its contents.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TreeState {
    MovingIn,
    Ready,
    Filling,
    MovingOut,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Marker {
    pub method: Method,
    pub state: TreeState,
}

impl Marker {
    fn text(self) -> String {
        let (format, state) = match self.state {
            TreeState::MovingIn => (FORMAT, "moving-in"),
            TreeState::Ready => (FORMAT, "ready"),
            TreeState::Filling => (FILLING_FORMAT, "filling"),
            TreeState::MovingOut => (FORMAT, "moving-out"),
        };
        format!("sis volume\nformat {format}\nmethod {}\nstate {state}\n", self.method.name())
    }

    /// Parses a marker. Returns `None` if the text is not one.
    pub fn parse(text: &[u8]) -> Option<Result<Self, VolumeError>> {
        let format = str::from_utf8(text).ok()?.strip_prefix("sis volume\nformat ")?.lines().next()?.parse().ok()?;
        let filling = Self { method: Method::Stub, state: TreeState::Filling };
        if text == filling.text().as_bytes() {
            return Some(Ok(filling));
        } else if format > FORMAT {
            return Some(Err(VolumeError::Newer(format)));
        }
        let in_each_state =
            |method| [TreeState::MovingIn, TreeState::Ready, TreeState::MovingOut].map(|state| Self { method, state });
        let mut all = [Method::Clone, Method::Stub, Method::Hard].into_iter().flat_map(in_each_state);
        all.find(|marker| marker.text().as_bytes() == text).map(Ok)
    }

    /// Reads the start of the marker file in the directory `private` below `root`. Returns no bytes if there is no such
    /// file.
    pub fn read(root: &Root, private: &Path) -> io::Result<Vec<u8>> {
        let mut text = Vec::new();
        match root.read(&private.join(NAME)) {
            Ok(file) if file.metadata()?.is_file() => drop(file.take(1024).read_to_end(&mut text)?),
            Err(error) if !super::is_absent(&error) => return Err(error),
            _ => {}
        }
        Ok(text)
    }

    /// Writes the marker in one durable step.
    pub fn write(self, private: &Root, existing: Existing) -> io::Result<()> {
        let mut staged = Staged::new(private.as_fd())?;
        staged.file.write_all(self.text().as_bytes())?;
        staged.file.sync_all()?;
        staged.publish(NAME.as_ref(), existing)?;
        sync_directory(private)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_text_is_a_marker() {
        let parsed = Marker::parse(b"sis volume\nformat 1\nmethod stub\nstate ready\n");
        assert_eq!(parsed.unwrap().unwrap(), Marker { method: Method::Stub, state: TreeState::Ready });
        assert!(matches!(Marker::parse(b"sis volume\nformat 2\n"), Some(Err(VolumeError::Newer(2)))));
        assert!(Marker::parse(b"sis volume\nformat 1\nmethod stub\n").is_none());
        assert!(Marker::parse(b"").is_none());
    }
}
