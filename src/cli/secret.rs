//! The passphrase: from a file, the environment or a prompt, and never from an argument.

use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::{Terminal, lists};
use crate::archive::{Access, Archive, Location, Secret, Unlock};
use crate::error::{Context, Error, Result};
use crate::text::shown;

pub const VARIABLE: &str = "SIS_PASSWORD";
const NEW_PROMPT: &str = "\
Keep this passphrase in a safe place. If it is lost, so is the data: nobody can recover or reset it.
New passphrase: ";

#[derive(clap::Args)]
pub struct Passphrase {
    /// Read an encrypted archive's passphrase from this file, and not from SIS_PASSWORD or a prompt
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
}

impl Passphrase {
    pub fn unlock(&self) -> Result<Unlock> {
        unlock_with(self.password_file.as_deref(), VARIABLE)
    }

    pub fn open<'t>(&self, archive: &Path, access: Access, terminal: &'t Terminal) -> Result<Archive<'t>> {
        Archive::open(&Location::new(archive), access, &self.unlock()?, terminal)
    }
}

/// From `file`, else the environment `variable`, else a prompt if there is a terminal.
pub fn unlock_with(file: Option<&Path>, variable: &str) -> Result<Unlock> {
    let given = match file {
        Some(file) => Some(from_file(file)?),
        None => std::env::var_os(variable).filter(|it| !it.is_empty()).map(|it| Secret::new(it.into_vec())),
    };
    let can_ask = (io::stderr().is_terminal() || io::stdin().is_terminal()) && std::fs::File::open("/dev/tty").is_ok();
    Ok(Unlock { given, ask: if can_ask { Some(Box::new(ask)) } else { None } })
}

fn from_file(file: &Path) -> Result<Secret> {
    let mut secret = Secret::new(lists::without_bom(&Zeroizing::new(lists::read(file, 1 << 20)?)));
    while secret.pop_if(|last| matches!(last, b'\n' | b'\r')).is_some() {}
    if secret.is_empty() {
        Err(Error::Usage(format!("the password file {} is empty", shown(file))))
    } else {
        Ok(secret)
    }
}

fn ask(is_new: bool) -> Result<Secret> {
    let prompt = |words| match rpassword::prompt_password(words) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Err(Error::Interrupted),
        other => other.map(|answer| Secret::new(answer.into_bytes())).context("read", "the passphrase"),
    };
    let answer = prompt(if is_new { NEW_PROMPT } else { "Passphrase: " })?;
    if is_new && !answer.is_empty() && prompt("The same again: ")? != answer {
        return Err(Error::Usage("the two passphrases differ; nothing was changed".into()));
    }
    Ok(answer)
}
