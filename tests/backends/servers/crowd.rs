//! Thirty backups, three at once, into an archive that does not exist yet and has no lock or no exclusive creation.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Duration;

use crate::common::{Outcome, noise};
use crate::on_servers;
use crate::place::{Backend, PASSPHRASE, Place};

const BACKUPS: usize = 30;
/// So many times at most, which bounds how often a backup can fail.
const FORGETS: usize = 10;

on_servers!(
    thirty_backups_make_thirty_sets[sftp, rclone],
    thirty_encrypted_backups_agree_on_one_key[garage],
    thirty_backups_beside_a_forget_make_thirty_sets[sftp, rclone, garage],
);

fn thirty_backups_make_thirty_sets(backend: Backend) {
    Crowd { place: &Place::new(backend), ways: &[backend], flags: "", forgets: 0 }.run();
}

fn thirty_encrypted_backups_agree_on_one_key(backend: Backend) {
    let mut place = Place::new(backend);
    place.passphrase = Some(PASSPHRASE);
    Crowd { place: &place, ways: &[backend], flags: "--encrypt", forgets: 0 }.run();
}

fn thirty_backups_beside_a_forget_make_thirty_sets(backend: Backend) {
    Crowd { place: &Place::new(backend), ways: &[backend], flags: "", forgets: FORGETS }.run();
}

#[test]
fn one_directory_takes_thirty_backups_and_a_forget_by_all_ways_at_once() {
    let ways = &[Backend::Sftp, Backend::Ssh, Backend::Rclone, Backend::Directory];
    if ways.iter().all(|way| way.can_run()) {
        Crowd { place: &Place::new(Backend::Ssh), ways, flags: "", forgets: FORGETS }.run();
    }
}

struct Crowd<'a> {
    place: &'a Place,
    /// The backups take these in turn.
    ways: &'a [Backend],
    flags: &'a str,
    forgets: usize,
}

impl Crowd<'_> {
    fn run(&self) {
        for tree in 0..BACKUPS {
            // Three trees in a row share a file, so their backups race to store it, or count on a set that is going.
            self.place.write(format!("{tree}/shared"), noise(tree as u64 / 3, 20_000));
            self.place.write(format!("{tree}/own"), noise(100 + tree as u64, 2000));
        }
        let next = &AtomicUsize::new(0);
        let sets: Vec<(u64, usize)> = thread::scope(|scope| {
            scope.spawn(|| self.keep_forgetting(next));
            let machines = ["a", "b", "c"].map(|machine| scope.spawn(move || self.keep_backing_up(machine, next)));
            machines.into_iter().flat_map(|machine| machine.join().unwrap()).collect()
        });
        let trees = BTreeMap::from_iter(sets.iter().copied());
        assert_eq!(trees.len(), BACKUPS, "two backups report one number: {sets:?}");

        let nearest = self.nearest();
        self.place.ok(&format!("sis forget {nearest} --keep-last 99 --grace 0; sis check $A"));
        assert_eq!(self.place.sets(), Vec::from_iter(trees.keys().copied()));
        for (set, tree) in trees {
            self.on("new", &format!("sis restore {nearest} restored/{tree} --set {set}")).exits(0);
            self.place.assert_same(tree.to_string(), format!("restored/{tree}"));
        }
    }

    /// The archive as its owner reaches it: locally, if it is a directory.
    fn nearest(&self) -> String {
        let backend = self.place.backend;
        self.place.address(if backend.is_directory() { Backend::Directory } else { backend }, "x")
    }

    /// Returns each set with its tree.
    fn keep_backing_up(&self, machine: &str, next: &AtomicUsize) -> Vec<(u64, usize)> {
        let trees = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed)).take_while(|&tree| tree < BACKUPS);
        let back_up = |tree: usize| {
            let archive = self.place.address(self.ways[tree % self.ways.len()], "x");
            let command = format!("sis backup {tree} {archive} --json {}", self.flags);
            for _ in 0..self.forgets {
                let outcome = self.on(machine, &command);
                if outcome.code == Some(0) {
                    return outcome;
                }
                outcome.exits(1).says("run the backup again");
            }
            self.on(machine, &command).exits(0)
        };
        trees.map(|tree| (back_up(tree).json()["set"].as_u64().unwrap(), tree)).collect()
    }

    /// Saves what the next backups share, and forgets that set at once.
    fn keep_forgetting(&self, next: &AtomicUsize) {
        let archive = self.nearest();
        for round in 0..self.forgets {
            let mut tree = next.load(Ordering::Relaxed);
            // Spreads the rounds over the backups.
            for _ in 0..500 {
                if tree < round * BACKUPS / self.forgets {
                    thread::sleep(Duration::from_millis(10));
                    tree = next.load(Ordering::Relaxed);
                }
            }
            let source = format!("{}/shared", (tree + 1).min(BACKUPS - 1));
            let saved = self.on("owner", &format!("sis backup {source} {archive} --json")).exits(0);
            let forget = || self.on("owner", &format!("sis forget {archive} {} --grace 0", saved.json()["set"]));
            // It may meet the set of a backup that the last round has robbed, just before that backup deletes it.
            let outcome = (0..20).map(|_| forget()).find(|outcome| outcome.code != Some(4));
            outcome.expect("the damage stays").exits(0);
        }
    }

    fn on(&self, machine: &str, command: &str) -> Outcome {
        let run = || self.place.run(&format!("XDG_CACHE_HOME=$PWD/cache-{machine} {command}"));
        // Local writers and `sis serve` take turns by a lock, and do not wait for it.
        let is_locked_out = |outcome: &Outcome| outcome.code == Some(1) && outcome.stderr.contains("archive is locked");
        let mut outcome = run();
        for _ in 0..600 {
            if self.ways.contains(&Backend::Ssh) && is_locked_out(&outcome) {
                thread::sleep(Duration::from_millis(100));
                outcome = run();
            }
        }
        outcome
    }
}
