//! A search of many sets at once finds what going through each set by itself does.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::archives::List;
use super::fuzzer::Dice;
use super::memory_backend::Memory;
use super::random_trees::{mixed, some_entry, write};
use crate::archive::objects::Purpose;
use crate::find::{Query, find};
use crate::tree::{Entry, Patterns, Purpose as PatternsFor, Trail};

/// For each path, each content with its entry in the last set that has it, its sets, and when it had vanished.
type Found = BTreeMap<PathBuf, Vec<(Entry, Vec<u64>, Option<u64>)>>;

fn end_of(list: &List, at: usize) -> usize {
    (at + 1..list.len()).find(|&next| list[next].0 <= list[at].0).unwrap_or(list.len())
}

/// Names have their place in the first five characters, so one that gets a longer end keeps its place.
fn change(list: &mut List, dice: &mut Dice) {
    let at = 1 + dice.below(list.len() - 1);
    let (depth, name, end) = (list[at].0, list[at].1.name.to_str().unwrap().to_owned(), end_of(list, at));
    let longer = format!("{name}{}", dice.pick(&["x", "y"]));
    let has_room = list.get(end).is_none_or(|(next, entry)| *next < depth || *entry.name > *OsStr::new(&longer));
    match dice.below(6) {
        0 if end - at < 200 => drop(list.drain(at..end)),
        1 if has_room => list.insert(end, (depth, some_entry(&longer, dice))),
        2 if has_room => list[at].1.name = OsStr::new(&longer).into(),
        3 if !list[at].1.is_directory() => list[at].1 = some_entry(&name, dice),
        _ => list[at].1.meta.mtime.nanos = dice.below(1000) as u32,
    }
}

fn one_by_one(lists: &[List], matches: impl Fn(&Path, &Entry) -> bool) -> Found {
    let mut found = Found::new();
    for (number, list) in (1..).zip(lists) {
        let mut trail = Trail::default();
        for (depth, entry) in &list[1..] {
            let path = trail.step(*depth, &entry.name);
            if matches(path, entry) {
                let versions = found.entry(path.into()).or_default();
                let known = versions.iter().position(|(other, ..)| other.has_content_of(entry));
                let earlier = known.map_or(Vec::new(), |at| versions.remove(at).1);
                versions.push((entry.clone(), [earlier, vec![number]].concat(), None));
            }
        }
    }
    for versions in found.values_mut() {
        let present = Vec::from_iter(versions.iter().flat_map(|(_, sets, _)| sets.clone()));
        for (_, sets, vanished) in versions {
            *vanished =
                Some(sets[sets.len() - 1] + 1).filter(|next| !present.contains(next) && *next <= lists.len() as u64);
        }
    }
    found
}

#[test]
fn a_search_in_lockstep_agrees_with_one_set_at_a_time() {
    for (seed, format) in [(0, 2), (1, 2), (2, 2), (3, 1)] {
        let (archive, dice) = (Memory::new(format).open(Purpose::Add), &mut Dice(seed));
        let mut lists = vec![mixed(dice)];
        for _ in 0..8 {
            let mut list = lists[lists.len() - 1].clone();
            (0..*dice.pick(&[0, 3, 60])).for_each(|_| change(&mut list, dice));
            lists.push(list);
        }
        let sets = Vec::from_iter(lists.iter().map(|list| write(&archive, list)));
        let search = |query: &Query| {
            let mut found = Vec::new();
            let damaged = find(&archive, &sets, query, &(), &mut |path, versions| {
                let versions = versions.into_iter().map(|it| {
                    (it.entry, it.sets.iter().map(|set| set.number).collect(), it.vanished.map(|set| set.number))
                });
                found.push((path, Vec::from_iter(versions)));
                ControlFlow::Continue(())
            });
            assert_eq!(damaged.unwrap(), [0; 0]);
            found
        };
        let all = Vec::from_iter(one_by_one(&lists, |_, _| true).into_keys());
        let some_path = dice.pick(&all);
        let beside = format!("/{}", some_path.with_file_name("*1*").display());
        for pattern in ["*", "*7n*", "*[xy]", "**/*[xy]/**", &beside].map(|it| [it.to_owned()]) {
            let patterns = Patterns::new(PatternsFor::Search, Path::new("/absent"), &[], &pattern).unwrap();
            let expected =
                one_by_one(&lists, |path, entry| patterns.matching_path(path, entry.is_directory()).is_some());
            assert!(
                search(&Query::of_patterns(&sets, &pattern, false).unwrap()) == Vec::from_iter(expected),
                "{seed} {pattern:?}"
            );
        }
        for wanted in (0..10).map(|_| dice.pick(&all)) {
            let expected = one_by_one(&lists, |path, _| path == wanted);
            assert!(search(&Query::of_path(&sets, wanted)) == Vec::from_iter(expected), "{seed} {wanted:?}");
        }
    }
}
