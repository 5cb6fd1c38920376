//! A reader of sound local archives that follows `docs/format.md` and uses none of the product's code. It panics at
//! whatever the page does not allow. If a change to sis breaks it, the format has changed.

mod code;
mod deltas;
mod entry;
mod fields;
mod list;
mod objects;
mod packs;
mod seal;
mod table;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use deltas::Rebuilt;
use fields::Fields;
use list::{Counts, ListReader};
use objects::Bodies;
use packs::Packs;
use seal::Seal;

use crate::common::snapshot::Snapshot;

const ALL_SOURCES: u64 = 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    One = 1,
    Two = 2,
}

pub struct Set {
    pub format: Format,
    pub tree: Snapshot,
    pub sources: Vec<String>,
    pub tags: Vec<String>,
    pub list_depth: u8,
    pub counts: Counts,
}

pub struct Reader {
    /// Each set's format and its record, by its number.
    sets: BTreeMap<u64, (Format, Vec<u8>)>,
    packs: Packs,
    pub packs_on_no_roll: BTreeSet<String>,
}

impl Reader {
    /// The archive's config must be of `format`. A reader of format 1 refuses every object of format 2.
    pub fn open(path: &Path, format: Format, passphrase: &str) -> Self {
        let (bodies, highest_in_head) = if path.is_dir() {
            (objects::of_directory(path), None)
        } else {
            let (bodies, highest) = objects::of_file(&fs::read(path).unwrap());
            (bodies, Some(highest))
        };
        let seal = Seal::of_config(&bodies["config"], format, passphrase);
        assert!(bodies["config"] == bodies["spares/config"], "the spare config is another");
        let packs = Packs::read(&bodies, &seal, format);
        let packs_on_no_roll = packs.verify_index(&bodies, &seal, format);
        let read_set = |number| (number, set_record(&bodies, &seal, format, number));
        let sets: BTreeMap<_, _> = numbers(&bodies, "sets/").map(read_set).collect();

        let mut used = forgotten_numbers(&bodies, &seal);
        used.extend(sets.keys());
        assert!(used.iter().copied().eq(1..=used.len() as u64), "a set is lost");
        let (newest, highest_receipt) = (sets.keys().copied().max(), numbers(&bodies, "receipts/").max());
        if format == Format::Two && path.is_dir() {
            assert_eq!(highest_receipt, newest);
        } else {
            assert!(highest_receipt.is_none(), "a receipt is for a directory of format 2");
        }
        assert!(highest_in_head.is_none_or(|highest| highest == 0 || used.contains(&highest)));
        Self { sets, packs, packs_on_no_roll }
    }

    pub fn deltas(&self) -> &[Rebuilt] {
        &self.packs.deltas
    }

    pub fn set(&self, number: u64) -> Set {
        let (format, record) = &self.sets[&number];
        let mut set = Fields(record);
        let _name = (set.take(1) == [1]).then(|| set.bytes());
        let (_time, _host, _uid, _root, selection) = (set.int(), set.bytes(), set.uint(), set.bytes(), set.take(16));
        let (first_sources, _volume_and_parity) = (set.list(Fields::bytes), set.take(2));
        let totals = [(); 3].map(|()| set.uint());
        let [_users, _groups] = [(); 2].map(|()| set.list(|owner| (owner.uint(), owner.bytes())));
        let (list_depth, list) = (set.take(1)[0], set.list(Fields::blob));
        let attachments = match format {
            Format::One => Vec::new(),
            Format::Two => set.list(|it| (it.uint(), self.packs.join(&it.list(Fields::blob)))),
        };
        let tags = match format {
            Format::One => Vec::new(),
            Format::Two => set.list(|it| String::from_utf8(it.bytes().into()).unwrap()),
        };
        assert!(tags.len() <= 64 && tags.is_sorted_by(|a, b| a < b));
        set.end();

        let (tree, counts) = match format {
            Format::One => ListReader::new(&self.packs).read_format_1(list_depth, &list),
            Format::Two => ListReader::new(&self.packs).read_format_2(list_depth, &list),
        };
        assert_eq!([counts.entries, counts.files, counts.bytes], totals);

        let mut sources = first_sources.clone();
        if let Some((_, all)) = attachments.iter().find(|(kind, _)| *kind == ALL_SOURCES) {
            sources = all.strip_suffix(b"\0").unwrap().split(|&byte| byte == 0).collect();
            assert!(sources.len() > 8 && sources[..8] == first_sources);
        }
        // A set of format 1 that names eight sources may have had more.
        if *format == Format::Two || sources.len() < 8 {
            let joined: Vec<u8> = sources.iter().flat_map(|source| [source, &b"\0"[..]].concat()).collect();
            assert_eq!(blake3::hash(&joined).as_bytes()[..16], *selection);
        }
        let sources = sources.iter().map(|source| source.escape_ascii().to_string()).collect();
        Set { format: *format, tree, sources, tags, list_depth, counts }
    }
}

fn numbers(bodies: &Bodies, prefix: &str) -> impl Iterator<Item = u64> {
    bodies.keys().filter_map(move |name| name.strip_prefix(prefix)).map(|number| number.parse().unwrap())
}

fn set_record(bodies: &Bodies, seal: &Seal, format: Format, number: u64) -> (Format, Vec<u8>) {
    let name = format!("sets/{number}");
    let sealed = &bodies[&name];
    assert!(*sealed == bodies[&format!("spares/{number}")]);
    if let Some(record) = seal.open_record(sealed, name.as_bytes()) {
        return (Format::One, record);
    }
    assert!(format == Format::Two, "{name} is not of format 1");
    (Format::Two, seal.open_record(sealed, format!("{name}@2").as_bytes()).expect(&name))
}

fn forgotten_numbers(bodies: &Bodies, seal: &Seal) -> BTreeSet<u64> {
    let mut numbers = BTreeSet::new();
    for (name, body) in bodies.iter().filter(|(name, _)| name.starts_with("forgotten/")) {
        let record = seal.open_record(body, name.as_bytes()).expect(name);
        numbers.extend(Fields(&record).list(|run| run.uint()..=run.uint()).into_iter().flatten());
    }
    numbers
}
