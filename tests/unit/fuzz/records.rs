//! Sets, indexes, packs, their tables and their deltas, under every operation that reads or rewrites them.

use std::path::PathBuf;

use crate::archive::blobs::delta::Delta;
use crate::archive::blobs::index::object;
use crate::archive::blobs::pack::table_in;
use crate::archive::format::name::{Name, ObjectId};
use crate::archive::format::{self, Condemnation, Extended, IndexRecord, TableExtras, TableRecord};
use crate::archive::objects::{Objects, Purpose};
use crate::archive::sets::ListRoot;
use crate::archive::{Archive, Choice, Origin, Owners, Recent, Settings, Share, forget};
use crate::content::ContentId;
use crate::error::Result;
use crate::unit::archives::{origin, put_set_body, read_list, sample_list, set_suffix, store_blobs};
use crate::unit::deltas::{delta, depth, store_pack, version};
use crate::unit::fuzzer::{self, Dice};
use crate::unit::memory_backend::Memory;

/// It is long enough to have a sketch, by which format 2 finds an earlier one as its base.
fn content(set: u64) -> Vec<u8> {
    version(set as usize, 32 << 10)
}

/// The set has so many sources that format 2 gives it an attachment. There it has tags too.
fn back_up(memory: &Memory, set: u64) -> Result<()> {
    let archive = memory.open(Purpose::Add);
    let tags = if archive.blobs.objects.version == 1 { Vec::new() } else { vec!["a".into(), "tag".into()] };
    let origin = Origin { name: Some("name".into()), tags, ..origin(8 + set as usize) };
    let added = archive.write_set(&Settings::default(), origin, |writer, list| {
        writer.store_small(&content(1), None)?;
        writer.store_small(format!("beside the content of set {set}").repeat(20).as_bytes(), None)?;
        writer.store_small(&content(set), None)?;
        sample_list(&content(set)).into_iter().try_for_each(|(depth, entry)| list.push(depth, &entry))?;
        Ok(Owners { users: [(0, "root".into())].into(), ..Owners::default() })
    });
    added.map(drop)
}

/// A set's sources, if all of the set can be read. What can be must be what its id says.
fn read_whole(memory: &Memory, number: u64) -> Option<Vec<PathBuf>> {
    let archive = memory.open(Purpose::Read);
    let set = archive.set(&Choice::Number(number)).ok()?;
    for file in read_list(&archive, &set).ok()?.iter().filter_map(|(_, entry)| entry.file()) {
        for piece in file.pieces() {
            let mut bytes = vec![0; piece.length as usize];
            archive.blobs.read_at(file, piece.offset, &mut bytes, &mut Recent::default()).ok()?;
            assert_eq!(ContentId::of(&bytes), piece.id);
        }
    }
    archive.sources(&set).ok()
}

/// Most bytes of a record are ids, so half of the cases aim at what looks like a number.
fn mutated(record: &impl format::Encode, dice: &mut Dice) -> Vec<u8> {
    let mut bytes = format::encoded(record);
    if dice.below(2) == 0 {
        dice.mutate(&mut bytes);
    } else {
        let numbers: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at] < 4 || bytes[at] == 251).collect();
        let at = (dice.pick(&numbers) + dice.below(2)).min(bytes.len() - 1);
        let (old, new) = (if bytes[at] == 251 { 3 } else { 1 }, dice.edge() >> dice.pick(&[0, 32]));
        bytes.splice(at..(at + old).min(bytes.len()), format::encoded(&new));
    }
    bytes
}

/// A record and its extras, which are so short that half of the cases aim at them alone.
fn mutated_pair(record: &impl format::Encode, extras: &impl format::Encode, dice: &mut Dice) -> Vec<u8> {
    if dice.below(2) == 0 {
        mutated(&(record, extras), dice)
    } else {
        [format::encoded(record), mutated(extras, dice)].concat()
    }
}

fn sealed(objects: &Objects, name: Name, suffix: &[u8], record: &[u8]) -> Vec<u8> {
    let mut body = zstd::bulk::compress(record, 1).unwrap();
    objects.sealer.seal(&[name.to_string().as_bytes(), suffix].concat(), &mut body, 0);
    body
}

fn some_object(objects: &Objects, prefix: &str, dice: &mut Dice) -> (Name, Vec<u8>) {
    let name = dice.pick(&objects.list(prefix).unwrap()).name;
    (name, objects.get(name).unwrap().unwrap().0)
}

fn forge_set(archive: &Archive, dice: &mut Dice) {
    let (objects, set) = (&archive.blobs.objects, archive.set(&Choice::Number(2)).unwrap());
    let record = match objects.version {
        1 => mutated(&set.record(), dice),
        _ => mutated_pair(&set.record(), &(&set.extras, &set.origin.tags), dice),
    };
    put_set_body(archive, 2, &sealed(objects, Name::Set(2), set_suffix(objects.version).as_bytes(), &record));
}

/// Changes a set's list, or its attachment. Each is one blob.
fn forge_blob(archive: &Archive, dice: &mut Dice) {
    let mut set = archive.set(&Choice::Number(2)).unwrap();
    let blob = match &mut set.list {
        ListRoot::Flat { blobs, .. } => &mut blobs[0],
        ListRoot::Nodes(_) if dice.below(3) == 0 => &mut set.extras.attachments[0].1[0],
        ListRoot::Nodes(top) => top,
    };
    let mut bytes = archive.blobs.get(ContentId(blob.0)).unwrap().unwrap();
    dice.mutate(&mut bytes);
    *blob = store_blobs(archive, |store| store(&bytes));
    put_set_body(archive, 2, &set.seal(&archive.blobs.objects).unwrap());
}

/// Changes the tables of an index object, or its roll.
fn forge_index(archive: &Archive, dice: &mut Dice) {
    let objects = &archive.blobs.objects;
    let (name, body) = some_object(objects, "index/", dice);
    let mut roll = body[..object::roll(&body).map_or(0, |(_, length)| length)].to_vec();
    let tables = object::open(objects, name, body).unwrap().tables.into_iter();
    let (packs, extras): (_, Vec<_>) = tables.map(|(table, length)| ((table.record, length), table.extras)).unzip();
    let index = (IndexRecord { packs }, extras);
    let record = if !roll.is_empty() && dice.below(2) == 0 {
        dice.mutate(&mut roll);
        format::encoded(&index)
    } else {
        mutated_pair(&index.0, &index.1, dice)
    };
    objects.put(name, [&roll[..], &sealed(objects, name, &roll, &record)].concat(), 0).unwrap();
}

fn forge_pack_table(archive: &Archive, dice: &mut Dice) {
    let objects = &archive.blobs.objects;
    let (name, mut body) = some_object(objects, "packs/", dice);
    let start = u32::from_le_bytes(*body.first_chunk().unwrap()) as usize;
    let Extended::<TableRecord, TableExtras>(record, extras) =
        objects.open_record(name, b"", body.split_off(start)).unwrap();
    let table = sealed(objects, name, b"", &mutated_pair(&record, &extras, dice));
    body[4..8].copy_from_slice(&(table.len() as u32).to_le_bytes());
    objects.put(name, [body, table].concat(), 0).unwrap();
    objects.delete(objects.list("index/").unwrap().into_iter().map(|it| it.name)).unwrap();
}

fn forge_block(archive: &Archive, dice: &mut Dice) {
    let objects = &archive.blobs.objects;
    let (name, mut body) = some_object(objects, "packs/", dice);
    let Name::Pack(id) = name else { unreachable!() };
    let blocks = Vec::from_iter(table_in(objects, id, &body).unwrap().blocks().map(|block| block.within));
    let within = dice.pick(&blocks);
    let block = within.start as usize..within.end as usize;
    let (mut stored, place) = (body[block.clone()].to_vec(), format!("{name}@{}", block.start));
    assert!(objects.sealer.open(place.as_bytes(), &mut stored));
    // The list of code runs comes first.
    let span = *dice.pick(&[8, stored.len()]);
    dice.mutate_in_place(&mut stored[..span]);
    objects.sealer.seal(place.as_bytes(), &mut stored, 0);
    body[block].copy_from_slice(&stored);
    if dice.below(2) == 0 {
        dice.mutate_in_place(&mut body[..8]);
    }
    objects.put(name, body, 0).unwrap();
}

/// Puts another delta in the place of the content of set 2, in a pack that is otherwise in order.
fn forge_delta(archive: &Archive, dice: &mut Dice) {
    let index = archive.blobs.index().unwrap();
    let place = index.places(ContentId::of(&content(2))).unwrap()[0];
    archive.blobs.objects.delete([Name::Pack(index.inventory().pack_of(place).id)]).unwrap();
    let Delta { mut record, mut bytes, sketch } = delta(&content(2), &[&content(1)]);
    match dice.below(6) {
        0 => record.blob.1 = dice.edge() as u32,
        1 => record.tier = dice.edge() as u8,
        2 => record.bases = (0..dice.below(6)).map(|_| ContentId::of(&content(1 + dice.below(4) as u64)).0).collect(),
        _ => dice.mutate(&mut bytes),
    }
    store_pack(archive, &[], [Delta { record, bytes, sketch }]);
}

fn forge_forgotten(archive: &Archive, dice: &mut Dice) {
    let (objects, name) = (&archive.blobs.objects, Name::Forgotten(ObjectId([1; 16])));
    objects.put(name, sealed(objects, name, b"", &mutated(&vec![(4u64, 5u64), (7, 300)], dice)), 0).unwrap();
}

fn forge_condemnation(archive: &Archive, dice: &mut Dice) {
    let (objects, name) = (&archive.blobs.objects, Name::Condemned(ObjectId([1; 16])));
    let packs = archive.blobs.index().unwrap().inventory().live_packs().take(2).map(|pack| pack.id.0).collect();
    objects.put(name, sealed(objects, name, b"", &mutated(&Condemnation { time: 5, packs }, dice)), 0).unwrap();
}

fn assert_has_deltas_and_sketches(memory: &Memory) {
    assert_eq!([1, 2, 3].map(|set| depth(memory, &content(set)).unwrap() > 0), [false, true, true]);
    let (archive, mut sketches) = (memory.open(Purpose::Read), 0);
    let index = archive.blobs.index().unwrap();
    let counted = index.for_each_table(index.inventory().live_packs(), |_, table| {
        sketches += table.extras.sketches.len();
        Ok(())
    });
    assert!(counted.is_ok() && sketches >= 3);
}

/// Object names are random, so a case is the same again only in kind.
fn forge_records(format: u32) {
    let mut forgeries: Vec<fn(&Archive, &mut Dice)> = vec![
        forge_set,
        forge_blob,
        forge_index,
        forge_index,
        forge_pack_table,
        forge_block,
        forge_forgotten,
        forge_condemnation,
    ];
    let sample = Memory::new(format);
    (1..=3).try_for_each(|set| back_up(&sample, set)).unwrap();
    assert_eq!(read_whole(&sample, 2).unwrap().len(), if format == 1 { 8 } else { 10 });
    if format >= 2 {
        assert_has_deltas_and_sketches(&sample);
        forgeries.extend([forge_pack_table, forge_delta, forge_delta]);
    }
    fuzzer::run(15 * forgeries.len() as u64, |dice| {
        let mut memory = sample.copy();
        memory.is_remote = dice.below(3) == 0;
        dice.pick(&forgeries)(&memory.open(Purpose::Add), dice);
        // Set 1 has the base of the others.
        let (going, staying) = *dice.pick(&[(3, [1, 2]), (1, [2, 3])]);
        let read = || staying.map(|set| read_whole(&memory, set));
        let (before, archive) = (read(), memory.open(Purpose::Check));
        let is_sound = archive.check(Share::All).is_ok_and(|report| report.is_sound());
        assert!(!is_sound || before.iter().all(Option::is_some), "the check missed a loss");
        let _ = archive.sets().and_then(|sets| archive.stats(&sets.sound, sets.sound.last().map(|set| set.number)));
        let request = forget::Request { sets: vec![Choice::Number(going)], ..Default::default() };
        let step = dice.below(3);
        let _ = match step {
            0 => memory.open(Purpose::Check).repair(None).map(drop),
            1 => memory.open(Purpose::Rewrite).forget(&request).map(drop),
            _ => back_up(&memory, 4),
        };
        let sources = |read: &Option<Vec<PathBuf>>| read.as_ref().map(Vec::len);
        assert!(before.iter().zip(read()).all(|(old, new)| sources(old) <= sources(&new)), "step {step} lost a set");
        is_sound
    });
}

#[test]
fn a_forged_record_of_format_1_never_gives_wrong_bytes_or_makes_repair_or_forget_lose_a_set() {
    forge_records(1);
}

#[test]
fn a_forged_record_of_format_2_never_gives_wrong_bytes_or_makes_repair_or_forget_lose_a_set() {
    forge_records(2);
}
