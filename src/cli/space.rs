//! The flag of the commands that look at the free space first.

use crate::tree::disk::SpaceCheck;

#[derive(clap::Args)]
pub struct Space {
    /// Start even if the free space seems too small
    #[arg(long)]
    no_space_check: bool,
}

impl Space {
    pub fn check(&self) -> SpaceCheck {
        if self.no_space_check { SpaceCheck::Off } else { SpaceCheck::On }
    }
}
