//! Backup, restore and the commands that read an archive, tried from outside as a user would.

#[path = "../common/mod.rs"]
mod common;

mod bad_archives;
mod batches;
mod browser;
mod cat;
mod changes;
mod choosing;
mod delta_faults;
mod deltas;
mod destination;
mod devices;
mod exactness;
mod faults;
mod figures;
mod file_systems;
mod find;
mod formats;
mod growth;
mod jobs;
mod long_walks;
mod markers;
mod messages;
mod moving_sources;
mod old_kernels;
mod order;
mod output;
mod owners;
mod patterns;
mod random_rollbacks;
mod random_trees;
mod reader;
mod rollback;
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
