//! Decides what is to be done with each batch. It changes nothing but to remove what killed restores have left.

use std::path::{Path, PathBuf};

use super::contents::{Needs, StoreHistory};
use super::destination::Destination;
use super::lock::DestLock;
use super::overview::Overview;
use super::request::Request;
use super::space::Demand;
use crate::archive::Access;
use crate::error::Result;
use crate::sink::directory::{Plan, Planner, Present};
use crate::source::set::SetSource;
use crate::stream::{Batch, Progress};
use crate::tree::identity::Landmark;
use crate::tree::{FileData, Root};

/// A restore that deletes has a second round if directories stood in the way of the first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Round {
    First,
    Second,
}

pub struct Planning<'a> {
    pub request: &'a Request,
    round: Round,
    overview: &'a Overview,
    pub progress: &'a Progress<'a>,
    pub lock: DestLock,
    planner: Planner,
    history: StoreHistory,
}

/// What is to be done with one batch.
pub struct Step {
    pub plan: Plan,
    /// If the files become links in a volume.
    pub needs: Option<Needs>,
    /// How much storage unfinished files may take at once.
    pub room: u64,
}

impl<'a> Planning<'a> {
    pub fn new(request: &'a Request, round: Round, overview: &'a Overview, progress: &'a Progress<'a>) -> Self {
        Self {
            request,
            round,
            overview,
            progress,
            lock: DestLock::default(),
            planner: Planner::default(),
            history: StoreHistory::default(),
        }
    }

    /// To be called with each batch's plan and needs as they were carried out.
    pub fn remember(&mut self, batch: &Batch, plan: &Plan, needs: Option<&Needs>) -> Result<()> {
        if let Some(needs) = needs.filter(|_| !batch.is_last()) {
            self.history.remember(needs, &self.overview.repeats)?;
        }
        self.planner.remember(batch, plan)
    }

    /// `root` is DEST, if that exists.
    pub fn plan(
        &mut self,
        batch: &Batch,
        source: &SetSource,
        destination: &Destination,
        root: Option<&Root>,
    ) -> Result<Step> {
        let (request, monitor) = (self.request, self.progress);
        monitor.begin(batch);
        let enclosing = destination.enclosing.as_ref();
        let volume = enclosing.map(|it| &it.volume);
        let archive = source.archive.location().landmark(Access::Read).map(|it| destination.as_seen(it));
        let password_file = request.delete.as_ref().and_then(|delete| Landmark::at(delete.password_file.as_ref()?));
        let password_file = password_file.map(|it| destination.as_seen(it));
        let is_all = source.chosen().next() == Some(PathBuf::new()) && request.include.is_empty();
        if let Some(root) = root {
            self.lock.share(root, monitor)?;
        }
        let finder = source.finder();
        let look_up = |path: &Path| finder.find(batch, path);
        let present = root.map(|root| Present {
            root,
            volume,
            is_volume_top: enclosing.is_some_and(|it| it.inside.as_os_str().is_empty()),
            overwrite: request.overwrite,
            // A set of one file or one stream has a root only to hold that.
            adopts_root: request.rolls_back() && is_all && source.set.origin.sources.len() != 1,
            clears_the_way: request.rolls_back() && self.round == Round::First,
            archive: archive.as_ref(),
            password_file: password_file.as_ref(),
            linked: &self.overview.linked,
            look_up: &look_up,
            monitor,
        });
        let plan = self.planner.plan(batch, present.as_ref())?;
        if let Some(root) = root.filter(|_| !request.dry_run) {
            self.lock.remove_leftovers(root, &plan.leftovers, monitor)?;
        }
        let needs = destination.method.map(|_| Needs::survey(&batch.tree, &plan, volume, &self.history, monitor));
        let needs = needs.transpose()?;
        let is_in_store = |file: &FileData| needs.as_ref().is_some_and(|needs| needs.is_in_store(file));
        let demand = Demand::of_plan(&batch.tree, &plan, destination, request, is_in_store)?;
        // The overview has judged a set of several batches as a whole.
        if batch.is_whole() {
            demand.require(request, monitor)?;
        }
        Ok(Step { plan, needs, room: demand.room() })
    }
}
