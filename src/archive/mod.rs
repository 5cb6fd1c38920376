//! Archives: immutable, checksummed, named objects on a back end. `docs/format.md` has the format and its rules.
//!
//! From the bottom up: [`format`] has the stored records and the envelope; a [`backend`] stores bytes; [`objects`] adds
//! parity, seals and the cache; [`blobs`] lie in packs and are found by the index; [`sets`] name file lists that are made
//! of blobs; and [`maintain`] works on all of that. An [`Archive`] is the way in for the rest of the program.

pub(crate) mod backend;
pub(crate) mod blobs;
pub(crate) mod format;
mod handle;
pub(crate) mod maintain;
pub(crate) mod objects;
pub(crate) mod open;
pub(crate) mod sets;

pub use backend::framing::{is_archive_file, is_archive_start};
pub use backend::{Access, Location};
pub use blobs::delta::{Earlier, SMALLEST_DELTA};
pub use blobs::{Blob, DEFAULT_LEVEL, MAX_LEVEL, Recent, Stage, Writer};
pub use handle::Archive;
pub use maintain::{Report, Share, forget, repair, retention};
pub use objects::{Secret, Unlock, cache_directory, disable_cache, is_cache_disabled};
pub use open::Settings;
pub use sets::list::{Browser, Entries, ListWriter, Listed, NumberedEntry, Sight};
pub use sets::{Added, Choice, Filter, Omissions, Origin, Owners, Set, StandIn, VolumeKind};
