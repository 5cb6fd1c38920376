//! The FUSE file systems: the filter that serves a stub volume, and the view of an archive's sets.

mod background;
mod live;
mod reply;
mod session;
mod sets;
mod table;

pub use background::{mount_archive_in_background, mount_in_background};
pub use live::serve_volume;
pub use session::available;
pub use sets::serve_archive;
pub use table::{is_mounted, is_served, resolve, unmount, vacate};
