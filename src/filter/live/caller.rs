//! The users of the mount, on whose behalf the filter acts.

use std::io;

use fuser::Owner;

use crate::sys::process::acting_as;

/// Who made a request.
#[derive(Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
}

impl Caller {
    pub fn may_keep_setgid(self, gid: u32) -> bool {
        let in_other_group = || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap_or_default();
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:")).unwrap_or_default();
            groups.split_whitespace().any(|group| group.parse() == Ok(gid))
        };
        self.uid == 0 || self.gid == gid || in_other_group()
    }
}

/// Runs a step that makes files or takes space on behalf of `user`. `own` is the user that the filter runs as.
pub fn as_user<T>(own: Owner, user: Owner, act: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    if own.uid == 0 && user != own { acting_as(user.uid, user.gid, act) } else { act() }
}
