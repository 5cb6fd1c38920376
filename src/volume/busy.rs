//! What stands in the way of moving a tree under `.sis/`: names that will not move, and anyone who would still reach
//! the tree afterwards, and so read its stubs without the filter.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, StatxAttributes, StatxFlags, accessat, statx};

use super::scan::Scan;
use super::{Volume, names};
use crate::error::Result;
use crate::monitor::Monitor;
use crate::sys::mounts;
use crate::text::shown;
use crate::tree::{Root, Selection, Status};

/// Looks for a directory below `top` that is mounted or that a process holds. Returns its path and what uses it. `top`
/// must be absolute and free of symlinks. Only the processes that the caller may inspect are seen.
pub fn find_user(top: &Path) -> Option<(PathBuf, String)> {
    let below = |path: &Path, top: &Path| path.starts_with(top) && path != top;
    let mounts = |process: &Path| mounts::of(process).unwrap_or_default();
    let own = mounts(Path::new(mounts::OWN_PROCESS));
    if let Some(mount) = own.iter().find(|mount| below(&mount.target, top)) {
        return Some((mount.target.clone(), "something is mounted on it".into()));
    }
    // The device that `top` is on, and its path from the top of that file system.
    let home = own.iter().filter(|mount| top.starts_with(&mount.target));
    let home = home.max_by_key(|mount| mount.target.as_os_str().len());
    let home = home.and_then(|home| Some((&home.device, home.source.join(top.strip_prefix(&home.target).ok()?))));

    let mut namespaces = HashSet::new();
    for process in fs::read_dir("/proc").ok()?.flatten() {
        let Some(id) = process.file_name().to_str().and_then(|name| name.parse::<u32>().ok()) else { continue };
        let process = process.path();
        if let Some((device, source)) = &home
            && namespaces.insert(fs::read_link(process.join("ns/mnt")).ok())
            && let Some(bound) = mounts(&process).iter().find(|at| at.device == **device && below(&at.source, source))
        {
            let path = top.join(bound.source.strip_prefix(source).ok()?);
            return Some((path, format!("it is bind-mounted at {}", shown(&bound.target))));
        }
        let open =
            fs::read_dir(process.join("fd")).into_iter().flatten().flatten().map(|entry| (entry.path(), "open in"));
        let places = [(process.join("cwd"), "the working directory of"), (process.join("root"), "the root of")];
        for (link, role) in places.into_iter().chain(open).filter(|_| id != std::process::id()) {
            if let Some(path) = fs::read_link(&link).ok().filter(|path| below(path, top) && link.is_dir()) {
                let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
                return Some((path, format!("it is {role} process {id} ({})", shown(name.trim_end()))));
            }
        }
    }
    None
}

/// Looks below `directory` for a stub volume that is not mounted.
pub fn find_inner_stub_volume(directory: &Root, monitor: &dyn Monitor) -> Result<Option<PathBuf>> {
    let scan = Scan::of(directory, &Selection::everything(), &|_, _, status| status.file_type.is_dir(), monitor)?;
    Ok(scan.nested.iter().find(|path| Volume::hides_its_tree(directory, path)).map(|path| directory.display(path)))
}

/// Looks in `directory` for a name that the caller could not move to another directory. Returns its path and the cause.
pub fn find_immovable(directory: &Root, except: Option<&str>) -> Option<(PathBuf, String)> {
    let user = rustix::process::geteuid();
    let top = Status::of(directory).ok()?;
    let is_own = |uid| user.is_root() || uid == user.as_raw();
    names(directory).ok()?.into_iter().filter(|name| except.is_none_or(|except| name != except)).find_map(|name| {
        let found = statx(directory, &name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::BASIC_STATS).ok()?;
        let is_directory = rustix::fs::FileType::from_raw_mode(found.stx_mode.into()).is_dir();
        let closed = is_directory && accessat(directory, &name, Access::WRITE_OK, AtFlags::EACCESS).is_err();
        let cause = if found.stx_attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND) {
            "it is immutable or append-only"
        } else if !is_own(found.stx_uid) && (closed || top.meta.mode & 0o1000 != 0 && !is_own(top.meta.uid)) {
            "it belongs to another user"
        } else if closed && directory.read(name.as_ref()).is_err() {
            "it is closed even to its owner"
        } else {
            return None;
        };
        Some((directory.display(name.as_ref()), cause.into()))
    })
}
