//! Restoring archives that were made to do harm: nothing outside DEST is touched, and no wrong byte gets a name.

use std::fs;
use std::path::Path;

use crate::archive::crafted::{craft, entry, file_in, lying_files};
use crate::archive::{Location, Writer};
use crate::export::export;
use crate::restore::{Request, Summary, restore};
use crate::tree::create::Existing;
use crate::tree::{EntryId, FileData, Kind, Tree};

fn names(directory: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(directory).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// `fill` gets the path of a directory outside DEST. Returns the summary, and the names in DEST.
fn restored(fill: impl FnOnce(&Writer, &mut Tree, &str)) -> (Summary, Vec<String>) {
    let scratch = tempfile::tempdir().unwrap();
    let [path, dest, outside] = ["a.sis", "dest", "outside"].map(|name| scratch.path().join(name));
    fs::create_dir(&outside).unwrap();
    let archive = craft(&path, |writer, tree| fill(writer, tree, outside.to_str().unwrap()));
    let request = Request { dest: dest.clone(), overwrite: true, ..Request::default() };
    let summary = restore(&archive, &archive.set(&Default::default()).unwrap(), &request).unwrap();
    assert_eq!(names(scratch.path()), ["a.sis", "dest", "outside"]);
    assert_eq!(names(&outside), [""; 0]);
    (summary, names(&dest))
}

#[test]
fn names_that_are_paths_are_damage() {
    for name in ["..", ".", "", "../outside/evil", "OUTSIDE/evil", "a/b", "a\0b"] {
        let (summary, names) = restored(|writer, tree, outside| {
            let directory = tree.push(EntryId::ROOT, entry(&name.replace("OUTSIDE", outside), Kind::Directory));
            tree.push(directory, entry("evil", file_in(writer, b"evil")));
        });
        assert!(summary.damaged && names.is_empty(), "{name:?}");
    }
}

#[test]
fn a_name_cannot_be_both_a_symlink_and_a_directory() {
    let (summary, names) = restored(|writer, tree, outside| {
        tree.push(EntryId::ROOT, entry("twice", Kind::Symlink(std::ffi::OsStr::new(outside).into())));
        let directory = tree.push(EntryId::ROOT, entry("twice", Kind::Directory));
        tree.push(directory, entry("evil", file_in(writer, b"evil")));
    });
    assert!(summary.damaged);
    assert_eq!(names, ["twice"]);
}

#[test]
fn a_symlink_has_no_children() {
    let (summary, names) = restored(|writer, tree, outside| {
        let link = tree.push(EntryId::ROOT, entry("link", Kind::Symlink(std::ffi::OsStr::new(outside).into())));
        tree.push(link, entry("evil", file_in(writer, b"evil")));
    });
    assert!(summary.damaged);
    assert_eq!(names, ["link"]);
}

#[test]
fn a_file_whose_bytes_do_not_match_its_signature_is_lost() {
    let (summary, names) = restored(|writer, tree, _| lying_files(writer, tree));
    assert_eq!(summary.lost, 2);
    assert_eq!(names, ["true"]);
}

#[test]
fn a_full_check_and_an_export_miss_the_same_files_as_a_restore() {
    let scratch = tempfile::tempdir().unwrap();
    let archive = craft(&scratch.path().join("a.sis"), lying_files);
    let mut lost: Vec<_> = archive.check(false).unwrap().lost_files.into_iter().map(|file| file.path.0).collect();
    lost.sort();
    assert_eq!(lost, ["large", "small"].map(Path::new));
    let (set, tar) = (archive.set(&Default::default()).unwrap(), Location::new(scratch.path().join("a.tar")));
    let exported = export(&archive, &set, &tar, Existing::Keep).unwrap();
    assert!(exported.damaged && exported.files == 1);
}

#[test]
fn a_full_check_finds_sound_chunks_in_the_wrong_order() {
    let scratch = tempfile::tempdir().unwrap();
    let archive = craft(&scratch.path().join("a.sis"), |writer, tree| {
        let bytes: Vec<u8> = (0..1_500_000u32).flat_map(u32::to_le_bytes).collect();
        let Kind::File(honest) = file_in(writer, &bytes) else { unreachable!() };
        let mut chunks = honest.chunks().to_vec();
        chunks.swap(0, 1);
        chunks[0].offset = 0;
        chunks[1].offset = chunks[0].length.into();
        let swapped = FileData::new(honest.size, honest.digest, Vec::new(), chunks);
        tree.push(EntryId::ROOT, entry("honest", Kind::File(honest)));
        tree.push(EntryId::ROOT, entry("swapped", Kind::File(swapped)));
    });
    let lost: Vec<_> = archive.check(false).unwrap().lost_files.into_iter().map(|file| file.path.0).collect();
    assert_eq!(lost, [Path::new("swapped")]);
}
