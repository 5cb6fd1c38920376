//! How much of a volume a check looks at.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    KnownLinks,
    /// Every file is visited, but none is hashed.
    Walk,
    Full,
}
