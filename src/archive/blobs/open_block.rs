//! Blobs on their way into a pack, gathered by kind.

use super::delta::{Delta, Lead, NewBlob, sketch};
use super::role::Role;
use crate::archive::format::{BlobRecord, CodeRun, Sketch, x86};
use crate::content::ContentId;

/// A pack is closed once it has this many bytes.
pub const PACK_BYTES: usize = 8 << 20;
/// Data that does not compress is cut into blocks of this size.
pub const SMALL_BLOCK: usize = 1 << 20;

/// The kinds of block. A blob shares one only with others of its kind.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum BlockKind {
    #[default]
    Solid,
    List,
    Incompressible,
}

impl BlockKind {
    pub const COUNT: usize = 3;

    pub fn of(role: Role) -> Self {
        match role {
            Role::Data | Role::Long | Role::Code(_) => Self::Solid,
            Role::List => Self::List,
            Role::Incompressible => Self::Incompressible,
        }
    }

    /// How many bytes are gathered for a packer. More compresses better, but costs memory, and time to get one blob out.
    pub fn size(self, level: i32) -> usize {
        match (self, level) {
            // A whole pack of small blocks, so that a few photos do not leave a small pack on every core.
            (Self::Incompressible, _) => PACK_BYTES + SMALL_BLOCK,
            // Later sets pick single nodes out of these.
            (Self::List, _) => 4 << 20,
            (Self::Solid, ..=9) => 16 << 20,
            (Self::Solid, 10..=15) => 32 << 20,
            (Self::Solid, 16..=18) => 64 << 20,
            (Self::Solid, _) => 128 << 20,
        }
    }
}

/// A whole blob in an [`OpenBlock`].
pub struct Gathered {
    pub blob: BlobRecord,
    role: Role,
    lead: Option<Lead>,
    pub sketch: Option<Sketch>,
}

#[derive(Default)]
pub struct OpenBlock {
    pub kind: BlockKind,
    /// Of the whole blobs, side by side.
    pub bytes: Vec<u8>,
    pub blobs: Vec<Gathered>,
    pub deltas: Vec<Delta>,
    delta_bytes: usize,
    delta_ids: usize,
}

impl OpenBlock {
    pub fn is_empty(&self) -> bool {
        self.blobs.is_empty() && self.deltas.is_empty()
    }

    pub fn length(&self) -> usize {
        self.bytes.len() + self.delta_bytes
    }

    /// How many ids a pack's table will have for it.
    pub fn weight(&self) -> usize {
        self.blobs.len() + self.delta_ids
    }

    pub fn push(&mut self, id: ContentId, bytes: &[u8], role: Role, lead: Option<Lead>) {
        self.bytes.extend_from_slice(bytes);
        self.blobs.push(Gathered { blob: (id.0, bytes.len() as u32), role, lead, sketch: None });
    }

    pub fn push_delta(&mut self, delta: Delta) {
        self.delta_bytes += delta.bytes.len();
        self.delta_ids += 1 + delta.record.bases.len();
        self.deltas.push(delta);
    }

    pub fn sketch(&mut self) {
        let mut rest = &self.bytes[..];
        for blob in &mut self.blobs {
            let own = rest.split_off(..blob.blob.1 as usize).unwrap_or_default();
            blob.sketch = sketch(own, self.kind == BlockKind::List);
        }
    }

    pub fn new_blobs(&self) -> Vec<NewBlob<'_>> {
        let mut rest = &self.bytes[..];
        let described = self.blobs.iter().map(|&Gathered { blob: (id, length), role, ref lead, sketch }| {
            let bytes = rest.split_off(..length as usize).unwrap_or_default();
            NewBlob { id: ContentId(id), bytes, role, sketch, lead: lead.as_ref() }
        });
        described.collect()
    }

    /// Puts deltas in the place of the whole blobs at their positions.
    pub fn replace(&mut self, deltas: Vec<(usize, Delta)>) {
        if deltas.is_empty() {
            return;
        }
        let mut stays = vec![true; self.blobs.len()];
        for (position, delta) in deltas {
            stays[position] = false;
            self.push_delta(delta);
        }
        let (mut from, mut to) = (0, 0);
        for (blob, stays) in std::mem::take(&mut self.blobs).into_iter().zip(stays) {
            let length = blob.blob.1 as usize;
            if stays {
                self.bytes.copy_within(from..from + length, to);
                self.blobs.push(blob);
                to += length;
            }
            from += length;
        }
        self.bytes.truncate(to);
    }

    /// Whether nearly all of it is from long contents.
    pub fn is_of_long_contents(&self) -> bool {
        let long = self.blobs.iter().filter(|it| it.role == Role::Long).map(|it| it.blob.1 as usize);
        long.sum::<usize>() > self.bytes.len() / 4 * 3
    }

    /// The stretches of `bytes` that are parts of programs.
    pub fn code_runs(&self) -> Vec<CodeRun> {
        x86::runs(self.blobs.iter().map(|it| (it.blob.1, it.role.code_offset())))
    }
}
