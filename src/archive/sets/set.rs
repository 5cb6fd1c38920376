//! What a set says of itself.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::tags;
use crate::archive::format::name::Name;
use crate::archive::format::{BlobRecord, SetExtras, SetRecord, TagsRecord};
use crate::archive::objects::Objects;
use crate::error::{Error, Result};
use crate::text::quoted;
use crate::tree::Time;

/// A set of format 2 is sealed for its name and this. So to a sis that knows only format 1 it is damaged, not absent,
/// and its `forget` deletes no pack.
const FORMAT_2: &[u8] = b"@2";
/// A set's record has this many of its sources.
const NAMED_SOURCES: usize = 8;

/// The link method of the volume that a set was made from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum VolumeKind {
    Clone = 1,
    Stub = 2,
}

/// Where, when and of what a set was made.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Origin {
    pub name: Option<String>,
    /// Sorted, and each once. Only format 2 has any.
    pub tags: Vec<String>,
    /// Before anything was read.
    pub time: Time,
    pub host: OsString,
    pub uid: u32,
    pub root: PathBuf,
    /// Tells different choices of sources under one root apart.
    pub selection: [u8; 16],
    /// The first few sources, from the root; none if it is the root itself.
    pub sources: Vec<PathBuf>,
    /// The other sources, while the set is being made. From then on they are an attachment.
    pub further_sources: Vec<PathBuf>,
    pub volume: Option<VolumeKind>,
}

impl Origin {
    /// Of a set that this user starts on this host now.
    pub fn now(name: Option<String>, root: &Path, sources: &BTreeSet<PathBuf>) -> Result<Self> {
        let is_usable =
            |name: &str| (1..=255).contains(&name.len()) && name.parse::<u64>().is_err() && name != "latest";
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
            tags: Vec::new(),
            time: Time::now(),
            host: OsString::from_vec(rustix::system::uname().nodename().to_bytes().to_vec()),
            uid: rustix::process::geteuid().as_raw(),
            root: root.to_owned(),
            selection,
            sources: sources.iter().take(NAMED_SOURCES).cloned().collect(),
            further_sources: sources.iter().skip(NAMED_SOURCES).cloned().collect(),
            volume: None,
        })
    }

    /// With the host and the tags that the user gave. Each of `tags` may be a list such as `a,b`.
    pub fn labelled(self, host: Option<&OsStr>, tags: &[String]) -> Result<Self> {
        if let Some(host) = host.filter(|host| !(1..=255).contains(&host.len())) {
            return Err(Error::Usage(format!("{} cannot name a host: it must have 1 to 255 bytes", quoted(host))));
        }
        Ok(Self { host: host.map_or(self.host, OsString::from), tags: tags::parse(tags)?, ..self })
    }

    /// What sets of the same host and source have in common.
    pub fn lineage(&self) -> Lineage<'_> {
        (&self.host, &self.root, self.selection)
    }
}

/// A host, a root and a selection. By default each is a series.
pub type Lineage<'a> = (&'a OsString, &'a PathBuf, [u8; 16]);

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
}

/// Where a set's file list begins.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum ListRoot {
    /// Format 1: the blobs of the list or, with `depth` above 0, of the row of those, and so on.
    Flat { depth: u8, blobs: Vec<BlobRecord> },
    /// Format 2: the node that has the root.
    Nodes(BlobRecord),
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
    pub parity: u8,
    pub list: ListRoot,
    pub extras: SetExtras,
}

impl Set {
    /// What a set has in common with its copies in other archives, whatever their numbers, formats and keys.
    pub fn identity(&self) -> (Origin, [u64; 3]) {
        (self.origin.clone(), [self.entries, self.files, self.bytes])
    }

    /// An archive that was upgraded has sets of both formats.
    pub fn format(&self) -> u32 {
        match self.list {
            ListRoot::Flat { .. } => 1,
            ListRoot::Nodes(_) => 2,
        }
    }

    /// The body of its object. The spare has the same, sealed for the same place.
    pub fn seal(&self, objects: &Objects) -> Result<Vec<u8>> {
        match self.list {
            ListRoot::Flat { .. } => objects.seal_record(Name::Set(self.number), b"", &self.record()),
            ListRoot::Nodes(_) => {
                objects.seal_record(Name::Set(self.number), FORMAT_2, &(self.record(), &self.extras, &self.origin.tags))
            }
        }
    }

    pub fn open(objects: &Objects, number: u64, body: Vec<u8>) -> Option<Self> {
        let name = Name::Set(number);
        if let Some((record, extras, tags)) = objects.open_record::<(SetRecord, _, _)>(name, FORMAT_2, body.clone()) {
            let (0, &[top]) = (record.list_depth, &record.list[..]) else { return None };
            return Self::from_record(number, record, ListRoot::Nodes(top), extras, tags);
        }
        let record: SetRecord = objects.open_record(name, b"", body)?;
        let list = ListRoot::Flat { depth: record.list_depth, blobs: record.list.clone() };
        Self::from_record(number, record, list, SetExtras::default(), Vec::new())
    }

    pub fn record(&self) -> SetRecord {
        let (list_depth, list) = match &self.list {
            ListRoot::Flat { depth, blobs } => (*depth, blobs.clone()),
            ListRoot::Nodes(top) => (0, vec![*top]),
        };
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
            list_depth,
            list,
        }
    }

    fn from_record(
        number: u64,
        record: SetRecord,
        list: ListRoot,
        extras: SetExtras,
        tags: TagsRecord,
    ) -> Option<Self> {
        let path = |bytes| PathBuf::from(OsString::from_vec(bytes));
        let names =
            |names: Vec<(u32, Vec<u8>)>| names.into_iter().map(|(id, name)| (id, OsString::from_vec(name))).collect();
        let origin = Origin {
            name: record.name,
            tags: tags::are_valid(&tags).then_some(tags)?,
            time: Time::from_nanos(record.time)?,
            host: OsString::from_vec(record.host),
            uid: record.uid,
            root: path(record.root),
            selection: record.selection,
            sources: record.sources.into_iter().map(path).collect(),
            further_sources: Vec::new(),
            volume: [VolumeKind::Clone, VolumeKind::Stub].into_iter().find(|&kind| kind as u8 == record.volume),
        };
        let owners = Owners { users: names(record.users), groups: names(record.groups) };
        let SetRecord { entries, files, bytes, parity, .. } = record;
        Some(Self { number, origin, owners, entries, files, bytes, parity: parity.min(100), list, extras })
    }
}
