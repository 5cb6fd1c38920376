//! The config of both formats, with its keys.

use crate::archive::Access;
use crate::archive::format::name::Name;
use crate::archive::format::{VERSION, WrappedKey};
use crate::archive::objects::{Config, Configs, Key, Purpose};
use crate::unit::archives::config;
use crate::unit::fuzzer;
use crate::unit::memory_backend::Memory;

#[test]
fn a_forged_config_is_refused_or_within_its_limits() {
    let key = WrappedKey { memory_kib: 8, passes: 1, salt: [5; 16], sealed: vec![6; 72] };
    let samples = [(1, 0), (1, 1), (2, 0), (2, 1), (2, 2), (2, 17)].map(|(format, keys)| {
        let mut sample = config(format);
        sample.keys = vec![key.clone(); keys];
        sample.id = sample.id.and(Some([7; 16]));
        sample.encode()
    });
    let objects = Memory::new(VERSION).objects(Purpose::Add);
    fuzzer::run(3000, |dice| {
        let mut bytes = dice.pick(&samples).clone();
        dice.mutate(&mut bytes);
        objects.put(Name::Config, bytes, 0).unwrap();
        let Ok(Some(configs)) = Configs::read(&objects, Access::Write) else { return false };
        let config @ Config { settings, keys, id, .. } = configs.newest();
        assert!(settings.version <= VERSION && settings.parity <= 100 && settings.required | settings.read_only == 0);
        assert!(keys.len() <= 16 && id.is_some() == (settings.version == 2));
        assert_eq!(Config::decode(&config.encode()).as_ref(), Some(config));
        // The costs between these are allowed, and would only take time.
        let mut quick = keys.iter().filter(|key| !(1000..=512 << 10).contains(&key.memory_kib));
        assert!(quick.all(|key| Key::unwrap(key, b"x", b"").is_err()));
        true
    });
}
