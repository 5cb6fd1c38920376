//! Which copies of which blobs it takes to rebuild one.
//!
//! A blob may have several copies, and two correct writers may store A against B and B against A. So of each blob the
//! copy with the shortest chain is taken. Such routes have no circle, and none gets deeper when other copies go.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::inventory::Place;
use super::rows::Recipe;
use crate::archive::format::MAX_DEPTH;
use crate::content::ContentId;
use crate::error::Result;

/// The most blobs, and bytes of them, that a reader rebuilds for one. Writers stay far below both.
const MOST_READ_STEPS: usize = 512;
const MOST_READ_BYTES: u64 = 128 << 20;
/// A [`lineage`] is cut off at this many blobs.
pub const LONGEST_LINEAGE: usize = 4 * MOST_READ_STEPS;

/// What a search needs of the index.
pub trait Copies {
    /// The most dependable first.
    fn places(&self, id: ContentId) -> Result<Vec<Place>>;
    fn is_delta(&self, place: Place) -> bool;
    /// Of a place that is a delta.
    fn recipe(&self, id: ContentId, place: Place) -> Result<Option<Recipe>>;
}

/// One copy of a blob, with the routes to its bases.
#[derive(Debug)]
pub struct Route {
    pub id: ContentId,
    pub place: Place,
    /// Of the blob itself.
    pub length: u32,
    pub tier: u8,
    /// 0 for a whole blob, which has no bases.
    pub depth: u8,
    pub bases: Vec<Arc<Route>>,
}

impl Route {
    fn whole(id: ContentId, place: Place) -> Arc<Self> {
        Arc::new(Self { id, place, length: place.length, tier: 0, depth: 0, bases: Vec::new() })
    }

    /// The whole blob at the end of the first chain. Deltas are read in the order of these, as their blocks are large.
    pub fn anchor(&self) -> Place {
        self.bases.first().map_or(self.place, |base| base.anchor())
    }

    /// Each copy on the route once, after its bases.
    pub fn steps(&self) -> Vec<&Self> {
        Self::steps_of([self])
    }

    pub fn steps_of<'a>(routes: impl IntoIterator<Item = &'a Self>) -> Vec<&'a Self> {
        let mut steps = Vec::new();
        routes.into_iter().for_each(|route| route.add_steps(&mut steps, &mut |_| false));
        steps
    }

    /// As [`steps`](Self::steps), without those that are `at_hand` and what only they need.
    pub fn steps_unless(&self, mut at_hand: impl FnMut(&Self) -> bool) -> Vec<&Self> {
        let mut steps = Vec::new();
        self.add_steps(&mut steps, &mut at_hand);
        steps
    }

    fn add_steps<'a>(&'a self, steps: &mut Vec<&'a Self>, at_hand: &mut impl FnMut(&Self) -> bool) {
        if steps.iter().all(|step| step.place != self.place) && !at_hand(self) {
            self.bases.iter().for_each(|base| base.add_steps(steps, at_hand));
            steps.push(self);
        }
    }

    /// Its bytes and its steps, each by its share of the limit.
    fn cost(&self) -> u64 {
        self.steps().iter().map(|step| u64::from(step.length) + MOST_READ_BYTES / MOST_READ_STEPS as u64).sum()
    }

    fn is_within_limits(&self) -> bool {
        let steps = self.steps();
        steps.len() <= MOST_READ_STEPS
            && steps.iter().map(|step| u64::from(step.length)).sum::<u64>() <= MOST_READ_BYTES
    }
}

/// The route of least depth through the `usable` places; of equal ones, the most dependable.
pub fn shortest(copies: &impl Copies, id: ContentId, usable: &dyn Fn(Place) -> bool) -> Result<Option<Arc<Route>>> {
    Search::run(copies, usable, |search| search.blob(id, MAX_DEPTH))
}

/// The route that ends in this very place.
pub fn of_copy(
    copies: &impl Copies,
    id: ContentId,
    place: Place,
    usable: &dyn Fn(Place) -> bool,
) -> Result<Option<Arc<Route>>> {
    if !copies.is_delta(place) {
        return Ok(Some(Route::whole(id, place)));
    }
    Search::run(copies, usable, |search| search.delta(id, place, MAX_DEPTH))
}

/// A blob, the bases of all its copies, theirs and so on, each with its places.
pub fn lineage(copies: &impl Copies, id: ContentId) -> Result<Vec<(ContentId, Vec<Place>)>> {
    let (mut found, mut seen, mut generation) = (Vec::new(), HashSet::from([id]), vec![id]);
    for _ in 0..=MAX_DEPTH {
        for id in std::mem::take(&mut generation).into_iter().take(LONGEST_LINEAGE - found.len()) {
            let places = copies.places(id)?;
            for &place in places.iter().filter(|&&place| copies.is_delta(place)) {
                let bases = copies.recipe(id, place)?.into_iter().flat_map(|recipe| recipe.bases);
                generation.extend(bases.filter(|&base| seen.insert(base)));
            }
            found.push((id, places));
        }
    }
    Ok(found)
}

/// It looks at each copy at most once for each depth, and never gives up: copies that lead nowhere must hide no other.
struct Search<'a, C> {
    copies: &'a C,
    usable: &'a dyn Fn(Place) -> bool,
    known: HashMap<(ContentId, u8), Option<Arc<Route>>>,
    /// Whether it takes the copies that cost least to rebuild, and not those of least depth.
    is_frugal: bool,
    has_met_limit: bool,
}

impl<'a, C: Copies> Search<'a, C> {
    /// A base may have a copy so costly that nothing can be built on it, beside a deeper one that is not.
    fn run(
        copies: &'a C,
        usable: &'a dyn Fn(Place) -> bool,
        find: impl Fn(&mut Self) -> Result<Option<Arc<Route>>>,
    ) -> Result<Option<Arc<Route>>> {
        let new = |is_frugal| Self { copies, usable, known: HashMap::new(), is_frugal, has_met_limit: false };
        let mut search = new(false);
        match find(&mut search)? {
            None if search.has_met_limit => find(&mut new(true)),
            found => Ok(found),
        }
    }

    /// The best route to a blob that is at most `depth` deep.
    fn blob(&mut self, id: ContentId, mut depth: u8) -> Result<Option<Arc<Route>>> {
        let mut places = self.copies.places(id)?;
        places.retain(|&place| (self.usable)(place));
        let deltas = Vec::from_iter(places.extract_if(.., |place| self.copies.is_delta(*place)));
        let mut whole = places.into_iter().map(|place| Route::whole(id, place));
        if self.is_frugal {
            let deltas: Result<Vec<_>> = deltas.into_iter().map(|place| self.delta(id, place, depth)).collect();
            return Ok(whole.chain(deltas?.into_iter().flatten()).min_by_key(|route| route.cost()));
        } else if let Some(route) = whole.next() {
            return Ok(Some(route));
        }
        let mut best = None;
        for place in deltas {
            if let Some(route) = self.delta(id, place, depth)? {
                depth = route.depth - 1;
                best = Some(route);
            }
        }
        Ok(best)
    }

    fn delta(&mut self, id: ContentId, place: Place, depth: u8) -> Result<Option<Arc<Route>>> {
        if depth == 0 {
            return Ok(None);
        }
        let Some(Recipe { bases: ids, length, tier }) = self.copies.recipe(id, place)? else { return Ok(None) };
        let mut bases = Vec::new();
        for id in ids {
            let Some(base) = self.base(id, depth - 1)? else { return Ok(None) };
            bases.push(base);
        }
        let depth = 1 + bases.iter().map(|base| base.depth).max().unwrap_or(0);
        let route = Some(Route { id, place, length, tier, depth, bases }).filter(Route::is_within_limits);
        self.has_met_limit |= route.is_none();
        Ok(route.map(Arc::new))
    }

    /// As [`blob`](Self::blob), and remembers the answer, since chains meet.
    fn base(&mut self, id: ContentId, depth: u8) -> Result<Option<Arc<Route>>> {
        if let Some(known) = self.known.get(&(id, depth)) {
            return Ok(known.clone());
        }
        let route = self.blob(id, depth)?;
        self.known.insert((id, depth), route.clone());
        Ok(route)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each copy's blob and bases. Its position is its number.
    struct Stored(Vec<(u8, Vec<u8>)>);

    fn id(blob: u8) -> ContentId {
        ContentId([blob; 32])
    }

    impl Copies for Stored {
        fn places(&self, wanted: ContentId) -> Result<Vec<Place>> {
            let own = (0..).zip(&self.0).filter(|(_, (blob, _))| id(*blob) == wanted);
            Ok(own.map(|(number, _)| Place { number, block: 0, offset: 0, length: 1 }).collect())
        }

        fn is_delta(&self, place: Place) -> bool {
            !self.0[place.number as usize].1.is_empty()
        }

        fn recipe(&self, _: ContentId, place: Place) -> Result<Option<Recipe>> {
            let bases = self.0[place.number as usize].1.iter().copied().map(id).collect();
            Ok(Some(Recipe { bases, length: 1, tier: 0 }))
        }
    }

    fn numbers(stored: &Stored, blob: u8, without: &[u32]) -> Option<Vec<u32>> {
        let route = shortest(stored, id(blob), &|place| !without.contains(&place.number)).unwrap()?;
        Some(route.steps().iter().map(|step| step.place.number).collect())
    }

    #[test]
    fn blobs_that_are_stored_against_each_other_need_a_whole_one() {
        let stored = Stored(vec![(1, vec![2]), (2, vec![1]), (1, vec![])]);
        assert_eq!(numbers(&stored, 1, &[]), Some(vec![2]));
        assert_eq!(numbers(&stored, 2, &[]), Some(vec![2, 1]));
        assert_eq!([1, 2].map(|blob| numbers(&stored, blob, &[2])), [None, None]);
    }

    #[test]
    fn a_chain_has_at_most_eight_deltas_and_a_shortcut_counts() {
        let mut stored = Stored(Vec::from_iter((0..10).map(|blob: u8| (blob, Vec::from_iter(blob.checked_sub(1))))));
        assert_eq!(numbers(&stored, 8, &[]), Some(Vec::from_iter(0..9)));
        assert_eq!(numbers(&stored, 9, &[]), None);
        stored.0.push((7, vec![1]));
        assert_eq!(numbers(&stored, 9, &[]), Some(vec![0, 1, 10, 8, 9]));
    }

    #[test]
    fn chains_that_meet_are_followed_once() {
        let layers =
            (1..=8).flat_map(|layer| (0..4).map(move |at| (4 * layer + at, Vec::from_iter(4 * layer - 4..4 * layer))));
        let stored = Stored((0..4).map(|blob| (blob, Vec::new())).chain(layers).collect());
        assert_eq!(numbers(&stored, 35, &[]).map(|steps| steps.len()), Some(33));
        assert_eq!(numbers(&stored, 35, &[3]), None);
        assert_eq!(lineage(&stored, id(35)).unwrap().len(), 33);
    }
}
