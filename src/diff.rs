//! Differences between trees.
