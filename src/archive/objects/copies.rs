//! Copies of what was fetched from a remote back end or sent to it, still under their seals. They are kept in memory,
//! so that a command fetches nothing twice, and in the cache for the next command.

use std::io::{Read, Write};
use std::sync::{Arc, Mutex};

use lru::LruCache;

use super::cache::Cache;
use crate::archive::format::MAX_DECODED;
use crate::parallel::lock;

/// How many bytes are kept in memory.
const IN_MEMORY: usize = 24 << 20;
/// What a copy takes in memory beside its bytes.
const PER_COPY: usize = 256;

/// Of a file in the cache, with its checksum. A block at the highest level is within it.
const LONGEST: usize = MAX_DECODED / 2;

/// Where a copy may be taken from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    ThisCommand,
    Cache,
}

struct InMemory {
    copies: LruCache<String, Arc<[u8]>>,
    bytes: usize,
}

/// A key names an object with its length and tag, so a copy is found only while the listing proves it the same.
pub struct Copies {
    recent: Mutex<InMemory>,
    pub cache: Option<Cache>,
}

impl Copies {
    pub fn new(cache: Option<Cache>) -> Self {
        Self { recent: Mutex::new(InMemory { copies: LruCache::unbounded(), bytes: 0 }), cache }
    }

    pub fn get(&self, key: &str, reach: Reach) -> Option<Vec<u8>> {
        if let Some(copy) = lock(&self.recent).copies.get(key) {
            return Some(copy.to_vec());
        }
        let file = self.cache.as_ref().filter(|_| reach == Reach::Cache)?.open(key)?;
        let mut bytes = Vec::new();
        file.take(LONGEST as u64).read_to_end(&mut bytes).ok()?;
        let (copy, sum) = bytes.split_last_chunk()?;
        if checksum(key, copy) != *sum {
            tracing::debug!(key, "a file of the cache is damaged");
            return None;
        }
        bytes.truncate(copy.len());
        Some(bytes)
    }

    pub fn put(&self, key: &str, bytes: &[u8]) {
        self.remember(key, bytes);
        self.write(key, bytes);
    }

    /// For file data. It goes only to the cache, and leaves room there for what every command needs.
    pub fn put_bulk(&self, key: &str, bytes: &[u8]) {
        if bytes.len() <= LONGEST - 32 && self.cache.as_ref().is_some_and(|it| it.is_below_half(bytes.len() as u64)) {
            self.write(key, bytes);
        }
    }

    fn write(&self, key: &str, bytes: &[u8]) {
        let Some(cache) = &self.cache else { return };
        let Some(mut file) = cache.begin(bytes.len() as u64) else { return };
        if file.write_all(bytes).and_then(|()| file.write_all(&checksum(key, bytes))).is_ok() {
            cache.keep(key, file);
        }
    }

    fn remember(&self, key: &str, bytes: &[u8]) {
        let recent = &mut *lock(&self.recent);
        if recent.copies.put(key.to_owned(), bytes.into()).is_none() {
            recent.bytes += bytes.len() + PER_COPY;
        }
        while recent.bytes > IN_MEMORY
            && let Some((_, oldest)) = recent.copies.pop_lru()
        {
            recent.bytes = recent.bytes.saturating_sub(oldest.len() + PER_COPY);
        }
    }
}

fn checksum(key: &str, bytes: &[u8]) -> [u8; 32] {
    *blake3::Hasher::new().update(bytes).update(key.as_bytes()).finalize().as_bytes()
}
