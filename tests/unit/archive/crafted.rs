//! Archives that sis would never write, but whose checksums are all in order.

use std::path::Path;

use super::format::Config;
use super::name::Name;
use super::{Access, Archive, Location, Origin, Owners, Settings, Unlock, Writer};
use crate::content::{Digest, MAX_CHUNK};
use crate::error::Result;
use crate::tree::{Entry, EntryId, FileData, Kind, Meta, Stamp, Tree};

pub fn entry(name: &str, kind: Kind) -> Entry {
    let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
    let meta = Meta { mode: 0o755, uid, gid, ..Meta::default() };
    Entry { name: std::ffi::OsStr::new(name).into(), kind, meta, stamp: Stamp::default() }
}

pub fn file_in(writer: &Writer, bytes: &[u8]) -> Kind {
    let read = |offset, part: &mut [u8]| -> Result<()> {
        part.copy_from_slice(&bytes[offset as usize..][..part.len()]);
        Ok(())
    };
    Kind::File(writer.store(bytes.len() as u64, Vec::new(), &mut Vec::new(), read).unwrap())
}

/// An archive at `path` with one set, of a root and whatever `fill` puts under it.
pub fn craft(path: &Path, fill: impl FnOnce(&Writer, &mut Tree)) -> Archive<'static> {
    let archive = Archive::open_or_create(&Location::new(path), &Settings::default(), &Unlock::default(), &()).unwrap();
    let origin = Origin::now(None, Path::new("/"), &Default::default()).unwrap();
    let added = archive.add_set(&Settings::default(), origin, |writer| {
        let mut tree = Tree::new(entry("", Kind::Directory));
        fill(writer, &mut tree);
        Ok((tree, Owners::default()))
    });
    added.unwrap();
    archive.refresh();
    archive
}

#[test]
fn a_newer_format_is_refused_or_only_read_as_its_flags_say() {
    type Change = fn(&mut super::format::Settings);
    let cases: [(Change, Option<&str>, Option<&str>); 4] = [
        (|it| it.version = 2, Some("format version 2"), Some("format version 2")),
        (|it| it.required = 4, Some("upgrade sis"), Some("upgrade sis")),
        (|it| it.read_only = 4, None, Some("can only read")),
        (|it| it.ignorable = 4, None, None),
    ];
    for (change, reading, writing) in cases {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("a.sis");
        let (archive, mut config) = (craft(&path, |_, _| {}), Config::plain(1));
        change(&mut config.settings);
        [Name::Config, Name::SpareConfig].into_iter().for_each(|name| config.put(&archive.objects, name).unwrap());
        drop(archive);
        let before = std::fs::read(&path).unwrap();
        for (access, expected) in [(Access::Read, reading), (Access::Write, writing)] {
            let error =
                Archive::open(&Location::new(&path), access, &Unlock::default(), &()).err().map(|it| it.to_string());
            assert_eq!(error.is_some(), expected.is_some(), "{error:?}");
            assert!(error.unwrap_or_default().contains(expected.unwrap_or_default()));
        }
        assert!(std::fs::read(&path).unwrap() == before);
    }
}

#[test]
fn a_long_file_list_is_reached_through_lists_of_its_chunks() {
    let scratch = tempfile::tempdir().unwrap();
    let name = |number: u32| format!("{number:05}{}", Digest::of(&number.to_le_bytes()).id).repeat(3);
    let archive = craft(&scratch.path().join("a.sis"), |_, tree| {
        tree.attach(EntryId::ROOT, (0..20_000).map(|number| entry(&name(number), Kind::Fifo)));
    });
    let set = archive.set(&Default::default()).unwrap();
    assert_eq!(set.list.depth, 1);
    assert!(archive.tree(&set).unwrap().find(Path::new(&name(19_999))).is_some());
}

/// Files that claim a content which their bytes are not, beside one that is honest.
pub fn lying_files(writer: &Writer, tree: &mut Tree) {
    for (name, size) in [("large", MAX_CHUNK + 1), ("small", 9)] {
        let Kind::File(honest) = file_in(writer, &vec![7; size]) else { unreachable!() };
        let digest = Digest { signature: Digest::of(b"").signature, ..honest.digest };
        let liar = FileData::new(honest.size, digest, Vec::new(), honest.chunks().to_vec());
        tree.push(EntryId::ROOT, entry(name, Kind::File(liar)));
    }
    tree.push(EntryId::ROOT, entry("true", file_in(writer, b"true")));
}
