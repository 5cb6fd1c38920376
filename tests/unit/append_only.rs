//! A client that has the key and may only add. Whatever it sends, the earlier sets restore: at once, after the owner's
//! `forget`, and after a repair.

use std::time::Duration;

use super::archives::{add_set, entry, file_in, root};
use super::deltas::{Files, add_set_naming, delta, files, forget_sets, noise, restored, store_pack, version};
use super::memory_backend::Memory;
use crate::archive::blobs::condemned::condemn;
use crate::archive::blobs::delta::Delta;
use crate::archive::blobs::index::IndexWriter;
use crate::archive::blobs::pack_table::PackTable;
use crate::archive::blobs::{self, Encoding, Role, pack};
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{self, Extended, INDEX_MAGIC, IndexRecord, TableExtras, envelope};
use crate::archive::objects::{Config, Purpose};
use crate::archive::sets::numbers;
use crate::archive::{Archive, Choice};
use crate::content::ContentId;
use crate::error::Result;
use crate::tree::Time;

/// An archive whose set 1 has a whole file, and one that is a chain of two deltas.
struct Owned {
    memory: Memory,
    files: Files,
    packs: Vec<ObjectId>,
}

fn versions() -> [Vec<u8>; 3] {
    [0, 1, 2].map(|number| version(number, 2000))
}

impl Owned {
    fn new() -> Self {
        let ([base, middle, last], whole, memory) = (&versions(), &noise(1, 2000), Memory::new(2));
        let archive = memory.open(Purpose::Add);
        let packs = vec![
            store_pack(&archive, &[whole], []),
            store_pack(&archive, &[base], []),
            store_pack(&archive, &[], [delta(middle, &[base]), delta(last, &[middle])]),
        ];
        let files = files(&[("whole", whole), ("chained", last)]);
        add_set_naming(&archive, &files);
        Self { memory, files, packs }
    }

    fn copy(&self) -> Self {
        Self { memory: self.memory.copy(), files: self.files.clone(), packs: self.packs.clone() }
    }

    #[track_caller]
    fn assert_restores(&self, when: &str) {
        assert!(restored(&self.memory.open(Purpose::Read), 1) == (self.files.clone(), 0), "{when}");
    }

    /// With the lock and without, in either order of `forget` and repair.
    #[track_caller]
    fn assert_survives(&self) {
        self.assert_restores("at once");
        for (is_remote, forgets_first) in [(false, true), (false, false), (true, true)] {
            let mut copy = self.copy();
            copy.memory.is_remote = is_remote;
            if forgets_first {
                forget_sets(&copy.memory, &[], Duration::ZERO);
                copy.assert_restores("after forget");
            }
            let report = copy.memory.open(Purpose::Check).repair(None).unwrap().report;
            assert!(report.is_sound(), "{report:?}");
            copy.assert_restores("after a repair");
            assert!(forget_sets(&copy.memory, &[], Duration::ZERO).damage.is_none());
            copy.assert_restores("after a repair and forget");
        }
    }
}

/// Of two copies of a blob, that in the newer pack is preferred, and a pack's time has whole seconds.
fn in_a_later_second() {
    let start = Time::now().seconds;
    while Time::now().seconds == start {
        std::thread::sleep(Duration::from_millis(50));
    }
}

fn store_false(client: &Archive, id: ContentId, bytes: &[u8], role: Role) {
    let written = blobs::write(&client.blobs, Encoding::whole(1, 0), |writer| writer.store_again(id, bytes, role));
    written.unwrap();
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T>) {
    let error = outcome.err().expect("it was allowed").to_string();
    assert!(error.contains("the server is append-only"), "{error}");
}

#[test]
fn it_backs_up_and_restores() {
    let owned = Owned::new();
    let (client, new) = (owned.memory.open_append_only(), &noise(2, 100));
    assert_eq!(add_set(&client, |writer| vec![root(), (1, entry("new", file_in(writer, new)))]).number, 2);
    assert!(restored(&client, 2) == (files(&[("new", new)]), 0));
    owned.assert_survives();
}

#[test]
fn it_can_neither_delete_replace_forget_condemn_nor_retire() {
    let owned = Owned::new();
    let (client, before) = (owned.memory.open_append_only(), owned.memory.objects(Purpose::Read).list("").unwrap());
    let objects = &client.blobs.objects;
    for object in &before {
        assert_refused(objects.delete([object.name]));
        assert_refused(objects.put(object.name, b"other".into(), 0));
        assert!(objects.create(object.name, b"other".into(), 0).unwrap().is_none());
    }
    assert_refused(numbers::Numbers::read(objects).unwrap().record_forgotten(objects, &[1], 0));
    assert_refused(condemn(objects, &owned.packs.iter().copied().collect(), 0));
    let mut index = IndexWriter::new(objects, 0);
    index.add(PackTable::retiring(owned.packs[0]), 0).unwrap();
    assert_refused(index.flush());
    assert_refused(objects.put(Name::Receipt(2), Vec::new(), 0));
    assert_refused(objects.put(Name::SpareSet(2), Vec::new(), 0));
    assert_refused(objects.put(Name::Set(i64::MAX as u64), Vec::new(), 0));
    let too_long = [&INDEX_MAGIC[..], &vec![0; envelope::longest(Name::Config) as usize]].concat();
    assert_refused(objects.put(Name::Index(ObjectId::random()), too_long, 0));
    assert_refused(objects.put_empty(Name::Claim(2, [0; 8])));
    assert_eq!(objects.list("").unwrap(), before);
}

#[test]
fn it_cannot_stand_in_for_a_lost_twin() {
    for lost in [Name::Config, Name::SpareConfig, Name::Set(1), Name::SpareSet(1)] {
        let owned = Owned::new();
        owned.memory.objects(Purpose::Rewrite).delete([lost]).unwrap();
        let client = owned.memory.open_append_only();
        let mut other = client.set(&Choice::Number(1)).unwrap();
        other.files += 1;
        let objects = &client.blobs.objects;
        let body = if lost.set_number().is_some() { other.seal(objects).unwrap() } else { Config::plain(0).encode() };
        assert_refused(objects.put(lost, body, 0));
    }
}

#[test]
fn it_writes_nothing_to_format_1() {
    let client = Memory::new(1).open_append_only();
    let error = client.blobs.objects.put(Name::Pack(ObjectId::random()), Vec::new(), 0).unwrap_err().to_string();
    assert!(error.contains("sis upgrade"), "{error}");
}

#[test]
fn a_retirement_under_a_roll_retires_nothing() {
    let owned = Owned::new();
    let client = owned.memory.open_append_only();
    let (objects, name) = (&client.blobs.objects, Name::Index(ObjectId::random()));
    let mut body = [&INDEX_MAGIC[..], &format::encoded(&Vec::<[u8; 16]>::new())].concat();
    let packs = Vec::from_iter(owned.packs.iter().map(|&pack| (PackTable::retiring(pack).record, 0)));
    body.extend(
        objects.seal_record(name, &body, &Extended(&IndexRecord { packs }, &Vec::<TableExtras>::new())).unwrap(),
    );
    objects.put(name, body, 0).unwrap();
    owned.assert_survives();
}

/// Adds index objects by which the first pack holds something else. Some will be read before the true one.
fn misdescribe(owned: &Owned) {
    let client = owned.memory.open_append_only();
    let objects = &client.blobs.objects;
    let listed = blobs::index::list_packs(objects).unwrap();
    for _ in 0..12 {
        let mut table = pack::read_table(objects, owned.packs[0]).unwrap().unwrap();
        table.record.blocks[0].blobs[0].0 = [7; 32];
        let mut index = IndexWriter::new(objects, 0);
        index.add(table, listed[&owned.packs[0]].length).and_then(|()| index.flush()).unwrap();
    }
}

#[test]
fn a_false_table_hides_no_blob() {
    let owned = Owned::new();
    misdescribe(&owned);
    owned.assert_survives();
}

#[test]
fn a_false_table_in_the_place_of_a_lost_one_costs_no_pack() {
    let (memory, whole) = (Memory::new(2), &noise(1, 2000));
    let pack = store_pack(&memory.open(Purpose::Add), &[whole], []);
    let true_index = memory.objects(Purpose::Read).list("index/").unwrap()[0].name;
    let owned = Owned { memory, files: files(&[("whole", whole)]), packs: vec![pack] };
    add_set_naming(&owned.memory.open(Purpose::Add), &owned.files);
    owned.memory.objects(Purpose::Rewrite).delete([true_index]).unwrap();
    misdescribe(&owned);
    assert!(forget_sets(&owned.memory, &[], Duration::ZERO).damage.is_some());
    assert!(owned.memory.open(Purpose::Check).repair(None).unwrap().report.is_sound());
    owned.assert_survives();
}

#[test]
fn false_copies_of_files_bases_and_lists_shadow_none() {
    let [base, middle, last] = &versions();
    let owned = Owned::new();
    let (top, length) = owned.memory.open(Purpose::Read).set(&Choice::Latest).unwrap().record().list[0];
    let data = [&noise(1, 2000), base, middle, last].map(|blob| (ContentId::of(blob), 2000, Role::Data));
    in_a_later_second();
    for (id, length, role) in data.into_iter().chain([(ContentId(top), length as usize, Role::List)]) {
        let owned = owned.copy();
        store_false(&owned.memory.open_append_only(), id, &noise(9, length), role);
        owned.assert_survives();
    }
}

#[test]
fn a_false_copy_of_a_chunk_shadows_none() {
    let (memory, large) = (Memory::new(2), &noise(1, 2_200_000));
    let first = std::cell::Cell::new(None);
    add_set(&memory.open(Purpose::Add), |writer| {
        let file = entry("large", file_in(writer, large));
        first.set(file.file().unwrap().pieces().next());
        vec![root(), (1, file)]
    });
    let (first, owned) = (first.get().unwrap(), Owned { memory, files: files(&[("large", large)]), packs: Vec::new() });
    in_a_later_second();
    store_false(&owned.memory.open_append_only(), first.id, &vec![1; first.length as usize], Role::Data);
    owned.assert_survives();
}

#[test]
fn a_false_shortcut_in_a_pack_that_is_repacked_does_not_replace_the_chain() {
    let ([base, middle, last], owned) = (&versions(), Owned::new());
    let shortcut = Delta { bytes: delta(middle, &[base]).bytes, ..delta(last, &[base]) };
    store_pack(&owned.memory.open_append_only(), &[&noise(3, 20_000)], [shortcut]);
    owned.assert_survives();
}

#[test]
fn a_flood_of_deltas_that_lead_nowhere_hides_no_chain() {
    let ([_, middle, _], owned) = (&versions(), Owned::new());
    let nowhere = |base| {
        let mut lost = delta(b"", &[]);
        (lost.record.blob, lost.record.bases) = ((ContentId::of(middle).0, 2000), vec![base]);
        lost
    };
    in_a_later_second();
    store_pack(
        &owned.memory.open_append_only(),
        &[],
        (0..2100).map(|number| nowhere(ContentId::of(&noise(number, 8)).0)),
    );
    owned.assert_survives();
}

#[test]
fn a_true_copy_in_a_pack_without_a_table_of_its_own_does_not_replace_the_real_one() {
    let owned = Owned::new();
    in_a_later_second();
    let pack = Name::Pack(store_pack(&owned.memory.open_append_only(), &[&noise(1, 2000)], []));
    // As if the client had sent it so.
    let objects = owned.memory.objects(Purpose::Rewrite);
    let (mut body, _) = objects.get(pack).unwrap().unwrap();
    *body.last_mut().unwrap() ^= 1;
    objects.put(pack, body, 0).unwrap();
    assert!(forget_sets(&owned.memory, &[], Duration::ZERO).damage.is_some());
    owned.assert_survives();
}

#[test]
fn a_shortcut_from_a_base_with_a_false_id_does_not_replace_the_chain() {
    let ([_, middle, last], owned, invented) = (&versions(), Owned::new(), ContentId([7; 32]));
    let (client, mut shortcut) = (owned.memory.open_append_only(), delta(last, &[middle]));
    shortcut.record.bases = vec![invented.0];
    store_false(&client, invented, middle, Role::Data);
    store_pack(&client, &[], [shortcut]);
    owned.assert_survives();
}

#[test]
fn a_copy_of_a_base_that_is_too_long_to_build_on_hides_no_chain() {
    let ([_, middle, _], owned) = (&versions(), Owned::new());
    let client = owned.memory.open_append_only();
    let (objects, pack) = (&client.blobs.objects, ObjectId::random());
    let mut table = pack::read_table(objects, owned.packs[0]).unwrap().unwrap();
    (table.record.id, table.record.blocks[0].blobs[0]) = (pack.0, (ContentId::of(middle).0, 200 << 20));
    let length = objects.put(Name::Pack(pack), Vec::new(), 0).unwrap().length;
    let mut index = IndexWriter::new(objects, 0);
    index.add(table, length).and_then(|()| index.flush()).unwrap();
    owned.assert_survives();
}
