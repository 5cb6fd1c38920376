//! `check --repair --from`: a directory or another archive as a source of lost contents. Whatever they give is
//! hashed by whoever takes it, so nothing here needs to be trusted.

mod recut;

use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Mutex;

use crate::archive::repair::{Donor, Wanted};
use crate::archive::{Archive, Recent};
use crate::content::{ContentId, Cuts, Cutter, Digest, MAX_CHUNK, Stretch};
use crate::error::{Context, Result, unless_damaged};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::source::directory::{DirectorySource, Opened, Rules, SourceTree, Sources};
use crate::stream::Source;
use crate::tree::FileData;
use crate::volume;
use recut::Recutter;

/// An old version of a file is taken to be at most this many times as large, or as small.
const SIZE_FACTOR: u64 = 4;

/// The sizes of the lost contents, if they were built on old versions that are lost too.
fn old_version_sizes(wanted: &Wanted) -> BTreeSet<u64> {
    wanted.contents.iter().map(|file| file.size).filter(|_| wanted.has_old_versions).collect()
}

fn is_near(sizes: &BTreeSet<u64>, size: u64) -> bool {
    sizes.range(size / SIZE_FACTOR..=size.saturating_mul(SIZE_FACTOR)).next().is_some()
}

/// A directory or a volume. Files are found by their size, whatever their names.
pub struct Directory<'a> {
    source: SourceTree,
    monitor: &'a dyn Monitor,
}

impl<'a> Directory<'a> {
    pub fn open(path: &Path, monitor: &'a dyn Monitor) -> Result<Self> {
        Ok(Self {
            source: SourceTree::open(&Sources { named: vec![path.into()], ..Sources::default() }, monitor)?,
            monitor,
        })
    }

    /// Offers the blobs that a backup would make of a file, as far as it can be read.
    fn offer_all_of(&self, file: &Opened, size: u64, cuts: &Cuts, offer: &dyn Fn(&[u8]) -> Result<()>) -> Result<()> {
        if size <= MAX_CHUNK as u64 {
            let mut bytes = vec![0; size as usize];
            return if file.read_exact_at(&mut bytes, 0).is_ok() { offer(&bytes) } else { Ok(()) };
        }
        let holes = file.holes(size).unwrap_or_default();
        let mut cutter = Cutter::new(cuts, size, &holes, |offset, part: &mut [u8]| file.read_exact_at(part, offset));
        let mut stretch = Stretch::default();
        while cutter.fill(&mut stretch).unwrap_or(false) {
            self.monitor.proceed()?;
            stretch.chunks().try_for_each(|(_, chunk)| offer(chunk))?;
        }
        Ok(())
    }
}

impl Donor for Directory<'_> {
    fn search(&self, wanted: &Wanted, offer: &(dyn Fn(&[u8]) -> Result<()> + Sync)) -> Result<()> {
        let mut places: HashMap<u64, BTreeSet<(u64, u32)>> = HashMap::new();
        for file in &wanted.contents {
            let lost = file.pieces().filter(|piece| wanted.blobs.contains(&piece.id));
            places.entry(file.size).or_default().extend(lost.map(|piece| (piece.offset, piece.length)));
        }
        places.retain(|_, pieces| !pieces.is_empty());
        let sizes = old_version_sizes(wanted);
        let may_be_old_version = |size| is_near(&sizes, size);
        if places.is_empty() && sizes.is_empty() {
            return Ok(());
        }
        let rules = Rules::new(&self.source, None, None, self.monitor);
        let mut batches = DirectorySource::new(&self.source, &rules, self.monitor)?;
        while let Some(batch) = batches.next_batch()? {
            let tree = batch.tree;
            let files = tree.ids().filter_map(|id| Some((id, tree[id].file()?.size)));
            let candidates = files.filter(|&(_, size)| places.contains_key(&size) || may_be_old_version(size));
            parallel::for_each(candidates, |buffer: &mut Vec<u8>, (id, size)| {
                let Ok(file) = self.source.open_file(&tree.path(id)) else { return Ok(()) };
                if may_be_old_version(size) {
                    self.offer_all_of(&file, size, wanted.cuts, offer)?;
                }
                places.get(&size).into_iter().flatten().try_for_each(|&(offset, length)| {
                    buffer.resize(length as usize, 0);
                    self.monitor.proceed()?;
                    if file.read_exact_at(buffer, offset).is_ok() { offer(buffer) } else { Ok(()) }
                })
            })?;
        }
        Ok(())
    }
}

impl Donor for Archive<'_> {
    /// The cheapest way first, and each further one only while something is missing. A donor that is
    /// damaged itself gives what it can.
    fn search(&self, wanted: &Wanted, offer: &(dyn Fn(&[u8]) -> Result<()> + Sync)) -> Result<()> {
        let missing = Mutex::new(wanted.blobs.clone());
        let offer = |bytes: &[u8]| if lock(&missing).remove(&ContentId::of(bytes)) { offer(bytes) } else { Ok(()) };
        let is_done = || lock(&missing).is_empty();
        let sets = self.sets()?.sound;
        self.each_blob_unless(
            wanted.blobs.iter().map(|&id| (id, ())),
            |()| false,
            |(): &mut (), (), blob| blob.map_or(Ok(()), |blob| offer(blob.bytes)),
        )?;
        if is_done() {
            return Ok(());
        }
        // An archive with another key cuts the same content in other places.
        let large: HashMap<_, _> =
            wanted.contents.iter().filter(|it| it.is_chunked()).map(|it| (it.digest.id, it)).collect();
        let sizes = old_version_sizes(wanted);
        let own = self.large_contents(|it| large.contains_key(&it.digest.id) || is_near(&sizes, it.size))?;
        let mut recent = Recent::default();
        for (lost, own) in large.iter().filter_map(|(id, lost)| Some((lost, own.get(id)?))) {
            for piece in lost.pieces().filter(|piece| lock(&missing).contains(&piece.id)) {
                let mut bytes = vec![0; piece.length as usize];
                let read = self.blobs.read_at(own, piece.offset, &mut bytes, &mut recent);
                unless_damaged(read.and_then(|()| offer(&bytes)))?;
            }
        }
        let mut recutter = Recutter::new(self, wanted, &offer);
        let sets: HashMap<_, _> = sets.iter().map(|set| (set.identity(), set)).collect();
        for twin in wanted.sets.iter().take_while(|_| !is_done()) {
            if let Some(set) = sets.get(&twin.identity()) {
                unless_damaged(recutter.offer_list(set, twin))?;
            }
        }
        let mut old_versions = own.values().filter(|it| !large.contains_key(&it.digest.id)).take_while(|_| !is_done());
        old_versions.try_for_each(|file| recutter.offer_chunks([file].into_iter()))
    }
}

/// An archive's contents by id, for a volume.
pub struct ById<'a, 'm> {
    archive: &'a Archive<'m>,
    chunked: OnceCell<HashMap<ContentId, FileData>>,
}

impl<'a, 'm> ById<'a, 'm> {
    pub fn new(archive: &'a Archive<'m>) -> Self {
        Self { archive, chunked: OnceCell::new() }
    }

    fn chunked(&self) -> Result<&HashMap<ContentId, FileData>> {
        match self.chunked.get() {
            Some(all) => Ok(all),
            None => self.archive.large_contents(|_| true).map(|all| self.chunked.get_or_init(|| all)),
        }
    }
}

impl volume::Contents for ById<'_, '_> {
    fn write_to(&self, digest: Digest, size: u64, file: &File) -> Result<bool> {
        // A small content is the blob with its id. Only a file list knows the chunks of a large one.
        let bare = FileData::new(size, digest, Vec::new(), Vec::new());
        let content = if bare.is_chunked() { self.chunked()?.get(&digest.id) } else { Some(&bare) };
        let Some(content) = content else { return Ok(false) };
        for piece in content.pieces() {
            let Some(bytes) = self.archive.blobs.get(piece.id)? else { return Ok(false) };
            file.write_all_at(&bytes, piece.offset).context("write", "a store file")?;
        }
        file.set_len(size).context("write", "a store file").map(|()| true)
    }
}
