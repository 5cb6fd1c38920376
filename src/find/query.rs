//! What a search is for. A pattern or a path may start with a set's root, so it can mean something else in each set.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::archive::Set;
use crate::archive::sets::list::{Members, Wanted};
use crate::error::Result;
use crate::source::set::meanings;
use crate::tree::{Patterns, Purpose};

enum Matcher {
    Patterns(Box<Patterns>),
    Paths(Vec<PathBuf>),
}

pub struct Query {
    /// Each with the sets that it is for.
    matchers: Vec<(Matcher, Members)>,
    /// Every match is one of these paths, or if it `descends` may lie below one.
    starts: Vec<PathBuf>,
    descends: bool,
    /// Of patterns that cannot match what they seem to mean.
    pub warnings: Vec<String>,
}

impl Query {
    /// A pattern that ends in `/` also matches all that is below the directory.
    pub fn of_patterns(sets: &[Set], patterns: &[String], any_case: bool) -> Result<Self> {
        let purpose = if any_case { Purpose::SearchAnyCase } else { Purpose::Search };
        let patterns = Vec::from_iter(patterns.iter().flat_map(|it| [Some(it.clone()), all_below(it)]).flatten());
        let mut distinct: Vec<(Patterns, Members)> = Vec::new();
        for (root, members) in by_root(sets) {
            // The root has no line of its own to show, so it stands for all in it.
            let names_root = root.is_absolute() && patterns.iter().any(|pattern| Path::new(pattern) == root);
            let patterns = Vec::from_iter(names_root.then(|| "/**".into()).into_iter().chain(patterns.iter().cloned()));
            let patterns = Patterns::new(purpose, root, &[], &patterns)?;
            match distinct.iter_mut().find(|(known, _)| known.lines() == patterns.lines()) {
                Some((_, known)) => known.add(&members),
                None => distinct.push((patterns, members)),
            }
        }
        let lines = distinct.iter().flat_map(|(patterns, _)| patterns.lines()).filter(|line| !line.starts_with('!'));
        let starts = lines.map(|line| if any_case { PathBuf::new() } else { literal_start(line) }).collect();
        let warnings = distinct.first().map_or(Vec::new(), |(patterns, _)| patterns.warnings.clone());
        let matchers = distinct.into_iter().map(|(it, members)| (Matcher::Patterns(it.into()), members)).collect();
        Ok(Self { matchers, starts, descends: true, warnings })
    }

    /// The path is from the root, or is where the entry was when it was backed up.
    pub fn of_path(sets: &[Set], path: &Path) -> Self {
        let mut distinct = BTreeMap::<_, Members>::new();
        for (root, members) in by_root(sets) {
            distinct.entry(meanings(root, path)).or_default().add(&members);
        }
        let starts = distinct.keys().flatten().cloned().collect();
        let matchers = distinct.into_iter().map(|(paths, members)| (Matcher::Paths(paths), members)).collect();
        Self { matchers, starts, descends: false, warnings: Vec::new() }
    }

    /// Whether it goes through the whole of each list.
    pub fn is_everywhere(&self) -> bool {
        self.descends && self.starts.contains(&PathBuf::new())
    }
}

impl Wanted for Query {
    fn may_lie_in(&self, directory: &Path, first: Option<&OsStr>, bound: Option<&OsStr>) -> bool {
        self.starts.iter().any(|start| match start.strip_prefix(directory).ok().and_then(|rest| rest.iter().next()) {
            Some(name) => first.is_none_or(|first| first <= name) && bound.is_none_or(|bound| name < bound),
            None => self.descends && directory.starts_with(start),
        })
    }

    fn matches(&self, path: &Path, is_directory: bool) -> Members {
        let mut matching = Members::default();
        for (matcher, members) in &self.matchers {
            let is_match = match matcher {
                Matcher::Patterns(patterns) => patterns.matching_path(path, is_directory).is_some(),
                Matcher::Paths(paths) => paths.iter().any(|wanted| wanted == path),
            };
            if is_match {
                matching.add(members);
            }
        }
        matching
    }
}

fn by_root(sets: &[Set]) -> BTreeMap<&Path, Members> {
    let mut roots = BTreeMap::<_, Members>::new();
    for (position, set) in sets.iter().enumerate() {
        roots.entry(set.origin.root.as_path()).or_default().insert(position);
    }
    roots
}

/// For a pattern that ends in `/`, the one that matches all below the same directories.
fn all_below(pattern: &str) -> Option<String> {
    let (negation, rest) = pattern.split_at(usize::from(pattern.starts_with('!')));
    let anywhere = if rest.strip_suffix('/')?.contains('/') || rest == "./" || rest == "/" { "" } else { "**/" };
    Some(format!("{negation}{anywhere}{rest}**"))
}

/// The names with which each match of a gitignore line must start. A line without a `/` in it matches at any depth.
fn literal_start(line: &str) -> PathBuf {
    // A character outside ASCII also matches its byte in Latin-1.
    let is_literal = |name: &&str| name.chars().all(|c| c.is_ascii_graphic() && !"*?[\\".contains(c));
    let line = line.trim_end().trim_end_matches('/');
    if line.contains('/') {
        line.split('/').take_while(is_literal).filter(|it| !it.is_empty()).collect()
    } else {
        PathBuf::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_plain_names_that_begin_an_anchored_pattern_narrow_the_search() {
        for (line, start) in [
            ("a", ""),
            ("a/", ""),
            ("a/ ", ""),
            ("/a", "a"),
            ("a/b/", "a/b"),
            ("a/b*/c", "a"),
            ("**/a/b", ""),
            ("a/[bc]/d", "a"),
            (r"a/b\c", "a"),
            ("a/é/b", "a"),
        ] {
            assert_eq!(literal_start(line), Path::new(start), "{line}");
        }
    }
}
