//! Transfers of sets that no command would write.

use std::path::Path;

use super::archives::{
    FORMATS, List, add_set, change_latest_set, create, entry, file_in, read_list, root, store_blobs,
};
use crate::archive::sets::list::Joined;
use crate::archive::{Archive, Choice, Settings, Share, VolumeKind, Writer};
use crate::content::{Digest, MAX_CHUNK};
use crate::transfer::{Summary, choose, transfer};
use crate::tree::{FileData, Kind, Stamp, Time};

fn transferred(from: &Archive, path: &Path, format: u32) -> (Archive<'static>, Summary) {
    let (to, mut summary) = (create(path, format), Summary::default());
    transfer(from, choose(from, &[], &Default::default()).unwrap(), &to, &Settings::default(), &mut summary).unwrap();
    (to, summary)
}

fn stamped(writer: &Writer) -> List {
    let mut file = entry("file", file_in(writer, b"bytes"));
    file.stamp = Stamp { device: 1, inode: u64::MAX, ctime: Time { seconds: -1, nanos: 7 }, names: 2 };
    vec![root(), (1, file)]
}

#[test]
fn a_set_keeps_all_it_says_and_one_with_an_unknown_attachment_stays_out_of_format_1() {
    let scratch = tempfile::tempdir().unwrap();
    let from = create(&scratch.path().join("from.sis"), 2);
    add_set(&from, stamped);
    let row = store_blobs(&from, |store| vec![store(b"two "), store(b"parts")]);
    change_latest_set(&from, |set| {
        set.extras.attachments = vec![(77, row), (78, Vec::new())];
        set.origin.uid = 4321;
        set.origin.volume = Some(VolumeKind::Stub);
        set.owners.users.insert(5, "five".into());
    });
    let (to, _) = transferred(&from, &scratch.path().join("2.sis"), 2);
    let [set, copy] = [&from, &to].map(|archive| archive.set(&Choice::Latest).unwrap());
    assert_eq!((&set.origin, &set.owners), (&copy.origin, &copy.owners));
    assert_eq!(read_list(&from, &set).unwrap(), read_list(&to, &copy).unwrap());
    let read = |(kind, row)| (kind, Joined::new(&to.blobs, row).read_all(99).unwrap().unwrap());
    assert_eq!(
        Vec::from_iter(copy.extras.attachments.into_iter().map(read)),
        [(77, b"two parts".to_vec()), (78, vec![])]
    );

    let (to, summary) = transferred(&from, &scratch.path().join("1.sis"), 1);
    assert!(summary.copied.is_empty() && to.sets().unwrap().sound.is_empty());
}

#[test]
fn a_file_whose_sound_blobs_are_not_the_content_that_it_names_keeps_its_set_out() {
    for format in FORMATS {
        let scratch = tempfile::tempdir().unwrap();
        let from = create(&scratch.path().join("from.sis"), format);
        for size in [0, 9, MAX_CHUNK + 1] {
            add_set(&from, |writer| {
                let Kind::File(honest) = file_in(writer, &vec![7; size]) else { unreachable!() };
                let digest = Digest { signature: Digest::of(b"other").signature, ..honest.digest };
                let liar = FileData::new(honest.size, digest, Vec::new(), honest.chunks().to_vec());
                vec![root(), (1, entry("liar", Kind::File(liar)))]
            });
        }
        add_set(&from, stamped);
        let (to, summary) = transferred(&from, &scratch.path().join("to.sis"), format);
        assert_eq!((summary.damaged, summary.copied.len()), (vec![1, 2, 3], 1));
        assert!(to.check(Share::All).unwrap().is_sound());
    }
}
