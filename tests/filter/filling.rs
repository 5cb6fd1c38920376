//! A volume `disk/v` that awaits all of the tree `src` from the archive `x`.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::common::noise;
use crate::live::{Live, eventually};

/// The size of `src/large`, which has many chunks.
pub const LARGE: usize = 12_000_000;
/// The files of `src` that have a content.
pub const FILES: [&str; 6] = ["large", "small", "sparse", "sub/other", "sub/twin", "zeros"];

/// Writes `src`. The file `sub/twin` equals `small`.
pub fn write_source(scratch: &crate::common::Scratch) {
    scratch.write("src/large", noise(1, LARGE));
    scratch.write("src/small", noise(2, 70_000));
    scratch.write("src/sub/twin", noise(2, 70_000));
    scratch.write("src/sub/other", noise(3, 5000));
    scratch.write("src/zeros", vec![0; 3_000_000]);
    let sparse = File::create(scratch.path("src/sparse")).unwrap();
    sparse.write_all_at(&noise(4, 8192), 1 << 20).unwrap();
    sparse.set_len(9 << 20).unwrap();
    scratch.ok("touch src/empty; ln -s small src/symlink; chmod 640 src/small; setfattr -n user.x -v y src/large");
}

impl Live {
    /// The volume is not mounted, so nothing has arrived. The flags are for the backup and the restore.
    pub fn awaiting(backup_flags: &str, restore_flags: &str) -> Self {
        let mut live = Self::on_disk(64);
        write_source(&live);
        live.write("password", "correct horse");
        live.ok(&format!("rmdir disk/v; sis backup src x/ {backup_flags}"));
        live.ok(&format!("sis restore x disk/v --lazy --no-mount {restore_flags}"));
        live.look_beneath();
        live
    }

    pub fn is_filling(&self) -> bool {
        std::fs::read_to_string(self.beneath("volume")).unwrap().contains("format 2")
    }

    /// Waits for the filter to end the fill by itself, and checks the volume.
    pub fn assert_fills(&self) {
        eventually("the fill ends", || !self.is_filling());
        assert!(!self.beneath("fill").exists());
        self.ok("sis check disk/v").says("no damage");
    }

    pub fn fill_stats(&self) -> serde_json::Value {
        self.ok("sis stats disk/v --json").json()["fill"].take()
    }

    /// The files that a check with this exit reports as of this kind.
    pub fn checked(&self, exit: i32, kind: &str) -> BTreeSet<String> {
        let report = self.run("sis check disk/v --json").exits(exit).json();
        let of_kind = report["findings"].as_array().unwrap().iter().filter(|finding| finding["kind"] == kind);
        of_kind.map(|finding| finding["path"].as_str().unwrap().trim_start_matches("disk/v/").to_owned()).collect()
    }
}

pub fn names<const N: usize>(names: [&str; N]) -> BTreeSet<String> {
    names.map(str::to_owned).into()
}
