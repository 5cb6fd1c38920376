//! Seeded histories of edits, backups, forgets and repairs: after each step every set that is kept restores exactly.
//! Each back end gets one history for every eight of `SIS_TREES`.
//!
//! Each test has a process of its own, and so a cache, which is where a backup to an object store finds its bases.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::time::Duration;

use super::archives::read_list;
use super::child;
use super::deltas::{Files, assert_sound, both_back_ends, forget_sets, noise, restored};
use super::edited_directory::EditedDirectory;
use super::fuzzer::Dice;
use super::memory_backend::Memory;
use crate::archive::format::name::Name;
use crate::archive::objects::Purpose;
use crate::archive::{Archive, Choice};
use crate::content::{ContentId, MAX_CHUNK};
use crate::donor::Directory;

/// Too short for a delta, too short for a sketch, long enough for one, for several bases, and for chunks.
const LENGTHS: [usize; 6] = [100, 1000, 5000, 40_000, 100_000, MAX_CHUNK + 100_000];
const STEPS: usize = 16;
/// Each is restored after each step.
const MOST_SETS: usize = 4;

/// The depth of each blob of a set's files.
fn depths(archive: &Archive, set: u64) -> BTreeMap<ContentId, u8> {
    let list = read_list(archive, &archive.set(&Choice::Number(set)).unwrap()).unwrap();
    let index = archive.blobs.index().unwrap();
    let pieces = list.iter().filter_map(|(_, entry)| entry.file()).flat_map(|file| file.pieces());
    pieces.map(|piece| (piece.id, index.route(piece.id).unwrap().expect("a route").depth)).collect()
}

struct History<'a> {
    memory: Memory,
    scratch: &'a Path,
    directory: EditedDirectory,
    dice: Dice,
    kept: BTreeMap<u64, Files>,
}

impl History<'_> {
    fn back_up(&mut self) {
        self.directory.edit(&mut self.dice);
        let deltas = self.dice.below(6) > 0 || self.kept.len() == 1;
        let set = self.directory.back_up(&self.memory, deltas).number;
        println!("backed up set {set}, with deltas: {deltas}");
        self.kept.insert(set, self.directory.files.clone());
    }

    /// Keeps at least one set. With a grace period, an object store keeps its condemned packs for a later run.
    fn forget(&mut self) {
        let mut going = Vec::from_iter(self.kept.keys().copied());
        going.remove(self.dice.below(going.len()));
        going.retain(|_| self.dice.below(3) > 0);
        let grace = Duration::from_secs(*self.dice.pick(&[0, 0, 3600]));
        println!("forgetting {going:?} with a grace of {grace:?}");
        let summary = forget_sets(&self.memory, &going, grace);
        assert!(summary.damage.is_none(), "{summary:?}");
        self.kept.retain(|set, _| !going.contains(set));
    }

    /// Deletes the pack at the start of the deepest chain. Before any `forget`, no blob has a second copy.
    fn lose_a_base(&mut self) {
        let (twin, archive) = (self.memory.copy(), self.memory.open(Purpose::Check));
        let depths = self.kept.keys().flat_map(|&set| depths(&archive, set));
        let (deepest, depth) = depths.max_by_key(|&(_, depth)| depth).unwrap();
        assert!(depth > 0, "no delta was made");
        let index = archive.blobs.index().unwrap();
        let pack = index.inventory().pack_of(index.route(deepest).unwrap().unwrap().anchor());
        archive.blobs.objects.delete([Name::Pack(pack.id)]).unwrap();
        assert!(self.repair(&twin, false) >= 2, "a base and its delta were lost");
    }

    fn damage_any_pack(&mut self) {
        let (twin, archive) = (self.memory.copy(), self.memory.open(Purpose::Check));
        let index = archive.blobs.index().unwrap();
        let mut packs = Vec::from_iter(index.inventory().live_packs());
        // Ids are random, so this order follows the seed more closely. The largest packs have the bases.
        packs.sort_by_key(|pack| std::cmp::Reverse(pack.length));
        let choices = 1 + self.dice.below(packs.len());
        let pack = *self.dice.pick(&packs[..choices]);
        let (name, at, kind) = (Name::Pack(pack.id), self.dice.below(pack.length as usize), self.dice.below(4));
        match kind {
            0 => archive.blobs.objects.delete([name]).unwrap(),
            1 => self.memory.damage(name, |bytes| bytes.truncate(at)),
            2 => self.memory.damage(name, |bytes| bytes[at..].fill(0)),
            _ => self.memory.damage(name, |bytes| bytes[at] ^= 1),
        }
        println!("damage of kind {kind} at {at} of {} bytes", pack.length);
        self.repair(&twin, index.inventory().blocks[pack.blocks.start as usize].list);
    }

    /// Repairs from an undamaged `twin`, or from a directory, and says how many files that healed. The directory has
    /// the files of the kept sets, and so lacks file lists and the bases that only forgotten sets named.
    fn repair(&mut self, twin: &Memory, needs_lists: bool) -> u64 {
        let is_from_twin = self.dice.below(2) == 0 || needs_lists;
        println!("repairing from an archive: {is_from_twin}");
        let repaired = if is_from_twin {
            self.memory.open(Purpose::Check).repair(Some(&twin.open(Purpose::Check))).unwrap()
        } else {
            let donor = tempfile::tempdir_in(self.scratch).unwrap();
            for (number, bytes) in self.kept.values().flat_map(Files::values).enumerate() {
                fs::write(donor.path().join(number.to_string()), bytes).unwrap();
            }
            self.memory.open(Purpose::Check).repair(Some(&Directory::open(donor.path(), &()).unwrap())).unwrap()
        };
        assert!(repaired.report.is_sound(), "{repaired:?}");
        repaired.healed_files
    }

    fn verify(&self) {
        assert_sound(&self.memory);
        let archive = self.memory.open(Purpose::Read);
        assert!(archive.sets().unwrap().numbers().iter().eq(self.kept.keys()));
        for (&set, files) in &self.kept {
            assert!(restored(&archive, set) == (files.clone(), 0), "set {set} is not what was backed up");
            assert!(depths(&archive, set).into_values().all(|depth| depth <= 8));
        }
    }
}

fn play_histories(empty: &Memory, scratch: &Path) {
    let trees: u64 = std::env::var("SIS_TREES").map_or(16, |value| value.parse().expect("SIS_TREES"));
    for seed in 0..trees.div_ceil(8).max(1) {
        println!("history {seed}");
        let (mut dice, source) = (Dice(2 * seed + u64::from(empty.is_remote)), tempfile::tempdir_in(scratch).unwrap());
        let directory = EditedDirectory::new(source.path(), &LENGTHS, &mut dice);
        let (memory, kept) = (empty.copy(), BTreeMap::new());
        let mut history = History { memory, scratch, directory, dice, kept };
        for step in 0..STEPS {
            match history.dice.below(4) {
                _ if step < 3 => history.back_up(),
                _ if step == 3 => history.lose_a_base(),
                0 => history.damage_any_pack(),
                _ if history.kept.len() >= MOST_SETS => history.forget(),
                1 if history.kept.len() > 1 => history.forget(),
                _ => history.back_up(),
            }
            history.verify();
        }
    }
}

#[test]
fn every_kept_set_of_a_random_history_restores_where_writers_lock() {
    child::run(&[], &[], |scratch| play_histories(&both_back_ends()[0], scratch));
}

#[test]
fn every_kept_set_of_a_random_history_restores_on_an_object_store() {
    child::run(&[], &[], |scratch| play_histories(&both_back_ends()[1], scratch));
}

#[test]
fn twenty_five_versions_of_a_file_stay_within_depth_eight_and_only_the_first_is_whole() {
    child::run(&[], &[], |scratch| {
        for memory in both_back_ends() {
            let (dice, source) = (&mut Dice(0), tempfile::tempdir_in(scratch).unwrap());
            let mut directory = EditedDirectory::new(source.path(), &[100_000], dice);
            let mut versions = Vec::new();
            for number in 0..25 {
                let mut bytes = directory.files["file-0"].clone();
                bytes[dice.below(99_900)..][..100].copy_from_slice(&noise(number, 100));
                directory.write("file-0", bytes);
                versions.push((directory.back_up(&memory, true).number, directory.files.clone()));
            }
            let (archive, mut found) = (memory.open(Purpose::Read), Vec::new());
            for (set, files) in versions {
                found.extend(depths(&archive, set).into_values());
                assert!(restored(&archive, set) == (files, 0), "set {set} is not what was backed up");
            }
            assert_eq!(found[..9], [0, 1, 2, 3, 4, 5, 6, 7, 8]);
            assert!(found[9..].iter().all(|depth| (1..=8).contains(depth)), "{found:?}");
            let stats = archive.stats(&archive.sets().unwrap().sound, None).unwrap();
            assert!(stats.stored_bytes - stats.overhead_bytes < 110_000, "{stats:?}");
            assert_sound(&memory);
        }
    });
}
