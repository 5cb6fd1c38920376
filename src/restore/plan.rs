//! What a restore will do with each entry. Making the plan changes nothing, so a dry run cannot drift from a real one.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::FileType;

use super::UNFINISHED;
use super::compare::Comparer;
use super::links::Needs;
use crate::content;
use crate::error::{Context, Error, Result};
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::text::cause;
use crate::tree::create::{self, Existing};
use crate::tree::meta::ACCESS_ACL;
use crate::tree::{EntryId, PRIVATE, Root, Status, Tree, list_directory};
use crate::volume::{Content, Volume};

pub const NOT_INTO_PRIVATE: &str = "the name is a volume's own, and nothing is restored into that";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Create,
    Replace,
    /// It is there and matches, or is a directory.
    Keep,
    /// It has been reported, or lies below something that has.
    Skip,
}

impl Action {
    pub fn makes(self) -> bool {
        matches!(self, Action::Create | Action::Replace)
    }

    pub fn existing(self) -> Existing {
        if self == Action::Replace { Existing::Replace } else { Existing::Keep }
    }
}

/// What a directory that is already there gets at the end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finish {
    /// All of the set's metadata, if it then differs.
    Everything,
    /// The set's mtime, which making files in it disturbs.
    Mtime,
}

pub struct Plan {
    actions: Vec<Action>,
    /// The directories that are already there.
    pub found: HashMap<EntryId, Finish>,
    /// Names to be made as hard links, each with the name to link to.
    pub hard_links: HashMap<EntryId, EntryId>,
    /// Temporary files of killed restores, by directory and name.
    pub leftovers: Vec<(PathBuf, OsString)>,
    /// Files that are there and match by the word of their xattr.
    pub kept_stubs: HashSet<EntryId>,
    /// The directories that are there and have another file system mounted on them.
    pub mount_points: Vec<EntryId>,
    /// The storage of the files to be replaced.
    freed: u64,
    /// How much storage unfinished files may take at once, beside those that they will replace.
    pub room: u64,
}

/// Looks at what DEST has.
struct Survey<'a> {
    tree: &'a Tree,
    root: &'a Root,
    volume: Option<&'a Volume>,
    comparer: Comparer,
    overwrite: bool,
    archive: Option<(u64, u64)>,
    monitor: &'a dyn Monitor,
    plan: Mutex<Plan>,
    /// The inodes of matching names that are hard links, here or in the set.
    inodes: Mutex<HashMap<EntryId, Status>>,
}

impl Plan {
    /// `root` is DEST if that exists, and `volume` the one that it lies in. The inode `archive` is never replaced.
    pub fn new(
        tree: &Tree,
        root: Option<&Root>,
        volume: Option<&Volume>,
        overwrite: bool,
        archive: Option<(u64, u64)>,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let (mut plan, groups) = (Self::of_everything(tree), tree.hard_link_groups());
        if let Some(root) = root {
            let comparer = Comparer::new(root);
            plan = Survey {
                tree,
                root,
                volume,
                comparer,
                overwrite,
                archive,
                monitor,
                plan: Mutex::new(plan),
                inodes: Mutex::default(),
            }
            .run(&groups)?;
        }
        for group in groups {
            let with = |wanted: &dyn Fn(Action) -> bool| group.iter().copied().find(|&id| wanted(plan.action(id)));
            let Some(first) = with(&|action| action == Action::Keep).or(with(&Action::makes)) else { continue };
            let others: Vec<_> = group.iter().filter(|&&id| id != first && plan.action(id).makes()).collect();
            plan.hard_links.extend(others.into_iter().map(|&id| (id, first)));
        }
        Ok(plan)
    }

    fn of_everything(tree: &Tree) -> Self {
        let (found, hard_links, leftovers, kept_stubs, mount_points, freed) = Default::default();
        let actions = vec![Action::Create; tree.capacity()];
        Self { actions, found, hard_links, leftovers, kept_stubs, mount_points, freed, room: u64::MAX }
    }

    /// A plan to make every file, some in the place of others, in directories that are there.
    pub fn of_files(tree: &Tree, replaced: &HashSet<EntryId>) -> Self {
        let mut plan = Self::of_everything(tree);
        tree.unordered().filter(|&id| tree[id].is_directory()).for_each(|id| plan.actions[id.index()] = Action::Keep);
        replaced.iter().for_each(|id| plan.actions[id.index()] = Action::Replace);
        plan
    }

    pub fn action(&self, id: EntryId) -> Action {
        self.actions[id.index()]
    }

    pub fn skip(&mut self, tree: &Tree, top: EntryId) {
        tree.below(top).for_each(|id| self.actions[id.index()] = Action::Skip);
    }

    /// Whether names are made right in the root.
    pub fn makes_in_root(&self, tree: &Tree) -> bool {
        tree.children(EntryId::ROOT).any(|child| self.action(child).makes())
    }

    /// Whether this is a new inode, and not just a new name.
    pub fn makes_inode(&self, id: EntryId) -> bool {
        self.action(id).makes() && !self.hard_links.contains_key(&id)
    }

    /// Fails if the file system at `nearest` cannot hold the files. With `clones`, equal ones take space once.
    pub fn require_space(
        &mut self,
        tree: &Tree,
        nearest: &Root,
        clones: bool,
        needs: Option<&Needs>,
        dest: &Path,
    ) -> Result<()> {
        let Some(free) = create::free_space(nearest) else { return Ok(()) };
        let block = rustix::fs::fstatvfs(nearest).map_or(1, |it| it.f_frsize.clamp(1, 4096));
        let mut contents = HashSet::new();
        let files = tree.unordered().filter(|&id| self.makes_inode(id)).filter_map(|id| tree[id].file());
        let sizes = files
            .filter(|file| !needs.is_some_and(|needs| needs.is_stocked(file.digest, file.size)))
            .filter(|file| !clones || contents.insert(&file.digest.id))
            .map(|file| file.dense_size().next_multiple_of(block));
        let (all, largest) =
            sizes.fold((0u64, 0), |(all, largest), size| (all.saturating_add(size), size.max(largest)));
        // A replaced file goes only once its successor is whole.
        let growth = all.saturating_sub(self.freed);
        let needed = all.min(growth.saturating_add(largest));
        if all > free {
            // Half, as the sizes are estimates and the other files are written meanwhile.
            self.room = free.saturating_sub(growth) / 2;
        }
        if needed > free { Err(Error::NoSpace { path: dest.to_owned(), needed, free }) } else { Ok(()) }
    }
}

impl Survey<'_> {
    fn run(self, hard_link_groups: &[Vec<EntryId>]) -> Result<Plan> {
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
                self.differs(id, status, "it is no hard link to the file's other names");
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
        plan.actions[id.index()] = Action::Keep;
        plan.found.insert(id, finish);
    }

    fn leave_out(&self, id: EntryId, why: &str) {
        self.monitor.left_out(&self.root.display(&self.tree.path(id)), why);
        lock(&self.plan).skip(self.tree, id);
    }

    fn differs(&self, id: EntryId, found: &Status, how: &str) {
        if Some(found.stamp.identity()) == self.archive {
            self.leave_out(id, "it is the archive that is being read");
        } else if self.overwrite {
            let mut plan = lock(&self.plan);
            plan.actions[id.index()] = Action::Replace;
            plan.freed = plan.freed.saturating_add(if found.stamp.names == 1 { found.allocated } else { 0 });
        } else {
            self.leave_out(id, &format!("it exists, but {how}; it is kept (--overwrite replaces it)"));
        }
    }

    fn directory(&self, id: EntryId, buffer: &mut Vec<u8>) -> Result<()> {
        let path = self.tree.path(id);
        let names = self.root.read(&path).and_then(|it| list_directory(it.as_fd())).unwrap_or_default();
        let is_volume = names.iter().any(|name| name == PRIVATE) && Volume::is_marked(self.root, &path);
        if is_volume && Volume::hides_its_tree(self.root, &path) {
            self.leave_out(id, "it is a stub volume that is not mounted; mount it, or make it DEST");
            return Ok(());
        }
        let private = self.tree.child(id, PRIVATE.as_ref()).filter(|_| is_volume);
        private.inspect(|&private| self.leave_out(private, NOT_INTO_PRIVATE));
        let leftovers =
            names.into_iter().filter(|name| create::is_temporary(name) && self.tree.child(id, name).is_none());
        lock(&self.plan).leftovers.extend(leftovers.map(|name| (path.clone(), name)));
        let directory = match self.root.directory(&path) {
            Ok(directory) => Root::new(directory, &path),
            Err(error) => {
                self.leave_out(id, &cause(&error));
                return Ok(());
            }
        };
        for child in self.tree.children(id).filter(|&child| Some(child) != private) {
            self.monitor.proceed()?;
            match Status::at(&directory, &self.tree[child].name)
                .and_then(|found| self.entry(child, &directory, found, buffer))
            {
                Err(error) if error.kind() != io::ErrorKind::NotFound => self.leave_out(child, &cause(&error)),
                _ => self.monitor.advance(self.tree[child].size()),
            }
        }
        Ok(())
    }

    fn entry(&self, id: EntryId, directory: &Root, found: Status, buffer: &mut Vec<u8>) -> io::Result<()> {
        let entry = &self.tree[id];
        let is_directory = found.file_type == FileType::Directory;
        if is_directory && Some(found.stamp.identity()) == self.archive {
            self.differs(id, &found, "");
        } else if is_directory && entry.is_directory() {
            let difference = if self.overwrite || self.is_unfinished(id, &found) {
                None
            } else {
                self.comparer.metadata(entry, directory, &found)?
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
                match volume.content(file, &found)? {
                    Content::Link(link) => link.digest(file, found.size),
                    Content::Plain => content::digest_file(file, found.size, buffer),
                }
            };
            match self.comparer.entry(entry, directory, &found, digest) {
                Ok(Some(how)) => self.differs(id, &found, how),
                Ok(None) => {
                    lock(&self.plan).actions[id.index()] = Action::Keep;
                    lock(&self.plan).kept_stubs.extend(is_stub.then_some(id));
                    lock(&self.inodes).extend((entry.stamp.names.max(found.stamp.names) > 1).then_some((id, found)));
                }
                Err(error) => self.differs(id, &found, &format!("cannot be compared: {}", cause(&error))),
            }
        }
        Ok(())
    }
}
