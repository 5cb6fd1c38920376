//! Archives that claim or hold more than a limit allows. Each is refused by every operation, under a memory cap.

use std::io::Write;
use std::path::Path;

use super::archives::{
    FORMATS, add_set, change_latest_set, create, entry, file_in, open, put_set_body, read_list, root, set_suffix,
    store_blobs,
};
use super::child;
use super::nodes::{branch, directory, directory_apart, item, leaf, record};
use crate::archive::blobs::index::object;
use crate::archive::format::name::Name;
use crate::archive::format::{self, BlobRecord, EntryRecord, KindRecord, MAX_DECODED, MAX_RECORD, Tail};
use crate::archive::sets::ListRoot;
use crate::archive::{Access, Archive, Choice, Share};
use crate::tree::{Kind, MAX_DEPTH, MAX_PATH};

/// Runs `test` on a directory archive of each format, which has a set of one file. The process has 1 GB of memory and
/// a minute of processor time.
fn capped(formats: &[u32], test: impl Fn(&Archive)) {
    child::run(&["--data=1000000000", "--cpu=60"], &[], |scratch| {
        for &format in formats {
            let archive = create(&scratch.join(format!("{format}/")), format);
            add_set(&archive, |writer| vec![root(), (1, entry("file", file_in(writer, b"text")))]);
            test(&archive);
        }
    });
}

fn path_of<'a>(archive: &'a Archive) -> &'a Path {
    archive.location().path()
}

/// The set cannot be read, for a reason with these words, and a check does not call the archive sound.
#[track_caller]
fn assert_refused(written: &Archive, words: &str) {
    let archive = open(path_of(written), Access::Read);
    let read = archive.set(&Choice::Latest).and_then(|set| read_list(&archive, &set));
    let error = read.map(drop).expect_err("a refusal").to_string();
    assert!(error.contains(words), "{error}");
    assert!(!archive.check(Share::All).is_ok_and(|report| report.is_sound()));
}

fn store(archive: &Archive, bytes: &[u8]) -> BlobRecord {
    store_blobs(archive, |store| store(bytes))
}

#[test]
fn a_tree_too_deep_or_a_path_too_long_is_refused() {
    capped(&FORMATS, |archive| {
        let nested = (1..=MAX_DEPTH + 1).map(|depth| (depth, entry("d", Kind::Directory)));
        add_set(archive, |_| [root()].into_iter().chain(nested).collect());
        assert_refused(archive, "4,096 directory levels");
        add_set(archive, |_| vec![root(), (1, entry(&"n".repeat(MAX_PATH + 1), Kind::Fifo))]);
        assert_refused(archive, "1 MiB");
    });
}

#[test]
fn a_record_that_decompresses_past_the_limit_is_refused() {
    capped(&FORMATS, |archive| {
        let (objects, zeros) = (&archive.blobs.objects, vec![0; 1 << 20]);
        for states_its_size in [true, false] {
            let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
            encoder.set_pledged_src_size(states_its_size.then_some(1 << 30)).unwrap();
            (0..1024).try_for_each(|_| encoder.write_all(&zeros)).unwrap();
            let mut body = encoder.finish().unwrap();
            objects.sealer.seal(format!("sets/1{}", set_suffix(objects.version)).as_bytes(), &mut body, 0);
            put_set_body(archive, 1, &body);
            assert_refused(archive, "set 1 is lost");
        }
    });
}

#[test]
fn a_sets_count_of_entries_is_not_believed() {
    capped(&FORMATS, |archive| {
        for (entries, words) in [(1, "more entries"), (1 << 31, "fewer entries"), (u64::MAX, "fewer entries")] {
            change_latest_set(archive, |set| set.entries = entries);
            assert_refused(archive, words);
        }
    });
}

#[test]
fn lengths_in_a_format_1_list_are_not_believed() {
    capped(&[1], |archive| {
        let terabyte = store(archive, &format::encoded(&(1u64 << 40)));
        for (depth, words) in [(0, "limit of 4 MiB"), (1, "file list")] {
            change_latest_set(archive, |set| set.list = ListRoot::Flat { depth, blobs: vec![terabyte] });
            assert_refused(archive, words);
        }
    });
}

#[test]
fn counts_and_lengths_in_a_node_are_not_believed() {
    capped(&[2], |archive| {
        let (terabyte, fifo) = (format::encoded(&(1u64 << 40)), record("fifo", KindRecord::Fifo));
        let in_pieces = KindRecord::File { size: 1 << 60, id: [0; 32], signature: [0; 8], holes: 0, chunks: 1 << 40 };
        let too_long = [leaf(&[item("fifo", KindRecord::Fifo)]), vec![0; MAX_RECORD]].concat();
        for (node, words) in [
            (leaf(std::slice::from_ref(&terabyte)), "limit of 4 MiB"),
            (leaf(&[[format::encoded(&fifo), terabyte.clone()].concat()]), "limit of 4 MiB"),
            ([vec![1], terabyte].concat(), "limit of 4 MiB"),
            (leaf(&[format::encoded(&(EntryRecord { xattrs: u32::MAX, ..fifo }, Tail::new()))]), "memory"),
            (leaf(&[item("file", in_pieces)]), "memory"),
            (too_long, "limit of 16 MiB"),
        ] {
            let top = store(archive, &leaf(&[directory_apart("", store(archive, &node), 1, 0)]));
            change_latest_set(archive, |set| set.list = ListRoot::Nodes(top));
            assert_refused(archive, words);
        }
    });
}

#[test]
fn more_than_64_branches_above_a_leaf_are_refused() {
    capped(&[2], |archive| {
        let stack = |branches| {
            let top = store_blobs(archive, |store| {
                let bottom = store(&leaf(&[directory("d", &[])]));
                let node = (0..branches).fold(bottom, |node, _| store(&branch(&[("d", node, 1)])));
                store(&leaf(&[directory_apart("", node, 1, 0)]))
            });
            change_latest_set(archive, |set| set.list = ListRoot::Nodes(top));
        };
        stack(64);
        assert_eq!(read_list(archive, &archive.set(&Choice::Latest).unwrap()).unwrap().len(), 2);
        stack(65);
        assert_refused(archive, "64 levels of branches");
    });
}

#[test]
fn lists_of_lists_that_multiply_are_refused() {
    capped(&[1], |archive| {
        // At each level, a count and then one blob of records over and over: as many as the limit lets through.
        let mut level = vec![store(archive, b"no list")];
        let (each, times) = (50_000, 140);
        for _ in 0..4 {
            let rest = store(archive, &format::encoded(&level[level.len() - 1]).repeat(each));
            let first = store(archive, &format::encoded(&(each as u64 * times as u64 + 1, level[0])));
            level = [vec![first], vec![rest; times]].concat();
        }
        change_latest_set(archive, |set| set.list = ListRoot::Flat { depth: 4, blobs: level });
        assert_refused(archive, "set 1");
    });
}

#[test]
fn an_index_cannot_make_a_block_larger_than_the_limit() {
    capped(&FORMATS, |archive| {
        let objects = &archive.blobs.objects;
        let only_index = || objects.list("index/").unwrap()[0].name;
        let body = objects.get(only_index()).unwrap().unwrap().0;
        let mut tables = object::open(objects, only_index(), body).unwrap().tables;
        for length in [MAX_DECODED as u32 + 1, u32::MAX] {
            tables
                .iter_mut()
                .flat_map(|(table, _)| &mut table.record.blocks)
                .for_each(|block| block.blobs[0].1 = length);
            objects.delete([only_index()]).unwrap();
            object::put(objects, &[], tables.clone(), 0).unwrap();
            let report = open(path_of(archive), Access::Read).check(Share::All).unwrap();
            let is_named = report.problems.iter().any(|it| it.object == only_index().to_string());
            assert!(is_named && !report.has_loss(), "{report:?}");
        }
    });
}

#[test]
fn files_of_a_terabyte_in_place_of_objects_are_damage() {
    capped(&FORMATS, |archive| {
        for object in archive.blobs.objects.list("").unwrap().iter().filter(|it| it.name != Name::SpareConfig) {
            std::fs::File::create(path_of(archive).join(object.name.to_string())).unwrap().set_len(1 << 40).unwrap();
        }
        assert_refused(archive, "set 1 is lost");
    });
}
