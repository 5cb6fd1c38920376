//! The local cache: the saved index with its pages, and the copies of a remote archive's objects.

use std::fs;
use std::path::PathBuf;

use crate::archive::objects::Purpose;
use crate::archive::{Choice, cache_directory, forget};
use crate::content::ContentId;
use crate::unit::archives::{List, add_set, entry, file_in, read_list, root};
use crate::unit::child;
use crate::unit::fuzzer::{self, Dice};
use crate::unit::memory_backend::Memory;

/// With batches of 8, an index of this many blobs is saved in the cache.
const FILES: usize = 30;

type CacheFiles = Vec<(PathBuf, Vec<u8>)>;

/// Each set shares half of its files with the one before.
fn back_up(memory: &Memory, set: usize) -> List {
    let mut list = vec![root()];
    add_set(&memory.open(Purpose::Add), |writer| {
        for name in (set * FILES..(set + 2) * FILES).map(|number| format!("{number:04}")) {
            list.push((1, entry(&name, file_in(writer, name.as_bytes()))));
        }
        list.clone()
    });
    list
}

fn assert_reads_back(memory: &Memory, purpose: Purpose, lists: &[List]) {
    let archive = memory.open(purpose);
    let sets = archive.sets().unwrap();
    assert_eq!((sets.sound.len(), sets.damaged.len()), (lists.len(), 0));
    for (set, list) in sets.sound.iter().zip(lists) {
        assert!(read_list(&archive, set).unwrap() == *list);
        for (_, file) in &list[1..] {
            let content = file.name.as_encoded_bytes();
            assert_eq!(archive.blobs.get(ContentId::of(content)).unwrap().as_deref(), Some(content));
        }
    }
    assert!(!archive.blobs.index().unwrap().has(ContentId::of(b"never stored")).unwrap());
}

/// The longest comes last.
fn read_cache() -> CacheFiles {
    let entries = |directory| fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path());
    let paths = entries(cache_directory().unwrap()).flat_map(entries);
    let mut files = Vec::from_iter(paths.map(|path| (path.clone(), fs::read(path).unwrap())));
    files.sort_by_key(|(_, bytes)| bytes.len());
    files
}

fn write_cache(files: &CacheFiles) {
    read_cache().into_iter().for_each(|(path, _)| fs::remove_file(path).unwrap());
    files.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
}

/// Half of the cases aim at the saved index.
fn damaged(sound: &CacheFiles, dice: &mut Dice) -> CacheFiles {
    let mut files = sound.clone();
    let any = dice.below(files.len());
    let (_, bytes) = &mut files[*dice.pick(&[any, sound.len() - 1])];
    let length = bytes.len();
    match dice.below(8) {
        0 => bytes.clone_from(&dice.pick(sound).1),
        1 => dice.mutate_in_place(&mut bytes[length - 8..]),
        2 => dice.mutate(bytes),
        // The first two pages of a plain archive's index change places.
        3 if length > 1440 => bytes[..1440].rotate_left(720),
        _ => dice.mutate_in_place(bytes),
    }
    files
}

#[test]
fn a_damaged_or_stale_cache_changes_no_answer_and_loses_nothing() {
    child::run(&[], &[("SIS_BATCH", "8")], |_| {
        let mut older = Memory::new(2);
        older.is_remote = true;
        let mut lists = vec![back_up(&older, 0), back_up(&older, 1)];
        assert_reads_back(&older, Purpose::Read, &lists);
        let (older_cache, newer) = (read_cache(), older.copy());
        lists.push(back_up(&newer, 2));
        assert_reads_back(&newer, Purpose::Read, &lists);
        let caches = [older_cache, read_cache()];
        let saved_index = caches[0].last().unwrap();
        assert!(saved_index.1.len() > 3 * FILES * 44 && saved_index.0 == caches[1].last().unwrap().0);

        let reads_with = |cache: &CacheFiles, archive: &Memory, lists: &[List]| {
            let memory = archive.copy();
            write_cache(cache);
            assert_reads_back(&memory, Purpose::Read, lists);
            memory.reads()
        };
        let least_reads = reads_with(&caches[1], &newer, &lists);
        fuzzer::run(100, |dice| {
            let cache = damaged(dice.pick(&caches), dice);
            let (archive, lists) = *dice.pick(&[(&older, &lists[..2]), (&newer, &lists[..])]);
            let needs_more_reads = reads_with(&cache, archive, lists) > least_reads;

            let memory = archive.copy();
            write_cache(&cache);
            let remaining = if dice.below(2) == 0 {
                let request = forget::Request { sets: vec![Choice::Number(1)], ..Default::default() };
                let summary = memory.open(Purpose::Rewrite).forget(&request).unwrap();
                assert!(summary.damage.is_none() && summary.failure.is_none(), "{summary:?}");
                lists[1..].to_vec()
            } else {
                [lists, &[back_up(&memory, 2)]].concat()
            };
            // A check has no cache.
            assert_reads_back(&memory, Purpose::Check, &remaining);
            needs_more_reads
        });
    });
}
