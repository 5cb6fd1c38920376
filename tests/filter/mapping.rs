//! Shared mappings, and that they agree with reads and writes.
#![allow(unsafe_code, reason = "a mapping cannot be made without it")]

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::live::{Live, SIZE, assert_same_bytes, eventually, original};
use crate::need_root;

/// The first bytes of a file, mapped shared. The file must not shrink meanwhile.
pub struct Mapping {
    start: *mut u8,
    length: usize,
}

impl Mapping {
    pub fn of(file: &File, length: usize) -> Self {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { mmap(std::ptr::null_mut(), length, access, MapFlags::SHARED, file, 0) };
        Self { start: start.unwrap().cast(), length }
    }

    pub fn read(&self, at: usize, length: usize) -> Vec<u8> {
        assert!(at + length <= self.length);
        // SAFETY: the range is mapped, and only this thread changes the file.
        unsafe { std::slice::from_raw_parts(self.start.add(at), length) }.to_vec()
    }

    pub fn write(&self, at: usize, bytes: &[u8]) {
        assert!(at + bytes.len() <= self.length);
        // SAFETY: the range is mapped writable, and no reference to it exists.
        unsafe { self.start.add(at).copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the whole of a mapping that nothing else refers to.
        unsafe { munmap(self.start.cast(), self.length) }.unwrap();
    }
}

#[test]
fn a_mapping_and_ordinary_access_see_each_others_writes_and_no_other_link_does() {
    need_root!();
    let live = Live::with_links();
    let (file, other) = (live.open("a"), Mapping::of(&live.open("b"), SIZE));
    let mapping = Mapping::of(&file, SIZE);
    let mut expected = original();
    assert_same_bytes(&mapping.read(0, SIZE), &expected, "the mapping");

    mapping.write(5000, b"mapped");
    file.write_all_at(b"written", 5010).unwrap();
    mapping.write(SIZE - 3, b"end");
    expected[5000..5006].copy_from_slice(b"mapped");
    expected[5010..5017].copy_from_slice(b"written");
    expected[SIZE - 3..].copy_from_slice(b"end");
    live.assert_holds("a", &expected);
    assert_same_bytes(&mapping.read(0, SIZE), &expected, "the mapping");
    assert_same_bytes(&other.read(0, SIZE), &original(), "the mapping of another link");

    drop((file, mapping, other));
    eventually("copy-on-close", || !live.is_link("a"));
    live.assert_holds("a", &expected);
    assert!(live.is_link("b"));
}

#[test]
fn a_file_that_is_only_mapped_is_neither_merged_nor_made_a_link_by_cp() {
    need_root!();
    let live = Live::with_links();
    live.ok("cp original disk/v/mapped; sis check disk/v");
    let mapping = Mapping::of(&live.open("mapped"), SIZE);
    live.run("sis dedupe-dir disk/v").exits(3).says("mapped");
    assert!(!live.is_link("mapped"));
    live.ok("cp disk/v/a disk/v/mapped");
    assert_same_bytes(&mapping.read(0, SIZE), &original(), "the mapping");
    mapping.write(0, b"seen");
    assert!(live.read("disk/v/mapped").starts_with(b"seen"));
}
