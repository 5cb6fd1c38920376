//! The object store back end. The only async code is here, and each call blocks its own thread.
//!
//! Only a missing object is a `NotFound` error. A missing bucket or a dead connection must never pass for one.

mod failure;
mod settings;

use std::io;
use std::ops::Range;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload};
use tokio::runtime::Runtime;

use super::contract::{Abilities, Backend, LOCK, RawObject, Tag, Verify};
use crate::parallel;
use crate::tree::create::not_kept;
use failure::Failure;
use settings::Deletes;

/// The pause before the second attempt. Each later one is twice as long.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// How long the server may be silent.
const PATIENCE: Duration = Duration::from_secs(60);
/// An upload shows no progress, so it is given time for this many bytes a second.
const SLOWEST_UPLOAD: u64 = 20_000;
/// Requests for small objects mostly wait, so many are made at once.
const REQUESTS: usize = 32;
/// The most keys that one request may delete.
const DELETE_BATCH: usize = 1000;

pub struct S3Backend {
    store: AmazonS3,
    bucket: String,
    /// Empty, or ends in `/`.
    prefix: String,
    attempts: u32,
    runtime: Runtime,
}

impl S3Backend {
    /// Takes `s3://bucket/prefix` and the `AWS_*` variables. No request is made yet.
    pub fn open(url: &str) -> io::Result<Self> {
        let (bucket, prefix) = settings::split(url)?;
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        Ok(Self {
            store: settings::client(bucket, Deletes::Singly)?,
            bucket: bucket.into(),
            prefix,
            attempts: settings::attempts()?,
            runtime,
        })
    }

    fn key(&self, name: &str) -> io::Result<Path> {
        Path::parse(format!("{}{name}", self.prefix)).map_err(io::Error::other)
    }

    /// Repeats `request` while it fails in a way that may pass. It is told whether it has been tried before.
    fn retry<T>(&self, request: impl AsyncFn(bool) -> Result<T, Failure>) -> io::Result<T> {
        let mut attempt = 1;
        loop {
            match self.runtime.block_on(request(attempt > 1)) {
                Ok(result) => return Ok(result),
                Err(failure) if failure.may_pass() && attempt < self.attempts => {}
                Err(failure) => return Err(failure.into_error(attempt)),
            }
            // Machines that were turned away together should not come back together.
            let jitter = 1.0 - f64::from(getrandom::u32().unwrap_or(0)) / f64::from(u32::MAX) / 2.0;
            std::thread::sleep((FIRST_PAUSE * (1 << (attempt - 1).min(8))).mul_f64(jitter));
            attempt += 1;
        }
    }

    async fn get(&self, key: &Path, range: Range<u64>) -> Result<Vec<u8>, Failure> {
        // Servers read offsets as signed numbers.
        let range = range.start..range.end.min(i64::MAX as u64);
        if range.is_empty() {
            // The answer to a HEAD has no body, which alone tells a missing object from a proxy's 404.
            return Box::pin(self.get(key, 0..1)).await.map(|_| Vec::new());
        }
        let options = GetOptions { range: Some(range.into()), ..GetOptions::default() };
        let reply = match within(PATIENCE, self.store.get_opts(key, options)).await {
            Err(Failure::PastTheEnd) => return Ok(Vec::new()),
            other => other?,
        };
        let length = (reply.range.end - reply.range.start) as usize;
        let mut bytes = Vec::with_capacity(length.min(64 << 20));
        let mut body = reply.into_stream();
        while let Some(part) = within(PATIENCE, body.try_next()).await? {
            bytes.extend_from_slice(&part);
            if bytes.len() > length {
                break;
            }
        }
        if bytes.len() == length { Ok(bytes) } else { Err(Failure::Passing("a reply had the wrong length".into())) }
    }

    async fn put(&self, key: &Path, payload: &PutPayload, mode: PutMode) -> Result<Tag, Failure> {
        let time = PATIENCE + Duration::from_secs(payload.content_length() as u64 / SLOWEST_UPLOAD);
        within(time, self.store.put_opts(key, payload.clone(), mode.into())).await.map(|reply| reply.e_tag)
    }

    async fn holds(&self, key: &Path, payload: &PutPayload) -> Result<bool, Failure> {
        let found = self.get(key, 0..payload.content_length() as u64 + 1).await?;
        Ok(found.iter().eq(payload.iter().flat_map(|part| part.iter())))
    }

    fn delete_together(&self, keys: &[Path]) -> io::Result<()> {
        let store = settings::client(&self.bucket, Deletes::Together)?;
        keys.chunks(DELETE_BATCH).try_for_each(|batch| {
            let deleted = store.delete_stream(stream::iter(batch.to_vec()).map(Ok).boxed()).try_collect::<Vec<_>>();
            self.runtime.block_on(within(PATIENCE, deleted)).map(drop).map_err(|failure| failure.into_error(1))
        })
    }

    fn delete_singly(&self, keys: &[Path]) -> io::Result<()> {
        let delete = |key: &Path| {
            self.retry(async |_| match within(PATIENCE, self.store.delete(key)).await {
                Err(Failure::Missing) => Ok(()),
                other => other,
            })
        };
        keys.chunks(REQUESTS).try_for_each(|keys| {
            let outcomes = parallel::map_on(REQUESTS, keys, |key| Ok(delete(key))).map_err(io::Error::other)?;
            outcomes.into_iter().collect()
        })
    }

    fn verify(&self, key: &Path, payload: &PutPayload, verify: Verify) -> io::Result<()> {
        // The lengths of a backup's packs are confirmed together, by listing them.
        let is_kept = verify == Verify::Length
            || self.retry(async |_| match self.holds(key, payload).await {
                Err(Failure::Missing) => Ok(false),
                other => other,
            })?;
        if is_kept { Ok(()) } else { Err(not_kept()) }
    }
}

async fn within<T>(time: Duration, request: impl Future<Output = object_store::Result<T>>) -> Result<T, Failure> {
    match tokio::time::timeout(time, request).await {
        Ok(result) => result.map_err(|error| Failure::of(&error)),
        Err(_) => Err(Failure::Passing(format!("the server gave no answer in {} seconds", time.as_secs()))),
    }
}

impl Backend for S3Backend {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        let key = self.key(prefix)?;
        self.retry(async |_| {
            let mut listed = Vec::new();
            let mut pages = self.store.list(Some(&key));
            while let Some(object) = within(PATIENCE, pages.try_next()).await? {
                // Consoles make an empty object for a "folder", which is listed under the folder's own name.
                let name = object.location.as_ref().strip_prefix(&self.prefix).filter(|name| name.starts_with(prefix));
                listed.extend(name.map(|name| RawObject {
                    name: name.to_owned(),
                    length: object.size,
                    tag: object.e_tag.clone(),
                }));
            }
            Ok(listed)
        })
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let key = self.key(name)?;
        self.retry(async |_| self.get(&key, range.clone()).await)
    }

    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        let (key, payload) = (self.key(name)?, PutPayload::from(bytes.to_vec()));
        let tag = self.retry(async |again| match self.put(&key, &payload, PutMode::Create).await {
            // An earlier attempt may have arrived, and only its reply been lost.
            Err(Failure::Taken) if again && self.holds(&key, &payload).await? => Ok(None),
            other => other,
        })?;
        self.verify(&key, &payload, verify).map(|()| tag)
    }

    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        let (key, payload) = (self.key(name)?, PutPayload::from(bytes.to_vec()));
        let tag = self.retry(async |_| self.put(&key, &payload, PutMode::Overwrite).await)?;
        self.verify(&key, &payload, verify).map(|()| tag)
    }

    /// A server that ignores the condition on a write would let one machine's set replace another's without a word,
    /// and the archive may have been copied here from one that does not. So an empty object is created until that is
    /// refused. It stays, which needs no right to delete and makes one request do from then on.
    fn creates_exclusively(&self) -> io::Result<bool> {
        let (key, nothing) = (self.key(LOCK)?, PutPayload::new());
        for _ in 0..2 {
            let is_refused = self.retry(async |_| match self.put(&key, &nothing, PutMode::Create).await {
                Err(Failure::Taken) => Ok(true),
                Ok(_) | Err(Failure::NotImplemented) => Ok(false),
                Err(other) => Err(other),
            })?;
            if is_refused {
                return Ok(true);
            }
        }
        // If it may not be deleted, it does no harm.
        let _ = self.delete(&[LOCK.to_owned()]);
        Ok(false)
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        let keys: Vec<Path> = names.iter().map(|name| self.key(name)).collect::<io::Result<_>>()?;
        // Some servers lack the request for many keys. Whatever it fails with, single ones work or give the true cause.
        if keys.len() > 1 && self.delete_together(&keys).is_ok() { Ok(()) } else { self.delete_singly(&keys) }
    }

    /// A write is durable once the server has answered it.
    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn abilities(&self) -> Abilities {
        Abilities { has_lock: false, is_remote: true, requests: REQUESTS, ..Abilities::local() }
    }
}
