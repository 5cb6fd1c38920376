//! `backup --read-special`, with real loop devices.

use crate::common::{Outcome, Scratch, noise};
use crate::need_root;
use crate::support::with_archive;

/// A loop device over the file `image`, with the symlink `disk` to it.
struct Loop<'a> {
    scratch: &'a Scratch,
    path: String,
}

impl<'a> Loop<'a> {
    fn attach(scratch: &'a Scratch) -> Self {
        scratch.write("image", noise(1, 3 << 20));
        let attached = scratch
            .ok("truncate -s 40M image; echo end | dd of=image bs=1M seek=39 conv=notrunc; losetup -f --show image");
        let device = Self { scratch, path: attached.stdout.trim().to_owned() };
        scratch.ok(&format!("ln -s {} disk", device.path));
        device
    }
}

impl Drop for Loop<'_> {
    fn drop(&mut self) {
        Outcome::of(self.scratch.command("losetup").args(["-d", &self.path]));
    }
}

#[test]
fn a_named_device_is_saved_as_a_file_and_read_every_time() {
    need_root!();
    let scratch = Scratch::new();
    let device = Loop::attach(&scratch);
    scratch.ok("sis backup disk names.sis").says("--read-special saves its bytes");
    scratch.ok(&format!("mkdir dir; mkfifo dir/fifo; cp -a disk {} /dev/zero dir", device.path));
    let backup = "sis backup --read-special --ignore-inode -v disk dir x.sis --parity 0";
    scratch.ok(backup).says("new       disk").says("Read 1 file, 41.9 MB");
    scratch.ok("sis restore x.sis one; cmp image one/disk; test $(stat -c %b one/disk) -lt 8000");
    assert_eq!(scratch.ok("stat -c '%a %F' one/disk").stdout, "600 regular file\n");
    scratch.assert_same("dir", "one/dir");
    assert_eq!(scratch.ok(backup).says("unchanged disk").says("Read 1 file").stderr, "");

    // The device stays open, so that it keeps its cache, and is changed behind that and behind its times.
    let before = scratch.size("x.sis");
    let change = "exec 3< disk; cmp image disk; echo new | dd of=image bs=1K seek=900 conv=notrunc";
    scratch.ok(&format!("{change}; {backup}")).says("changed   disk");
    assert!(scratch.size("x.sis") - before < 100_000);
    scratch.ok("sis restore x.sis two; cmp image two/disk; sis check x.sis");

    scratch.ok(&format!("sis backup --read-special {} x.sis; sis backup image x.sis", device.path));
    assert_eq!(scratch.id_of(4, device.path.trim_start_matches("/dev/")), scratch.id_of(5, "image"));
}

#[test]
fn a_device_that_fails_or_ends_early_leaves_no_set() {
    need_root!();
    let scratch = with_archive();
    let device = Loop::attach(&scratch);
    for (fault, cause) in [("error=EIO", "Input/output error"), ("retval=0", "ends before its size")] {
        let strace = format!("strace -f -o trace -P {} -e inject=pread64:{fault}:when=130", device.path);
        scratch.run(&format!("{strace} sis backup --read-special src disk x.sis")).exits(1).says(cause);
    }
    scratch
        .run("truncate -s 0 image; losetup -c $(readlink disk); sis backup --read-special disk x.sis")
        .exits(1)
        .says("size of 0");
    assert_eq!(scratch.set_numbers("x.sis"), [1]);
}

#[test]
fn what_may_never_end_is_not_read() {
    let scratch = with_archive();
    scratch.ok("mkfifo src/fifo; ln -s /dev/zero src/zero");
    for source in ["src/fifo", "src/zero", "/dev/zero", "<(echo rows)"] {
        scratch.run(&format!("sis backup --read-special {source} x.sis")).exits(2).says("sis backup --stdin");
    }
    scratch.ok("sis backup --read-special src x.sis; sis restore x.sis out").says("no source is a block device");
    scratch.assert_same("src", "out");
}

#[test]
fn the_name_of_a_device_that_has_gone_is_not_saved_in_its_place() {
    let scratch = Scratch::new();
    scratch.ok("touch a; ln -s gone disk; printf 'a\\ndisk\\n' > list");
    scratch.run("sis backup --read-special a disk x.sis").exits(1).says("cannot follow the symlink");
    scratch.run("sis backup --read-special --files-from list x.sis").exits(3);
}
