//! Takes a set's batches: it has each one planned, gives it to the directory sink with its contents, and counts it.

use std::path::PathBuf;

use super::contents::{EarlierFiles, PlainFiles, VolumeFiles};
use super::destination::Destination;
use super::planning::{Planning, Step};
use super::request::LinkChoice;
use super::summary::Summary;
use crate::archive::Archive;
use crate::error::Result;
use crate::monitor::{Monitor, Verdict};
use crate::sink::directory::{Action, DirectorySink, Plan};
use crate::source::set::SetSource;
use crate::stream::{Batch, Failures, Sink};
use crate::tree::{Entry, EntryId, Root, Tree};
use crate::volume::fill::Origin;

/// An entry whose place is taken by a directory with files in it.
pub struct Obstructed {
    pub path: PathBuf,
    pub entry: Entry,
    /// The directories above it, from the root down.
    pub way: Vec<Entry>,
}

impl Obstructed {
    fn new(tree: &Tree, id: EntryId) -> Self {
        let mut way = Vec::from_iter(tree.lineage(id).chain([EntryId::ROOT]).skip(1).map(|above| tree[above].clone()));
        way.reverse();
        Self { path: tree.path(id), entry: tree[id].clone(), way }
    }
}

pub struct Restorer<'a> {
    pub planning: Planning<'a>,
    pub destination: &'a Destination<'a>,
    /// DEST, unless this is a dry run and it does not exist.
    pub root: Option<&'a Root>,
    /// `None` in a dry run.
    pub sink: Option<DirectorySink<'a>>,
    pub earlier: EarlierFiles<'a>,
    /// In a lazy restore, the archive as the volume is to know it.
    pub fill_from: Option<Origin>,
    /// As [`Plan::obstructed`], for all batches.
    pub obstructed: Vec<Obstructed>,
    pub summary: Summary,
}

impl Restorer<'_> {
    pub fn carry_out(&mut self, batch: Batch, step: Step, archive: &Archive) -> Result<()> {
        let Step { mut plan, needs, room } = step;
        let Planning { request, progress, .. } = self.planning;
        let enclosing = self.destination.enclosing.as_ref();
        // A volume that could not be made leaves the files plain.
        let mut needs = needs.filter(|_| self.destination.method.is_some());
        if let Some((sink, root)) = self.sink.as_mut().zip(self.root) {
            self.planning.lock.share(root, progress)?;
            let failures = Failures::new(&batch.tree, &request.dest, progress);
            if let (Some(needs), Some(linking), Some(enclosing)) = (&mut needs, sink.linking, enclosing) {
                if let Some(origin) = &self.fill_from {
                    needs.leave_to_fill(origin, &batch.tree, linking.volume)?;
                }
                let mut contents = VolumeFiles::new(archive, needs, linking, &enclosing.inside);
                sink.write(&batch, &mut plan, &mut contents, &failures)?;
                self.summary.links += contents.links();
            } else {
                let mut contents = PlainFiles::new(archive, &self.earlier, room);
                sink.write(&batch, &mut plan, &mut contents, &failures)?;
                if !self.destination.clones && enclosing.is_none() && request.link != LinkChoice::None {
                    self.summary.stub_would_save = self.summary.stub_would_save.saturating_add(contents.repeated_bytes);
                }
                drop(contents);
                self.earlier.remember(&batch, &plan, sink.sharing)?;
            }
            self.summary.lost += failures.lost();
        }
        self.summary.count(&batch.tree, &plan, |file| needs.as_ref().is_some_and(|needs| needs.was_in_store(file)));
        if request.lazy {
            self.summary.count_awaited(&batch.tree, &plan, |file| needs.as_ref().is_some_and(|it| it.is_new(file)));
        }
        self.obstructed.extend(plan.obstructed.iter().map(|&id| Obstructed::new(&batch.tree, id)));
        if progress.wants_verdicts() {
            name_changes(&batch, &plan, progress);
        }
        self.planning.remember(&batch, &plan, needs.as_ref())
    }
}

fn name_changes(batch: &Batch, plan: &Plan, monitor: &dyn Monitor) {
    for (directory, name) in &plan.leftovers {
        monitor.verdict(&directory.join(name), Verdict::Delete);
    }
    for (_, id) in batch.new_entries() {
        let verdict = match plan.action(id) {
            Action::Create => Verdict::Create,
            Action::Replace => Verdict::Replace,
            Action::Keep if plan.updated.contains(&id) => Verdict::Update,
            Action::Keep | Action::Skip => continue,
        };
        monitor.verdict(&batch.tree.path(id), verdict);
    }
}

impl Sink<SetSource<'_>> for Restorer<'_> {
    fn take(&mut self, batch: Batch, source: &SetSource) -> Result<()> {
        let step = self.planning.plan(&batch, source, self.destination, self.root)?;
        self.carry_out(batch, step, source.archive)
    }
}
