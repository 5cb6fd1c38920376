//! Everything that a set must keep of a tree, read with the standard library and plain system calls.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{SeekFrom, lgetxattr, llistxattr, seek};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Facts {
    /// With the type bits.
    pub mode: u32,
    pub owner: (u32, u32),
    pub mtime: (i64, i64),
    pub xattrs: BTreeMap<String, Vec<u8>>,
    pub device: u64,
    pub target: Option<std::ffi::OsString>,
    /// The first name of the same inode.
    pub first_name: PathBuf,
    pub size: u64,
    /// Each range that is not a hole, with a hash of its bytes.
    pub data: Vec<(u64, u64, blake3::Hash)>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Snapshot(pub BTreeMap<PathBuf, Facts>);

impl Snapshot {
    pub fn of(top: &Path) -> Self {
        let mut snapshot = Self::default();
        snapshot.add(top, Path::new("."), &mut HashMap::new());
        snapshot
    }

    /// `reach` goes through /proc to the open parent, so it is short however long `name` is.
    fn add(&mut self, reach: &Path, name: &Path, inodes: &mut HashMap<(u64, u64), PathBuf>) {
        let meta = fs::symlink_metadata(reach).unwrap_or_else(|error| panic!("{reach:?}, {name:?}: {error}"));
        let facts = Facts {
            mode: meta.mode(),
            owner: (meta.uid(), meta.gid()),
            mtime: (meta.mtime(), meta.mtime_nsec()),
            xattrs: xattrs(reach),
            device: meta.rdev(),
            target: fs::read_link(reach).ok().map(PathBuf::into_os_string),
            first_name: inodes.entry((meta.dev(), meta.ino())).or_insert_with(|| name.to_owned()).clone(),
            size: if meta.is_file() { meta.len() } else { 0 },
            data: if meta.is_file() { data(&File::open(reach).unwrap()) } else { Vec::new() },
        };
        self.0.insert(name.to_owned(), facts);
        if meta.is_dir() {
            let directory = File::open(reach).unwrap();
            let inside = PathBuf::from(format!("/proc/self/fd/{}", directory.as_raw_fd()));
            let mut children: Vec<_> = fs::read_dir(&inside).unwrap().map(|child| child.unwrap().file_name()).collect();
            children.sort();
            for child in children {
                self.add(&inside.join(&child), &name.join(&child), inodes);
            }
        }
    }

    #[track_caller]
    pub fn assert_matches(&self, top: &Path) {
        let actual = Self::of(top);
        for name in self.0.keys().chain(actual.0.keys()) {
            assert_eq!(self.0.get(name), actual.0.get(name), "{name:?} in {top:?} (right) is not as expected (left)");
        }
    }
}

fn xattrs(path: &Path) -> BTreeMap<String, Vec<u8>> {
    let mut buffer = vec![0; 65536];
    let length = llistxattr(path, &mut buffer[..]).unwrap_or(0);
    let names = buffer[..length].to_vec();
    let mut value =
        |name: &[u8]| lgetxattr(path, name, &mut buffer[..]).map(|length| buffer[..length].to_vec()).unwrap();
    let names = names.split(|&byte| byte == 0).filter(|name| !name.is_empty());
    names.map(|name| (name.escape_ascii().to_string(), value(name))).collect()
}

fn data(file: &File) -> Vec<(u64, u64, blake3::Hash)> {
    let mut ranges = Vec::new();
    let mut end = 0;
    while let Ok(start) = seek(file, SeekFrom::Data(end)) {
        end = seek(file, SeekFrom::Hole(start)).unwrap();
        let mut hasher = blake3::Hasher::new();
        for at in (start..end).step_by(1 << 20) {
            let mut bytes = vec![0; (end - at).min(1 << 20) as usize];
            file.read_exact_at(&mut bytes, at).unwrap();
            hasher.update(&bytes);
        }
        ranges.push((start, end, hasher.finalize()));
    }
    ranges
}
