//! Writes a PAX tar. A member gets PAX records only for what its ustar header cannot say.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;

use super::header::{self, BLOCK, Header, padding};
use super::pax::{format_time, push_record};
use super::{Body, Member, sparse, xattrs};
use crate::content::{Hole, data_ranges, is_zero};
use crate::tree::Kind;

/// tar reads and writes in lots of 20 blocks.
const RECORD: u64 = 20 * BLOCK as u64;

pub struct Writer<W> {
    out: W,
    written: u64,
    /// The current file's holes, its size, and how far into it the data has got.
    holes: Vec<Hole>,
    size: u64,
    position: u64,
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> Self {
        Self { out, written: 0, holes: Vec::new(), size: 0, position: 0 }
    }

    /// Ends the member before, and starts this one. A file's content follows through [`data`](Self::data).
    pub fn begin(&mut self, member: &Member) -> io::Result<()> {
        self.end_member()?;
        let (kind, link, device) = match &member.body {
            Body::HardLink(target) => (b'1', &target[..], None),
            Body::Inode(Kind::File(file)) => {
                self.holes = sparse::aligned(file.holes(), file.size);
                self.size = file.size;
                (b'0', &[][..], None)
            }
            Body::Inode(Kind::Symlink(target)) => (b'2', target.as_bytes(), None),
            Body::Inode(Kind::CharDevice(device)) => (b'3', &[][..], Some(device)),
            Body::Inode(Kind::BlockDevice(device)) => (b'4', &[][..], Some(device)),
            Body::Inode(Kind::Directory) => (b'5', &[][..], None),
            Body::Inode(Kind::Fifo) => (b'6', &[][..], None),
        };
        let (mut header, mut records) = (Header::new(kind), Vec::new());
        let map = if self.holes.is_empty() { Vec::new() } else { sparse::format(&self.holes, self.size) };
        set_names(member, link, !map.is_empty(), &mut header, &mut records);
        if !map.is_empty() {
            push_record(&mut records, "GNU.sparse.major", "1");
            push_record(&mut records, "GNU.sparse.minor", "0");
            push_record(&mut records, "GNU.sparse.realsize", self.size.to_string());
        }
        let meta = &member.meta;
        let stored = map.len() as u64 + self.size - self.holes.iter().map(|hole| hole.end - hole.start).sum::<u64>();
        for (key, field, value) in [
            ("size", header::SIZE, stored),
            ("uid", header::UID, meta.uid.into()),
            ("gid", header::GID, meta.gid.into()),
        ] {
            if !header.set_number(field, value.into()) {
                push_record(&mut records, key, value.to_string());
            }
        }
        if !header.set_number(header::MTIME, meta.mtime.seconds.into()) || meta.mtime.nanos != 0 {
            push_record(&mut records, "mtime", format_time(meta.mtime));
        }
        header.set_number(header::MODE, meta.mode.into());
        if let Some(device) = device {
            header.set_number(header::MAJOR, device.major.into());
            header.set_number(header::MINOR, device.minor.into());
        }
        xattrs::write(&meta.xattrs, &mut records);
        if !records.is_empty() {
            let mut extension = Header::new(b'x');
            extension.set_path(b"./PaxHeaders/member");
            extension.set_number(header::MODE, 0o600);
            extension.set_number(header::SIZE, records.len() as i128);
            self.put(&extension.seal())?;
            self.put(&records)?;
            self.zeros(padding(self.written) as u64)?;
        }
        self.put(&header.seal())?;
        self.put(&map)
    }

    /// Bytes of the current file, in order. What is skipped is zeros.
    pub fn data(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.zeros_until(offset)?;
        self.position = offset + bytes.len() as u64;
        let part = |range: Range<u64>| &bytes[(range.start - offset) as usize..(range.end - offset) as usize];
        let data: Vec<_> = data_ranges(&self.holes, offset..self.position).collect();
        if !data_ranges(&data, offset..self.position).all(|hole| is_zero(part(hole))) {
            return Err(io::Error::other("the set has data where it says a file has a hole; restore it instead"));
        }
        data.into_iter().try_for_each(|range| self.put(part(range)))
    }

    /// Writes the end marker, and returns the tar's length.
    pub fn finish(mut self) -> io::Result<u64> {
        self.end_member()?;
        self.zeros((self.written + 2 * BLOCK as u64).next_multiple_of(RECORD) - self.written)?;
        self.out.flush().map(|()| self.written)
    }

    fn end_member(&mut self) -> io::Result<()> {
        self.zeros_until(self.size)?;
        self.holes = Vec::new();
        self.size = 0;
        self.position = 0;
        self.zeros(padding(self.written) as u64)
    }

    fn zeros_until(&mut self, offset: u64) -> io::Result<()> {
        self.zeros(data_ranges(&self.holes, self.position..offset).map(|range| range.end - range.start).sum())
    }

    fn zeros(&mut self, length: u64) -> io::Result<()> {
        crate::content::zeros(length).try_for_each(|run| self.put(run))
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.written += bytes.len() as u64;
        self.out.write_all(bytes)
    }
}

/// Readers take names in the header as bytes, and ones in records as UTF-8 unless they are told otherwise.
fn set_names(member: &Member, link: &[u8], is_sparse: bool, header: &mut Header, records: &mut Vec<u8>) {
    let mut long: Vec<(&str, &[u8])> = Vec::new();
    if is_sparse {
        // A reader that knows no sparse files must not leave the map under the file's own name.
        let (directory, name) = member.path.split_at(memchr::memrchr(b'/', &member.path).map_or(0, |at| at + 1));
        if !header.set_path(&[directory, b"GNUSparseFile.0/", name].concat()) {
            header.set_text(header::NAME, b"./GNUSparseFile.0/member\0");
        }
        long.push(("GNU.sparse.name", &member.path));
    } else if !header.set_path(&member.path) {
        long.push(("path", &member.path));
    }
    if !header.set_text(header::LINK, link) {
        long.push(("linkpath", link));
    }
    for (key, field, name) in [("uname", header::USER, &member.user), ("gname", header::GROUP, &member.group)] {
        if name.len() < field.len() {
            header.set_text(field, name);
        } else {
            long.push((key, name));
        }
    }
    if long.iter().any(|(_, name)| str::from_utf8(name).is_err()) {
        push_record(records, "hdrcharset", "BINARY");
    }
    for (key, name) in long {
        push_record(records, key, name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::content::Digest;
    use crate::tree::{FileData, Meta};

    #[test]
    fn a_size_past_8_gib_is_in_both_a_record_and_the_header() {
        let body = Body::Inode(Kind::File(FileData::new(9 << 30, Digest::UNREAD, Vec::new(), Vec::new())));
        let member = Member { path: b"f".into(), body, meta: Meta::default(), user: Vec::new(), group: Vec::new() };
        let mut tar = Vec::new();
        Writer::new(&mut tar).begin(&member).unwrap();
        assert!(tar[BLOCK..].starts_with(b"19 size=9663676416\n\0"));
        assert_eq!(tar::Header::from_byte_slice(&tar[2 * BLOCK..]).size().unwrap(), 9 << 30);
    }
}
