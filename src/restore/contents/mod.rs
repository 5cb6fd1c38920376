//! How the regular files of a batch get their bytes out of the archive: as plain files and clones, or as links in a
//! volume.

mod assembly;
mod earlier;
mod plain;
mod small;
mod store;
mod unpack;
mod volume;

pub use earlier::EarlierFiles;
pub use plain::PlainFiles;
pub use store::{Needs, StoreHistory};
pub use volume::VolumeFiles;
