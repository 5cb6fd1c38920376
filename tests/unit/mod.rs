//! Tests that need the library's private parts: fuzzers, and archives that no command would write.

mod append_only;
mod archives;
mod child;
mod deltas;
mod edited_directory;
mod fuzz;
mod fuzzer;
mod harmful_archives;
mod harmful_deltas;
mod interleaved;
mod key_races;
mod limits;
mod list_model;
mod list_writer;
mod memory_backend;
mod moved_bases;
mod moved_blobs;
mod newer_formats;
mod nodes;
mod random_histories;
mod random_searches;
mod random_trees;
mod repeating_lists;
mod retention;
mod rival_copies;
mod transfers;
