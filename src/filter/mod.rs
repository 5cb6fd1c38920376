//! The FUSE file systems: the filter that serves a stub volume, and the view of an archive's sets.

mod background;
mod live;
mod reply;
mod session;
mod table;

use background::this_program;
pub use background::{mount_in_background, start};
pub use live::serve_volume;
pub use session::available;
pub use table::{is_mounted, resolve, unmount};
