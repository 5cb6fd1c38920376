//! Steps that the tests of this program share.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use crate::common::{Outcome, Scratch};
use crate::contents::{Content, Contents};

/// A one-file archive and a directory archive.
pub const LOCAL_ARCHIVES: [&str; 2] = ["x.sis", "x/"];

/// How long something may take before it counts as hanging.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `condition` holds, and says whether it came to that in time.
pub fn wait_until(mut condition: impl FnMut() -> bool) -> bool {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        std::thread::sleep(Duration::from_millis(2));
    }
    true
}

impl Outcome {
    /// Asserts that the command failed or left files out, and neither crashed nor claimed damage.
    #[track_caller]
    pub fn fails(self) -> Self {
        assert!(matches!(self.code, Some(1 | 3)), "{self:?}");
        self
    }
}

impl Scratch {
    pub fn contents(&self, tree: &str) -> Contents {
        Contents::of(&self.path(tree))
    }

    #[track_caller]
    pub fn assert_same_contents(&self, expected: &str, actual: &str) {
        assert!(self.path(expected).exists(), "there is no {expected}");
        self.contents(expected).assert_matches(&self.path(actual));
    }

    /// Restores a set to a new directory `restored`, and compares names and bytes.
    #[track_caller]
    pub fn assert_restores(&self, archive: &str, set: impl std::fmt::Display, expected: &Contents) {
        self.ok(&format!("rm -rf restored; sis restore {archive} restored --set {set}"));
        expected.assert_matches(&self.path("restored"));
    }

    /// The file of an archive in which `data` starts, and the offset there. Noise is stored as it is.
    pub fn find_stored(&self, archive: &str, data: &[u8]) -> Option<(PathBuf, usize)> {
        let files = self.contents(archive).0.into_iter().filter(|(_, it)| matches!(it, Content::File { .. }));
        let mut paths = files.map(|(name, _)| self.path(archive).iter().chain(&name).collect::<PathBuf>());
        paths.find_map(|path| memchr::memmem::find(&self.read(&path), &data[..32]).map(|offset| (path, offset)))
    }

    /// Zeroes the start of `data` in an archive. That is little enough for parity to mend.
    pub fn damage(&self, archive: &str, data: &[u8]) {
        let (path, offset) = self.find_stored(archive, data).expect("the archive holds the data");
        let mut bytes = self.read(&path);
        bytes[offset..offset + 2000].fill(0);
        self.write(path, bytes);
    }
}
