//! What a listing over SFTP proves of an object, which is little: its length, and the second in which it was written.

use super::wire::Attributes;
use crate::archive::backend::Tag;
use crate::archive::format::name::Name;
use crate::text::hex;

/// An object whose name can be used again has no tag until it is this many seconds old.
const SETTLED: i64 = 600;

/// A random name is only ever given to the same bytes, so the time is more than enough. A name like `sets/7` can come
/// to hold another set of the same length within a second, so it has a tag only once that second is long past, and
/// only for this `address`: a copy of the archive elsewhere may have got its own set 7 at the same moment.
pub fn tag(address: &[u8], name: &str, attributes: &Attributes, now: i64) -> Tag {
    let modified = attributes.modified.filter(|&seconds| seconds > 0);
    match Name::parse(name)? {
        Name::Pack(_) | Name::Index(_) | Name::Forgotten(_) => Some(modified.unwrap_or(0).to_string()),
        _ => {
            let modified = modified.filter(|&seconds| i64::from(seconds) + SETTLED <= now)?;
            Some(format!("{modified}-{}", hex(&blake3::hash(address).as_bytes()[..8])))
        }
    }
}
