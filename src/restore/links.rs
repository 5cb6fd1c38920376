//! Regular files in a volume. A store file that is there is hashed once and never read from the archive; the others
//! are restored into the store like any tree; and only when all are on disk are the links made.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::plan::Plan;
use super::sweep::Route;
use super::target::Target;
use super::why::Why;
use crate::archive::Archive;
use crate::content::{Digest, Hasher};
use crate::error::{Context, Result, is_disk_full};
use crate::monitor::Monitor;
use crate::parallel;
use crate::text::{count, quoted};
use crate::tree::create::Staged;
use crate::tree::{Entry, EntryId, Kind, Meta, Stamp, Tree};
use crate::volume::catalog::Stored;
use crate::volume::{LinkId, Linking, Method, Store, Volume};

/// What the store has of a content.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stock {
    Sound,
    /// Or missing while stubs need it. Either way the new one must be on disk before it has the name.
    Unsound,
    Missing,
}

/// The contents that links will need, each with the first of its files.
pub struct Needs(HashMap<Stored, (EntryId, Stock)>);

/// Empty files, and those that are all holes, take no space and so need no store file.
fn stored(tree: &Tree, id: EntryId) -> Option<Stored> {
    tree[id].file().filter(|data| data.dense_size() > 0).map(|data| Stored { digest: data.digest, size: data.size })
}

impl Needs {
    /// Stubs that are kept count too, so that restoring over them heals their store files.
    pub fn survey(tree: &Tree, plan: &Plan, volume: Option<&Volume>, monitor: &dyn Monitor) -> Result<Self> {
        let mut needs = HashMap::new();
        for id in tree.ids().filter(|&id| plan.makes_inode(id) || plan.kept_stubs.contains(&id)) {
            stored(tree, id).map(|stored| needs.entry(stored).or_insert((id, Stock::Missing)));
        }
        if let Some(volume @ Volume { store, .. }) = volume {
            let used = (volume.method == Method::Stub).then(|| volume.read_catalog(|catalog| catalog.contents()).ok());
            let used: HashSet<Stored> = used.into_iter().flatten().flatten().collect();
            monitor.phase("checking the store", Some(needs.keys().fold(0, |sum, it| it.size.saturating_add(sum))));
            parallel::for_each(&mut needs, |buffer, (stored, (_, stock))| {
                if store.open_sound(stored.digest, stored.size, buffer).is_some() {
                    *stock = Stock::Sound;
                } else if used.contains(stored) || store.open_unchecked(stored.digest.id).is_ok() {
                    *stock = Stock::Unsound;
                }
                monitor.advance(stored.size);
                monitor.proceed()
            })?;
        }
        Ok(Self(needs))
    }

    /// Whether the store had this content before the restore.
    pub fn is_stocked(&self, digest: Digest, size: u64) -> bool {
        self.0.get(&Stored { digest, size }).is_some_and(|&(_, stock)| stock == Stock::Sound)
    }

    /// Writes the store files that are missing or unsound. Gives the reasons for those that could not be.
    fn stock(&self, target: &Target, volume: &Volume, archive: &Archive) -> Result<HashMap<Stored, Why>> {
        let mut wanted: Vec<_> = self.0.iter().filter(|(_, (_, stock))| *stock != Stock::Sound).collect();
        wanted.sort_unstable_by_key(|(stored, _)| stored.digest);
        let entry = |name: &str, kind, meta| Entry {
            name: Path::new(name).as_os_str().into(),
            kind,
            meta,
            stamp: Stamp::default(),
        };
        let mut tree = Tree::new(entry("", Kind::Directory, Meta::default()));
        let shards: Vec<_> = wanted.chunk_by(|a, b| a.0.digest.id.0[0] == b.0.digest.id.0[0]).collect();
        let shard =
            |files: &&[(&Stored, _)]| entry(&files[0].0.digest.id.to_string()[..2], Kind::Directory, Meta::default());
        tree.attach(EntryId::ROOT, shards.iter().map(shard));
        let (mut replaced, mut entries) = (HashSet::new(), Vec::new());
        for (directory, files) in tree.children(EntryId::ROOT).collect::<Vec<_>>().into_iter().zip(shards) {
            volume.store.make_shard(files[0].0.digest.id).context("write to", volume.private.display("".as_ref()))?;
            for &(stored, &(first, stock)) in files {
                let file =
                    entry(&stored.digest.id.to_string(), target.tree[first].kind.clone(), Store::meta(stored.digest));
                let id = tree.push(directory, file);
                entries.push((*stored, id));
                replaced.extend((stock == Stock::Unsound).then_some(id));
            }
        }
        let (mut causes, monitor) = (HashMap::new(), Unnamed(target.monitor));
        if !wanted.is_empty() {
            let root = volume.store.root().context("open", volume.private.display("".as_ref()))?;
            let store = Target::new(&root, &tree, Plan::of_files(&tree, &replaced), false, &monitor);
            store.write_contents(archive)?.held.write_all(&store)?;
            causes.extend(entries.into_iter().filter_map(|(stored, id)| Some((stored, store.failure(id)?))));
        }
        let healed = replaced.len().saturating_sub(causes.len()) as u64;
        if healed > 0 && volume.method == Method::Clone {
            let (files, path) = (count(healed, "damaged store file"), quoted(volume.path()));
            target.monitor.warn(&format!("replaced {files}; `sis check --repair {path}` heals the older clones"));
        }
        volume.sync_all().map(|()| causes)
    }
}

/// Names no store file that fails, as the user knows them by the names of their links.
struct Unnamed<'a>(&'a dyn Monitor);

impl Monitor for Unnamed<'_> {
    fn phase(&self, name: &'static str, bytes: Option<u64>) {
        self.0.phase(name, bytes);
    }

    fn advance(&self, bytes: u64) {
        self.0.advance(bytes);
    }

    fn interrupted(&self) -> bool {
        self.0.interrupted()
    }
}

impl Target<'_> {
    /// Returns how many links were made.
    pub fn write_links(
        &self,
        route: &Route,
        needs: &Needs,
        linking: &Linking,
        inside: &Path,
        archive: &Archive,
    ) -> Result<u64> {
        let volume = linking.volume;
        let failures = needs.stock(self, volume, archive)?;
        let bytes = self.new_files().fold(0, |sum, id| self.tree[id].size().saturating_add(sum));
        self.monitor.phase("linking", Some(bytes));
        let failure = |stored: Stored| failures.get(&stored).cloned();
        let links = AtomicU64::new(0);
        for &id in &self.plan.kept_stubs {
            if let Some(why) = stored(self.tree, id).and_then(failure) {
                self.leave_out(id, Why::NoStoreFile(why.into()));
            }
        }
        self.sweep(route, &|id, parent, buffer| {
            let size = self.tree[id].size();
            match stored(self.tree, id).map(|stored| (stored, failure(stored))) {
                None if Hasher::new(size).finish() == self.data(id).digest => {
                    self.make_file_in(parent, id, |file| if size > 0 { file.set_len(size) } else { Ok(()) })?;
                }
                None => self.leave_out(id, Why::Lost),
                Some((_, Some(why))) => self.leave_out(id, why),
                Some((stored, None)) => match self.make_link(id, parent, needs.0[&stored].0, stored, linking, buffer) {
                    Ok(Some((link, file))) => {
                        linking.record(link, stored, &file, inside.join(self.tree.path(id)))?;
                        links.fetch_add(1, Ordering::Relaxed);
                    }
                    other => self.settle(id, other.map(drop))?,
                },
            }
            self.monitor.advance(size);
            self.monitor.proceed()
        })?;
        Ok(links.into_inner())
    }

    /// A file that cannot be a link, or has other holes than the store file, which is like `first`, becomes a copy.
    fn make_link(
        &self,
        id: EntryId,
        parent: BorrowedFd<'_>,
        first: EntryId,
        stored: Stored,
        linking: &Linking,
        buffer: &mut Vec<u8>,
    ) -> io::Result<Option<(LinkId, File)>> {
        let mut staged = Staged::new(parent)?;
        let is_alike = self.data(id).holes() == self.data(first).holes();
        let link = match is_alike.then(|| linking.link(&staged.file, None, stored)) {
            Some(Err(error)) if linking.volume.method == Method::Stub || is_disk_full(&error) => return Err(error),
            other => other.and_then(Result::ok),
        };
        if link.is_none() {
            self.copy(first, &linking.volume.store.open_unchecked(stored.digest.id)?, id, &staged.file, buffer)?;
        }
        let kept = link.map(|link| staged.file.try_clone().map(|file| (link, file))).transpose()?;
        // A link has no bytes of its own to read back.
        let published =
            if link.is_some() { self.publish_as(id, &mut staged, false) } else { self.publish(id, &mut staged) };
        published.map(|()| kept)
    }
}
