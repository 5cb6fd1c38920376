//! A file system that clones files, but cannot deduplicate them or map their extents, as OpenZFS does.
//! strace makes XFS one.

use crate::common::trace::calls;
use crate::site::{XFS, on};

#[test]
fn dedupe_dir_finds_out_before_it_makes_a_volume() {
    for missing in ["FIDEDUPERANGE", "FS_IOC_FIEMAP"] {
        on(&[XFS], |site| {
            site.copies(1, &["a", "b"]);
            let before = site.snapshot_of("d/v");
            // The calls are numbered in a run that is refused nothing.
            let trace = calls(site, "ioctl", "sis dedupe-dir d/v --dry-run");
            let first = 1 + trace.iter().position(|call| call.contains(missing)).unwrap();
            let refuse =
                format!("strace -qq -o ../trace -e trace=ioctl -e inject=ioctl:error=EOPNOTSUPP:when={first}+");
            for flags in ["", "--link clone", "--link clone --dry-run"] {
                site.run(&format!("{refuse} sis dedupe-dir d/v {flags}")).exits(1).says("cannot deduplicate");
                before.assert_matches(&site.path("d/v"));
            }
        });
    }
}
