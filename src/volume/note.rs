//! The note that an unmounted stub volume shows in place of its files.

use std::io::{Read, Write};
use std::os::fd::AsFd;

use super::is_absent;
use crate::tree::create::{Existing, Staged, keeping_mtime};
use crate::tree::meta::Inode;
use crate::tree::{Root, Status};

pub const NAME: &str = "NOT-MOUNTED.txt";

const TEXT: &str = "\
This directory is a sis volume, and it is not mounted. Your files are safe.

To see them, run:             sis mount THIS-DIRECTORY
To make it a plain tree:      sis expand THIS-DIRECTORY

The .sis directory holds the only copy of the files. Do not change or delete it.
";

/// Returns whether the file with the note's name is the note, and not the user's.
pub fn is_in(directory: &Root) -> bool {
    let mut text = Vec::new();
    let read = directory.read(NAME.as_ref()).and_then(|note| note.take(1024).read_to_end(&mut text));
    read.is_ok() && text == TEXT.as_bytes()
}

/// Writes the note if its name is free. The volume works without the note, so a failure is ignored.
pub fn write_to(directory: &Root) {
    if Status::at(directory, NAME.as_ref()).is_err_and(|e| is_absent(&e)) {
        let _ = keeping_mtime(directory, || {
            let mut note = Staged::new(directory.as_fd())?;
            note.file.write_all(TEXT.as_bytes())?;
            Inode::Open(note.file.as_fd()).set_mode(0o644)?;
            note.file.sync_all()?;
            note.publish(NAME.as_ref(), Existing::Keep)
        });
    }
}
