//! A disk that loses power. `sis` runs under strace, and each sector that it writes, each new length and each change
//! of a name becomes a step. A step is safe once its own file or directory is synced. Of the others, any may be lost,
//! so a later one can be on the disk without an earlier one.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use crate::common::noise;
use crate::place::Place;

const SECTOR: usize = 512;
/// Each call that succeeds on one line, with the paths of descriptors, and all strings whole and in hexadecimal.
const STRACE: &str = "strace -f -qq -z -y -xx -s 999999 -e signal=none -o ../trace";
const CALLS: &str =
    "openat,?mkdir,mkdirat,pwrite64,ftruncate,linkat,?renameat,renameat2,?unlink,unlinkat,fsync,fdatasync";

/// An index into a list of inodes, of which the first is the place's directory.
type Number = usize;

#[derive(Clone)]
enum Inode {
    File(Vec<u8>),
    Directory(BTreeMap<OsString, Number>),
}

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
    /// Takes one name away and gives another, in one step.
    Names(Option<OsString>, Option<(OsString, Number)>),
    Sync,
}

/// What a user would find: each path with its bytes, or with none if it is a directory.
type Files = BTreeMap<PathBuf, Option<Vec<u8>>>;

#[derive(Clone)]
pub struct Disk<'a> {
    place: &'a Place,
    /// Before the first step. Those that are made later are here already, empty and without a name.
    inodes: Vec<Inode>,
    steps: Vec<(Number, Change)>,
    /// The first step of the last command.
    start: usize,
}

impl<'a> Disk<'a> {
    /// All that the place holds now is safe.
    pub fn new(place: &'a Place) -> Self {
        let mut disk = Self { place, inodes: Vec::new(), steps: Vec::new(), start: 0 };
        disk.load(&place.path(""));
        disk
    }

    fn load(&mut self, path: &Path) -> Number {
        let number = self.make(Inode::File(fs::read(path).unwrap_or_default()));
        if let Ok(entries) = fs::read_dir(path) {
            let names = entries.map(Result::unwrap).map(|entry| (entry.file_name(), self.load(&entry.path())));
            self.inodes[number] = Inode::Directory(names.collect());
        }
        number
    }

    fn make(&mut self, inode: Inode) -> Number {
        self.inodes.push(inode);
        self.inodes.len() - 1
    }

    /// Runs a command that must succeed, and takes its steps.
    pub fn run(mut self, command: &str) -> Self {
        self.lay_out(&self.files(|_| true));
        self.start = self.steps.len();
        self.place.ok(&format!("{STRACE} -e 'trace={CALLS}' {command}"));
        let mut unnamed = HashMap::new();
        for line in String::from_utf8(self.place.read("../trace")).unwrap().lines() {
            self.record(line, &mut unnamed);
        }
        assert!(self.files(|_| true) == Self::new(self.place).files(|_| true), "a kind of call is not recorded");
        self
    }

    /// `None` for a call that changes nothing in the place.
    fn record(&mut self, line: &str, unnamed: &mut HashMap<PathBuf, Number>) -> Option<()> {
        let (call, result) = line.split_once(' ')?.1.trim_start().rsplit_once(" = ")?;
        let (call, arguments) = call.trim_end().strip_suffix(')')?.split_once('(')?;
        let arguments: Vec<&str> = arguments.split(", ").collect();
        let top = self.place.path("").canonicalize().unwrap();
        let path = |text: &[&str]| text.iter().fold(top.clone(), |path, it| path.join(OsString::from_vec(unhex(it))));
        let inodes = self.replay(|_| true);
        let find = |path: &Path| {
            let child = |parent: Number, name| match &inodes[parent] {
                Inode::Directory(names) => names.get(name).copied(),
                Inode::File(_) => None,
            };
            unnamed.get(path).copied().or_else(|| path.strip_prefix(&top).ok()?.iter().try_fold(0, child))
        };
        let entry = |path: PathBuf| Some((find(path.parent()?)?, path.file_name()?.to_owned()));
        let takes_directory = call.ends_with("at") || call == "renameat2";
        let first = path(&arguments[..if takes_directory { 2 } else { 1 }]);
        match call {
            "fsync" | "fdatasync" => self.steps.push((find(&first)?, Change::Sync)),
            "ftruncate" => self.steps.push((find(&first)?, Change::Resize(arguments[1].parse().unwrap()))),
            "pwrite64" => {
                let (file, offset) = (find(&first)?, arguments[3].parse::<usize>().unwrap());
                for (offset, sector) in (offset..).step_by(SECTOR).zip(unhex(arguments[1]).chunks(SECTOR)) {
                    self.steps.push((file, Change::Write(offset, sector.into())));
                }
            }
            "openat" if arguments[2].contains("O_TMPFILE") => {
                let file = self.make(Inode::File(Vec::new()));
                unnamed.insert(path(&[result]), file);
                unnamed.insert(Path::new("/proc/self/fd").join(result.split_once('<')?.0), file);
            }
            "openat" if !arguments[2].contains("O_CREAT") || find(&first).is_some() => return None,
            "openat" | "mkdir" | "mkdirat" => {
                let (directory, name) = entry(first)?;
                let inode = if call == "openat" { Inode::File(Vec::new()) } else { Inode::Directory(BTreeMap::new()) };
                let made = self.make(inode);
                self.steps.push((directory, Change::Names(None, Some((name, made)))));
            }
            "unlink" | "unlinkat" => {
                let (directory, name) = entry(first)?;
                self.steps.push((directory, Change::Names(Some(name), None)));
            }
            _ => {
                let (directory, name) = entry(path(&arguments[2..4]))?;
                let old = first.file_name().filter(|_| call != "linkat").map(OsString::from);
                self.steps.push((directory, Change::Names(old, Some((name, find(&first)?)))));
            }
        }
        Some(())
    }

    fn replay(&self, has_landed: impl Fn(usize) -> bool) -> Vec<Inode> {
        let mut inodes = self.inodes.clone();
        for (_, (number, change)) in self.steps.iter().enumerate().filter(|&(at, _)| has_landed(at)) {
            match (&mut inodes[*number], change) {
                (Inode::File(bytes), Change::Write(offset, sector)) => {
                    bytes.resize(bytes.len().max(offset + sector.len()), 0);
                    bytes[*offset..][..sector.len()].copy_from_slice(sector);
                }
                (Inode::File(bytes), Change::Resize(length)) => bytes.resize(*length, 0),
                (Inode::Directory(names), Change::Names(old, new)) => {
                    names.retain(|name, _| Some(name) != old.as_ref());
                    names.extend(new.clone());
                }
                _ => {}
            }
        }
        inodes
    }

    fn files(&self, has_landed: impl Fn(usize) -> bool) -> Files {
        let (inodes, mut files, mut pending) = (self.replay(has_landed), Files::new(), vec![(PathBuf::new(), 0)]);
        while let Some((path, number)) = pending.pop() {
            match &inodes[number] {
                Inode::File(bytes) => files.insert(path, Some(bytes.clone())),
                Inode::Directory(names) => {
                    pending.extend(names.iter().map(|(name, &number)| (path.join(name), number)));
                    files.insert(path, None)
                }
            };
        }
        files
    }

    fn lay_out(&self, files: &Files) {
        fs::remove_dir_all(self.place.path("")).unwrap();
        for (path, bytes) in files {
            match bytes {
                Some(bytes) => self.place.write(path, bytes),
                None => fs::create_dir(self.place.path(path)).unwrap(),
            }
        }
    }

    /// Just before each sync of the last command, once it has changed anything. No other moment can leave more states.
    fn moments(&self) -> impl Iterator<Item = usize> {
        let is_sync = |&at: &usize| matches!(self.steps[at].1, Change::Sync);
        (self.start..self.steps.len()).skip_while(is_sync).filter(is_sync)
    }

    /// The disk if the last command is killed at each of its moments, while the power stays on.
    pub fn kills(&self) -> impl Iterator<Item = Self> {
        self.moments().map(|moment| Self { steps: self.steps[..moment].into(), ..self.clone() })
    }

    /// What a power cut may leave: of the unsafe steps none, all, either end alone or missing, and seeded shares.
    fn outcomes(&self, moment: usize) -> impl Iterator<Item = Files> {
        let is_sync_of =
            |at: usize, (number, change): &_| *number == self.steps[at].0 && matches!(change, &Change::Sync);
        let is_unsafe = |&at: &usize| !self.steps[at..moment].iter().any(|later| is_sync_of(at, later));
        let at_risk: Vec<usize> = (0..moment).filter(is_unsafe).collect();
        (0..10).map(move |case| {
            let luck = noise((moment * 10 + case) as u64, moment);
            let (is_first, is_last) = (|at| at == at_risk[0], |at| Some(&at) == at_risk.last());
            let is_lucky = |at: usize| match case {
                0 | 1 => case == 1,
                2 | 3 => is_first(at) == (case == 2),
                4 | 5 => is_last(at) == (case == 4),
                _ => luck[at] < [32, 128, 128, 240][case - 6],
            };
            self.files(|at| at < moment && (!at_risk.contains(&at) || is_lucky(at)))
        })
    }

    /// Calls `verify` on each state that a power cut leaves once the last command has reported success.
    pub fn cut_afterwards(&self, verify: impl Fn()) {
        self.each(self.outcomes(self.steps.len()), verify);
    }

    /// The same, for a power cut while it runs.
    pub fn cut_meanwhile(&self, verify: impl Fn()) {
        assert!(self.moments().next().is_some(), "the command syncs nothing");
        self.each(self.moments().flat_map(|moment| self.outcomes(moment)), verify);
    }

    fn each(&self, states: impl Iterator<Item = Files>, verify: impl Fn()) {
        for files in BTreeSet::from_iter(states) {
            println!("{:?}", Vec::from_iter(files.iter().map(|(path, bytes)| (path, bytes.as_ref().map(Vec::len)))));
            self.lay_out(&files);
            verify();
        }
    }
}

/// The bytes of a string, or of a descriptor's path, which strace gives as `\x2f\x74`.
fn unhex(argument: &str) -> Vec<u8> {
    argument.split("\\x").skip(1).map(|digits| u8::from_str_radix(&digits[..2], 16).unwrap()).collect()
}
