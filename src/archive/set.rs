//! Sets: what each says of itself, reading them, and choosing one.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::Archive;
use super::format::SetRecord;
use super::list::ListRoot;
use super::name::Name;
use crate::error::{ArchiveError, Error, Result};
use crate::parallel;
use crate::text::quoted;
use crate::tree::{Time, Tree};

/// A set keeps this many of its sources by name.
const NAMED_SOURCES: usize = 8;

/// The link method of the volume that a set was made from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum VolumeKind {
    Clone = 1,
    Stub = 2,
}

/// Where, when and of what a set was made.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    pub name: Option<String>,
    /// Before anything was read.
    pub time: Time,
    pub host: OsString,
    pub uid: u32,
    pub root: PathBuf,
    /// Tells different choices of sources under one root apart.
    pub selection: [u8; 16],
    /// The first few sources, from the root; none if it is the root itself.
    pub sources: Vec<PathBuf>,
    pub volume: Option<VolumeKind>,
}

impl Origin {
    /// Of a set that this user starts on this host now.
    pub fn now(name: Option<String>, root: &Path, sources: &BTreeSet<PathBuf>) -> Result<Self> {
        let is_usable = |name: &str| (1..=255).contains(&name.len()) && matches!(name.parse(), Ok(Choice::Name(_)));
        if let Some(name) = name.as_ref().filter(|name| !is_usable(name)) {
            return Err(Error::Usage(format!(
                "{} cannot name a set: it must have 1 to 255 bytes, and be neither a number nor `latest`",
                quoted(name)
            )));
        }
        let sources = if sources.contains(Path::new("")) { &BTreeSet::new() } else { sources };
        let mut hasher = blake3::Hasher::new();
        for source in sources {
            hasher.update(source.as_os_str().as_bytes()).update(&[0]);
        }
        let mut selection = [0; 16];
        hasher.finalize_xof().fill(&mut selection);
        Ok(Self {
            name,
            time: Time::now(),
            host: OsString::from_vec(rustix::system::uname().nodename().to_bytes().to_vec()),
            uid: rustix::process::geteuid().as_raw(),
            root: root.to_owned(),
            selection,
            sources: sources.iter().take(NAMED_SOURCES).cloned().collect(),
            volume: None,
        })
    }

    /// What sets of the same host and source have in common.
    pub fn series(&self) -> Series<'_> {
        (&self.host, &self.root, self.selection)
    }
}

/// A host, a root and a selection.
pub type Series<'a> = (&'a OsString, &'a PathBuf, [u8; 16]);

/// The names that a set's user and group numbers had.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Owners {
    pub users: BTreeMap<u32, OsString>,
    pub groups: BTreeMap<u32, OsString>,
}

impl Owners {
    /// The names that this machine has for these numbers.
    pub fn of(uids: BTreeSet<u32>, gids: BTreeSet<u32>) -> Self {
        let user = |uid| Some((uid, uzers::get_user_by_uid(uid)?.name().into()));
        let group = |gid| Some((gid, uzers::get_group_by_gid(gid)?.name().into()));
        Self {
            users: uids.into_iter().filter_map(user).collect(),
            groups: gids.into_iter().filter_map(group).collect(),
        }
    }

    /// As this machine knows them.
    pub fn look_up(tree: &Tree) -> Self {
        let (uids, gids): (BTreeSet<u32>, BTreeSet<u32>) =
            tree.ids().map(|id| (tree[id].meta.uid, tree[id].meta.gid)).unzip();
        Self {
            users: uids.into_iter().filter_map(|uid| Some((uid, uzers::get_user_by_uid(uid)?.name().into()))).collect(),
            groups: gids
                .into_iter()
                .filter_map(|gid| Some((gid, uzers::get_group_by_gid(gid)?.name().into())))
                .collect(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Set {
    pub number: u64,
    pub origin: Origin,
    pub owners: Owners,
    /// Of all kinds, with the root.
    pub entries: u64,
    /// The names of regular files, and their sizes together.
    pub files: u64,
    pub bytes: u64,
    pub(super) parity: u8,
    pub(super) list: ListRoot,
}

impl Set {
    pub(super) fn record(&self) -> SetRecord {
        let bytes = |path: &PathBuf| path.as_os_str().as_bytes().to_vec();
        let names =
            |names: &BTreeMap<u32, OsString>| names.iter().map(|(&id, name)| (id, name.as_bytes().to_vec())).collect();
        SetRecord {
            name: self.origin.name.clone(),
            time: self.origin.time.as_nanos(),
            host: self.origin.host.as_bytes().to_vec(),
            uid: self.origin.uid,
            root: bytes(&self.origin.root),
            selection: self.origin.selection,
            sources: self.origin.sources.iter().map(bytes).collect(),
            volume: self.origin.volume.map_or(0, |kind| kind as u8),
            parity: self.parity,
            entries: self.entries,
            files: self.files,
            bytes: self.bytes,
            users: names(&self.owners.users),
            groups: names(&self.owners.groups),
            list_depth: self.list.depth,
            list: self.list.blobs.clone(),
        }
    }

    fn from_record(number: u64, record: SetRecord) -> Option<Self> {
        let path = |bytes| PathBuf::from(OsString::from_vec(bytes));
        let names =
            |names: Vec<(u32, Vec<u8>)>| names.into_iter().map(|(id, name)| (id, OsString::from_vec(name))).collect();
        let origin = Origin {
            name: record.name,
            time: Time::from_nanos(record.time)?,
            host: OsString::from_vec(record.host),
            uid: record.uid,
            root: path(record.root),
            selection: record.selection,
            sources: record.sources.into_iter().map(path).collect(),
            volume: [VolumeKind::Clone, VolumeKind::Stub].into_iter().find(|&kind| kind as u8 == record.volume),
        };
        let owners = Owners { users: names(record.users), groups: names(record.groups) };
        let list = ListRoot { depth: record.list_depth, blobs: record.list };
        let SetRecord { entries, files, bytes, parity, .. } = record;
        Some(Self { number, origin, owners, entries, files, bytes, parity: parity.min(100), list })
    }
}

/// All of an archive's sets, in order of number.
#[derive(Debug, Clone, Default)]
pub struct Sets {
    pub sound: Vec<Set>,
    /// Those that exist or existed, and cannot be read.
    pub damaged: Vec<u64>,
}

/// A set as the user names it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Choice {
    #[default]
    Latest,
    Number(u64),
    Name(String),
}

impl std::str::FromStr for Choice {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.parse() {
            Ok(number) => Self::Number(number),
            Err(_) if text == "latest" => Self::Latest,
            Err(_) => Self::Name(text.to_owned()),
        })
    }
}

impl Archive<'_> {
    /// The numbers of the sets, without reading any.
    pub fn set_numbers(&self) -> Result<BTreeSet<u64>> {
        let names = self.objects.list("sets/")?.into_iter().chain(self.objects.list("spares/")?);
        Ok(names.filter_map(|(name, _)| name.set_number()).collect())
    }

    /// Those, and the numbers of sets that are gone without having been forgotten.
    pub(super) fn known_numbers(&self) -> Result<BTreeSet<u64>> {
        let mut numbers = self.set_numbers()?;
        numbers.extend(self.forgotten()?.gaps(&numbers));
        Ok(numbers)
    }

    /// Both copies of a set are sealed for the same place.
    pub(super) fn open_set(&self, number: u64, body: Vec<u8>) -> Option<Set> {
        Set::from_record(number, self.open_record(Name::Set(number), body)?)
    }

    /// `None` if there is no such set; `Some(None)` if neither of its copies can be read.
    fn read_set(&self, number: u64) -> Result<Option<Option<Set>>> {
        let (mut exists, mut unreadable) = (false, None);
        for name in [Name::Set(number), Name::SpareSet(number)] {
            let Some((body, _)) = self.objects.get_or_do_without(name, &mut unreadable)? else { continue };
            exists = true;
            if let Some(set) = self.open_set(number, body) {
                if name == Name::SpareSet(number) && unreadable.is_none() {
                    self.objects.warn(format!("{} is lost, and its spare stands in", Name::Set(number)));
                }
                return Ok(Some(Some(set)));
            }
        }
        unreadable.map_or(Ok(exists.then_some(None)), Err)
    }

    pub fn sets(&self) -> Result<Sets> {
        let numbers = Vec::from_iter(self.known_numbers()?);
        let read = parallel::map_on(self.objects.home.parallelism(), &numbers, |&number| self.read_set(number))?;
        // A set may have been forgotten since it was listed.
        let forgotten = read.iter().any(Option::is_none).then(|| self.forgotten()).transpose()?.unwrap_or_default();
        let mut sets = Sets::default();
        for (number, set) in numbers.into_iter().zip(read) {
            match set {
                Some(Some(set)) => sets.sound.push(set),
                None if forgotten.contains(number) => {}
                _ => sets.damaged.push(number),
            }
        }
        if !sets.damaged.is_empty() {
            self.objects.require_present()?;
        }
        Ok(sets)
    }

    /// The number that a choice means. That set exists, but may be damaged.
    pub fn resolve(&self, choice: &Choice) -> Result<u64> {
        let no_such =
            |set: String| self.objects.error(ArchiveError::NoSuchSet { set, archive: quoted(self.location().path()) });
        match choice {
            Choice::Latest => {
                self.known_numbers()?.last().copied().ok_or_else(|| self.objects.error(ArchiveError::NoSets))
            }
            Choice::Number(number) => self.known_numbers()?.take(number).ok_or_else(|| no_such(number.to_string())),
            Choice::Name(name) => {
                let Sets { sound, damaged } = self.sets()?;
                let named = sound.iter().filter(|set| set.origin.name.as_ref() == Some(name));
                match (&named.map(|set| set.number).collect::<Vec<_>>()[..], damaged.last()) {
                    ([], None) => Err(no_such(quoted(name))),
                    ([], Some(lost)) => {
                        Err(self.objects.damaged(format!("set {lost} is lost, and no other has that name")))
                    }
                    (&[number], _) => Ok(number),
                    (numbers, _) => Err(self
                        .objects
                        .error(ArchiveError::AmbiguousSet { name: quoted(name), numbers: numbers.into() })),
                }
            }
        }
    }

    /// A damaged set is an error: an older one never stands in for it.
    pub fn set(&self, choice: &Choice) -> Result<Set> {
        let number = self.resolve(choice)?;
        self.read_set(number)?
            .flatten()
            .ok_or_else(|| self.objects.damaged(format!("set {number} is lost (--set chooses another)")))
    }
}
