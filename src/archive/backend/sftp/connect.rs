//! Starting `ssh` or `rclone`, and making sure that what is at the far end is an archive or may become one.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use super::client::{Client, Server};
use super::directory::{Found, SftpBackend};
use super::session::{Ending, Session};
use crate::archive::backend::contract::{Access, Backend};
use crate::archive::backend::limit::Limited;
use crate::archive::backend::remote::{Address, Child, Service, Timeout, ssh};
use crate::error::{ArchiveError, Context, Error, Result};

/// What a shell exits with when it finds no such program.
const NO_SUCH_PROGRAM: i32 = 127;

const RCLONE_OPTIONS: [&str; 9] = [
    "--stdio",
    // Other writers' objects must show at once, and a file must be on the remote when it is closed.
    "--dir-cache-time=0s",
    "--poll-interval=0s",
    "--vfs-cache-mode=off",
    // A read goes straight to its place, and little is fetched beyond it.
    "--vfs-read-wait=0s",
    "--buffer-size=0",
    // On a bucket, any other time takes a request for each object that is listed.
    "--use-server-modtime",
    // It would ask on the pipes that carry the protocol, and report there.
    "--ask-password=false",
    "--progress=false",
];

pub fn open_sftp(argument: &Path, address: &Address, access: Access) -> Result<Box<dyn Backend>> {
    let timeout = Timeout::from_environment()?;
    let command = ssh(address, Service::Subsystem("sftp"), timeout);
    let client = connect(Server::Remote, command, timeout).context("connect to", argument)?;
    let backend = SftpBackend::new(client, address.path.as_os_str().as_bytes(), argument.as_os_str().as_bytes());
    let found = backend.look().context("open", argument)?;
    admit(argument, backend, found, access)
}

/// `target` is `REMOTE:PATH`.
pub fn open_rclone(argument: &Path, target: &OsStr, access: Access) -> Result<Box<dyn Backend>> {
    // rclone takes no notice of the modes that it is asked for, so only the umask keeps a local remote private.
    let mut command = Command::new("/bin/sh");
    command.args(["-c", r#"umask 077; exec rclone serve sftp "$@""#, "sh"]).args(RCLONE_OPTIONS).arg("--").arg(target);
    let client = connect(Server::Rclone, command, Timeout::from_environment()?).context("connect to", argument)?;
    let backend = SftpBackend::new(client, b"/", argument.as_os_str().as_bytes());
    // Given a file, rclone serves the directory around it and hides all else.
    let last = target.as_bytes().rsplit(|byte| b":/".contains(byte)).find(|part| !part.is_empty());
    let is_file = backend.has_only(last.unwrap_or_default()).context("open", argument)?;
    let found = if is_file { Found::File } else { backend.look().context("open", argument)? };
    admit(argument, backend, found, access)
}

fn admit(argument: &Path, backend: SftpBackend, found: Found, access: Access) -> Result<Box<dyn Backend>> {
    let refused = |why| Error::Archive { path: argument.to_owned(), problem: ArchiveError::NotAnArchive(why) };
    match found {
        Found::File => return Err(refused("it is a file, and an archive on a server is a directory")),
        Found::OtherThings => return Err(refused("it is a directory with other things in it")),
        Found::Nothing => backend.make_when_written_to(),
        Found::Archive if access == Access::Write => backend.remove_leftovers().context("write to", argument)?,
        Found::Archive => {}
    }
    Ok(Box::new(backend))
}

fn connect(server: Server, command: Command, timeout: Timeout) -> io::Result<Client> {
    let (name, login) = match server {
        Server::Remote => ("ssh", timeout.for_login()),
        Server::Rclone => ("rclone", timeout),
    };
    let (child, to_child, from_child) = Child::spawn(name, command)?;
    let explain = Box::new(move |ending: &Ending| explain(ending, server, &child, timeout));
    let session = Session::start(Limited(from_child), Limited(to_child), login.0, explain)?;
    Ok(Client::new(session.with_patience(timeout.0), server))
}

/// Also ends the program, unless it has ended by itself.
fn explain(ending: &Ending, server: Server, child: &Child, timeout: Timeout) -> String {
    let is_missing = || server == Server::Rclone && child.status().is_some_and(|it| it.code() == Some(NO_SUCH_PROGRAM));
    let explanation = match ending {
        Ending::Closed if is_missing() => "there is no `rclone` on the PATH; install it".to_owned(),
        Ending::Closed => child.failure("the connection has closed").to_string(),
        Ending::Interrupted => "interrupted".to_owned(),
        Ending::Garbled(how) => how.clone(),
        Ending::Stalled => match child.last_words() {
            words if words.is_empty() => timeout.complaint(),
            words => format!("{}; the last that was said: {words}", timeout.complaint()),
        },
    };
    child.end();
    explanation
}
