//! Backup: walk the sources, take over what has not changed since the last set, and read the rest into the archive.

mod contents;
mod named;
mod order;
mod previous;
mod read;
mod source;
mod volumes;

pub use source::{Source, Sources};

use crate::archive::{Access, Added, Archive, Location, Origin, Owners, Settings, Unlock};
use crate::error::{Error, Result};
use crate::monitor::Monitor;

#[derive(Debug, Default)]
pub struct Request {
    pub sources: Sources,
    pub name: Option<String>,
    /// Read every file, changed or not.
    pub rehash: bool,
    pub settings: Settings,
}

#[derive(Debug)]
pub struct Summary {
    pub added: Added,
    pub read: read::Counts,
}

pub fn backup(request: &Request, location: &Location, unlock: &Unlock, monitor: &dyn Monitor) -> Result<Summary> {
    let source = Source::open(&request.sources, monitor)?;
    let origin = Origin { volume: source.volume(), ..Origin::now(request.name.clone(), &source.path, &source.parts)? };
    if location.landmark(Access::Write).is_some_and(|archive| source.is_only(&archive)) {
        return Err(Error::Usage("the archive cannot be its own source".into()));
    }
    let archive = Archive::open_or_create(location, &request.settings, unlock, monitor)?;
    let previous = previous::find(&archive, &origin)?;
    let mut read = read::Counts::default();
    let added = archive.add_set(&request.settings, origin, |writer| {
        monitor.phase("scanning", None);
        let mut tree = source.walk(location.landmark(Access::Write).as_ref(), monitor)?;
        if let Some(previous) = &previous {
            let index = (!request.rehash && !source.is_image()).then(|| writer.index());
            previous::compare(&archive, previous, &source, index, &mut tree)?;
        }
        read = read::read_files(&source, &mut tree, writer, request.rehash, monitor)?;
        source.part_false_links(&mut tree);
        source.report_lacking_xattrs("all else is saved", monitor);
        monitor.phase("finishing", None);
        let owners = Owners::look_up(&tree);
        Ok((tree, owners))
    })?;
    Ok(Summary { added, read })
}
