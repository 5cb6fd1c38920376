//! A power cut beneath a one-file archive.
