//! One archive layout on every back end: every command, damage, power cuts, encryption, retention, and
//! many machines at once.

#[path = "../common/mod.rs"]
mod common;

mod append_only;
mod cache;
mod commands;
mod damage;
mod delta_damage;
#[cfg(feature = "s3")]
mod delta_downloads;
mod delta_forget;
mod delta_formats;
mod diff;
mod encryption;
mod far_end;
mod forget;
mod keys;
#[cfg(feature = "s3")]
mod lax_servers;
mod limits;
#[cfg(feature = "s3")]
mod machine;
mod nights;
mod place;
mod power_cut;
#[cfg(feature = "s3")]
mod races;
mod released;
#[cfg(feature = "s3")]
mod released_races;
mod repair;
#[cfg(feature = "s3")]
mod requests;
#[cfg(feature = "s3")]
mod s3;
#[cfg(feature = "s3")]
mod s3_settings;
mod serve;
mod serve_connection;
mod servers;
mod sftp;
mod sftp_rclone;
mod subset;
mod sweep;
mod transfer;
mod transfer_costs;
mod transfer_repair;
mod unattended;
mod upgrade;
mod volatile;
