//! The filter, on a real FUSE mount over a real ext4.

#[path = "../common/mod.rs"]
mod common;

mod archives;
mod caching;
mod commands;
mod crashes;
mod deltas;
mod filling;
mod lazy;
mod lazy_commands;
mod lazy_faults;
mod links;
mod live;
mod mapping;
mod model;
mod mounting;
mod posix;
mod tools;
mod users;
mod writing;
