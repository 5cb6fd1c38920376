//! One round of everyday commands, with the source, the archive and DEST in turn on each kind of mount.

use crate::common::snapshot::Snapshot;
use crate::common::{Outcome, Scratch, noise};
use crate::contents::{Contents, assert_same_metadata, assert_same_metadata_but_mtimes};
use crate::mounts::{CloseFault, Mount};
use crate::need_root;
use crate::support::LOCAL_ARCHIVES;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum FileSystem {
    Exfat,
    Overlay,
    TwoDisks,
    Rclone,
    /// The lossy mount, with its fault off.
    PassThrough,
    /// The lossy mount, which loses large files and says so at `close`.
    FailingClose,
}

/// What lies on the mount. All else is on the local disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Source,
    Archive,
    /// The restored tree and the exported tar.
    Destination,
}

impl FileSystem {
    /// Whether it holds symlinks, hard links, xattrs, modes, owners and exact times.
    fn holds_metadata(self) -> bool {
        !matches!(self, Self::Exfat | Self::Rclone)
    }

    /// The top of a tree on the mount. With two disks, each half of the tree gets one of them.
    fn tree(self) -> &'static str {
        if self == Self::TwoDisks { "mnt" } else { "mnt/tree" }
    }

    /// The same tree, by a path at which inode numbers tell hard links from other files.
    fn true_tree(self) -> &'static str {
        match self {
            Self::TwoDisks => "back",
            Self::PassThrough | Self::FailingClose => "back/tree",
            _ => self.tree(),
        }
    }

    fn mount(self, scratch: &Scratch) -> Mount<'_> {
        match self {
            Self::Exfat => Mount::exfat(scratch),
            Self::Overlay => Mount::overlay(scratch),
            Self::TwoDisks => Mount::two_disks(scratch),
            Self::Rclone => Mount::rclone(scratch, "writes"),
            Self::PassThrough | Self::FailingClose => Mount::lossy(scratch),
        }
    }

    /// Mounts it with the source on it.
    fn mount_with_source(self, scratch: &Scratch) -> Mount<'_> {
        if matches!(self, Self::Exfat | Self::TwoDisks) {
            let mount = self.mount(scratch);
            write_source(scratch, self.true_tree(), self.holds_metadata());
            mount
        } else {
            write_source(scratch, "back/tree", self.holds_metadata());
            self.mount(scratch)
        }
    }
}

/// Writes two halves with the same names and sizes and other bytes. On two disks, they get the same inode numbers.
fn write_source(scratch: &Scratch, top: &str, with_metadata: bool) {
    for (seed, half) in [(10, "one"), (20, "two")] {
        let half = format!("{top}/{half}");
        scratch.write(format!("{half}/small"), noise(seed, 100));
        scratch.write(format!("{half}/large"), noise(seed + 1, 2_200_000));
        scratch.write(format!("{half}/empty"), "");
        scratch.write(format!("{half}/edited"), noise(seed + 2, 30_000));
        scratch.write(format!("{half}/passing"), noise(seed + 3, 900_000));
        scratch.write(format!("{half}/sub/duplicate"), noise(1, 50_000));
        scratch.write(format!("{half}/sub/deep/duplicate"), noise(1, 50_000));
        scratch.ok(&format!(
            "cd {half}; mkdir vacant
            dd if=small of=sparse bs=256K seek=1 status=none; truncate -s 600K sparse"
        ));
        if with_metadata {
            scratch.ok(&format!(
                "cd {half}; ln small sub/small.link; ln large large.link; ln -s sub/duplicate symlink
                setfattr -n user.colour -v {seed} small sub"
            ));
        }
    }
    if with_metadata {
        scratch.ok(&format!("cd {top}; chmod 640 one/large; chmod 750 two/sub; chown 1234:5678 two/sparse"));
    }
}

fn change_source(scratch: &Scratch, top: &str) {
    scratch.ok(&format!("rm {top}/one/passing {top}/two/passing"));
    scratch.write(format!("{top}/one/edited"), noise(30, 30_000));
    scratch.write(format!("{top}/two/sub/new"), noise(31, 70_000));
}

/// A set, and what the source held when it was made.
struct Saved {
    number: u64,
    contents: Contents,
    metadata: Snapshot,
}

struct Suite<'a> {
    scratch: &'a Scratch,
    mount: Mount<'a>,
    file_system: FileSystem,
    role: Role,
    archive: String,
    /// The sets that must be restorable, oldest first.
    sets: Vec<Saved>,
}

impl<'a> Suite<'a> {
    fn new(scratch: &'a Scratch, file_system: FileSystem, role: Role, spelling: &str) -> Self {
        let mount = if role == Role::Source {
            file_system.mount_with_source(scratch)
        } else {
            write_source(scratch, "src", true);
            file_system.mount(scratch)
        };
        if role == Role::Destination && !file_system.holds_metadata() {
            // Symlinks would rightly be left out. The rest of the metadata stays, and must not change the exit.
            scratch.ok("find src -type l -delete");
        }
        scratch.ok("mkdir -p mnt/one");
        let archive = if role == Role::Archive { format!("mnt/one/{spelling}") } else { spelling.to_owned() };
        Self { scratch, mount, file_system, role, archive, sets: Vec::new() }
    }

    /// The path for something that has this role: the first if it lies on the mount, and else the second.
    fn place(&self, role: Role, on_mount: &'static str, local: &'static str) -> &'static str {
        if self.role == role { on_mount } else { local }
    }

    fn source(&self) -> &'static str {
        self.place(Role::Source, self.file_system.tree(), "src")
    }

    /// Runs a command that must succeed. Where `close` fails, the command may fail too. It must then have harmed no
    /// set, and must succeed once the fault is over.
    #[track_caller]
    fn sis(&self, arguments: &str) -> Outcome {
        let command = format!("sis {arguments}");
        println!("{command}");
        if self.file_system == FileSystem::FailingClose {
            self.mount.set_fault(CloseFault::Reported);
            let outcome = self.scratch.run(&command);
            self.mount.set_fault(CloseFault::Off);
            if outcome.code == Some(0) {
                return outcome;
            }
            assert_ne!(self.role, Role::Source, "nothing is written to the source: {outcome:?}");
            outcome.fails();
            self.assert_sets_restore();
        }
        self.scratch.ok(&command)
    }

    fn assert_sets_restore(&self) {
        for set in &self.sets {
            self.scratch.assert_restores(&self.archive, set.number, &set.contents);
            self.assert_metadata(set, "restored");
        }
    }

    #[track_caller]
    fn assert_metadata(&self, set: &Saved, tree: &str) {
        // rclone changes the mtime of a file some time after it was closed.
        if matches!((self.role, self.file_system), (Role::Source, FileSystem::Rclone)) {
            assert_same_metadata_but_mtimes(&set.metadata, &self.scratch.path(tree));
        } else {
            assert_same_metadata(&set.metadata, &self.scratch.path(tree));
        }
    }

    fn back_up(&mut self) {
        let summary = self.sis(&format!("backup {} {} --json", self.source(), self.archive)).json();
        let true_source = self.place(Role::Source, self.file_system.true_tree(), "src");
        self.sets.push(Saved {
            number: summary["set"].as_u64().unwrap(),
            contents: self.scratch.contents(true_source),
            metadata: Snapshot::of(&self.scratch.path(true_source)),
        });
        self.assert_sets_restore();
    }

    fn latest(&self) -> &Saved {
        self.sets.last().unwrap()
    }

    fn restore(&self) {
        self.sis(&format!(
            "restore {} {}",
            self.archive,
            self.place(Role::Destination, self.file_system.tree(), "out")
        ));
        let restored = self.place(Role::Destination, self.file_system.true_tree(), "out");
        self.latest().contents.assert_matches(&self.scratch.path(restored));
        if self.role != Role::Destination || self.file_system.holds_metadata() {
            self.assert_metadata(self.latest(), restored);
        }
    }

    fn forget(&mut self) {
        self.sets.remove(0);
        self.sis(&format!("forget {} --keep-last 1", self.archive));
        assert_eq!(self.sis(&format!("list {} --json", self.archive)).set_numbers(), [self.latest().number]);
        self.assert_sets_restore();
    }

    fn export(&self) {
        let tar = self.place(Role::Destination, "mnt/one/out.tar", "out.tar");
        self.sis(&format!("export {} {tar}", self.archive));
        self.scratch.ok(&format!("mkdir unpacked; tar -xpf {tar} -C unpacked --xattrs --numeric-owner"));
        self.latest().contents.assert_matches(&self.scratch.path("unpacked"));
        self.assert_metadata(self.latest(), "unpacked");
    }
}

fn assert_every_command_works(file_system: FileSystem, role: Role) {
    for spelling in LOCAL_ARCHIVES {
        let scratch = Scratch::new();
        let mut suite = Suite::new(&scratch, file_system, role, spelling);
        suite.back_up();
        change_source(&scratch, suite.source());
        suite.back_up();
        suite.restore();
        suite.restore();
        suite.forget();
        suite.sis(&format!("check {}", suite.archive));
        suite.export();
        if file_system == FileSystem::FailingClose && role != Role::Source {
            assert!(suite.mount.has_lost_a_file());
        }
    }
}

macro_rules! suites {
    ($($name:ident: $file_system:ident),*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn holds_the_source() {
                need_root!();
                assert_every_command_works(FileSystem::$file_system, Role::Source);
            }

            #[test]
            fn holds_the_archive() {
                need_root!();
                assert_every_command_works(FileSystem::$file_system, Role::Archive);
            }

            #[test]
            fn holds_what_is_restored_and_exported() {
                need_root!();
                assert_every_command_works(FileSystem::$file_system, Role::Destination);
            }
        }
    )*};
}

suites!(exfat: Exfat, overlayfs: Overlay, bindfs_over_two_disks: TwoDisks, rclone: Rclone,
    a_pass_through_mount: PassThrough, a_mount_that_fails_at_close: FailingClose);
