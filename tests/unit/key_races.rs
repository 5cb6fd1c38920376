//! Two changes of the keys at once, without a lock, in every order of their writes.

use std::sync::mpsc::channel;
use std::sync::{Arc, Mutex};

use super::archives::config;
use super::memory_backend::Memory;
use crate::archive::Unlock;
use crate::archive::format::WrappedKey;
use crate::archive::format::name::Name;
use crate::archive::objects::{Config, Key, Keys, Purpose, Unlocked, key_id};
use crate::error::{ArchiveError, Error, Result};
use crate::parallel::lock;

/// Nothing here unwraps a key, so they need not be real.
fn with_keys(count: u8) -> (Memory, Config) {
    let (memory, mut config) = (Memory::new(2), config(2));
    let key = |number| WrappedKey { memory_kib: 8, passes: 1, salt: [number; 16], sealed: vec![number; 72] };
    config.keys = (0..count).map(key).collect();
    config.replace(&config, &memory.objects(Purpose::Rewrite)).unwrap();
    (memory, config)
}

fn with_first_key<T>(memory: &Memory, config: &Config, work: impl FnOnce(Keys) -> Result<T>) -> Result<T> {
    let own = Unlocked { key: Key::random(), passphrase: b"own".to_vec().into(), slot: 0 };
    work(Keys { objects: &memory.objects(Purpose::Rewrite), config, own: &own, dry_run: false })
}

#[test]
fn of_two_removals_at_once_none_is_reported_as_done_and_lost() {
    let mut conflicts = 0;
    // Each bit says which of the two takes its next step: its start, or a write and what it reads after that.
    for schedule in 0..256 {
        let (memory, config) = with_keys(3);
        let outcomes = std::thread::scope(|scope| {
            let rivals = [1, 2].map(|slot| {
                let ((go, turns), (arrive, arrivals)) = (channel(), channel());
                let turns = Mutex::new(turns);
                let wait = Arc::new(move |_: &str| {
                    arrive.send(()).unwrap();
                    lock(&turns).recv().unwrap()
                });
                let (mut memory, config) = (memory.clone(), &config);
                memory.before_write = Some(wait.clone());
                let thread = scope.spawn(move || {
                    wait("");
                    with_first_key(&memory, config, |keys| keys.remove(&key_id(&config.keys[slot])))
                });
                arrivals.recv().unwrap();
                (go, arrivals, thread)
            });
            for rival in (0..8).map(|step| schedule >> step & 1).chain([0; 4]).chain([1; 4]) {
                let (go, arrivals, _) = &rivals[rival];
                // Both fail once that one has ended.
                let _ = (go.send(()), arrivals.recv());
            }
            rivals.map(|(.., thread)| thread.join().unwrap())
        });
        let objects = memory.objects(Purpose::Rewrite);
        let copies =
            [Name::Config, Name::SpareConfig].map(|name| Config::decode(&objects.get(name).unwrap().unwrap().0));
        for (slot, outcome) in (1..).zip(outcomes) {
            match outcome {
                Ok(()) => {
                    assert!(copies.iter().flatten().all(|it| !it.keys.contains(&config.keys[slot])), "{schedule}")
                }
                Err(Error::Archive { problem: ArchiveError::KeysChangedMeanwhile { .. }, .. }) => conflicts += 1,
                Err(error) => panic!("{schedule}: {error}"),
            }
        }
        assert!(copies.iter().all(|copy| copy.as_ref().unwrap().keys[0] == config.keys[0]));
    }
    assert!((256..512).contains(&conflicts), "{conflicts}");
}

#[test]
fn no_config_gets_more_keys_than_a_reader_takes() {
    let new = Unlock::with(b"new".to_vec().into());
    let (memory, config) = with_keys(15);
    with_first_key(&memory, &config, |keys| keys.add(&new)).unwrap();
    assert_eq!(
        Config::decode(&memory.objects(Purpose::Read).get(Name::Config).unwrap().unwrap().0).unwrap().keys.len(),
        16
    );
    let (memory, config) = with_keys(16);
    let refused = with_first_key(&memory, &config, |keys| keys.add(&new));
    assert!(matches!(refused, Err(Error::Archive { problem: ArchiveError::TooManyKeys { .. }, .. })));
}
