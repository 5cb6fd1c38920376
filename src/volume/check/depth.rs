//! How much of a volume a check looks at.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    KnownLinks,
    /// Every file, but no hashing.
    Walk,
    Full,
}
