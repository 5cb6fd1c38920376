//! The store files that a batch's links need. One that is there is hashed once and never read from the archive; the
//! others are restored into the store like any tree.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use super::earlier::layout;
use super::unpack::{ByContent, unpack};
use crate::archive::Archive;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel;
use crate::restore::repeats::Repeats;
use crate::sink::directory::{Files, Job, Metadata, Plan, Sharing};
use crate::spill::{Map, Record};
use crate::stream::{Failures, Why};
use crate::text::{count, quoted};
use crate::tree::{Entry, EntryId, FileData, Kind, Meta, Stamp, Tree, disk};
use crate::volume::catalog::Stored;
use crate::volume::fill::Origin;
use crate::volume::{Method, Store, Volume, filling};

/// What the store has of a content.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stock {
    /// It was there before the restore.
    Sound,
    /// An earlier batch put it there.
    Restored,
    /// Or missing while stubs need it. Either way the new one must be on disk before it has the name.
    Unsound,
    Missing,
    /// The fill is to bring it.
    Awaited,
}

impl Stock {
    fn is_there(self) -> bool {
        matches!(self, Stock::Sound | Stock::Restored | Stock::Awaited)
    }
}

struct Need {
    /// The first of the batch's files with this content.
    first: EntryId,
    stock: Stock,
    /// The store file's holes are taken to be those of the set's first file with its content.
    layout: [u8; 32],
    /// Why the store file could not be written.
    failure: Option<Why>,
}

/// The contents that the links of a batch will need.
pub struct Needs(HashMap<Stored, Need>);

/// Empty files, and those that are all holes, take no space and so need no store file.
pub fn stored(file: &FileData) -> Option<Stored> {
    (file.dense_size() > 0).then_some(Stored { digest: file.digest, size: file.size })
}

impl Needs {
    /// Stubs that are kept count too, so that restoring over them heals their store files.
    pub fn survey(
        tree: &Tree,
        plan: &Plan,
        volume: Option<&Volume>,
        history: &StoreHistory,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let mut needs = HashMap::new();
        for id in tree.ids().filter(|&id| plan.action(id).makes() || plan.kept_stubs.contains(&id)) {
            let Some((file, stored)) = tree[id].file().and_then(|file| Some((file, stored(file)?))) else { continue };
            if needs.contains_key(&stored) {
                continue;
            }
            let (stock, layout) = match history.0.get(&key(stored))? {
                Some(Known { was_there: true, layout }) => (Stock::Sound, layout),
                Some(Known { was_there: false, layout }) => (Stock::Restored, layout),
                None if plan.hard_links.contains_key(&id) => continue,
                None => (Stock::Missing, layout(file)),
            };
            needs.insert(stored, Need { first: id, stock, layout, failure: None });
        }
        let Some(volume @ Volume { store, .. }) = volume else { return Ok(Self(needs)) };
        let unknown = Vec::from_iter(needs.iter_mut().filter(|(_, need)| need.stock == Stock::Missing));
        monitor.phase("checking the store", Some(unknown.iter().map(|(it, _)| it.size).fold(0, u64::saturating_add)));
        let is_used = |stored: &Stored| {
            volume.method == Method::Stub && volume.read_catalog(|it| it.has_content(stored.digest.id)).unwrap_or(false)
        };
        parallel::for_each(unknown, |buffer, (stored, need)| {
            if store.open_sound(stored.digest, stored.size, buffer).is_some() {
                need.stock = Stock::Sound;
            } else if is_used(stored) || store.open_unchecked(stored.digest.id).is_ok() {
                need.stock = Stock::Unsound;
            }
            monitor.advance(stored.size);
            monitor.proceed()
        })?;
        Ok(Self(needs))
    }

    fn of(&self, file: &FileData) -> Option<&Need> {
        self.0.get(&stored(file)?)
    }

    /// Whether the store had this content before the restore.
    pub fn was_in_store(&self, file: &FileData) -> bool {
        self.of(file).is_some_and(|need| need.stock == Stock::Sound)
    }

    /// Whether the store had this content before the batch.
    pub fn is_in_store(&self, file: &FileData) -> bool {
        self.of(file).is_some_and(|need| need.stock.is_there())
    }

    /// Whether this content needs a store file, and the store had none before the restore.
    pub fn is_new(&self, file: &FileData) -> bool {
        self.of(file).is_some_and(|need| need.stock != Stock::Sound)
    }

    /// Whether a link to the store file would have this file's holes, or must do because nothing is there to copy.
    pub fn is_alike(&self, file: &FileData) -> bool {
        self.of(file).is_some_and(|need| need.layout == layout(file) || need.stock == Stock::Awaited)
    }

    /// Why the store file of this content could not be written.
    pub fn failure(&self, file: &FileData) -> Option<Why> {
        self.of(file)?.failure.clone()
    }

    /// Has the volume await the contents that have no store file. `tree` is the batch's.
    pub fn leave_to_fill(&mut self, origin: &Origin, tree: &Tree, volume: &Volume) -> Result<()> {
        let mut absent = Vec::new();
        for (stored, need) in &mut self.0 {
            if need.stock == Stock::Missing || need.stock != Stock::Sound && !volume.store.has(stored.digest.id) {
                need.stock = Stock::Awaited;
                absent.push(need.first);
            }
        }
        // Files that are near each other in the tree are mostly so in the archive too.
        absent.sort_unstable();
        let contents = Vec::from_iter(absent.into_iter().filter_map(|id| tree[id].file()));
        if contents.is_empty() { Ok(()) } else { filling::begin(volume, origin, &contents) }
    }

    /// Writes the store files that are missing or unsound, and waits until they are on the disk. `tree` is the batch's.
    pub fn stock(&mut self, archive: &Archive, tree: &Tree, volume: &Volume, monitor: &dyn Monitor) -> Result<()> {
        let mut wanted: Vec<_> = self.0.iter_mut().filter(|(_, need)| !need.stock.is_there()).collect();
        if wanted.is_empty() {
            return volume.sync_all();
        }
        wanted.sort_unstable_by_key(|(stored, _)| stored.digest);
        let shown = volume.private.display(Path::new(""));
        let mut store_tree = Tree::new(entry("", Kind::Directory, Meta::default()));
        let shards: Vec<_> = wanted.chunk_by(|a, b| a.0.digest.id.0[0] == b.0.digest.id.0[0]).collect();
        let names = shards.iter().map(|shard| shard[0].0.digest.id.to_string());
        store_tree.attach(EntryId::ROOT, names.map(|name| entry(&name[..2], Kind::Directory, Meta::default())));
        let (mut replaced, mut ids) = (HashSet::new(), Vec::new());
        for (directory, shard) in Vec::from_iter(store_tree.children(EntryId::ROOT)).into_iter().zip(shards) {
            volume.store.make_shard(shard[0].0.digest.id).context("write to", &shown)?;
            for (stored, need) in shard {
                let file =
                    entry(&stored.digest.id.to_string(), tree[need.first].kind.clone(), Store::meta(stored.digest));
                let id = store_tree.push(directory, file);
                ids.push(id);
                if need.stock == Stock::Unsound {
                    replaced.insert(id);
                }
            }
        }

        let root = volume.store.root().context("open", &shown)?;
        let (tree, top) = (&store_tree, root.display(Path::new("")));
        // No store file that fails is named, as the user knows them by the names of their links.
        let failures = Failures::new(tree, &top, &());
        let mut metadata = Metadata::default();
        metadata.expect(disk::is_native(&root), None);
        let plan = Plan::of_files(tree, &replaced);
        let job = Job { root: &root, tree, plan: &plan, failures: &failures, metadata: &metadata, monitor };
        let files = Files::new(job, Sharing::Copies, None);
        let by_content = ByContent::of(&files);
        monitor.phase("restoring", Some(by_content.bytes(&files)));
        unpack(archive, &files, &by_content.groups(&files), u64::MAX)?.write_all(&files)?;
        for ((_, need), id) in wanted.into_iter().zip(ids) {
            need.failure = failures.why(id);
        }

        let healed = replaced.iter().filter(|&&id| failures.why(id).is_none()).count() as u64;
        if healed > 0 && volume.method == Method::Clone {
            let (files, path) = (count(healed, "damaged store file"), quoted(volume.path()));
            monitor.warn(&format!("replaced {files}; `sis check --repair {path}` heals the older clones"));
        }
        volume.sync_all()
    }
}

fn entry(name: &str, kind: Kind, meta: Meta) -> Entry {
    Entry { name: Path::new(name).as_os_str().into(), kind, meta, stamp: Stamp::default() }
}

/// The store files that earlier batches have checked or written, and that later ones may need too.
#[derive(Default)]
pub struct StoreHistory(Map<Known>);

struct Known {
    /// Whether the store had it before the restore.
    was_there: bool,
    layout: [u8; 32],
}

impl StoreHistory {
    pub fn remember(&mut self, needs: &Needs, repeats: &Repeats) -> Result<()> {
        for (&stored, need) in &needs.0 {
            if need.failure.is_none() && repeats.may_repeat(&stored.digest.id.0) {
                self.0.insert(key(stored), &Known { was_there: need.stock == Stock::Sound, layout: need.layout })?;
            }
        }
        Ok(())
    }
}

/// An entry must have the signature and the size right too, to be linked to what another entry has brought.
fn key(stored: Stored) -> [u8; 32] {
    blake3::hash(&stored.to_bytes()).into()
}

impl Record for Known {
    fn to_bytes(&self) -> Vec<u8> {
        [&[self.was_there.into()], &self.layout[..]].concat()
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (&was_there, layout) = bytes.split_first()?;
        Some(Self { was_there: was_there != 0, layout: layout.try_into().ok()? })
    }
}
