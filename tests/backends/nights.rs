//! Nightly backups of a tree `src` whose files change a little, so that they are stored as deltas.

use crate::place::Place;

/// Adds a byte about every 10 kB to each of the files, in other places for each set.
pub fn edit(place: &Place, set: u64, files: &str) {
    place.ok(&format!("cd src; sed -i '{set}~40s/$/+/' {files}"));
}

/// Makes this set, and keeps a copy of its tree under its number. Returns its new packs, the largest first.
pub fn back_up(place: &Place, set: u64, options: &str) -> Vec<String> {
    let earlier = if set == 1 { Default::default() } else { place.objects() };
    place.ok(&format!("sis backup src $A {options}; cp -a src {set}"));
    let mut packs = Vec::from_iter(place.objects());
    packs.retain(|(name, _)| name.starts_with("packs/") && !earlier.contains_key(name));
    packs.sort_by_key(|(_, bytes)| std::cmp::Reverse(bytes.len()));
    packs.into_iter().map(|(name, _)| name).collect()
}

#[track_caller]
pub fn assert_restore(place: &Place, sets: impl IntoIterator<Item = u64>) {
    for set in sets {
        place.assert_restores(set, &set.to_string());
    }
}

/// How many blobs of files are stored as deltas.
#[track_caller]
pub fn deltas(place: &Place) -> u64 {
    place.ok("sis stats $A --json").json()["deltas"].as_u64().unwrap()
}
