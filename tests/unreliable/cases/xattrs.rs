//! Entries whose xattrs cannot be listed. A fault in metadata never costs the data.

use rustix::fs::{XattrFlags, listxattr, setxattr};
use rustix::io::Errno;

use crate::common::Scratch;
use crate::common::disk::Disk;
use crate::need_root;

/// A tree at `src` in which these entries have more names of xattrs than the 64 KiB that the kernel will list.
fn with_unlistable_xattrs<'a>(scratch: &'a Scratch, entries: &[&str]) -> Disk<'a> {
    let disk = Disk::mount(scratch, "src", "tmpfs", 16);
    scratch.write("src/file", "one");
    scratch.write("src/dir/inside", "two");
    scratch.write("src/plain", "three");
    scratch.ok("chmod 640 src/file; setfattr -n trusted.kept -v yes src/plain src/dir/inside");
    for entry in entries {
        let path = scratch.path(entry);
        for number in 0..300 {
            setxattr(&path, format!("trusted.{number:0230}"), b"v", XattrFlags::empty()).unwrap();
        }
        assert_eq!(listxattr(&path, &mut vec![0_u8; 1 << 17][..]), Err(Errno::TOOBIG));
    }
    disk
}

#[test]
fn a_file_and_a_subtree_are_saved_with_a_warning() {
    need_root!();
    let scratch = Scratch::new();
    let _disk = with_unlistable_xattrs(&scratch, &["src/file", "src/dir"]);
    let summary = scratch.ok("sis backup src x.sis --json").json();
    let warnings = summary["warnings"].to_string();
    assert!(warnings.contains("src/file") || warnings.contains("src/dir"), "{summary}");
    scratch.ok("sis restore x.sis out");
    // The comparison cannot list those xattrs either, and covers everything else.
    scratch.assert_same("src", "out");
}

#[test]
fn a_source_whose_top_is_affected_is_saved_with_a_warning_even_when_quiet() {
    need_root!();
    let scratch = Scratch::new();
    let _disk = with_unlistable_xattrs(&scratch, &["src"]);
    scratch.ok("sis backup src/plain x.sis");
    scratch.ok("sis backup src x.sis --quiet").says("warning");
    scratch.assert_restores("x.sis", 2, &scratch.contents("src"));
}

#[test]
fn a_copy_has_the_data_and_a_warning() {
    need_root!();
    let scratch = Scratch::new();
    let _disk = with_unlistable_xattrs(&scratch, &["src/file", "src/dir"]);
    scratch.ok("sis cp src copy").says("warning");
    scratch.assert_same_contents("src", "copy");
}
