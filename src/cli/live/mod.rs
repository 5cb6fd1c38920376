//! The commands on mounts.

mod detach;
mod mount;
mod unmount;

use super::{Exit, Terminal};
use crate::error::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    Mount(mount::Args),
    Unmount(unmount::Args),
}

impl Command {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        match self {
            Command::Mount(args) => args.run(terminal),
            Command::Unmount(args) => args.run(terminal),
        }
    }
}
