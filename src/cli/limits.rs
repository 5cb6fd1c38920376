//! The flags that say how any command may use the cache, locks and the network. They hold for the whole process.

use std::time::Duration;

use crate::archive::backend::limit::{DOWNLOAD, UPLOAD};
use crate::archive::disable_cache;
use crate::jobs::Job;
use crate::patience::wait_for_lock;
use crate::text::{parse_duration, parse_rate};

#[derive(clap::Args)]
pub struct Limits {
    /// Neither read nor write the local cache of file lists and indexes
    #[arg(long, global = true, display_order = 900)]
    no_cache: bool,

    /// Wait this long for a lock that another sis holds, as in 30s, 10m or 2h
    #[arg(long, global = true, value_name = "DURATION", value_parser = parse_duration, display_order = 903)]
    wait: Option<Duration>,

    /// Write to archives no faster than this: KiB a second, or with a unit, as in 500K or 2M
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate, display_order = 901)]
    limit_upload: Option<u64>,

    /// Read from archives no faster than this, given in the same way
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate, display_order = 902)]
    limit_download: Option<u64>,
}

impl Limits {
    /// A flag goes before the job's key.
    pub fn or_those_of(&self, job: &Job) -> Self {
        Self {
            no_cache: self.no_cache || job.no_cache,
            wait: self.wait.or(job.wait),
            limit_upload: self.limit_upload.or(job.limit_upload),
            limit_download: self.limit_download.or(job.limit_download),
        }
    }

    pub fn apply(&self) {
        disable_cache(self.no_cache);
        wait_for_lock(self.wait);
        UPLOAD.set(self.limit_upload.unwrap_or(0));
        DOWNLOAD.set(self.limit_download.unwrap_or(0));
    }
}
