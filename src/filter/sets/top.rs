//! The top directory of a mounted archive: a directory for each set, and symlinks for `latest` and for the sets' names.

use std::collections::BTreeMap;
use std::ffi::OsStr;

use rustix::process::{getegid, geteuid};

use crate::archive::Set;
use crate::tree::{Entry, Kind, Meta, Stamp, Time};

/// The directory's own entry, and then its children in order of name. A damaged set is `None`.
pub fn entries(sets: &BTreeMap<u64, Option<Set>>) -> Vec<Entry> {
    let entry = |name: &str, kind, number: Option<&u64>| {
        let mtime = number.and_then(|number| sets[number].as_ref()).map_or_else(Time::now, |set| set.origin.time);
        let meta = Meta { mode: 0o500, uid: geteuid().as_raw(), gid: getegid().as_raw(), mtime, ..Meta::default() };
        Entry { name: OsStr::new(name).into(), kind, meta, stamp: Stamp::default() }
    };
    let is_usable =
        |name: &&str| !name.contains(['/', '\0']) && !["", ".", ".."].contains(name) && name.parse::<u64>().is_err();
    let mut aliases: BTreeMap<&str, Vec<&u64>> = BTreeMap::new();
    for (number, set) in sets {
        if let Some(name) = set.as_ref().and_then(|set| set.origin.name.as_deref()).filter(is_usable) {
            aliases.entry(name).or_default().push(number);
        }
    }
    let latest = sets.keys().next_back();
    aliases.insert("latest", Vec::from_iter(latest));
    let mut entries = vec![entry("", Kind::Directory, latest)];
    entries.extend(sets.keys().map(|number| entry(&number.to_string(), Kind::Directory, Some(number))));
    for (name, numbers) in aliases {
        if let [number] = numbers[..] {
            entries.push(entry(name, Kind::Symlink(OsStr::new(&number.to_string()).into()), Some(number)));
        }
    }
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    entries
}
