//! Restore: a set as the source, and a directory as the sink. Nothing is deleted until all has been written and is on
//! the disk, and nothing at all if any entry was left out.

mod contents;
mod delete;
mod destination;
mod lock;
mod overview;
mod owners;
mod pass;
mod planning;
mod repeats;
mod request;
mod restorer;
mod space;
mod summary;

use std::path::PathBuf;

pub use request::{Delete, LinkChoice, OwnersBy, Request};
pub use summary::Summary;

use crate::archive::{Archive, Set};
use crate::error::Result;
use crate::monitor::{Monitor, Watchful};
use crate::source::set::SetSource;
use crate::source::sieve::PathFilter;
use crate::tree::Meta;
use delete::{Deletion, obstacles};
use owners::OwnerMap;
use planning::Round;

pub fn restore(archive: &Archive, set: &Set, request: &Request) -> Result<Summary> {
    let monitor = &Watchful::new(archive.monitor());
    monitor.phase("planning", None);
    let filter = PathFilter::new(&set.origin.root, &request.dest, &request.include, &request.exclude, monitor)?;
    let owners = OwnerMap::new(&set.owners, request.owners);
    let adjust = |meta: &mut Meta| owners.apply(meta);
    let write = |paths: &[PathBuf], round| {
        pass::write(SetSource::new(archive, set, paths)?.filtered(&filter).adjusted(&adjust), request, round, monitor)
    };
    let deletion = request.delete.as_ref().map(|delete| Deletion::new(archive, set, request, delete, &filter, monitor));
    let deletion = deletion.transpose()?;
    let (mut summary, obstructed) = write(&request.paths, Round::First)?;
    owners.warn(monitor);
    let Some(deletion) = deletion else { return Ok(summary) };

    let is_whole = |summary: &Summary| !summary.damaged && !monitor.has_left_out();
    if !is_whole(&summary) {
        obstacles::give_up(&deletion, &obstructed);
    } else if !obstructed.is_empty() {
        // A hard link needs its other names in the same pass.
        let has_links = obstructed.iter().any(|it| it.entry.hard_link_group().is_some());
        let paths =
            if has_links { request.paths.clone() } else { obstructed.iter().map(|it| it.path.clone()).collect() };
        obstacles::replace(&deletion, &obstructed, &mut summary, |summary| {
            summary.add(write(&paths, Round::Second)?.0);
            Ok(is_whole(summary))
        })?;
    }
    if is_whole(&summary) {
        deletion.delete_extras(&mut summary)?;
    } else {
        let what = if summary.deleted == 0 { "nothing" } else { "nothing more" };
        monitor.warn(&format!("the restore is not whole, so {what} is deleted"));
    }
    Ok(summary)
}
