//! An rclone mount, which answers `link` with EIO. sis works there wherever `mv` and `tar` do.

use crate::common::{Scratch, noise};
use crate::mounts::Mount;
use crate::need_root;
use crate::support::LOCAL_ARCHIVES;

fn with_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("src/small", "one\n");
    scratch.write("src/dir/large", noise(1, 2_200_000));
    scratch.write("src/dir/copy", noise(1, 2_200_000));
    scratch
}

#[test]
fn backup_and_restore_work_although_link_fails() {
    need_root!();
    let scratch = with_tree();
    let _mount = Mount::rclone(&scratch, "writes");
    for (number, spelling) in LOCAL_ARCHIVES.into_iter().enumerate() {
        scratch.ok(&format!("sis backup src mnt/{spelling}; sis restore mnt/{spelling} mnt/out-{number}"));
        scratch.assert_same_contents("src", &format!("mnt/out-{number}"));
    }
}

#[test]
fn a_name_that_is_taken_is_kept_although_link_cannot_tell() {
    need_root!();
    let scratch = with_tree();
    scratch.write("back/out/small", "mine");
    scratch.write("back/out.tar", "mine");
    let _mount = Mount::rclone(&scratch, "writes");
    scratch.run("sis backup src x.sis; sis restore x.sis mnt/out").exits(3).says("mnt/out/small");
    scratch.run("sis export x.sis mnt/out.tar").exits(1);
    assert_eq!(scratch.read("mnt/out/small"), b"mine");
    assert_eq!(scratch.read("mnt/out.tar"), b"mine");
}

#[test]
fn restore_and_export_work_without_the_cache_as_tar_does() {
    need_root!();
    let scratch = with_tree();
    let _mount = Mount::rclone(&scratch, "off");
    scratch.ok("tar -cf mnt/by-tar.tar src; tar -xf mnt/by-tar.tar -C mnt");
    scratch.assert_same_contents("src", "back/src");

    scratch.ok("sis backup src x.sis; sis restore x.sis mnt/out");
    scratch.assert_same_contents("src", "back/out");
    scratch.ok("sis export x.sis mnt/out.tar; mkdir unpacked; tar -xf back/out.tar -C unpacked");
    scratch.assert_same_contents("src", "unpacked");
}

#[test]
fn a_directory_archive_works_without_the_cache() {
    need_root!();
    let scratch = with_tree();
    let _mount = Mount::rclone(&scratch, "off");
    scratch
        .ok("sis backup src mnt/x/; echo two > src/small; sis backup src mnt/x/; sis forget mnt/x 1; sis check mnt/x");
    scratch.assert_restores("back/x", 2, &scratch.contents("src"));
}

#[test]
fn a_one_file_archive_that_cannot_be_appended_to_without_the_cache_is_not_harmed() {
    need_root!();
    let scratch = with_tree();
    let first = scratch.contents("src");
    scratch.ok("mkdir back; sis backup src back/x.sis; echo two > src/small");
    let _mount = Mount::rclone(&scratch, "off");
    let outcome = scratch.run("sis backup src mnt/x.sis");
    if outcome.code == Some(0) {
        scratch.assert_restores("back/x.sis", 2, &scratch.contents("src"));
    } else {
        outcome.exits(1);
    }
    scratch.assert_restores("mnt/x.sis", 1, &first);
    scratch.ok("sis check back/x.sis");
}
