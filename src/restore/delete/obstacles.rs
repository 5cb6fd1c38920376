//! Directories with files in them, where the set has something else. Each is moved aside while its successor is
//! written, and is then deleted, or else moved back. One that a kill leaves aside is an extra like any other.

use std::ffi::OsString;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use super::Deletion;
use super::remover::Remover;
use crate::error::{Context, Result};
use crate::monitor::{Monitor, Verdict};
use crate::restore::restorer::Obstructed;
use crate::restore::summary::Summary;
use crate::text::{cause, shown};
use crate::tree::Time;
use crate::tree::create::{Existing, rename};

const IN_THE_WAY: &str = "a directory with files in it is there, and only a restore that is whole deletes those";

/// Remembers the first path that a trial could not remove.
#[derive(Default)]
struct FirstKept(OnceLock<PathBuf>);

impl Monitor for FirstKept {
    fn verdict(&self, path: &Path, verdict: Verdict) {
        if matches!(verdict, Verdict::Keep(_)) {
            self.0.get_or_init(|| path.into());
        }
    }
}

/// Names the entries that wait for a directory to go, which it will not.
pub fn give_up(deletion: &Deletion, obstructed: &[Obstructed]) {
    obstructed.iter().for_each(|it| leave_out(deletion, &it.path, IN_THE_WAY));
}

/// Replaces all of the directories or none. `write` makes the entries, and says whether the restore is then whole.
pub fn replace(
    deletion: &Deletion,
    obstructed: &[Obstructed],
    summary: &mut Summary,
    write: impl FnOnce(&mut Summary) -> Result<bool>,
) -> Result<()> {
    if deletion.with_remover(summary, |remover| may_all_go(deletion, remover, obstructed))? != Some(true) {
        return Ok(());
    } else if deletion.request.dry_run {
        deletion.with_remover(summary, |remover| {
            obstructed.iter().try_for_each(|it| remover.remove_as(&it.path, it).map(drop))
        })?;
        for Obstructed { path, entry, .. } in obstructed {
            deletion.monitor.verdict(path, Verdict::Create);
            summary.count_made(entry);
        }
        return Ok(());
    }
    let mut moved = Vec::new();
    let set_aside = deletion.with_remover(summary, |remover| {
        for Obstructed { path, .. } in obstructed {
            let aside = path.with_file_name(aside_name(moved.len()));
            move_to(remover, path, &aside).context("move aside", remover.scope.root.display(path))?;
            moved.push(aside);
        }
        Ok(())
    });
    let is_whole = set_aside.and_then(|_| write(summary));
    let settled = deletion.with_remover(summary, |remover| {
        for (obstructed @ Obstructed { path, .. }, aside) in obstructed.iter().zip(&moved) {
            let root = remover.scope.root;
            let why = match is_whole {
                Ok(true) => (!remover.remove_as(aside, obstructed)?).then(|| "not all of it could be deleted".into()),
                _ => move_to(remover, aside, path).err().map(|error| match error.kind() {
                    io::ErrorKind::AlreadyExists => "is kept here, as the restore is not whole".into(),
                    _ => format!("it cannot be moved back: {}", cause(&error)),
                }),
            };
            if let Some(why) = why {
                let was = shown(root.display(path));
                remover.monitor.left_out(&root.display(aside), &format!("this directory was {was}, and {why}"));
            }
        }
        Ok(())
    });
    is_whole.and(settled).map(drop)
}

fn may_all_go(deletion: &Deletion, remover: &Remover, obstructed: &[Obstructed]) -> Result<bool> {
    let mut hindrances = Vec::new();
    for directory in obstructed {
        let (monitor, summary) = (&FirstKept::default(), &mut Summary::default());
        let mut trial = Remover { scope: remover.scope, linking: None, dry_run: true, monitor, summary };
        let may_go = trial.remove_as(&directory.path, directory)?;
        let what = monitor.0.get().map_or("all of it".into(), |path| shown(deletion.request.dest.join(path)));
        hindrances.push((!may_go).then(|| format!("a directory is there, and --delete does not remove {what}")));
    }
    let may_all_go = hindrances.iter().all(Option::is_none);
    for (Obstructed { path, .. }, hindrance) in obstructed.iter().zip(hindrances).filter(|_| !may_all_go) {
        leave_out(deletion, path, hindrance.as_deref().unwrap_or(IN_THE_WAY));
    }
    Ok(may_all_go)
}

fn leave_out(deletion: &Deletion, path: &Path, why: &str) {
    deletion.monitor.left_out(&deletion.request.dest.join(path), why);
}

fn aside_name(number: usize) -> OsString {
    format!(".sis-replaced-{}-{number}", Time::now().as_nanos()).into()
}

/// Within one directory, to a name that must be free.
fn move_to(remover: &Remover, from: &Path, to: &Path) -> io::Result<()> {
    let directory = from.parent().unwrap_or(from);
    let [from, to] = [from, to].map(|path| path.file_name().unwrap_or_default());
    let root = remover.scope.root;
    let before = remover.open_up(directory, root.status(directory)?);
    let moved = root.directory(directory).and_then(|open| rename(open.as_fd(), from, to, Existing::Keep));
    remover.put_back(directory, &before);
    moved
}
