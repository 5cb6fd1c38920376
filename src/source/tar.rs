//! A tar as a source. It can be read only once and its members come in any order, so their contents are stored as
//! they pass, and the entries are given once its end has been seen.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::namesakes::Namesakes;
use crate::archive::{Owners, Writer};
use crate::error::{Error, Result};
use crate::memory;
use crate::monitor::{Monitor, Verdict};
use crate::stream::{Batch, Batcher, Source};
use crate::tarball::{Body, Builder, Extracted, Member, Reader, names};
use crate::tree::Kind;

pub struct TarSource {
    entries: Extracted,
    batcher: Batcher,
    /// The names that the tar has for its user and group numbers.
    pub owners: Owners,
}

impl TarSource {
    /// Reads the rest of a tar whose `first` member has been read. `label` is what messages call it.
    pub fn read(
        reader: &mut Reader,
        first: Option<Member>,
        label: &Path,
        writer: &Writer,
        namesakes: &Namesakes,
        monitor: &dyn Monitor,
    ) -> Result<Self> {
        let mut builder = Builder::new(memory::limit() / 2);
        let mut owners = Owners::default();
        let mut buffer = Vec::new();
        let mut has_warned = false;
        let mut next = first;
        while let Some(Member { path, mut body, meta, user, group }) = next {
            monitor.proceed()?;
            if path.starts_with(b"/") && !has_warned {
                monitor.warn("the leading / is dropped from the names of members");
                has_warned = true;
            }
            if let Body::Inode(Kind::File(file)) = &mut body {
                let holes = file.holes().to_vec();
                let earlier = namesakes.earlier(&own_path(&path), file.size, None, None);
                *file =
                    writer.store(file.size, holes, earlier.as_ref(), &mut buffer, |_, part| reader.read_data(part))?;
            }
            remember(&mut owners.users, meta.uid, user);
            remember(&mut owners.groups, meta.gid, group);
            let is_directory = body == Body::Inode(Kind::Directory);
            builder.add(&path, body, meta).map_err(|problem| Error::Tar { path: label.into(), problem })?;
            if monitor.wants_verdicts() && !is_directory {
                monitor.verdict(&own_path(&path), Verdict::New);
            }
            next = reader.next_member()?;
        }
        Ok(Self { entries: builder.finish(), batcher: Batcher::default(), owners })
    }
}

impl Source for TarSource {
    fn next_batch(&mut self) -> Result<Option<Batch>> {
        let full = self.entries.find_map(|(depth, entry)| self.batcher.push(depth, entry));
        Ok(full.or_else(|| self.batcher.finish()))
    }
}

/// The path that a member has in the set.
fn own_path(member: &[u8]) -> PathBuf {
    names(member).map(OsStr::from_bytes).collect()
}

fn remember(names: &mut BTreeMap<u32, OsString>, id: u32, name: Vec<u8>) {
    if !name.is_empty() {
        names.entry(id).or_insert(OsString::from_vec(name));
    }
}
