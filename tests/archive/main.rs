//! Backup, restore and the commands that read an archive, tried from outside as a user would.

#[path = "../common/mod.rs"]
mod common;

mod bad_archives;
mod batches;
mod changes;
mod delta_faults;
mod deltas;
mod destination;
mod devices;
mod exactness;
mod faults;
mod figures;
mod file_systems;
mod formats;
mod jobs;
mod long_walks;
mod markers;
mod messages;
mod moving_sources;
mod old_kernels;
mod order;
mod output;
mod random_trees;
mod reader;
mod selection;
mod series;
mod sets;
mod skipping;
mod snapshots;
mod streams;
mod support;
mod unattended;
mod unprivileged;
mod verbose;
mod waiting;
mod writing_batches;
