//! What a survey needs to know of the names in a directory. The directory may have millions, so they are not kept.

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use rustix::fs::RawDir;

use crate::error::Result;
use crate::parallel::lock;
use crate::spill::Map;
use crate::stream::Why;
use crate::tree::meta::twice;
use crate::tree::{EntryId, PRIVATE, Root, Status, Tree, create, disk};

#[derive(Default)]
pub struct Listing {
    /// The children that are there under exactly their own names.
    listed: HashSet<EntryId>,
    /// Temporary names that are not those of children.
    pub temporary: Vec<OsString>,
    /// Whether it has a name that each volume has.
    pub may_be_volume: bool,
    /// Whether it has a name that each directory archive has.
    pub may_be_archive: bool,
}

/// The children of a directory that can be looked up in it, with what was found.
pub type Found<'a> = [(EntryId, &'a Status)];

/// For each name in a directory that the stream has only in other spellings, the first of those. It has the place.
#[derive(Default)]
pub struct Claims(Mutex<Map<PathBuf>>);

impl Claims {
    /// Gives the name at `listed` to `child`, or returns the sibling that has it already.
    fn claim(&self, listed: &Path, child: &OsStr) -> Result<Option<PathBuf>> {
        let key = blake3::hash(listed.as_os_str().as_bytes()).into();
        let mut claims = lock(&self.0);
        match claims.get(&key)? {
            Some(owner) => Ok(Some(owner).filter(|owner| owner != child)),
            None => claims.insert(key, &child.into()).map(|()| None),
        }
    }
}

impl Listing {
    /// Of the directory that has the place of `id`. `None` if the caller may use it but not read it.
    pub fn of(directory: &Root, tree: &Tree, id: EntryId) -> io::Result<Option<Self>> {
        let read = || {
            let mut listing = Self::default();
            each_name(directory, |name| {
                listing.may_be_volume |= name == PRIVATE;
                listing.may_be_archive |= name == "packs";
                if let Some(child) = tree.child(id, name) {
                    listing.listed.insert(child);
                } else if create::is_temporary(name) {
                    listing.temporary.push(name.into());
                }
            })?;
            Ok(listing)
        };
        match twice(read) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(None),
            other => other.map(Some),
        }
    }

    /// The children whose names lead to the file of a sibling, each with its reason. However a file system folds
    /// names, such a child is found though it is not listed. If other batches have siblings too, `is_sibling` says
    /// whether the stream has a name.
    pub fn twins(
        mut self,
        directory: &Root,
        tree: &Tree,
        found: &Found,
        is_sibling: Option<&dyn Fn(&OsStr) -> bool>,
        claims: &Claims,
    ) -> Result<HashMap<EntryId, Why>> {
        let mut twins = HashMap::new();
        let Some(&(unlisted, _)) = found.iter().find(|(id, _)| !self.listed.contains(id)) else { return Ok(twins) };
        // Or it was made a moment ago.
        if let Ok(Some(again)) = Self::of(directory, tree, tree.parent(unlisted)) {
            self.listed.extend(again.listed);
        }
        let mut found = found.to_vec();
        found.sort_by_key(|(id, _)| !self.listed.contains(id));
        let mut owners = HashMap::new();
        let mut ownerless = HashMap::new();
        for (id, status) in found {
            let owner = *owners.entry(looks(status)).or_insert(id);
            if self.listed.contains(&id) {
                continue;
            } else if owner == id {
                ownerless.insert(looks(status), id);
            } else {
                twins.insert(id, Why::name_taken(tree, id).unwrap_or_else(|| Why::Twin(tree[owner].name.clone())));
            }
        }
        let Some(is_sibling) = is_sibling.filter(|_| !ownerless.is_empty()) else { return Ok(twins) };
        // A FUSE mount may remember an old status for one spelling, so the names are compared as well.
        let spelled: HashMap<_, _> = ownerless.values().map(|&id| (lower_case(&tree[id].name), id)).collect();
        let mut places: HashMap<EntryId, OsString> = HashMap::new();
        let mut guesses = Vec::new();
        let _ = each_name(directory, |name| {
            let by_name = spelled.get(&lower_case(name)).copied();
            let by_looks = Status::at(directory, name).ok().and_then(|it| ownerless.get(&looks(&it)).copied());
            if by_name.or(by_looks).is_some() && is_sibling(name) {
                twins.extend(by_name.into_iter().chain(by_looks).map(|id| (id, Why::Twin(name.into()))));
            } else if let Some(id) = by_name {
                places.insert(id, name.into());
            } else if let Some(id) = by_looks {
                guesses.push((id, name.to_owned()));
            }
        });
        guesses.retain(|(id, _)| !places.contains_key(id));
        let path = tree.path(tree.parent(unlisted));
        for (id, name) in places.into_iter().chain(guesses) {
            if !twins.contains_key(&id)
                && let Some(owner) = claims.claim(&path.join(name), &tree[id].name)?
            {
                twins.insert(id, Why::Twin(owner.as_os_str().into()));
            }
        }
        Ok(twins)
    }
}

/// Bytes that are no UTF-8 stay as they are.
fn lower_case(name: &OsStr) -> OsString {
    name.to_str().map_or_else(|| name.to_ascii_lowercase(), |name| name.to_lowercase().into())
}

/// What two spellings of a name have in common. Not the inode number: a FUSE mount may give each spelling its own.
fn looks(status: &Status) -> impl std::hash::Hash + Eq + use<> {
    (status.file_type.as_raw_mode(), status.size, status.meta.mtime, status.stamp.ctime)
}

/// Whether any of these names may have been found under another spelling. This spares a large directory that does not
/// fold names a listing for each batch.
pub fn may_fold(directory: &Root, tree: &Tree, found: &Found) -> bool {
    let mut names = found.iter().map(|&(id, _)| tree[id].name.as_bytes());
    if names.clone().any(|name| !name.is_ascii() || name.ends_with(b".") || name.ends_with(b" "))
        && !directory.read(Path::new("")).is_ok_and(disk::folds_ascii_at_most)
    {
        return true;
    }
    names.find(|name| name.iter().any(u8::is_ascii_alphabetic)).is_some_and(|name| {
        let swapped = name.iter().map(|&byte| if byte.is_ascii_alphabetic() { byte ^ 0x20 } else { byte });
        Status::at(directory, &OsString::from_vec(swapped.collect())).is_ok()
    })
}

/// Whether a directory has any name in it.
pub fn has_names(parent: &Root, name: &Path) -> io::Result<bool> {
    let mut has_names = false;
    each_name(&Root::new(parent.directory(name)?, name), |_| has_names = true).map(|()| has_names)
}

fn each_name(directory: &Root, mut visit: impl FnMut(&OsStr)) -> io::Result<()> {
    let mut buffer = [std::mem::MaybeUninit::uninit(); 32 << 10];
    let mut names = RawDir::new(directory.read(Path::new(""))?, &mut buffer);
    while let Some(found) = names.next().transpose()? {
        let name = found.file_name().to_bytes();
        if name != b"." && name != b".." {
            visit(OsStr::from_bytes(name));
        }
    }
    Ok(())
}
