//! `--as-path`: the path under which a set records sources that lie elsewhere.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use crate::error::{Error, Result};
use crate::monitor::Monitor;
use crate::text::{quoted, shown};

/// The root that `given` stands for, in its plain spelling. It need not exist, so symlinks in it are not followed.
/// `only_file` is the name of the source, if there is one and it is no directory.
pub fn root(given: &Path, only_file: Option<&OsStr>) -> Result<PathBuf> {
    let refuse = |why: &str| Err(Error::Usage(format!("--as-path {} {why}", quoted(given))));
    let bytes = given.as_os_str().as_bytes();
    if !given.is_absolute() || given.components().any(|it| it == Component::ParentDir) || bytes.contains(&0) {
        return refuse("must be an absolute path, without `..`");
    }
    let mut root: PathBuf = given.components().collect();
    if let Some(name) = only_file.filter(|_| !bytes.ends_with(b"/")) {
        if root.file_name() != Some(name) {
            return refuse(&format!(
                "would rename the file {}, which it cannot; end it in that name, or in / for the file's directory",
                shown(name)
            ));
        }
        root.pop();
    }
    Ok(root)
}

/// Warns of patterns that seem to be written for a place like `real`, as for another day's snapshot.
pub fn warn_of_stray_patterns(patterns: &[String], real: &Path, alias: &Path, monitor: &dyn Monitor) {
    let Some(top) = real.iter().nth(1).filter(|top| real.join(top).symlink_metadata().is_err()) else { return };
    for pattern in patterns {
        let path = Path::new(pattern.strip_prefix('!').unwrap_or(pattern));
        let is_alike = path.starts_with(Path::new("/").join(top)) && path.iter().count() > real.iter().count();
        if is_alike && !path.starts_with(real) && !path.starts_with(alias) {
            let (pattern, real, alias) = (quoted(pattern), shown(real), shown(alias));
            monitor.warn(&format!("the exclude pattern {pattern} matches nothing in {real}; start it with {alias}"));
        }
    }
}
