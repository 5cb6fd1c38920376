//! What the store really holds.

use std::collections::{BTreeMap, HashMap};

use super::survey::Depth;
use crate::content::{ContentId, Digest, Signature};
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel;
use crate::sys::extents::Extents;
use crate::tree::Status;
use crate::volume::bytes::{digest, proceed};
use crate::volume::catalog::Stored;
use crate::volume::{Method, Store, Volume};

pub struct StoreFile {
    /// The true signature and size if it is sound; else those that the catalog or the file itself claims.
    pub stored: Stored,
    pub sound: bool,
    /// It has the right signature in its xattr.
    pub signed: bool,
    pub catalogued: bool,
    pub allocated: u64,
    /// Of its extents, in a clone volume.
    pub fingerprint: Option<[u8; 16]>,
}

pub fn read_store(
    volume: &Volume,
    ids: &[ContentId],
    known: Vec<Stored>,
    depth: Depth,
    monitor: &dyn Monitor,
) -> Result<BTreeMap<ContentId, StoreFile>> {
    let total = known.iter().fold(0, |sum, stored| stored.size.saturating_add(sum));
    monitor.phase("checking the store", (depth == Depth::Full && total > 0).then_some(total));
    let known: HashMap<ContentId, Stored> = known.into_iter().map(|stored| (stored.digest.id, stored)).collect();
    let read = |&id: &ContentId| {
        let path = || volume.private.display(&Store::path(id));
        let file = volume.store.open_unchecked(id).context("open", path())?;
        let status = Status::of(&file).context("read", path())?;
        let (size, signed) = (status.size, Store::digest(&file, id).context("read", path())?);
        let claimed = signed.map(|digest| Stored { digest, size });
        // Even a quick check hashes a store file that is at odds with the catalog. One that cannot be read is damaged.
        let actual =
            match claimed.filter(|claimed| depth != Depth::Full && known.get(&id).is_none_or(|is| is == claimed)) {
                None => digest(&file, size, || proceed(monitor))
                    .ok()
                    .filter(|digest| digest.id == id)
                    .map(|digest| Stored { digest, size }),
                claimed => claimed,
            };
        monitor.advance(size);
        monitor.proceed()?;
        let nameless = Stored { digest: Digest { id, signature: Signature([0; 8]) }, size };
        let extents = (volume.method == Method::Clone).then(|| Extents::of(&file, size).unwrap_or_default());
        let file = StoreFile {
            stored: actual.or(known.get(&id).copied()).or(claimed).unwrap_or(nameless),
            sound: actual.is_some(),
            signed: actual == claimed,
            catalogued: known.contains_key(&id),
            allocated: status.allocated,
            fingerprint: extents.and_then(|extents| extents.fingerprint()),
        };
        Ok((id, file))
    };
    Ok(parallel::map_on(parallel::cores(), ids, read)?.into_iter().collect())
}
