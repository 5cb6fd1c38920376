//! Real file systems on loop devices. They need root.

use std::path::PathBuf;
use std::process::Command;

use super::{Outcome, Scratch};

/// A new file system, unmounted when this goes.
pub struct Disk<'a> {
    scratch: &'a Scratch,
    pub path: PathBuf,
}

impl<'a> Disk<'a> {
    /// Mounts an `ext4`, `xfs` (300 MB at least), `btrfs` (120 MB at least) or `tmpfs` at `name`, open to all users.
    pub fn mount(scratch: &'a Scratch, name: &str, kind: &str, megabytes: u64) -> Self {
        let mount = match kind {
            "tmpfs" => format!("mount -t tmpfs -o size={megabytes}m tmpfs {name}"),
            _ => format!(
                "i=$(mktemp -p .); truncate -s {megabytes}M $i; mkfs.{kind} -q $i; mount -o loop $i {name}; rm $i"
            ),
        };
        scratch.ok(&format!("mkdir -p {name}; {mount}; chmod 777 {name}"));
        Self { scratch, path: scratch.path(name) }
    }

    /// The bytes in use, as `df` shows them once all is written.
    pub fn used(&self) -> u64 {
        Outcome::of(self.scratch.command("sync").arg("-f").arg(&self.path)).exits(0);
        let usage = rustix::fs::statvfs(&self.path).unwrap();
        (usage.f_blocks - usage.f_bfree) * usage.f_frsize
    }
}

impl Drop for Disk<'_> {
    fn drop(&mut self) {
        let _ = Outcome::of(Command::new("umount").args(["--recursive", "--lazy"]).arg(&self.path));
    }
}
