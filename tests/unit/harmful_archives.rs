//! Restoring archives that were made to do harm: nothing outside DEST is touched, and no wrong byte gets a name.

use std::fs;
use std::path::{Path, PathBuf};

use super::archives::{FORMATS, List, add_set, change_latest_set, create, entry, file_in, root, store_blobs, symlink};
use super::nodes::{directory, inline, item, leaf};
use crate::archive::format::KindRecord;
use crate::archive::sets::ListRoot;
use crate::archive::{Archive, Choice, Location, Share, Writer};
use crate::content::{Digest, MAX_CHUNK};
use crate::export::export;
use crate::restore::{Request, Summary, restore};
use crate::tree::create::Existing;
use crate::tree::{FileData, Kind};

fn names(directory: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(directory).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// `fill` adds a set, given the path of a directory outside DEST. Returns the summary, and the names in DEST.
fn restored<T>(format: u32, fill: impl FnOnce(&Archive, &str) -> T) -> (Summary, Vec<String>) {
    let scratch = tempfile::tempdir().unwrap();
    let [path, dest, outside] = ["a.sis", "dest", "outside"].map(|name| scratch.path().join(name));
    fs::create_dir(&outside).unwrap();
    let archive = create(&path, format);
    fill(&archive, outside.to_str().unwrap());
    let request = Request { dest: dest.clone(), overwrite: true, ..Request::default() };
    let summary = restore(&archive, &archive.set(&Choice::Latest).unwrap(), &request).unwrap();
    assert_eq!(names(scratch.path()), ["a.sis", "dest", "outside"]);
    assert_eq!(names(&outside), [""; 0]);
    (summary, names(&dest))
}

/// Files that claim a content which their bytes are not, beside one that is honest.
fn lying_files(writer: &Writer) -> List {
    let mut list = vec![root()];
    for (name, size) in [("large", MAX_CHUNK + 1), ("small", 9)] {
        let Kind::File(honest) = file_in(writer, &vec![7; size]) else { unreachable!() };
        let digest = Digest { signature: Digest::of(b"").signature, ..honest.digest };
        let liar = FileData::new(honest.size, digest, Vec::new(), honest.chunks().to_vec());
        list.push((1, entry(name, Kind::File(liar))));
    }
    list.push((1, entry("true", file_in(writer, b"true"))));
    list
}

fn lost_files(archive: &Archive) -> Vec<PathBuf> {
    archive.check(Share::All).unwrap().lost_files.into_iter().map(|file| file.path.0).collect()
}

#[test]
fn names_that_are_paths_are_damage() {
    for format in FORMATS {
        for name in ["..", ".", "", "../outside/evil", "OUTSIDE/evil", "a/b", "a\0b"] {
            let (summary, names) = restored(format, |archive, outside| {
                let directory = entry(&name.replace("OUTSIDE", outside), Kind::Directory);
                add_set(archive, |writer| vec![root(), (1, directory), (2, entry("evil", file_in(writer, b"evil")))])
            });
            assert!(summary.damaged && names.is_empty(), "{name:?} in format {format}");
        }
    }
}

#[test]
fn a_name_cannot_be_both_a_symlink_and_a_directory() {
    for format in FORMATS {
        let (summary, names) = restored(format, |archive, outside| {
            let (link, directory) = (entry("twice", symlink(outside)), entry("twice", Kind::Directory));
            add_set(archive, |writer| {
                vec![root(), (1, link), (1, directory), (2, entry("evil", file_in(writer, b"evil")))]
            })
        });
        assert!(summary.damaged);
        assert_eq!(names, ["twice"]);
    }
}

#[test]
fn a_symlink_has_no_children() {
    let in_format_1 = restored(1, |archive, outside| {
        add_set(archive, |_| vec![root(), (1, entry("link", symlink(outside))), (2, entry("evil", Kind::Fifo))])
    });
    let in_format_2 = restored(2, |archive, outside| {
        let link = [item("link", KindRecord::Symlink(outside.into())), inline(&[item("evil", KindRecord::Fifo)])];
        add_set(archive, |_| vec![root()]);
        let top = store_blobs(archive, |store| store(&leaf(&[directory("", &[link.concat()])])));
        change_latest_set(archive, |set| (set.list, set.entries) = (ListRoot::Nodes(top), 3));
    });
    for (summary, names) in [in_format_1, in_format_2] {
        assert!(summary.damaged);
        assert_eq!(names, ["link"]);
    }
}

#[test]
fn a_file_whose_bytes_do_not_match_its_signature_is_lost() {
    for format in FORMATS {
        let (summary, names) = restored(format, |archive, _| add_set(archive, lying_files));
        assert_eq!(summary.lost, 2);
        assert_eq!(names, ["true"]);
    }
}

#[test]
fn a_full_check_and_an_export_miss_the_same_files_as_a_restore() {
    for format in FORMATS {
        let scratch = tempfile::tempdir().unwrap();
        let archive = create(&scratch.path().join("a.sis"), format);
        let set = add_set(&archive, lying_files);
        assert_eq!(lost_files(&archive), ["large", "small"].map(Path::new));
        let exported = export(&archive, &set, &Location::new(scratch.path().join("a.tar")), Existing::Keep).unwrap();
        assert!(exported.damaged && exported.files == 1);
    }
}

#[test]
fn a_full_check_finds_sound_chunks_in_the_wrong_order() {
    let bytes: Vec<u8> = (0..1_500_000u32).flat_map(u32::to_le_bytes).collect();
    for format in FORMATS {
        let scratch = tempfile::tempdir().unwrap();
        let archive = create(&scratch.path().join("a.sis"), format);
        add_set(&archive, |writer| {
            let Kind::File(honest) = file_in(writer, &bytes) else { unreachable!() };
            let mut chunks = honest.chunks().to_vec();
            chunks.swap(0, 1);
            chunks[0].offset = 0;
            chunks[1].offset = chunks[0].length.into();
            let swapped = FileData::new(honest.size, honest.digest, Vec::new(), chunks);
            vec![root(), (1, entry("honest", Kind::File(honest))), (1, entry("swapped", Kind::File(swapped)))]
        });
        assert_eq!(lost_files(&archive), [Path::new("swapped")]);
    }
}
