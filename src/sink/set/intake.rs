//! Gives each regular file of a batch its content: from the previous set if it has not changed, or else by reading it.

use std::collections::HashMap;

use super::previous::Previous;
use super::read::{Counts, Reader};
use super::streamed;
use super::trust::{self, Trust};
use super::versions::Versions;
use crate::archive::{Archive, Set, Writer};
use crate::error::Result;
use crate::monitor::{Monitor, Verdict};
use crate::source::directory::{BlockDevice, Rules, SourceTree, Twins};
use crate::stream::Batch;
use crate::tree::{Entry, EntryId};

pub struct Intake<'a, 'w> {
    writer: &'a Writer<'w>,
    monitor: &'a dyn Monitor,
    previous: Option<Previous<'a>>,
    versions: Versions<'a>,
    trust: Trust,
    twins: Twins<'a>,
    reader: Reader<'a, 'w>,
}

impl<'a, 'w> Intake<'a, 'w> {
    pub fn new(
        archive: &'a Archive<'a>,
        writer: &'a Writer<'w>,
        rules: &'a Rules<'a>,
        previous: Option<&'a Set>,
        versions: Versions<'a>,
        trust: Trust,
    ) -> Result<Self> {
        let monitor = archive.monitor();
        Ok(Self {
            writer,
            monitor,
            previous: previous.map(|set| Previous::new(archive, set)).transpose()?,
            versions,
            trust,
            twins: Twins::new(rules),
            reader: Reader::new(writer, trust.rehash, monitor),
        })
    }

    /// Files that cannot be read are reported, and removed from the batch.
    pub(super) fn complete(&mut self, batch: &mut Batch, source: &SourceTree) -> Result<()> {
        let devices = streamed::find_devices(&mut batch.tree, source);
        let earlier = self.take_over(batch, source, &devices)?;
        self.versions.look_for_namesakes(batch)?;
        for (&id, device) in &devices {
            let versions = self.versions.of(id, &batch.tree.path(id), &batch.tree[id]);
            self.monitor.phase("reading", Some(device.size));
            let (entry, old) = (&mut batch.tree[id], earlier.get(&id));
            streamed::complete(entry, old, versions.as_ref(), self.writer, self.monitor, device.reader())?;
            self.reader.count(device.size);
        }
        self.reader.read_batch(batch, source, &self.versions)?;
        self.versions.end_batch();
        self.twins.part_false_links(batch)?;
        let ids = |batch: &Batch| Vec::from_iter(batch.new_entries().map(|(_, id)| id));
        if self.trust.ignore_inode {
            let ids = ids(batch);
            trust::forget_stamps(&mut batch.tree, ids);
        } else if let Some(taken) = self.trust.snapshot_time {
            let ids = ids(batch);
            trust::doubt_unfinished_writes(&mut batch.tree, ids, taken);
        }
        if self.monitor.wants_verdicts() {
            let tree = &batch.tree;
            for id in tree.ids().filter(|&id| !tree[id].is_directory()) {
                let verdict = match earlier.get(&id) {
                    None => Verdict::New,
                    Some(old) if old.kind == tree[id].kind && old.meta == tree[id].meta => Verdict::Unchanged,
                    Some(_) => Verdict::Changed,
                };
                self.monitor.verdict(&tree.path(id), verdict);
            }
        }
        Ok(())
    }

    /// Gives each unchanged file the content and xattrs that it has in the previous set. Returns what that set has at
    /// the paths of the `devices`, whose times say nothing of change, and if the monitor wants verdicts at all others.
    fn take_over(
        &mut self,
        batch: &mut Batch,
        source: &SourceTree,
        devices: &HashMap<EntryId, &BlockDevice>,
    ) -> Result<HashMap<EntryId, Entry>> {
        let mut earlier = HashMap::new();
        let Some(previous) = &mut self.previous else { return Ok(earlier) };
        let trusts_times = !self.trust.rehash && !source.is_image();
        let mut same_bytes = Vec::new();
        for (depth, id) in Vec::from_iter(batch.new_entries()) {
            self.monitor.proceed()?;
            let Some(old) = previous.counterpart(depth, &batch.tree, id, source)? else { continue };
            let is_device = devices.contains_key(&id);
            if is_device || self.monitor.wants_verdicts() {
                earlier.insert(id, old.clone());
            }
            if trusts_times
                && !is_device
                && let Some(content) = old.file()
                && previous.looks_unchanged(&batch.tree[id], &old, self.trust)
                && self.writer.has_all(content)?
                && (self.trust.ignore_inode || !self.twins.is_lookalike(batch, id)?)
            {
                if self.trust.ignore_inode {
                    same_bytes.push((id, content.clone()));
                } else {
                    batch.tree[id].kind = old.kind;
                    batch.tree[id].meta.xattrs = old.meta.xattrs;
                }
            } else {
                self.versions.note(id, old);
            }
        }
        trust::take_over_bytes(&mut batch.tree, same_bytes, source, self.monitor)?;
        Ok(earlier)
    }

    /// Gives the warnings that only the whole tree shows, and returns what was read. If `refuses_empty`, a source or
    /// mount point that has lost all its data is an error.
    pub fn finish(&mut self, source: &SourceTree, refuses_empty: bool) -> Result<Counts> {
        if let Some(previous) = self.previous.take() {
            previous.report_emptied(source, refuses_empty)?;
        }
        source.report_lacking_xattrs("all else is saved", self.monitor);
        Ok(self.reader.counts())
    }
}
