//! Lists of a few nodes that name each other twice, and so have 2^40 entries. Work on the whole archive must end.

use std::ops::ControlFlow;

use super::archives::{add_set, change_latest_set, entry, file_in, origin, root, store_blobs};
use super::child;
use super::memory_backend::Memory;
use super::nodes::{directory_apart, item, leaf, small_file};
use crate::archive::format::KindRecord;
use crate::archive::objects::Purpose;
use crate::archive::retention::{Period, Policy};
use crate::archive::sets::ListRoot;
use crate::archive::{Archive, Choice, Origin, Set, Share, forget};
use crate::find::{Query, find};

const STORED: &[u8] = b"stored";

/// Adds a set of the two sources `0` and `1`, with `bottom` at the end of each path.
fn add_repeating_set(archive: &Archive, levels: u32, bottom: KindRecord) -> Set {
    add_set(archive, |writer| vec![root(), (1, entry("file", file_in(writer, STORED)))]);
    let (top, entries) = store_blobs(archive, |store| {
        let (mut node, mut entries) = (store(&leaf(&[item("end", bottom)])), 1);
        for _ in 0..levels {
            node = store(&leaf(&["0", "1"].map(|name| directory_apart(name, node, entries, 0))));
            entries = 2 * (entries + 1);
        }
        (store(&leaf(&[directory_apart("", node, entries, 0)])), entries + 1)
    });
    change_latest_set(archive, |set| {
        (set.list, set.entries) = (ListRoot::Nodes(top), entries);
        set.origin = Origin { time: set.origin.time, ..origin(2) };
    });
    archive.set(&Choice::Latest).unwrap()
}

fn quickly(test: impl FnOnce(&Archive)) {
    child::run(&["--data=1000000000", "--cpu=10"], &[], |_| test(&Memory::new(2).open(Purpose::Rewrite)));
}

#[test]
fn a_check_ends_whether_or_not_files_are_lost() {
    quickly(|archive| {
        assert!(add_repeating_set(archive, 40, small_file(STORED)).entries > 1 << 40);
        assert!(archive.check(Share::All).unwrap().is_sound());
        add_repeating_set(archive, 40, small_file(b"never stored"));
        let report = archive.check(Share::All).unwrap();
        assert!(!report.lost_files.is_empty() && report.lost_files.iter().all(|file| file.set == 2));
    });
}

#[test]
fn stats_end_and_count_each_content_once() {
    quickly(|archive| {
        let set = add_repeating_set(archive, 40, small_file(STORED));
        assert_eq!(archive.stats(&[set], Some(1)).unwrap().contents, 1);
    });
}

#[test]
fn a_search_ends() {
    child::run(&["--data=1000000000", "--cpu=60"], &[], |_| {
        let archive = &Memory::new(2).open(Purpose::Rewrite);
        let sets = [add_repeating_set(archive, 40, small_file(STORED))];
        let query = Query::of_patterns(&sets, &["absent".into()], false).unwrap();
        let outcome = find(archive, &sets, &query, &(), &mut |_, _| ControlFlow::Continue(()));
        assert!(outcome.unwrap_err().to_string().contains("repeat too often"));
    });
}

#[test]
fn forget_ends_and_keeps_what_the_list_needs() {
    quickly(|archive| {
        for bottom in [small_file(STORED), small_file(STORED), KindRecord::Fifo] {
            add_repeating_set(archive, 40, bottom);
        }
        let policy = Policy { periods: vec![(Period::Set, 1)], ..Policy::default() };
        let summary = archive.forget(&forget::Request { policy, ..Default::default() }).unwrap();
        // Set 2 is the last with data in its sources.
        assert_eq!(summary.kept, [2, 3]);
        assert!(summary.damage.is_none() && archive.check(Share::All).unwrap().is_sound());
    });
}

#[test]
fn a_list_that_repeats_only_a_little_has_every_name_counted() {
    quickly(|archive| {
        let set = add_repeating_set(archive, 5, small_file(b"never stored"));
        assert_eq!(archive.check(Share::All).unwrap().lost_files.len(), 32);
        assert_eq!(archive.stats(&[set], Some(1)).unwrap().duplicates[0].copies, 32);
    });
}
