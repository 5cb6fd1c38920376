//! Cat: the bytes of one file of a set, from start to end.

use std::io::Write;
use std::path::{Path, PathBuf};

use crate::archive::{Archive, Set, Stage};
use crate::content::zeros;
use crate::error::{ArchiveError, Context, Error, Result};
use crate::source::set::SetSource;
use crate::text::shown;
use crate::tree::{FileData, Kind};

/// The regular file at a path. A symlink is not followed: what it meant depends on the machine.
pub fn file_at(archive: &Archive, set: &Set, path: &Path) -> Result<FileData> {
    let mut source = SetSource::new(archive, set, &[path.into()])?;
    let path = PathBuf::from(path);
    while let Some(selected) = source.next_entry()? {
        let what = match selected.listed.entry.kind {
            _ if !selected.is_chosen => continue,
            Kind::File(file) => return Ok(file),
            Kind::Directory => "a directory; `sis list` shows what it holds, and `sis restore` brings it back".into(),
            Kind::Symlink(target) => format!("a symlink to {}; name the file itself", shown(target)),
            Kind::Fifo => "a FIFO, which has no bytes".into(),
            Kind::CharDevice(_) | Kind::BlockDevice(_) => "a device, and only its name was saved".into(),
        };
        return Err(archive.location().error(ArchiveError::NotAFile { path, set: set.number, what }));
    }
    Err(source.damage().unwrap_or_else(|| lost(archive, &path)))
}

/// A file that [`Stage::has`] can verify is written whole or not at all. Of a larger one, a part may have been
/// written when damage is found. `label` is what messages call `out`.
pub fn write(archive: &Archive, path: &Path, file: &FileData, out: &mut dyn Write, label: &Path) -> Result<()> {
    let monitor = archive.monitor();
    let mut stage = Stage::in_memory(&archive.blobs)?;
    if !stage.has(file, std::iter::empty)? {
        return Err(lost(archive, path));
    }
    let mut written = 0;
    let mut write_at = |offset: u64, bytes: &[u8]| {
        let mut put = |bytes: &[u8]| out.write_all(bytes).inspect(|()| monitor.advance(bytes.len() as u64));
        for run in zeros(offset.saturating_sub(written)) {
            monitor.proceed()?;
            put(run).context("write to", label)?;
        }
        written = offset + bytes.len() as u64;
        put(bytes).context("write to", label)
    };
    if !stage.stream(file, std::iter::empty, |piece, bytes| write_at(piece.offset, bytes))? {
        return Err(lost(archive, path));
    }
    write_at(file.size, &[])
}

fn lost(archive: &Archive, path: &Path) -> Error {
    archive.blobs.objects.damaged(format!("the content of {} is lost", shown(path)))
}
