//! Import and export of tars.
