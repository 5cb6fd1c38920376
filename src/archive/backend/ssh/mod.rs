//! `ssh://` and its far end, `sis serve`.
//!
//! Each side sends a [`greeting`], and then [`messages`] in [`frames`]. The client has many requests under way, and
//! the server answers each when it is done. A change is durable before it is answered, so a sync costs no round trip.
//! Neither side trusts what the other sends.

mod budget;
mod client;
mod confine;
mod connection;
pub mod frames;
pub mod greeting;
pub mod messages;
mod outbox;
mod served;
mod server;

pub use client::SshBackend;
#[cfg(test)]
pub use connection::Connection;
pub use served::Policy;
pub use server::serve;
