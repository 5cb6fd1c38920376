//! Seeded trees of many shapes, written in both formats and compared with a model.

use std::collections::HashSet;

use super::archives::{FORMATS, List, add_set, entry, origin, read_list, root, symlink};
use super::fuzzer::Dice;
use super::list_model::Model;
use super::memory_backend::Memory;
use crate::archive::format::{self, NodeHead};
use crate::archive::objects::Purpose;
use crate::archive::sets::ListRoot;
use crate::archive::{Archive, Set, Sight};
use crate::content::{ContentId, Digest, Piece};
use crate::tree::{Device, Entry, FileData, Kind, Stamp, Time, Xattr};

/// A tail of this length is stored apart, and ends its leaf.
const LONG_TAIL: usize = 16 << 10;

fn with_xattr(mut entry: Entry, length: usize) -> Entry {
    entry.meta.xattrs = [Xattr { name: b"user.a".into(), value: vec![7; length] }].into();
    entry
}

/// The list alone is read, so no content is stored.
fn file(chunks: u64) -> Kind {
    let piece = |number: u64| Piece { offset: number << 22, length: 100, id: ContentId::of(&number.to_le_bytes()) };
    let holes = (0..chunks).map(|number| (number << 22) + 4096..(number + 1) << 22).collect();
    Kind::File(FileData::new((chunks << 22) + 1, Digest::of(b"1"), holes, (0..chunks).map(piece).collect()))
}

pub fn some_entry(name: &str, dice: &mut Dice) -> Entry {
    let kind = match dice.below(200) {
        0 => file(500),
        1..20 => file(3),
        20..40 => symlink(&"t".repeat(1 + dice.below(2000))),
        40..50 => Kind::BlockDevice(Device { major: 8, minor: dice.edge() as u32 }),
        // Names of a few inodes. Those that differ in their mode are different files.
        50..80 => {
            let stamp = Stamp { inode: dice.below(5) as u64, names: 2, ..Stamp::default() };
            let mut link = Entry { stamp, ..entry(name, file(0)) };
            link.meta.mode = *dice.pick(&[0o600, 0o644]);
            return link;
        }
        _ => file(0),
    };
    let mut entry = entry(name, kind);
    entry.meta.mtime = Time { seconds: dice.edge() as i64, nanos: dice.below(1_000_000_000) as u32 };
    (entry.stamp.inode, entry.stamp.ctime.seconds) = (dice.edge(), dice.edge() as i64);
    if dice.below(20) == 0 { with_xattr(entry, dice.below(2 * LONG_TAIL)) } else { entry }
}

/// Adds about `size` entries to the directory that ends the list, whose children have this depth.
fn grow(list: &mut List, depth: usize, size: usize, dice: &mut Dice) {
    let (end, one_directory_in) = (list.len() + size, *dice.pick(&[2, 10, 100]));
    while list.len() < end {
        let name = format!("{:05}{}", list.len(), "n".repeat(dice.below(40)));
        if dice.below(one_directory_in) == 0 {
            list.push((depth, entry(&name, Kind::Directory)));
            let size = dice.below(end + 1 - list.len()) >> dice.pick(&[0, 2, 8]);
            grow(list, depth + 1, size, dice);
        } else {
            list.push((depth, some_entry(&name, dice)));
        }
    }
}

pub fn mixed(dice: &mut Dice) -> List {
    let mut list = vec![root()];
    grow(&mut list, 1, 1500, dice);
    list
}

/// A root whose children fill so many leaves that they need two levels of branches.
fn wide(dice: &mut Dice) -> List {
    let mut list = vec![root()];
    for number in 0..500 {
        list.push((1, entry(&format!("{number:03}a"), Kind::Directory)));
        grow(&mut list, 2, if number % 100 == 0 { 100 } else { number % 2 }, dice);
        list.push((1, with_xattr(entry(&format!("{number:03}b"), file(0)), LONG_TAIL)));
    }
    list
}

/// Each directory has an entry before and after the next one.
fn deep(dice: &mut Dice) -> List {
    let mut list = vec![root()];
    for depth in 1..=400 {
        list.extend([(depth, some_entry("a", dice)), (depth, entry("d", Kind::Directory))]);
    }
    list.extend((1..=400).rev().map(|depth| (depth, some_entry("z", dice))));
    list
}

pub fn write(archive: &Archive, list: &List) -> Set {
    let added = archive.write_set(&Default::default(), origin(0), |_, writer| {
        list.iter().try_for_each(|(depth, entry)| writer.push(*depth, entry)).map(|()| Default::default())
    });
    archive.blobs.refresh();
    added.unwrap().set
}

fn assert_agrees_with_the_model(list: &List, dice: &mut Dice) {
    let model = Model::new(list);
    for format in FORMATS {
        let archive = Memory::new(format).open(Purpose::Add);
        let set = write(&archive, list);
        assert!(read_list(&archive, &set).unwrap() == *list);
        for _ in 0..if format == 1 { 5 } else { 25 } {
            model.assert_steps_agree(&archive, &set, dice);
        }
        let places = Vec::from_iter((0..100).map(|_| dice.below(list.len())).chain([0, list.len() - 1]));
        model.assert_browser_agrees(&archive, &set, &places, true, dice);
    }
}

/// How many branches lie above the first child of the root.
fn levels_of_branches(archive: &Archive, set: &Set) -> usize {
    let mut id = archive.entries(set).unwrap().next().unwrap().unwrap().subtree.unwrap().id;
    let mut levels = 0;
    while let NodeHead::Branch(parts) = format::decode(&archive.blobs.get(id).unwrap().unwrap()).unwrap() {
        (id, levels) = (ContentId(parts[0].1.0), levels + 1);
    }
    levels
}

#[test]
fn mixed_trees_read_as_they_were_written() {
    for mut dice in (0..4).map(Dice) {
        assert_agrees_with_the_model(&mixed(&mut dice), &mut dice);
    }
}

#[test]
fn a_wide_tree_reads_as_it_was_written() {
    assert_agrees_with_the_model(&wide(&mut Dice(0)), &mut Dice(1));
}

#[test]
fn a_deep_tree_reads_as_it_was_written() {
    assert_agrees_with_the_model(&deep(&mut Dice(0)), &mut Dice(1));
}

#[test]
fn each_subtree_has_the_totals_of_what_is_below_it() {
    let (archive, list) = (Memory::new(2).open(Purpose::Add), mixed(&mut Dice(0)));
    let (mut entries, mut subtrees) = (archive.entries(&write(&archive, &list)).unwrap(), 0);
    for at in 0..list.len() {
        let Some(subtree) = entries.next().unwrap().unwrap().subtree else { continue };
        let below = || list[at + 1..].iter().take_while(|(depth, _)| *depth > list[at].0).map(|(_, entry)| entry);
        assert_eq!(subtree.entries, below().count() as u64);
        assert_eq!(subtree.bytes, below().map(Entry::size).sum::<u64>());
        assert_eq!(subtree.linked, below().filter_map(Entry::hard_link_group).count() as u64);
        subtrees += 1;
    }
    assert!(subtrees > 2);
}

#[test]
fn changing_adding_or_removing_an_entry_makes_only_a_few_new_nodes() {
    let (archive, dice) = (Memory::new(2).open(Purpose::Add), &mut Dice(0));
    let mut list = wide(dice);
    let first = write(&archive, &list);
    assert_eq!(levels_of_branches(&archive, &first), 2);
    let mut known = HashSet::new();
    let mut new_blobs = |set: &Set| {
        let before = known.len();
        let note = |sight: Sight| {
            if let Sight::Blob(blob) = sight {
                known.insert(blob);
            }
            Ok(())
        };
        archive.survey().add_whole(set, note).unwrap();
        known.len() - before
    };
    assert!(new_blobs(&first) > 500);
    for change in 0..3 {
        let at = (1 + dice.below(list.len() / 2)..).find(|&at| list[at].0 == 1 && !list[at].1.is_directory()).unwrap();
        match change {
            0 => list[at].1.meta.mtime.nanos += 1,
            1 => drop(list.remove(at)),
            _ => list.insert(at + 1, (1, entry(&format!("{}+", list[at].1.name.display()), Kind::Fifo))),
        }
        // The leaf, the two branches above it, and the top.
        assert_eq!(new_blobs(&write(&archive, &list)), 4, "change {change}");
    }
}

#[test]
fn a_long_format_1_list_is_reached_through_lists_of_its_chunks() {
    let name = |number: u32| format!("{number:05}{}", Digest::of(&number.to_le_bytes()).id).repeat(3);
    let list = Vec::from_iter([root()].into_iter().chain((0..20_000).map(|it| (1, entry(&name(it), Kind::Fifo)))));
    let archive = Memory::new(1).open(Purpose::Add);
    let set = add_set(&archive, |_| list.clone());
    assert!(matches!(set.list, ListRoot::Flat { depth: 1, .. }));
    assert!(read_list(&archive, &set).unwrap() == list);
}
