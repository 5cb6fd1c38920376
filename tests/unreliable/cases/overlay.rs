//! An overlay, where a file of the lower layer is copied to another disk when it is first written.

use crate::common::Scratch;
use crate::common::trace::Paused;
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

#[test]
fn no_hard_link_is_made_to_a_first_name_that_was_replaced_after_its_batch() {
    need_root!();
    let scratch = Scratch::new();
    let _mount = Mount::overlay(&scratch);
    scratch.ok("mkdir -p src/m src/z mnt/out/m; echo right > src/a; touch src/{b..h} src/m/{1..9}; ln src/a src/z/link
        sis backup src x.sis");
    let paused = Paused::at(&scratch, "getdents64", 1, "mnt/out/m", "env SIS_BATCH=3 sis restore x.sis mnt/out");
    scratch.ok("cd mnt/out; echo wrong > new; touch -r a new; mv new a");
    paused.resume().exits(3).says("z/link");
    assert!(!scratch.path("mnt/out/z/link").exists());
}
