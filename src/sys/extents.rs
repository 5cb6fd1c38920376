//! Sharing blocks between files, and seeing which are shared.
