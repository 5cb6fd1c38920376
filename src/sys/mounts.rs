//! The kernel's table of mounts, as `/proc` shows it.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

pub const OWN_PROCESS: &str = "/proc/self";
/// The type of our mounts is `fuse.sis`.
pub const SUBTYPE: &str = "sis";

/// A line of `mountinfo`.
pub struct MountEntry {
    pub id: u64,
    pub device: Vec<u8>,
    /// What was mounted, which for a disk is the path of its device.
    pub origin: PathBuf,
    /// The directory that is mounted, from the top of its file system.
    pub source: PathBuf,
    pub target: PathBuf,
    /// Whether sis serves it.
    pub is_ours: bool,
    pub maps_ids: bool,
    /// Not just this mount of it.
    pub has_read_only_file_system: bool,
}

/// Returns the mounts that a process sees, given its directory in `/proc`. A mount comes after those that it covers.
pub fn of(process: &Path) -> io::Result<Vec<MountEntry>> {
    let parse = |line: &[u8]| {
        let mut fields = line.split(|&byte| byte == b' ');
        let id = str::from_utf8(fields.next()?).ok()?.parse().ok()?;
        let device = fields.nth(1)?.into();
        let source = unescape(fields.next()?);
        let target = unescape(fields.next()?);
        let maps_ids = has_option(fields.next()?, b"idmapped");
        let mut fields = fields.skip_while(|field| field != b"-");
        let is_ours = fields.nth(1)?.strip_prefix(b"fuse.") == Some(SUBTYPE.as_bytes());
        let origin = unescape(fields.next()?);
        let has_read_only_file_system = has_option(fields.next()?, b"ro");
        Some(MountEntry { id, device, origin, source, target, is_ours, maps_ids, has_read_only_file_system })
    };
    Ok(std::fs::read(process.join("mountinfo"))?.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

fn has_option(options: &[u8], wanted: &[u8]) -> bool {
    options.split(|&byte| byte == b',').any(|option| option == wanted)
}

/// Returns the mount points that `/etc/fstab` lists, whether or not anything is mounted there.
pub fn in_fstab() -> BTreeSet<PathBuf> {
    let point = |line: &[u8]| {
        let mut fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        fields.next().filter(|device| !device.starts_with(b"#")).and(fields.next()).map(unescape)
    };
    std::fs::read("/etc/fstab").unwrap_or_default().split(|&byte| byte == b'\n').filter_map(point).collect()
}

/// The kernel writes blanks and backslashes as a backslash and three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut parts = field.split(|&byte| byte == b'\\');
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
        bytes.push(digits.iter().fold(0, |byte: u8, digit| byte << 3 | digit & 7));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// Returns the absolute path without symlinks. Unlike `canonicalize`, this asks nothing of a mount that may be dead.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let plain: PathBuf = std::path::absolute(path)?.components().collect();
    let place = rustix::fs::open(plain, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    require_proc().and_then(|()| std::fs::read_link(format!("{OWN_PROCESS}/fd/{}", place.as_raw_fd())))
}

/// Fails in a bare chroot or sandbox, in words that say what is missing.
pub fn require_proc() -> io::Result<()> {
    if Path::new(OWN_PROCESS).join("fd").exists() {
        Ok(())
    } else {
        Err(io::Error::other("that needs /proc, which is not mounted"))
    }
}

/// Returns the mount that holds `path`, which need not exist.
pub fn holding(path: &Path) -> Option<MountEntry> {
    let path = std::path::absolute(path).ok()?.ancestors().find_map(|it| resolve(it).ok())?;
    let above = of(Path::new(OWN_PROCESS)).ok()?.into_iter().filter(|mount| path.starts_with(&mount.target));
    above.max_by_key(|mount| mount.target.as_os_str().len())
}

/// Returns the number of the mount that a descriptor was opened through.
pub fn id(descriptor: BorrowedFd<'_>) -> Option<u64> {
    let facts = std::fs::read_to_string(format!("{OWN_PROCESS}/fdinfo/{}", descriptor.as_raw_fd())).ok()?;
    facts.lines().find_map(|line| line.strip_prefix("mnt_id:")?.trim().parse().ok())
}
