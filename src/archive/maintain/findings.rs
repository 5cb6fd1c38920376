//! What a check finds.

use std::collections::{BTreeSet, HashMap, HashSet};

use serde::Serialize;

use crate::archive::blobs::index::Place;
use crate::archive::format::envelope::State;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::sets::Set;
use crate::content::ContentId;
use crate::text::JsonPath;
use crate::tree::FileData;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Problem {
    /// An object's name, or `framing`.
    pub object: String,
    pub problem: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct LostFile {
    pub set: u64,
    #[serde(flatten)]
    pub path: JsonPath,
}

/// The state of an archive.
#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub sets: u64,
    pub objects: u64,
    pub bytes: u64,
    /// False without the passphrase of an encrypted archive: then only checksums and parity are looked at.
    pub unlocked: bool,
    pub problems: Vec<Problem>,
    /// Those of which not even all names can be read.
    pub lost_sets: Vec<u64>,
    pub lost_files: Vec<LostFile>,
    /// What was read of the packs, if that was only some of them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subset: Option<Subset>,
}

#[derive(Debug, Serialize)]
pub struct Subset {
    pub packs: u64,
    pub of_packs: u64,
    pub bytes: u64,
}

impl Report {
    pub fn has_loss(&self) -> bool {
        !self.lost_sets.is_empty() || !self.lost_files.is_empty()
    }

    pub fn is_sound(&self) -> bool {
        self.problems.is_empty() && !self.has_loss()
    }
}

/// A report, and what a repair needs to know beside it.
#[derive(Default)]
pub struct Findings {
    pub report: Report,
    pub mendable: Vec<Name>,
    /// Configs and sets that can stand in for their twins, and objects other than packs that are of no use.
    pub usable: BTreeSet<Name>,
    pub broken: BTreeSet<Name>,
    pub bad_packs: BTreeSet<ObjectId>,
    pub bad_places: HashSet<Place>,
    pub needs_new_index: bool,
    pub lost_blobs: HashSet<ContentId>,
    /// The bases for want of which some of those are lost, each with whether it is a part of a file list.
    pub lost_bases: HashMap<ContentId, bool>,
    pub lost_contents: HashMap<ContentId, FileData>,
    /// The sets that have lost a part of their file list or of an attachment.
    pub partial_sets: Vec<Set>,
}

impl Findings {
    pub fn problem(&mut self, object: impl ToString, problem: impl Into<String>) {
        self.report.problems.push(Problem { object: object.to_string(), problem: problem.into() });
    }

    /// `is_right` says whether the body is what it should be.
    pub fn judge(&mut self, name: Name, state: State, is_right: bool) {
        match (state, is_right) {
            (State::Sound, true) => {}
            (State::Mendable { .. }, true) => {
                self.problem(name, "it is damaged, and its parity can mend it");
                self.mendable.push(name);
            }
            _ => {
                let changed = match name {
                    Name::Config | Name::SpareConfig => {
                        "it differs from its twin, as when `sis passphrase`, `sis key` or `sis upgrade` is cut off"
                    }
                    _ => "it was changed, and does not match its seal or the index",
                };
                self.problem(name, if state == State::Broken { "it is damaged beyond its parity" } else { changed });
                self.needs_new_index |= matches!(name, Name::Pack(_) | Name::Index(_));
                match name {
                    Name::Pack(id) => self.bad_packs.insert(id),
                    _ => self.broken.insert(name),
                };
                return;
            }
        }
        if name.twin().is_some() {
            self.usable.insert(name);
        }
    }
}
