//! Which directory a client's path means, and whether it may have it.
//!
//! A client can make directories and files but no symlink, so no client can change what a path resolves to.

use std::ffi::OsStr;
use std::fs;
use std::io;
use std::path::{Component, Path, PathBuf};

use crate::archive::backend::directory::{DirectoryBackend, SUBDIRECTORIES, is_of_empty_archive};
use crate::text::shown;

fn refusal(text: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, text.into())
}

/// The path, with no symlink in it, of an archive at or below `root` or of the place for a new one.
pub fn archive_path(root: &Path, asked: &Path) -> io::Result<PathBuf> {
    let path = resolve(root, &absolute(asked)?)?;
    // What a client writes there would pass for that archive's objects.
    if let Some(outer) = path.ancestors().skip(1).find(|it| DirectoryBackend::new(it).is_archive().unwrap_or(false)) {
        return Err(refusal(format!("the path lies inside another archive, {}", shown(outer))));
    }
    let directory = DirectoryBackend::new(&path);
    if fs::metadata(&path).is_ok_and(|found| !found.is_dir()) {
        return Err(refusal(
            "it is a file, and over ssh:// an archive is a directory; `sis transfer` makes one of a file",
        ));
    }
    // In this order, an archive that another writer is making is seen as one or the other.
    let is_empty = directory.is_empty()?;
    if !is_empty && !directory.is_archive()? {
        Err(refusal("not a sis archive: it is a directory with other things in it"))
    } else if is_empty && path.file_name().is_some_and(is_reserved) {
        Err(refusal("a new archive cannot have the name of a part of an archive; choose another"))
    } else {
        Ok(path)
    }
}

/// An archive called `spares` would make the directory around it look like one, and so close all that is in there.
fn is_reserved(name: &OsStr) -> bool {
    // Some file systems ignore case.
    let name = &*name.to_ascii_lowercase();
    name == "config" || is_of_empty_archive(name, 0) || SUBDIRECTORIES.iter().any(|it| name == it.trim_end_matches('/'))
}

fn absolute(asked: &Path) -> io::Result<PathBuf> {
    if asked.components().any(|part| part == Component::ParentDir) {
        return Err(refusal("the server takes no path with .. in it"));
    } else if asked.is_absolute() {
        return Ok(asked.components().collect());
    }
    let home = std::env::home_dir().filter(|home| home.is_absolute());
    Ok(home.ok_or_else(|| refusal("the server knows no home directory"))?.join(asked).components().collect())
}

/// All paths that lead out of `root` get one answer, so that it tells nothing of what is there.
fn resolve(root: &Path, path: &Path) -> io::Result<PathBuf> {
    let real = path.ancestors().find_map(|known| Some((known, fs::canonicalize(known).ok()?)));
    let Some((known, real)) = real.filter(|(_, real)| real.starts_with(root)) else {
        return Err(refusal(format!("the path leads out of {}, and the server serves only that", shown(root))));
    };
    let mut rest = path.components().skip(known.components().count());
    let Some(next) = rest.next() else { return Ok(real) };
    let next = real.join(next);
    match fs::symlink_metadata(&next) {
        Ok(found) if found.is_symlink() => {
            Err(refusal(format!("{} on the server is a symlink that leads nowhere", shown(&next))))
        }
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ if rest.next().is_some() => {
            Err(io::Error::new(io::ErrorKind::NotFound, format!("the server has no directory {}", shown(&next))))
        }
        _ => Ok(next),
    }
}
