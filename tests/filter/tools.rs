//! Programs that run from links, and that copy them out.

use std::os::unix::fs::FileExt;

use crate::live::{Live, original};
use crate::need_root;

#[test]
fn a_chroot_runs_programs_and_libraries_that_are_links() {
    need_root!();
    let mut live = Live::on_disk(128);
    live.ok("programs='/bin/bash /bin/cat /bin/ls'; mkdir disk/v/one
             cp -L --parents $programs $(ldd $programs | grep -o '/[^ ]* (' | cut -d' ' -f1 | sort -u) disk/v/one
             cp -r disk/v/one disk/v/two");
    live.deduplicate();
    assert!(live.is_link("two/bin/bash"));
    for flags in ["", "--read-only"] {
        live.mount(flags);
        assert_eq!(live.ok("chroot disk/v/two /bin/bash -c '/bin/ls /bin | /bin/cat'").stdout, "bash\ncat\nls\n");
        live.unmount();
    }
}

#[test]
fn tar_cp_and_rsync_copy_the_true_content_of_whole_sparse_and_partial_links() {
    need_root!();
    let mut live = Live::on_disk(64);
    live.write("expected/dense", original());
    live.ok("cd expected; truncate -s 3M sparse; cat dense >> sparse; truncate -s 7M sparse
             cp dense dense2; cp sparse sparse2; cp * ../disk/v");
    live.deduplicate();
    live.mount("");
    let _open = ["dense2", "sparse2"].map(|name| {
        let twin = std::fs::File::options().write(true).open(live.path("expected").join(name)).unwrap();
        let file = live.open(name);
        [&twin, &file].iter().for_each(|file| file.write_all_at(b"dirty", 100_000).unwrap());
        file
    });
    live.ok("mkdir tar; tar -C disk/v -cSf - . | tar -C tar -xf -; cp -a disk/v cp; rsync -aS disk/v/ rsync
             for copy in tar cp rsync; do diff -r expected $copy; test $(du -sk $copy | cut -f1) -lt 2000; done");
    assert!(["dense", "dense2", "sparse", "sparse2"].iter().all(|name| live.is_link(name)));
}

#[test]
fn a_running_program_cannot_be_emptied() {
    use rustix::fs::OFlags;
    need_root!();
    let live = Live::with_links();
    live.ok("cp /bin/cat disk/v/cat");
    let mut program = live.command(live.path("disk/v/cat")).stdin(std::process::Stdio::piped()).spawn().unwrap();
    let empty = || rustix::fs::open(live.path("disk/v/cat"), OFlags::RDONLY | OFlags::TRUNC, 0.into()).map(drop);
    assert_eq!(empty(), Err(rustix::io::Errno::TXTBSY));
    live.ok("cmp disk/v/cat /bin/cat");
    assert!(program.wait().unwrap().success());
    crate::live::eventually("it can be emptied", || empty().is_ok());
    live.assert_holds("cat", b"");
}
