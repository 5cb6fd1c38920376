//! Archives.

mod home;
