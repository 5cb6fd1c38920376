//! Making and reading archives of either format, with lists that need not keep the rules.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use super::child;
use crate::archive::format::BlobRecord;
use crate::archive::format::name::Name;
use crate::archive::objects::{Config, Objects, Purpose};
use crate::archive::{Access, Archive, Choice, Location, Origin, Owners, Set, Settings, Unlock, Writer, blobs};
use crate::content::{Digest, Piece, PieceHasher};
use crate::error::Result;
use crate::tree::{Device, Entry, FileData, Kind, Meta, Stamp, Xattr};

pub const FORMATS: [u32; 2] = [1, 2];

/// Entries in tree order, each with its depth.
pub type List = Vec<(usize, Entry)>;

pub fn entry(name: &str, kind: Kind) -> Entry {
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let meta = Meta { mode: 0o755, uid, gid, ..Meta::default() };
    Entry { name: OsStr::new(name).into(), kind, meta, stamp: Stamp { names: 1, ..Stamp::default() } }
}

pub fn root() -> (usize, Entry) {
    (0, entry("", Kind::Directory))
}

pub fn symlink(target: &str) -> Kind {
    Kind::Symlink(OsStr::new(target).into())
}

pub fn file_in(writer: &Writer, bytes: &[u8]) -> Kind {
    let read = |offset, part: &mut [u8]| -> Result<()> {
        part.copy_from_slice(&bytes[offset as usize..][..part.len()]);
        Ok(())
    };
    Kind::File(writer.store(bytes.len() as u64, Vec::new(), None, &mut Vec::new(), read).unwrap())
}

/// One entry of each kind, with `small` as the content of the small files and the chunks of the large one.
pub fn sample_list(small: &[u8]) -> List {
    let (digest, length) = (Digest::of(small), small.len() as u32);
    let chunks = [0, 1 << 20].map(|offset| Piece { offset, length, id: digest.id });
    let mut whole = PieceHasher::new(3 << 20);
    chunks.iter().for_each(|chunk| whole.update(chunk.offset, small));
    let large = FileData::new(3 << 20, whole.finish(), vec![4096..1 << 20, 2 << 20..3 << 20], chunks.into());
    let small = Kind::File(FileData::new(length.into(), digest, Vec::new(), Vec::new()));
    let linked = |name| Entry { stamp: Stamp { inode: 9, names: 2, ..Stamp::default() }, ..entry(name, small.clone()) };
    let mut directory = entry("d", Kind::Directory);
    directory.meta.xattrs = [Xattr { name: b"user.a".into(), value: b"b".into() }].into();
    vec![
        root(),
        (1, directory),
        (2, linked("a")),
        (2, linked("b")),
        (2, entry("c.", Kind::CharDevice(Device { major: 1, minor: 3 }))),
        (2, entry("d.", Kind::Fifo)),
        (1, entry("e", symlink("d"))),
        (1, entry("f", Kind::File(large))),
    ]
}

/// Must come before any archive is opened, since the process that the tests share has the user's own cache.
pub fn spare_the_users_cache() {
    if !child::is_child() {
        crate::archive::disable_cache(true);
    }
}

pub fn config(format: u32) -> Config {
    let mut config = Config::plain(0);
    config.settings.version = format;
    config.id = config.id.filter(|_| format >= 2);
    config
}

/// A new archive without sets.
pub fn create(path: &Path, format: u32) -> Archive<'static> {
    spare_the_users_cache();
    let location = Location::new(path);
    let objects = Objects::new(&location, location.create().unwrap(), Purpose::Add, &());
    objects.transact(|| config(format).put(&objects, Name::Config)).unwrap();
    drop(objects);
    Archive::open_or_create(&location, &Settings::default(), &Unlock::default(), &()).unwrap()
}

pub fn open(path: &Path, access: Access) -> Archive<'static> {
    spare_the_users_cache();
    Archive::open(&Location::new(path), access, &Unlock::default(), &()).unwrap()
}

/// Of a set with this many sources, named by their numbers.
pub fn origin(sources: usize) -> Origin {
    Origin::now(None, Path::new("/"), &(0..sources).map(|number| PathBuf::from(number.to_string())).collect()).unwrap()
}

/// Adds a set of whatever `fill` returns. Only its checksums are sure to be in order.
pub fn add_set(archive: &Archive, fill: impl FnOnce(&Writer) -> List) -> Set {
    let added = archive.write_set(&Settings::default(), origin(0), |writer, list| {
        fill(writer).into_iter().try_for_each(|(depth, entry)| list.push_unchecked(depth, &entry))?;
        Ok(Owners::default())
    });
    archive.blobs.refresh();
    added.unwrap().set
}

/// Runs `fill` with a function that stores a blob of a file list.
pub fn store_blobs<T>(archive: &Archive, fill: impl FnOnce(&mut dyn FnMut(&[u8]) -> BlobRecord) -> T) -> T {
    let written = blobs::write(&archive.blobs, blobs::Encoding::whole(1, 0), |writer| {
        Ok(fill(&mut |bytes| (writer.store_list_blob(bytes).unwrap().0, bytes.len() as u32)))
    });
    archive.blobs.refresh();
    written.unwrap().0
}

/// Overwrites both copies of a set.
pub fn put_set_body(archive: &Archive, number: u64, body: &[u8]) {
    for name in [Name::Set(number), Name::SpareSet(number)] {
        archive.blobs.objects.put(name, body.into(), 0).unwrap();
    }
}

pub fn change_latest_set(archive: &Archive, change: impl FnOnce(&mut Set)) {
    let mut set = archive.set(&Choice::Latest).unwrap();
    change(&mut set);
    put_set_body(archive, set.number, &set.seal(&archive.blobs.objects).unwrap());
}

/// What the sets of this format are sealed for, after their names.
pub fn set_suffix(format: u32) -> &'static str {
    if format == 1 { "" } else { "@2" }
}

/// All of a set's entries. Damage is an error.
pub fn read_list(archive: &Archive, set: &Set) -> Result<List> {
    let (mut entries, mut list) = (archive.entries(set)?, List::new());
    while let Some(listed) = entries.next()? {
        list.push((listed.depth, listed.entry));
    }
    entries.damage().map_or(Ok(list), Err)
}
