//! What the store really holds.

use super::depth::Depth;
use crate::content::{ContentId, Digest, Signature};
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel;
use crate::sys::extents::Extents;
use crate::tree::Status;
use crate::volume::bytes::digest_unless_lost;
use crate::volume::catalog::Stored;
use crate::volume::{Method, Store, Volume};

pub struct StoreFile {
    /// A sound file has its true signature and size here. Any other has those that the catalog or the file itself
    /// claims.
    pub stored: Stored,
    pub sound: bool,
    /// It has the right signature in its xattr.
    pub signed: bool,
    pub catalogued: bool,
    pub allocated: u64,
    /// The fingerprint of the file's extents. It is only taken in a clone volume.
    pub fingerprint: Option<[u8; 16]>,
}

/// The store files in order of id. There may be millions, and a map of them would take far more memory.
pub struct StoreFiles(Vec<StoreFile>);

impl StoreFile {
    pub fn id(&self) -> ContentId {
        self.stored.digest.id
    }

    /// Examines one store file. `known` is what the catalog says of it. A file whose bytes the disk has lost counts as
    /// damaged.
    fn read(
        volume: &Volume,
        id: ContentId,
        known: Option<Stored>,
        depth: Depth,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let path = volume.store_path(id);
        let file = volume.store.open_unchecked(id).context("open", &path)?;
        let Status { size, allocated, .. } = Status::of(&file).context("read", &path)?;
        let claimed = Store::digest(&file, id).context("read", &path)?.map(|digest| Stored { digest, size });
        // Even a quick check hashes a store file that is at odds with the catalog.
        let believed = claimed.filter(|&claimed| depth != Depth::Full && known.is_none_or(|known| known == claimed));
        let digest = match believed {
            Some(believed) => Ok(Some(believed.digest)),
            None => digest_unless_lost(&file, size, monitor),
        };
        monitor.advance(size);
        monitor.proceed()?;
        let actual = digest.context("read", &path)?.filter(|it| it.id == id).map(|digest| Stored { digest, size });
        let nameless = Stored { digest: Digest { id, signature: Signature([0; 8]) }, size };
        let extents = (volume.method == Method::Clone).then(|| Extents::of(&file, size).unwrap_or_default());
        Ok(Self {
            stored: actual.or(known).or(claimed).unwrap_or(nameless),
            sound: actual.is_some(),
            signed: actual == claimed,
            catalogued: known.is_some(),
            allocated,
            fingerprint: extents.and_then(|extents| extents.fingerprint()),
        })
    }
}

impl StoreFiles {
    /// Examines the store files `ids`, which must be in order. `known` holds the contents that the catalog lists.
    pub(super) fn read(
        volume: &Volume,
        ids: Vec<ContentId>,
        mut known: Vec<Stored>,
        depth: Depth,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let total = known.iter().fold(0, |sum, stored| stored.size.saturating_add(sum));
        monitor.phase("checking the store", (depth == Depth::Full && total > 0).then_some(total));
        known.sort_unstable_by_key(|stored| stored.digest.id);
        let known = |id| known.binary_search_by_key(&id, |stored| stored.digest.id).ok().map(|at| known[at]);
        let read = |&id: &ContentId| StoreFile::read(volume, id, known(id), depth, monitor);
        parallel::map_on(parallel::cores(), &ids, read).map(Self)
    }

    fn position(&self, id: ContentId) -> Option<usize> {
        self.0.binary_search_by_key(&id, StoreFile::id).ok()
    }

    pub fn get(&self, id: ContentId) -> Option<&StoreFile> {
        self.position(id).map(|at| &self.0[at])
    }

    pub fn iter(&self) -> std::slice::Iter<'_, StoreFile> {
        self.0.iter()
    }

    pub fn except(&self, ids: impl Iterator<Item = ContentId>) -> Vec<&StoreFile> {
        let mut is_kept = vec![true; self.0.len()];
        ids.filter_map(|id| self.position(id)).for_each(|at| is_kept[at] = false);
        self.iter().zip(is_kept).filter_map(|(file, is_kept)| is_kept.then_some(file)).collect()
    }
}
