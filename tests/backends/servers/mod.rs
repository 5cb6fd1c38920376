//! Real servers: OpenSSH with `sis serve` and with SFTP, rclone, MinIO and Garage.

mod crowd;
mod kills;
mod orders;
mod suite;
mod tap;
