//! An entry of a file list and its tail, which both formats share.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use super::fields::Fields;
use super::packs::Packs;
use crate::common::snapshot::Facts;

const CELL: usize = 64 << 10;
const DIRECTORY: u64 = 0;
const REGULAR_FILE: u64 = 1;

/// What the differences in the next entry are counted from.
#[derive(Default)]
pub struct Before {
    mtime: i128,
    inode: u64,
}

pub struct Entry<'a> {
    pub name: &'a [u8],
    kind: u64,
    pub size: u64,
    /// The device and the inode, if the entry is linked.
    pub link: Option<(u64, u64)>,
    id_and_signature: &'a [u8],
    holes: u64,
    chunks: u64,
    xattrs: u64,
    target: Option<OsString>,
    device: u64,
    mode: u32,
    owner: (u32, u32),
    mtime: i128,
}

impl<'a> Entry<'a> {
    pub fn read(list: &mut Fields<'a>, before: &mut Before) -> Self {
        let (name, kind) = (list.bytes(), list.uint());
        let (size, id_and_signature, holes, chunks) = match kind {
            REGULAR_FILE => (list.uint(), list.take(40), list.uint(), list.uint()),
            _ => (0, &[][..], 0, 0),
        };
        let target = (kind == 2).then(|| OsString::from_vec(list.bytes().to_vec()));
        let device = if kind >= 4 { rustix::fs::makedev(list.uint() as u32, list.uint() as u32) } else { 0 };
        let mode = [0o04, 0o10, 0o12, 0o01, 0o02, 0o06][kind as usize] << 12 | list.uint() as u32;
        let owner = (list.uint() as u32, list.uint() as u32);
        before.mtime += list.int();
        let (_ctime, file_system) = (list.int(), list.uint());
        before.inode = before.inode.wrapping_add(list.int() as u64);
        let link = (list.take(1) == [1]).then_some((file_system, before.inode));
        let (xattrs, mtime) = (list.uint(), before.mtime);
        Self { name, kind, size, link, id_and_signature, holes, chunks, xattrs, target, device, mode, owner, mtime }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == DIRECTORY
    }

    pub fn is_regular_file(&self) -> bool {
        self.kind == REGULAR_FILE
    }

    /// Reads the entry's tail and its content, which must have the entry's id.
    pub fn facts(&self, path: &Path, tail: &mut Fields, packs: &Packs) -> Facts {
        let xattr = |_| (tail.bytes().escape_ascii().to_string(), tail.bytes().to_vec());
        let xattrs = (0..self.xattrs).map(xattr).collect();
        let mut borders = vec![0];
        (0..2 * self.holes).for_each(|_| borders.push(borders.last().unwrap() + tail.uint()));
        borders.push(self.size);
        let content = self.content(tail, packs);
        assert!(!self.is_regular_file() || id_and_signature(&content) == self.id_and_signature, "{path:?}");

        let ranges = borders.chunks(2).filter(|range| range[0] < range[1]);
        Facts {
            mode: self.mode,
            owner: self.owner,
            mtime: (self.mtime.div_euclid(1_000_000_000) as i64, self.mtime.rem_euclid(1_000_000_000) as i64),
            xattrs,
            device: self.device,
            target: self.target.clone(),
            first_name: path.to_owned(),
            size: self.size,
            data: ranges.map(|it| (it[0], it[1], blake3::hash(&content[it[0] as usize..it[1] as usize]))).collect(),
        }
    }

    fn content(&self, tail: &mut Fields, packs: &Packs) -> Vec<u8> {
        if (1..=2 << 20).contains(&self.size) {
            assert_eq!(self.chunks, 0);
            return packs.blob((&self.id_and_signature[..32], self.size as usize)).to_vec();
        }
        // Zeroed memory costs nothing until it is written, so a huge sparse file fits.
        let mut content = vec![0; self.size as usize];
        let mut end = 0;
        for _ in 0..self.chunks {
            let (start, chunk) = (end + tail.uint() as usize, packs.blob(tail.blob()));
            end = start + chunk.len();
            content[start..end].copy_from_slice(chunk);
        }
        content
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
