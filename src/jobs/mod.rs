//! Jobs: backups that are described once in a file, are run by a timer, and remember how they went.
//!
//! [`file`] reads the [`job`]s, [`run`] takes one through its [`steps`] and [`hooks`], and [`status`] judges what the
//! runs have left in the job's [`state`].

mod clock;
mod disks;
mod every;
mod file;
mod home;
mod hooks;
mod job;
mod rivals;
mod run;
mod state;
mod status;
mod steps;
mod table;
mod trust;

pub use file::{JobFile, default_file};
pub use job::{Job, Password};
pub use run::Run;
pub use state::Step;
pub use status::{Health, Status};
pub use steps::{Done, Options, Passphrases};
