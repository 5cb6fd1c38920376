//! A block device that is a source, and whose bytes are wanted.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, fadvise};

use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::text::{bytes, cause};

pub struct BlockDevice {
    file: File,
    path: PathBuf,
    pub size: u64,
}

/// Those of the sources that are block devices. Only what the user has named is read: a walk may meet any device.
/// The first `named` of the `parts` are from the command line.
pub fn open_all(
    root: &Path,
    parts: &[&Path],
    named: usize,
    monitor: &dyn Monitor,
) -> Result<BTreeMap<PathBuf, BlockDevice>> {
    let mut devices = BTreeMap::new();
    for (at, &part) in parts.iter().enumerate() {
        let path = root.join(part);
        match fs::metadata(&path) {
            Ok(found) if found.file_type().is_block_device() => {
                drop(devices.insert(part.into(), BlockDevice::open(&path)?))
            }
            // This is what the name of a device that has gone looks like.
            Err(error) if path.is_symlink() && at < named => return Err(error).context("follow the symlink", &path),
            Err(error) if path.is_symlink() => monitor.left_out(&path, &format!("what it leads to: {}", cause(&error))),
            _ => {}
        }
    }
    if devices.is_empty() {
        monitor
            .warn("--read-special reads nothing: no source is a block device, and those in a directory are not read");
    }
    Ok(devices)
}

impl BlockDevice {
    fn open(path: &Path) -> Result<Self> {
        let mut file = File::open(path).context("read", path)?;
        let size = file.seek(SeekFrom::End(0)).context("read", path)?;
        if size == 0 {
            return Err(io::Error::other("the device has a size of 0; is nothing attached to it?"))
                .context("read", path);
        }
        Ok(Self { file, path: path.into(), size })
    }

    /// Gives its bytes in order and says how many, filling the buffer until the end. Fewer than its size are an error.
    pub fn reader(&self) -> impl FnMut(&mut [u8]) -> Result<usize> {
        // A file system on the device writes past its cache, which may still hold what the last backup read.
        let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
        let mut position = 0;
        move |buffer| {
            let length = (self.size - position).min(buffer.len() as u64) as usize;
            match self.file.read_exact_at(&mut buffer[..length], position) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    Err(io::Error::other(format!("the device ends before its size of {}", bytes(self.size))))
                }
                other => other,
            }
            .context("read", &self.path)?;
            position += length as u64;
            Ok(length)
        }
    }
}
