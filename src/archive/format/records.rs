//! The records of both format versions. The order of fields and of variants is stored, so neither may change.

use bincode::{Decode, Encode};

/// The version of new archives, and the highest that can be read.
pub const VERSION: u32 = 2;

/// A blob's id and length. A blob is a small content, a chunk of a large one, or a part of a file list.
pub type BlobRecord = ([u8; 32], u32);

/// The start of the config. Every version begins with `version`.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Settings {
    pub version: u32,
    /// Feature bits, by what a reader that does not know one must do: go on, only read, or refuse.
    pub ignorable: u64,
    pub read_only: u64,
    pub required: u64,
    /// The percentage that writers use unless told otherwise.
    pub parity: u8,
}

/// From version 2 on, the archive's id follows it.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Config {
    pub settings: Settings,
    /// Counts changes of passphrase, to tell the newer of two configs that differ.
    pub generation: u64,
    /// The one key, under each of its passphrases. A plain archive has none, and version 1 at most one.
    pub keys: Vec<WrappedKey>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct WrappedKey {
    pub memory_kib: u32,
    pub passes: u32,
    pub salt: [u8; 16],
    pub sealed: Vec<u8>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct TableRecord {
    pub id: [u8; 16],
    /// When the pack was written, in seconds.
    pub time: i64,
    /// The zstd level, for whoever repacks it.
    pub level: u8,
    /// Only in an index can this be empty. It then retires a damaged pack.
    pub blocks: Vec<BlockRecord>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct BlockRecord {
    /// The length in the pack, compressed and sealed.
    pub stored: u32,
    /// Whether it holds file lists and no file data.
    pub list: bool,
    /// Empty if it holds deltas, so that a sis which knows only format 1 sees nothing in it, sound or damaged.
    pub blobs: Vec<BlobRecord>,
}

/// What follows a [`TableRecord`] in format 2, unless it is empty.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct TableExtras {
    /// What each block without blobs holds.
    pub deltas: Vec<Vec<DeltaRecord>>,
    /// Each with the position of its blob or delta in the pack, in ascending order.
    pub sketches: Vec<(u32, Sketch)>,
}

/// A blob that is stored as its difference from others.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct DeltaRecord {
    pub blob: BlobRecord,
    /// The length of the difference.
    pub stored: u32,
    /// 0 against the version before, and one more each time that links of its chain were skipped.
    pub tier: u8,
    pub bases: Vec<[u8; 32]>,
}

/// Two features, of a blob's start and of its end, that most edits leave as they are.
pub type Sketch = [[u8; 4]; 2];

/// A stretch of a block that went through the filter for machine code.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct CodeRun {
    /// From the end of the run before.
    pub gap: u32,
    pub length: u32,
    /// Of its first byte in its file, modulo 2^32.
    pub position: u32,
}

/// In format 2 the [`TableExtras`] of its packs follow it, unless they are all empty.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct IndexRecord {
    /// Each pack with the length of its object.
    pub packs: Vec<(TableRecord, u64)>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Condemnation {
    pub time: i64,
    pub packs: Vec<[u8; 16]>,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct SetRecord {
    pub name: Option<String>,
    /// When the backup began, in nanoseconds.
    pub time: i128,
    pub host: Vec<u8>,
    pub uid: u32,
    pub root: Vec<u8>,
    /// A hash of all the sources, of which `sources` has the first few.
    pub selection: [u8; 16],
    pub sources: Vec<Vec<u8>>,
    /// 0 for a plain tree, 1 for a clone volume, 2 for a stub volume.
    pub volume: u8,
    pub parity: u8,
    pub entries: u64,
    pub files: u64,
    pub bytes: u64,
    pub users: Vec<(u32, Vec<u8>)>,
    pub groups: Vec<(u32, Vec<u8>)>,
    /// How many levels of blob lists lie between `list` and the file list.
    pub list_depth: u8,
    pub list: Vec<BlobRecord>,
}

/// What follows a [`SetRecord`] in format 2, before its [`TagsRecord`].
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct SetExtras {
    /// Data of any size that goes with the set, by kind. Its blobs are kept even where the kind is unknown.
    pub attachments: Vec<(u32, Vec<BlobRecord>)>,
}

/// In ascending order.
pub type TagsRecord = Vec<String>;

/// The kind of attachment that has all of a set's sources, each followed by a zero byte.
pub const ALL_SOURCES: u32 = 1;
/// The kind of attachment, with no bytes, of a set whose backup was to be skipped if nothing had changed.
pub const SKIPS: u32 = 2;
/// The kind of attachment that says what a backup left out: an [`OmissionsRecord`], or no bytes if it left out nothing.
pub const OMISSIONS: u32 = 3;

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct OmissionsRecord {
    pub patterns: Vec<String>,
    pub markers: Vec<Vec<u8>>,
    pub largest_file: Option<u64>,
    pub paths: Vec<Vec<u8>>,
}

/// The start of a node of a format 2 file list.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub enum NodeHead {
    /// This many children of one directory follow, each an [`EntryRecord`], its [`Tail`] and, for a directory, [`Below`].
    Leaf(u64),
    /// The parts of a long listing, each with its first name and the number of entries in and below it.
    Branch(Vec<(Vec<u8>, BlobRecord, u64)>),
}

/// Where an entry's xattrs, holes and chunks are: they follow if this is empty, and else are these blobs joined.
pub type Tail = Vec<BlobRecord>;

/// Where the children of a directory are.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub enum Below {
    /// This many follow.
    Inline(u64),
    Apart(SubtreeRecord),
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct SubtreeRecord {
    pub node: BlobRecord,
    /// Of all that is below the directory: the entries, the bytes of regular files, and the entries that are hard links.
    pub entries: u64,
    pub bytes: u64,
    pub linked: u64,
}

/// One entry of a file list. Its xattrs, holes and chunks follow it, as records of their own.
/// Times and the inode are differences from the entry before.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct EntryRecord {
    pub name: Vec<u8>,
    pub kind: KindRecord,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub mtime: i128,
    pub ctime: i128,
    /// File systems are numbered as the list meets them: their real numbers change between boots.
    pub device: u32,
    pub inode: i64,
    /// Whether the inode has other names.
    pub linked: bool,
    pub xattrs: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub enum KindRecord {
    Directory,
    File { size: u64, id: [u8; 32], signature: [u8; 8], holes: u64, chunks: u64 },
    Symlink(Vec<u8>),
    Fifo,
    CharDevice(u32, u32),
    BlockDevice(u32, u32),
}

/// The first and last number of each run of forgotten sets.
pub type ForgottenRecord = Vec<(u64, u64)>;
/// Name and value.
pub type XattrRecord = (Vec<u8>, Vec<u8>);
/// The distance from the end of the hole before, and the length.
pub type HoleRecord = (u64, u64);
/// The distance from the end of the chunk before, and the chunk.
pub type ChunkRecord = (u64, BlobRecord);
