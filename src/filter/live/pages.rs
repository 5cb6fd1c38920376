//! Which files keep their bytes in the mount's own page cache, where reading them needs no request.
//!
//! A content is cached only once. While just one link to it is in use, that link has the pages, and its store file
//! gives them up. Once another link is opened, they are the store file's again, and all links read from there.
//! Handing them back costs a read from the disk, so a large content is handed over only to a link that is opened twice
//! in a row. A plain file is cached here only if it is small, where its requests would cost more than its bytes.

use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::Ordering;

use fuser::{FopenFlags, INodeNo};
use lru::LruCache;

use super::jobs::{Job, JobQueue};
use super::link::OpenLink;
use super::node::Node;
use super::real_file::RealFile;
use crate::content::ContentId;
use crate::parallel::lock;
use crate::tree::Status;
use crate::volume::Stub;
use crate::volume::catalog::Mark;

const SMALL: u64 = 128 << 10;
/// For this many contents it is known which link was opened last.
const CONTENTS: usize = 1 << 18;
/// A store file gives up its pages in aligned runs of this length, as the kernel drops no part of a large page.
const RUN: u64 = 4 << 20;

/// The link to a content that was opened last.
#[derive(Clone, Copy, PartialEq)]
struct LastLink {
    id: INodeNo,
    has_pages: bool,
}

pub struct Pages {
    last_links: Mutex<LruCache<ContentId, LastLink>>,
    jobs: JobQueue,
    /// Whether the kernel reads store files by itself, which is better still.
    passes_links_through: bool,
}

impl Pages {
    pub fn new(jobs: JobQueue, passes_links_through: bool) -> Self {
        Self { last_links: Mutex::new(LruCache::unbounded()), jobs, passes_links_through }
    }

    /// Decides whether a file's first handle, which only reads, uses the page cache. If so, returns its flags.
    pub fn for_reader(&self, node: &Node, opened: &RealFile) -> io::Result<Option<FopenFlags>> {
        let source = match &opened.link {
            None if node.may_be_mapped.load(Ordering::Relaxed) => return Ok(None),
            None => Status::of(&opened.file)?,
            Some(link) if !link.is_whole() || self.passes_links_through && link.stub.size > SMALL => return Ok(None),
            Some(link) => match link.store.arrived() {
                Some(store) if self.takes_pages(&link.stub, node.id) => Status::of(store)?,
                _ => return Ok(None),
            },
        };
        if opened.link.is_none() && source.size > SMALL {
            return Ok(None);
        }
        // This changes if the bytes are changed beneath the mount, or a repair replaces the store file.
        let version = (source.stamp.inode, Mark::of(&source));
        let is_current = lock(&node.cached_version).replace(version) == Some(version);
        Ok(Some(if is_current { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() }))
    }

    /// Notes that a link is opened, and returns whether it is to have its content's pages.
    fn takes_pages(&self, stub: &Stub, id: INodeNo) -> bool {
        let mut last_links = lock(&self.last_links);
        let last = last_links.peek(&stub.digest.id).copied();
        let has_pages = last.map_or(stub.size <= SMALL, |last| last.id == id);
        last_links.put(stub.digest.id, LastLink { id, has_pages });
        let forgotten = if last_links.len() > CONTENTS { last_links.pop_lru() } else { None };
        for other in last.into_iter().chain(forgotten.map(|(_, other)| other)) {
            if other.has_pages && other.id != id {
                self.jobs.send(Job::DropPages(other.id));
            }
        }
        has_pages
    }

    /// Has the store file give up the pages that a link has just read into its own.
    pub fn after_read(&self, id: INodeNo, link: &OpenLink, read: Range<u64>) {
        let start = read.start / RUN * RUN;
        let is_run_done = read.end >= link.stub.size.min(start + RUN);
        let has_pages = || lock(&self.last_links).peek(&link.stub.digest.id) == Some(&LastLink { id, has_pages: true });
        if let Some(store) = link.store.arrived().filter(|_| is_run_done && has_pages()) {
            crate::sys::drop_cache(store, start, RUN);
        }
    }
}
