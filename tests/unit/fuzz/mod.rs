//! The fuzzer's targets, one file for each kind of input.

mod cache;
mod config;
mod delta;
mod framing;
mod link_xattr;
mod lists;
mod records;
mod sftp;
mod ssh;
mod tar;
