//! Looking at what DEST has, to plan around it. What is there stays as it is.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Mutex;

use rustix::fs::FileType;

use super::UNFINISHED;
use super::compare::Comparer;
use super::plan::{Action, Finish, Plan};
use super::why::Why;
use crate::archive::Location;
use crate::content;
use crate::error::{Context, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::text::{cause, cause_at};
use crate::tree::identity::Landmark;
use crate::tree::meta::{ACCESS_ACL, twice};
use crate::tree::{EntryId, PRIVATE, Root, Status, Tree, create, list_directory};
use crate::volume::Volume;

pub const NOT_INTO_PRIVATE: &str = "the name is a volume's own, and nothing is restored into that";

pub struct Survey<'a> {
    tree: &'a Tree,
    root: &'a Root,
    volume: Option<&'a Volume>,
    comparer: Comparer,
    overwrite: bool,
    archive: Option<Landmark>,
    monitor: &'a dyn Monitor,
    plan: Mutex<Plan>,
    /// The inodes of matching names that are hard links, here or in the set.
    inodes: Mutex<HashMap<EntryId, Status>>,
}

impl<'a> Survey<'a> {
    /// `root` is DEST, and `volume` the one that it lies in. `archive` is never replaced.
    pub fn new(
        tree: &'a Tree,
        root: &'a Root,
        volume: Option<&'a Volume>,
        overwrite: bool,
        archive: Option<Landmark>,
        monitor: &'a dyn Monitor,
    ) -> Self {
        let (comparer, inodes) = Default::default();
        let plan = Mutex::new(Plan::of_everything(tree));
        Self { tree, root, volume, comparer, overwrite, archive, monitor, plan, inodes }
    }

    pub fn run(self, hard_link_groups: &[Vec<EntryId>]) -> Result<Plan> {
        let top = Status::of(self.root).context("read", self.root.display(Path::new("")))?;
        let finish = if self.is_unfinished(EntryId::ROOT, &top) { Finish::Everything } else { Finish::Mtime };
        self.keep_directory(EntryId::ROOT, finish);
        let mut level = vec![EntryId::ROOT];
        while !level.is_empty() {
            parallel::for_each(&level, |buffer, &directory| self.directory(directory, buffer))?;
            let plan = lock(&self.plan);
            level =
                level.iter().flat_map(|&id| self.tree.children(id)).filter(|id| plan.found.contains_key(id)).collect();
        }
        let inodes = lock(&self.inodes).clone();
        for group in hard_link_groups {
            let mut matching = group.iter().filter_map(|id| Some((*id, inodes.get(id)?)));
            let first = matching.next().map(|(_, status)| status.stamp.identity());
            for (id, status) in matching.filter(|(_, status)| Some(status.stamp.identity()) != first) {
                if self.could_be_linked(id, status, first) {
                    self.differs(id, status, "it is no hard link to the file's other names");
                }
            }
        }
        // Files that were made hard links since, as by `dedupe-dir --link hard`, are parted only on request.
        let mut first_names = HashMap::new();
        for (&id, status) in inodes.iter().filter(|_| self.overwrite) {
            let first = *first_names.entry(status.stamp.identity()).or_insert(id);
            let group = self.tree[id].hard_link_group();
            if first != id && (group.is_none() || group != self.tree[first].hard_link_group()) {
                self.differs(id, status, "it is a hard link to another file");
            }
        }
        Ok(parallel::unshare(self.plan))
    }

    /// Whether a restore would have made this name a hard link to the inode `first`, and not a copy.
    fn could_be_linked(&self, id: EntryId, found: &Status, first: Option<(u64, u64)>) -> bool {
        let path = self.tree.path(self.tree.parent(id));
        let has_hard_links =
            |directory| self.comparer.trials.has_hard_links(&Root::new(directory, &path), found.stamp.device);
        first.is_some_and(|(device, _)| device == found.stamp.device)
            && self.root.directory(&path).map_or(true, has_hard_links)
    }

    fn is_archive(&self, id: EntryId, found: &Status) -> bool {
        self.archive.as_ref().is_some_and(|archive| archive.is(found, || self.root.display(&self.tree.path(id))))
    }

    /// Whether a killed restore left this directory, perhaps with its owner and its ACL set but not yet its mode.
    fn is_unfinished(&self, id: EntryId, directory: &Status) -> bool {
        let (wanted, caller) = (&self.tree[id].meta, rustix::process::geteuid());
        // A directory may inherit setgid.
        let (mode, owner) = (directory.meta.mode & !0o2000, directory.meta.uid);
        let has_acl = wanted.xattrs.iter().any(|xattr| xattr.name == ACCESS_ACL) && wanted.mode & 0o1000 == 0;
        (mode == UNFINISHED || has_acl && mode == 0o1000 | wanted.mode & 0o777)
            && (owner == caller.as_raw() || caller.is_root() && owner == wanted.uid)
    }

    fn keep_directory(&self, id: EntryId, finish: Finish) {
        let mut plan = lock(&self.plan);
        plan.set_action(id, Action::Keep);
        plan.found.insert(id, finish);
    }

    fn leave_out(&self, id: EntryId, why: &str) {
        self.monitor.left_out(&self.root.display(&self.tree.path(id)), why);
        lock(&self.plan).skip(self.tree, id);
    }

    fn differs(&self, id: EntryId, found: &Status, how: &str) {
        if self.is_archive(id, found) {
            self.leave_out(id, "it is the archive that is being read");
        } else if self.overwrite {
            let mut plan = lock(&self.plan);
            plan.set_action(id, Action::Replace);
            plan.freed.push((id, found.allocated / u64::from(found.stamp.names.max(1))));
        } else {
            self.leave_out(id, &format!("it exists, but {how}; it is kept (--overwrite replaces it)"));
        }
    }

    fn directory(&self, id: EntryId, buffer: &mut Vec<u8>) -> Result<()> {
        let path = self.tree.path(id);
        let opened = self.root.directory(&path).and_then(|it| Ok((Root::new(it, &path), self.names(&path)?)));
        let (directory, listed) = match opened {
            Ok(opened) => opened,
            Err(error) => {
                self.leave_out(id, &cause_at(&self.root.display(&path), &error));
                return Ok(());
            }
        };
        let names = || listed.iter().flatten();
        let is_volume = names().any(|name| name == PRIVATE) && Volume::is_marked(self.root, &path);
        if is_volume && Volume::hides_its_tree(self.root, &path) {
            self.leave_out(id, "it is a stub volume that is not mounted; mount it, or make it DEST");
            return Ok(());
        }
        if id != EntryId::ROOT
            && names().any(|name| name == "packs")
            && !is_archive_copy(self.tree, id)
            && Location::new(self.root.display(&path)).is_directory_archive()
        {
            self.leave_out(id, "a sis archive is there, and nothing is restored into that");
            return Ok(());
        }
        let private = self.tree.child(id, PRIVATE.as_ref()).filter(|_| is_volume);
        private.inspect(|&private| self.leave_out(private, NOT_INTO_PRIVATE));
        let leftovers = names().filter(|name| create::is_temporary(name) && self.tree.child(id, name).is_none());
        lock(&self.plan).leftovers.extend(leftovers.map(|name| (path.clone(), name.clone())));
        let children = self.tree.children(id).filter(|&child| Some(child) != private);
        let found: Vec<_> = children.map(|child| (child, Status::at(&directory, &self.tree[child].name))).collect();
        let twins = listed.map(|listed| self.twins(&path, listed, &found)).unwrap_or_default();
        for (child, found) in found {
            self.monitor.proceed()?;
            if let Some(why) = twins.get(&child) {
                self.leave_out(child, &why.to_string());
                continue;
            }
            match found.and_then(|found| self.entry(child, &directory, found, buffer)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => {
                    self.leave_out(child, &cause_at(&self.root.display(&self.tree.path(child)), &error));
                }
                _ => self.monitor.advance(self.tree[child].size()),
            }
        }
        Ok(())
    }

    /// The names in a directory; `None` if the caller may use it but not read it.
    fn names(&self, path: &Path) -> io::Result<Option<HashSet<OsString>>> {
        match twice(|| self.root.read(path).and_then(|it| list_directory(it.as_fd()))) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(None),
            other => other.map(|names| Some(HashSet::from_iter(names))),
        }
    }

    /// The children whose names lead to the file of a sibling, each with its reason. However a file system folds
    /// names, such a child is found though it is not listed.
    fn twins(
        &self,
        path: &Path,
        mut listed: HashSet<OsString>,
        found: &[(EntryId, io::Result<Status>)],
    ) -> HashMap<EntryId, Why> {
        let name = |id: EntryId| -> &OsStr { &self.tree[id].name };
        let mut found = Vec::from_iter(found.iter().filter_map(|(id, status)| Some((*id, status.as_ref().ok()?))));
        if found.iter().all(|&(id, _)| listed.contains(name(id))) {
            return HashMap::new();
        }
        // Or it was made a moment ago.
        listed.extend(self.names(path).ok().flatten().unwrap_or_default());
        found.sort_by_key(|&(id, _)| !listed.contains(name(id)));
        let (mut owners, mut twins) = (HashMap::new(), HashMap::new());
        for (id, status) in found {
            // Not the inode number: a FUSE mount may give each spelling its own.
            let looks = (status.file_type.as_raw_mode(), status.size, status.meta.mtime, status.stamp.ctime);
            let owner = *owners.entry(looks).or_insert(id);
            if owner != id && !listed.contains(name(id)) {
                twins.insert(id, Why::name_taken(self.tree, id).unwrap_or(Why::Twin(name(owner).into())));
            }
        }
        twins
    }

    fn entry(&self, id: EntryId, directory: &Root, found: Status, buffer: &mut Vec<u8>) -> io::Result<()> {
        let entry = &self.tree[id];
        let is_directory = found.file_type == FileType::Directory;
        if is_directory && self.is_archive(id, &found) {
            self.differs(id, &found, "");
        } else if is_directory && entry.is_directory() {
            let difference = if self.overwrite || self.is_unfinished(id, &found) {
                None
            } else {
                self.comparer.metadata(entry, directory, &found)
            };
            self.keep_directory(id, if difference.is_some() { Finish::Mtime } else { Finish::Everything });
            lock(&self.plan).mount_points.extend(found.is_mount_point.then_some(id));
            if let Some(how) = difference {
                let why = format!("it exists, but {how}; that is kept (--overwrite changes it)");
                self.monitor.left_out(&self.root.display(&self.tree.path(id)), &why);
            }
        } else if is_directory && !list_directory(directory.read(Path::new(&entry.name))?.as_fd())?.is_empty() {
            self.leave_out(id, "a directory with files in it is there, and is never replaced");
        } else {
            let mut is_stub = false;
            let digest = |file: &File| {
                let Some(volume) = self.volume else { return content::digest_file(file, found.size, buffer) };
                if let Some((stub, _)) = volume.stub(file, &found)?.filter(|(stub, _)| stub.partial.is_none()) {
                    is_stub = true;
                    return Ok(stub.digest);
                }
                volume.content(file, &found)?.digest(file, found.size, buffer)
            };
            match self.comparer.entry(entry, directory, &found, digest) {
                Ok(Some(how)) => self.differs(id, &found, how),
                Ok(None) => {
                    lock(&self.plan).set_action(id, Action::Keep);
                    lock(&self.plan).kept_stubs.extend(is_stub.then_some(id));
                    lock(&self.inodes).extend((entry.stamp.names.max(found.stamp.names) > 1).then_some((id, found)));
                }
                Err(error) => self.differs(id, &found, &format!("cannot be compared: {}", cause(&error))),
            }
        }
        Ok(())
    }
}

/// Whether a directory of the set is itself an archive, and so may be restored over one.
pub fn is_archive_copy(tree: &Tree, directory: EntryId) -> bool {
    let has_file = |path: &str| tree.find(&tree.path(directory).join(path)).is_some_and(|id| tree[id].file().is_some());
    has_file("config") && has_file("spares/config")
}
