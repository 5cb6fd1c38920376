//! Sources that have no data of their own. Whoever names one nearly always means the
//! bytes behind it, and must not be left to think that those are saved.

use std::fs;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::text::{quoted, shown};
use crate::tree::{Root, disk};

/// The most symlinks that the kernel follows.
const MAX_HOPS: usize = 40;

/// For a source that is no directory. `source` is `given` with no symlink before its last name.
pub fn require_data_or_warn(
    given: &Path,
    source: &Path,
    is_alone: bool,
    read_special: bool,
    monitor: &dyn Monitor,
) -> Result<()> {
    let name = shown(given);
    if names_a_descriptor(source) {
        return Err(Error::Usage(format!(
            "{name} stands for a pipe or an open file, and only a symlink would be saved; pipe the data into \
             `sis backup --stdin ARCHIVE`, or use --stdin-from-command"
        )));
    }
    let Ok(kind) = fs::metadata(source).map(|found| found.file_type()) else {
        if source.is_symlink() {
            monitor.warn(&format!("{name} is a symlink that leads nowhere, and is saved as one"));
        }
        return Ok(());
    };
    if is_alone && kind.is_file() && source.is_symlink() {
        monitor.warn(&format!("{name} is a symlink and is saved as one, without the file that it leads to"));
    } else if kind.is_dir() {
        let directory = quoted(given.join(""));
        monitor.warn(&format!("{name} is a symlink and is saved as one; {directory} is its directory"));
    } else if kind.is_block_device() && !read_special {
        monitor.warn(&format!("{name} is a device: only its name is saved; --read-special saves its bytes"));
    } else if kind.is_fifo() || kind.is_char_device() {
        let what = if kind.is_fifo() { "a FIFO" } else { "a character device" };
        let advice = format!("`sis backup --stdin ARCHIVE < {}` saves what can be read from it", quoted(given));
        if read_special {
            return Err(Error::Usage(format!(
                "{name} is {what}, and --read-special reads only block devices; {advice}"
            )));
        }
        monitor.warn(&format!("{name} is {what}: only its name is saved; {advice}"));
    }
    Ok(())
}

/// For a source from a file list, which may well name all of `/dev`.
pub fn warn_of_descriptor(given: &Path, source: &Path, monitor: &dyn Monitor) {
    if source.is_symlink() && names_a_descriptor(source) {
        monitor.warn(&format!("{} stands for a pipe or an open file, and only a symlink is saved", shown(given)));
    }
}

/// Whether symlinks lead from `path` to one in `/proc/PID/fd`, as those of `/dev/stdin` and `<(command)` do.
fn names_a_descriptor(path: &Path) -> bool {
    let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
    let lists_descriptors = |directory: &Path| {
        directory.canonicalize().is_ok_and(|it| it.ends_with("fd"))
            && Root::open(directory).is_ok_and(disk::is_kernel_view)
    };
    let mut hops = std::iter::successors(Some(path.to_owned()), follow).take(MAX_HOPS);
    hops.any(|hop| hop.parent().is_some_and(lists_descriptors))
}
