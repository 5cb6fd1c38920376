//! Many blobs at once: on all cores, with each block decoded once, and with one request for small blocks that lie side
//! by side. No byte is handed out unhashed, except to a caller that says it will hash the whole content.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::decoded::read_blocks;
use super::index::{Index, Inventory, Place};
use super::pack::Decoded;
use super::store::{Blob, Blobs};
use crate::content::ContentId;
use crate::error::Result;
use crate::parallel::{self, lock};

/// Blocks are fetched together while they decode to no more than this.
const TOGETHER: u64 = 8 << 20;

struct Want<T> {
    place: Option<Place>,
    id: ContentId,
    tag: T,
}

/// The wanted blobs of some blocks. Threads that have run out of jobs help with it.
struct Job<'a, T> {
    /// Empty for the blobs that the index lacks.
    blocks: Range<u32>,
    wanted: &'a [Want<T>],
    next: AtomicUsize,
    decoded: Mutex<Weak<Vec<Decoded>>>,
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
    let index = blobs.index()?;
    let wanted = locate(&index, wanted)?;
    let jobs = jobs(index.inventory(), &wanted);
    let drain = |state: &mut S, job: &Job<T>, decoded: &[Decoded]| -> Result<()> {
        while let Some(Want { place, id, tag }) = job.wanted.get(job.next.fetch_add(1, Ordering::Relaxed)) {
            blobs.objects.monitor.proceed()?;
            let take = |place: Place| {
                let block = &decoded[(place.block - job.blocks.start) as usize];
                if block.is_sealed && is_hashed_later(tag) {
                    place.bytes(&block.bytes).map(|bytes| Blob { bytes, digest: None })
                } else {
                    Blob::verify(*id, place, &block.bytes)
                }
            };
            if let Some(blob) = place.and_then(take) {
                visit(state, tag, Some(blob))?;
            } else {
                let copy = blobs.get_from(&index, *id, index.places(*id)?.get(1..).unwrap_or_default())?;
                visit(state, tag, copy.as_deref().map(Blob::of))?;
            }
        }
        Ok(())
    };
    let next_job = AtomicUsize::new(0);
    let work = || {
        let (inventory, mut state) = (index.inventory(), S::default());
        while let Some(job) = jobs.get(next_job.fetch_add(1, Ordering::Relaxed)) {
            let mut shared = lock(&job.decoded);
            let blocks = &inventory.blocks[job.blocks.start as usize..job.blocks.end as usize];
            let decoded = Arc::new(match blocks.first() {
                Some(first) => read_blocks(&blobs.objects, &inventory.packs[first.pack as usize], blocks)?,
                None => Vec::new(),
            });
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
fn locate<T: Send>(index: &Index, wanted: impl IntoIterator<Item = (ContentId, T)>) -> Result<Vec<Want<T>>> {
    let mut wanted = Vec::from_iter(wanted.into_iter().map(|(id, tag)| Want { place: None, id, tag }));
    parallel::for_each(wanted.chunks_mut(4096), |(): &mut (), some| {
        some.iter_mut().try_for_each(|want| index.place(want.id).map(|place| want.place = place))
    })?;
    wanted.sort_unstable_by_key(|want| want.place.map(|place| place.number));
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
