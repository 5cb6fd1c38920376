//! The flags of `sis backup` that leave files out by something other than their paths.

use std::ffi::OsString;

use crate::source::directory::Sources;
use crate::text::parse_size;

#[derive(clap::Args)]
#[command(next_help_heading = "Leaving out more")]
pub struct Excluding {
    /// Of a directory with a valid CACHEDIR.TAG, save only that file
    #[arg(long)]
    exclude_caches: bool,

    /// Of a directory that has an entry of this name, save only that entry
    ///
    /// With NAME:HEADER, the entry counts only if it is a regular file that starts with HEADER.
    #[arg(long, value_name = "NAME")]
    exclude_if_present: Vec<OsString>,

    /// Leave out files of more bytes than this, as in 500M or 2G; the units are powers of 1,024
    ///
    /// A file that is named on the command line is saved whatever its size.
    #[arg(long, value_name = "SIZE", value_parser = size)]
    exclude_larger_than: Option<u64>,
}

impl Excluding {
    pub fn add_to(self, sources: &mut Sources) {
        sources.exclude_caches = self.exclude_caches;
        sources.exclude_if_present = self.exclude_if_present;
        sources.exclude_larger_than = self.exclude_larger_than;
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    parse_size(text).ok_or("it must be a whole number of bytes, or one with K, M, G or T, such as 500M")
}
