//! What a check found, and what became of it.

use std::collections::BTreeSet;
use std::path::PathBuf;

use serde::Serialize;

use super::depth::Depth;
use super::fill::FillReport;
use super::repair::Repairs;
use super::survey::{Condition, FoundLink, StaleBackpointer, Survey};
use crate::text::{JsonPath, shown};
use crate::volume::Method;
use crate::volume::catalog::Trust;
use crate::volume::detect::{LOST_XATTR, TORN};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum FindingKind {
    Marker,
    HalfMoved,
    Catalog,
    MissingStoreFile,
    DamagedStoreFile,
    /// A user's file cannot be read, or has the wrong bytes.
    DamagedFile,
    LostXattr,
    /// A stub whose store file could be deleted from under it.
    MissingBackpointer,
    // The remaining kinds come from ordinary use or from a killed command, and put nothing at risk.
    UnrecordedLink,
    StaleBackpointer,
    RewrittenClone,
    UnsharedClone,
    UnreferencedStoreFile,
    StrayXattr,
    StrayFile,
    Leftover,
    /// The file awaits its content from an archive.
    NotArrived,
}

#[derive(Serialize)]
pub struct Finding {
    pub kind: FindingKind,
    #[serde(flatten)]
    pub path: JsonPath,
    pub cause: String,
    /// Content is lost or at risk.
    pub damage: bool,
    pub repaired: bool,
}

#[derive(Serialize)]
pub struct CheckReport {
    pub method: Method,
    pub links: u64,
    pub store_files: u64,
    /// The findings that are damage and are not repaired.
    pub damage_count: u64,
    pub repaired_count: u64,
    pub findings: Vec<Finding>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fill: Option<FillReport>,
}

impl CheckReport {
    pub fn new(method: Method) -> Self {
        Self { method, links: 0, store_files: 0, damage_count: 0, repaired_count: 0, findings: Vec::new(), fill: None }
    }

    pub(super) fn add(&mut self, kind: FindingKind, path: PathBuf, cause: &str, repaired: bool) {
        let damage = kind <= FindingKind::MissingBackpointer;
        self.damage_count += u64::from(damage && !repaired);
        self.repaired_count += u64::from(repaired);
        self.findings.push(Finding { kind, path: JsonPath(path), cause: cause.into(), damage, repaired });
    }

    pub(super) fn describe(&mut self, survey: &Survey<'_>, repairs: Option<&Repairs>) {
        let Survey { volume, tree, .. } = survey;
        let shown = |id| volume.tree.display(&tree.path(id));
        let is_done = |id| repairs.is_some_and(|repairs| !repairs.failed.contains_key(&id));
        self.links = survey.links.len() as u64;
        self.store_files = survey.store.iter().len() as u64;

        let mut damaged = BTreeSet::new();
        for found in &survey.links {
            self.describe_link(survey, found, repairs);
            if !survey.is_sound(found.stored) && !survey.awaited.contains_key(&found.stored) {
                damaged.insert(found.stored.digest.id);
            }
        }
        for id in damaged {
            let healed = repairs.is_some_and(|repairs| repairs.healed.contains_key(&id));
            let (kind, cause) = match survey.store.get(id) {
                Some(_) => (FindingKind::DamagedStoreFile, "its bytes do not match its name"),
                None => (FindingKind::MissingStoreFile, "the store file is missing"),
            };
            self.add(kind, volume.store_path(id), cause, healed);
        }
        for &id in repairs.iter().flat_map(|repairs| &repairs.edited) {
            self.add(
                FindingKind::DamagedFile,
                shown(id),
                "it is an edited clone that shares a damaged block",
                is_done(id),
            );
        }
        for (id, cause) in &survey.broken {
            self.add(FindingKind::DamagedFile, shown(*id), cause, false);
        }
        for &id in &survey.strays {
            let cause = "it has its own bytes, and a user.sis xattr that is not its own";
            self.add(FindingKind::StrayXattr, shown(id), cause, is_done(id));
        }
        for StaleBackpointer { path, inode_exists, .. } in survey.stale.iter().filter(|_| survey.complete) {
            let (kind, cause) = match (volume.method, inode_exists) {
                (Method::Clone, true) => (FindingKind::RewrittenClone, "the clone was rewritten"),
                _ => (FindingKind::StaleBackpointer, "it has a backpointer, but the link is gone"),
            };
            self.add(kind, volume.tree.display(path), cause, repairs.is_some_and(|repairs| repairs.dropped_stale));
        }
        if survey.complete && survey.depth != Depth::KnownLinks {
            let deleted = repairs.is_some_and(|repairs| repairs.deleted);
            for file in survey.unreferenced() {
                self.add(FindingKind::UnreferencedStoreFile, volume.store_path(file.id()), "no link uses it", deleted);
            }
            for path in &survey.foreign_names {
                self.add(FindingKind::Leftover, volume.private.display(path), "it is not a store file", deleted);
            }
        }
        self.findings.sort_by(|a, b| (a.kind, &a.path).cmp(&(b.kind, &b.path)));
    }

    fn describe_link(&mut self, survey: &Survey<'_>, found: &FoundLink, repairs: Option<&Repairs>) {
        let is_stub = survey.volume.method == Method::Stub;
        let id = found.stored.digest.id;
        let failure = repairs.and_then(|repairs| repairs.failed.get(&found.id));
        let healed = repairs.and_then(|repairs| repairs.healed.get(&id));
        let has_content =
            survey.is_sound(found.stored) || healed.is_some_and(|stored| !is_stub || *stored == found.stored);
        let mut add = |kind, cause: &str, repaired| {
            let cause = failure.map_or(cause.into(), |failure| format!("{cause}, and {failure}"));
            self.add(kind, survey.volume.tree.display(&survey.tree.path(found.id)), &cause, repaired);
        };
        let done = repairs.is_some() && failure.is_none();
        let unrecorded = if is_stub && survey.trust == Trust::Complete {
            FindingKind::MissingBackpointer
        } else {
            FindingKind::UnrecordedLink
        };
        match found.condition {
            Condition::Sound | Condition::Touched => {}
            // The finding about the catalog already covers all links.
            Condition::Unrecorded | Condition::Copied { .. } if survey.trust == Trust::Foreign => {}
            Condition::Unrecorded => add(unrecorded, "the link has no backpointer", repairs.is_some()),
            Condition::Copied { .. } => {
                add(unrecorded, "its user.sis xattr was copied from another file", repairs.is_some())
            }
            Condition::Lost => {
                add(FindingKind::LostXattr, &format!("{LOST_XATTR}, or has a wrong signature in it"), done)
            }
            Condition::Suspect => {
                let cause = "it seems to be a stub that lost its user.sis xattr: it is zeros, and has the size of a \
                             store file that lacks a link; restore the file or delete it";
                add(FindingKind::LostXattr, cause, false);
            }
            Condition::Torn => add(FindingKind::LostXattr, TORN, false),
            Condition::Unshared if survey.is_sound(found.stored) => {
                add(FindingKind::UnsharedClone, "the clone no longer shares its blocks", done);
            }
            Condition::Unshared => {}
            Condition::Corrupt => add(FindingKind::DamagedFile, "the clone's bytes are damaged", done && has_content),
        }
        if let Some(awaited) = survey.awaited.get(&found.stored) {
            if awaited.is_lost {
                let cause = format!("its content is lost from {}", shown(&awaited.origin.location));
                add(FindingKind::DamagedFile, &cause, has_content);
            } else {
                add(FindingKind::NotArrived, "its content has not arrived yet", has_content);
            }
        } else if is_stub && !survey.is_sound(found.stored) {
            let cause =
                if survey.store.get(id).is_some() { "its store file is damaged" } else { "its store file is missing" };
            add(FindingKind::DamagedFile, cause, has_content);
        }
    }
}
