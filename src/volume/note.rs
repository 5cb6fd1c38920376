//! The note that an unmounted stub volume shows in place of its files.

use std::io::{Read, Write};
use std::os::fd::AsFd;

use super::{Method, NOTE, Volume, is_absent};
use crate::tree::Status;
use crate::tree::create::{Existing, Staged, keeping_mtime};
use crate::tree::meta::Inode;

const NOTE_TEXT: &str = "\
This directory is a sis volume, and it is not mounted. Your files are safe.

To see them, run:             sis mount THIS-DIRECTORY
To make it a plain tree:      sis expand THIS-DIRECTORY

The .sis directory holds the only copy of the files. Do not change or delete it.
";

impl Volume {
    /// Whether the file with the note's name is the note, and not the user's.
    pub(super) fn has_note(&self) -> bool {
        let mut text = Vec::new();
        let read = self.directory.read(NOTE.as_ref()).and_then(|note| note.take(1024).read_to_end(&mut text));
        read.is_ok() && text == NOTE_TEXT.as_bytes()
    }

    /// The volume works without the note, so a failure is ignored.
    pub(super) fn write_note(&self) {
        if self.method == Method::Stub && Status::at(&self.directory, NOTE.as_ref()).is_err_and(|e| is_absent(&e)) {
            let _ = keeping_mtime(&self.directory, || {
                let mut note = Staged::new(self.directory.as_fd())?;
                note.file.write_all(NOTE_TEXT.as_bytes())?;
                Inode::Open(note.file.as_fd()).set_mode(0o644)?;
                note.file.sync_all()?;
                note.publish(NOTE.as_ref(), Existing::Keep)
            });
        }
    }
}
