//! Making deltas. Each is decoded again, and compared with its blob, before it is handed on.

use std::cmp::Reverse;
use std::sync::Arc;

use super::bases::{Bases, Rebuilding};
use super::candidates::{Candidate, Lead, MOST_CANDIDATES, SMALLEST_DELTA, candidates};
use super::codec::{self, Side};
use super::probe::{Probe, Samples};
use crate::archive::blobs::index::{Index, Route};
use crate::archive::blobs::role::Role;
use crate::archive::format::{DeltaRecord, MAX_BASES, MAX_DEPTH, MAX_TIER, Sketch};
use crate::archive::objects::Objects;
use crate::content::{ContentId, MAX_CHUNK};
use crate::error::Result;

/// The most blobs, and bytes of them, that are rebuilt on the way to one.
const MOST_STEPS: usize = 16;
const MOST_BYTES: u64 = 24 << 20;
/// A smaller blob has one base.
const LARGE: usize = 64 << 10;
/// A further base must have this many samples that the others lack.
const LEAST_GAIN: u32 = 3;
/// What a base's id takes in the pack's table and in the index.
const BASE_COST: usize = 64;
/// A delta is kept if it takes at most this much of what its blob does, compressed by itself. Among its neighbours in
/// a block the blob would take less, and it would depend on nothing.
const MOST_PERCENT: usize = 70;
/// The start of a blob, which often shows by itself that a delta pays.
const START: usize = 64 << 10;

/// A blob that the archive lacks.
pub struct NewBlob<'a> {
    pub id: ContentId,
    pub bytes: &'a [u8],
    pub role: Role,
    pub sketch: Option<Sketch>,
    pub lead: Option<&'a Lead>,
}

/// A delta on its way into a pack.
pub struct Delta {
    pub record: DeltaRecord,
    pub bytes: Vec<u8>,
    pub sketch: Option<Sketch>,
}

/// A candidate, with a route that a new set can rely on.
#[derive(Clone)]
struct Routed {
    candidate: Candidate,
    route: Arc<Route>,
}

/// A candidate that has been read.
struct Base {
    routed: Routed,
    bytes: Arc<Vec<u8>>,
    samples: Samples,
}

pub struct Differ<'a> {
    objects: &'a Objects<'a>,
    index: Index<'a>,
    bases: Bases<'a>,
    level: i32,
}

impl<'a> Differ<'a> {
    pub fn new(objects: &'a Objects<'a>, index: Index<'a>, level: i32) -> Self {
        Self { objects, bases: Bases::new(objects, index.clone()), index, level }
    }

    /// The deltas that pay, each with the position of its blob, in the order in which a reader will want them.
    /// `packed_length` says what all the blobs would take without deltas. No more than that is downloaded for them.
    pub fn deltas(
        &self,
        blobs: &[NewBlob],
        packed_length: impl FnOnce() -> Result<u64>,
    ) -> Result<Vec<(usize, Delta)>> {
        let mut tries = Vec::new();
        for (at, blob) in blobs.iter().enumerate() {
            let routed = self.routed_candidates(blob)?;
            if !routed.is_empty() {
                self.bases.note_try(blob.bytes.len());
                tries.push((at, routed));
            }
        }
        if tries.is_empty() {
            return Ok(Vec::new());
        }
        // So that each block of bases is decoded once, and those that serve most come first.
        let block = |(_, routed): &(usize, Vec<Routed>)| routed[0].route.anchor().block;
        tries.sort_by_key(block);
        let mut groups = Vec::from_iter(tries.chunk_by(|a, b| block(a) == block(b)));
        if self.objects.abilities.is_remote {
            groups.sort_by_key(|group| Reverse(group.iter().map(|&(at, _)| blobs[at].bytes.len()).sum::<usize>()));
        }
        let (mut deltas, mut packed_length, mut rebuilding) = (Vec::new(), Some(packed_length), self.bases.turn());
        for (at, routed) in groups.into_iter().flatten() {
            self.objects.monitor.proceed()?;
            let blob = &blobs[*at];
            rebuilding.wants_downloads.set(false);
            let mut delta = self.delta(blob, routed, &mut rebuilding)?;
            if delta.is_none()
                && rebuilding.wants_downloads.get()
                && let Some(packed_length) = packed_length.take()
            {
                self.bases.allow_downloads(packed_length()?);
                delta = self.delta(blob, routed, &mut rebuilding)?;
            }
            if let Some(lead) = blob.lead {
                lead.earlier.note(delta.is_some());
            }
            if let Some(delta) = delta {
                self.bases.note_delta(blob.bytes.len());
                deltas.push((*at, delta));
            }
        }
        Ok(deltas)
    }

    fn routed_candidates(&self, blob: &NewBlob) -> Result<Vec<Routed>> {
        let (length, mut routed) = (blob.bytes.len(), Vec::new());
        if !(SMALLEST_DELTA..=MAX_CHUNK).contains(&length) {
            return Ok(routed);
        }
        let candidates = candidates(&self.index, length, blob.sketch, blob.lead, blob.role == Role::Incompressible)?;
        // Deltas may have been made against a copy that is going. As a delta itself, it would deepen their chains.
        if candidates.is_empty() || !self.index.places(blob.id)?.is_empty() {
            return Ok(routed);
        }
        // The loss of file data must not take a file list with it.
        let is_alike = |step: &&Route| self.index.inventory().block_of(step.place).list == (blob.role == Role::List);
        for candidate in candidates {
            let route = self.index.dependable_route(candidate.id)?.filter(|route| route.steps().iter().all(is_alike));
            routed.extend(route.map(|route| Routed { candidate, route }));
        }
        Ok(routed)
    }

    fn delta(&self, blob: &NewBlob, routed: &[Routed], rebuilding: &mut Rebuilding) -> Result<Option<Delta>> {
        let trusts_positions = blob.lead.is_some_and(|lead| lead.earlier.is_promising());
        let mut routed =
            Vec::from_iter(routed.iter().filter(|it| trusts_positions || !it.candidate.is_by_position).cloned());
        let probe = Probe::new(blob.bytes, blob.bytes.len() < LARGE || matches!(blob.role, Role::Code(_)));
        let mut tier = 0;
        loop {
            let bases = self.choose(blob, &probe, routed, rebuilding)?;
            if bases.is_empty() {
                return Ok(None);
            } else if is_within_limits(&bases) {
                return Ok(self.encode(blob, &bases, tier));
            }
            let Some(skipped) = lowest_deep_tier(&bases) else { return Ok(None) };
            routed = earlier_links(&bases, skipped);
            tier = tier.max(skipped + 1).min(MAX_TIER);
        }
    }

    /// Reads candidates until they have nearly all of the blob between them, and takes the fewest that have most of it.
    fn choose(
        &self,
        blob: &NewBlob,
        probe: &Probe,
        routed: Vec<Routed>,
        rebuilding: &mut Rebuilding,
    ) -> Result<Vec<Base>> {
        let is_large = blob.bytes.len() >= LARGE;
        let (mut read, mut lacking) = (Vec::new(), probe.all);
        // A small blob gets one base, so a good one ends the search.
        let enough = if is_large { LEAST_GAIN } else { probe.all.count_ones().div_ceil(3) };
        for routed in routed.into_iter().take(MOST_CANDIDATES) {
            let is_optional = 2 * lacking.count_ones() < probe.all.count_ones();
            let Some(bytes) = self.bases.read(&routed.route, is_optional, rebuilding)? else { continue };
            let samples = probe.found_in(&bytes);
            read.push(Base { routed, bytes, samples });
            lacking &= !samples;
            if lacking.count_ones() < enough {
                break;
            }
        }
        let (mut chosen, mut lacking) = (Vec::new(), probe.all);
        while chosen.len() < if is_large { MAX_BASES } else { 1 } {
            let gains = read.iter().map(|base| (base.samples & lacking).count_ones()).enumerate();
            let least = if chosen.is_empty() { 1 } else { LEAST_GAIN };
            let Some((at, _)) = gains.rev().max_by_key(|&(_, gain)| gain).filter(|&(_, gain)| gain >= least) else {
                break;
            };
            lacking &= !read[at].samples;
            chosen.push(read.remove(at));
        }
        Ok(chosen)
    }

    /// `None` unless the delta clearly pays.
    fn encode(&self, blob: &NewBlob, bases: &[Base], tier: u8) -> Option<Delta> {
        let code_offset = blob.role.code_offset();
        // Each at its own offset, calls to what has not moved are equal in both.
        let sides = bases.iter().map(|Base { bytes, routed, .. }| Side {
            bytes,
            code_offset: code_offset.map(|own| routed.candidate.offset.unwrap_or(own)),
        });
        let bytes = codec::encode(&Vec::from_iter(sides), Side { bytes: blob.bytes, code_offset }, self.level)?;
        let cost = bytes.len() + BASE_COST * bases.len();
        let is_dearer = |bytes| {
            let whole = codec::encode(&[], Side { bytes, code_offset }, self.level);
            whole.is_some_and(|whole| MOST_PERCENT * whole.len() >= 100 * cost)
        };
        let length = blob.bytes.len();
        let pays_by_its_start = length > START && cost < START && is_dearer(&blob.bytes[..START]);
        if !pays_by_its_start && !is_dearer(blob.bytes) {
            return None;
        }
        let decoded = codec::decode(&bytes, &Vec::from_iter(bases.iter().map(|base| &base.bytes[..])), length as u32)?;
        let bases = bases.iter().map(|base| base.routed.route.id.0).collect();
        let record = DeltaRecord { blob: (blob.id.0, length as u32), stored: bytes.len() as u32, tier, bases };
        (decoded == blob.bytes).then_some(Delta { record, bytes, sketch: blob.sketch })
    }
}

fn is_within_limits(bases: &[Base]) -> bool {
    let steps = Route::steps_of(bases.iter().map(|base| &*base.routed.route));
    steps.iter().all(|step| step.depth < MAX_DEPTH)
        && steps.len() < MOST_STEPS
        && steps.iter().map(|step| u64::from(step.length)).sum::<u64>() + MAX_CHUNK as u64 <= MOST_BYTES
}

/// The lowest tier among the deepest bases, unless all are whole.
fn lowest_deep_tier(bases: &[Base]) -> Option<u8> {
    let routes = bases.iter().map(|base| &base.routed.route).filter(|route| route.depth > 0);
    routes.min_by_key(|route| (Reverse(route.depth), route.tier)).map(|route| route.tier)
}

/// What the bases were made of, before the last links of their chains that have at most this tier.
///
/// One delta of the next tier takes the place of those links. So eight links last for 44 versions with each change
/// stored at most twice, and for 164 with it stored at most three times.
fn earlier_links(bases: &[Base], tier: u8) -> Vec<Routed> {
    let (mut links, mut pending) = (Vec::<Routed>::new(), Vec::from_iter(bases.iter().map(|base| base.routed.clone())));
    let mut seen = Vec::new();
    while !pending.is_empty() {
        let Routed { candidate, route } = pending.remove(0);
        if seen.contains(&route.id) {
            continue;
        }
        seen.push(route.id);
        if route.depth == 0 || route.tier > tier {
            links.push(Routed { candidate, route });
        } else {
            pending.extend(route.bases.iter().map(|route| Routed { candidate, route: route.clone() }));
        }
    }
    links
}
