//! Hard links. They are made after all else in a batch, and before the directories that hold them are finished.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{self, AtFlags};

use super::files::{Contents, Files};
use super::first_names::FirstName;
use super::plan::{Action, UNFINISHED};
use crate::content::Digest;
use crate::error::{Result, is_disk_full};
use crate::parallel::{self, lock};
use crate::stream::Why;
use crate::text::{cause, shown};
use crate::tree::create::{Existing, make_then_rename};
use crate::tree::meta::{Inode, twice};
use crate::tree::{EntryId, Root, Status, disk};
use crate::volume::Content;
use crate::volume::fill::NotArrived;

pub fn make_hard_links(files: &Files, contents: &dyn Contents) -> Result<()> {
    let job = files.job;
    let opening = Mutex::new(());
    let were_read = Vec::from_iter(job.plan.link_groups.iter().map(|_| AtomicBool::new(false)));
    parallel::for_each(&job.plan.hard_links, |buffer, (&id, &group)| {
        if job.is_left_out(id) {
            return Ok(());
        }
        let (was_read, group) = (&were_read[group], &job.plan.link_groups[group]);
        let first = match (group.first, &group.outside) {
            (Some(first), _) if job.is_left_out(first) => {
                job.failures.leave_out(id, Why::FirstNameLeftOut(job.failures.shown(first)));
                return Ok(());
            }
            (Some(first), _) => FirstName { path: job.tree.path(first), seen: None },
            (None, outside) => outside.clone().expect("a hard link has a first name"),
        };
        let check_and_link = || {
            let from = job.root.directory(first.path.parent().unwrap_or(Path::new("")))?;
            if group.first.is_none() && !is_unchanged(files, id, &from, &first, was_read)? {
                return Err(io::Error::other("the file's first name has changed meanwhile"));
            }
            link(files, id, &from, first.path.file_name().unwrap_or_default())
        };
        let linked = match twice(check_and_link) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied && group.outside.is_some() => {
                let _turn = lock(&opening);
                with_way_opened(job.root, &first.path, check_and_link)
            }
            other => other,
        };
        match linked {
            // A file system without hard links may say so with any error.
            Err(error) if !is_disk_full(&error) && error.kind() != io::ErrorKind::AlreadyExists => {
                if job.tree[id].file().is_some() {
                    contents.write_unlinked(files, id, &first.path, buffer)?;
                } else {
                    job.settle(id, files.directories.parent(id).and_then(|it| files.make_special(id, it.as_fd())))?;
                }
                if !job.is_left_out(id) {
                    let name = shown(job.root.display(&job.tree.path(id)));
                    job.monitor.warn(&format!("{name} is a copy, as it cannot be a hard link: {}", cause(&error)));
                }
                Ok(())
            }
            other => job.settle(id, other),
        }
    })
}

/// Whether a first name from another batch, which lies in `from`, still leads to the inode that `id` is a name of.
/// Where inode numbers prove nothing, its bytes are compared too, unless that `was_read` for another name.
fn is_unchanged(
    files: &Files,
    id: EntryId,
    from: &OwnedFd,
    first: &FirstName,
    was_read: &AtomicBool,
) -> io::Result<bool> {
    let job = files.job;
    let status = Status::at(from, first.path.file_name().unwrap_or_default())?;
    let is_native = job.metadata.is_native || disk::is_native(from);
    if !first.seen.is_some_and(|seen| seen.is_still(&status, is_native)) {
        return Ok(false);
    }
    // A copy may not know the digest. It is made in a directory that is closed to others.
    let digest = job.tree[id].file().map(|file| file.digest).filter(|&digest| digest != Digest::UNREAD);
    let Some(digest) = digest.filter(|_| !is_native && !was_read.load(Ordering::Relaxed)) else { return Ok(true) };
    let file = match job.root.read(&first.path) {
        // Its own mode may forbid reading it.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Ok(true),
        other => other?,
    };
    let found = match files.linking.map_or(Ok(Content::Plain), |it| it.volume.content(&file, &status)) {
        Ok(content) => content.digest(&file, status.size, &mut Vec::new())?,
        Err(error) => NotArrived::of(&error).map(|awaited| awaited.stub.digest).ok_or(error)?,
    };
    let is_same = found == digest;
    was_read.store(is_same, Ordering::Relaxed);
    Ok(is_same)
}

fn link(files: &Files, id: EntryId, from: &OwnedFd, first_name: &OsStr) -> io::Result<()> {
    let job = files.job;
    let to = files.directories.parent(id)?;
    let link = |name: &OsStr| Ok(fs::linkat(from, first_name, &to, name, AtFlags::empty())?);
    files.directories.make_way(id, to.as_fd());
    match job.plan.action(id) {
        Action::Replace => make_then_rename(to.as_fd(), &job.tree[id].name, Existing::Replace, link),
        _ => link(&job.tree[id].name),
    }
}

/// Runs `work` while the caller can pass through its own directories on the way to `path`. An earlier batch may have
/// finished one with a mode that closes it. Meanwhile it is marked as unfinished, in case of a kill.
fn with_way_opened(root: &Root, path: &Path, work: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
    let mut opened: Vec<(OwnedFd, &OsStr, u32)> = Vec::new();
    let mut open_all = || {
        let mut above = Vec::from_iter(path.ancestors().skip(1));
        above.reverse();
        for (parent, name) in above.into_iter().filter_map(|it| it.parent().zip(it.file_name())) {
            let parent = root.directory(parent)?;
            let mode = Status::at(&parent, name)?.meta.mode;
            if mode & 0o100 == 0 && Inode::Named(parent.as_fd(), name).set_mode(UNFINISHED).is_ok() {
                opened.push((parent, name, mode));
            }
        }
        Ok(())
    };
    let mut outcome = open_all().and_then(|()| work());
    for (parent, name, mode) in opened.into_iter().rev() {
        outcome = outcome.and(twice(|| Inode::Named(parent.as_fd(), name).set_mode(mode)));
    }
    outcome
}
