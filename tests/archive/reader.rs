//! A reader of sound, unencrypted one-file archives that follows `docs/format.md` and uses none of the product's code.
//! If a change to sis breaks it, the format has changed.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::common::snapshot::{Facts, Snapshot};

const CELL: usize = 64 << 10;

fn little_endian(bytes: &[u8]) -> u128 {
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | u128::from(byte))
}

/// What is left of a record.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self, length: usize) -> &'a [u8] {
        self.0.split_off(..length).unwrap()
    }

    fn wide(&mut self) -> u128 {
        match self.take(1)[0] {
            small @ ..251 => small.into(),
            marker => little_endian(self.take(2 << (marker - 251))),
        }
    }

    fn uint(&mut self) -> u64 {
        self.wide().try_into().unwrap()
    }

    fn int(&mut self) -> i128 {
        let folded = self.wide();
        (folded >> 1) as i128 ^ -((folded & 1) as i128)
    }

    fn bytes(&mut self) -> &'a [u8] {
        let length = self.uint();
        self.take(length as usize)
    }

    fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.uint()).map(|_| item(self)).collect()
    }

    fn blob(&mut self) -> (&'a [u8], usize) {
        (self.take(32), self.uint() as usize)
    }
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

fn unseal<'a>(sealed: &'a [u8], place: &str) -> &'a [u8] {
    let (bytes, hash) = sealed.split_at(sealed.len() - 16);
    assert!(blake3::hash(&[bytes, place.as_bytes()].concat()).as_bytes().starts_with(hash), "{place}");
    bytes
}

fn decode_block(bytes: &[u8]) -> Vec<u8> {
    let mut fields = Fields(bytes);
    let runs = fields.list(|run| [(); 3].map(|()| run.uint() as usize));
    let mut block = zstd::decode_all(fields.0).unwrap();
    let mut end = 0;
    for [gap, length, position] in runs {
        let run = &mut block[end + gap..][..length];
        end += gap + length;
        let mut at = 0;
        while at < length {
            match run[at..] {
                [0xe8, ..] => at += 5,
                [0x8d, mode, ..] if mode & 0xc7 == 5 => at += 6,
                _ => {
                    at += 1;
                    continue;
                }
            }
            if let Some(operand @ [.., 0 | 0xff]) = run.get_mut(at - 4..at) {
                let distance = (little_endian(operand) as u32).wrapping_sub((position + at) as u32);
                operand.copy_from_slice(&((distance << 7) as i32 >> 7).to_le_bytes());
            }
        }
    }
    block
}

#[derive(Default)]
pub struct Reader {
    bodies: HashMap<String, Vec<u8>>,
    blobs: HashMap<Vec<u8>, Vec<u8>>,
}

/// What reading a file list has found so far.
#[derive(Default)]
struct Progress {
    snapshot: Snapshot,
    mtime: i128,
    inode: u64,
    inodes: HashMap<PathBuf, Option<(u64, u64)>>,
}

impl Reader {
    pub fn open(file: &[u8]) -> Self {
        let slots = [&file[512..544], &file[7680..7712]];
        assert!(slots.iter().all(|slot| slot.starts_with(b"sis-head") && has_hash8(slot)));
        let committed = slots.map(|slot| little_endian(&slot[8..16]) as usize).into_iter().max().unwrap();
        let mut members = Fields(&file[8192..if committed == 0 { file.len() } else { committed }]);
        let mut reader = Self::default();
        while !members.0.is_empty() {
            let header = members.take(512);
            let text = |field| str::from_utf8(field).unwrap().trim_end_matches('\0');
            let (name, size) = (text(&header[..100]), usize::from_str_radix(text(&header[124..136]), 8).unwrap());
            let body = body(name, members.take(size));
            if name.starts_with("packs/") {
                reader.add_pack(name, body);
            }
            reader.bodies.insert(name.to_owned(), body.to_vec());
        }
        assert_eq!(Fields(&reader.bodies["config"]).uint(), 1);
        reader
    }

    fn add_pack(&mut self, name: &str, body: &[u8]) {
        let [offset, length] = [0, 4].map(|at| little_endian(&body[at..at + 4]) as usize);
        let table = zstd::decode_all(unseal(&body[offset..offset + length], name)).unwrap();
        let mut table = Fields(&table);
        let (_id, _time, _level) = (table.take(16), table.int(), table.take(1));
        let mut offset = 8;
        for (stored, _is_file_list, blobs) in table.list(|it| (it.uint() as usize, it.take(1), it.list(Fields::blob))) {
            let block = decode_block(unseal(&body[offset..offset + stored], &format!("{name}@{offset}")));
            let mut block = Fields(&block);
            offset += stored;
            for (id, length) in blobs {
                let blob = block.take(length);
                assert_eq!(blake3::hash(blob).as_bytes(), id);
                self.blobs.insert(id.to_vec(), blob.to_vec());
            }
        }
    }

    fn join(&self, blobs: &mut Fields) -> Vec<u8> {
        blobs.list(|list| self.blobs[list.blob().0].as_slice()).concat()
    }

    pub fn set(&self, number: u64) -> Snapshot {
        let name = format!("sets/{number}");
        let set = zstd::decode_all(unseal(&self.bodies[&name], &name)).unwrap();
        let mut set = Fields(&set);
        let _name = (set.take(1) == [1]).then(|| set.bytes());
        let (_time, _host, _uid, _root, _selection) = (set.int(), set.bytes(), set.uint(), set.bytes(), set.take(16));
        let (_sources, _volume_and_parity) = (set.list(Fields::bytes), set.take(2));
        let [entries, _files, _bytes] = [(); 3].map(|()| set.uint());
        let [_users, _groups] = [(); 2].map(|()| set.list(|owner| (owner.uint(), owner.bytes())));
        let depth = set.take(1)[0];
        let list = (0..depth).fold(self.join(&mut set), |list, _| self.join(&mut Fields(&list)));

        let (mut list, mut progress) = (Fields(&list), Progress::default());
        let root = self.entry(&mut list, Path::new("."), &mut progress).unwrap();
        self.listing(&mut list, &root, &mut progress);
        assert!(list.0.is_empty() && progress.snapshot.0.len() as u64 == entries);
        let mut first_names = HashMap::new();
        for (path, facts) in &mut progress.snapshot.0 {
            if let Some(inode) = progress.inodes[path] {
                facts.first_name = first_names.entry(inode).or_insert(path).to_path_buf();
            }
        }
        progress.snapshot
    }

    fn listing(&self, list: &mut Fields, directory: &Path, progress: &mut Progress) {
        for child in list.list(|list| self.entry(list, directory, progress)).into_iter().flatten() {
            self.listing(list, &child, progress);
        }
    }

    /// Reads an entry, and returns its path if it is a directory.
    fn entry(&self, list: &mut Fields, parent: &Path, progress: &mut Progress) -> Option<PathBuf> {
        let path = parent.join(OsString::from_vec(list.bytes().to_vec()));
        let kind = list.uint() as usize;
        let (size, digest, holes, chunks) =
            if kind == 1 { (list.uint(), list.take(40), list.uint(), list.uint()) } else { (0, &[][..], 0, 0) };
        let target = (kind == 2).then(|| OsString::from_vec(list.bytes().to_vec()));
        let device = if kind >= 4 { rustix::fs::makedev(list.uint() as u32, list.uint() as u32) } else { 0 };
        let mode = [0o04, 0o10, 0o12, 0o01, 0o02, 0o06][kind] << 12 | list.uint() as u32;
        let owner = (list.uint() as u32, list.uint() as u32);
        progress.mtime += list.int();
        let (_ctime, file_system) = (list.int(), list.uint());
        progress.inode = progress.inode.wrapping_add(list.int() as u64);
        progress.inodes.insert(path.clone(), (list.take(1) == [1]).then_some((file_system, progress.inode)));
        let xattrs = list.list(|it| (it.bytes().escape_ascii().to_string(), it.bytes().to_vec()));

        let mut borders = vec![0];
        (0..2 * holes).for_each(|_| borders.push(borders.last().unwrap() + list.uint()));
        borders.push(size);
        // Zeroed memory costs nothing until it is written, so a huge sparse file fits.
        let mut content = vec![0; size as usize];
        let mut end = 0;
        for _ in 0..chunks {
            let (start, (id, length)) = (end + list.uint() as usize, list.blob());
            end = start + length;
            content[start..end].copy_from_slice(&self.blobs[id]);
        }
        if (1..=2 << 20).contains(&size) {
            content.clone_from(&self.blobs[&digest[..32]]);
        }
        assert!(kind != 1 || id_and_signature(&content) == digest, "{path:?}");

        let ranges = borders.chunks(2).filter(|range| range[0] < range[1]);
        let data = ranges.map(|it| (it[0], it[1], blake3::hash(&content[it[0] as usize..it[1] as usize]))).collect();
        let mtime = (progress.mtime.div_euclid(1_000_000_000) as i64, progress.mtime.rem_euclid(1_000_000_000) as i64);
        let (xattrs, first_name) = (BTreeMap::from_iter(xattrs), path.clone());
        let facts = Facts { mode, owner, mtime, xattrs, device, target, first_name, size, data };
        progress.snapshot.0.insert(path.clone(), facts);
        (kind == 0).then_some(path)
    }
}

fn id_and_signature(content: &[u8]) -> [u8; 40] {
    let mut hasher = blake3::Hasher::new();
    if content.len() <= 1 << 30 {
        hasher.update(content);
    } else {
        hasher = blake3::Hasher::new_derive_key("sis 2026-12 content id above 1 GiB");
        hasher.update(&(content.len() as u64).to_le_bytes());
        let zeros = vec![0; CELL];
        for (offset, cell) in (0u64..).step_by(CELL).zip(content.chunks(CELL)) {
            if *cell != zeros[..cell.len()] {
                hasher.update(&offset.to_le_bytes()).update(blake3::hash(cell).as_bytes());
            }
        }
    }
    let mut output = [0; 40];
    hasher.finalize_xof().fill(&mut output);
    output
}
