//! A power cut beneath a one-file archive: of the writes since the last sync, any sectors may have reached the disk,
//! in any order. Every such state must hold all acknowledged sets, pass a check, and take another set.

use std::io;
use std::path::Path;
use std::sync::{Arc, Mutex};

use super::crafted::{entry, file_in};
use super::envelope::SECTOR;
use super::format::Config;
use super::home::FileHome;
use super::home::medium::Medium;
use super::name::Name;
use super::objects::Objects;
use super::{Archive, Location, Origin, Owners, Recent, Settings};
use crate::parallel::lock;
use crate::tree::{EntryId, Kind, Tree};

#[derive(Clone)]
enum Step {
    Write(usize, Vec<u8>),
    Resize(usize),
    Sync,
}

impl Step {
    fn apply(&self, image: &mut Vec<u8>) {
        match self {
            Step::Write(offset, bytes) => {
                image.resize(image.len().max(offset + bytes.len()), 0);
                image[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Step::Resize(length) => image.resize(*length, 0),
            Step::Sync => {}
        }
    }
}

/// A file in memory that keeps a log of what was done to it.
struct Disk(Mutex<(Vec<u8>, Vec<Step>)>);

impl Disk {
    fn with(image: Vec<u8>) -> Arc<Self> {
        Arc::new(Self(Mutex::new((image, Vec::new()))))
    }

    fn take(&self, step: Step) -> io::Result<()> {
        let (image, log) = &mut *lock(&self.0);
        step.apply(image);
        log.push(step);
        Ok(())
    }

    fn archive(self: &Arc<Self>, writer: bool) -> Archive<'static> {
        let home = FileHome::new(self.clone(), Path::new("memory"), writer).unwrap().expect("still an archive");
        Archive::new(Objects::new(&Location::new("memory"), Box::new(home), &()), Config::plain(1), None)
    }
}

impl Medium for Disk {
    fn length(&self) -> io::Result<u64> {
        Ok(lock(&self.0).0.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        io::Read::read(&mut lock(&self.0).0.get(offset as usize..).unwrap_or_default(), buffer)
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        (offset as usize..)
            .step_by(SECTOR)
            .zip(bytes.chunks(SECTOR))
            .try_for_each(|(at, it)| self.take(Step::Write(at, it.into())))
    }

    fn resize(&self, length: u64) -> io::Result<()> {
        self.take(Step::Resize(length as usize))
    }

    fn sync(&self) -> io::Result<()> {
        self.take(Step::Sync)
    }
}

fn content(name: &str) -> Vec<u8> {
    let mut bytes = vec![0; 3000];
    blake3::Hasher::new().update(name.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

fn back_up(disk: &Arc<Disk>, name: &str) {
    let origin = Origin::now(Some(name.into()), Path::new("/"), &Default::default()).unwrap();
    let added = disk.archive(true).add_set(&Settings::default(), origin, |writer| {
        let mut tree = Tree::new(entry("", Kind::Directory));
        tree.push(EntryId::ROOT, entry("file", file_in(writer, &content(name))));
        Ok((tree, Owners::default()))
    });
    added.unwrap();
}

/// The names of the sets, once the archive has been found sound and each set right.
fn sets_of(disk: &Arc<Disk>) -> Vec<String> {
    let archive = disk.archive(false);
    let report = archive.check(false).unwrap();
    assert!(report.is_sound(), "{report:?}");
    let name = |set: super::Set| {
        let (tree, mut bytes) = (archive.tree(&set).unwrap(), vec![0; 3000]);
        let file = tree[tree.find(Path::new("file")).unwrap()].file().unwrap();
        archive.read_at(file, 0, &mut bytes, &mut Recent::default()).unwrap();
        set.origin.name.filter(|name| content(name) == bytes).expect("the set's own content")
    };
    archive.sets().unwrap().sound.into_iter().map(name).collect()
}

/// What the disk may hold if the power fails after `log`.
fn after_power_cut(mut image: Vec<u8>, log: &[Step], seed: usize) -> Vec<u8> {
    let synced = log.iter().rposition(|step| matches!(step, Step::Sync)).map_or(0, |at| at + 1);
    let luck = |at: usize| *blake3::hash(format!("{seed} {at}").as_bytes()).as_bytes();
    let mut landed: Vec<usize> = (synced..log.len()).filter(|&at| luck(at)[0] >= [0, 8, 128, 240][seed % 4]).collect();
    landed.sort_by_key(|&at| luck(at)[1]);
    (0..synced).chain(landed).for_each(|at| log[at].apply(&mut image));
    image
}

#[test]
fn a_power_cut_at_any_moment_of_a_backup_loses_no_acknowledged_set() {
    let disk = Disk::with(FileHome::empty());
    let first = disk.archive(true);
    first.objects.transact(|| first.config.put(&first.objects, Name::Config)).unwrap();
    back_up(&disk, "first");
    let (mut start, mut acknowledged) = (lock(&disk.0).0.clone(), vec!["first".to_owned()]);
    // The second round begins on the torn tail that a cut in the first has left.
    for name in ["second", "third"] {
        let disk = Disk::with(start.clone());
        back_up(&disk, name);
        let log = lock(&disk.0).1.clone();
        for seed in 0..4 * (log.len() + 1) {
            let cut = Disk::with(after_power_cut(start.clone(), &log[..seed / 4], seed));
            let mut sets = sets_of(&cut);
            assert!(sets.starts_with(&acknowledged), "{sets:?} at {seed}");
            assert!(seed / 4 < log.len() || sets.last().unwrap() == name, "an acknowledged set is gone");
            back_up(&cut, "next");
            sets.push("next".into());
            assert_eq!(sets_of(&cut), sets);
        }
        let first_sync = log.iter().position(|step| matches!(step, Step::Sync)).unwrap();
        start = after_power_cut(start, &log[..first_sync], 1);
        acknowledged = sets_of(&Disk::with(start.clone()));
    }
}
