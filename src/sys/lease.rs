//! Leases: the guard against other users of a file.
