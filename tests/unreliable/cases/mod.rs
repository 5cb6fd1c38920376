//! Particular ways in which a file system misleads, each with the result that sis must reach all the same.

mod exfat;
mod failed_close;
mod free_space;
mod inode_numbers;
mod links;
mod overlay;
mod rclone;
mod read_errors;
mod volumes;
mod xattrs;
