//! The one-file back end. Members are appended, and count once the head says so; what lies past that is a torn tail.
//! Deleting writes the file anew and renames it into place, so a reader's open file never changes under it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::contract::{Abilities, Backend, Flaw, RawObject, Tag, Verify};
use super::framing::{Commit, HEAD, HEADER, Layout, Member, SLOTS};
use super::sectors::Sectors;
use crate::archive::format::envelope;
use crate::archive::format::name::Name;
use crate::parallel::lock;
use crate::sys::{check_close, drop_cache};
use crate::text::{cause, shown};
use crate::tree::create::{Existing, Staged, not_kept, sync_directory};
use crate::tree::disk::free_space;
use crate::tree::meta::Inode;
use crate::tree::{Meta, Root, Time};

/// This much of what was appended last stays in the page cache. The lists and the index are among it.
const KEPT_IN_CACHE: u64 = 64 << 20;
/// Pages that are still on their way to the disk cannot be dropped, so they are tried again up to this far back.
const DROPPED_WITHIN: u64 = 1 << 30;

pub struct FileBackend {
    /// With no symlink in it.
    path: PathBuf,
    state: Mutex<State>,
}

struct State {
    file: Arc<File>,
    members: BTreeMap<String, Member>,
    /// Sets that the head vouches for, and the file has lost. They are listed, with no bytes.
    lost_sets: BTreeSet<String>,
    commit: Commit,
    end: u64,
    flaws: Vec<Flaw>,
    bad_headers: Vec<Member>,
    /// Whether the torn tail is gone, and the head is fit to be appended to.
    prepared: bool,
    unsynced: bool,
    /// Whether the file holds members that no longer count, so that the next sync must write it anew.
    has_deleted: bool,
}

impl FileBackend {
    /// `None` if this is some other file. A writer holds the file's lock, and takes over the finished packs of
    /// an interrupted backup.
    pub fn new(file: Arc<File>, path: &Path, writer: bool) -> io::Result<Option<Self>> {
        let Some(Layout { mut members, commit, mut end, flaws }) = Layout::scan(&file)? else { return Ok(None) };
        while writer && let Some(member) = Member::at(&file, end)? {
            if !matches!(Name::parse(&member.name), Some(Name::Pack(_))) {
                break;
            }
            let object = file.read_range(end + HEADER..member.end())?;
            if envelope::unwrap(&member.name, object).1 != envelope::State::Sound {
                break;
            }
            end = member.end();
            members.push(member);
        }
        let bad_headers = members.iter().filter(|member| !member.header_is_sound).cloned().collect();
        let members: BTreeMap<_, _> = members.into_iter().map(|member| (member.name.clone(), member)).collect();
        let newest = [Name::Set(commit.newest_set), Name::SpareSet(commit.newest_set)].map(|name| name.to_string());
        let is_lost = commit.newest_set > 0 && !newest.iter().any(|name| members.contains_key(name));
        let lost_sets = BTreeSet::from_iter(is_lost.then(|| newest[0].clone()));
        let state = State {
            file,
            members,
            lost_sets,
            commit,
            end,
            flaws,
            bad_headers,
            prepared: false,
            unsynced: false,
            has_deleted: false,
        };
        Ok(Some(Self { path: path.to_owned(), state: Mutex::new(state) }))
    }

    /// The bytes of an archive with no objects.
    pub fn empty() -> Vec<u8> {
        Commit { length: HEAD, newest_set: 0 }.head()
    }

    /// Writes the remaining members to a new file, which is read back and then takes the old one's name, owner, mode
    /// and lock.
    fn compact(&self, state: &mut State) -> io::Result<()> {
        let name = self.path.file_name().ok_or(io::ErrorKind::InvalidInput)?;
        let directory = open_parent(&self.path).map_err(io::Error::other)?;
        let mut staged = Staged::replacing(directory.as_fd(), name)?;
        let mut members: Vec<Member> = state.members.values().cloned().collect();
        members.sort_by_key(|member| member.offset);
        let length = HEAD + members.iter().map(|member| HEADER + member.length).sum::<u64>();
        let commit = Commit { length, newest_set: state.newest_set() };
        let (mut end, mut hasher, mut buffer) = (0, blake3::Hasher::new(), vec![0; 4 << 20]);
        let mut append = |bytes: &[u8]| {
            hasher.update(bytes);
            staged.file.put(bytes, end).map(|()| end += bytes.len() as u64)
        };
        append(&commit.head())?;
        let mut offset = HEAD;
        for member in &mut members {
            let from = member.offset + HEADER;
            member.offset = offset;
            member.header_is_sound = true;
            append(&member.header())?;
            for done in (0..member.length).step_by(buffer.len()) {
                let part = buffer.len().min((member.length - done) as usize);
                // A sector that cannot be read now must not become zeros for good.
                state
                    .file
                    .read_exact_at(&mut buffer[..part], from + done)
                    .map_err(|error| unread(&member.name, error))?;
                append(&buffer[..part])?;
            }
            offset = member.end();
        }
        staged.read_back(length, hasher.finalize())?;
        let old = Inode::Open(state.file.as_fd());
        let meta = Meta { xattrs: old.readable_xattrs().0, mtime: Time::now(), ..old.status()?.meta };
        Inode::Open(staged.file.as_fd()).apply(&meta)?;
        staged.file.sync_all()?;
        staged.file.lock()?;
        staged.publish(name, Existing::Replace)?;
        // Publishing may have put a copy in the locked file's place.
        staged.file.try_lock()?;
        state.file = Arc::new(staged.file.try_clone()?);
        state.members = members.into_iter().map(|member| (member.name.clone(), member)).collect();
        state.commit = commit;
        state.end = length;
        state.flaws = Vec::new();
        state.bad_headers = Vec::new();
        sync_directory(&directory)
    }
}

/// Opens the directory that holds an archive.
pub(super) fn open_parent(path: &Path) -> crate::error::Result<Root> {
    Root::open(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))
}

fn unread(name: &str, error: io::Error) -> io::Error {
    let (name, cause) = (shown(name), cause(&error));
    io::Error::other(format!("{name} cannot be read for the new file: {cause}; see `sis check`"))
}

/// The part of the `appended` bytes to drop from the page cache. A large backup then writes through the same pages over
/// and over, which is quicker than through new ones, and pushes nothing else out.
fn left_behind(appended: Range<u64>) -> Range<u64> {
    appended.start.max(appended.end.saturating_sub(DROPPED_WITHIN))..appended.end.saturating_sub(KEPT_IN_CACHE)
}

impl State {
    fn newest_set(&self) -> u64 {
        self.members.keys().chain(&self.lost_sets).filter_map(|name| Name::parse(name)?.set_number()).max().unwrap_or(0)
    }

    /// One slot is sound and true at every moment.
    fn commit(&mut self) -> io::Result<()> {
        self.make_durable()?;
        self.commit = Commit { length: self.end, newest_set: self.newest_set() };
        for offset in SLOTS {
            self.file.put(&self.commit.slot(), offset)?;
            self.make_durable()?;
        }
        Ok(())
    }

    fn make_durable(&self) -> io::Result<()> {
        self.file.sync_data()?;
        check_close(&self.file)?;
        if self.file.length()? < self.end { Err(not_kept()) } else { Ok(()) }
    }

    fn append(&mut self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<()> {
        if !self.prepared {
            // The tail must be gone for good before new members lie where its headers could be read again.
            if self.file.length()? != self.end {
                self.file.set_len(self.end)?;
                self.file.sync_data()?;
            }
            if self.commit.length == 0 {
                self.commit()?;
            }
            self.prepared = true;
        }
        let member =
            Member { name: name.to_owned(), offset: self.end, length: bytes.len() as u64, header_is_sound: true };
        self.file.put(&member.header(), member.offset)?;
        self.file.put(bytes, member.offset + HEADER)?;
        if verify == Verify::Bytes {
            self.file.read_back(bytes, member.offset + HEADER)?;
        }
        self.end = member.end();
        self.unsynced = true;
        self.lost_sets.remove(name);
        self.has_deleted |= self.members.insert(name.to_owned(), member).is_some();
        let behind = left_behind(self.commit.length..self.end);
        if !behind.is_empty() {
            drop_cache(&self.file, behind.start, behind.end - behind.start);
        }
        Ok(())
    }
}

impl Backend for FileBackend {
    fn list(&self, prefix: &str) -> io::Result<Vec<RawObject>> {
        let state = lock(&self.state);
        let members = state.members.values().map(|member| (&member.name, member.length));
        let all = members.chain(state.lost_sets.iter().map(|name| (name, 0)));
        Ok(all
            .filter(|(name, _)| name.starts_with(prefix))
            .map(|(name, length)| RawObject { name: name.clone(), length, tag: None })
            .collect())
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let state = lock(&self.state);
        let Some(member) = state.members.get(name) else {
            return if state.lost_sets.contains(name) { Ok(Vec::new()) } else { Err(io::ErrorKind::NotFound.into()) };
        };
        let place = |offset: u64| member.offset + HEADER + offset.min(member.length);
        let (file, range) = (state.file.clone(), place(range.start)..place(range.end));
        drop(state);
        file.read_range(range)
    }

    fn create(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        let mut state = lock(&self.state);
        if state.members.contains_key(name) {
            Err(io::ErrorKind::AlreadyExists.into())
        } else {
            state.append(name, bytes, verify).map(|()| None)
        }
    }

    fn replace(&self, name: &str, bytes: &[u8], verify: Verify) -> io::Result<Tag> {
        let mut state = lock(&self.state);
        match state.members.get(name) {
            Some(member) if member.length == bytes.len() as u64 => {
                state.file.put(bytes, member.offset + HEADER)?;
                state.make_durable()?;
                state.file.read_back(bytes, member.offset + HEADER).map(|()| None)
            }
            _ => state.append(name, bytes, verify).map(|()| None),
        }
    }

    fn delete(&self, names: &[String]) -> io::Result<()> {
        let mut state = lock(&self.state);
        for name in names {
            state.has_deleted |= state.members.remove(name).is_some() | state.lost_sets.remove(name);
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        if state.has_deleted {
            self.compact(&mut state)?;
        } else if state.unsynced {
            state.commit()?;
        }
        state.has_deleted = false;
        state.unsynced = false;
        Ok(())
    }

    fn abilities(&self) -> Abilities {
        Abilities {
            rewrites_whole: true,
            knows_newest_set: true,
            head_bytes: HEAD,
            header_bytes: HEADER,
            ..Abilities::local()
        }
    }

    fn free_space(&self) -> Option<u64> {
        free_space(&*lock(&self.state).file)
    }

    /// All changes up to a sync take effect in one step, so there is no order to keep.
    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }

    fn abandon(&self) {
        let state = lock(&self.state);
        if state.commit.length > 0 && state.file.length().is_ok_and(|length| length > state.commit.length) {
            let _ = state.file.set_len(state.commit.length);
        }
    }

    fn flaws(&self) -> Vec<Flaw> {
        lock(&self.state).flaws.clone()
    }

    fn mend(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        if state.flaws.is_empty() {
            return Ok(());
        }
        for member in &state.bad_headers {
            state.file.put(&member.header(), member.offset)?;
        }
        if state.file.length()? < state.end {
            state.file.set_len(state.end)?;
        }
        state.file.sync_data()?;
        state.commit = Commit { length: state.end, newest_set: state.newest_set() };
        let head = state.commit.head();
        for (offset, half) in (0..).step_by(head.len() / 2).zip(head.chunks(head.len() / 2)) {
            state.file.put(half, offset)?;
            state.make_durable()?;
        }
        state.flaws.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn earlier_sets_and_the_latest_bytes_stay_in_the_cache() {
        assert!(left_behind(HEAD..HEAD + 1).is_empty());
        assert!(left_behind(5 << 30..(5 << 30) + KEPT_IN_CACHE).is_empty());
        assert_eq!(left_behind(HEAD..100 << 20), HEAD..36 << 20);
        assert_eq!(left_behind(HEAD..5 << 30), 4 << 30..(5 << 30) - KEPT_IN_CACHE);
    }
}
