//! Reads a tar's members in order, in one pass. Each length is checked against a limit before it is allocated.

use std::ffi::OsStr;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::header::{self, BLOCK, Field, Header, padding, until_nul};
use super::input::{Fault, Input};
use super::pax::{self, MAX_RECORDS, Record};
use super::{Body, Member, sparse, xattrs};
use crate::content::{Digest, is_zero};
use crate::error::{Error, Result, TarError};
use crate::monitor::Monitor;
use crate::text::decimal;
use crate::text::shown;
use crate::tree::{Device, FileData, Kind, MAX_DEPTH, MAX_PATH, Meta, Time};

/// The most that the long names and PAX records of one member may take up.
const MAX_EXTENSIONS: u64 = 16 << 20;
/// What a global header can set for all later members.
const GLOBAL_KEYS: [&str; 5] = ["uid", "gid", "uname", "gname", "mtime"];
const MAX_OWNER_NAME: usize = 255;

pub struct Reader<'a> {
    input: Input<'a>,
    name: &'a Path,
    monitor: &'a dyn Monitor,
    globals: Vec<Record>,
    /// Where the current member's first header starts.
    start: u64,
    /// Where the next header starts.
    next: u64,
}

impl<'a> Reader<'a> {
    /// `name` is what messages call the tar.
    pub fn open(source: impl Read + 'a, name: &'a Path, monitor: &'a dyn Monitor) -> Result<Self> {
        let input = Input::open(source).map_err(|fault| locate(fault, name, 0))?;
        Ok(Self { input, name, monitor, globals: Vec::new(), start: 0, next: 0 })
    }

    /// The next member, or none once the tar has been read to its end and found whole.
    pub fn next_member(&mut self) -> Result<Option<Member>> {
        self.advance().map_err(|fault| locate(fault, self.name, self.start))
    }

    /// The next bytes of the current file, without its holes.
    pub fn read_data(&mut self, buffer: &mut [u8]) -> Result<()> {
        debug_assert!(self.input.position() + buffer.len() as u64 <= self.next);
        self.input.fill(buffer).map_err(|fault| locate(fault, self.name, self.start))
    }

    fn advance(&mut self) -> Result<Option<Member>, Fault> {
        let mut records = Vec::new();
        let (mut long_name, mut long_link, mut extensions) = (None, None, 0);
        self.start = self.next;
        loop {
            let Some(header) = self.header()? else {
                return if extensions == 0 {
                    Ok(None)
                } else {
                    Err(Fault::Malformed("a member has only its long header"))
                };
            };
            let size = number::<i64>(&header, header::SIZE)?.try_into().or(Err(BAD_NUMBER))?;
            let mut extension = || {
                extensions += size + BLOCK as u64;
                if extensions > MAX_EXTENSIONS {
                    return Err(Fault::PastLimit("16 MiB of extended headers"));
                }
                let mut bytes = vec![0; size as usize];
                self.expect_data(size)?;
                self.input.fill(&mut bytes).map(|()| bytes)
            };
            match header.kind() {
                b'L' => long_name = Some(until_nul(&extension()?).to_vec()),
                b'K' => long_link = Some(until_nul(&extension()?).to_vec()),
                b'x' | b'X' => parse_records(&extension()?, &mut records)?,
                b'g' => {
                    let bytes = extension()?;
                    self.set_globals(&bytes)?;
                    extensions -= size + BLOCK as u64;
                }
                b'M' => return Err(Fault::Tar(TarError::MultiVolume)),
                // A volume label names no file.
                b'V' => {
                    self.expect_data(size)?;
                    long_name = None;
                    extensions = 0;
                    records.clear();
                }
                _ => {
                    records.splice(..0, self.globals.iter().cloned());
                    let text = |key| pax::value(&records, key).map(<[u8]>::to_vec);
                    let path = text("GNU.sparse.name").or(text("path")).or(long_name).unwrap_or_else(|| header.path());
                    let link = text("linkpath").or(long_link).unwrap_or_else(|| header.text(header::LINK).to_vec());
                    return self.member(&header, &records, path, link, size).map(Some);
                }
            }
        }
    }

    fn header(&mut self) -> Result<Option<Header>, Fault> {
        self.input.skip_to(self.next)?;
        let mut header = Header([0; BLOCK]);
        let is_first = self.next == 0;
        self.input.fill(&mut header.0)?;
        self.next = self.input.position();
        if !is_zero(&header.0) {
            return match header.is_sound() {
                true => Ok(Some(header)),
                false if is_first => Err(Fault::Tar(TarError::NotATar)),
                false => Err(Fault::Malformed("a header's checksum is wrong")),
            };
        }
        match self.input.drain()? {
            None => {}
            // Disk images begin with zeros too.
            Some(_) if is_first => return Err(Fault::Tar(TarError::NotATar)),
            Some(at) if at < self.next + BLOCK as u64 => return Err(Fault::Malformed("a header is all zeros")),
            Some(at) => {
                self.monitor.left_out(self.name, &format!("all from byte {at} on, which follows its end marker"))
            }
        }
        Ok(None)
    }

    /// Notes that `size` bytes of data start here.
    fn expect_data(&mut self, size: u64) -> Result<(), Fault> {
        let end = self.input.position().checked_add(size).and_then(|end| end.checked_add(padding(size) as u64));
        self.next = end.ok_or(BAD_NUMBER)?;
        Ok(())
    }

    fn set_globals(&mut self, bytes: &[u8]) -> Result<(), Fault> {
        let mut records = std::mem::take(&mut self.globals);
        parse_records(bytes, &mut records)?;
        if pax::value(&records, "GNU.volume.filename").is_some() {
            return Err(Fault::Tar(TarError::MultiVolume));
        }
        for key in GLOBAL_KEYS {
            let value = pax::value(&records, key).filter(|value| value.len() <= MAX_OWNER_NAME);
            self.globals.extend(value.map(|value| (key.into(), value.into())));
        }
        Ok(())
    }

    fn member(
        &mut self,
        header: &Header,
        records: &[Record],
        path: Vec<u8>,
        link: Vec<u8>,
        size: u64,
    ) -> Result<Member, Fault> {
        check_path(&path)?;
        let size = match pax::value(records, "size") {
            Some(text) => decimal::<i64>(text).ok_or(BAD_NUMBER)?.cast_unsigned(),
            None => size,
        };
        let device = || Ok(Device { major: number(header, header::MAJOR)?, minor: number(header, header::MINOR)? });
        let shown_path = || shown(OsStr::from_bytes(&path));
        let body = match header.kind() {
            b'1' => Body::HardLink(check_path(&link).map(|()| link)?),
            b'2' if link.len() > MAX_PATH => return Err(Fault::PastLimit("1 MiB for a path")),
            b'2' if link.is_empty() || link.contains(&0) => {
                return Err(Fault::Malformed("a symlink has no usable target"));
            }
            b'2' => Body::Inode(Kind::Symlink(OsStr::from_bytes(&link).into())),
            b'3' => Body::Inode(Kind::CharDevice(device()?)),
            b'4' => Body::Inode(Kind::BlockDevice(device()?)),
            b'5' => Body::Inode(Kind::Directory),
            b'6' => Body::Inode(Kind::Fifo),
            // An incremental tar lists a directory's names as its data. v7 has no type for directories.
            kind if kind == b'D' || matches!(kind, 0 | b'0') && path.ends_with(b"/") && size == 0 => {
                self.expect_data(size)?;
                Body::Inode(Kind::Directory)
            }
            kind => {
                if !matches!(kind, 0 | b'0' | b'7' | b'S') {
                    let kind = kind.escape_ascii();
                    self.monitor
                        .warn(&format!("{}: its type '{kind}' is unknown; taken as a regular file", shown_path()));
                }
                let layout = sparse::read(header, records, size, &mut self.input)?;
                let file = FileData::new(layout.size, Digest::UNREAD, layout.holes, Vec::new());
                self.expect_data(file.dense_size())?;
                Body::Inode(Kind::File(file))
            }
        };
        let mut meta = read_meta(header, records)?;
        let dropped = |what: String| self.monitor.warn(&format!("{}: saved without {what}", shown_path()));
        xattrs::read(records, &mut meta, dropped).map_err(Fault::Malformed)?;
        let owner = |key, field| {
            let name = pax::value(records, key).or(header.has_owner_names().then(|| header.text(field)));
            name.filter(|name| name.len() <= MAX_OWNER_NAME).map(until_nul).unwrap_or_default().to_vec()
        };
        Ok(Member { path, body, meta, user: owner("uname", header::USER), group: owner("gname", header::GROUP) })
    }
}

const BAD_NUMBER: Fault = Fault::Malformed("a size, owner or time is no number, or out of range");

fn number<T: TryFrom<i128>>(header: &Header, field: Field) -> Result<T, Fault> {
    header.number(field).ok_or(BAD_NUMBER)
}

fn read_meta(header: &Header, records: &[Record]) -> Result<Meta, Fault> {
    let id = |key, field| pax::value(records, key).map_or_else(|| header.number(field), decimal).ok_or(BAD_NUMBER);
    let mtime = match pax::value(records, "mtime") {
        Some(text) => pax::parse_time(text).ok_or(BAD_NUMBER)?,
        None => Time { seconds: number(header, header::MTIME)?, nanos: 0 },
    };
    // Other systems give symlinks a mode; Linux does not.
    let mode = if header.kind() == b'2' { 0o777 } else { number::<u32>(header, header::MODE)? & 0o7777 };
    Ok(Meta { mode, uid: id("uid", header::UID)?, gid: id("gid", header::GID)?, mtime, xattrs: Box::default() })
}

fn parse_records(mut bytes: &[u8], records: &mut Vec<Record>) -> Result<(), Fault> {
    while bytes.first().is_some_and(|&byte| byte != 0) {
        if records.len() >= MAX_RECORDS {
            return Err(Fault::PastLimit("1,048,576 PAX records"));
        }
        let (record, rest) = pax::split_record(bytes).ok_or(Fault::Malformed("a PAX record makes no sense"))?;
        records.push(record);
        bytes = rest;
    }
    Ok(())
}

fn check_path(path: &[u8]) -> Result<(), Fault> {
    let length: usize = super::names(path).map(|name| name.len() + 1).sum();
    if length > MAX_PATH {
        Err(Fault::PastLimit("1 MiB for a path"))
    } else if super::names(path).count() > MAX_DEPTH + 1 {
        Err(Fault::PastLimit("4,096 directory levels"))
    } else if path.contains(&0) {
        Err(Fault::Malformed("a name has a zero byte in it"))
    } else {
        Ok(())
    }
}

fn locate(fault: Fault, name: &Path, offset: u64) -> Error {
    let problem = match fault {
        Fault::Io(source) => return Error::Io { action: "read", path: name.to_owned(), source },
        Fault::Tar(problem) => problem,
        Fault::Malformed(what) => TarError::Malformed { offset, what },
        Fault::PastLimit(limit) => TarError::PastLimit { offset, limit },
    };
    Error::Tar { path: name.to_owned(), problem }
}
