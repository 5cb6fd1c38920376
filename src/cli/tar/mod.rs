//! The commands on tars.

use super::{Exit, Terminal};
use crate::error::Result;

#[derive(clap::Subcommand)]
pub enum Command {}

impl Command {
    pub fn run(self, _terminal: &Terminal) -> Result<Exit> {
        match self {}
    }
}
