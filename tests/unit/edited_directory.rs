//! A directory whose files are edited at random and backed up into memory, with a model of what it holds.

use std::fs;
use std::path::{Path, PathBuf};

use super::deltas::{Files, noise};
use super::fuzzer::Dice;
use super::memory_backend::Memory;
use crate::archive::objects::Purpose;
use crate::archive::{Origin, Set, Settings};
use crate::sink::set::{Intake, SetSink, Versions, previous_set};
use crate::source::directory::{DirectorySource, Rules, SourceTree, Sources};
use crate::stream::pour;

pub struct EditedDirectory {
    path: PathBuf,
    pub files: Files,
    /// What the files held before their edits, by their present names.
    past: Vec<(String, Vec<u8>)>,
}

impl EditedDirectory {
    /// It has a file of each of these lengths.
    pub fn new(path: &Path, lengths: &[usize], dice: &mut Dice) -> Self {
        fs::create_dir_all(path).unwrap();
        let mut directory = Self { path: path.into(), files: Files::new(), past: Vec::new() };
        for (number, &length) in lengths.iter().enumerate() {
            directory.write(&format!("file-{number}"), noise(dice.below(usize::MAX), length));
        }
        directory
    }

    pub fn write(&mut self, name: &str, bytes: Vec<u8>) {
        fs::write(self.path.join(name), &bytes).unwrap();
        if let Some(old) = self.files.insert(name.into(), bytes) {
            self.past.push((name.into(), old));
        }
    }

    /// Changes most of the files, and renames some.
    pub fn edit(&mut self, dice: &mut Dice) {
        for (name, bytes) in self.files.clone() {
            if dice.below(5) > 0 {
                let bytes = self.edited(&name, bytes, dice);
                self.write(&name, bytes);
            }
            if dice.below(6) == 0 {
                self.rename(&name, &format!("{name}.{}", dice.below(10)));
            }
        }
    }

    fn edited(&self, name: &str, old: Vec<u8>, dice: &mut Dice) -> Vec<u8> {
        let new = noise(dice.below(usize::MAX), 1 + dice.below(old.len() / 20 + 1));
        let at = dice.below(old.len() + 1);
        let (before, after) = old.split_at(at);
        let past = Vec::from_iter(self.past.iter().filter(|(own, _)| own == name));
        match dice.below(7) {
            0 => [before, &new, after].concat(),
            1 => [&new[..], &old].concat(),
            2 => [&old[..], &new].concat(),
            3 => [after, before].concat(),
            4 if !past.is_empty() => dice.pick(&past).1.clone(),
            _ => [before, &new, after.get(new.len()..).unwrap_or_default()].concat(),
        }
    }

    fn rename(&mut self, old: &str, new: &str) {
        fs::rename(self.path.join(old), self.path.join(new)).unwrap();
        let bytes = self.files.remove(old).unwrap();
        self.files.insert(new.into(), bytes);
        self.past.iter_mut().filter(|(name, _)| name == old).for_each(|(name, _)| *name = new.into());
    }

    /// As [`crate::backup::backup`], which can only open an archive that has a location.
    pub fn back_up(&self, memory: &Memory, deltas: bool) -> Set {
        let tree = SourceTree::open(&Sources { named: vec![self.path.clone()], ..Sources::default() }, &()).unwrap();
        let (archive, origin) = (memory.open(Purpose::Add), Origin::now(None, &tree.path, tree.parts()).unwrap());
        let previous = previous_set(&archive.sets().unwrap().sound, &origin).cloned();
        let added = archive.write_set(&Settings { deltas, ..Settings::default() }, origin, |writer, list| {
            let rules = Rules::new(&tree, None, None, &());
            let versions = Versions::new(&archive, previous.as_ref().filter(|_| writer.makes_deltas()))?;
            let intake = Intake::new(&archive, writer, &rules, previous.as_ref(), versions, Default::default())?;
            let mut sink = SetSink::new(list, intake);
            pour(&mut DirectorySource::new(&tree, &rules, &())?, &mut sink)?;
            sink.intake.finish(&tree, false)?;
            Ok(sink.local_owners())
        });
        added.unwrap().set
    }
}
