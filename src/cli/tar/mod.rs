//! The commands on tars.

mod diff;
mod export;
mod import;

use super::{Exit, Terminal};
use crate::error::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    Diff(diff::Args),
    Import(import::Args),
    Export(export::Args),
}

impl Command {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        match self {
            Command::Diff(args) => args.run(terminal),
            Command::Import(args) => args.run(terminal),
            Command::Export(args) => args.run(terminal),
        }
    }
}
