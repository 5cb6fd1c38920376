//! What `~` stands for in a job's paths and patterns.

use std::path::{Path, PathBuf};

use uzers::os::unix::UserExt;

use crate::xdg;

/// The home directory that `~/` or `~user/` at the start of `text` names, and the rest. `None` if it names none.
fn split(text: &str) -> Option<(PathBuf, &str)> {
    let text = text.strip_prefix('~')?;
    let (user, rest) = text.split_at(text.find('/').unwrap_or(text.len()));
    let home = if user.is_empty() { xdg::home()? } else { uzers::get_user_by_name(user)?.home_dir().to_owned() };
    Some((home, rest))
}

/// An absolute path. One that is relative is taken from `directory`.
pub fn path(text: &str, directory: &Path) -> Result<PathBuf, &'static str> {
    match split(text) {
        Some((home, rest)) => Ok(home.join(rest.trim_start_matches('/'))),
        None if text.starts_with('~') => Err("its ~ names no home directory; for a name that starts so, write ./~"),
        None if text.contains("$HOME") || text.contains("${") => Err("variables are not expanded; for $HOME write ~"),
        None if text.is_empty() => Err("a path cannot be empty"),
        None => Ok(directory.join(text)),
    }
}

/// A line of a file list, which is taken as it is unless it starts with a home directory.
pub fn listed(line: PathBuf) -> PathBuf {
    let expanded = line.to_str().and_then(split).map(|(home, rest)| home.join(rest.trim_start_matches('/')));
    expanded.unwrap_or(line)
}

/// The exclude patterns that one with `~/` stands for. Others stay as they are, `~$*.doc` too.
pub fn patterns(pattern: &str) -> Vec<String> {
    let (negation, text) = pattern.split_at(usize::from(pattern.starts_with('!')));
    match split(text).filter(|(_, rest)| !rest.is_empty()) {
        Some((home, rest)) => patterns_of(&home).into_iter().map(|home| format!("{negation}{home}{rest}")).collect(),
        None => vec![pattern.to_owned()],
    }
}

/// How a directory is written at the start of a pattern. A walk meets it under its name without symlinks. Where it is
/// part of the set's root it is compared as text, and below the root as a glob.
pub fn patterns_of(directory: &Path) -> Vec<String> {
    let real = directory.canonicalize().unwrap_or_else(|_| directory.to_owned());
    let text = real.to_string_lossy().trim_end_matches('/').to_owned();
    let escaped = text.chars().flat_map(|c| r"\*?[]".contains(c).then_some('\\').into_iter().chain([c])).collect();
    if escaped == text { vec![text] } else { vec![text, escaped] }
}
