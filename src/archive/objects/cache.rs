//! The local cache: files that only save time. It may be deleted, damaged, shared or impossible to write, so nothing
//! here fails, a file gets its name only when it is whole, and whoever reads one verifies it.

use std::fs::{self, DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::SystemTime;

use tempfile::NamedTempFile;

use crate::text::{hex, unhex};
use crate::tree::disk::free_space;

/// The most that the caches of all archives take together, unless `SIS_CACHE_BYTES` says otherwise.
const DEFAULT_LIMIT: u64 = 10_000_000_000;
/// Tells backup programs that the directory need not be saved.
const CACHEDIR_TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n";
/// How the name of a file starts while it is written.
const UNFINISHED: &str = ".sis-unfinished-";

static IS_DISABLED: AtomicBool = AtomicBool::new(false);

/// Keeps this process from reading or writing the cache, or lets it again.
pub fn disable_cache(is_disabled: bool) {
    IS_DISABLED.store(is_disabled, Ordering::Relaxed);
}

pub fn is_cache_disabled() -> bool {
    IS_DISABLED.load(Ordering::Relaxed)
}

/// Where the caller's cache is or would be.
pub fn cache_directory() -> Option<PathBuf> {
    crate::xdg::directory("XDG_CACHE_HOME", ".cache")
}

/// The part of the cache that belongs to one archive.
pub struct Cache {
    root: PathBuf,
    directory: PathBuf,
    limit: u64,
    /// The bytes that this process has added.
    added: AtomicU64,
}

impl Cache {
    /// Makes nothing yet. `None` if there is to be no cache.
    pub fn of(archive: [u8; 16]) -> Option<Self> {
        let root = cache_directory().filter(|_| !is_cache_disabled())?;
        let limit = std::env::var("SIS_CACHE_BYTES").ok().and_then(|text| text.parse().ok()).unwrap_or(DEFAULT_LIMIT);
        Some(Self { directory: root.join(hex(&archive)), root, limit, added: AtomicU64::new(0) })
    }

    fn path(&self, key: &str) -> PathBuf {
        self.directory.join(hex(&blake3::hash(key.as_bytes()).as_bytes()[..16]))
    }

    /// Opens a file, and marks it as used now.
    pub fn open(&self, key: &str) -> Option<File> {
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let file = File::options().read(true).custom_flags(flags).open(self.path(key)).ok()?;
        file.metadata().ok().filter(|found| found.is_file() && is_own(found))?;
        let _ = file.set_modified(SystemTime::now());
        Some(file)
    }

    /// Whether this process has added at most half of the limit, even after so many more bytes.
    pub fn is_below_half(&self, length: u64) -> bool {
        self.added.load(Ordering::Relaxed).saturating_add(length) <= self.limit / 2
    }

    /// A new file for about `length` bytes, to be given to [`keep`](Self::keep). `None` if there is no room.
    pub fn begin(&self, length: u64) -> Option<NamedTempFile> {
        if self.added.load(Ordering::Relaxed).saturating_add(length) > self.limit {
            return None;
        }
        // Under `sudo` the variables may name another user's directories, which must not get files of root's.
        let nearest = self.directory.ancestors().find_map(|path| fs::metadata(path).ok())?;
        let is_shared_top = nearest.mode() & 0o1000 != 0;
        if !is_own(&nearest) && !is_shared_top {
            return None;
        } else if !self.directory.exists() {
            DirBuilder::new().mode(0o700).recursive(true).create(&self.directory).ok()?;
            let tag = File::options().write(true).create_new(true).mode(0o600).open(self.root.join("CACHEDIR.TAG"));
            let _ = tag.and_then(|mut tag| tag.write_all(CACHEDIR_TAG.as_bytes()));
        }
        let file = NamedTempFile::with_prefix_in(UNFINISHED, &self.directory).ok()?;
        // The cache must not be what fills a disk.
        if free_space(file.as_file()).is_some_and(|free| free / 4 < length.max(1 << 20)) {
            return None;
        }
        self.added.fetch_add(length, Ordering::Relaxed);
        Some(file)
    }

    pub fn keep(&self, key: &str, file: NamedTempFile) {
        if let Err(error) = file.persist(self.path(key)) {
            tracing::debug!(%error, "the cache did not take a file");
        }
    }

    pub fn remove(&self, key: &str) {
        let _ = fs::remove_file(self.path(key));
    }
}

impl Drop for Cache {
    fn drop(&mut self) {
        if *self.added.get_mut() > 0 {
            trim(&self.root, self.limit);
        }
    }
}

fn is_own(found: &fs::Metadata) -> bool {
    found.uid() == rustix::process::geteuid().as_raw()
}

/// Deletes the files that were used longest ago, of any archive, until the rest is within the limit.
fn trim(root: &Path, limit: u64) {
    let entries = |directory: &Path| fs::read_dir(directory).into_iter().flatten().flatten();
    let is_of_an_archive = |entry: &fs::DirEntry| {
        entry.file_name().to_str().and_then(unhex::<16>).is_some() && entry.file_type().is_ok_and(|it| it.is_dir())
    };
    let mut files = Vec::new();
    for file in entries(root).filter(is_of_an_archive).flat_map(|archive| entries(&archive.path())) {
        let is_ours =
            file.file_name().to_str().is_some_and(|name| unhex::<16>(name).is_some() || name.starts_with(UNFINISHED));
        if is_ours && let Ok(found) = file.metadata() {
            files.push((found.modified().ok(), found.len(), file.path()));
        }
    }
    files.sort_unstable();
    let mut total = 0u64;
    for (_, length, path) in files.into_iter().rev() {
        total = total.saturating_add(length);
        if total > limit {
            let _ = fs::remove_file(path);
        }
    }
}
