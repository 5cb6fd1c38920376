//! `sis mount`

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{MemfdFlags, StatVfsMountFlags, memfd_create};
use serde::Serialize;

use super::choosing::Choosing;
use super::detach::Service;
use super::secret::Passphrase;
use super::volume::fill::{self, Fill};
use super::{Exit, Terminal};
use crate::archive::Location;
use crate::error::{Context, Error, MountError, Result};
use crate::filter;
use crate::text::{JsonPath, quoted, shown};
use crate::volume::fill::FillState;

/// Mount a stub volume over its directory, or show an archive's sets in a directory
///
/// The filter makes a volume's links read, write and map like any file. Mounted by root, the volume is open to all
/// users under the usual permissions; mounted by anyone else, to that user alone.
///
/// A volume from `sis restore --lazy` goes on filling, and its archive's passphrase is asked for if that is needed. On
/// such a volume the command may be repeated while it is mounted, to give it a passphrase, an archive or a limit.
///
/// An archive is mounted read-only and for the caller alone, with a directory for each set, a symlink `latest`, and
/// symlinks for each time and day in `by-date`.
///
/// The command returns once the mount is ready, and first clears a dead mount that a killed filter left.
#[derive(clap::Args)]
#[command(mut_arg("password_file", |arg| arg.allow_hyphen_values(true)))]
#[command(after_long_help = "\
Examples:
  sis mount /srv/images
  sis mount --read-only /srv/images
  sis mount /srv/images --from s3://offsite/images --finish
  sis mount backup.sis sets")]
pub struct Args {
    /// The stub volume, or the archive
    #[arg(value_name = "VOLUME|ARCHIVE")]
    source: PathBuf,

    /// For an archive, the empty directory to show it in
    #[arg(value_name = "DIR")]
    directory: Option<PathBuf>,

    /// Refuse all changes. For root, links then read at the speed of plain files
    #[arg(long)]
    read_only: bool,

    /// Stay until the mount ends and print warnings, which otherwise go to the system log; Ctrl-C unmounts
    #[arg(long)]
    foreground: bool,

    /// For a volume that is filling: fetch what it awaits from this archive, as far as that has it
    #[arg(long, value_name = "ARCHIVE", conflicts_with = "directory")]
    from: Option<PathBuf>,

    /// For a volume that is filling: return only when the fill has ended, and fail if it is held up
    #[arg(long, conflicts_with_all = ["directory", "foreground"])]
    finish: bool,

    #[command(flatten)]
    passphrase: Passphrase,

    /// Be the filter that another run of sis started in the background
    #[arg(long, hide = true)]
    detach: bool,

    #[command(flatten)]
    choosing: Choosing,
}

#[derive(Serialize)]
struct Mounted {
    #[serde(flatten)]
    path: JsonPath,
    read_only: bool,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let (source, location) = (&self.source, Location::new(&self.source));
        if self.directory.is_none() && (location.is_shared() || source.is_file()) {
            let source = quoted(source);
            return Err(Error::Usage(format!("an archive needs a directory to show in: `sis mount {source} DIR`")));
        }
        if !self.choosing.filter()?.is_empty() && self.directory.is_none() {
            return Err(Error::Usage("only an archive has sets to choose: `sis mount ARCHIVE DIR`".into()));
        }
        if self.serves() {
            return self.serve(location, terminal).map(|()| Exit::Done);
        }
        match &self.directory {
            None => self.mount_volume(terminal)?,
            Some(path) => self.mount_archive(path, terminal)?,
        }
        self.report(&filter::resolve(self.directory.as_ref().unwrap_or(source))?, terminal)
    }

    fn mount_volume(&self, terminal: &Terminal) -> Result<()> {
        let path = &self.source;
        let was_served = filter::is_served(path)?;
        if was_served && self.read_only && !is_read_only(path) {
            return Err(MountError::AlreadyMounted(path.clone()).at(path));
        }
        let Some(fill) = self.prepare_fill(terminal)? else {
            let is_done = was_served && (self.finish || self.from.is_some());
            return if is_done { Ok(()) } else { filter::mount_in_background(path, self.read_only, terminal) };
        };
        if !was_served {
            filter::mount_in_background(path, self.read_only, terminal)?;
        }
        let state = fill.resume(terminal)?;
        if let (FillState::WrongPassphrase(_), Some(error)) = (&state, fill::failure(&state, path)) {
            drop(fill);
            if !was_served {
                filter::unmount(path, terminal)?;
            }
            return Err(error);
        } else if self.finish {
            return fill.wait(terminal);
        }
        fill::warn_if_held_up(&state, path, terminal);
        Ok(())
    }

    /// Gets what the volume's fill needs, if it is filling.
    fn prepare_fill(&self, terminal: &Terminal) -> Result<Option<Fill>> {
        if !filter::is_served(&self.source)? {
            filter::vacate(&self.source, terminal)?;
        }
        let Some(mut fill) = Fill::of(&self.source) else { return Ok(None) };
        if let Some(archive) = &self.from {
            fill.redirect(archive, &self.passphrase, terminal)?;
        }
        fill.ask(&self.passphrase).map(|()| Some(fill))
    }

    fn mount_archive(&self, path: &Path, terminal: &Terminal) -> Result<()> {
        let choice = self.choosing.arguments();
        let mount =
            |password_file| filter::mount_archive_in_background(&self.source, password_file, &choice, path, terminal);
        if !self.passphrase.is_from_command() {
            return mount(self.passphrase.password_file.as_deref());
        }
        // The filter has no standard error, so the command is run here. Its answer waits in a file in memory.
        let passphrase = self.passphrase.unlock()?.passphrase(false)?.unwrap_or_default();
        let (_open, file) = in_memory(&passphrase).context("hand the passphrase to the filter for", path)?;
        mount(Some(&file))
    }

    /// Whether this process is to be the filter.
    pub fn serves(&self) -> bool {
        self.foreground || self.detach
    }

    fn serve(&self, location: Location, terminal: &Terminal) -> Result<()> {
        let service = Service::new(terminal);
        let ready = |path: &Path| {
            // The mount serves whether or not anyone hears of it.
            let _ = self.report(path, terminal);
            if self.detach {
                service.detach();
            }
        };
        let Some(directory) = &self.directory else {
            let fill = if self.detach { None } else { self.prepare_fill(terminal)? };
            let passphrases = fill.map(|fill| fill.passphrases).unwrap_or_default();
            return filter::serve_volume(&self.source, self.read_only, passphrases, &service, ready);
        };
        // A directory archive is read by its path, and the filter leaves its working directory.
        let location = if self.source.is_dir() {
            Location::new(std::path::absolute(&self.source).context("find", &self.source)?)
        } else {
            location
        };
        let unlock = self.passphrase.unlock()?;
        filter::serve_archive(&location, &unlock, &self.choosing.filter()?, directory, &service, ready)
    }

    fn report(&self, path: &Path, terminal: &Terminal) -> Result<Exit> {
        // A filter must not look into its own mount. Any other run may have found the volume mounted.
        let read_only = self.read_only || self.directory.is_some() || !self.serves() && is_read_only(path);
        terminal.summary(&Mounted { path: path.into(), read_only }, |out| {
            let how = if read_only { " read-only" } else { "" };
            writeln!(out, "Mounted {}{how}. To unmount: sis unmount {}", shown(path), quoted(path))
        })
    }
}

fn is_read_only(mount: &Path) -> bool {
    rustix::fs::statvfs(mount).is_ok_and(|found| found.f_flag.contains(StatVfsMountFlags::RDONLY))
}

/// A file with these bytes, and the path by which another process of this user reads it while it is open.
fn in_memory(bytes: &[u8]) -> io::Result<(File, PathBuf)> {
    let mut file = File::from(memfd_create("sis-passphrase", MemfdFlags::CLOEXEC)?);
    file.write_all(bytes)?;
    let path = Path::new("/proc/self/fd").canonicalize()?.join(file.as_raw_fd().to_string());
    Ok((file, path))
}
