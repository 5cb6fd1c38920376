//! Sets and entries, as text and as JSON.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::io::{self, Write};
use std::path::Path;
use std::sync::LazyLock;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::archive::{Origin, Owners, Set};
use crate::find::Version;
use crate::text::{JsonPath, bytes, serialize_name, shown, some};
use crate::tree::{Entry, Kind, Time};

pub fn timestamp(time: Time) -> Option<Timestamp> {
    Timestamp::new(time.seconds, time.nanos as i32).ok()
}

/// In the local zone, to the second.
pub fn local(time: Time) -> String {
    static ZONE: LazyLock<TimeZone> = LazyLock::new(TimeZone::system);
    timestamp(time)
        .map_or_else(|| format!("@{}", { time.seconds }), |it| ZONE.to_datetime(it).strftime("%F %T").to_string())
}

pub struct SetInfo<'a>(pub &'a Set);

/// Its number, and when, where and of what it was made.
impl fmt::Display for SetInfo<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Set { number, origin, .. } = self.0;
        write!(out, "{number}, made {} on {} of {}", local(origin.time), shown(&origin.host), source_of(origin))
    }
}

/// A command's result, with all that `sis list` says of the set that it worked on.
#[derive(serde::Serialize)]
pub struct WithSet<'a, T> {
    #[serde(flatten)]
    pub result: &'a T,
    pub set_info: SetInfo<'a>,
}

impl Serialize for SetInfo<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (Set { number, origin, files, bytes, entries, .. }, mut map) = (self.0, serializer.serialize_map(None)?);
        map.serialize_entry("number", number)?;
        map.serialize_entry("name", &origin.name)?;
        map.serialize_entry("tags", &origin.tags)?;
        map.serialize_entry("time", &timestamp(origin.time).map(|time| time.to_string()))?;
        serialize_name(&mut map, "host", &origin.host)?;
        serialize_name(&mut map, "root", origin.root.as_os_str())?;
        map.serialize_entry("sources", &origin.sources.iter().map(JsonPath::from).collect::<Vec<_>>())?;
        map.serialize_entry("entries", entries)?;
        map.serialize_entry("files", files)?;
        map.serialize_entry("bytes", bytes)?;
        map.end()
    }
}

/// A set's root, and the sources below it.
pub fn source_of(origin: &Origin) -> String {
    match origin.sources.iter().map(shown).collect::<Vec<_>>() {
        parts if parts.is_empty() => shown(&origin.root),
        parts => format!("{} ({})", shown(&origin.root), parts.join(", ")),
    }
}

/// Each host and root, as scp would write it.
fn places<'a>(sets: impl IntoIterator<Item = &'a Set>) -> Vec<String> {
    let distinct = BTreeSet::from_iter(sets.into_iter().map(place_of));
    distinct.into_iter().map(|(host, root)| format!("{}:{}", shown(host), shown(root))).collect()
}

pub fn has_several_places(sets: &[Set]) -> bool {
    sets.windows(2).any(|pair| place_of(&pair[0]) != place_of(&pair[1]))
}

fn place_of(Set { origin, .. }: &Set) -> (&OsStr, &Path) {
    (&origin.host, &origin.root)
}

/// The sets that have a version, and when it vanished.
pub fn history_of(version: &Version, names_places: bool) -> String {
    let mut text = numbers_of(version.sets.iter().map(|set| set.number));
    if names_places {
        text += &format!(" of {}", some(places(version.sets.iter().copied())));
    }
    if let Some(Set { number, origin, .. }) = version.vanished {
        text += &format!("; vanished by set {number}, {}", local(origin.time));
        if version.sets.iter().any(|set| set.origin.host != origin.host) {
            text += &format!(", on {}", shown(&origin.host));
        }
    }
    text
}

/// With a `/` for a directory, and the target of a symlink.
pub fn name_of(path: impl AsRef<OsStr>, entry: &Entry) -> String {
    match &entry.kind {
        Kind::Directory => format!("{}/", shown(path)),
        Kind::Symlink(target) => format!("{} -> {}", shown(path), shown(target)),
        _ => shown(path),
    }
}

/// Numbers of sets with each run as a range, as in "sets 1-4, 7". Of many runs, only the first and the last few.
fn numbers_of(numbers: impl Iterator<Item = u64>) -> String {
    const AT_EACH_END: usize = 3;
    let mut numbers = Vec::from_iter(numbers);
    numbers.sort_unstable();
    let spell = |run: &[u64]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let mut runs = Vec::from_iter(numbers.chunk_by(|a, b| a + 1 == *b).map(spell));
    if runs.len() <= 2 * AT_EACH_END + 1 {
        return format!("{} {}", if numbers.len() == 1 { "set" } else { "sets" }, runs.join(", "));
    }
    runs.splice(AT_EACH_END..runs.len() - AT_EACH_END, ["...".into()]);
    format!("{} sets: {}", numbers.len(), runs.join(", "))
}

/// A bar of `width` characters, which is full from `scale` on. Any size above 0 shows.
pub fn bar(size: u64, scale: u64, width: usize) -> String {
    let filled = (u128::from(size) * width as u128).div_ceil(scale.max(1).into()).min(width as u128) as usize;
    format!("{:width$}", "#".repeat(filled))
}

/// What a column of sizes has for an entry.
pub fn size_or_type(entry: &Entry) -> String {
    match entry.kind {
        Kind::File(ref file) => bytes(file.size),
        Kind::Directory => "dir".into(),
        Kind::Symlink(_) => "symlink".into(),
        Kind::Fifo => "fifo".into(),
        Kind::CharDevice(_) | Kind::BlockDevice(_) => "device".into(),
    }
}

/// A table with a line for each set. It has a column for tags only if some set has any.
pub fn write_sets<'a>(out: &mut dyn Write, sets: impl Iterator<Item = &'a Set>) -> io::Result<()> {
    let sets = Vec::from_iter(sets);
    let has_tags = sets.iter().any(|set| !set.origin.tags.is_empty());
    let row = |Set { number, origin, files, bytes: size, .. }: &Set| {
        let (name, files) = (origin.name.as_ref().map_or("-".into(), shown), indicatif::HumanCount(*files).to_string());
        let tags = if origin.tags.is_empty() { "-".into() } else { shown(origin.tags.join(",")) };
        let (time, host) = (local(origin.time), shown(&origin.host));
        [number.to_string(), time, name, tags, files, bytes(*size), host, source_of(origin)]
    };
    let head = ["SET", "TIME", "NAME", "TAGS", "FILES", "SIZE", "HOST", "SOURCE"].map(String::from);
    let rows: Vec<_> = std::iter::once(head).chain(sets.into_iter().map(row)).collect();
    let [a, b, c, d, e, f, g] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count().min(255)).max().unwrap_or(0));
    rows.iter().try_for_each(|[number, time, name, tags, files, size, host, source]| {
        let tags = if has_tags { format!("{tags:d$}  ") } else { String::new() };
        writeln!(out, "{number:>a$}  {time:b$}  {name:c$}  {tags}{files:>e$}  {size:>f$}  {host:g$}  {source}")
    })
}

pub struct EntryInfo<'a> {
    pub path: &'a Path,
    pub entry: &'a Entry,
    pub owners: &'a Owners,
}

impl EntryInfo<'_> {
    fn kind(&self) -> (char, &'static str) {
        match self.entry.kind {
            Kind::Directory => ('d', "directory"),
            Kind::File(_) => ('-', "file"),
            Kind::Symlink(_) => ('l', "symlink"),
            Kind::Fifo => ('p', "fifo"),
            Kind::CharDevice(_) => ('c', "char_device"),
            Kind::BlockDevice(_) => ('b', "block_device"),
        }
    }

    fn names(&self) -> [Option<&OsString>; 2] {
        let meta = &self.entry.meta;
        [self.owners.users.get(&meta.uid), self.owners.groups.get(&meta.gid)]
    }

    /// A line like those of `ls -l`.
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let entry @ Entry { kind, meta, .. } = self.entry;
        let mut mode: Vec<char> = "rwxrwxrwx"
            .chars()
            .zip((0..9).rev())
            .map(|(c, bit)| if meta.mode >> bit & 1 == 1 { c } else { '-' })
            .collect();
        for (bit, at, letter) in [(0o4000, 2, 's'), (0o2000, 5, 's'), (0o1000, 8, 't')] {
            if meta.mode & bit != 0 {
                mode[at] = if mode[at] == 'x' { letter } else { letter.to_ascii_uppercase() };
            }
        }
        let [user, group] = self.names();
        let (user, group) = (user.map_or(meta.uid.to_string(), shown), group.map_or(meta.gid.to_string(), shown));
        let size = match kind {
            Kind::CharDevice(device) | Kind::BlockDevice(device) => format!("{}, {}", device.major, device.minor),
            _ => entry.size().to_string(),
        };
        let (mode, path) = (String::from_iter(mode), shown(self.path));
        write!(out, "{}{mode} {user:8} {group:8} {size:>11} {} {path}", self.kind().0, local(meta.mtime))?;
        match kind {
            Kind::Symlink(target) => writeln!(out, " -> {}", shown(target)),
            _ => writeln!(out),
        }
    }
}

impl Serialize for EntryInfo<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (entry @ Entry { kind, meta, .. }, mut map) = (self.entry, serializer.serialize_map(None)?);
        serialize_name(&mut map, "path", self.path.as_os_str())?;
        map.serialize_entry("type", self.kind().1)?;
        map.serialize_entry("size", &entry.size())?;
        for (key, number) in
            [("mode", meta.mode), ("uid", meta.uid), ("gid", meta.gid), ("mtime_nanos", meta.mtime.nanos)]
        {
            map.serialize_entry(key, &number)?;
        }
        map.serialize_entry("mtime", &{ meta.mtime.seconds })?;
        for (key, name) in ["user", "group"].into_iter().zip(self.names()) {
            name.map_or(Ok(()), |name| serialize_name(&mut map, key, name))?;
        }
        match kind {
            Kind::File(file) => map.serialize_entry("id", &file.digest.id.to_string())?,
            Kind::Symlink(target) => serialize_name(&mut map, "target", target)?,
            Kind::CharDevice(device) | Kind::BlockDevice(device) => {
                map.serialize_entry("device", &[device.major, device.minor])?
            }
            Kind::Directory | Kind::Fifo => {}
        }
        map.end()
    }
}
