//! Which ARCHIVE arguments name another machine, and connecting to each kind of server.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::contract::{Access, Backend};
use super::remote::Address;
use super::sftp::{open_rclone, open_sftp};
use super::ssh::SshBackend;
use crate::error::{Error, Result};
use crate::text::shown;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    S3,
    Ssh,
    Sftp,
    Rclone,
}

impl Scheme {
    /// `None` for a path of this machine.
    pub fn of(argument: &Path) -> Option<Self> {
        let starts = |scheme: &Self| argument.as_os_str().as_bytes().starts_with(scheme.prefix().as_bytes());
        match [Self::S3, Self::Ssh, Self::Sftp, Self::Rclone].into_iter().find(starts) {
            // A file may well have such a name.
            Some(Self::Rclone) if argument.symlink_metadata().is_ok() => None,
            other => other,
        }
    }

    fn prefix(self) -> &'static str {
        match self {
            Self::S3 => "s3://",
            Self::Ssh => "ssh://",
            Self::Sftp => "sftp://",
            Self::Rclone => "rclone:",
        }
    }

    /// Where there is no archive yet the back end is empty, and its first write makes what it needs.
    pub fn open(self, argument: &Path, access: Access) -> Result<Box<dyn Backend>> {
        let rest = &argument.as_os_str().as_bytes()[self.prefix().len()..];
        let malformed = |cause: &str| {
            let form = if self == Self::Rclone { "REMOTE:PATH" } else { "[USER@]HOST[:PORT]/PATH" };
            Error::Usage(format!("{} is no address: {cause}; write {}{form}", shown(argument), self.prefix()))
        };
        match self {
            Self::S3 => open_s3(argument),
            Self::Ssh => {
                Ok(Box::new(SshBackend::connect(argument, &Address::parse(rest).map_err(malformed)?, access)?))
            }
            Self::Sftp => open_sftp(argument, &Address::parse(rest).map_err(malformed)?, access),
            Self::Rclone => open_rclone(argument, rclone_target(rest).map_err(malformed)?, access),
        }
    }
}

/// `REMOTE:PATH`, which cannot pass for an option.
fn rclone_target(text: &[u8]) -> Result<&OsStr, &'static str> {
    if text.starts_with(b"-") {
        Err("its remote starts with -")
    } else if !text.contains(&b':') {
        Err("it has no colon after the remote")
    } else {
        Ok(OsStr::from_bytes(text))
    }
}

#[cfg(feature = "s3")]
fn open_s3(argument: &Path) -> Result<Box<dyn Backend>> {
    use crate::error::Context;
    Ok(Box::new(super::s3::S3Backend::open(&argument.to_string_lossy()).context("open", argument)?))
}

#[cfg(not(feature = "s3"))]
fn open_s3(_: &Path) -> Result<Box<dyn Backend>> {
    Err(Error::Usage("this sis was built without its `s3` feature".into()))
}
