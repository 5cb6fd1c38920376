//! Backup: walk the sources, take over what has not changed since the last set, and read the rest into the archive.

mod contents;
mod order;
mod read;
mod source;
mod unchanged;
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
    if location.identity(Access::Write).is_some_and(|archive| source.is_only(archive)) {
        return Err(Error::Usage("the archive cannot be its own source".into()));
    }
    let archive = Archive::open_or_create(location, &request.settings, unlock, monitor)?;
    let previous = if request.rehash || source.is_image() { None } else { unchanged::previous(&archive, &origin)? };
    let mut read = read::Counts::default();
    let added = archive.add_set(&request.settings, origin, |writer| {
        monitor.phase("scanning", None);
        let mut tree = source.walk(location.identity(Access::Write), monitor)?;
        if let Some(previous) = &previous {
            unchanged::take_over(&archive, previous, writer.index(), &mut tree)?;
        }
        read = read::read_files(&source, &mut tree, writer, request.rehash, monitor)?;
        monitor.phase("finishing", None);
        let owners = Owners::look_up(&tree);
        Ok((tree, owners))
    })?;
    Ok(Summary { added, read })
}
