//! A new set as a sink. An entry goes to the set's list only once the archive has its content.

mod contents;
mod copier;
mod emptied;
mod file;
mod holdings;
mod intake;
mod order;
mod previous;
mod read;
mod remembered;
pub mod streamed;
mod trust;
mod versions;

use std::collections::BTreeSet;

pub use copier::Copier;
pub use holdings::Holdings;
pub use intake::Intake;
pub use previous::previous_set;
pub use read::Counts;
pub use trust::Trust;
pub use versions::Versions;

use crate::archive::{ListWriter, Owners};
use crate::error::Result;
use crate::source::directory::DirectorySource;
use crate::source::set::SetSource;
use crate::source::tar::TarSource;
use crate::stream::{Batch, Sink};
use crate::tree::acl::Principal;

/// `I` is what brings the contents of a batch into the archive, for a source that has not done so itself.
pub struct SetSink<'a, 'l, I> {
    list: &'a mut ListWriter<'l>,
    pub intake: I,
    uids: BTreeSet<u32>,
    gids: BTreeSet<u32>,
}

impl<'a, 'l, I> SetSink<'a, 'l, I> {
    pub fn new(list: &'a mut ListWriter<'l>, intake: I) -> Self {
        Self { list, intake, uids: BTreeSet::new(), gids: BTreeSet::new() }
    }

    /// The names that this machine has for the owners of the entries, and for those that their ACLs name.
    pub fn local_owners(self) -> Owners {
        Owners::of(self.uids, self.gids)
    }

    fn push(&mut self, batch: &Batch) -> Result<()> {
        for (depth, id) in batch.new_entries() {
            let entry = &batch.tree[id];
            for principal in entry.meta.principals() {
                match principal {
                    Principal::User(uid) => self.uids.insert(uid),
                    Principal::Group(gid) => self.gids.insert(gid),
                };
            }
            self.list.push(depth, entry)?;
        }
        tracing::debug!(entries = batch.tree.capacity(), last = batch.is_last(), "listed a batch");
        Ok(())
    }
}

impl Sink<DirectorySource<'_>> for SetSink<'_, '_, Intake<'_, '_>> {
    fn take(&mut self, mut batch: Batch, source: &DirectorySource) -> Result<()> {
        self.intake.complete(&mut batch, source.tree)?;
        self.push(&batch)
    }
}

impl Sink<SetSource<'_>> for SetSink<'_, '_, Copier<'_, '_, '_>> {
    fn take(&mut self, mut batch: Batch, source: &SetSource) -> Result<()> {
        self.intake.complete(&mut batch, source)?;
        self.push(&batch)
    }
}

impl Sink<TarSource> for SetSink<'_, '_, ()> {
    fn take(&mut self, batch: Batch, _: &TarSource) -> Result<()> {
        self.push(&batch)
    }
}
