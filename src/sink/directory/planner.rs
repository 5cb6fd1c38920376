//! Plans one batch after another. It remembers what became of the directories that are still open, and of the inodes
//! whose other names may come later.

use std::collections::HashMap;

use super::first_names::FirstName;
use super::plan::{Action, Finish, LinkGroup, Plan};
use super::survey::{Findings, Present, Survey};
use crate::error::Result;
use crate::stream::{Batch, HardLinks, LinkKey};
use crate::tree::{EntryId, Tree};

#[derive(Default)]
pub struct Planner {
    /// From the root down.
    open: Vec<OpenDirectory>,
    first_names: HardLinks<FirstName>,
    findings: Findings,
}

struct OpenDirectory {
    is_skipped: bool,
    /// `None` for a directory that an earlier batch made.
    finish: Option<Finish>,
    is_mount_point: bool,
}

impl Planner {
    /// Without `present`, the root is new.
    pub fn plan(&mut self, batch: &Batch, present: Option<&Present>) -> Result<Plan> {
        let tree = &batch.tree;
        let mut plan = Plan::of_everything(tree);
        let resumed = std::iter::successors(Some(EntryId::ROOT), |&id| tree.children(id).next());
        for (id, directory) in resumed.zip(&self.open) {
            if directory.is_skipped {
                plan.skip(tree, id);
                break;
            }
            match directory.finish {
                Some(finish) => plan.keep_directory(id, finish),
                None => plan.set_action(id, Action::Keep),
            }
            if directory.is_mount_point {
                plan.mount_points.push(id);
            }
        }
        plan.link_groups = self.link_groups(tree)?;
        if let Some(present) = present {
            plan = Survey::run(batch, present, plan, &mut self.findings)?;
        }
        choose_hard_links(&mut plan);
        Ok(plan)
    }

    /// To be called with each plan as it was carried out, or in a dry run as it was made.
    pub fn remember(&mut self, batch: &Batch, plan: &Plan) -> Result<()> {
        if batch.is_last() {
            return Ok(());
        }
        let tree = &batch.tree;
        let last_path = std::iter::successors(Some(EntryId::ROOT), |&id| tree.children(id).next_back());
        let open = last_path.take_while(|&id| batch.is_open(id)).map(|id| OpenDirectory {
            is_skipped: plan.action(id) == Action::Skip,
            finish: plan.found.get(&id).copied(),
            is_mount_point: plan.mount_points.contains(&id),
        });
        self.open = open.collect();
        for group in &plan.link_groups {
            // If the first name failed, the next one to come takes its part.
            if let Some(first) = group.first.filter(|&id| plan.action(id) != Action::Skip) {
                self.first_names.insert(group.key, &FirstName { path: tree.path(first), seen: group.seen })?;
            } else if let Some(outside) = &group.outside {
                self.first_names.insert(group.key, outside)?;
            }
        }
        Ok(())
    }

    fn link_groups(&self, tree: &Tree) -> Result<Vec<LinkGroup>> {
        let mut groups: Vec<LinkGroup> = Vec::new();
        let mut places = HashMap::new();
        for id in tree.ids() {
            let Some(key) = LinkKey::of(&tree[id]) else { continue };
            let place = *places.entry(key).or_insert(groups.len());
            if place == groups.len() {
                let outside = self.first_names.get(key)?;
                groups.push(LinkGroup { key, names: Vec::new(), outside, first: None, seen: None });
            }
            groups[place].names.push(id);
        }
        Ok(groups)
    }
}

/// Of each inode, one name is kept or gets the content, and the others that are to be made become links to it.
fn choose_hard_links(plan: &mut Plan) {
    let mut groups = std::mem::take(&mut plan.link_groups);
    for (place, group) in groups.iter_mut().enumerate() {
        let made: Vec<EntryId> = group.names.iter().copied().filter(|&id| plan.action(id).makes()).collect();
        if group.outside.is_none() {
            let kept = group.names.iter().copied().find(|&id| plan.action(id) == Action::Keep);
            group.first = kept.or(made.first().copied());
        }
        plan.hard_links.extend(made.into_iter().filter(|&id| Some(id) != group.first).map(|id| (id, place)));
    }
    plan.link_groups = groups;
}
