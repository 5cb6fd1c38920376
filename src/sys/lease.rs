//! Leases: the guard against other users of a file. While one is intact, whoever opens the file waits.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// `libc` lacks this constant for some Linux targets, but it is the same on all of them.
const F_SETSIG: libc::c_int = 10;

/// Whom a lease keeps out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Against {
    /// This lease can only be taken on a file that is open for reading alone.
    Writers,
    Everyone,
}

/// An open file under a lease, which ends when the file is closed.
pub struct Leased {
    file: File,
    kind: libc::c_int,
}

fn control(file: &File, command: libc::c_int, argument: libc::c_int) -> io::Result<libc::c_int> {
    // SAFETY: the commands used here take only an integer, and the borrow keeps the descriptor open.
    match unsafe { libc::fcntl(file.as_raw_fd(), command, argument) } {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// Returns whether no other open file or mapping refers to this one's inode, at this moment.
pub fn is_only_user(file: &File) -> bool {
    let leased = file.try_clone().and_then(|file| Leased::take(file, Against::Everyone));
    leased.and_then(|_| control(file, libc::F_SETLEASE, libc::F_UNLCK)).is_ok()
}

impl Leased {
    /// Takes a lease. This fails with `WouldBlock` if someone whom it would keep out has the file open or mapped.
    pub fn take(file: File, against: Against) -> io::Result<Self> {
        let kind = if against == Against::Writers { libc::F_RDLCK } else { libc::F_WRLCK };
        // The kernel announces a waiter with SIGIO, which would end the process. SIGURG is ignored by default.
        control(&file, F_SETSIG, libc::SIGURG)?;
        control(&file, libc::F_SETLEASE, kind)?;
        Ok(Self { file, kind })
    }

    /// Fails with `WouldBlock` once someone waits for the file. The holder should then drop it at once.
    pub fn intact(&self) -> io::Result<()> {
        if control(&self.file, libc::F_GETLEASE, 0)? == self.kind {
            Ok(())
        } else {
            Err(io::ErrorKind::WouldBlock.into())
        }
    }
}

impl std::ops::Deref for Leased {
    type Target = File;

    fn deref(&self) -> &File {
        &self.file
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::OpenOptionsExt;

    use super::*;

    #[test]
    fn an_open_file_refuses_a_lease_and_an_opener_breaks_one() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("file");
        std::fs::write(&path, "x").unwrap();
        let lease = |against| Leased::take(File::open(&path).unwrap(), against);

        let reader = File::open(&path).unwrap();
        assert_eq!(lease(Against::Everyone).err().unwrap().kind(), io::ErrorKind::WouldBlock);
        drop(reader);

        // Another test's child process may hold a copy of a descriptor until it has started its program.
        let leased = std::iter::repeat_with(|| lease(Against::Writers)).take(1 << 20).find_map(Result::ok).unwrap();
        File::open(&path).unwrap();
        leased.intact().unwrap();
        File::options().write(true).custom_flags(libc::O_NONBLOCK).open(&path).unwrap_err();
        leased.intact().unwrap_err();
    }
}
