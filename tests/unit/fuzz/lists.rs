//! File lists of both formats, through each of their readers.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use crate::archive::format::{BlobRecord, EntryRecord, KindRecord, Tail, encoded};
use crate::archive::objects::Purpose;
use crate::archive::sets::ListRoot;
use crate::archive::{Archive, Browser, Set, Sight};
use crate::content::{ContentId, MAX_CHUNK, data_ranges};
use crate::tree::FileData;
use crate::unit::archives::{List, add_set, read_list, root, sample_list, store_blobs};
use crate::unit::fuzzer::{self, Dice};
use crate::unit::list_model::{Model, Step};
use crate::unit::memory_backend::Memory;
use crate::unit::nodes::{branch, directory, directory_apart, item, leaf, record, small_file};

/// Storing takes longer than reading, so each case stores this many lists at once.
const LISTS_IN_A_CASE: usize = 10;
const SAMPLE_BLOBS: usize = 10;
const SAMPLE_ENTRIES: u64 = 9;

/// Stores a list with two levels of branches, subtrees inline and apart, and a tail in two blobs.
fn store_sample_nodes(mut store: impl FnMut(Vec<u8>) -> BlobRecord) -> BlobRecord {
    let (xattr, hole, chunk) = ((&b"user.a"[..], &b"b"[..]), (4096u64, 4096u64), (0u64, [3u8; 32], 100u32));
    let tail = vec![store(encoded(&(xattr, hole))), store(encoded(&chunk))];
    let large = KindRecord::File { size: 3 << 20, id: [1; 32], signature: [2; 8], holes: 1, chunks: 1 };
    let large = encoded(&(EntryRecord { xattrs: 1, ..record("a", large) }, tail));
    let linked = |name| encoded(&(EntryRecord { linked: true, ..record(name, small_file(b"small")) }, Tail::new()));
    let links = store(leaf(&[linked("p"), linked("q")]));
    let first = store(leaf(&[large, directory("b", &[item("x.", KindRecord::Symlink(b"t".into()))])]));
    let second = store(leaf(&[directory_apart("c", links, 2, 2)]));
    let third = store(leaf(&[item("d", KindRecord::Fifo), item("e", KindRecord::CharDevice(1, 3))]));
    let lower = [store(branch(&[("a", first, 3), ("c", second, 3)])), store(branch(&[("d", third, 2)]))];
    let upper = store(branch(&[("a", lower[0], 6), ("d", lower[1], 2)]));
    store(leaf(&[directory_apart("", upper, 8, 2)]))
}

fn assert_real_tree(list: &List) {
    let mut open: Vec<&[u8]> = Vec::new();
    for (at, (depth, entry)) in list.iter().enumerate() {
        let name = entry.name.as_bytes();
        if at == 0 {
            assert!(*depth == 0 && name.is_empty() && entry.is_directory());
        } else {
            assert!(!matches!(name, [] | b"." | b"..") && !name.contains(&0) && !name.contains(&b'/'));
            let (depth_before, before) = &list[at - 1];
            assert!((1..=depth_before + usize::from(before.is_directory())).contains(depth));
            assert!(open.get(*depth).is_none_or(|sibling| *sibling < name));
        }
        open.truncate(*depth);
        open.push(name);
        let Some(file) = entry.file() else { continue };
        let dense: u64 = data_ranges(file.holes(), 0..file.size).map(|it| it.end - it.start).sum();
        assert_eq!(dense, file.dense_size());
        assert!(file.pieces().all(|piece| piece.range().end <= file.size && piece.length as usize <= MAX_CHUNK));
        assert!(file.chunks().is_sorted_by(|a, b| a.range().end <= b.offset));
    }
}

/// Readers that pass over parts of a damaged list give nothing that reading all of it does not.
fn assert_nothing_else_is_found(archive: &Archive, set: &Set, list: &List, dice: &mut Dice) {
    let (model, mut entries, mut given, mut open) = (Model::new(list), archive.entries(set).unwrap(), List::new(), 0);
    loop {
        match model.some_step(open, given.len(), dice) {
            Step::Leave(depth) => {
                entries.leave(depth);
                open = depth + 1;
            }
            Step::SkipTo(depth, name) => {
                entries.skip_to(depth, &name).unwrap();
                open = depth + 1;
            }
            Step::Next => {
                let Some(listed) = entries.next().unwrap() else { break };
                open = listed.depth + usize::from(listed.entry.is_directory());
                given.push((listed.depth, listed.entry));
            }
        }
    }
    assert_real_tree(&given);
    let (all, blobs) = (model.by_path(), &archive.blobs);
    assert!(Model::new(&given).by_path().iter().all(|(path, entry)| all.get(path) == Some(entry)));
    let Ok(browser) = Browser::new(blobs, set) else { return };
    for number in 0..=set.entries {
        let Ok(Some(found)) = browser.entry(blobs, number) else { continue };
        assert_eq!(all.get(&browser.path(blobs, number).unwrap()), Some(&found.entry()));
        let _ = (browser.names(blobs, &found), browser.child(blobs, &found, "p".as_ref()));
    }
}

/// Says whether the list is whole.
fn assert_readers_agree(archive: &Archive, set: &Set, dice: &mut Dice) -> bool {
    let mut surveyed: Vec<(PathBuf, FileData)> = Vec::new();
    let survey = archive.survey().add(set, |sight| {
        if let Sight::File(file, names) = sight {
            surveyed.push((names.iter().map(|name| &**name).collect(), file.clone()));
        }
        Ok(())
    });
    let (mut entries, mut list) = (archive.entries(set).unwrap(), List::new());
    loop {
        match entries.next() {
            Ok(Some(listed)) => list.push((listed.depth, listed.entry)),
            Ok(None) => break,
            Err(_) => {
                assert!(!matches!(survey, Ok(None)), "the survey missed a fault");
                assert_real_tree(&list);
                return false;
            }
        }
    }
    assert_real_tree(&list);
    let (model, is_whole) = (Model::new(&list), entries.damage().is_none());
    assert_eq!(survey.unwrap().is_none(), is_whole);
    let files = list.iter().enumerate().filter_map(|(at, (_, entry))| Some((model.path(at), entry.file()?.clone())));
    assert_eq!(surveyed, Vec::from_iter(files));
    if is_whole {
        assert_eq!(list.len() as u64, set.entries);
        model.assert_steps_agree(archive, set, dice);
        // Nothing confirms a subtree's count of hard links.
        model.assert_browser_agrees(archive, set, &Vec::from_iter(1..list.len()), false, dice);
    } else {
        assert_nothing_else_is_found(archive, set, &list, dice);
    }
    is_whole
}

/// Says whether the first of the lists is whole.
fn try_lists(archive: &Archive, set: &Set, lists: Vec<ListRoot>, dice: &mut Dice) -> bool {
    let verdicts = lists.into_iter().map(|list| assert_readers_agree(archive, &Set { list, ..set.clone() }, dice));
    Vec::from_iter(verdicts)[0]
}

#[test]
fn a_mutated_format_1_list_is_refused_or_is_one_real_tree_to_all_readers() {
    let memory = Memory::new(1);
    let archive = memory.open(Purpose::Add);
    let set = add_set(&archive, |_| sample_list(b"small"));
    let sample = archive.blobs.get(ContentId(set.record().list[0].0)).unwrap().unwrap();
    fuzzer::run(300, |dice| {
        let archive = memory.copy().open(Purpose::Add);
        let lists = store_blobs(&archive, |store| {
            let mutant = |_| {
                let mut bytes = sample.clone();
                dice.mutate(&mut bytes);
                ListRoot::Flat { depth: 0, blobs: vec![store(&bytes)] }
            };
            (0..LISTS_IN_A_CASE).map(mutant).collect()
        });
        try_lists(&archive, &set, lists, dice)
    });
}

#[test]
fn a_list_with_a_mutated_node_or_tail_is_refused_or_is_one_real_tree_to_all_readers() {
    let memory = Memory::new(2);
    let archive = memory.open(Purpose::Add);
    let top = store_blobs(&archive, |store| store_sample_nodes(|bytes| store(&bytes)));
    let set = Set { list: ListRoot::Nodes(top), entries: SAMPLE_ENTRIES, ..add_set(&archive, |_| vec![root()]) };
    read_list(&archive, &set).unwrap();
    fuzzer::run(300, |dice| {
        let archive = memory.copy().open(Purpose::Add);
        let lists = store_blobs(&archive, |store| {
            let mutant = |_| {
                let (victim, mut stored) = (dice.below(SAMPLE_BLOBS), 0);
                ListRoot::Nodes(store_sample_nodes(|mut bytes| {
                    if stored == victim {
                        dice.mutate(&mut bytes);
                    }
                    stored += 1;
                    store(&bytes)
                }))
            };
            (0..LISTS_IN_A_CASE).map(mutant).collect()
        });
        try_lists(&archive, &set, lists, dice)
    });
}
