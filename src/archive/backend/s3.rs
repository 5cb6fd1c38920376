//! The object store back end. It is async inside, and each call blocks its own thread.
//!
//! Only a missing object is a `NotFound` error. A missing bucket or a dead connection must never pass for one.

mod client;
mod connection;
mod credentials;
mod failure;
mod profile;
mod retry;
mod settings;
mod transport;
mod window;

use std::io;
use std::ops::Range;
use std::sync::Mutex;

use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::AmazonS3;
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt, PutMode, PutPayload};
use tokio::runtime::Runtime;

use super::contract::{Abilities, Backend, LOCK, RawObject, Tag, Verify};
use crate::parallel::{self, lock};
use crate::tree::create::not_kept;
use client::Clients;
use failure::Failure;
use retry::Retries;

/// Requests for small objects mostly wait, so many are made at once.
const REQUESTS: usize = 32;
/// The most keys that one request may delete.
const DELETE_BATCH: usize = 1000;

pub struct S3Backend {
    clients: Clients,
    /// Empty, or ends in `/`.
    prefix: String,
    retries: Retries,
    /// Whether the server honours `If-None-Match`, once that has been tried.
    is_exclusive: Mutex<Option<bool>>,
    runtime: Runtime,
}

/// An object that is ready to be sent, as often as it takes.
struct Upload {
    key: Path,
    payload: PutPayload,
    client: AmazonS3,
}

impl Upload {
    async fn send(&self, mode: PutMode) -> Result<Tag, Failure> {
        Ok(self.client.put_opts(&self.key, self.payload.clone(), mode.into()).await?.e_tag)
    }
}

impl S3Backend {
    /// Takes `s3://bucket/prefix`, the `AWS_*` variables and a profile. The server gets no request yet.
    pub fn open(url: &str) -> io::Result<Self> {
        let (bucket, prefix) = settings::split(url)?;
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        Ok(Self {
            retries: Retries::new(url, settings::attempts()?),
            clients: Clients::new(settings::builder(bucket, &runtime)?)?,
            prefix,
            is_exclusive: Mutex::new(None),
            runtime,
        })
    }

    fn key(&self, name: &str) -> io::Result<Path> {
        Path::parse(format!("{}{name}", self.prefix)).map_err(io::Error::other)
    }

    /// Repeats `request` while it fails in a way that may pass. It is told whether it has been tried before.
    fn retry<T>(&self, request: impl AsyncFn(bool) -> Result<T, Failure>) -> io::Result<T> {
        self.retries.run(|again| self.runtime.block_on(request(again)))
    }

    async fn get(&self, key: &Path, range: Range<u64>) -> Result<Vec<u8>, Failure> {
        // Servers read offsets as signed numbers.
        let range = range.start..range.end.min(i64::MAX as u64);
        if range.is_empty() {
            // The answer to a HEAD has no body, which alone tells a missing object from a proxy's 404.
            return Box::pin(self.get(key, 0..1)).await.map(|_| Vec::new());
        }
        let options = GetOptions { range: Some(range.into()), ..GetOptions::default() };
        let reply = match self.clients.plain.get_opts(key, options).await.map_err(Failure::from) {
            Err(Failure::PastTheEnd) => return Ok(Vec::new()),
            other => other?,
        };
        let length = reply.range.end - reply.range.start;
        // The body is one piece, which changes hands without a copy.
        let bytes = object_store::collect_bytes(reply.into_stream(), None).await?;
        if bytes.len() as u64 == length {
            Ok(bytes.into())
        } else {
            Err(Failure::Passing("a reply had the wrong length".into()))
        }
    }

    fn upload(&self, name: &str, bytes: &[u8]) -> io::Result<Upload> {
        Ok(Upload { key: self.key(name)?, payload: bytes.to_vec().into(), client: self.clients.to_upload(bytes)? })
    }

    async fn holds(&self, key: &Path, bytes: &[u8]) -> Result<bool, Failure> {
        Ok(self.get(key, 0..bytes.len() as u64 + 1).await? == bytes)
    }

    /// A server may ignore the condition on a write, and the archive may have been copied here from one that does not.
    /// So an empty object is created until that is refused. It stays, which needs no right to delete.
    fn try_conditions(&self) -> io::Result<bool> {
        let upload = self.upload(LOCK, &[])?;
        self.retry(async |_| {
            for _ in 0..2 {
                match upload.send(PutMode::Create).await {
                    Err(Failure::Taken) => return Ok(true),
                    Err(Failure::NotImplemented) => return Ok(false),
                    other => other?,
                };
            }
            Ok(false)
        })
    }

    fn delete_together(&self, keys: &[Path]) -> io::Result<()> {
        let client = self.clients.to_delete_many()?;
        keys.chunks(DELETE_BATCH).try_for_each(|batch| {
            let deleted = client.delete_stream(stream::iter(batch.to_vec()).map(Ok).boxed()).try_collect::<Vec<_>>();
            self.runtime.block_on(deleted).map(drop).map_err(|error| Failure::from(error).into_error())
        })
    }

    fn delete_singly(&self, keys: &[Path]) -> io::Result<()> {
        let delete = |key: &Path| {
            self.retry(async |_| match self.clients.plain.delete(key).await.map_err(Failure::from) {
                Err(Failure::Missing) => Ok(()),
                other => other,
            })
        };
        keys.chunks(REQUESTS).try_for_each(|keys| {
            let outcomes = parallel::map_on(REQUESTS, keys, |key| Ok(delete(key))).map_err(io::Error::other)?;
            outcomes.into_iter().collect()
        })
    }

    fn verify(&self, key: &Path, bytes: &[u8], verify: Verify) -> io::Result<()> {
        // The lengths of a backup's packs are confirmed together, by listing them.
        let is_kept = verify == Verify::Length
            || self.retry(async |_| match self.holds(key, bytes).await {
                Err(Failure::Missing) => Ok(false),
                other => other,
            })?;
        if is_kept { Ok(()) } else { Err(not_kept()) }
    }
}

impl Backend for S3Backend {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        let key = self.key(prefix)?;
        self.retry(async |_| {
            let mut listed = Vec::new();
            let mut pages = self.clients.plain.list(Some(&key));
            while let Some(object) = pages.try_next().await? {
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
        if *lock(&self.is_exclusive) == Some(false) {
            return self.replace(name, bytes, verify);
        }
        let upload = self.upload(name, bytes)?;
        let created = self.retry(async |again| match upload.send(PutMode::Create).await {
            // An earlier attempt may have arrived, and only its reply been lost.
            Err(Failure::Taken) if again && self.holds(&upload.key, bytes).await? => Ok(None),
            other => other,
        });
        match created {
            // Not every command tries the server first.
            Err(error) if error.kind() == io::ErrorKind::Unsupported && !self.creates_exclusively()? => {
                self.replace(name, bytes, verify)
            }
            Err(error) => Err(error),
            Ok(tag) => self.verify(&upload.key, bytes, verify).map(|()| tag),
        }
    }

    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        let upload = self.upload(name, bytes)?;
        let tag = self.retry(async |_| upload.send(PutMode::Overwrite).await)?;
        self.verify(&upload.key, bytes, verify).map(|()| tag)
    }

    fn creates_exclusively(&self) -> io::Result<bool> {
        let mut known = lock(&self.is_exclusive);
        match *known {
            Some(answer) => Ok(answer),
            None => Ok(*known.insert(self.try_conditions()?)),
        }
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
