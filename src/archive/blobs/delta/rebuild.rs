//! From a route to its blob's bytes.

use std::sync::Arc;

use lru::LruCache;

use super::codec;
use crate::archive::blobs::index::{Place, Route};
use crate::archive::blobs::pack::Decoded;
use crate::content::Digest;
use crate::error::Result;

/// How many bytes of blobs a [`Rebuilder`] keeps, and what it counts for each beside those.
const KEPT: usize = 8 << 20;
const PER_BLOB: usize = 128;

/// A blob that has been hashed, or else the first place on its route that is at fault.
pub type Rebuilt = Result<(Arc<Vec<u8>>, Digest), Place>;

/// Gives the decoded block that holds a place.
pub type Blocks<'a> = &'a dyn Fn(Place) -> Result<Arc<Decoded>>;

/// For one thread and one index. It keeps the blobs that it made last, since neighbours and versions share bases.
pub struct Rebuilder {
    kept: LruCache<Place, Arc<Vec<u8>>>,
    bytes: usize,
}

impl Default for Rebuilder {
    fn default() -> Self {
        Self { kept: LruCache::unbounded(), bytes: 0 }
    }
}

impl Rebuilder {
    /// Bases from blocks whose seals held are hashed only if the blob comes out wrong, to find the one at fault.
    pub fn rebuild(&mut self, route: &Route, blocks: Blocks) -> Result<Rebuilt> {
        match self.follow(route, blocks, false)? {
            Err((_, Fault::Wrong)) if route.depth > 0 => {
                *self = Self::default();
                Ok(self.follow(route, blocks, true)?.map_err(|(place, _)| place))
            }
            outcome => Ok(outcome.map_err(|(place, _)| place)),
        }
    }

    fn follow(&mut self, route: &Route, blocks: Blocks, hashes_bases: bool) -> Result<Followed> {
        // The blobs that a step still needs.
        let mut made = Vec::new();
        let steps = route.steps_unless(|step| {
            let Some(bytes) = self.kept.get(&step.place) else { return false };
            made.push((step.place, bytes.clone()));
            true
        });
        for (at, step) in steps.iter().enumerate() {
            let block = blocks(step.place)?;
            let Some(stored) = step.place.bytes(&block.bytes) else { return Ok(Err((step.place, Fault::Missing))) };
            let is_hashed = step.place != route.place && (hashes_bases || !block.is_sealed);
            let bytes = apply(step, stored, &made).filter(|bytes| !is_hashed || Digest::of(bytes).id == step.id);
            let Some(bytes) = bytes.map(Arc::new) else { return Ok(Err((step.place, Fault::Wrong))) };
            let later = steps[at + 1..].iter().flat_map(|step| &step.bases);
            made.retain(|(place, _)| later.clone().any(|base| base.place == *place));
            made.push((step.place, bytes.clone()));
            if step.place != route.place {
                self.keep(step.place, bytes);
            }
        }
        match made.pop().map(|(_, blob)| (Digest::of(&blob), blob)) {
            Some((digest, blob)) if digest.id == route.id => {
                self.keep(route.place, blob.clone());
                Ok(Ok((blob, digest)))
            }
            _ => Ok(Err((route.place, Fault::Wrong))),
        }
    }

    fn keep(&mut self, place: Place, blob: Arc<Vec<u8>>) {
        self.bytes += blob.len() + PER_BLOB;
        self.bytes -= self.kept.put(place, blob).map_or(0, |same| same.len() + PER_BLOB);
        while self.bytes > KEPT
            && let Some((_, oldest)) = self.kept.pop_lru()
        {
            self.bytes -= oldest.len() + PER_BLOB;
        }
    }
}

type Followed = Result<(Arc<Vec<u8>>, Digest), (Place, Fault)>;

enum Fault {
    /// Its block does not have it.
    Missing,
    /// It does not give its blob, perhaps because a base that was not hashed is wrong.
    Wrong,
}

fn apply(step: &Route, stored: &[u8], made: &[(Place, Arc<Vec<u8>>)]) -> Option<Vec<u8>> {
    if step.bases.is_empty() {
        return Some(stored.into());
    }
    let bytes_of = |base: &Arc<Route>| made.iter().find(|(place, _)| *place == base.place).map(|(_, bytes)| &bytes[..]);
    let bases: Vec<&[u8]> = step.bases.iter().map(bytes_of).collect::<Option<_>>()?;
    codec::decode(stored, &bases, step.length)
}
