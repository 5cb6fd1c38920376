//! Volumes, tested from outside on real btrfs, XFS and ext4.

#[path = "../common/mod.rs"]
mod common;

mod backup;
mod bad_input;
mod check;
mod clones_only;
mod copy;
mod expand;
mod faults;
mod format;
mod heal;
mod left_alone;
mod methods;
mod read_back;
mod restore;
mod site;
mod watch;
