//! The one-file back end's tar framing: a head that says how much of the file counts, then a member for each object.
//! A header follows from its member's name, length and offset alone, so any other bytes there are damage.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::contract::Flaw;
use super::sectors::Sectors;
use crate::archive::format::envelope::{self, Descriptor, MAX_DESCRIPTOR, SECTOR};
use crate::archive::format::name::Name;
use crate::text;

pub const HEADER: u64 = SECTOR as u64;
/// The length of the head, with its header.
pub const HEAD: u64 = 8192;
/// Where the two copies of the commit are: more than a harmless run apart.
pub const SLOTS: [u64; 2] = [HEADER, HEAD - HEADER];
/// The start of the names given to stretches of the file in which no object can be made out.
pub const LOST: &str = "lost/";

const SLOT_MAGIC: &[u8; 8] = b"sis-head";
/// How far a file without a head is searched for a member, before it is taken for some other file.
const SEARCH: u64 = 64 << 20;

/// What has been made durable.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Commit {
    /// 0 in an archive that went through a pipe, whose writer could not come back to say.
    pub length: u64,
    /// The highest number among the sets, so that a file cut short cannot pass for an older one.
    pub newest_set: u64,
}

impl Commit {
    pub fn slot(self) -> Vec<u8> {
        let mut slot = [*SLOT_MAGIC, self.length.to_le_bytes(), self.newest_set.to_le_bytes()].concat();
        slot.extend(envelope::checksum(&slot));
        slot.resize(SECTOR, 0);
        slot
    }

    fn from_slot(slot: &[u8]) -> Option<Self> {
        let number = |at| Some(u64::from_le_bytes(*slot.get(at..)?.first_chunk()?));
        let commit = Self { length: number(8)?, newest_set: number(16)? };
        let plausible = commit.length.is_multiple_of(HEADER) && commit.length.max(commit.newest_set) <= i64::MAX as u64;
        (plausible && slot.starts_with(&commit.slot()[..32])).then_some(commit)
    }

    pub fn head(self) -> Vec<u8> {
        let mut head = header("head", HEAD - HEADER, 0);
        for offset in SLOTS {
            head.resize(offset as usize, 0);
            head.extend(self.slot());
        }
        head
    }
}

/// Whether a file that starts with these bytes is a one-file archive.
pub fn is_archive_start(bytes: &[u8]) -> bool {
    bytes.starts_with(&header("head", HEAD - HEADER, 0))
}

/// As [`is_archive_start`], for an open file.
pub fn is_archive_file(file: &File) -> bool {
    let mut start = [0; HEADER as usize];
    file.read_exact_at(&mut start, 0).is_ok() && is_archive_start(&start)
}

/// The header at `offset`, which it records so that an archive inside an archive is never taken for framing.
pub fn header(name: &str, length: u64, offset: u64) -> Vec<u8> {
    let mut header = tar::Header::new_ustar();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.set_entry_type(tar::EntryType::Regular);
    header.set_mode(0o600);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(1_000_000_000);
    header.set_size(length);
    header.as_mut_bytes()[500..508].copy_from_slice(&offset.to_le_bytes());
    header.set_cksum();
    header.as_bytes().to_vec()
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Member {
    pub name: String,
    /// Of the header.
    pub offset: u64,
    pub length: u64,
    pub header_is_sound: bool,
}

impl Member {
    pub fn end(&self) -> u64 {
        self.offset + HEADER + self.length
    }

    pub fn header(&self) -> Vec<u8> {
        header(&self.name, self.length, self.offset)
    }

    fn from_header(sector: &[u8], offset: u64) -> Option<Self> {
        let sector = sector.get(..SECTOR).filter(|sector| sector[500..508] == offset.to_le_bytes())?;
        let name = std::str::from_utf8(&sector[..100]).ok()?.trim_end_matches('\0');
        let length = tar::Header::from_byte_slice(sector).entry_size().ok()?;
        let longest = if name.starts_with(LOST) { 1 << 62 } else { envelope::MAX_OBJECT };
        let member = Self { name: name.to_owned(), offset, length, header_is_sound: true };
        (length.is_multiple_of(HEADER) && length <= longest && member.header() == sector).then_some(member)
    }

    /// The member whose header is at `offset`, if that is sound.
    pub fn at(file: &File, offset: u64) -> io::Result<Option<Self>> {
        Ok(Self::from_header(&file.read_range(offset..offset + HEADER)?, offset))
    }

    /// Makes out the member behind a damaged header from its descriptor. Failing that, all is lost up to the next
    /// member that can be made out, or `end`.
    fn recover(file: &File, offset: u64, end: u64) -> io::Result<Self> {
        const STEP: u64 = 1 << 20;
        let body = offset + HEADER;
        let member = |name, length| Self { name, offset, length, header_is_sound: false };
        // `last` is where the last descriptor of some later member ends, and where that member would begin.
        let lost = |until: u64, last: Option<(u64, u64)>| {
            let until = last.filter(|&(end, start)| end == until && start >= body).map_or(until, |(_, start)| start);
            member(format!("{LOST}{offset}"), until.saturating_sub(body).next_multiple_of(HEADER))
        };
        let mut last = None;
        let mut start = body;
        while start < end {
            // Windows grow, so that a file of many small damaged members is not read many times over.
            let step = (start - offset).min(STEP).min(end - start);
            let window = file.read_range(start..start + step + MAX_DESCRIPTOR as u64)?;
            for at in (0..window.len().min(step as usize)).step_by(SECTOR) {
                let position = start + at as u64;
                if let Some(found) = Descriptor::parse(&window[at..]) {
                    let (length, end) = (found.object_length() as u64, position + found.length() as u64);
                    if found.belongs_at((position - body) as usize) {
                        return Ok(member(found.name.to_owned(), length));
                    }
                    last = Some((end, end.saturating_sub(HEADER + length)));
                } else if Self::from_header(&window[at..], position).is_some() {
                    return Ok(lost(position, last));
                }
            }
            start += step;
        }
        Ok(lost(end, last))
    }
}

/// What a one-file archive holds.
#[derive(Debug, Default)]
pub struct Layout {
    pub members: Vec<Member>,
    pub commit: Commit,
    /// Where the last member ends.
    pub end: u64,
    pub flaws: Vec<Flaw>,
}

impl Layout {
    /// `None` if this is some other file.
    pub fn scan(file: &File) -> io::Result<Option<Self>> {
        let head = file.read_range(0..HEAD)?;
        let length = file.length()?;
        let slots = SLOTS.map(|offset| Commit::from_slot(head.get(offset as usize..)?));
        let commit = slots.into_iter().flatten().max();
        if commit.is_none() && !is_archive_start(&head) && !has_member(file, length)? {
            return Ok(None);
        }
        let mut layout = Self { commit: commit.unwrap_or_default(), end: HEAD, ..Self::default() };
        // The slots differ for a moment in each commit, so each is judged by itself.
        let mut halves = slots.iter().zip([0..HEAD as usize / 2, HEAD as usize / 2..HEAD as usize]);
        if !halves.all(|(slot, half)| slot.is_some_and(|slot| slot.head().get(half.clone()) == head.get(half))) {
            layout.flaw("the head of the file is damaged".into(), false);
        }
        let committed = if layout.commit.length == 0 { length } else { layout.commit.length };
        while layout.end < committed.min(length) {
            let member =
                match Member::at(file, layout.end)?.filter(|it| !it.name.starts_with(LOST) || it.end() <= length) {
                    Some(member) => member,
                    None => Member::recover(file, layout.end, committed.min(length))?,
                };
            if !member.header_is_sound && member.name.starts_with(LOST) {
                let size = text::bytes(member.end() - member.offset);
                layout.flaw(format!("{size} at offset {} hold no readable object", member.offset), true);
            } else if !member.header_is_sound {
                layout.flaw(format!("the tar header of {} is damaged", text::shown(&member.name)), false);
            }
            layout.end = member.end();
            layout.members.push(member);
        }
        let newest = layout.members.iter().filter_map(|member| Name::parse(&member.name)?.set_number()).max();
        if length < committed.max(layout.end) {
            let missing = text::bytes(committed.max(layout.end) - length);
            layout.flaw(format!("the file is cut short: at least {missing} are missing"), true);
        } else if layout.commit.length == 0 && newest.unwrap_or(0) < layout.commit.newest_set {
            layout.flaw("the file is cut short: it ends before its set".into(), true);
        }
        Ok(Some(layout))
    }

    fn flaw(&mut self, description: String, loses_objects: bool) {
        self.flaws.push(Flaw { description, loses_objects });
    }
}

fn has_member(file: &File, length: u64) -> io::Result<bool> {
    let end = length.min(SEARCH);
    Ok(end > HEAD && (Member::at(file, HEAD)?.is_some() || Member::recover(file, HEAD, end)?.end() < end))
}
