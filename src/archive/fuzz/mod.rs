//! Fuzzing of all that an archive stores. Each mutation gets right checksums, as a forger's would.

mod framing;
mod limits;
mod list;
mod records;
