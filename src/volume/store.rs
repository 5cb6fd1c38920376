//! The common store: one immutable file for each content, named by its id. A name never shows a half-written file.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rustix::fs::{AtFlags, Mode, mkdirat, unlinkat};
use rustix::io::Errno;

use super::bytes::is_blank;
use super::{damage, is_absent};
use crate::content::{CELL, ContentId, Digest, Hasher, digest_file, find_holes, scan};
use crate::text::unhex;
use crate::tree::create::{Existing, Staged, not_kept, sync_directory, write_around_holes};
use crate::tree::meta::Inode;
use crate::tree::{Meta, Root, Status, Time, Xattr, list_directory};

pub const NAME: &str = "store";
/// This xattr saves hashing a store file to learn its signature.
const SIGNATURE_XATTR: &[u8] = b"user.sis.signature";

pub struct Store {
    /// The directory `.sis/`.
    private: Root,
    sizes: OnceLock<HashSet<u64>>,
}

/// What [`Store::publish`] found under the content's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Published {
    New,
    /// A sound store file was there, and stays.
    AlreadyThere,
    /// A damaged store file was there, and has been replaced.
    Replaced,
}

/// What is in the store's directories.
#[derive(Default)]
pub struct Listing {
    pub contents: Vec<ContentId>,
    /// The names that are not store files, as paths from `.sis/`.
    pub others: Vec<PathBuf>,
}

impl Store {
    pub(super) fn new(private: Root) -> Self {
        Self { private, sizes: OnceLock::new() }
    }

    /// Returns the path of a store file, relative to `.sis/`.
    pub fn path(id: ContentId) -> PathBuf {
        let name = id.to_string();
        format!("{NAME}/{}/{name}", &name[..2]).into()
    }

    /// Opens a store file by its id alone, which does not prove that the caller knows the content. A missing file is
    /// `NotFound`.
    pub fn open_unchecked(&self, id: ContentId) -> io::Result<File> {
        self.private.read(&Self::path(id))
    }

    /// Returns whether a store file has this name, whatever is in it.
    pub fn has(&self, id: ContentId) -> bool {
        Status::at(&self.private, Self::path(id).as_os_str()).is_ok()
    }

    /// Opens a store file for a caller who knows its signature and size. Any mismatch is `InvalidData`. The bytes are
    /// hashed only if the file's xattr does not hold that signature.
    pub fn open(&self, digest: Digest, size: u64) -> io::Result<File> {
        let file = self
            .open_unchecked(digest.id)
            .map_err(|error| if is_absent(&error) { damage("its store file is missing") } else { error })?;
        let found = file.metadata()?;
        if !found.is_file() || found.len() != size {
            return Err(damage("its store file has another size"));
        }
        if Inode::Open(file.as_fd()).xattr(SIGNATURE_XATTR)?.is_none_or(|known| known != digest.signature.0) {
            // The xattr may be lost or wrong; the bytes decide.
            let actual = digest_file(&file, size, &mut Vec::new())?;
            if actual.id != digest.id {
                return Err(damage("its store file is damaged"));
            } else if actual != digest {
                return Err(damage("it has a wrong signature"));
            }
        }
        Ok(file)
    }

    /// Returns the digest that a store file's xattr claims, if it has one. The bytes are not hashed.
    pub fn digest(file: &File, id: ContentId) -> io::Result<Option<Digest>> {
        let known = Inode::Open(file.as_fd()).xattr(SIGNATURE_XATTR)?.and_then(|bytes| bytes.try_into().ok());
        Ok(known.map(|signature| Digest { id, signature: crate::content::Signature(signature) }))
    }

    pub fn sign(file: &File, digest: Digest) -> io::Result<()> {
        Inode::Open(file.as_fd()).set_xattr(SIGNATURE_XATTR, &digest.signature.0)
    }

    /// Removes a store file's signature. From then on the file is hashed whenever it is opened, so a damaged one is
    /// refused.
    pub fn unsign(file: &File) -> io::Result<()> {
        Inode::Open(file.as_fd()).remove_xattr(SIGNATURE_XATTR)
    }

    /// Hashes a store file, and returns it if its bytes have this digest.
    pub fn open_sound(&self, digest: Digest, size: u64, buffer: &mut Vec<u8>) -> Option<File> {
        let file = self.open_unchecked(digest.id).ok()?;
        has_digest(&file, digest, size, buffer).ok()?.then_some(file)
    }

    /// Reads a synced store file back from the disk, and fails unless it has this digest. A file that fails loses its
    /// signature, so that it is never believed.
    pub fn read_back(&self, digest: Digest, size: u64) -> io::Result<()> {
        let file = self.open_unchecked(digest.id)?;
        crate::sys::drop_cache(&file, 0, 0);
        if has_digest(&file, digest, size, &mut Vec::new())? {
            return Ok(());
        }
        Self::unsign(&file).and(Err(not_kept()))
    }

    /// Returns whether a content is in the store and is nothing but zeros.
    pub fn is_zeros(&self, digest: Digest, size: u64) -> bool {
        self.open(digest, size).and_then(|file| is_blank(&file, size)).unwrap_or(false)
    }

    /// Returns whether any store file had this size. The store is listed only once, at the first call.
    pub fn had_file_of_size(&self, size: u64) -> bool {
        let size_of = |id| Some(self.open_unchecked(id).ok()?.metadata().ok()?.len());
        let sizes = || self.list().unwrap_or_default().contents.into_iter().filter_map(size_of).collect();
        self.sizes.get_or_init(sizes).contains(&size)
    }

    /// Makes an empty file that can become a store file.
    pub fn stage(&self) -> io::Result<Staged<'_>> {
        Staged::new(self.private.as_fd())
    }

    /// Copies a content with its holes, and hashes what it writes. `proceed` is asked between windows.
    pub fn stage_copy(
        &self,
        from: &File,
        size: u64,
        proceed: impl Fn() -> io::Result<()>,
    ) -> io::Result<(Staged<'_>, Digest)> {
        use std::os::unix::fs::FileExt;
        let staged = self.stage()?;
        let holes = if size > 4096 { find_holes(from, size)? } else { Vec::new() };
        let mut hasher = Hasher::new(size);
        let read = |offset, part: &mut [u8]| from.read_exact_at(part, offset);
        scan(size, &holes, &mut Vec::with_capacity(CELL), read, |offset, window| {
            proceed()?;
            hasher.update(offset, window);
            write_around_holes(&staged.file, offset, window, &holes)
        })?;
        if !holes.is_empty() {
            staged.file.set_len(size)?;
        }
        Ok((staged, hasher.finish()))
    }

    /// Makes the directory that a content's store file goes in.
    pub fn make_shard(&self, id: ContentId) -> io::Result<()> {
        for directory in [Path::new(NAME), &Self::path(id).with_file_name("")] {
            match mkdirat(&self.private, directory, Mode::RWXU) {
                Ok(()) | Err(Errno::EXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Opens the store's directory, for a caller that writes store files itself. It must verify them, and give them the
    /// metadata from [`meta`](Self::meta).
    pub fn root(&self) -> io::Result<Root> {
        Ok(Root::new(self.private.directory(NAME.as_ref())?, &self.private.display(NAME.as_ref())))
    }

    pub fn meta(digest: Digest) -> Meta {
        let uid = rustix::process::geteuid().as_raw();
        let gid = rustix::process::getegid().as_raw();
        let signature = Xattr { name: SIGNATURE_XATTR.into(), value: digest.signature.0.into() };
        Meta { mode: 0o600, uid, gid, mtime: Time::now(), xattrs: [signature].into() }
    }

    /// Names a staged file whose bytes have this digest. A new file is not yet durable; a replacement is.
    pub fn publish(&self, staged: &mut Staged<'_>, digest: Digest) -> io::Result<Published> {
        Self::sign(&staged.file, digest)?;
        let path = Self::path(digest.id);
        let mut result = staged.publish(path.as_os_str(), Existing::Keep);
        if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            self.make_shard(digest.id)?;
            result = staged.publish(path.as_os_str(), Existing::Keep);
        }
        match result {
            Ok(()) => Ok(Published::New),
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            Err(_) if self.open_sound(digest, staged.file.metadata()?.len(), &mut Vec::new()).is_some() => {
                Ok(Published::AlreadyThere)
            }
            Err(_) => {
                staged.file.sync_all()?;
                staged.publish(path.as_os_str(), Existing::Replace)?;
                self.sync(&[digest.id]).map(|()| Published::Replaced)
            }
        }
    }

    /// Makes store files durable: a few one by one, many with the whole file system.
    pub fn sync(&self, ids: &[ContentId]) -> io::Result<()> {
        if ids.len() > super::SYNC_SINGLY {
            return Ok(rustix::fs::syncfs(self.private.read(Path::new(""))?)?);
        }
        for &id in ids {
            self.open_unchecked(id)?.sync_all()?;
            for directory in Self::path(id).ancestors().skip(1) {
                sync_directory(self.private.directory(directory)?)?;
            }
        }
        Ok(())
    }

    /// Deletes a store file. This succeeds if there is no such file.
    pub fn remove(&self, id: ContentId) -> io::Result<()> {
        match unlinkat(&self.private, Self::path(id), AtFlags::empty()) {
            Ok(()) | Err(Errno::NOENT) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub fn list(&self) -> io::Result<Listing> {
        let names = |path: &Path| -> io::Result<Vec<OsString>> { list_directory(self.private.read(path)?.as_fd()) };
        let mut listing = Listing::default();
        let shards =
            names(Path::new(NAME)).or_else(|error| if is_absent(&error) { Ok(Vec::new()) } else { Err(error) });
        for shard in shards?.into_iter().map(|shard| Path::new(NAME).join(shard)) {
            match names(&shard) {
                Err(error) if is_absent(&error) => listing.others.push(shard),
                names => {
                    for name in names? {
                        match name.to_str().and_then(unhex).map(ContentId) {
                            Some(id) if Self::path(id) == shard.join(&name) => listing.contents.push(id),
                            _ => listing.others.push(shard.join(name)),
                        }
                    }
                }
            }
        }
        listing.contents.sort_unstable();
        Ok(listing)
    }
}

fn has_digest(file: &File, digest: Digest, size: u64, buffer: &mut Vec<u8>) -> io::Result<bool> {
    Ok(file.metadata()?.len() == size && digest_file(file, size, buffer)? == digest)
}
