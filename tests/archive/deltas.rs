//! What deltas save, judged by a twin archive that is written with `--no-delta`. Files of less than 32 KiB have no
//! sketch, so only a name or an inode can lead to their bases.

use std::ops::Deref;

use crate::common::snapshot::Snapshot;
use crate::common::{Scratch, noise};

/// Adds a byte to one line in forty of each file that is named after it, and gives the file a new inode.
const EDIT: &str = "sed -i '1~40s/$/+/'";

/// The sets of `src`, in `with.sis` and in `without.sis`.
struct Twins {
    scratch: Scratch,
    options: &'static str,
    trees: Vec<Snapshot>,
}

impl Deref for Twins {
    type Target = Scratch;

    fn deref(&self) -> &Scratch {
        &self.scratch
    }
}

impl Twins {
    fn new() -> Self {
        Self { scratch: Scratch::new(), options: "", trees: Vec::new() }
    }

    /// Twenty texts, each named by its number.
    fn of_small_files(name: impl Fn(u64) -> String) -> Self {
        let mut twins = Self::new();
        (0..20).for_each(|n| twins.write(format!("src/{}", name(n)), text(n)));
        twins.back_up();
        twins
    }

    fn of_large_file() -> Self {
        let mut twins = Self::new();
        twins.write("src/large", noise(1, 4_000_000));
        twins.back_up();
        twins
    }

    /// Returns what the set adds with deltas, and without.
    fn back_up(&mut self) -> [u64; 2] {
        self.trees.push(self.snapshot("src"));
        ["with.sis", "without.sis --no-delta"].map(|archive| {
            let added = self.ok(&format!("sis backup src {archive} {} --parity 0 --json", self.options)).json();
            added["stored_bytes"].as_u64().unwrap()
        })
    }

    fn deltas(&self, archive: &str) -> u64 {
        self.ok(&format!("sis stats {archive} {} --json", self.options)).json()["deltas"].as_u64().unwrap()
    }

    /// Makes a set, which must be so many times smaller with deltas.
    #[track_caller]
    fn assert_gains(&mut self, factor: u64) {
        let [with, without] = self.back_up();
        assert!(with * factor < without, "{with} bytes with deltas, {without} without");
        self.assert_restores();
    }

    #[track_caller]
    fn assert_restores(&self) {
        let archive = format!("with.sis {}", self.options);
        (1..).zip(&self.trees).for_each(|(set, tree)| self.assert_set(&archive, set, tree));
        self.ok(&format!("sis check {archive}"));
    }
}

/// 20 kB that compress a little. Files that do not, such as photos, are not compared on the strength of a like name.
fn text(seed: u64) -> Vec<u8> {
    noise(seed, 20_000).iter().map(|byte| b'\n' + byte % 64).collect()
}

/// A name without digits.
fn letter(n: u64) -> char {
    char::from(b'g' + n as u8)
}

#[test]
fn scattered_edits_of_a_large_file_cost_little_unless_deltas_are_turned_off() {
    let mut twins = Twins::of_large_file();
    let mut bytes = twins.read("src/large");
    bytes.iter_mut().step_by(8000).for_each(|byte| *byte ^= 1);
    twins.write("src/large", bytes);
    twins.assert_gains(100);
    assert!(twins.deltas("with.sis") > 1);
    assert_eq!(twins.deltas("without.sis"), 0);
}

#[test]
fn bases_are_found_behind_a_large_insertion() {
    let mut twins = Twins::of_large_file();
    let old = twins.read("src/large");
    twins.write("src/large", [&old[..300_000], &noise(2, 2_500_000), &old[300_000..]].concat());
    twins.ok("sed -i '1~200s/$/+/' src/large");
    let [with, without] = twins.back_up();
    assert!(with < 3_100_000 && without > 6_400_000, "{with} bytes with deltas, {without} without");
    twins.assert_restores();
}

#[test]
fn bases_are_found_behind_a_large_deletion() {
    let mut twins = Twins::new();
    let old = noise(1, 7_000_000);
    twins.write("src/large", &old);
    twins.back_up();
    twins.write("src/large", [&old[..300_000], &old[3_300_000..]].concat());
    twins.ok("sed -i '1~200s/$/+/' src/large");
    twins.assert_gains(10);
}

#[test]
fn edits_of_small_files_cost_little() {
    let mut twins = Twins::of_small_files(|n| n.to_string());
    twins.ok(&format!("{EDIT} src/*"));
    twins.assert_gains(10);
    assert_eq!(twins.deltas("with.sis"), 20);
}

#[test]
fn a_file_list_with_a_few_changes_costs_little() {
    let mut twins = Twins::new();
    (0..1500).for_each(|n| twins.write(format!("src/{n}"), n.to_string()));
    twins.back_up();
    twins.ok("touch src/*00");
    twins.assert_gains(5);
    assert_eq!(twins.deltas("with.sis"), 0);
}

#[test]
fn a_renamed_file_is_known_by_its_inode() {
    let mut twins = Twins::of_small_files(|n| letter(n).to_string());
    twins.ok("cd src; for file in *; do echo more >> $file; mv $file renamed-$file; done");
    twins.assert_gains(10);
}

#[test]
fn a_renamed_file_with_a_new_inode_is_known_by_its_content() {
    let mut twins = Twins::of_large_file();
    twins.ok("sed '100~200s/$/+/' src/large > src/other; rm src/large");
    twins.assert_gains(5);
}

#[test]
fn a_rotated_log_is_known_though_another_file_had_its_name() {
    let mut twins = Twins::of_small_files(|n| format!("{}.log{}", letter(n / 2), ["", ".1"][n as usize % 2]));
    twins.ok("for log in src/*.log; do echo more >> $log; mv $log.1 $log.2; mv $log $log.1; echo new > $log; done");
    twins.assert_gains(10);
}

#[test]
fn a_file_is_known_though_the_date_in_its_name_changes() {
    let mut twins = Twins::of_small_files(|n| format!("{}-2026-12-31.sql", letter(n)));
    twins.ok("for old in src/*; do sed '1~40s/$/+/' $old > ${old/2026-12-31/2027-01-01}; done; rm src/*-31.sql");
    twins.assert_gains(10);
}

#[test]
fn the_files_of_a_renamed_directory_are_known_by_their_names() {
    let mut twins = Twins::of_small_files(|n| format!("old/{}", letter(n)));
    twins.ok(&format!("cp -r src/old src/new; {EDIT} src/new/*; rm -r src/old"));
    twins.assert_gains(10);
}

#[test]
fn an_encrypted_archive_gains_too() {
    let mut twins = Twins::new();
    twins.write("src/large", noise(1, 3_000_000));
    twins.write("src/small", noise(2, 20_000));
    twins.write("passphrase", "secret");
    twins.options = "--encrypt --password-file passphrase";
    twins.back_up();
    twins.options = "--password-file passphrase";
    twins.ok(&format!("{EDIT} src/*"));
    twins.assert_gains(10);
}

#[test]
fn a_patched_program_costs_little() {
    let mut twins = Twins::new();
    twins.ok("mkdir src; cp /bin/bash src/small; cat /bin/bash /bin/ls /bin/tar /bin/grep /bin/sed > src/large");
    twins.back_up();
    for program in ["src/small", "src/large"] {
        let mut bytes = twins.read(program);
        bytes.iter_mut().skip(5000).step_by(8000).for_each(|byte| *byte ^= 1);
        twins.write(program, bytes);
    }
    twins.assert_gains(10);
}

#[test]
fn rewritten_and_unrelated_files_are_stored_whole() {
    let mut twins = Twins::new();
    for night in 0..2 {
        twins.write("src/large", noise(night, 2_500_000));
        twins.write("src/small", noise(10 + night, 20_000));
        twins.write(format!("src/photo-{night}.jpg"), noise(20 + night, 100_000));
        // A common header is too little to be worth depending on another blob.
        twins.write("src/header", [noise(30, 10_000), noise(40 + night, 90_000)].concat());
        twins.ok(&format!("base64 src/photo-{night}.jpg > src/text"));
        let [with, without] = twins.back_up();
        assert!(with <= without + without / 100, "{with} bytes with deltas, {without} without");
    }
    assert_eq!(twins.deltas("with.sis"), 0);
    twins.assert_restores();
}

#[test]
fn stats_shows_what_deltas_save_and_still_adds_up_to_the_size_on_disk() {
    let mut twins = Twins::of_small_files(|n| n.to_string());
    for _ in 0..2 {
        twins.ok(&format!("{EDIT} src/*"));
        twins.back_up();
    }
    let difference = twins.size("without.sis") - twins.size("with.sis");
    // The bases then belong to no set, so what they take is no longer saved.
    for (step, saved) in [("true", difference), ("sis forget -q with.sis 1", difference / 2)] {
        let stats = twins.ok(&format!("{step}; sis stats with.sis --json")).json();
        let figure = |key: &str| stats[key].as_u64().unwrap();
        assert!(figure("saved_by_deltas").abs_diff(saved) < saved / 10, "{saved} in {stats}");
        assert!(figure("saved_by_deltas") <= figure("saved_by_compression"), "{stats}");
        let saved = figure("saved_by_links") + figure("saved_by_chunks") + figure("saved_by_compression");
        assert_eq!(figure("logical_bytes") - saved + figure("overhead_bytes"), twins.size("with.sis"));
    }
    twins.ok("sis stats with.sis").says("Saved by deltas");
}

#[test]
fn one_path_restores_through_its_chain() {
    let mut twins = Twins::of_small_files(|n| format!("d/{n}"));
    for _ in 0..3 {
        twins.ok(&format!("{EDIT} src/d/*"));
        twins.back_up();
    }
    assert_eq!(twins.deltas("with.sis"), 60);
    twins.ok("sis restore with.sis out d/7; cmp src/d/7 out/d/7");
    assert_eq!(twins.files("out"), "d/7");
}
