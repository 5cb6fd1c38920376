//! Named objects, each in its envelope and under its seal; the config that holds the key; and the local cache.

mod cache;
pub mod claims;
mod config;
mod copies;
pub mod founding;
mod keys;
mod seal;
mod store;

pub use cache::{cache_directory, disable_cache, is_cache_disabled};
pub use config::{Config, Configs, DEFAULT_PARITY, Unlock, Unlocked};
pub use keys::{Keys, key_id};
pub use seal::{Key, Sealer, Secret};
pub use store::{Object, Objects, Purpose};
