//! Bases that a `forget` condemns, moves or deletes while a backup or a reader is at work.

use std::sync::{Arc, Once};
use std::time::Duration;

use super::archives::{entry, file_in, origin, root};
use super::deltas::{
    add_set_naming, assert_sound, both_back_ends, delta, depth, files, forget_sets, noise, restored, store_pack,
    version,
};
use super::memory_backend::Memory;
use crate::archive::blobs::condemned::condemn;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::objects::Purpose;
use crate::archive::{Added, Owners, Settings};
use crate::content::ContentId;
use crate::error::{ArchiveError, Error, Result};

/// Long enough to have a sketch.
const LENGTH: usize = 40_000;
/// A backup has made its deltas when it writes its index, and has confirmed them once when it writes its set.
const MOMENTS: [&str; 2] = ["index/", "sets/"];

/// It is longer than its base, so that downloading that is worth it.
fn changed() -> Vec<u8> {
    let old = version(1, LENGTH);
    [&old[..LENGTH / 2], &noise(2, 1000), &old[LENGTH / 2..]].concat()
}

/// An object store with a pack that holds the base of [`changed`].
fn store_with_base() -> (Memory, ObjectId) {
    let [_, memory] = both_back_ends();
    let pack = store_pack(&memory.open(Purpose::Add), &[&version(1, LENGTH)], []);
    (memory, pack)
}

/// Backs up [`changed`], and calls `first` once the index has been read.
fn back_up(memory: &Memory, first: impl FnOnce()) -> Result<Added> {
    memory.open(Purpose::Add).write_set(&Settings::default(), origin(0), |writer, list| {
        first();
        list.push(0, &root().1)?;
        list.push(1, &entry("file", file_in(writer, &changed())))?;
        Ok(Owners::default())
    })
}

/// The same back end, on which `rival` acts just before the first object with this prefix is written.
fn with_rival(memory: &Memory, prefix: &'static str, rival: impl Fn(&Memory) + Send + Sync + 'static) -> Memory {
    let (mut raced, undisturbed, once) = (memory.clone(), memory.clone(), Once::new());
    raced.before_write = Some(Arc::new(move |name| {
        if name.starts_with(prefix) {
            once.call_once(|| rival(&undisturbed));
        }
    }));
    raced
}

fn delete(memory: &Memory, pack: ObjectId) {
    memory.objects(Purpose::Rewrite).delete([Name::Pack(pack)]).unwrap();
}

fn has_delta(memory: &Memory) -> bool {
    memory.open(Purpose::Read).blobs.index().unwrap().inventory().packs_with_deltas().next().is_some()
}

#[track_caller]
fn assert_restores(memory: &Memory) {
    assert!(restored(&memory.open(Purpose::Read), 1) == (files(&[("file", &changed())]), 0));
    assert_sound(memory);
}

#[test]
fn a_set_whose_base_is_condemned_during_its_backup_survives_the_deletion() {
    for moment in MOMENTS {
        let (memory, base) = store_with_base();
        let raced = with_rival(&memory, moment, move |memory| {
            condemn(&memory.objects(Purpose::Rewrite), &[base].into(), 0).unwrap();
        });
        back_up(&raced, || ()).unwrap();
        assert!(has_delta(&memory));
        delete(&memory, base);
        assert_restores(&memory);
    }
}

#[test]
fn a_base_that_was_condemned_before_a_backup_is_not_used() {
    let (memory, base) = store_with_base();
    condemn(&memory.objects(Purpose::Rewrite), &[base].into(), 0).unwrap();
    back_up(&memory, || ()).unwrap();
    assert!(!has_delta(&memory));
    assert_restores(&memory);
}

#[test]
fn forget_copies_a_base_out_of_a_pack_that_was_condemned_after_the_backup() {
    let (memory, base) = store_with_base();
    back_up(&memory, || ()).unwrap();
    condemn(&memory.objects(Purpose::Rewrite), &[base].into(), 0).unwrap();
    assert!(forget_sets(&memory, &[], Duration::ZERO).damage.is_none());
    assert!(memory.objects(Purpose::Read).get(Name::Pack(base)).unwrap().is_none());
    assert_eq!(depth(&memory, &changed()), Some(1));
    assert_restores(&memory);
}

#[test]
fn a_backup_whose_base_is_deleted_after_its_use_fails_and_leaves_no_set() {
    for moment in MOMENTS {
        let (memory, base) = store_with_base();
        let outcome = back_up(&with_rival(&memory, moment, move |memory| delete(memory, base)), || ());
        assert!(matches!(outcome, Err(Error::Archive { problem: ArchiveError::Outrun, .. })), "{outcome:?}");
        assert!(has_delta(&memory));
        assert!(memory.open(Purpose::Read).sets().unwrap().numbers().is_empty());
        assert_sound(&memory);

        // The delta that is left over does not pass for the file.
        let again = back_up(&memory, || ()).unwrap().set.number;
        assert!(restored(&memory.open(Purpose::Read), again) == (files(&[("file", &changed())]), 0));
    }
}

#[test]
fn a_backup_does_without_a_base_that_is_deleted_before_its_use() {
    let (memory, base) = store_with_base();
    back_up(&memory, || delete(&memory, base)).unwrap();
    assert!(!has_delta(&memory));
    assert_restores(&memory);
}

/// Set 1 has the `base` and another file, and set 2 has the end of a chain of two deltas from it. Readers that have
/// their index from before set 1 is forgotten read set 2, whose file then has this depth.
fn assert_readers_follow(base: &[u8], later_depth: u8) {
    let ([middle, last], passing) = (&[2, 3].map(|number| version(number, LENGTH)), &noise(1, LENGTH));
    for memory in both_back_ends() {
        let archive = memory.open(Purpose::Add);
        let old = store_pack(&archive, &[base, passing], []);
        store_pack(&archive, &[], [delta(middle, &[base]), delta(last, &[middle])]);
        add_set_naming(&archive, &files(&[("file", base), ("passing", passing)]));
        add_set_naming(&archive, &files(&[("file", last)]));
        let [getter, restorer] = [(); 2].map(|()| memory.open(Purpose::Read));
        for reader in [&getter, &restorer] {
            assert_eq!(reader.blobs.index().unwrap().route(ContentId::of(last)).unwrap().unwrap().depth, 2);
        }

        forget_sets(&memory, &[1], Duration::ZERO);
        assert!(memory.objects(Purpose::Read).get(Name::Pack(old)).unwrap().is_none());
        assert_eq!(depth(&memory, last), Some(later_depth));
        assert!(getter.blobs.get(ContentId::of(last)).unwrap().as_ref() == Some(last));
        assert!(restored(&restorer, 2) == (files(&[("file", last)]), 0));
    }
}

#[test]
fn a_reader_follows_a_base_that_forget_moves() {
    assert_readers_follow(&version(1, LENGTH), 2);
}

#[test]
fn a_reader_finds_the_whole_blob_for_which_forget_frees_its_bases() {
    assert_readers_follow(&version(1, 3 * LENGTH), 0);
}
