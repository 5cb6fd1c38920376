//! The damage matrix: each kind of object, harmed in each way, in each back end, plain and encrypted.
//!
//! A flipped bit costs nothing. Nor does the whole loss of a config, an index or a set: each has a spare or can be
//! rebuilt. The loss of a pack costs the files in it, and a file cut short what lay past the cut.

use std::collections::BTreeMap;

use crate::common::noise;
use crate::common::snapshot::Snapshot;
use crate::on_every_backend;
use crate::place::{Backend, PASSPHRASE, Place};

on_every_backend!(plain, encrypted);

fn plain(backend: Backend) {
    matrix(&Place::new(backend), "");
}

fn encrypted(backend: Backend) {
    let mut place = Place::new(backend);
    place.passphrase = Some(PASSPHRASE);
    matrix(&place, "--encrypt");
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Harm {
    Flipped,
    Zeroed,
    Truncated,
    Missing,
}

fn matrix(place: &Place, flags: &str) {
    place.write("one/first", noise(1, 60_000));
    place.write("two/second", noise(2, 60_000));
    place.ok(&format!("cp one/first two; sis backup one $A {flags}"));
    let earlier = place.objects();
    place.ok("sis backup two $A");
    let (objects, saved) = (place.objects(), place.save());
    let new = |kind: &str| {
        let added = objects.iter().filter(|(name, _)| name.starts_with(kind) && !earlier.contains_key(*name));
        added.max_by_key(|(_, bytes)| bytes.len()).unwrap().0.as_str()
    };
    // A spare has its twin's bytes, and each command on an encrypted archive takes the time to derive a key.
    let spares = if place.passphrase.is_none() { &["spares/config", "spares/2"][..] } else { &[] };
    for &name in ["config", new("packs/"), new("index/"), "sets/2"].iter().chain(spares) {
        for harm in [Harm::Flipped, Harm::Zeroed, Harm::Truncated, Harm::Missing] {
            println!("{name}: {harm:?}");
            let mut bytes = objects[name].clone();
            match harm {
                Harm::Flipped => bytes[20] ^= 4,
                Harm::Zeroed => bytes.fill(0),
                Harm::Truncated | Harm::Missing => bytes.truncate(10),
            }
            if (place.backend, harm) == (Backend::File, Harm::Truncated) {
                let members = place.members();
                let cut = members[name].start + 10;
                place.write("x.sis", &saved["x.sis"][..cut]);
                after_a_cut(place, cut > members["sets/1"].end, cut > members["sets/2"].end);
            } else {
                place.set_object(name, (harm != Harm::Missing).then_some(&bytes));
                match harm {
                    Harm::Flipped => parity_mends_it(place, name, &objects),
                    _ if name.starts_with("packs/") => only_the_packs_files_are_lost(place),
                    // A spare is written last and deleted first, so an interrupted command leaves one missing too.
                    Harm::Missing if name.starts_with("spares/") && place.backend != Backend::File => {
                        place.ok("sis check $A; sis check --repair $A");
                        assert!(place.objects() == objects);
                    }
                    _ => nothing_is_lost(place),
                }
            }
            place.put_back(&saved);
        }
    }
}

fn parity_mends_it(place: &Place, name: &str, objects: &BTreeMap<String, Vec<u8>>) {
    let restored = place.assert_restores(2, "two");
    // A restore has no need to read the spare of a sound set.
    if name != "spares/2" {
        restored.says("warning").says(name);
    }
    place.run("sis check $A").exits(4).says(name);
    place.ok("sis check --repair $A");
    assert!(place.objects() == *objects);
}

/// The second set holds the first one's content too.
fn nothing_is_lost(place: &Place) {
    place.assert_restores(2, "two");
    place.run("sis check $A").exits(4);
    place.ok("sis check --repair $A");
    assert_eq!(place.ok("sis check $A --json").json()["sets"], 2);
}

fn only_the_packs_files_are_lost(place: &Place) {
    assert_no_wrong_file(place);
    place.run("sis check --repair $A").exits(4);
    place.assert_restores(1, "one");
    place.ok("sis backup two $A");
    place.assert_restores(3, "two");
}

fn after_a_cut(place: &Place, has_first: bool, has_second: bool) {
    if has_second {
        return nothing_is_lost(place);
    }
    assert_no_wrong_file(place);
    assert!(matches!(place.run("sis check --repair $A").code, Some(1 | 4)));
    // The repair must not let the older set pass for the latest either.
    assert_no_wrong_file(place);
    if has_first {
        place.assert_restores(1, "one");
    }
}

/// A restore of the latest set fails, and each file that it does write is right.
fn assert_no_wrong_file(place: &Place) {
    let restored = place.run("rm -rf out; mkdir out; sis restore $A out");
    assert!(matches!(restored.code, Some(1 | 4)), "{restored:?}");
    let expected = Snapshot::of(&place.path("two")).0;
    for (name, facts) in Snapshot::of(&place.path("out")).0.into_iter().skip(1) {
        assert_eq!(expected.get(&name), Some(&facts));
    }
}
