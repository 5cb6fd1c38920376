//! The contents that are on their way. Everyone who works on one shares its [`Arrival`].

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use super::arrival::Arrival;
use super::recipe::Recipe;
use crate::content::ContentId;
use crate::error::{Context, Result};
use crate::parallel::lock;
use crate::volume::Volume;
use crate::volume::fill::{Awaited, Parts};

#[derive(Default)]
struct InUse {
    by_id: HashMap<ContentId, Weak<Arrival>>,
    /// At this many entries, those that nobody uses any more are dropped.
    limit: usize,
    parts: Option<Arc<Parts>>,
}

pub struct Arrivals {
    volume: Arc<Volume>,
    in_use: Mutex<InUse>,
}

impl Arrivals {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, in_use: Mutex::default() }
    }

    /// Returns `None` if the table's record of the content is damaged.
    pub fn get(&self, awaited: &Awaited) -> Result<Option<Arc<Arrival>>> {
        let id = awaited.stored.digest.id;
        let mut in_use = lock(&self.in_use);
        let parts = self.parts(&mut in_use)?;
        // One that is stored has lost its store file since, or it would not be asked for.
        if let Some(arrival) = in_use.by_id.get(&id).and_then(Weak::upgrade).filter(|it| !it.is_stored()) {
            return Ok(Some(arrival));
        }
        let Some(recipe) = self.recipe(awaited)? else { return Ok(None) };
        let arrival = Arc::new(Arrival::new(self.volume.clone(), parts, recipe));
        // It may have arrived since it was seen to be absent.
        arrival.look_in_store();
        if in_use.by_id.len() >= in_use.limit {
            in_use.by_id.retain(|_, arrival| arrival.strong_count() > 0);
            in_use.limit = 2 * in_use.by_id.len() + 64;
        }
        in_use.by_id.insert(id, Arc::downgrade(&arrival));
        Ok(Some(arrival))
    }

    pub fn is_being_read(&self, id: ContentId) -> bool {
        let arrival = lock(&self.in_use).by_id.get(&id).and_then(Weak::upgrade);
        arrival.is_some_and(|arrival| arrival.is_being_read())
    }

    pub fn any_is_being_read(&self) -> bool {
        self.all().iter().any(|arrival| arrival.is_being_read())
    }

    fn all(&self) -> Vec<Arc<Arrival>> {
        lock(&self.in_use).by_id.values().filter_map(Weak::upgrade).collect()
    }

    /// Frees what has arrived of a content that no link needs, unless someone still works on it.
    pub fn give_up(&self, id: ContentId) -> Result<()> {
        let mut in_use = lock(&self.in_use);
        let parts = self.parts(&mut in_use)?;
        if in_use.by_id.get(&id).is_some_and(|arrival| arrival.strong_count() > 0) {
            return Ok(());
        }
        parts.remove(id).context("fill", self.volume.path())
    }

    /// Has each content go on by what the table says of it now. One that the table says nothing of stays as it is.
    pub fn follow_table(&self) {
        for arrival in self.all() {
            let awaited = self.volume.fill.get(arrival.stored).ok().flatten();
            if let Some(recipe) = awaited.and_then(|awaited| self.recipe(&awaited).ok().flatten()) {
                arrival.follow(recipe);
            }
        }
    }

    /// For the end of the fill.
    pub fn close(&self) {
        *lock(&self.in_use) = InUse::default();
    }

    fn recipe(&self, awaited: &Awaited) -> Result<Option<Recipe>> {
        Ok(self.volume.fill.layout(awaited.stored)?.map(|data| Recipe { origin: awaited.origin.clone(), data }))
    }

    fn parts(&self, in_use: &mut InUse) -> Result<Arc<Parts>> {
        if in_use.parts.as_ref().is_some_and(|parts| parts.are_gone()) {
            *in_use = InUse::default();
        }
        if let Some(parts) = &in_use.parts {
            return Ok(parts.clone());
        }
        let parts = Parts::take(&self.volume.private).context("fill", self.volume.path())?;
        Ok(in_use.parts.insert(Arc::new(parts)).clone())
    }
}
