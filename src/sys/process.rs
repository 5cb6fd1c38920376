//! Process and thread state.

use std::ffi::{CStr, c_char, c_int};
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Once;

use rusqlite::ffi;
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};

/// Returns a command that runs this program, even if the program's file has been replaced since it started.
pub fn this_program() -> Command {
    let mut command =
        Command::new(std::env::current_exe().ok().filter(|path| path.exists()).unwrap_or("/proc/self/exe".into()));
    command.arg0("sis");
    command
}

/// Returns the name of an SQLite file layer that takes paths as they are given. The usual one resolves
/// `/proc/self/fd/N/...` to a path that a mount may cover.
pub fn literal_path_vfs() -> &'static CStr {
    const NAME: &CStr = c"sis-literal-path";
    static REGISTER: Once = Once::new();

    unsafe extern "C" fn keep(_: *mut ffi::sqlite3_vfs, path: *const c_char, room: c_int, out: *mut c_char) -> c_int {
        // SAFETY: SQLite passes a terminated string.
        let path = unsafe { CStr::from_ptr(path) }.to_bytes_with_nul();
        if path.len() > room as usize {
            return ffi::SQLITE_CANTOPEN;
        }
        // SAFETY: `out` is a separate buffer of `room` bytes.
        unsafe { std::ptr::copy_nonoverlapping(path.as_ptr(), out.cast(), path.len()) };
        ffi::SQLITE_OK
    }

    // SAFETY: the default layer is a static of SQLite's that is only read, and the copy of it is never freed.
    REGISTER.call_once(|| unsafe {
        if let Some(&usual) = ffi::sqlite3_vfs_find(std::ptr::null()).as_ref() {
            let literal = ffi::sqlite3_vfs { zName: NAME.as_ptr(), xFullPathname: Some(keep), ..usual };
            ffi::sqlite3_vfs_register(Box::leak(Box::new(literal)), 0);
        }
    });
    NAME
}

/// Runs `act` so that new files get this owner, and so that quotas and reserved blocks apply as they do to that user.
/// The thread must be root's, and it passes every permission check as before. That is safe because the kernel has
/// already checked the caller's rights, using groups that the filter is not told about.
pub fn acting_as<T>(uid: u32, gid: u32, act: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let mut privileges = capabilities(None)?;
    let own = privileges;
    privileges.effective.remove(CapabilitySet::SYS_RESOURCE);
    // SAFETY: both calls take and return integers, and change only this thread.
    let switch = |uid, gid| unsafe { (libc::setfsuid(uid) as u32, libc::setfsgid(gid) as u32) };
    let (own_uid, own_gid) = switch(uid, gid);
    // The calls report no failure, only the ids that were in force.
    let outcome = if switch(uid, gid) == (uid, gid) {
        set_capabilities(None, privileges).map_err(io::Error::from).and_then(|()| act())
    } else {
        Err(rustix::io::Errno::PERM.into())
    };
    switch(own_uid, own_gid);
    set_capabilities(None, own)?;
    outcome
}
