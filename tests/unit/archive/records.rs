//! Configs, sets, indexes, packs and their tables, under every operation that reads or rewrites them.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::list::{encoded, sample_tree};
use crate::archive::config::Configs;
use crate::archive::format::{self, Condemnation, Config, IndexRecord, PackTable};
use crate::archive::home::{Home, Listed, Verify};
use crate::archive::name::{Name, ObjectId};
use crate::archive::objects::{Objects, Purpose};
use crate::archive::pack::Role;
use crate::archive::{Access, Archive, Choice, Location, Origin, Owners, Recent, Settings, forget};
use crate::content::ContentId;
use crate::error::Result;
use crate::fuzz::{self, Dice};
use crate::parallel::lock;

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<BTreeMap<String, Vec<u8>>>>);

impl Home for Memory {
    fn list(&self, prefix: &str) -> io::Result<Vec<Listed>> {
        let objects = lock(&self.0);
        let found = objects.iter().filter(|(name, _)| name.starts_with(prefix));
        Ok(found.map(|(name, bytes)| Listed { name: name.clone(), length: bytes.len() as u64 }).collect())
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let objects = lock(&self.0);
        let bytes = objects.get(name).ok_or(io::ErrorKind::NotFound)?;
        let within = |offset: u64| offset.min(bytes.len() as u64) as usize;
        Ok(bytes[within(range.start)..within(range.end)].to_vec())
    }

    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<()> {
        let is_taken = lock(&self.0).contains_key(name);
        if is_taken { Err(io::ErrorKind::AlreadyExists.into()) } else { self.replace(name, bytes, verify) }
    }

    fn replace(&self, name: &str, bytes: &[u8], _: Verify) -> io::Result<()> {
        lock(&self.0).insert(name.into(), bytes.into());
        Ok(())
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        lock(&self.0).retain(|name, _| !names.contains(name));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn parallelism(&self) -> usize {
        1
    }
}

impl Memory {
    fn objects(&self) -> Objects<'static> {
        Objects::new(&Location::new("memory"), Box::new(self.clone()), Purpose::Add, &())
    }

    fn archive(&self) -> Archive<'static> {
        Archive::new(self.objects(), Config::plain(0), None)
    }
}

fn content(set: u64) -> Vec<u8> {
    format!("the content of set {set}").repeat(20).into_bytes()
}

fn back_up(home: &Memory, set: u64) -> Result<()> {
    let origin = Origin::now(Some("name".into()), Path::new("/"), &BTreeSet::from(["source".into()]))?;
    let owners = Owners { users: [(0, "root".into())].into(), ..Owners::default() };
    let added = home.archive().add_set(&Settings::default(), origin, |writer| {
        writer.store_small(&content(1))?;
        writer.store_small(&content(set)).map(|_| (sample_tree(&content(set)), owners))
    });
    added.map(drop)
}

/// Whether all of a set can be read. What can be must be what its id says.
fn is_readable(home: &Memory, number: u64) -> bool {
    let archive = home.archive();
    let Ok(tree) = archive.set(&Choice::Number(number)).and_then(|set| archive.tree(&set)) else { return false };
    let files = || tree.ids().filter_map(|id| tree[id].file());
    files().flat_map(|file| file.pieces().map(move |piece| (file, piece))).all(|(file, piece)| {
        let mut bytes = vec![0; piece.length as usize];
        let read = archive.read_at(file, piece.offset, &mut bytes, &mut Recent::default());
        read.map(|()| assert_eq!(ContentId::of(&bytes), piece.id)).is_ok()
    })
}

/// A record, mutated and sealed.
fn forged(archive: &Archive, name: Name, record: &impl bincode::Encode, dice: &mut Dice) -> Vec<u8> {
    let mut bytes = format::encoded(record);
    // Most bytes are ids, so half of the cases aim at what looks like a number.
    let sound = bytes.clone();
    dice.mutate(&mut bytes);
    if dice.below(2) == 0 {
        let numbers: Vec<usize> = (0..sound.len()).filter(|&at| sound[at] < 4 || sound[at] == 251).collect();
        bytes.clone_from(&sound);
        let at = (dice.pick(&numbers) + dice.below(2)).min(sound.len() - 1);
        let (old, new) = (if sound[at] == 251 { 3 } else { 1 }, dice.edge() >> dice.pick(&[0, 32]));
        bytes.splice(at..(at + old).min(sound.len()), format::encoded(&new));
    }
    let mut body = zstd::bulk::compress(&bytes, 1).unwrap();
    archive.sealer.seal(name.to_string().as_bytes(), &mut body, 0);
    body
}

fn mutate(archive: &Archive, dice: &mut Dice) {
    let put = |name, body| archive.objects.put(name, body, 0).map(drop).unwrap();
    let some = |prefix, dice: &mut Dice| {
        let name = dice.pick(&archive.objects.list(prefix).unwrap()).0;
        (name, archive.objects.get(name).unwrap().unwrap().0)
    };
    let mut set = archive.set(&Choice::Number(2)).unwrap().record();
    let put_set = |body: Vec<u8>| [Name::Set(2), Name::SpareSet(2)].map(|name| put(name, body.clone()));
    match dice.below(8) {
        0 => drop(put_set(forged(archive, Name::Set(2), &set, dice))),
        1 => {
            let mut list = encoded(&sample_tree(&content(2)));
            dice.mutate(&mut list);
            set.list = vec![(ContentId::of(&list).0, list.len() as u32)];
            archive.write(1, 0, |writer| writer.store_blob(ContentId::of(&list), &list, Role::List)).unwrap();
            put_set(archive.seal_record(Name::Set(2), &set).unwrap());
        }
        2 | 3 => {
            let (name, body) = some("index/", dice);
            put(name, forged(archive, name, &archive.open_record::<IndexRecord>(name, body).unwrap(), dice));
        }
        4 => {
            let (name, mut body) = some("packs/", dice);
            let start = u32::from_le_bytes(*body.first_chunk().unwrap()) as usize;
            let table: PackTable = archive.open_record(name, body.split_off(start)).unwrap();
            let table = forged(archive, name, &table, dice);
            body[4..8].copy_from_slice(&(table.len() as u32).to_le_bytes());
            put(name, [body, table].concat());
            archive.objects.delete(archive.objects.list("index/").unwrap().into_iter().map(|it| it.0)).unwrap();
        }
        5 => {
            let (name, mut body) = some("packs/", dice);
            let Name::Pack(id) = name else { unreachable!() };
            let block = 8..8 + archive.table_in(id, &body).unwrap().blocks[0].stored as usize;
            let (mut stored, place) = (body[block.clone()].to_vec(), format!("{name}@8"));
            assert!(archive.sealer.open(place.as_bytes(), &mut stored));
            // The list of code runs comes first.
            let span = *dice.pick(&[8, stored.len()]);
            dice.mutate_in_place(&mut stored[..span]);
            archive.sealer.seal(place.as_bytes(), &mut stored, 0);
            body[block].copy_from_slice(&stored);
            if dice.below(2) == 0 {
                dice.mutate_in_place(&mut body[..8]);
            }
            put(name, body);
        }
        6 => {
            let name = Name::Forgotten(ObjectId([1; 16]));
            put(name, forged(archive, name, &vec![(4u64, 5u64), (7, 300)], dice));
        }
        _ => {
            let name = Name::Condemned(ObjectId([1; 16]));
            let packs = archive.packs().unwrap().keys().take(2).map(|id| id.0).collect();
            put(name, forged(archive, name, &Condemnation { time: 5, packs }, dice));
        }
    }
}

/// Object names are random, so a case is the same again only in kind.
#[test]
fn a_forged_record_never_gives_wrong_bytes_or_makes_repair_or_forget_lose_a_set() {
    let sample = Memory::default();
    Config::plain(0).put(&sample.objects(), Name::Config).unwrap();
    (1..=3).try_for_each(|set| back_up(&sample, set)).unwrap();
    fuzz::run(150, |dice| {
        let home = Memory(Arc::new(Mutex::new(lock(&sample.0).clone())));
        mutate(&home.archive(), dice);
        let readable = || [1, 2].map(|set| is_readable(&home, set));
        let (before, archive) = (readable(), home.archive());
        let is_sound = archive.check(false).is_ok_and(|report| report.is_sound());
        assert!(!is_sound || before == [true; 2], "the check missed a loss");
        let _ = archive.sets().and_then(|sets| archive.stats(&sets.sound));
        let step = dice.below(3);
        let _ = match step {
            0 => home.archive().repair(None).map(drop),
            1 => home
                .archive()
                .forget(&forget::Request { sets: vec![Choice::Number(3)], ..Default::default() })
                .map(drop),
            _ => back_up(&home, 4),
        };
        assert!(before.iter().zip(readable()).all(|(&before, after)| after || !before), "step {step} lost a set");
        is_sound
    });
}

#[test]
fn a_forged_config_is_refused_or_within_its_limits() {
    let key = format::WrappedKey { memory_kib: 8, passes: 1, salt: [5; 16], sealed: vec![6; 72] };
    let samples = [Config::plain(1), Config { key: Some(key), ..Config::plain(1) }].map(|it| format::encoded(&it));
    fuzz::run(3000, |dice| {
        let (objects, mut bytes) = (Memory::default().objects(), dice.pick(&samples).clone());
        dice.mutate(&mut bytes);
        objects.put(Name::Config, bytes, 0).unwrap();
        let Ok(Some(configs)) = Configs::read(&objects, Access::Write) else { return false };
        let Config { settings, key, .. } = configs.newest();
        assert!(
            settings.version <= format::VERSION
                && settings.parity <= 100
                && settings.required | settings.read_only == 0
        );
        // The costs between these are allowed, and would only take time.
        let is_quick = |key: &&format::WrappedKey| !(1000..=512 << 10).contains(&key.memory_kib);
        let unwrapped =
            key.as_ref().filter(is_quick).and_then(|key| crate::archive::crypto::Key::unwrap(key, b"x", b"").ok());
        assert!(unwrapped.is_none());
        true
    });
}
