//! The passphrase: from a file, a command, the environment or a prompt, and never from an argument.

use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use zeroize::Zeroizing;

use super::{Terminal, signals};
use crate::archive::{Access, Archive, Location, Secret, Unlock};
use crate::error::{ArchiveError, Context, Error, Result};
use crate::lists;
use crate::text::{quoted, shown};

/// The most bytes that a password file or command may give.
const LONGEST: u64 = 1 << 20;
const NEW_PROMPT: &str = "\
Keep this passphrase in a safe place. If it is lost, so is the data: nobody can recover or reset it.
New passphrase: ";

#[derive(clap::Args)]
pub struct Passphrase {
    /// Read an encrypted archive's passphrase from this file
    ///
    /// Without this or --password-command, it comes from SIS_PASSWORD, SIS_PASSWORD_FILE, SIS_PASSWORD_COMMAND or a
    /// prompt.
    #[arg(long, value_name = "FILE")]
    pub password_file: Option<PathBuf>,

    /// Take the passphrase from the output of this shell command
    #[arg(long, value_name = "COMMAND", conflicts_with = "password_file")]
    pub password_command: Option<OsString>,
}

impl Passphrase {
    pub fn unlock(&self) -> Result<Unlock> {
        if let Some(unlock) = given(self.password_file.as_deref(), self.password_command.as_deref())? {
            return Ok(unlock);
        } else if let Some(unlock) = in_variable("SIS_PASSWORD") {
            return Ok(unlock);
        }
        let (file, command) = (variable("SIS_PASSWORD_FILE"), variable("SIS_PASSWORD_COMMAND"));
        if file.is_some() && command.is_some() {
            return Err(Error::Usage("both SIS_PASSWORD_FILE and SIS_PASSWORD_COMMAND are set; unset one".into()));
        }
        Ok(given(file.as_deref().map(Path::new), command.as_deref())?.unwrap_or_else(|| prompt(None)))
    }

    /// Whether [`unlock`](Self::unlock) would take it from a command.
    pub fn is_from_command(&self) -> bool {
        let is_overruled = self.password_file.is_some() || variable("SIS_PASSWORD").is_some();
        self.password_command.is_some() || !is_overruled && variable("SIS_PASSWORD_COMMAND").is_some()
    }

    /// The file that [`unlock`](Self::unlock) would read.
    pub fn file(&self) -> Option<PathBuf> {
        let is_overruled = self.password_command.is_some() || variable("SIS_PASSWORD").is_some();
        self.password_file
            .clone()
            .or_else(|| variable("SIS_PASSWORD_FILE").filter(|_| !is_overruled).map(PathBuf::from))
    }

    /// What a command that is suggested needs of these flags, with a space before it. A password command is not
    /// repeated, as it may have the passphrase in it.
    pub fn as_words(&self) -> String {
        self.password_file.as_ref().map_or(String::new(), |file| format!(" --password-file {}", quoted(file)))
    }

    pub fn open<'t>(&self, archive: &Path, access: Access, terminal: &'t Terminal) -> Result<Archive<'t>> {
        Archive::open(&Location::new(archive), access, &self.unlock()?, terminal)
    }

    /// A dry run takes no lock.
    pub fn open_to_change<'t>(&self, archive: &Path, dry_run: bool, terminal: &'t Terminal) -> Result<Archive<'t>> {
        self.open(archive, if dry_run { Access::Read } else { Access::Write }, terminal)
    }
}

#[derive(clap::Args)]
pub struct NewPassphrase {
    /// Read the new passphrase from this file, and not from SIS_NEW_PASSWORD or a prompt
    #[arg(long, value_name = "FILE")]
    new_password_file: Option<PathBuf>,

    /// Take the new passphrase from the output of this shell command
    #[arg(long, value_name = "COMMAND", conflicts_with = "new_password_file")]
    new_password_command: Option<OsString>,
}

impl NewPassphrase {
    pub fn unlock(&self) -> Result<Unlock> {
        let given = given(self.new_password_file.as_deref(), self.new_password_command.as_deref())?;
        Ok(given.or_else(|| in_variable("SIS_NEW_PASSWORD")).unwrap_or_else(|| prompt(None)))
    }
}

/// From whichever of the two there is. A command is run only if its answer is needed, and then once.
pub fn given(file: Option<&Path>, command: Option<&OsStr>) -> Result<Option<Unlock>> {
    given_within(Duration::MAX, file, command)
}

/// As [`given`], and a command that takes longer than `patience` fails.
pub fn given_within(patience: Duration, file: Option<&Path>, command: Option<&OsStr>) -> Result<Option<Unlock>> {
    if let Some(file) = file {
        let bytes = Zeroizing::new(lists::read(file, LONGEST)?);
        let empty = || Error::Usage(format!("the password file {} is empty", shown(file)));
        return Ok(Some(Unlock::with(trimmed(&bytes).ok_or_else(empty)?)));
    }
    Ok(command
        .map(OsStr::to_owned)
        .map(|command| Unlock::new(true, move |_| from_command(&command, patience)).asked_once()))
}

/// Asks, if there is a terminal. Where a command has two archives, the question names the second.
pub fn prompt(archive: Option<&Path>) -> Unlock {
    let can_ask = (io::stderr().is_terminal() || io::stdin().is_terminal()) && std::fs::File::open("/dev/tty").is_ok();
    let question = archive.map_or("Passphrase: ".into(), |archive| format!("Passphrase of {}: ", shown(archive)));
    if can_ask { Unlock::new(false, move |is_new| ask(&question, is_new)) } else { Unlock::default() }
}

/// For the second archive of a command, which was tried with the passphrase of the first.
pub fn suggest(flag: &'static str, error: Error) -> Error {
    match error {
        Error::Archive { path, problem: ArchiveError::WrongPassphrase } => {
            Error::Archive { path, problem: ArchiveError::OtherPassphrase { flag } }
        }
        other => other,
    }
}

fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

fn in_variable(name: &str) -> Option<Unlock> {
    variable(name).map(|value| Unlock::with(Secret::new(value.into_vec())))
}

/// Without a byte-order mark and final line ends; `None` if nothing is left.
fn trimmed(bytes: &[u8]) -> Option<Secret> {
    let mut secret = Secret::new(lists::without_bom(bytes));
    while secret.pop_if(|last| matches!(last, b'\n' | b'\r')).is_some() {}
    Some(secret).filter(|secret| !secret.is_empty())
}

/// Messages do not repeat the command, which may have the passphrase in it.
fn from_command(command: &OsStr, patience: Duration) -> Result<Secret> {
    let outcome =
        output_of(command, patience).and_then(|bytes| trimmed(&bytes).ok_or(io::Error::other("it printed nothing")));
    match outcome {
        Err(_) if signals::interrupted() => Err(Error::Interrupted),
        other => other.context("get the passphrase from", "the password command"),
    }
}

fn output_of(command: &OsStr, patience: Duration) -> io::Result<Secret> {
    // Anything but a terminal on standard input may be an archive, a tar or a list.
    let input = if io::stdin().is_terminal() { Stdio::inherit() } else { Stdio::null() };
    let mut child = Command::new("/bin/sh").arg("-c").arg(command).stdin(input).stdout(Stdio::piped()).spawn()?;
    let (output, (sender, receiver)) = (child.stdout.take(), mpsc::channel());
    std::thread::spawn(move || {
        let mut bytes = Secret::new(Vec::with_capacity(4096));
        let read = output.map(|output| output.take(LONGEST + 1).read_to_end(&mut bytes)).transpose();
        let _ = sender.send((bytes, read));
    });
    let Ok((bytes, read)) = receiver.recv_timeout(patience) else {
        child.kill().and_then(|()| child.wait())?;
        return Err(io::Error::other(format!("it was ended after {} s, the job's hook-timeout", patience.as_secs())));
    };
    let is_too_long = bytes.len() as u64 > LONGEST;
    if is_too_long {
        child.kill()?;
    }
    let status = child.wait()?;
    read?;
    if is_too_long {
        Err(io::Error::other("it printed more than the limit of 1 MiB"))
    } else if !status.success() {
        Err(io::Error::other(format!("it failed ({status})")))
    } else {
        Ok(bytes)
    }
}

fn ask(question: &str, is_new: bool) -> Result<Secret> {
    let prompt = |words| match rpassword::prompt_password(words) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Err(Error::Interrupted),
        other => other.map(|answer| Secret::new(answer.into_bytes())).context("read", "the passphrase"),
    };
    let answer = prompt(if is_new { NEW_PROMPT } else { question })?;
    if is_new && !answer.is_empty() && prompt("The same again: ")? != answer {
        return Err(Error::Usage("the two passphrases differ; nothing was changed".into()));
    }
    Ok(answer)
}
