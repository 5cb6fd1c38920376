//! A stub volume that was made on a native disk, and is then used through a mount that cannot be believed.

use crate::common::{Scratch, noise};
use crate::mounts::{CloseFault, Mount};
use crate::need_root;

/// The filter of `mnt/v`. It is unmounted when this goes.
struct Filter<'a>(&'a Scratch);

impl<'a> Filter<'a> {
    fn mount(scratch: &'a Scratch) -> Self {
        scratch.ok("sis mount mnt/v");
        Self(scratch)
    }
}

impl Drop for Filter<'_> {
    fn drop(&mut self) {
        self.0.run("sis unmount mnt/v");
    }
}

fn make_volume(scratch: &Scratch) {
    ["a", "b"].iter().for_each(|name| scratch.write(format!("back/v/{name}"), noise(1, 50_000)));
    scratch.ok("sis dedupe-dir back/v --link stub --no-mount");
}

#[test]
fn two_files_with_one_inode_number_are_never_taken_for_each_other() {
    need_root!();
    let scratch = Scratch::new();
    make_volume(&scratch);
    let _mount = Mount::bindfs(&scratch, ["back/v/.sis/tree/one", "back/v/.sis/tree/two"], &[]);
    // The tops of the disks have one number too, so only the first that is entered can be used.
    scratch.ok("sis check --repair mnt/v");
    let filter = Filter::mount(&scratch);
    scratch.ok("echo first > back/v/.sis/tree/one/file; echo second > back/v/.sis/tree/two/file");
    assert_eq!(scratch.ok("cat mnt/v/one/file").stdout, "first\n");
    scratch.run("cat mnt/v/two/file").exits(1).says("Input/output error");
    assert_eq!(scratch.ok("cat mnt/v/one/file").stdout, "first\n");
    drop(filter);
    for command in ["check mnt/v --repair", "expand mnt/v", "dedupe-dir mnt/v --no-mount"] {
        scratch.run(&format!("sis {command}")).exits(1).says("one inode number");
    }
    scratch.ok("sis backup mnt/v x.sis; sis restore x.sis out --link none; grep -x second out/two/file");
    assert!(scratch.read("out/a") == noise(1, 50_000));
}

#[test]
fn the_filter_passes_on_a_failure_at_close() {
    need_root!();
    let scratch = Scratch::new();
    make_volume(&scratch);
    let mount = Mount::lossy(&scratch);
    scratch.ok("sis check --repair mnt/v");
    let _filter = Filter::mount(&scratch);
    scratch.write("new", noise(2, 50_000));
    mount.set_fault(CloseFault::Reported);
    scratch.run("cp new mnt/v/new").exits(1).says("No space left");
    mount.set_fault(CloseFault::Off);
}
