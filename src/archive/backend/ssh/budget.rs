//! A limit on the bytes that the server holds for long messages.

use std::sync::{Condvar, Mutex, PoisonError};

use super::frames::PIECE;
use crate::parallel::lock;

const LIMIT: u64 = 48 << 20;

#[derive(Default)]
pub struct Budget {
    used: Mutex<u64>,
    freed: Condvar,
}

pub struct Permit<'a> {
    budget: &'a Budget,
    bytes: u64,
}

impl Budget {
    /// Waits for room. What is longer than the limit gets it alone. What is short never waits, as it is limited in
    /// number, and may come in the middle of a long message that holds all the room.
    pub fn take(&self, bytes: u64) -> Permit<'_> {
        let bytes = if bytes <= PIECE as u64 { 0 } else { bytes.min(LIMIT) };
        let waited = self.freed.wait_while(lock(&self.used), |used| *used + bytes > LIMIT);
        *waited.unwrap_or_else(PoisonError::into_inner) += bytes;
        Permit { budget: self, bytes }
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        *lock(&self.budget.used) -= self.bytes;
        self.budget.freed.notify_all();
    }
}
