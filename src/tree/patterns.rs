//! Patterns, in gitignore syntax, matched against paths from a root.

use std::ffi::OsStr;
use std::path::Path;

use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder, Glob};

use crate::error::{Error, Result};
use crate::text::{latin1_mended, quoted, shown};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Exclude,
    Include,
    Search,
    SearchAnyCase,
}

impl Purpose {
    fn name(self) -> &'static str {
        match self {
            Self::Exclude => "exclude",
            Self::Include => "include",
            Self::Search | Self::SearchAnyCase => "search",
        }
    }
}

pub struct Patterns {
    matcher: Gitignore,
    lines: Vec<String>,
    /// For each pattern that cannot match what it seems to mean, a warning that says why.
    pub warnings: Vec<String>,
}

impl Patterns {
    /// A pattern that starts with `root`, an absolute path, also works as the part after it.
    /// So does one that starts with a directory as it was `typed`, each given with its path from the root.
    pub fn new(purpose: Purpose, root: &Path, typed: &[(&Path, &Path)], patterns: &[String]) -> Result<Self> {
        let (mut lines, mut warnings) = (Vec::new(), Vec::new());
        for given in patterns {
            if let Some(why) = futility(given, root, typed) {
                warnings.push(format!("the {} pattern {} {why}", purpose.name(), quoted(given)));
            }
            let mut add = |line: String| lines.push((given.as_str(), line));
            let (negation, rest) = given.split_at(usize::from(given.starts_with('!')));
            let below_root =
                root.to_str().and_then(|root| rest.strip_prefix(root)).filter(|rest| rest.starts_with('/'));
            add(given.clone());
            if let Some(anchored) = below_root.or(rest.strip_prefix('.').filter(|rest| rest.starts_with('/'))) {
                add(format!("{negation}{anchored}"));
            }
            for (typed, place) in typed {
                let below = Path::new(rest).strip_prefix(typed).ok().filter(|below| !below.as_os_str().is_empty());
                if let Some((below, place)) = below.and_then(Path::to_str).zip(place.to_str()) {
                    let place: String = place
                        .chars()
                        .flat_map(|c| (c.is_ascii_punctuation() && c != '/').then_some('\\').into_iter().chain([c]))
                        .collect();
                    let (place, slash) =
                        (Path::new("/").join(place).join(below), if rest.ends_with('/') { "/" } else { "" });
                    add(format!("{negation}{}{slash}", place.display()));
                }
            }
        }
        Ok(Self { warnings, ..Self::build(purpose, lines)? })
    }

    /// Takes what [`lines`](Self::lines) gave.
    pub fn of_lines(lines: &[String]) -> Result<Self> {
        Self::build(Purpose::Exclude, lines.iter().map(|line| (line.as_str(), line.clone())).collect())
    }

    /// Each line comes after the pattern that it was made of.
    fn build(purpose: Purpose, lines: Vec<(&str, String)>) -> Result<Self> {
        let invalid = |error: ignore::Error| {
            Error::Usage(format!("bad {} pattern: {}", purpose.name(), shown(error.to_string())))
        };
        let mut builder = GitignoreBuilder::new(".");
        builder.case_insensitive(purpose == Purpose::SearchAnyCase).map_err(invalid)?;
        for (given, line) in &lines {
            // The pattern as it was given goes in the place that is meant for the name of a line's file.
            builder.add_line(Some(given.into()), &literal_braces(line)).map_err(invalid)?;
        }
        let lines = lines.into_iter().map(|(_, line)| line).collect();
        Ok(Self { matcher: builder.build().map_err(invalid)?, lines, warnings: Vec::new() })
    }

    /// The same as the lines of a gitignore file in the root, wherever that is.
    pub fn lines(&self) -> &[String] {
        &self.lines
    }

    pub fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }

    /// Whether the entry `name` in `directory` matches.
    pub fn matches(&self, directory: &Path, name: &OsStr, is_directory: bool) -> bool {
        self.matching(directory, name, is_directory).is_some()
    }

    /// The pattern, as it was given, that the entry `name` in `directory` matches.
    pub fn matching(&self, directory: &Path, name: &OsStr, is_directory: bool) -> Option<&str> {
        if self.is_empty() { None } else { self.matching_path(&directory.join(name), is_directory) }
    }

    /// As [`matching`](Self::matching), for a path from the root.
    pub fn matching_path(&self, path: &Path, is_directory: bool) -> Option<&str> {
        match self.last_match(path, is_directory) {
            Match::Ignore(line) => Some(line.from().and_then(Path::to_str).unwrap_or(line.original())),
            Match::None | Match::Whitelist(_) => None,
        }
    }

    /// For patterns that take things in. A path of which none speaks goes with its directory, so `!` can take back a
    /// part of a directory that matched.
    pub fn includes(&self, path: &Path, is_directory: bool, includes_directory: bool) -> bool {
        match self.last_match(path, is_directory) {
            Match::None => includes_directory,
            found => found.is_ignore(),
        }
    }

    fn last_match(&self, path: &Path, is_directory: bool) -> Match<&Glob> {
        // Patterns are text, so bytes that are not UTF-8 are read the same way in both.
        self.matcher.matched(&*latin1_mended(path.as_os_str().as_encoded_bytes()), is_directory)
    }
}

/// The pattern that matches each name with this text in it.
pub fn pattern_containing(text: &str) -> String {
    let escaped = text.chars().flat_map(|c| r"*?[\".contains(c).then_some('\\').into_iter().chain([c]));
    format!("*{}*", String::from_iter(escaped))
}

/// Why a pattern will not match what its author had in mind, if that can be told from its spelling.
fn futility(pattern: &str, root: &Path, typed: &[(&Path, &Path)]) -> Option<&'static str> {
    if pattern.starts_with('#') {
        return Some(r"matches nothing: it is a comment. Write \# for a name that starts with #");
    }
    if ['"', '\''].iter().any(|&quote| pattern.len() > 2 && pattern.starts_with(quote) && pattern.ends_with(quote)) {
        return Some("matches only names with these quotes in them");
    }
    let pattern = pattern.strip_prefix('!').unwrap_or(pattern);
    let below_source = typed.iter().find_map(|(typed, _)| Path::new(pattern).strip_prefix(typed).ok()?.to_str());
    let path = below_source.unwrap_or(pattern.strip_prefix("./").unwrap_or(pattern));
    let names: Vec<&str> = path.strip_prefix('/').unwrap_or(path).trim_end_matches('/').split('/').collect();
    let is_word = |text: &str, others: &str| text.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c));
    // `$RECYCLE.BIN`, `$MFT`, `$Extend` and `~$*.doc` are real names.
    let is_variable = |name: &&str| {
        let is_bare =
            |word: &str| !word.is_empty() && is_word(word, "_") && word == word.to_uppercase() && word != "MFT";
        name.contains("${") || name.strip_prefix('$').is_some_and(is_bare)
    };
    let user = path.strip_prefix('~').and_then(|it| it.split('/').next());
    let is_home = user.is_some_and(|user| user.is_empty() || names.len() > 1 && is_word(user, "_.-"));
    if (is_home || names.iter().any(is_variable)) && root.join(names.join("/")).symlink_metadata().is_err() {
        Some("is taken literally: ~ and variables are not expanded. Write the path out")
    } else if names != [""] && names.iter().any(|name| ["", ".", ".."].contains(name)) {
        Some("matches nothing: no path in a tree has `//`, `.` or `..` in it")
    } else {
        None
    }
}

/// To git a brace is an ordinary character; to the `ignore` crate it starts a list of alternatives.
fn literal_braces(pattern: &str) -> String {
    let mut out = String::new();
    let (mut escaped, mut in_class) = (false, false);
    for c in pattern.chars() {
        match c {
            '{' | '}' if !escaped && !in_class => out.push('\\'),
            '[' | ']' if !escaped => in_class = c == '[',
            _ => {}
        }
        escaped = c == '\\' && !escaped;
        out.push(c);
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_follow_gitignore() {
        let patterns = ["*.o", "!keep.o", "cache/", "/top", "./dot", "/home/me/abs", "$RECYCLE.BIN", "{a,b}"];
        let excludes =
            Patterns::new(Purpose::Exclude, Path::new("/home/me"), &[], &patterns.map(String::from)).unwrap();
        let excluded = |directory: &str, name: &str| excludes.matches(Path::new(directory), name.as_ref(), false);
        for (directory, name) in
            [("x", "a.o"), ("", "top"), ("", "dot"), ("", "abs"), ("x", "$RECYCLE.BIN"), ("", "{a,b}")]
        {
            assert!(excluded(directory, name), "{name}");
        }
        for (directory, name) in [("x", "keep.o"), ("x", "top"), ("x", "dot"), ("", "cache"), ("", "a")] {
            assert!(!excluded(directory, name), "{name}");
        }
        assert!(excludes.matches(Path::new("x"), "cache".as_ref(), true));
    }

    #[test]
    fn a_pattern_that_cannot_match_what_it_seems_to_mean_gets_a_warning() {
        let typed = [(Path::new("../src"), Path::new(""))];
        let warnings = |pattern: &str| {
            Patterns::new(Purpose::Exclude, Path::new("/absent"), &typed, &[pattern.into()]).unwrap().warnings
        };
        let unexpanded = ["~/.cache", "!~/keep", "~bob/tmp", "$HOME/Downloads", "/home/$USER/x", "${TMP}", "$HOME"];
        for pattern in unexpanded
            .into_iter()
            .chain(["~", "~j.doe/x", "$TMPDIR/", "\"*.o\"", "#recycle", "../other", "a//b", "a/./b"])
        {
            assert_eq!(warnings(pattern).len(), 1, "{pattern}");
        }
        let literal = ["$RECYCLE.BIN/", "/$RECYCLE.BIN/x", "$MFT", "~$*.doc", "*~", "~*/x", r"\#x", "a$B/c"];
        for pattern in literal.into_iter().chain(["./a", "/a/", "../src/a", "**/a", "/"]) {
            assert_eq!(warnings(pattern), [""; 0], "{pattern}");
        }
    }

    #[test]
    fn a_pattern_may_start_with_a_source_as_it_was_typed() {
        let typed = [(Path::new("../da.ta/src/"), Path::new("s.rc"))];
        let excludes =
            Patterns::new(Purpose::Exclude, Path::new("/da.ta"), &typed, &["../da.ta/src/cache/".into()]).unwrap();
        let excluded =
            |directory: &str, is_directory| excludes.matches(Path::new(directory), "cache".as_ref(), is_directory);
        assert!(
            excluded("s.rc", true) && !excluded("s.rc", false) && !excluded("s.rc/deep", true) && !excluded("", true)
        );
    }
}
