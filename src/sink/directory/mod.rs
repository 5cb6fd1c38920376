//! A directory as a sink. Each batch is first compared with what is there to get a [`Plan`], and then written.
//! Everything is reached from the root through no symlink, and gets its name only when it is whole.

mod compare;
mod directories;
mod files;
mod first_names;
mod hard_links;
mod job;
mod listing;
mod metadata;
mod plan;
mod planner;
mod schedule;
mod survey;
mod trials;
mod writer;

pub use compare::is_as_near_as_can_be;
pub use files::{Contents, Files, Sharing, Wanted};
pub use job::Job;
pub use metadata::Metadata;
pub use plan::{Action, Plan, UNFINISHED};
pub use planner::Planner;
pub use survey::{Present, is_archive_copy};
pub use writer::DirectorySink;
