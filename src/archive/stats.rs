//! Where an archive's savings come from.

use std::collections::{HashMap, HashSet};

use serde::Serialize;

use super::{Archive, Set};
use crate::content::ContentId;
use crate::error::Result;
use crate::text::JsonPath;
use crate::tree::EntryId;

const LARGEST: usize = 10;

/// Over all sets. `logical_bytes` less the three savings, plus `overhead_bytes`, is `stored_bytes`.
#[derive(Debug, Default, Serialize)]
pub struct Stats {
    pub sets: u64,
    pub files: u64,
    pub contents: u64,
    pub logical_bytes: u64,
    /// By storing each content once.
    pub saved_by_links: u64,
    /// By storing each chunk of large contents once, and their runs of zeros not at all.
    pub saved_by_chunks: u64,
    pub saved_by_compression: u64,
    /// File lists, index, parity, and data that no set uses any more.
    pub overhead_bytes: u64,
    pub stored_bytes: u64,
    pub encrypted: bool,
    /// In the latest set, by the bytes that they save.
    pub duplicates: Vec<Duplicate>,
}

#[derive(Debug, Serialize)]
pub struct Duplicate {
    pub id: String,
    pub size: u64,
    pub copies: u64,
    /// Of the first copy.
    #[serde(flatten)]
    pub path: JsonPath,
}

impl Archive<'_> {
    pub fn stats(&self, sets: &[Set]) -> Result<Stats> {
        self.monitor().phase("counting", None);
        let index = self.index()?;
        let mut stats = Stats {
            sets: sets.len() as u64,
            stored_bytes: self.size()?,
            encrypted: self.is_encrypted(),
            ..Stats::default()
        };
        let (mut contents, mut blobs, mut lists) = (HashSet::new(), HashSet::new(), HashSet::new());
        let (mut content_bytes, mut blob_bytes, mut compressed) = (0u64, 0, 0.0);
        for set in sets {
            stats.files = stats.files.saturating_add(set.files);
            stats.logical_bytes = stats.logical_bytes.saturating_add(set.bytes);
            if !lists.insert(&set.list.blobs) {
                continue;
            }
            self.visit(set, |_, entry| {
                let Some(file) = entry.file().filter(|file| contents.insert(file.digest.id)) else { return };
                content_bytes = content_bytes.saturating_add(file.size);
                for piece in file.pieces().filter(|piece| blobs.insert(piece.id)) {
                    let block = index.places(piece.id).next().map(|place| &index.blocks[place.block as usize]);
                    blob_bytes += u64::from(piece.length);
                    compressed += f64::from(piece.length)
                        * block.map_or(1.0, |it| it.within.len() as f64 / f64::from(it.decoded.max(1)));
                }
            })?;
        }
        stats.contents = contents.len() as u64;
        stats.saved_by_links = stats.logical_bytes.saturating_sub(content_bytes);
        stats.saved_by_chunks = content_bytes.saturating_sub(blob_bytes);
        stats.saved_by_compression = blob_bytes.saturating_sub(compressed as u64);
        stats.overhead_bytes = stats.stored_bytes.saturating_sub(blob_bytes - stats.saved_by_compression);
        drop((contents, blobs));
        stats.duplicates = sets.last().map(|set| self.largest_duplicates(set)).transpose()?.unwrap_or_default();
        Ok(stats)
    }

    /// Hard links are not copies.
    fn largest_duplicates(&self, set: &Set) -> Result<Vec<Duplicate>> {
        let tree = self.tree(set)?;
        let (mut inodes, mut copies) = (HashSet::new(), HashMap::<&ContentId, (EntryId, u64)>::new());
        for id in tree.ids().filter(|&id| tree[id].hard_link_group().is_none_or(|inode| inodes.insert(inode))) {
            if let Some(file) = tree[id].file().filter(|file| file.size > 0) {
                copies.entry(&file.digest.id).or_insert((id, 0)).1 += 1;
            }
        }
        let mut groups: Vec<_> = copies.into_iter().filter(|&(_, (_, copies))| copies > 1).collect();
        groups.sort_unstable_by_key(|&(_, (id, copies))| {
            (std::cmp::Reverse(tree[id].size().saturating_mul(copies - 1)), id)
        });
        let describe = |(content, (id, copies)): (&ContentId, _)| Duplicate {
            id: content.to_string(),
            size: tree[id].size(),
            copies,
            path: tree.path(id).into(),
        };
        Ok(groups.into_iter().take(LARGEST).map(describe).collect())
    }
}
