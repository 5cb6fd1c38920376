//! Finds the objects of a directory or of one file, and takes them out of their envelopes.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use super::fields::{Fields, little_endian};

/// The body of each object, by its name.
pub type Bodies = BTreeMap<String, Vec<u8>>;

pub fn of_directory(top: &Path) -> Bodies {
    let mut bodies = Bodies::new();
    let mut directories = vec![top.to_owned()];
    while let Some(directory) = directories.pop() {
        for path in fs::read_dir(directory).unwrap().map(|child| child.unwrap().path()) {
            let name = path.strip_prefix(top).unwrap().to_str().unwrap().to_owned();
            if path.is_dir() {
                directories.push(path);
            } else if name != "lock" {
                let body = body(&name, &fs::read(path).unwrap()).to_vec();
                bodies.insert(name, body);
            }
        }
    }
    bodies
}

/// Also returns the highest set number that the head has.
pub fn of_file(file: &[u8]) -> (Bodies, u64) {
    let slots = [&file[512..544], &file[7680..7712]];
    assert!(slots.iter().all(|slot| slot.starts_with(b"sis-head") && has_hash8(slot)));
    let numbers = |slot: &[u8]| (little_endian(&slot[8..16]) as usize, little_endian(&slot[16..24]) as u64);
    let (committed, highest_set) = slots.map(numbers).into_iter().max().unwrap();
    let mut members = Fields(&file[8192..if committed == 0 { file.len() } else { committed }]);
    let mut bodies = Bodies::new();
    while !members.0.is_empty() {
        let header = members.take(512);
        let text = |field| str::from_utf8(field).unwrap().trim_end_matches('\0');
        let (name, size) = (text(&header[..100]), usize::from_str_radix(text(&header[124..136]), 8).unwrap());
        bodies.insert(name.to_owned(), body(name, members.take(size)).to_vec());
    }
    (bodies, highest_set)
}

fn has_hash8(bytes: &[u8]) -> bool {
    let (hashed, hash) = bytes.split_at(bytes.len() - 8);
    blake3::hash(hashed).as_bytes().starts_with(hash)
}

fn body<'a>(name: &str, object: &'a [u8]) -> &'a [u8] {
    let mut starts = (0..object.len()).step_by(512).rev().map(|at| &object[at..]);
    let mut descriptor = Fields(starts.find(|rest| rest.starts_with(b"sis-obj\x01") && has_hash8(rest)).unwrap());
    let descriptor_length = descriptor.0.len();
    assert_eq!(descriptor.take(56)[8..], *format!("{name:\0<48}").as_bytes());
    let [length, percent] = [(); 2].map(|()| little_endian(descriptor.take(8)) as usize);
    let padded = length.max(1).next_multiple_of(512);
    let shard = padded.div_ceil(200).next_multiple_of(512);
    let parity = (padded.div_ceil(shard) * percent).div_ceil(100).max(4096usize.div_ceil(shard) + 1);
    assert_eq!(
        object.len(),
        padded + descriptor_length + if percent == 0 { 0 } else { parity * shard + descriptor_length }
    );
    object[..padded].chunks(shard).for_each(|shard| assert!(has_hash8(&[shard, descriptor.take(8)].concat())));
    &object[..length]
}
