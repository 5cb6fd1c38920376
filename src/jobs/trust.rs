//! A job file runs commands, so nobody but its user and root may be able to write to it. Whoever can write to its
//! directory can put a file or a symlink in its place, but that is then theirs, and is refused too.

use std::fs::{File, Metadata};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use uzers::os::unix::GroupExt;

use crate::error::{Context, Error, Result};
use crate::text::{quoted, shown};

const GROUP_WRITES: u32 = 0o020;
const OTHERS_WRITE: u32 = 0o002;
/// The most symlinks that the kernel follows.
const MAX_HOPS: usize = 40;

/// `path` is absolute.
pub fn open(path: &Path) -> Result<File> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).context("read", path)?;
    let found = file.metadata().context("read", path)?;
    if !found.is_file() {
        return Err(Error::Usage(format!("the job file {} is not a regular file", shown(path))));
    }
    let refuse = |flaw| Error::Usage(format!("the job file {} is refused, as it runs commands: {flaw}", shown(path)));
    let mut flaws =
        symlinks_to(path).into_iter().chain([(path.to_owned(), found)]).filter_map(|(at, it)| flaw(&at, &it));
    flaws.next().map_or(Ok(file), |flaw| Err(refuse(flaw)))
}

/// Each symlink that the kernel follows on its way to `path`.
fn symlinks_to(path: &Path) -> Vec<(PathBuf, Metadata)> {
    let (mut symlinks, mut paths) = (Vec::new(), vec![path.to_owned()]);
    while let Some(path) = paths.pop().filter(|_| symlinks.len() <= MAX_HOPS) {
        for step in path.ancestors() {
            if let (Ok(target), Ok(found), Some(parent)) = (step.read_link(), step.symlink_metadata(), step.parent()) {
                paths.push(parent.join(target));
                symlinks.push((step.to_owned(), found));
            }
        }
    }
    symlinks
}

/// How another user could change what is at `path`, and the remedy.
fn flaw(path: &Path, found: &Metadata) -> Option<String> {
    let group_writes = found.mode() & GROUP_WRITES != 0 && (!is_own_group(found.gid()) || has_acl(path));
    if found.uid() != uzers::get_effective_uid() && found.uid() != 0 {
        let owner = uzers::get_user_by_uid(found.uid()).map_or(found.uid().to_string(), |it| shown(it.name()));
        Some(format!("{} belongs to another user, {owner}, who can write to it", shown(path)))
    } else if !found.is_symlink() && (group_writes || found.mode() & OTHERS_WRITE != 0) {
        Some(format!("other users can write to it; try: chmod go-w {}", quoted(path)))
    } else {
        None
    }
}

/// Whether this is the group that Debian and its like give each user alone, along with a umask that lets it write.
fn is_own_group(gid: u32) -> bool {
    let user = uzers::get_user_by_uid(uzers::get_effective_uid()).filter(|user| user.uid() != 0);
    user.zip(uzers::get_group_by_gid(gid)).is_some_and(|(user, group)| {
        user.primary_group_id() == gid
            && group.name() == user.name()
            && group.members().iter().all(|member| member == user.name())
    })
}

/// With an ACL, the group's bits stand for every user and group that it names.
fn has_acl(path: &Path) -> bool {
    rustix::fs::getxattr(path, "system.posix_acl_access", &mut [0u8; 0]).is_ok()
}
