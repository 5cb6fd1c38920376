//! The order in which files are read, and so lie in blocks: by their paths read backwards. That puts files of one
//! type side by side, and the versions of one file in similar trees right next to each other.

use std::os::unix::ffi::OsStrExt;

use crate::tree::{EntryId, Tree};

/// Sorts by a key of fixed size that stands in for the whole path.
pub fn sort(tree: &Tree, files: &mut [EntryId]) {
    // For each entry, 16 bits of each of the last eight names of its path, the last name highest.
    let mut paths = vec![0u128; tree.capacity()];
    for id in tree.ids().skip(1) {
        let name = tree[id].name.as_bytes();
        let mixed = name.iter().fold(0u32, |sum, &byte| (sum ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        let code = u16::from_be_bytes([name[0], (mixed ^ mixed >> 8 ^ mixed >> 16) as u8]);
        paths[id.index()] = u128::from(code) << 112 | paths[tree.parent(id).index()] >> 16;
    }
    files.sort_by_cached_key(|&id| {
        let mut ending = [0; 16];
        ending.iter_mut().zip(tree[id].name.as_bytes().iter().rev()).for_each(|(to, from)| *to = *from);
        (u128::from_be_bytes(ending), paths[id.index()])
    });
}
