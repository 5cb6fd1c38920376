//! The back ends `sftp://` and `rclone:`. Both speak SFTP over the pipes of a program: `ssh`, or `rclone serve sftp`.
//!
//! From the bottom up: `wire` has the packets, `session` the connection, `reply` the meaning of replies, `client` whole
//! files and directories, `upload` the writing of an object, and `directory` the back end.

mod client;
mod connect;
mod directory;
mod reply;
mod session;
mod tag;
mod upload;
mod wire;

pub use connect::{open_rclone, open_sftp};
#[cfg(test)]
pub use {
    client::{Client, Server},
    directory::SftpBackend,
    session::{Ending, Session},
};
