//! The controlling terminal: lending it to a child, and its hang-up.

use std::fs::File;
use std::mem::MaybeUninit;
use std::ptr;

use rustix::process::{Pid, getpgrp};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcgetpgrp, tcsetattr, tcsetpgrp};

/// Another process group has the terminal until this is dropped.
pub struct Loan {
    terminal: File,
    /// A prompt that is cut short leaves echo off.
    settings: Termios,
}

impl Loan {
    /// `None` unless this process is in the foreground of a terminal.
    pub fn to(group: Pid) -> Option<Self> {
        let terminal = File::open("/dev/tty").ok().filter(|it| tcgetpgrp(it) == Ok(getpgrp()))?;
        let settings = tcgetattr(&terminal).ok()?;
        tcsetpgrp(&terminal, group).ok().map(|()| Self { terminal, settings })
    }
}

impl Drop for Loan {
    /// A process in the background that takes the terminal is stopped for it, unless it blocks SIGTTOU.
    fn drop(&mut self) {
        let (mut blocked, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        // SAFETY: each set is filled in by a call before one reads it, and only this thread's mask changes.
        unsafe {
            libc::sigemptyset(blocked.as_mut_ptr());
            libc::sigaddset(blocked.as_mut_ptr(), libc::SIGTTOU);
            libc::pthread_sigmask(libc::SIG_BLOCK, blocked.as_ptr(), before.as_mut_ptr());
        }
        let _ = tcsetpgrp(&self.terminal, getpgrp());
        let _ = tcsetattr(&self.terminal, OptionalActions::Now, &self.settings);
        // SAFETY: the call above, whose arguments are valid and which so cannot fail, has filled `before` in.
        unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), ptr::null_mut()) };
    }
}

/// Whether the process was started to outlive its terminal, as by `nohup`.
pub fn ignores_hang_up() -> bool {
    let mut action = MaybeUninit::<libc::sigaction>::zeroed();
    // SAFETY: without a new action the call only fills in the old one, for which zeros are valid too.
    unsafe {
        libc::sigaction(libc::SIGHUP, ptr::null(), action.as_mut_ptr());
        action.assume_init().sa_sigaction == libc::SIG_IGN
    }
}
