//! Whatever becomes the only copy is read back first. strace makes a disk that acknowledges a write and changes it.

use crate::common::trace::calls;
use crate::site::{STUB, Site, on, one_core};

/// The start of a command line on which the first write to a file with `path` in its name is spoilt. The calls are
/// numbered by running `command` on a copy of the volume.
fn spoiling(site: &Site, command: &str, path: &str) -> String {
    site.ok("cp -a d/v d/trial; sis check --repair d/trial");
    let trace = calls(site, "pwrite64", &format!("{} {}", one_core(), command.replace("d/v", "d/trial")));
    let nth = 1 + trace.iter().position(|call| call.contains(path)).unwrap();
    format!("strace -qq -o ../trace -e trace=pwrite64 -e inject=pwrite64:retval=1:when={nth} {}", one_core())
}

#[test]
fn no_file_becomes_a_stub_of_a_store_file_that_the_disk_did_not_keep() {
    on(&[STUB], |site| {
        site.dedupe();
        let content = crate::common::noise(1, 300_000);
        site.write("d/v/.sis/tree/a", &content);
        // No other file is compared with the store file that `sis cp` makes of its source.
        let command = "sis cp d/v/a d/v/b";
        site.ok(&format!("{} {command}; grep -q INJECTED ../trace", spoiling(site, command, ".sis/#")));
        assert!(site.content("a") == content && site.content("b") == content);
    });
}

#[test]
fn expand_keeps_a_store_file_whose_copy_the_disk_did_not_keep() {
    on(&[STUB], |site| {
        let content = site.copies(1, &["a", "b"]);
        site.dedupe();
        let command = "sis expand d/v";
        site.run(&format!("{} {command}", spoiling(site, command, ".sis/tree/"))).exits(1).says("does not read back");
        assert!(site.content("a") == content && site.content("b") == content);
        site.ok("sis expand d/v");
        assert!(site.read("d/v/a") == content && site.read("d/v/b") == content);
    });
}
