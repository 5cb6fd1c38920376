//! Reading an archive's sets, and choosing one.

use std::collections::BTreeSet;

use super::numbers::{Forgotten, Numbers};
use super::set::Set;
use crate::archive::format::name::Name;
use crate::archive::objects::Objects;
use crate::error::{ArchiveError, Result};
use crate::parallel;
use crate::text::quoted;

/// A set as the user names it.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum Choice {
    #[default]
    Latest,
    Number(u64),
    Name(String),
}

impl std::str::FromStr for Choice {
    type Err = std::convert::Infallible;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(match text.parse() {
            Ok(number) => Self::Number(number),
            Err(_) if text == "latest" => Self::Latest,
            Err(_) => Self::Name(text.to_owned()),
        })
    }
}

/// What became of a set.
enum Fate {
    Sound(Box<Set>),
    /// Neither of its copies can be read.
    Damaged,
    Absent,
}

fn read_set(objects: &Objects, numbers: &Numbers, number: u64) -> Result<Fate> {
    let (mut fate, mut unreadable) = (Fate::Absent, None);
    for name in [Name::Set(number), Name::SpareSet(number)] {
        let Some((body, _)) = objects.fetch_or_do_without(&numbers.object(name), &mut unreadable)? else { continue };
        fate = Fate::Damaged;
        if let Some(set) = Set::open(objects, number, body) {
            if name == Name::SpareSet(number) && unreadable.is_none() {
                objects.warn(format!("{} is lost, and its spare stands in", Name::Set(number)));
            }
            return Ok(Fate::Sound(set.into()));
        }
    }
    unreadable.map_or(Ok(fate), Err)
}

/// The set that a choice means. A damaged set is an error: an older one never stands in for it.
pub fn chosen(objects: &Objects, choice: &Choice) -> Result<Set> {
    let numbers = Numbers::read(objects)?;
    let number = match choice {
        Choice::Name(_) => Sets::read(objects, &numbers)?.resolve(objects, choice)?,
        _ => by_number(objects, &numbers.known(), choice)?,
    };
    match read_set(objects, &numbers, number)? {
        Fate::Sound(set) => Ok(*set),
        _ => Err(lost(objects, number)),
    }
}

fn lost(objects: &Objects, number: u64) -> crate::error::Error {
    objects.damaged(format!("set {number} is lost (--set chooses another)"))
}

fn by_number(objects: &Objects, known: &BTreeSet<u64>, choice: &Choice) -> Result<u64> {
    match choice {
        Choice::Number(number) => known.get(number).copied().ok_or_else(|| no_such_set(objects, number.to_string())),
        _ => known.last().copied().ok_or_else(|| objects.error(ArchiveError::NoSets)),
    }
}

fn no_such_set(objects: &Objects, set: String) -> crate::error::Error {
    objects.error(ArchiveError::NoSuchSet { set, archive: quoted(objects.location.path()) })
}

/// All of an archive's sets, in order of number.
#[derive(Debug, Clone, Default)]
pub struct Sets {
    pub sound: Vec<Set>,
    /// Those that exist or existed, and cannot be read.
    pub damaged: Vec<u64>,
}

impl Sets {
    pub fn read(objects: &Objects, numbers: &Numbers) -> Result<Self> {
        let known = Vec::from_iter(numbers.known());
        let read = parallel::map_on(objects.abilities.requests, &known, |&number| read_set(objects, numbers, number))?;
        // A set may have been forgotten since it was listed.
        let is_any_absent = read.iter().any(|fate| matches!(fate, Fate::Absent));
        let forgotten = if is_any_absent { Forgotten::read(objects)? } else { Forgotten::default() };
        let mut sets = Self::default();
        for (number, fate) in known.into_iter().zip(read) {
            match fate {
                Fate::Sound(set) => sets.sound.push(*set),
                Fate::Absent if forgotten.contains(number) => {}
                _ => sets.damaged.push(number),
            }
        }
        if !sets.damaged.is_empty() {
            objects.require_present()?;
        }
        Ok(sets)
    }

    pub fn numbers(&self) -> BTreeSet<u64> {
        self.sound.iter().map(|set| set.number).chain(self.damaged.iter().copied()).collect()
    }

    /// The set with one of its [`numbers`](Self::numbers). A damaged one is an error.
    pub fn get(&self, objects: &Objects, number: u64) -> Result<&Set> {
        self.sound.iter().find(|set| set.number == number).ok_or_else(|| lost(objects, number))
    }

    /// The number that a choice means. That set exists, but may be damaged.
    pub fn resolve(&self, objects: &Objects, choice: &Choice) -> Result<u64> {
        let Choice::Name(name) = choice else { return by_number(objects, &self.numbers(), choice) };
        let named = self.sound.iter().filter(|set| set.origin.name.as_ref() == Some(name));
        match (&named.map(|set| set.number).collect::<Vec<_>>()[..], self.damaged.last()) {
            ([], None) => Err(no_such_set(objects, quoted(name))),
            ([], Some(lost)) => Err(objects.damaged(format!("set {lost} is lost, and no other has that name"))),
            (&[number], _) => Ok(number),
            (numbers, _) => {
                Err(objects.error(ArchiveError::AmbiguousSet { name: quoted(name), numbers: numbers.into() }))
            }
        }
    }
}
