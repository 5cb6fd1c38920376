//! A backup loses its client, its server or its connection after a seeded number of bytes. Nothing hangs, the earlier
//! sets stay whole, and the next backup does not send again the packs that arrived.

use std::collections::BTreeMap;

use super::tap::{Fault, Stop, Tapped};
use crate::common::object_stores::Bucket;
use crate::common::{Outcome, noise};
use crate::on_servers;
use crate::place::{Backend, Place};

const FAULTS: [Fault; 3] = [Fault::ClientKilled, Fault::ServerKilled, Fault::ConnectionCut];
const SMALL: usize = 300_000;
/// Three packs.
const LARGE: usize = 18 << 20;

on_servers!(a_broken_backup_harms_nothing_and_is_resumed);

fn a_broken_backup_harms_nothing_and_is_resumed(backend: Backend) {
    let mut place = Place::new(backend);
    place.bucket = match backend {
        Backend::Minio => Bucket::on_own_minio(),
        Backend::Garage => Bucket::on_own_garage(),
        _ => None,
    };
    let mut history = History { place: &place, sets: BTreeMap::new(), trees: 0 };
    let first = history.new_tree(SMALL);
    history.record(&first, place.run(&format!("sis backup {first} $A --json")));
    let second = history.new_tree(SMALL);
    let (outcome, whole) = Tapped::run_to(&place, &format!("backup {second} $A --json"), Stop::Never).finish();
    history.record(&second, outcome);

    // For each fault one moment within the pack, and the others among the small steps that follow it.
    let kills = std::env::var("SIS_KILLS").map_or(48, |count| count.parse::<usize>().unwrap());
    let late_moments = kills.div_ceil(24);
    let mut resumed = 0;
    for fault in FAULTS {
        let seeded = |round: usize, limit: usize| {
            let hash = blake3::hash(format!("{backend:?} {fault:?} {round}").as_bytes());
            u32::from_le_bytes(*hash.as_bytes().first_chunk().unwrap()) as usize % limit
        };
        let early = history.break_backup(SMALL, fault, SMALL / 4 + seeded(0, SMALL / 2));
        assert!(early.has_failed, "{fault:?} had no effect");
        let share = (whole - SMALL) / late_moments;
        for round in 0..late_moments {
            let late = history.break_backup(SMALL, fault, SMALL + round * share + seeded(round + 1, share));
            resumed += usize::from(late.has_failed && late.arrived > SMALL);
        }
    }
    assert!(resumed > 0, "no backup failed after its pack had arrived");
    history.break_backup(LARGE, FAULTS[backend as usize % 3], LARGE - SMALL);
    history.assert_all_restore();
}

struct Broken {
    has_failed: bool,
    /// The bytes of the packs that it left.
    arrived: usize,
}

struct History<'a> {
    place: &'a Place,
    /// The sets that a backup has reported, and their trees.
    sets: BTreeMap<u64, String>,
    trees: u64,
}

impl History<'_> {
    fn new_tree(&mut self, length: usize) -> String {
        self.trees += 1;
        self.place.write(format!("tree{}/file", self.trees), noise(self.trees, length));
        format!("tree{}", self.trees)
    }

    /// Takes note of a backup that must have succeeded. Returns how many bytes it stored.
    fn record(&mut self, tree: &str, outcome: Outcome) -> usize {
        let report = outcome.exits(0).json();
        assert_eq!(self.sets.insert(report["set"].as_u64().unwrap(), tree.to_owned()), None);
        report["stored_bytes"].as_u64().unwrap() as usize
    }

    fn break_backup(&mut self, length: usize, fault: Fault, moment: usize) -> Broken {
        println!("{fault:?} after {moment} bytes");
        let (tree, before) = (self.new_tree(length), self.bytes_in_packs());
        let mut backup = Tapped::run_to(self.place, &format!("backup {tree} $A --json"), Stop::AfterBytes(moment));
        if backup.is_held() {
            backup.suffer(fault);
        }
        let (outcome, _) = backup.finish();
        let has_failed = outcome.code != Some(0);
        match outcome.code {
            Some(0) => _ = self.record(&tree, outcome),
            Some(1) => assert!(outcome.stderr.contains("error: "), "{outcome:?}"),
            _ => assert!(outcome.code.is_none() && fault == Fault::ClientKilled, "{outcome:?}"),
        }
        let arrived = self.bytes_in_packs() - before;
        // This reads every byte of every set, also of one that the broken backup has left.
        self.place.ok("sis check $A");
        let stored = self.record(&tree, self.place.run(&format!("sis backup {tree} $A --json")));
        assert!(arrived + stored < length + length / 20 + SMALL * 2 / 3, "{arrived} bytes arrived, then {stored}");
        Broken { has_failed, arrived }
    }

    fn bytes_in_packs(&self) -> usize {
        if let Some(bucket) = &self.place.bucket {
            return bucket.lengths("xx/packs/").values().sum();
        }
        // An unfinished file has another name, and may go at any moment.
        let entries = std::fs::read_dir(self.place.path("x/packs")).unwrap().map(Result::unwrap);
        let packs = entries.filter(|entry| entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_hexdigit));
        packs.map(|pack| pack.metadata().unwrap().len() as usize).sum()
    }

    fn assert_all_restore(&self) {
        let archive = if self.place.backend.is_directory() { "x/" } else { "$A" };
        self.place.ok("sis check $A");
        for (set, tree) in &self.sets {
            self.place.ok(&format!("rm -rf restored; sis restore {archive} restored --set {set} --no-cache"));
            self.place.assert_same(tree, "restored");
        }
    }
}
