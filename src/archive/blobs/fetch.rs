//! Many blobs at once: on all cores, with each block decoded once, and with one request for small blocks that lie side
//! by side. A delta is rebuilt while the block of its chain's whole blob is at hand. No byte is handed out unhashed,
//! except to a caller that says it will hash the whole content.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::decoded::read_blocks;
use super::delta::{Rebuilder, Rebuilt};
use super::index::{Index, Inventory, Place, Route};
use super::pack::Decoded;
use super::store::{Blob, Blobs};
use crate::content::ContentId;
use crate::error::Result;
use crate::parallel::{self, lock};

/// Blocks are fetched together while they decode to no more than this.
const TOGETHER: u64 = 8 << 20;

struct Want<T> {
    /// The blob's own place, or for a delta its [`Route::anchor`].
    place: Option<Place>,
    id: ContentId,
    /// 0 unless it is a delta.
    depth: u8,
    tag: T,
}

/// The wanted blobs of some blocks. Threads that have run out of jobs help with it.
struct Job<'a, T> {
    /// Empty for the blobs that the index lacks.
    blocks: Range<u32>,
    wanted: &'a [Want<T>],
    next: AtomicUsize,
    decoded: Mutex<Weak<Vec<Arc<Decoded>>>>,
}

/// A job's blocks, decoded.
struct JobBlocks<'a> {
    blobs: &'a Blobs<'a>,
    index: &'a Index<'a>,
    first: u32,
    decoded: &'a [Arc<Decoded>],
}

impl JobBlocks<'_> {
    fn block(&self, place: Place) -> Option<&Arc<Decoded>> {
        self.decoded.get(place.block.checked_sub(self.first)? as usize)
    }

    fn rebuild(&self, route: &Route, rebuilder: &mut Rebuilder) -> Result<Rebuilt> {
        let elsewhere = |place| self.blobs.block_at(self.index, place);
        rebuilder.rebuild(route, &|place| self.block(place).cloned().map_or_else(|| elsewhere(place), Ok))
    }
}

/// Calls `visit` for each wanted blob, with `None` if it is lost. Each thread has a state `S` of its own.
pub fn each_blob<S: Default, T: Send + Sync>(
    blobs: &Blobs,
    wanted: impl IntoIterator<Item = (ContentId, T)>,
    visit: impl Fn(&mut S, &T, Option<Blob>) -> Result<()> + Sync,
) -> Result<()> {
    each_blob_unless(blobs, wanted, |_| false, visit)
}

/// As [`each_blob`], but a blob that `is_hashed_later` is not hashed here if its block's seal held.
pub fn each_blob_unless<S: Default, T: Send + Sync>(
    blobs: &Blobs,
    wanted: impl IntoIterator<Item = (ContentId, T)>,
    is_hashed_later: impl Fn(&T) -> bool + Sync,
    visit: impl Fn(&mut S, &T, Option<Blob>) -> Result<()> + Sync,
) -> Result<()> {
    each_blob_if(blobs, wanted, &always, is_hashed_later, visit)
}

/// Is asked before each request, with the tags of its blobs, whether the request is still to be made.
pub type IsNeeded<'a, T> = &'a (dyn Fn(&mut dyn Iterator<Item = &T>) -> Result<bool> + Sync);

fn always<T>(_: &mut dyn Iterator<Item = &T>) -> Result<bool> {
    Ok(true)
}

/// As [`each_blob_unless`], without the requests that are no longer needed.
pub fn each_blob_if<S: Default, T: Send + Sync>(
    blobs: &Blobs,
    wanted: impl IntoIterator<Item = (ContentId, T)>,
    is_needed: IsNeeded<T>,
    is_hashed_later: impl Fn(&T) -> bool + Sync,
    visit: impl Fn(&mut S, &T, Option<Blob>) -> Result<()> + Sync,
) -> Result<()> {
    let index = blobs.index()?;
    let wanted = locate(wanted, |id, _| index.route(id))?;
    in_jobs(blobs, &index, &wanted, is_needed, |(state, rebuilder): &mut (S, Rebuilder), want, at_hand| {
        let Want { place, id, depth, ref tag } = *want;
        let mut bad = HashSet::new();
        if depth > 0
            && let Some(route) = index.route(id)?
        {
            match at_hand.rebuild(&route, rebuilder)? {
                Ok((bytes, digest)) => return visit(state, tag, Some(Blob { bytes: &bytes, digest: Some(digest) })),
                Err(place) => drop(bad.insert(place)),
            }
        } else if let Some((place, block)) = place.and_then(|place| Some((place, at_hand.block(place)?))) {
            // Of several copies, one may be sealed and yet false.
            let blob = if block.is_sealed && is_hashed_later(tag) && index.places(id)?.len() == 1 {
                place.bytes(&block.bytes).map(|bytes| Blob { bytes, digest: None })
            } else {
                Blob::verify(id, place, &block.bytes)
            };
            if blob.is_some() {
                return visit(state, tag, blob);
            }
            bad.insert(place);
        }
        visit(state, tag, blobs.get_from(&index, id, bad)?.as_deref().map(Blob::of))
    })
}

/// Rebuilds these very copies through the `usable` places. One that has no such route is passed over.
pub fn each_copy(
    blobs: &Blobs,
    index: &Index,
    wanted: Vec<(ContentId, Place)>,
    usable: impl Fn(Place) -> bool + Sync,
    visit: impl Fn(&Route, Rebuilt) -> Result<()> + Sync,
) -> Result<()> {
    let wanted = locate(wanted, |id, &place| index.route_of(id, place, &usable))?;
    in_jobs(blobs, index, &wanted, &always, |rebuilder, want, at_hand| {
        match index.route_of(want.id, want.tag, &usable)? {
            Some(route) => visit(&route, at_hand.rebuild(&route, rebuilder)?),
            None => Ok(()),
        }
    })
}

/// Calls `visit` with the bytes that each place has in its block, or `None` if that block's seal does not hold.
pub fn each_stored<T: Send + Sync>(
    blobs: &Blobs,
    index: &Index,
    wanted: Vec<(ContentId, Place, T)>,
    visit: impl Fn(&T, Option<&[u8]>) -> Result<()> + Sync,
) -> Result<()> {
    let want = |(id, place, tag)| Want { place: Some(place), id, depth: 0, tag };
    let mut wanted = Vec::from_iter(wanted.into_iter().map(want));
    wanted.sort_unstable_by_key(|want| want.place);
    in_jobs(blobs, index, &wanted, &always, |(): &mut (), want, at_hand| {
        let stored = |place: Place| place.bytes(&at_hand.block(place).filter(|block| block.is_sealed)?.bytes);
        visit(&want.tag, want.place.and_then(stored))
    })
}

/// Calls `take` for each of the `wanted`, which are in order, with the block of its place decoded.
fn in_jobs<S: Default, T: Sync>(
    blobs: &Blobs,
    index: &Index,
    wanted: &[Want<T>],
    is_needed: IsNeeded<T>,
    take: impl Fn(&mut S, &Want<T>, &JobBlocks) -> Result<()> + Sync,
) -> Result<()> {
    let jobs = jobs(index.inventory(), wanted);
    let drain = |state: &mut S, job: &Job<T>, decoded: &[Arc<Decoded>]| -> Result<()> {
        let at_hand = JobBlocks { blobs, index, first: job.blocks.start, decoded };
        while let Some(want) = job.wanted.get(job.next.fetch_add(1, Ordering::Relaxed)) {
            blobs.objects.monitor.proceed()?;
            take(state, want, &at_hand)?;
        }
        Ok(())
    };
    let next_job = AtomicUsize::new(0);
    let work = || {
        let (inventory, mut state) = (index.inventory(), S::default());
        while let Some(job) = jobs.get(next_job.fetch_add(1, Ordering::Relaxed)) {
            if !is_needed(&mut job.wanted.iter().map(|want| &want.tag))? {
                continue;
            }
            let mut shared = lock(&job.decoded);
            let blocks = &inventory.blocks[job.blocks.start as usize..job.blocks.end as usize];
            let decoded = match blocks.first() {
                Some(first) => read_blocks(&blobs.objects, &inventory.packs[first.pack as usize], blocks)?,
                None => Vec::new(),
            };
            let decoded = Arc::new(Vec::from_iter(decoded.into_iter().map(Arc::new)));
            *shared = Arc::downgrade(&decoded);
            drop(shared);
            drain(&mut state, job, &decoded)?;
        }
        jobs.iter().try_for_each(|job| {
            let decoded = lock(&job.decoded).upgrade();
            decoded.map_or(Ok(()), |decoded| drain(&mut state, job, &decoded))
        })
    };
    let stop_others = |_: &_| next_job.store(jobs.len(), Ordering::Relaxed);
    parallel::on_threads(blobs.objects.threads(), || work().inspect_err(stop_others))
}

/// The wanted blobs in the order of their places.
fn locate<T: Send>(
    wanted: impl IntoIterator<Item = (ContentId, T)>,
    route: impl Fn(ContentId, &T) -> Result<Option<Arc<Route>>> + Sync,
) -> Result<Vec<Want<T>>> {
    let mut wanted = Vec::from_iter(wanted.into_iter().map(|(id, tag)| Want { place: None, id, depth: 0, tag }));
    parallel::for_each(wanted.chunks_mut(4096), |(): &mut (), some| {
        for want in some {
            if let Some(route) = route(want.id, &want.tag)? {
                want.place = Some(route.anchor());
                want.depth = route.depth;
            }
        }
        Ok(())
    })?;
    wanted.sort_unstable_by_key(|want| (want.place.map(|place| place.number), want.depth));
    Ok(wanted)
}

fn jobs<'a, T>(inventory: &Inventory, mut wanted: &'a [Want<T>]) -> Vec<Job<'a, T>> {
    let mut jobs = Vec::new();
    let block_of = |want: &Want<T>| want.place.map(|place| place.block);
    while let Some(first) = wanted.first() {
        let mut blocks = block_of(first).map_or(0..0, |block| block..block + 1);
        let mut count = wanted.partition_point(|want| block_of(want) == block_of(first));
        while !blocks.is_empty()
            && wanted.get(count).and_then(block_of) == Some(blocks.end)
            && go_together(inventory, blocks.start..blocks.end + 1)
        {
            blocks.end += 1;
            count = wanted.partition_point(|want| block_of(want) < Some(blocks.end));
        }
        let (own, rest) = wanted.split_at(count);
        jobs.push(Job { blocks, wanted: own, next: AtomicUsize::new(0), decoded: Mutex::default() });
        wanted = rest;
    }
    jobs
}

fn go_together(inventory: &Inventory, blocks: Range<u32>) -> bool {
    let blocks = &inventory.blocks[blocks.start as usize..blocks.end as usize];
    blocks.len() <= 64
        && blocks.iter().all(|block| block.pack == blocks[0].pack)
        && blocks.iter().map(|block| u64::from(block.decoded)).sum::<u64>() <= TOGETHER
}
