//! Looking at what the directory has, to plan around it. What is there stays as it is.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::{FileType, OFlags};

use super::compare::{Comparer, is_as_near_as_can_be, metadata_difference};
use super::first_names::{FirstName, Seen};
use super::listing::{Claims, Listing, has_names, may_fold};
use super::plan::{Action, Finish, LinkGroup, Plan, UNFINISHED};
use super::trials::Losses;
use crate::archive::Location;
use crate::content;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::spill::Map;
use crate::stream::{Batch, HardLinks, LinkKey};
use crate::text::{cause, cause_at};
use crate::tree::identity::Landmark;
use crate::tree::meta::{ACCESS_ACL, Inode};
use crate::tree::{Entry, EntryId, PRIVATE, Root, Status, Tree};
use crate::volume::Volume;

/// The entry that the stream has at a path, in whatever batch.
pub type LookUp<'a> = &'a (dyn Fn(&Path) -> Result<Option<Entry>> + Sync);

/// A root that is already there, and how to treat what it has.
pub struct Present<'a> {
    pub root: &'a Root,
    /// The volume that it lies in.
    pub volume: Option<&'a Volume>,
    /// Whether it is the top of that volume's tree.
    pub is_volume_top: bool,
    pub overwrite: bool,
    /// Whether the root gets all the metadata of the stream's root.
    pub adopts_root: bool,
    /// Whether the caller will clear away directories that are in the way: see [`Plan::obstructed`].
    pub clears_the_way: bool,
    /// These are never replaced.
    pub archive: Option<&'a Landmark>,
    pub password_file: Option<&'a Landmark>,
    /// For hard-linked inodes, the first name that seems to be there. Names in earlier batches become links to it.
    pub linked: &'a HardLinks<PathBuf>,
    pub look_up: LookUp<'a>,
    pub monitor: &'a dyn Monitor,
}

/// What the survey of one batch leaves for those of the next.
#[derive(Default)]
pub struct Findings {
    comparer: Comparer,
    claims: Claims,
    /// For each inode that is kept and has several names, which of the stream's inodes it stands for.
    owners: Map<Option<LinkKey>>,
}

pub struct Survey<'a> {
    batch: &'a Batch,
    tree: &'a Tree,
    present: &'a Present<'a>,
    comparer: &'a Comparer,
    claims: &'a Claims,
    plan: Mutex<Plan>,
    /// The inodes of matching names that are hard links, here or in the stream.
    inodes: Mutex<HashMap<EntryId, Status>>,
}

/// How a name that is there compares with its entry.
enum Likeness {
    Same {
        is_stub: bool,
    },
    /// Completes "it exists, but ...".
    Differs(String),
}

impl<'a> Survey<'a> {
    /// `plan` knows the resumed directories and the groups of hard links, and would create all else.
    pub fn run(batch: &Batch, present: &Present, mut plan: Plan, findings: &mut Findings) -> Result<Plan> {
        let (tree, root) = (&batch.tree, present.root);
        if batch.is_first() {
            let top = Status::of(root).context("read", root.display(Path::new("")))?;
            let entry = &tree[EntryId::ROOT];
            let finish =
                if present.adopts_root || is_unfinished(entry, &top) { Finish::Everything } else { Finish::Mtime };
            plan.keep_directory(EntryId::ROOT, finish);
            if present.monitor.wants_verdicts() && is_updated(entry, root, &top, finish) {
                plan.updated.insert(EntryId::ROOT);
            }
        }
        let mut groups = std::mem::take(&mut plan.link_groups);
        let (comparer, claims) = (&findings.comparer, &findings.claims);
        let survey = Survey { batch, tree, present, comparer, claims, plan: plan.into(), inodes: Mutex::default() };
        let mut level = vec![EntryId::ROOT];
        while !level.is_empty() {
            let plan = lock(&survey.plan);
            level.retain(|&id| plan.found.contains_key(&id) && plan.action(id) == Action::Keep);
            drop(plan);
            parallel::for_each(&level, |buffer, &directory| survey.directory(directory, buffer))?;
            level = level.iter().flat_map(|&id| tree.children(id)).filter(|&id| tree[id].is_directory()).collect();
        }
        let mut inodes = std::mem::take(&mut *lock(&survey.inodes));
        if present.overwrite {
            survey.part_foreign_links(&mut inodes, &mut findings.owners)?;
        }
        for group in &mut groups {
            if group.outside.is_none() && !group.names.iter().any(|id| inodes.contains_key(id)) {
                group.outside = survey.later_name(group, &mut findings.owners)?;
            }
            survey.require_links(group, &inodes);
        }
        let mut plan = parallel::unshare(survey.plan);
        plan.link_groups = groups;
        Ok(plan)
    }

    /// Parts files that were made hard links since, as by `dedupe-dir --link hard`.
    fn part_foreign_links(
        &self,
        inodes: &mut HashMap<EntryId, Status>,
        owners: &mut Map<Option<LinkKey>>,
    ) -> Result<()> {
        for id in self.tree.ids() {
            if let Some(found) = inodes.get(&id)
                && !take_inode(owners, found, LinkKey::of(&self.tree[id]))?
            {
                self.differs(id, found, "it is a hard link to another file");
                inodes.remove(&id);
            }
        }
        Ok(())
    }

    /// A name of the group's inode that a later batch has, if that is there and matches.
    fn later_name(&self, group: &LinkGroup, owners: &mut Map<Option<LinkKey>>) -> Result<Option<FirstName>> {
        let Some(path) = self.present.linked.get(group.key)?.filter(|path| self.tree.find(path).is_none()) else {
            return Ok(None);
        };
        let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { return Ok(None) };
        let entry = Entry { name: name.into(), ..self.tree[group.names[0]].clone() };
        let Ok(directory) = self.present.root.directory(parent).map(|it| Root::new(it, parent)) else {
            return Ok(None);
        };
        let Ok(found) = Status::at(&directory, name) else { return Ok(None) };
        let is_same = matches!(self.compare(&entry, &directory, &found, &mut Vec::new()), Likeness::Same { .. });
        let is_kept = is_same && (!self.present.overwrite || take_inode(owners, &found, Some(group.key))?);
        Ok(is_kept.then(|| FirstName { path, seen: Some(Seen::of(&found)) }))
    }

    /// Names that match are kept only if they are links to the group's first name, or could not be.
    fn require_links(&self, group: &mut LinkGroup, inodes: &HashMap<EntryId, Status>) {
        let mut matching = group.names.iter().filter_map(|id| Some((*id, inodes.get(id)?))).peekable();
        let Some(&(_, found)) = matching.peek() else { return };
        let (device, inode) = match &group.outside {
            Some(FirstName { seen: Some(seen), .. }) => (Some(seen.identity.0), Some(seen.identity.1)),
            Some(FirstName { path, seen: None }) => {
                let nearest = path.ancestors().find_map(|it| self.present.root.open_at(it, OFlags::PATH).ok());
                (nearest.and_then(|it| Status::of(it).ok()).map(|status| status.stamp.device), None)
            }
            None => {
                group.seen = Some(Seen::of(found));
                (Some(found.stamp.device), Some(found.stamp.inode))
            }
        };
        for (id, found) in matching {
            if Some(found.stamp.device) == device && Some(found.stamp.inode) != inode && self.has_hard_links(id, found)
            {
                self.differs(id, found, "it is no hard link to the file's other names");
            }
        }
    }

    /// Whether this name would have been made a hard link, and not a copy.
    fn has_hard_links(&self, id: EntryId, found: &Status) -> bool {
        let path = self.tree.path(self.tree.parent(id));
        let ask = |directory| self.comparer.trials.has_hard_links(&Root::new(directory, &path), found.stamp.device);
        self.present.root.directory(&path).map_or(true, ask)
    }

    fn shown(&self, id: EntryId) -> PathBuf {
        self.present.root.display(&self.tree.path(id))
    }

    fn is_archive(&self, id: EntryId, found: &Status) -> bool {
        self.present.archive.is_some_and(|archive| archive.is(found, || self.shown(id)))
    }

    fn leave_out(&self, id: EntryId, why: &str) {
        self.present.monitor.left_out(&self.shown(id), why);
        lock(&self.plan).skip(self.tree, id);
    }

    fn differs(&self, id: EntryId, found: &Status, how: &str) {
        if self.is_archive(id, found) {
            self.leave_out(id, "it is the archive that is being read");
        } else if self.present.password_file.is_some_and(|file| file.is(found, || self.shown(id))) {
            self.leave_out(
                id,
                "it is the password file in use, and the set may have an older passphrase; --exclude it",
            );
        } else if self.present.overwrite {
            let mut plan = lock(&self.plan);
            plan.set_action(id, Action::Replace);
            plan.freed.push((id, found.allocated / u64::from(found.stamp.names.max(1))));
        } else {
            self.leave_out(id, &format!("it exists, but {how}; it is kept (--overwrite replaces it)"));
        }
    }

    fn directory(&self, id: EntryId, buffer: &mut Vec<u8>) -> Result<()> {
        let (tree, root, path) = (self.tree, self.present.root, self.tree.path(id));
        let is_resumed = self.batch.is_resumed(id);
        let opened = root.directory(&path).map(|it| Root::new(it, &path)).and_then(|directory| {
            let listing = if is_resumed { None } else { Listing::of(&directory, tree, id)? };
            Ok((directory, listing))
        });
        let (directory, mut listing) = match opened {
            Ok(opened) => opened,
            Err(error) => {
                self.leave_out(id, &cause_at(&root.display(&path), &error));
                return Ok(());
            }
        };
        if let Some(listing) = &listing {
            if let Some(why) = self.obstacle(id, &path, listing)? {
                self.leave_out(id, why);
                return Ok(());
            }
            for name in &listing.temporary {
                if !self.batch.is_open(id) || (self.present.look_up)(&path.join(name))?.is_none() {
                    lock(&self.plan).leftovers.push((path.clone(), name.clone()));
                }
            }
        }
        let mut children: Vec<_> = tree.children(id).filter(|&child| !self.batch.is_resumed(child)).collect();
        if let Some(private) = tree.child(id, PRIVATE.as_ref()).filter(|&child| !self.batch.is_resumed(child))
            && (id == EntryId::ROOT && self.present.is_volume_top || Volume::is_marked(root, &path))
        {
            self.leave_out(private, "the name is a volume's own, and nothing is restored into that");
            children.retain(|&child| child != private);
        }
        let looked_up: Vec<_> = children.iter().map(|&id| (id, Status::at(&directory, &tree[id].name))).collect();
        let found = Vec::from_iter(looked_up.iter().filter_map(|(id, status)| Some((*id, status.as_ref().ok()?))));
        if is_resumed && may_fold(&directory, tree, &found) {
            listing = Listing::of(&directory, tree, id).unwrap_or_default();
        }
        // If the list cannot be read, the name may be a sibling's, and that must not be replaced.
        let is_sibling = |name: &OsStr| !matches!((self.present.look_up)(&path.join(name)), Ok(None));
        let is_sibling = (is_resumed || self.batch.is_open(id)).then_some(&is_sibling as &dyn Fn(&OsStr) -> bool);
        let twins = listing.map(|it| it.twins(&directory, tree, &found, is_sibling, self.claims));
        let twins = twins.transpose()?.unwrap_or_default();
        for (child, found) in looked_up {
            self.present.monitor.proceed()?;
            if let Some(why) = twins.get(&child) {
                self.leave_out(child, &why.to_string());
                continue;
            }
            match found.and_then(|found| self.entry(child, &directory, found, buffer)) {
                Ok(()) => self.present.monitor.advance(tree[child].size()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => self.leave_out(child, &cause_at(&self.shown(child), &error)),
            }
        }
        Ok(())
    }

    /// Why nothing may be written into a directory that is there.
    fn obstacle(&self, id: EntryId, path: &Path, listing: &Listing) -> Result<Option<&'static str>> {
        let root = self.present.root;
        if listing.may_be_volume && Volume::is_marked(root, path) && Volume::hides_its_tree(root, path) {
            return Ok(Some("it is a stub volume that is not mounted; mount it, or make it DEST"));
        }
        let is_archive = id != EntryId::ROOT
            && listing.may_be_archive
            && Location::new(root.display(path)).is_directory_archive()
            && !is_archive_copy(self.present.look_up, path)?;
        Ok(is_archive.then_some("a sis archive is there, and nothing is restored into that"))
    }

    fn entry(&self, id: EntryId, directory: &Root, found: Status, buffer: &mut Vec<u8>) -> io::Result<()> {
        let entry = &self.tree[id];
        let is_directory = found.file_type == FileType::Directory;
        if is_directory && self.is_archive(id, &found) {
            self.differs(id, &found, "");
        } else if is_directory && entry.is_directory() {
            let difference = if self.present.overwrite || is_unfinished(entry, &found) {
                None
            } else {
                self.comparer.metadata(entry, directory, &found)
            };
            let finish = if difference.is_some() { Finish::Mtime } else { Finish::Everything };
            lock(&self.plan).keep_directory(id, finish);
            if self.present.monitor.wants_verdicts() && is_updated(entry, directory, &found, finish) {
                lock(&self.plan).updated.insert(id);
            }
            if found.is_mount_point {
                lock(&self.plan).mount_points.push(id);
            }
            if let Some(how) = difference {
                let why = format!("it exists, but {how}; that is kept (--overwrite changes it)");
                self.present.monitor.left_out(&self.shown(id), &why);
            }
        } else if is_directory && self.may_have_names(directory, entry)? {
            if self.present.clears_the_way {
                let mut plan = lock(&self.plan);
                plan.set_action(id, Action::Skip);
                plan.obstructed.push(id);
            } else {
                self.leave_out(id, "a directory with files in it is there; only --delete --overwrite replaces that");
            }
        } else {
            match self.compare(entry, directory, &found, buffer) {
                Likeness::Differs(how) => self.differs(id, &found, &how),
                Likeness::Same { is_stub } => {
                    lock(&self.plan).set_action(id, Action::Keep);
                    if is_stub {
                        lock(&self.plan).kept_stubs.insert(id);
                    }
                    if entry.stamp.names.max(found.stamp.names) > 1 {
                        lock(&self.inodes).insert(id, found);
                    }
                }
            }
        }
        Ok(())
    }

    /// For the directory that is where `entry` belongs. One that is closed is opened by whoever clears the way.
    fn may_have_names(&self, parent: &Root, entry: &Entry) -> io::Result<bool> {
        match has_names(parent, Path::new(&entry.name)) {
            Err(error) if self.present.clears_the_way && error.kind() == io::ErrorKind::PermissionDenied => Ok(true),
            answer => answer,
        }
    }

    /// For an entry that is no directory.
    fn compare(&self, entry: &Entry, directory: &Root, found: &Status, buffer: &mut Vec<u8>) -> Likeness {
        let mut is_stub = false;
        let digest = |file: &File| {
            let Some(volume) = self.present.volume else { return content::digest_file(file, found.size, buffer) };
            if let Some((stub, _)) = volume.stub(file, found)?.filter(|(stub, _)| stub.partial.is_none()) {
                is_stub = true;
                return Ok(stub.digest);
            }
            volume.fetched_content(file, found)?.digest(file, found.size, buffer)
        };
        match self.comparer.entry(entry, directory, found, digest) {
            Ok(None) => Likeness::Same { is_stub },
            Ok(Some(how)) => Likeness::Differs(how.into()),
            Err(error) => Likeness::Differs(format!("cannot be compared: {}", cause(&error))),
        }
    }
}

/// Lets an inode that is there stand for the stream's inode `key`, unless it already stands for another. An entry with
/// one name has no key.
fn take_inode(owners: &mut Map<Option<LinkKey>>, found: &Status, key: Option<LinkKey>) -> Result<bool> {
    let mut identity = [0; 32];
    identity[..8].copy_from_slice(&found.stamp.device.to_be_bytes());
    identity[8..16].copy_from_slice(&found.stamp.inode.to_be_bytes());
    match owners.get(&identity)? {
        Some(owner) => Ok(key.is_some() && key == owner),
        None => owners.insert(identity, &key).map(|()| true),
    }
}

/// Whether finishing a directory that is there in `parent` changes it. The root is its own parent.
fn is_updated(entry: &Entry, parent: &Root, found: &Status, finish: Finish) -> bool {
    let inode = Inode::Named(parent.as_fd(), if entry.name.is_empty() { ".".as_ref() } else { &entry.name });
    !is_as_near_as_can_be(entry.meta.mtime, found.meta.mtime)
        || finish == Finish::Everything && metadata_difference(entry, inode, found, &Losses::default()).is_some()
}

/// Whether a killed run left this directory, perhaps with its owner and its ACL set but not yet its mode.
fn is_unfinished(entry: &Entry, directory: &Status) -> bool {
    let (wanted, caller) = (&entry.meta, rustix::process::geteuid());
    // A directory may inherit setgid.
    let (mode, owner) = (directory.meta.mode & !0o2000, directory.meta.uid);
    let has_acl = wanted.xattrs.iter().any(|xattr| xattr.name == ACCESS_ACL) && wanted.mode & 0o1000 == 0;
    (mode == UNFINISHED || has_acl && mode == 0o1000 | wanted.mode & 0o777)
        && (owner == caller.as_raw() || caller.is_root() && owner == wanted.uid)
}

/// Whether a directory of the stream is itself an archive, and so may be written over one.
pub fn is_archive_copy(look_up: LookUp, directory: &Path) -> Result<bool> {
    let has_file = |path: &str| look_up(&directory.join(path)).map(|entry| entry.is_some_and(|it| it.file().is_some()));
    Ok(has_file("config")? && has_file("spares/config")?)
}
