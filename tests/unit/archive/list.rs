//! File lists.

use std::os::unix::ffi::OsStrExt;

use crate::archive::crafted::entry;
use crate::archive::list::{decode, encode};
use crate::content::{Digest, MAX_CHUNK, Piece, PieceHasher, data_ranges};
use crate::fuzz;
use crate::tree::{Device, Entry, EntryId, FileData, Kind, Stamp, Tree, Xattr};

/// One entry of each kind, with `small` as the content of the small files and the chunks of the large one.
pub fn sample_tree(small: &[u8]) -> Tree {
    let (digest, length) = (Digest::of(small), small.len() as u32);
    let chunks = [0, 1 << 20].map(|offset| Piece { offset, length, id: digest.id });
    let mut whole = PieceHasher::new(3 << 20);
    chunks.iter().for_each(|chunk| whole.update(chunk.offset, small));
    let large = FileData::new(3 << 20, whole.finish(), vec![4096..1 << 20, 2 << 20..3 << 20], chunks.into());
    let small = Kind::File(FileData::new(length.into(), digest, Vec::new(), Vec::new()));
    let linked = |name| Entry { stamp: Stamp { inode: 9, names: 2, ..Stamp::default() }, ..entry(name, small.clone()) };
    let mut tree = Tree::new(entry("", Kind::Directory));
    let directory = tree.push(EntryId::ROOT, entry("d", Kind::Directory));
    tree[directory].meta.xattrs = [Xattr { name: b"user.a".into(), value: b"b".into() }].into();
    tree.push(EntryId::ROOT, entry("e", Kind::Symlink(std::ffi::OsStr::new("d").into())));
    tree.push(EntryId::ROOT, entry("f", Kind::File(large)));
    let device = Kind::CharDevice(Device { major: 1, minor: 3 });
    tree.attach(directory, [linked("a"), linked("b"), entry("c.", device), entry("d.", Kind::Fifo)]);
    tree
}

pub fn encoded(tree: &Tree) -> Vec<u8> {
    let mut bytes = Vec::new();
    encode(tree, |part| std::io::Write::write_all(&mut bytes, part)).unwrap();
    bytes
}

fn decoded(bytes: &[u8], entries: u64) -> Option<Tree> {
    let mut tree = Tree::new(entry("", Kind::Directory));
    let visit = |parent: Option<&EntryId>, entry| match parent {
        Some(&parent) => tree.push(parent, entry),
        None => {
            tree[EntryId::ROOT] = entry;
            EntryId::ROOT
        }
    };
    decode(&mut &bytes[..], entries, 1 << 20, visit).ok().map(|()| tree)
}

#[test]
fn a_mutated_file_list_is_refused_or_is_a_real_tree() {
    let tree = sample_tree(b"small");
    let (sample, entries) = (encoded(&tree), tree.capacity() as u64);
    fuzz::run(10_000, |dice| {
        let mut bytes = sample.clone();
        dice.mutate(&mut bytes);
        let Some(tree) = decoded(&bytes, entries) else { return false };
        for id in tree.ids().skip(1) {
            let name = tree[id].name.as_bytes();
            assert!(!matches!(name, [] | b"." | b"..") && !name.contains(&0) && !name.contains(&b'/'));
            assert!(tree[tree.parent(id)].is_directory() && tree.find(&tree.path(id)) == Some(id));
            let Some(file) = tree[id].file() else { continue };
            assert_eq!(
                data_ranges(file.holes(), 0..file.size).map(|it| it.end - it.start).sum::<u64>(),
                file.dense_size()
            );
            assert!(file.pieces().all(|piece| piece.range().end <= file.size && piece.length as usize <= MAX_CHUNK));
            assert!(file.chunks().is_sorted_by(|a, b| a.range().end <= b.offset));
        }
        let again = encoded(&tree);
        assert_eq!(decoded(&again, entries).map(|tree| encoded(&tree)), Some(again));
        true
    });
}
