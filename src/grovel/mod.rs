//! The groveler: finds files with equal content and has them merged.
