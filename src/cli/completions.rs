//! `sis completions`

use super::{Exit, Terminal};
use crate::error::Result;

/// Print a completion script for a shell
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  sis completions bash > sis.bash")]
pub struct Args {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

impl Args {
    pub fn run(self, terminal: &Terminal) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::command(), "sis", &mut script);
        terminal
            .listing(&serde_json::json!({ "script": String::from_utf8_lossy(&script) }), |out| out.write_all(&script))
    }
}
