//! Makes links of the source's own files, where the copy goes into the same volume.

use super::source::CopySource;
use super::steering::Steering;
use super::supply::linked;
use crate::error::Result;
use crate::monitor::Monitor;
use crate::parallel;
use crate::sink::directory::Plan;
use crate::spill::Map;
use crate::stream::{Batch, LinkKey};
use crate::tree::{EntryId, Selection, Tree, TreeBuilder, Walk};
use crate::volume::merge::{Merger, Target};
use crate::volume::scan::{inodes, wait_for_the_clock};
use crate::volume::{Method, Volume};

pub struct Converter<'a> {
    /// For a second walk of the source, which reports nothing.
    steering: Steering<'a>,
    selection: &'a Selection,
    /// How many names each hard-linked inode has in the whole source. They are counted when first needed.
    name_counts: Option<Map<u64>>,
}

/// A file that cannot become a link, as when it is in use, is copied all the same, and so is not named.
struct Silent<'a>(&'a dyn Monitor);

impl Monitor for Silent<'_> {
    fn interrupted(&self) -> bool {
        self.0.interrupted()
    }
}

impl<'a> Converter<'a> {
    pub fn new(steering: Steering<'a>, selection: &'a Selection) -> Self {
        Self { steering, selection, name_counts: None }
    }

    pub fn convert(
        &mut self,
        batch: &Batch,
        plan: &Plan,
        source: &CopySource,
        volume: &Volume,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        let tree = &as_in_volume(&batch.tree, source);
        let mut files = Vec::new();
        for id in plan.new_files(&batch.tree).filter(|&id| batch.tree[id].size() > 0) {
            let path = source.path(source.from, &batch.tree, id);
            if volume.tree.read(&path).is_ok_and(|file| matches!(linked(source.from, &file, volume), Ok(None))) {
                files.extend(tree.find(&path));
            }
        }
        if files.is_empty() {
            return Ok(());
        }
        let silent = Silent(monitor);
        let (_, mut names) = inodes(tree, tree.ids());
        if volume.method == Method::Stub && !batch.is_whole() {
            // A file becomes a stub only if none of its names lies outside the source. The merger goes by their number.
            for names in names.values_mut() {
                let first = names[0];
                if let Some(LinkKey(key)) = LinkKey::of(&tree[first]) {
                    let count = self.name_counts(&silent)?.get(&key)?.unwrap_or(0);
                    names.resize(names.len().max(count as usize), first);
                }
            }
        }
        wait_for_the_clock(files.iter().map(|&id| &tree[id]));
        monitor.phase("storing", None);
        let merger = Merger::new(Target::real(volume), tree, &names, &silent);
        let outcome = parallel::for_each(&files, |(): &mut (), &id| merger.alone(id));
        merger.finish().and(outcome)
    }

    fn name_counts(&mut self, monitor: &dyn Monitor) -> Result<&Map<u64>> {
        if let Some(counts) = self.name_counts.take() {
            return Ok(self.name_counts.insert(counts));
        }
        let mut counts = Map::default();
        let mut walk = Walk::new(self.steering.end.root, self.selection, &self.steering, monitor)?;
        while let Some((_, entry)) = walk.next()? {
            if let Some(LinkKey(key)) = LinkKey::of(&entry) {
                counts.insert(key, &(counts.get(&key)?.unwrap_or(0) + 1))?;
            }
        }
        Ok(self.name_counts.insert(counts))
    }
}

/// A batch's entries at their paths in the volume's tree.
fn as_in_volume(batch: &Tree, source: &CopySource) -> Tree {
    let mut builder = TreeBuilder::default();
    for (depth, entry) in source.way.iter().enumerate() {
        builder.push(depth, entry.clone());
    }
    for (depth, id) in batch.with_depths().filter(|&(_, id)| id != EntryId::ROOT && source.is_tree()) {
        builder.push(source.way.len() - 1 + depth, batch[id].clone());
    }
    builder.finish().expect("the way to the source starts at a root")
}
