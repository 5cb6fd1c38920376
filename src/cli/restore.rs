//! `sis restore`

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use super::choosing::{self, Choosing};
use super::describe::{SetInfo, WithSet};
use super::secret::Passphrase;
use super::space::Space;
use super::volume::fill::{Fill, warn_if_held_up};
use super::{Exit, Terminal, elsewhere};
use crate::archive::{Access, Choice, Location, Set, VolumeKind};
use crate::error::{Error, Result};
use crate::restore::{Delete, LinkChoice, OwnersBy, Request, Summary, restore};
use crate::text::{bytes, count, operand, shown};
use crate::volume::fill::FillState;
use crate::volume::{Method, Volume};
use crate::{filter, lists};

#[derive(clap::ValueEnum, Clone, Copy, PartialEq, Eq)]
enum LinkArgument {
    /// Links inside a volume, or if the set was made from one; else clones where they work, else copies
    Auto,
    /// Reflinks of store files. Needs btrfs, XFS or the like
    Clone,
    /// Sparse files that a FUSE mount serves from the store
    Stub,
    /// Plain copies
    None,
}

#[derive(clap::ValueEnum, Clone, Copy)]
enum OwnersArgument {
    /// The numbers that they had; right for a whole system, which brings its own /etc/passwd
    Number,
    /// The numbers that their names have on this machine, in ACLs too
    Name,
}

/// Put a set, or paths of it, into a directory
///
/// All content is verified. Where the file system has reflinks, equal files share their storage. What DEST already
/// has is left alone if it matches, and kept and reported if it differs. A restore that was cut off leaves no
/// half-written file under its name, and is finished by running it again.
///
/// With --delete --overwrite, DEST becomes equal to the set. Try that with --dry-run, which names every change.
///
/// In a volume every content goes to the store, and one that is there already is linked to and not read from the archive.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis restore releases.sis out
  sis restore releases.sis out django-5.2/django --set 3
  sis restore /mnt/backup/ out --at yesterday --include '*.odt'
  sis restore /mnt/backup/ /srv/www --host web --delete --overwrite --dry-run
  sis restore images.sis images --link stub
  sis restore s3://backups/images images --lazy
  sis restore --overwrite s3://backups/web /srv")]
pub struct Args {
    /// The archive; - is standard input, which is first copied to an unnamed file in TMPDIR or /var/tmp
    archive: PathBuf,

    /// The directory that takes the place of the set's root; it is made if it is new
    dest: PathBuf,

    /// Restore only these, as `sis list` shows them; each keeps its place below DEST
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,

    /// The set, by number or name
    #[arg(long, default_value = "latest")]
    set: Choice,

    /// Restore only what matches this gitignore pattern, or lies in a directory that does; may be repeated
    #[arg(long, value_name = "GLOB")]
    include: Vec<OsString>,

    /// Neither restore nor delete what matches this gitignore pattern; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<OsString>,

    /// Replace what differs; a name is replaced in one step, and never written through
    #[arg(long)]
    overwrite: bool,

    /// At the end, if all was restored, delete what the set lacks
    ///
    /// It deletes only inside the set's sources, and nothing that the backup or this restore left out, by a pattern, a
    /// size, a marker or an error. It follows no symlink, crosses no mount point unless that is named as a PATH, and
    /// removes no archive and no volume's .sis.
    #[arg(long)]
    delete: bool,

    /// Let --delete go by a set that has no record of what its backup left out: an import, or one of format 1
    ///
    /// It also lets --delete put the whole set into a DEST that is one of the set's own directories.
    #[arg(long, requires = "delete")]
    force: bool,

    /// What users and groups go by
    #[arg(long, value_enum, value_name = "BY", default_value_t = OwnersArgument::Number)]
    owners: OwnersArgument,

    /// What files become; `clone` and `stub` make DEST a volume
    #[arg(long, value_enum, value_name = "METHOD", default_value_t = LinkArgument::Auto)]
    link: LinkArgument,

    /// Return as soon as the tree is there, and fetch the contents while it is in use
    ///
    /// DEST becomes a mounted stub volume, or lies in one. A read fetches what it needs first. The archive must stay
    /// within reach until the fill has ended, which `sis stats` shows and `sis mount --finish` waits for.
    #[arg(long)]
    lazy: bool,

    /// Do not mount a stub volume
    #[arg(long)]
    no_mount: bool,

    #[command(flatten)]
    space: Space,

    /// Name every change that would be made, and make none
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    passphrase: Passphrase,

    #[command(flatten)]
    choosing: Choosing,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        if self.dest == Path::new("-") {
            return Err(Error::Usage(
                "DEST must be a directory; `sis export ARCHIVE -` writes a tar to standard output".into(),
            ));
        }
        if self.lazy {
            self.require_lazy_is_possible()?;
        }
        let archive = self.passphrase.open(&self.archive, Access::Read, terminal)?;
        let filter = self.choosing.filter()?;
        let choose = if self.delete { choosing::one_beyond_doubt } else { choosing::one };
        let set = choose(&archive, &self.set, &filter)?;
        let nearest = self.dest.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
        let can_show_stubs = || if self.no_mount { Ok(()) } else { filter::available(nearest) };
        let asked = if self.lazy { LinkArgument::Stub } else { self.link };
        let link = match asked {
            LinkArgument::Auto => {
                LinkChoice::Auto { stubs: set.origin.volume == Some(VolumeKind::Stub) && can_show_stubs().is_ok() }
            }
            LinkArgument::Clone => LinkChoice::Make(Method::Clone),
            LinkArgument::Stub => can_show_stubs().map(|()| LinkChoice::Make(Method::Stub))?,
            LinkArgument::None => LinkChoice::None,
        };
        let request = Request {
            link,
            dest: self.dest,
            paths: self.paths,
            include: lists::as_patterns(&self.include),
            exclude: lists::as_patterns(&self.exclude),
            lazy: self.lazy,
            overwrite: self.overwrite,
            delete: self.delete.then(|| Delete { force: self.force, password_file: self.passphrase.file() }),
            owners: match self.owners {
                OwnersArgument::Number => OwnersBy::Number,
                OwnersArgument::Name => OwnersBy::Name,
            },
            space: self.space.check(),
            dry_run: self.dry_run,
        };
        let was_volume = Volume::exists(&request.dest);
        if self.dry_run || terminal.style.verbose {
            terminal.begin_verdicts_anyway();
        }
        let command = |path: &str| {
            format!(
                "restore {} {} {path}{}",
                operand(&self.archive),
                operand(&request.dest),
                self.passphrase.as_words()
            )
        };
        let summary = restore(&archive, &set, &request).map_err(|error| {
            // What DEST had before must show again. The first error is the one to report.
            if link == LinkChoice::Make(Method::Stub) && !was_volume && Volume::exists(&request.dest) {
                let _ = super::volume::present_stubs(&request.dest, true, !self.no_mount, terminal);
            }
            elsewhere::advise(error, &archive, &set, &filter, command)
        })?;
        let passphrase = archive.passphrase();
        drop(archive);
        if let Some((volume, is_new)) = &summary.stub_volume {
            let mount = !self.no_mount && (*is_new || asked == LinkArgument::Stub);
            super::volume::present_stubs(volume, *is_new, mount, terminal)?;
            if let Some(mut fill) = Fill::of(volume).filter(|_| self.lazy) {
                fill.passphrases.extend(passphrase);
                let state = if !self.no_mount || filter::is_served(volume)? {
                    fill.resume(terminal)?
                } else {
                    FillState::Stopped
                };
                warn_if_held_up(&state, volume, terminal);
            }
        }
        let archive = terminal.name_archive(&self.archive);
        let result = WithSet { result: &summary, set_info: SetInfo(&set) };
        let exit = terminal.summary(&result, |out| conclude(&summary, &set, &archive, &request.dest, out))?;
        Ok(if summary.damaged { Exit::Damage } else { exit })
    }

    fn require_lazy_is_possible(&self) -> Result<()> {
        let refusal = if self.overwrite || self.delete {
            "--lazy does not go with --overwrite or --delete, which would destroy files before their replacements have \
             arrived; restore to a new directory"
        } else if matches!(self.link, LinkArgument::Clone | LinkArgument::None) {
            "--lazy makes stubs, so it goes with no other --link"
        } else if Location::new(&self.archive).is_stream() {
            "--lazy reads the archive later and in any order, which a pipe does not allow; save it to a file first"
        } else {
            return Ok(());
        };
        Err(Error::Usage(refusal.into()))
    }
}

pub fn conclude(summary: &Summary, set: &Set, archive: &str, dest: &Path, out: &mut dyn Write) -> io::Result<()> {
    writeln!(out, "Set {}", SetInfo(set))?;
    let verb = if summary.dry_run { "Would restore" } else { "Restored" };
    let (files, size) = (count(summary.files, "file"), bytes(summary.bytes));
    let directories = count(summary.directories, "directory");
    write!(out, "{verb} set {} to {}: {files} ({size}), {directories}", summary.set, shown(dest))?;
    if summary.others > 0 {
        write!(out, ", {}", count(summary.others, "other entry"))?;
    }
    writeln!(out, ", from {archive}")?;
    let method = summary.method.map_or("", Method::name);
    let relinked = format!("{} ({})", count(summary.relinked_files, "file"), bytes(summary.relinked_bytes));
    let awaited = format!("{} ({})", count(summary.awaited_files, "file"), bytes(summary.awaited_bytes));
    let (deleted, which) =
        if summary.dry_run { ("Would delete", "") } else { ("Deleted", "; --dry-run says which and why") };
    let notes = [
        (summary.unchanged, format!("Already there: {}", count(summary.unchanged, "entry"))),
        (summary.replaced, format!("Replaced: {}", count(summary.replaced, "entry"))),
        (summary.deleted, format!("{deleted}: {} ({})", count(summary.deleted, "entry"), bytes(summary.deleted_bytes))),
        (summary.kept, format!("Kept from --delete: {}{which}", count(summary.kept, "path"))),
        (summary.cloned_bytes, format!("Saved by cloning equal files: {}", bytes(summary.cloned_bytes))),
        (summary.links, format!("Made {method} links of {}", count(summary.links, "file"))),
        (summary.relinked_files, format!("Re-linked, not read from the archive: {relinked}")),
        (summary.awaited_files, format!("Left to the fill: {awaited}; `sis stats` of the volume shows how far it is")),
        (summary.stub_would_save, format!("--link stub would save {}", bytes(summary.stub_would_save))),
        (summary.lost, format!("Lost to damage: {}", count(summary.lost, "file"))),
    ];
    notes.iter().filter(|(number, _)| *number > 0).try_for_each(|(_, note)| writeln!(out, "{note}"))
}
