//! `sis import` and `sis export`, judged by GNU tar and bsdtar.

#[path = "../common/mod.rs"]
mod common;

mod bad;
mod craft;
mod deltas;
mod export;
mod import;
mod limits;
mod trees;
