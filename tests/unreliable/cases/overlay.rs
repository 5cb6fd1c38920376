//! An overlay, where a file of the lower layer is copied to another disk when it is first written.

use crate::common::Scratch;
use crate::mounts::Mount;
use crate::need_root;
use crate::support::LOCAL_ARCHIVES;

#[test]
fn an_archive_in_the_lower_layer_takes_a_backup_and_is_left_out_of_it() {
    need_root!();
    for spelling in LOCAL_ARCHIVES {
        let scratch = Scratch::new();
        scratch.write("back/notes", "monday");
        let first = scratch.contents("back");
        scratch.ok(&format!("sis backup back back/{spelling}"));
        let _mount = Mount::overlay(&scratch);
        let archive = format!("mnt/{spelling}");
        scratch.write("mnt/notes", "tuesday");
        scratch.write("expected/notes", "tuesday");
        scratch.ok(&format!("sis backup mnt {archive}; sis check {archive}"));
        scratch.assert_restores(&archive, 1, &first);
        scratch.assert_restores(&archive, 2, &scratch.contents("expected"));
    }
}

#[test]
fn overwrite_corrects_the_owner_of_a_symlink() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = Mount::overlay(&scratch);
    scratch.ok("mkdir src; touch src/file; ln -s file src/link; chown -h 5 src/link; sis backup src x.sis");
    scratch.ok("sis restore x.sis mnt/out; chown -h 7 mnt/out/link; sis restore x.sis mnt/out --overwrite");
    assert_eq!(scratch.ok("stat -c %u mnt/out/link").stdout, "5\n");
}
