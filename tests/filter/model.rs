//! Seeded random operations, each done to links in the mount and to plain files beside it, which must agree.
//! `SIS_MODEL_SEED` chooses another run than the usual one.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use rustix::fs::{FallocateFlags, fallocate};

use crate::common::noise;
use crate::live::{Live, assert_same_bytes, eventually};
use crate::mapping::Mapping;
use crate::need_root;

const ROUNDS: usize = 50;
const STEPS: usize = 2000;
const FILES: usize = 12;
const LONGEST: usize = 100_000;
const FILLING_ROUNDS: usize = 12;
const SLOWLY: &str = "--limit-download 2M";
const SIDES: [&str; 2] = ["disk/v", "disk/plain"];

struct Dice(blake3::OutputReader);

impl Dice {
    fn below(&mut self, bound: usize) -> usize {
        let mut bytes = [0; 4];
        self.0.fill(&mut bytes);
        u32::from_le_bytes(bytes) as usize % bound
    }

    /// Often on a block boundary, or next to one.
    fn offset(&mut self) -> usize {
        match self.below(LONGEST) {
            any if self.below(2) == 0 => any,
            any => (any / 4096 * 4096 + self.below(3)).saturating_sub(1),
        }
    }

    fn length(&mut self) -> usize {
        let most = [10, 300, 10_000][self.below(3)];
        1 + self.below(most)
    }
}

struct Model {
    /// For each name, a handle on each side. It stays open over many steps, since closing ends a partial link.
    open: [Option<[File; 2]>; FILES],
    live: Live,
    dice: Dice,
    /// Whether the links come from a lazy restore, and the volume is still filling.
    is_filling: bool,
    /// How many reads have failed while the archive was away.
    refused_reads: usize,
    /// How often each operation ran, and how often on a link.
    counts: BTreeMap<&'static str, (usize, usize)>,
}

impl Model {
    fn new(live: Live, is_filling: bool) -> Self {
        let seed = std::env::var("SIS_MODEL_SEED").unwrap_or_default();
        let dice = Dice(blake3::Hasher::new().update(seed.as_bytes()).finalize_xof());
        Self { open: Default::default(), live, dice, is_filling, refused_reads: 0, counts: BTreeMap::new() }
    }

    fn mount(&mut self) {
        // In small batches the background takes the ballast first, and at this rate it gets no further.
        let (variables, flags) = if self.is_filling { ("SIS_BATCH=3", SLOWLY) } else { ("", "") };
        self.live.mount_with(variables, flags);
    }

    fn paths(&self, file: usize) -> [PathBuf; 2] {
        SIDES.map(|side| self.live.path(format!("{side}/{file}")))
    }

    fn handles(&mut self, file: usize) -> &[File; 2] {
        let paths = self.paths(file);
        self.open[file]
            .get_or_insert_with(|| paths.map(|path| File::options().read(true).write(true).open(path).unwrap()))
    }

    fn compare(&self, file: usize) {
        let [mounted, plain] = self.paths(file).map(|path| fs::read(path).unwrap());
        assert_same_bytes(&mounted, &plain, &format!("file {file}"));
    }

    /// Three contents, one of them sparse, four times each.
    fn start_from_fresh_links(&mut self) {
        self.open = Default::default();
        let contents =
            [0, 20_000, 0].map(|hole| (hole, noise(self.dice.below(1 << 30) as u64, 5000 + self.dice.below(70_000))));
        for file in 0..FILES {
            let (hole, bytes) = &contents[file % 3];
            for path in self.paths(file) {
                File::create(path).unwrap().write_all_at(bytes, *hole).unwrap();
            }
        }
        eventually("all are links", || {
            self.merge();
            (0..FILES).all(|file| self.live.is_link(&file.to_string()))
        });
    }

    fn merge(&self) {
        let outcome = self.live.run("sis dedupe-dir disk/v");
        // Files in use are left out.
        assert!(matches!(outcome.code, Some(0 | 3)), "{outcome:?}");
    }

    fn step(&mut self) {
        // Files 0 to 2 are only read and copied, so that there are whole links to the end of the round.
        let (file, source) = (3 + self.dice.below(FILES - 3), self.dice.below(FILES));
        let (at, length) = (self.dice.offset(), self.dice.length());
        let bytes = noise(self.dice.below(1 << 30) as u64, length);
        let on_link = self.live.is_link(&file.to_string());
        let name = match self.dice.below(2000) {
            0..700 => self.read([file, source][at % 2], at, length),
            700..1300 => {
                self.handles(file).iter().for_each(|side| side.write_all_at(&bytes, at as u64).unwrap());
                "write"
            }
            1300..1500 => self.map(file, at, &bytes),
            1500..1620 => {
                self.handles(file).iter().for_each(|side| side.set_len(at as u64).unwrap());
                "truncate"
            }
            1620..1740 => {
                let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                let flags = [punch, FallocateFlags::ZERO_RANGE, FallocateFlags::empty()][self.dice.below(3)];
                self.handles(file).iter().for_each(|side| fallocate(side, flags, at as u64, length as u64).unwrap());
                "fallocate"
            }
            1740..1860 => {
                self.compare(file);
                "compare"
            }
            1860..1900 => self.rename(file, source.max(3)),
            1900..1960 => self.copy(if at % 4 == 0 && source != file { source } else { source % 3 }, file),
            1960..1990 => {
                self.open[file] = None;
                "close"
            }
            1990..1995 => {
                self.handles(file)[0].sync_data().unwrap();
                "fsync"
            }
            rare => self.disrupt(rare - 1995),
        };
        let count = self.counts.entry(name).or_default();
        *count = (count.0 + 1, count.1 + usize::from(on_link));
    }

    fn read(&mut self, file: usize, at: usize, length: usize) -> &'static str {
        let [mounted, plain] = self.handles(file).each_ref().map(|side| {
            let mut bytes = vec![1; length];
            let read = side.read_at(&mut bytes, at as u64).unwrap();
            bytes[..read].to_vec()
        });
        assert_same_bytes(&mounted, &plain, &format!("file {file} from {at}"));
        "read"
    }

    /// Writes through a mapping and beside it, and reads both ways.
    fn map(&mut self, file: usize, at: usize, bytes: &[u8]) -> &'static str {
        let [mounted, plain] = self.handles(file).each_ref().map(|side| {
            let size = side.metadata().unwrap().len() as usize;
            if size == 0 {
                return Vec::new();
            }
            let (mapping, at) = (Mapping::of(side, size), at % size);
            let mut read = bytes[..bytes.len().min(size - at)].to_vec();
            let before = mapping.read(at, read.len());
            mapping.write(at, &read);
            side.write_all_at(b"!", at as u64).unwrap();
            side.read_exact_at(&mut read, at as u64).unwrap();
            [before, mapping.read(at, read.len()), read].concat()
        });
        assert_same_bytes(&mounted, &plain, &format!("the mapping of file {file}"));
        "map"
    }

    /// Renames one file over another, and gives the free name to a copy.
    fn rename(&mut self, from: usize, to: usize) -> &'static str {
        std::iter::zip(self.paths(from), self.paths(to)).for_each(|(from, to)| fs::rename(from, to).unwrap());
        if from != to {
            self.open[to] = self.open[from].take();
            self.copy(from % 3, from);
        }
        "rename"
    }

    fn copy(&mut self, from: usize, to: usize) -> &'static str {
        self.open[to] = None;
        for (from, to) in std::iter::zip(self.paths(from), self.paths(to)) {
            fs::copy(from, to).unwrap();
        }
        "copy"
    }

    fn disrupt(&mut self, how: usize) -> &'static str {
        match how {
            0 => self.merge(),
            1 => drop(self.live.ok("sis check --repair disk/v")),
            2 => {
                self.open = Default::default();
                self.live.unmount();
                self.mount();
            }
            3 if self.is_filling => return self.outage(),
            _ => self.kill(),
        }
        ["merge", "check", "remount", "kill", "kill"][how]
    }

    fn kill(&mut self) {
        self.live.kill();
        self.open = Default::default();
        self.mount();
    }

    /// Takes the archive away from a new filter. Each file then reads right or not at all, and can be appended to.
    fn outage(&mut self) -> &'static str {
        self.live.ok("mv x away");
        self.kill();
        for file in 0..FILES {
            let [mounted, plain] = self.paths(file).map(fs::read);
            match mounted {
                Ok(bytes) => assert_same_bytes(&bytes, &plain.unwrap(), &format!("file {file} in an outage")),
                Err(error) => {
                    assert_eq!(error.raw_os_error(), Some(libc::EIO));
                    self.refused_reads += 1;
                }
            }
        }
        let file = 3 + self.dice.below(FILES - 3);
        for side in self.handles(file) {
            side.write_all_at(b"in an outage", side.metadata().unwrap().len()).unwrap();
        }
        self.live.ok("mv away x");
        "outage"
    }

    /// Six contents, twice each. Some have several chunks, with holes between them.
    fn start_from_a_lazy_restore(&mut self) {
        self.open = Default::default();
        self.live.ok("rm -f disk/v/[0-9]* disk/plain/*");
        let seed = self.dice.below(1 << 30);
        for file in 0..FILES {
            let (content, plain) = (file % 6, File::create(&self.paths(file)[1]).unwrap());
            let bytes = noise((seed + content) as u64, 5000 + 13_000 * content);
            plain.write_all_at(&bytes, [0, 20_000][content % 2]).unwrap();
            if content % 3 == 2 {
                plain.write_all_at(&bytes[1..], 2_200_000).unwrap();
            }
        }
        self.live.ok(&format!("sis backup disk/plain x/; sis restore x disk/v --lazy {SLOWLY}"));
    }
}

#[test]
fn a_hundred_thousand_operations_on_links_agree_with_plain_files() {
    need_root!();
    let mut model = Model::new(Live::with_links(), false);
    model.live.ok("mkdir disk/plain; rm disk/v/*");
    for round in 0..ROUNDS {
        println!("round {round}");
        model.start_from_fresh_links();
        (0..STEPS).for_each(|_| model.step());
        (0..FILES).for_each(|file| model.compare(file));
    }
    println!("{:?}", model.counts);
    assert_eq!(model.counts.len(), 14);
    for name in ["read", "write", "map", "truncate", "fallocate", "rename", "kill"] {
        let (all, on_links) = model.counts[name];
        assert!(on_links > all / 4, "{name} seldom met a link: {:?}", model.counts);
    }
    model.open = Default::default();
    model.live.ok("rm disk/v/*; sis check --repair disk/v");
    eventually("the store empties", || model.live.store_files().is_empty());
}

#[test]
fn operations_on_a_volume_that_is_filling_agree_with_plain_files_through_kills_and_outages() {
    need_root!();
    let mut live = Live::on_disk(400);
    live.write("ballast/ballast", noise(1, 200_000_000));
    live.ok("mkdir disk/plain; sis backup ballast x/; sis restore x disk/v --lazy --no-mount");
    live.look_beneath();
    let mut model = Model::new(live, true);
    model.mount();
    for round in 0..FILLING_ROUNDS {
        println!("round {round}");
        model.start_from_a_lazy_restore();
        (0..round % 4 * 3).for_each(|_| model.step());
        model.outage();
        (0..STEPS).for_each(|_| model.step());
        (0..FILES).for_each(|file| model.compare(file));
        assert!(model.live.is_filling());
    }
    println!("{:?}", model.counts);
    assert_eq!(model.counts.len(), 15);
    assert!(model.refused_reads > FILLING_ROUNDS, "{}", model.refused_reads);
    model.open = Default::default();
    model.live.ok("sis mount disk/v --finish; cmp ballast/ballast disk/v/ballast; rm -r x disk/v/ballast");
    model.live.ok("sis check disk/v; diff -r disk/plain disk/v");
}
