//! What gets a new name while a command walks the tree, and could therefore be missed by the walk.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::fd::RawFd;
use std::sync::Mutex;

use super::access::{despite_mode, read_stub};
use crate::parallel::lock;
use crate::volume::mounted::Moves;

/// Records the moves for each connection that asked for them.
#[derive(Default)]
pub struct MoveLog(Mutex<HashMap<RawFd, Moves>>);

impl MoveLog {
    /// Starts an empty record for this connection to the control socket.
    pub fn start(&self, client: RawFd) {
        lock(&self.0).insert(client, Moves::default());
    }

    pub fn get(&self, client: RawFd) -> Option<Moves> {
        lock(&self.0).get(&client).cloned()
    }

    pub fn stop(&self, client: RawFd) {
        lock(&self.0).remove(&client);
    }

    /// Records that these files get new names, and runs `name`, which gives them those. No client can ask in between.
    pub fn moving<'a>(
        &self,
        files: impl IntoIterator<Item = &'a File>,
        name: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut watchers = lock(&self.0);
        if watchers.is_empty() {
            return name();
        }
        for file in files {
            if !file.metadata()?.is_dir()
                && let Ok(stub) = despite_mode(file, || read_stub(file))
            {
                for moves in watchers.values_mut() {
                    moves.contents.extend(stub.as_ref().map(|stub| stub.digest.id));
                }
            } else {
                // A directory may hide any link, and a file that cannot be read may be any link.
                for moves in watchers.values_mut() {
                    moves.directories = true;
                }
            }
        }
        name()
    }
}
