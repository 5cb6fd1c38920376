//! The packets of SFTP version 3, as far as sis uses them. A reply is untrusted: no length in it is believed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::text::shown;

/// The longest reply that is taken. OpenSSH sends at most a quarter of this.
pub const LONGEST_REPLY: usize = 1 << 20;
/// A read or write of this many bytes suits every server.
pub const CHUNK: usize = 32 << 10;

pub const VERSION: u32 = 3;
/// The first packet: its length, its type and the version.
pub const HELLO: [u8; 9] = [0, 0, 0, 5, 1, 0, 0, 0, VERSION as u8];

const POSIX_RENAME: &[u8] = b"posix-rename@openssh.com";
const FSYNC: &[u8] = b"fsync@openssh.com";
const STATVFS: &[u8] = b"statvfs@openssh.com";

/// The start of a server's text, safe on a terminal.
pub fn printable(text: &[u8]) -> String {
    shown(OsStr::from_bytes(text[..text.len().min(300)].trim_ascii()))
}

const OPEN_TO_READ: u32 = 0x01;
/// Write, create, truncate. Not all servers know "exclusive", and the name is random.
const OPEN_TO_WRITE: u32 = 0x02 | 0x08 | 0x10;

const HAS_SIZE: u32 = 0x1;
const HAS_OWNERS: u32 = 0x2;
const HAS_MODE: u32 = 0x4;
const HAS_TIMES: u32 = 0x8;
const HAS_EXTENSIONS: u32 = 0x8000_0000;

/// The bytes in these are paths, but for those called `handle`.
#[derive(Debug, Clone, Copy)]
pub enum Request<'a> {
    Open(&'a [u8]),
    Create(&'a [u8]),
    Close { handle: &'a [u8] },
    Read { handle: &'a [u8], offset: u64, length: u32 },
    Write { handle: &'a [u8], offset: u64, bytes: &'a [u8] },
    OpenDirectory(&'a [u8]),
    ReadDirectory { handle: &'a [u8] },
    Remove(&'a [u8]),
    MakeDirectory(&'a [u8]),
    Stat(&'a [u8]),
    Rename { from: &'a [u8], to: &'a [u8] },
    PosixRename { from: &'a [u8], to: &'a [u8] },
    Fsync { handle: &'a [u8] },
    Statvfs(&'a [u8]),
}

struct Packet(Vec<u8>);

impl Packet {
    fn word(mut self, word: u32) -> Self {
        self.0.extend(word.to_be_bytes());
        self
    }

    fn long(self, long: u64) -> Self {
        self.word((long >> 32) as u32).word(long as u32)
    }

    fn string(self, bytes: &[u8]) -> Self {
        let mut packet = self.word(bytes.len() as u32);
        packet.0.extend_from_slice(bytes);
        packet
    }
}

impl Request<'_> {
    /// With its length in front.
    pub fn encode(self, id: u32) -> Vec<u8> {
        let of_type = |kind: u8| Packet(vec![0, 0, 0, 0, kind]).word(id);
        let extended = |name| of_type(200).string(name);
        let Packet(mut packet) = match self {
            Self::Open(path) => of_type(3).string(path).word(OPEN_TO_READ).word(0),
            Self::Create(path) => of_type(3).string(path).word(OPEN_TO_WRITE).word(HAS_MODE).word(0o600),
            Self::Close { handle } => of_type(4).string(handle),
            Self::Read { handle, offset, length } => of_type(5).string(handle).long(offset).word(length),
            Self::Write { handle, offset, bytes } => of_type(6).string(handle).long(offset).string(bytes),
            Self::OpenDirectory(path) => of_type(11).string(path),
            Self::ReadDirectory { handle } => of_type(12).string(handle),
            Self::Remove(path) => of_type(13).string(path),
            Self::MakeDirectory(path) => of_type(14).string(path).word(HAS_MODE).word(0o700),
            Self::Stat(path) => of_type(17).string(path),
            Self::Rename { from, to } => of_type(18).string(from).string(to),
            Self::PosixRename { from, to } => extended(POSIX_RENAME).string(from).string(to),
            Self::Fsync { handle } => extended(FSYNC).string(handle),
            Self::Statvfs(path) => extended(STATVFS).string(path),
        };
        let length = packet.len() as u32 - 4;
        packet[..4].copy_from_slice(&length.to_be_bytes());
        packet
    }
}

/// What is left of a packet.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn word(&mut self) -> Option<u32> {
        self.take().map(u32::from_be_bytes)
    }

    fn long(&mut self) -> Option<u64> {
        self.take().map(u64::from_be_bytes)
    }

    fn string(&mut self) -> Option<&'a [u8]> {
        let length = self.word()? as usize;
        self.0.split_off(..length)
    }

    fn attributes(&mut self) -> Option<Attributes> {
        let (flags, mut attributes) = (self.word()?, Attributes::default());
        if flags & HAS_SIZE != 0 {
            attributes.size = Some(self.long()?);
        }
        if flags & HAS_OWNERS != 0 {
            self.take::<8>()?;
        }
        if flags & HAS_MODE != 0 {
            attributes.mode = Some(self.word()?);
        }
        if flags & HAS_TIMES != 0 {
            let _accessed = self.word()?;
            attributes.modified = Some(self.word()?);
        }
        if flags & HAS_EXTENSIONS != 0 {
            for _ in 0..self.word()? {
                self.string()?;
                self.string()?;
            }
        }
        Some(attributes)
    }

    fn entry(&mut self) -> Option<Entry> {
        let name = self.string()?.to_vec();
        let _as_ls_shows_it = self.string()?;
        Some(Entry { name, attributes: self.attributes()? })
    }
}

/// The server's first packet.
#[derive(Debug, Clone, Copy, Default)]
pub struct Greeting {
    pub version: u32,
    pub has_posix_rename: bool,
    pub has_fsync: bool,
    pub has_statvfs: bool,
}

impl Greeting {
    pub fn decode(packet: &[u8]) -> Option<Self> {
        let mut fields = Fields(packet);
        let [2] = fields.take()? else { return None };
        let mut greeting = Self { version: fields.word()?, ..Self::default() };
        while !fields.0.is_empty() {
            match (fields.string()?, fields.string()?) {
                (POSIX_RENAME, b"1") => greeting.has_posix_rename = true,
                (FSYNC, b"1") => greeting.has_fsync = true,
                (STATVFS, b"2") => greeting.has_statvfs = true,
                _ => {}
            }
        }
        Some(greeting)
    }
}

/// A server may leave out any of them.
#[derive(Debug, Clone, Copy, Default)]
pub struct Attributes {
    pub size: Option<u64>,
    mode: Option<u32>,
    /// In whole seconds.
    pub modified: Option<u32>,
}

impl Attributes {
    fn file_type(&self) -> u32 {
        self.mode.unwrap_or(0) & 0o170_000
    }

    /// Whether it is a regular file, or is not said to be anything else.
    pub fn is_file(&self) -> bool {
        matches!(self.file_type(), 0 | 0o100_000)
    }

    pub fn may_be_directory(&self) -> bool {
        matches!(self.file_type(), 0 | 0o040_000)
    }

    pub fn is_symlink(&self) -> bool {
        self.file_type() == 0o120_000
    }
}

#[derive(Debug, Clone)]
pub struct Entry {
    pub name: Vec<u8>,
    pub attributes: Attributes,
}

/// The codes of a status. The last two are of later versions, and some servers send them all the same.
pub mod code {
    pub const OK: u32 = 0;
    pub const END: u32 = 1;
    pub const NO_SUCH_FILE: u32 = 2;
    pub const PERMISSION_DENIED: u32 = 3;
    pub const FAILURE: u32 = 4;
    pub const UNSUPPORTED: u32 = 8;
    pub const NO_SPACE: u32 = 14;
    pub const QUOTA_EXCEEDED: u32 = 15;
}

#[derive(Debug)]
pub enum Reply {
    Status {
        code: u32,
        message: Vec<u8>,
    },
    Handle(Vec<u8>),
    Data(Vec<u8>),
    Entries(Vec<Entry>),
    Attributes(Attributes),
    /// The answer to `Statvfs`, the only extension in use that has one of its own.
    Space {
        free_bytes: u64,
        is_out_of_inodes: bool,
    },
}

impl Reply {
    /// The id of the request, and the reply to it.
    pub fn decode(packet: &[u8]) -> Option<(u32, Self)> {
        let mut fields = Fields(packet);
        let ([kind], id) = (fields.take()?, fields.word()?);
        let reply = match kind {
            // Old servers send no message.
            101 => Self::Status { code: fields.word()?, message: fields.string().unwrap_or_default().to_vec() },
            102 => Self::Handle(fields.string().filter(|handle| handle.len() <= 256)?.to_vec()),
            103 => Self::Data(fields.string()?.to_vec()),
            104 => Self::Entries((0..fields.word()?).map(|_| fields.entry()).collect::<Option<_>>()?),
            105 => Self::Attributes(fields.attributes()?),
            201 => {
                let figures: Vec<u64> = (0..8).map(|_| fields.long()).collect::<Option<_>>()?;
                let [_, block, _, _, free_blocks, inodes, _, free_inodes] = figures[..] else { return None };
                let is_out_of_inodes = inodes > 0 && free_inodes == 0;
                Self::Space { free_bytes: block.saturating_mul(free_blocks), is_out_of_inodes }
            }
            _ => return None,
        };
        Some((id, reply))
    }
}
