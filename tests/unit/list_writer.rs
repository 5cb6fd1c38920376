//! The writer of file lists refuses what a reader on the same machine would refuse, and then there is no set.

use super::archives::{FORMATS, List, entry, origin, root, symlink};
use super::child;
use super::memory_backend::Memory;
use crate::archive::objects::Purpose;
use crate::archive::{Archive, Owners, Set, Settings};
use crate::content::{Digest, MAX_CHUNK, Piece};
use crate::error::Result;
use crate::tree::{Entry, FileData, Kind, MAX_DEPTH, MAX_PATH, Xattr};

const SMALL_MACHINE: &str = "--data=400000000";

fn write(archive: &Archive, entries: impl IntoIterator<Item = (usize, Entry)>) -> Result<Set> {
    let added = archive.write_set(&Settings::default(), origin(0), |_, list| {
        entries.into_iter().try_for_each(|(depth, entry)| list.push(depth, &entry))?;
        Ok(Owners::default())
    });
    archive.blobs.refresh();
    added.map(|added| added.set)
}

#[track_caller]
fn assert_refused(format: u32, entries: impl IntoIterator<Item = (usize, Entry)>, words: &str) {
    let archive = Memory::new(format).open(Purpose::Add);
    let error = write(&archive, entries).expect_err(words).to_string();
    assert!(error.contains(words), "{error}");
    assert!(archive.sets().unwrap().numbers().is_empty());
}

fn count_entries(archive: &Archive, set: &Set) -> usize {
    let mut entries = archive.entries(set).unwrap();
    let count = std::iter::from_fn(|| entries.next().unwrap()).count();
    assert!(entries.damage().is_none());
    count
}

fn fifo(depth: usize, name: &str) -> (usize, Entry) {
    (depth, entry(name, Kind::Fifo))
}

fn nested(levels: usize) -> List {
    [root()].into_iter().chain((1..=levels).map(|depth| (depth, entry("d", Kind::Directory)))).collect()
}

#[test]
fn a_list_that_is_no_tree_makes_no_set() {
    for format in FORMATS {
        for (list, words) in [
            (vec![], "no root"),
            (vec![fifo(0, "")], "no root"),
            (vec![root(), root()], "outside its directory"),
            (vec![root(), fifo(2, "a")], "outside its directory"),
            (vec![root(), fifo(1, "a"), fifo(2, "b")], "outside its directory"),
            (vec![root(), fifo(1, "..")], "lead outside"),
            (vec![root(), fifo(1, "a/b")], "lead outside"),
            (vec![root(), fifo(1, "a"), fifo(1, "a")], "repeat or are out of order"),
            ([nested(2), vec![fifo(1, "a")]].concat(), "repeat or are out of order"),
            (nested(MAX_DEPTH + 1), "4,096 directory levels"),
            ([nested(1), vec![fifo(2, &"n".repeat(MAX_PATH - 1))]].concat(), "1 MiB"),
        ] {
            assert_refused(format, list, words);
        }
    }
}

#[test]
fn an_entry_that_no_reader_takes_makes_no_set() {
    let digest = Digest::of(b"content");
    let file = |size, holes: &[(u64, u64)], chunks: &[(u64, usize)]| {
        let holes = holes.iter().map(|&(start, end)| start..end).collect();
        let chunks = chunks.iter().map(|&(offset, length)| Piece { offset, length: length as u32, id: digest.id });
        entry("a", Kind::File(FileData::new(size, digest, holes, chunks.collect())))
    };
    let mut with_type_bits = entry("a", Kind::Fifo);
    with_type_bits.meta.mode = 0o10644;
    let cases = [
        (entry("a", symlink(&"t".repeat(4 << 20))), "4 MiB"),
        (entry("a", Kind::File(FileData::unread(1))), "not read"),
        (with_type_bits, "mode out of range"),
        (file(1 << 63, &[], &[]), "size out of range"),
        (file(100, &[], &[(0, 100)]), "size out of range"),
        (file(100, &[(5, 5)], &[]), "outside its file"),
        (file(100, &[(50, 101)], &[]), "outside its file"),
        (file(100, &[(0, 50), (40, 60)], &[]), "outside its file"),
        (file(1 << 30, &[], &[(0, 100), (99, 100)]), "outside its file"),
        (file(1 << 30, &[], &[(0, MAX_CHUNK + 1)]), "2 MiB"),
    ];
    for format in FORMATS {
        cases.iter().for_each(|(entry, words)| assert_refused(format, [root(), (1, entry.clone())], words));
    }
}

#[test]
fn a_list_that_just_keeps_the_limits_is_written_and_read() {
    let target = symlink(&"t".repeat((3 << 20) - 1024));
    let longest = ["a", "b", "c"].map(|letter| (1, entry(&letter.repeat(MAX_PATH), target.clone())));
    for format in FORMATS {
        for list in [nested(MAX_DEPTH), [&[root()], &longest[..]].concat()] {
            let archive = Memory::new(format).open(Purpose::Add);
            assert_eq!(count_entries(&archive, &write(&archive, list.clone()).unwrap()), list.len());
        }
    }
}

/// A directory that counts for about 1 MB of memory.
fn heavy_directory(name: &str) -> Entry {
    let mut heavy = entry(name, Kind::Directory);
    heavy.meta.xattrs = vec![Xattr { name: Vec::new(), value: Vec::new() }; 6000].into();
    heavy
}

#[test]
fn a_tree_too_large_for_memory_is_refused_in_format_1_and_written_in_format_2() {
    child::run(&[SMALL_MACHINE], &[], |_| {
        let tree = || [root()].into_iter().chain((0..250).map(|number| (1, heavy_directory(&format!("{number:03}")))));
        assert_refused(1, tree(), "sis upgrade");
        let archive = Memory::new(2).open(Purpose::Add);
        assert_eq!(count_entries(&archive, &write(&archive, tree()).unwrap()), 251);
    });
}

#[test]
fn format_2_refuses_a_tree_whose_nodes_on_one_path_do_not_fit_in_memory() {
    child::run(&[SMALL_MACHINE], &[], |_| {
        let tree = |levels| [root()].into_iter().chain((1..=levels).map(|depth| (depth, heavy_directory("d"))));
        assert_refused(2, tree(215), "would not fit");
        let archive = Memory::new(2).open(Purpose::Add);
        assert_eq!(count_entries(&archive, &write(&archive, tree(200)).unwrap()), 201);
    });
}
