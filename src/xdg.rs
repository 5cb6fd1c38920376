//! The caller's own directories, by the XDG rules.

use std::path::PathBuf;

use uzers::os::unix::UserExt;

fn absolute(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}

/// A system service has no HOME, so the account's stands in.
pub fn home() -> Option<PathBuf> {
    absolute("HOME").or_else(|| Some(uzers::get_user_by_uid(uzers::get_effective_uid())?.home_dir().to_owned()))
}

/// `sis` in the directory that `variable` names, or else in the `usual` one below the home directory.
pub fn directory(variable: &str, usual: &str) -> Option<PathBuf> {
    Some(absolute(variable).or_else(|| Some(home()?.join(usual)))?.join("sis"))
}
