//! The part of a mounted archive that lies in no set. Its top has a directory for each set, symlinks for `latest` and for
//! the sets' names, and a directory with symlinks by date.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::Range;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use rustix::process::{getegid, geteuid};

use crate::archive::Set;
use crate::tree::{Entry, Kind, Meta, Stamp, Time};

const BY_DATE: &str = "by-date";

/// By number. A damaged set is `None`.
type Sets = BTreeMap<u64, Option<Set>>;

/// Each entry has a place. That of the top directory is 0.
pub struct Top {
    /// The top directory, its children in order of name, and then those of the directory by date.
    pub entries: Vec<Entry>,
    /// Where the last of these start.
    dates: usize,
}

impl Top {
    pub fn new(sets: &Sets, latest: Option<u64>) -> Self {
        let entry = |name: &str, kind, number: Option<u64>| {
            let set = number.and_then(|number| sets[&number].as_ref());
            let (uid, gid, mtime) =
                (geteuid().as_raw(), getegid().as_raw(), set.map_or_else(Time::now, |it| it.origin.time));
            let meta = Meta { mode: 0o500, uid, gid, mtime, ..Meta::default() };
            Entry { name: OsStr::new(name).into(), kind, meta, stamp: Stamp::default() }
        };
        let link = |name: &str, way: &str, number| {
            entry(name, Kind::Symlink(OsStr::new(&format!("{way}{number}")).into()), Some(number))
        };
        let mut aliases = names(sets);
        aliases.extend(latest.map(|number| ("latest", number)));
        let mut by_date = BY_DATE.to_owned();
        // A set may have that name, and keeps it.
        while aliases.contains_key(by_date.as_str()) {
            by_date.push('_');
        }
        let mut entries = vec![entry("", Kind::Directory, latest), entry(&by_date, Kind::Directory, latest)];
        entries.extend(sets.keys().map(|&number| entry(&number.to_string(), Kind::Directory, Some(number))));
        entries.extend(aliases.into_iter().map(|(name, number)| link(name, "", number)));
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        let dates = entries.len();
        entries.extend(times(sets).into_iter().map(|(name, number)| link(&name, "../", number)));
        Self { entries, dates }
    }

    /// The places of what a directory holds, in order of name.
    pub fn children(&self, directory: usize) -> Range<usize> {
        if directory == 0 { 1..self.dates } else { self.dates..self.entries.len() }
    }

    pub fn child(&self, directory: usize, name: &OsStr) -> Option<usize> {
        let children = self.children(directory);
        Some(children.start + self.entries[children].binary_search_by(|entry| (*entry.name).cmp(name)).ok()?)
    }
}

/// The names that only one set has, and that can be file names.
fn names(sets: &Sets) -> BTreeMap<&str, u64> {
    let is_usable = |name: &&str| {
        !name.contains(['/', '\0']) && !["", ".", "..", "latest"].contains(name) && name.parse::<u64>().is_err()
    };
    let mut named: BTreeMap<&str, Vec<u64>> = BTreeMap::new();
    for set in sets.values().flatten() {
        if let Some(name) = set.origin.name.as_deref().filter(is_usable) {
            named.entry(name).or_default().push(set.number);
        }
    }
    named.into_iter().filter(|(_, numbers)| numbers.len() == 1).map(|(name, numbers)| (name, numbers[0])).collect()
}

/// Each set by its local time, and the last of each day by its date. A second set of one second gets its number too.
fn times(sets: &Sets) -> BTreeMap<String, u64> {
    let mut sound = Vec::from_iter(sets.values().flatten());
    sound.sort_by_key(|set| set.origin.time);
    let (zone, mut links) = (TimeZone::system(), BTreeMap::new());
    for Set { number, origin, .. } in sound {
        let Ok(time) = Timestamp::from_second(origin.time.seconds).map(|it| zone.to_datetime(it)) else { continue };
        let name = time.strftime("%FT%T").to_string();
        links.insert(if links.contains_key(&name) { format!("{name}_{number}") } else { name }, *number);
        links.insert(time.date().to_string(), *number);
    }
    links
}
