//! Exclude patterns, in gitignore syntax, matched against paths from a root.

use std::ffi::OsStr;
use std::path::Path;

use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{Error, Result};
use crate::text::{latin1_mended, quoted, shown};

pub struct Excludes {
    patterns: Gitignore,
    /// For each pattern that cannot match what it seems to mean, a warning that says why.
    pub warnings: Vec<String>,
}

impl Excludes {
    /// A pattern that starts with `root`, an absolute path, also works as the part after it.
    /// So does one that starts with a directory as it was `typed`, each given with its path from the root.
    pub fn new(root: &Path, typed: &[(&Path, &Path)], patterns: &[String]) -> Result<Self> {
        let invalid = |error: ignore::Error| Error::Usage(format!("bad exclude pattern: {}", shown(error.to_string())));
        let mut builder = GitignoreBuilder::new(".");
        let mut warnings = Vec::new();
        for pattern in patterns {
            if let Some(why) = futility(pattern, root, typed) {
                warnings.push(format!("the exclude pattern {} {why}", quoted(pattern)));
            }
            // Each line carries the pattern as it was given, in the place that is meant for the name of its file.
            let given = || Some(pattern.into());
            let pattern = literal_braces(pattern);
            let (negation, rest) = pattern.split_at(usize::from(pattern.starts_with('!')));
            let below_root =
                root.to_str().and_then(|root| rest.strip_prefix(root)).filter(|rest| rest.starts_with('/'));
            let anchored = below_root.or(rest.strip_prefix('.').filter(|rest| rest.starts_with('/')));
            builder.add_line(given(), &pattern).map_err(invalid)?;
            if let Some(anchored) = anchored {
                builder.add_line(given(), &format!("{negation}{anchored}")).map_err(invalid)?;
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
                    builder.add_line(given(), &format!("{negation}{}{slash}", place.display())).map_err(invalid)?;
                }
            }
        }
        Ok(Self { patterns: builder.build().map_err(invalid)?, warnings })
    }

    /// Whether the entry `name` in `directory` is excluded.
    pub fn matches(&self, directory: &Path, name: &OsStr, is_directory: bool) -> bool {
        self.matching(directory, name, is_directory).is_some()
    }

    /// The pattern, as it was given, that excludes the entry `name` in `directory`.
    pub fn matching(&self, directory: &Path, name: &OsStr, is_directory: bool) -> Option<&str> {
        if self.patterns.is_empty() {
            return None;
        }
        let path = directory.join(name);
        // Patterns are text, so bytes that are not UTF-8 are read the same way in both.
        match self.patterns.matched(&*latin1_mended(path.as_os_str().as_encoded_bytes()), is_directory) {
            Match::Ignore(line) => Some(line.from().and_then(Path::to_str).unwrap_or(line.original())),
            Match::None | Match::Whitelist(_) => None,
        }
    }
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
        let excludes = Excludes::new(Path::new("/home/me"), &[], &patterns.map(String::from)).unwrap();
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
        let warnings = |pattern: &str| Excludes::new(Path::new("/absent"), &typed, &[pattern.into()]).unwrap().warnings;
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
        let excludes = Excludes::new(Path::new("/da.ta"), &typed, &["../da.ta/src/cache/".into()]).unwrap();
        let excluded =
            |directory: &str, is_directory| excludes.matches(Path::new(directory), "cache".as_ref(), is_directory);
        assert!(
            excluded("s.rc", true) && !excluded("s.rc", false) && !excluded("s.rc/deep", true) && !excluded("", true)
        );
    }
}
