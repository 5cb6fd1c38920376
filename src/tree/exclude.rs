//! Exclude patterns, in gitignore syntax, matched against paths from a root.

use std::path::Path;

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use crate::error::{Error, Result};
use crate::text::{latin1_mended, shown};

pub struct Excludes(Gitignore);

impl Excludes {
    /// A pattern that starts with `root`, an absolute path, also works as the part after it.
    /// So does one that starts with a directory as it was `typed`, each given with its path from the root.
    pub fn new(root: &Path, typed: &[(&Path, &Path)], patterns: &[String]) -> Result<Self> {
        let invalid = |error: ignore::Error| Error::Usage(format!("bad exclude pattern: {}", shown(error.to_string())));
        let mut builder = GitignoreBuilder::new(".");
        for pattern in patterns {
            let pattern = literal_braces(pattern);
            let (negation, rest) = pattern.split_at(usize::from(pattern.starts_with('!')));
            let below_root =
                root.to_str().and_then(|root| rest.strip_prefix(root)).filter(|rest| rest.starts_with('/'));
            let anchored = below_root.or(rest.strip_prefix('.').filter(|rest| rest.starts_with('/')));
            builder.add_line(None, &pattern).map_err(invalid)?;
            if let Some(anchored) = anchored {
                builder.add_line(None, &format!("{negation}{anchored}")).map_err(invalid)?;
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
                    builder.add_line(None, &format!("{negation}{}{slash}", place.display())).map_err(invalid)?;
                }
            }
        }
        builder.build().map(Self).map_err(invalid)
    }

    /// Whether the entry `name` in `directory` is excluded.
    pub fn matches(&self, directory: &Path, name: &std::ffi::OsStr, is_directory: bool) -> bool {
        // Patterns are text, so bytes that are not UTF-8 are read the same way in both.
        !self.0.is_empty()
            && self
                .0
                .matched(&*latin1_mended(directory.join(name).as_os_str().as_encoded_bytes()), is_directory)
                .is_ignore()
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
