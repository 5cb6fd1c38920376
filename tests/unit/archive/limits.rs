//! Archives that claim or hold more than a limit allows. Each is refused by every operation, under a memory cap.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use crate::archive::crafted::{craft, entry, file_in};
use crate::archive::format::{self, IndexRecord, MAX_DECODED, SetRecord};
use crate::archive::name::Name;
use crate::archive::pack::Role;
use crate::archive::{Access, Archive, Choice, Location, Unlock, Writer};
use crate::content::ContentId;
use crate::tree::{EntryId, Kind, MAX_DEPTH, MAX_PATH, Tree};

const CAPPED: &str = "SIS_TEST_CAPPED";

/// Runs the calling test again, in a process that has 1 GB of memory and a minute of processor time, and there
/// runs `test` with the path for a directory home.
fn capped(test: impl FnOnce(&Path)) {
    if std::env::var_os(CAPPED).is_some() {
        return test(&tempfile::tempdir().unwrap().path().join("x/"));
    }
    let mut again = Command::new("prlimit");
    again.args(["--data=1000000000", "--cpu=60"]).arg(std::env::current_exe().unwrap());
    let output = again.args(["--exact", std::thread::current().name().unwrap()]).env(CAPPED, "1").output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && said.contains("1 passed"), "{}: {said}", output.status);
}

fn one_file(writer: &Writer, tree: &mut Tree) {
    tree.push(EntryId::ROOT, entry("file", file_in(writer, b"text")));
}

fn open(path: &Path) -> Archive<'static> {
    Archive::open(&Location::new(path), Access::Read, &Unlock::default(), &()).unwrap()
}

/// The set cannot be read, for a reason with these words, and a check does not call the archive sound.
#[track_caller]
fn assert_refused(path: &Path, words: &str) {
    let archive = open(path);
    let error = archive.set(&Choice::Latest).and_then(|set| archive.tree(&set)).err().expect("a refusal").to_string();
    assert!(error.contains(words), "{error}");
    assert!(!archive.check(false).is_ok_and(|report| report.is_sound()));
}

fn put_set(archive: &Archive, body: &[u8]) {
    for name in [Name::Set(1), Name::SpareSet(1)] {
        archive.objects.put(name, body.into(), 0).unwrap();
    }
}

fn change_set(archive: &Archive, change: impl FnOnce(&mut SetRecord)) {
    let mut record = archive.set(&Choice::Latest).unwrap().record();
    change(&mut record);
    put_set(archive, &archive.seal_record(Name::Set(1), &record).unwrap());
}

fn store_list(archive: &Archive, bytes: &[u8]) -> format::BlobRecord {
    archive.write(1, 0, |writer| writer.store_blob(ContentId::of(bytes), bytes, Role::List)).unwrap();
    (ContentId::of(bytes).0, bytes.len() as u32)
}

#[test]
fn a_tree_too_deep_or_a_path_too_long_is_refused() {
    capped(|path| {
        craft(path, |_, tree| {
            (0..=MAX_DEPTH).fold(EntryId::ROOT, |parent, _| tree.push(parent, entry("d", Kind::Directory)));
        });
        assert_refused(path, "4,096 directory levels");
        craft(path, |_, tree| tree.attach(EntryId::ROOT, [entry(&"n".repeat(MAX_PATH + 1), Kind::Fifo)]));
        assert_refused(path, "1 MiB");
    });
}

#[test]
fn a_record_that_decompresses_past_the_limit_is_refused() {
    capped(|path| {
        let archive = craft(path, one_file);
        for states_its_size in [true, false] {
            let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
            encoder.set_pledged_src_size(states_its_size.then_some(1 << 30)).unwrap();
            (0..1024).try_for_each(|_| encoder.write_all(&vec![0; 1 << 20])).unwrap();
            let mut body = encoder.finish().unwrap();
            archive.sealer.seal(b"sets/1", &mut body, 0);
            put_set(&archive, &body);
            assert_refused(path, "set 1 is lost");
        }
    });
}

#[test]
fn counts_and_lengths_are_not_believed() {
    capped(|path| {
        let archive = craft(path, one_file);
        let name_of_a_terabyte = store_list(&archive, &format::encoded(&(1u64 << 40)));
        change_set(&archive, |set| set.list = vec![name_of_a_terabyte]);
        assert_refused(path, "limit of 4 MiB");
        change_set(&archive, |set| set.list_depth = 1);
        assert_refused(path, "file list");
        change_set(&archive, |set| set.entries = 1 << 31);
        assert_refused(path, "too large");
    });
}

#[test]
fn lists_of_lists_that_multiply_are_refused() {
    capped(|path| {
        let archive = craft(path, one_file);
        // At each level, a count and then one blob of records over and over: as many as the limit lets through.
        let mut level = vec![store_list(&archive, b"no list")];
        let (each, times) = (50_000, 140);
        for _ in 0..4 {
            let mut records = format::encoded(&level[level.len() - 1]).repeat(each);
            let rest = store_list(&archive, &records);
            records = level.iter().take(1).flat_map(format::encoded).collect();
            let first = store_list(&archive, &[format::encoded(&(each as u64 * times as u64 + 1)), records].concat());
            level = [vec![first], vec![rest; times]].concat();
        }
        change_set(&archive, |set| (set.list_depth, set.list) = (4, level));
        assert_refused(path, "set 1");
    });
}

#[test]
fn an_index_cannot_make_a_block_larger_than_the_limit() {
    capped(|path| {
        let archive = craft(path, one_file);
        let (name, _) = archive.objects.list("index/").unwrap()[0];
        let mut index: IndexRecord = archive.open_record(name, archive.objects.get(name).unwrap().unwrap().0).unwrap();
        for length in [MAX_DECODED as u32 + 1, u32::MAX] {
            index.packs.iter_mut().flat_map(|(table, _)| &mut table.blocks).for_each(|block| block.blobs[0].1 = length);
            archive.objects.put(name, archive.seal_record(name, &index).unwrap(), 0).unwrap();
            let report = open(path).check(false).unwrap();
            assert!(report.problems.iter().any(|it| it.object == name.to_string()) && !report.has_loss(), "{report:?}");
        }
    });
}

#[test]
fn files_of_a_terabyte_in_place_of_objects_are_damage() {
    capped(|path| {
        let archive = craft(path, one_file);
        for (name, _) in archive.objects.list("").unwrap().into_iter().filter(|&(name, _)| name != Name::SpareConfig) {
            std::fs::File::create(path.join(name.to_string())).unwrap().set_len(1 << 40).unwrap();
        }
        assert_refused(path, "set 1 is lost");
    });
}
