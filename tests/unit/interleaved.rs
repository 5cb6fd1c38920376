//! Two writers in a forced order: the first stops before one of its requests, the second goes on up to one of its own,
//! the first ends, and then the second.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex};
use std::time::Duration;

use super::archives::{entry, file_in, origin, root};
use super::deltas::{assert_sound, files, forget_sets, noise, restored};
use super::fuzzer::Dice;
use super::memory_backend::Memory;
use crate::archive::blobs::condemned::condemn;
use crate::archive::blobs::index::list_packs;
use crate::archive::format::name::Name;
use crate::archive::objects::{Config, Configs, Purpose, founding};
use crate::archive::sets::numbers;
use crate::archive::{Access, Owners, Settings};
use crate::error::{ArchiveError, Error, Result};
use crate::parallel::lock;

/// A request that is never made.
const NEVER: usize = usize::MAX;

#[derive(Default)]
struct Stage(Mutex<u8>, Condvar);

impl Stage {
    fn reach(&self, stage: u8) {
        let mut now = lock(&self.0);
        *now = stage.max(*now);
        self.1.notify_all();
    }

    fn wait_for(&self, stage: u8) {
        drop(self.1.wait_while(lock(&self.0), |now| *now < stage).unwrap());
    }
}

/// Reaches its stage even if the writer panics.
struct OnEnd<'a>(&'a Stage, u8);

impl Drop for OnEnd<'_> {
    fn drop(&mut self) {
        self.0.reach(self.1);
    }
}

/// From its request number `stop` on, a writer waits for the stage after this one.
fn stopping(memory: &Memory, stop: usize, stages: &Arc<Stage>, stage: u8) -> Memory {
    let (mut memory, stages, requests) = (memory.clone(), stages.clone(), AtomicUsize::new(0));
    memory.before_request = Some(Arc::new(move |_| {
        if requests.fetch_add(1, Ordering::Relaxed) >= stop {
            stages.reach(stage);
            stages.wait_for(stage + 1);
        }
    }));
    memory
}

fn interleave<A, B: Send>(
    (first, first_stop): (&Memory, usize),
    (second, second_stop): (&Memory, usize),
    run_first: impl FnOnce(&Memory) -> A,
    run_second: impl FnOnce(&Memory) -> B + Send,
) -> (A, B) {
    let stages = Arc::new(Stage::default());
    std::thread::scope(|scope| {
        let other = scope.spawn(|| {
            let _end = OnEnd(&stages, 2);
            stages.wait_for(1);
            run_second(&stopping(second, second_stop, &stages, 2))
        });
        let end = OnEnd(&stages, 3);
        let own = run_first(&stopping(first, first_stop, &stages, 1));
        drop(end);
        (own, other.join().unwrap())
    })
}

fn requests_of<T>(memory: &Memory, run: impl FnOnce(&Memory) -> T) -> usize {
    let (mut memory, requests) = (memory.copy(), Arc::new(AtomicUsize::new(0)));
    let counter = requests.clone();
    memory.before_request = Some(Arc::new(move |_| _ = counter.fetch_add(1, Ordering::Relaxed)));
    run(&memory);
    requests.load(Ordering::Relaxed)
}

/// The second writer runs whole before each request of the first, and some orders are drawn by chance. They are tried
/// side by side, as a writer may wait for seconds for one that stands still.
fn in_many_orders(first_requests: usize, second_requests: usize, drawn: usize, trial: impl Fn(usize, usize) + Sync) {
    let mut dice = Dice(13);
    let drawn = Vec::from_iter((0..drawn).map(|_| (dice.below(first_requests), dice.below(second_requests))));
    std::thread::scope(|scope| {
        for (first, second) in (0..first_requests).map(|first| (first, NEVER)).chain(drawn) {
            let (thread, trial) = (std::thread::Builder::new().name(format!("stops {first} and {second}")), &trial);
            thread.spawn_scoped(scope, move || trial(first, second)).unwrap();
        }
    });
}

/// The same objects, for a writer with the lock, or for one that has neither that nor an exclusive create.
fn reached(memory: &Memory, has_lock: bool) -> Memory {
    let mut memory = memory.clone();
    (memory.is_remote, memory.overwrites) = (!has_lock, !has_lock);
    memory
}

fn content(seed: usize) -> Vec<u8> {
    noise(seed, 3000)
}

fn back_up(memory: &Memory, seeds: &[usize]) -> Result<u64> {
    let settings = Settings { level: 1, ..Settings::default() };
    let added = memory.open(Purpose::Add).write_set(&settings, origin(0), |writer, list| {
        list.push(0, &root().1)?;
        seeds.iter().try_for_each(|&seed| list.push(1, &entry(&seed.to_string(), file_in(writer, &content(seed)))))?;
        Ok(Owners::default())
    });
    added.map(|added| added.set.number)
}

#[track_caller]
fn assert_holds(memory: &Memory, set: u64, seeds: &[usize]) {
    let expected = seeds.iter().flat_map(|&seed| files(&[(&seed.to_string(), &content(seed))])).collect();
    assert!(restored(&memory.open(Purpose::Read), set) == (expected, 0), "set {set}");
}

fn assert_each_backup_has_its_set(locks: [bool; 2]) {
    let [first, second] = locks.map(|it| requests_of(&reached(&Memory::new(2), it), |it| back_up(it, &[1])));
    in_many_orders(first, second, 40, |first, second| {
        let memory = Memory::new(2);
        let [a, b] = &locks.map(|has_lock| reached(&memory, has_lock));
        let (one, two) = interleave((a, first), (b, second), |it| back_up(it, &[1]), |it| back_up(it, &[2]));
        let sets = [one.unwrap(), two.unwrap()];
        assert_sound(&memory);
        forget_sets(&memory, &[], Duration::ZERO);
        assert_holds(&memory, sets[0], &[1]);
        assert_holds(&memory, sets[1], &[2]);
        assert_sound(&memory);
    });
}

#[test]
fn two_backups_that_cannot_create_exclusively_each_keep_their_set() {
    assert_each_backup_has_its_set([false, false]);
}

#[test]
fn a_backup_with_a_claim_and_one_that_creates_exclusively_each_keep_their_set() {
    std::thread::scope(|scope| {
        scope.spawn(|| assert_each_backup_has_its_set([true, false]));
        assert_each_backup_has_its_set([false, true]);
    });
}

#[test]
fn a_number_that_a_dead_writer_claimed_is_passed_over_and_is_no_lost_set() {
    for has_lock in [false, true] {
        let memory = reached(&Memory::new(2), has_lock);
        memory.objects(Purpose::Add).put_empty(Name::Claim(1, [0; 8])).unwrap();
        assert_eq!([1, 2].map(|seed| back_up(&memory, &[seed]).unwrap()), [2, 3]);
        assert!(forget_sets(&memory, &[2], Duration::ZERO).damage.is_none());
        assert_sound(&memory);
        memory.objects(Purpose::Rewrite).delete([Name::Set(3), Name::SpareSet(3)]).unwrap();
        assert_eq!(memory.open(Purpose::Read).sets().unwrap().damaged, [3]);
    }
}

#[test]
fn of_two_that_make_an_archive_at_once_none_adds_a_set_under_a_config_that_does_not_hold() {
    let make = |memory: &Memory| {
        let (objects, own) = (memory.objects(Purpose::Add), Config::plain(0));
        let found = || Configs::read(&objects, Access::Add).unwrap().unwrap().newest().clone();
        let config = if founding::found(&objects, &own).unwrap() { own } else { found() };
        match back_up(&memory.with_config(config.clone()), &[1]) {
            Err(Error::Archive { problem: ArchiveError::MadeAnew, .. }) => None,
            other => Some(other.map(|_| config).unwrap()),
        }
    };
    in_many_orders(8, 8, 24, |first, second| {
        let memory = reached(&Memory::new(2), false);
        memory.objects(Purpose::Rewrite).delete([Name::Config]).unwrap();
        let (one, two) = interleave((&memory, first), (&memory, second), make, make);
        let configs = Configs::read(&memory.objects(Purpose::Read), Access::Read).unwrap().unwrap();
        let used = Vec::from_iter(one.into_iter().chain(two));
        assert!(!used.is_empty() && used.iter().all(|config| config == configs.newest()));
    });
}

/// Two sets are forgotten while a backup uses their contents. One pack is then unused, and one is repacked.
fn assert_forget_spares_a_backup_without_the_lock(is_backup_first: bool) {
    let start = Memory::new(2);
    for seeds in [&[1][..], &[2, 3], &[3]] {
        back_up(&start, seeds).unwrap();
    }
    let backup = |memory: &Memory| back_up(memory, &[1, 2, 4]);
    let forget = |memory: &Memory| assert!(forget_sets(memory, &[1, 2], Duration::ZERO).damage.is_none());
    let mut requests = [requests_of(&reached(&start, false), backup), requests_of(&start, forget)];
    requests.rotate_left(usize::from(!is_backup_first));
    let (saved, failed) = (AtomicUsize::new(0), AtomicUsize::new(0));
    in_many_orders(requests[0], requests[1], 80, |first, second| {
        let local = &start.copy();
        let remote = &reached(local, false);
        let outcome = match is_backup_first {
            true => interleave((remote, first), (local, second), backup, forget).0,
            false => interleave((local, first), (remote, second), forget, backup).1,
        };
        let sets = Vec::from_iter(local.open(Purpose::Read).sets().unwrap().numbers());
        match outcome {
            Ok(set) => {
                assert_holds(local, set, &[1, 2, 4]);
                saved.fetch_add(1, Ordering::Relaxed)
            }
            Err(error) => {
                assert!(matches!(error, Error::Archive { problem: ArchiveError::Outrun, .. }), "{error}");
                assert_eq!(sets, [3]);
                failed.fetch_add(1, Ordering::Relaxed)
            }
        };
        assert_holds(local, 3, &[3]);
    });
    assert!(saved.into_inner() > 0 && failed.into_inner() > 0, "one outcome was never met");
}

#[test]
fn a_backup_without_the_lock_fails_or_is_whole_when_a_forget_with_it_comes_between() {
    assert_forget_spares_a_backup_without_the_lock(true);
}

#[test]
fn a_backup_without_the_lock_fails_or_is_whole_when_it_comes_between_the_steps_of_a_forget() {
    assert_forget_spares_a_backup_without_the_lock(false);
}

#[test]
fn a_pack_that_another_forget_condemns_meanwhile_is_not_deleted_under_a_new_set() {
    let start = Memory::new(2);
    back_up(&start, &[1]).unwrap();
    let packs = BTreeSet::from_iter(list_packs(&start.objects(Purpose::Read)).unwrap().into_keys());
    back_up(&start, &[2]).unwrap();
    numbers::remove(&start.objects(Purpose::Rewrite), &[1], 0).unwrap();
    let forget = |memory: &Memory| drop(forget_sets(memory, &[], Duration::ZERO));
    in_many_orders(requests_of(&start, forget), 1, 0, |first, second| {
        let local = &start.copy();
        let others = |memory: &Memory| {
            let set = back_up(memory, &[1]);
            condemn(&memory.objects(Purpose::Rewrite), &packs, 0).and(set)
        };
        let ((), set) = interleave((local, first), (&reached(local, false), second), forget, others);
        assert_holds(local, set.unwrap(), &[1]);
    });
}

#[test]
fn format_1_is_not_changed_past_a_lock_that_cannot_be_seen() {
    let mut memory = Memory::new(1);
    memory.overwrites = true;
    let forgotten = memory.open(Purpose::Rewrite).forget(&Default::default()).map(drop);
    for outcome in [forgotten, memory.open(Purpose::Check).repair(None).map(drop)] {
        assert!(matches!(outcome, Err(Error::Archive { problem: ArchiveError::CannotClaim { .. }, .. })));
    }
}

#[test]
fn a_writer_that_never_sees_its_own_claim_writes_no_set() {
    let memory = reached(&Memory::new(2), false);
    let (mut lagging, objects) = (memory.clone(), memory.objects(Purpose::Rewrite));
    lagging.before_request = Some(Arc::new(move |name| {
        if name == "claims/" {
            objects.delete(objects.list(name).unwrap().into_iter().map(|claim| claim.name)).unwrap();
        }
    }));
    assert!(matches!(back_up(&lagging, &[1]), Err(Error::Archive { problem: ArchiveError::ListingsLag, .. })));
    assert!(memory.open(Purpose::Read).sets().unwrap().numbers().is_empty());
}
