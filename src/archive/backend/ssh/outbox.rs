//! The frames that wait to be written. Only one thread ever blocks on the pipe, so all others can be woken.

use std::collections::VecDeque;
use std::io::Write;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use super::frames::{self, HEARTBEAT, PIECE};
use crate::archive::format::Encode;
use crate::parallel::lock;

/// A long message queues only so many frames, so that short ones pass it.
const ROOM_FOR_LONG: usize = 4;
const ROOM_FOR_SHORT: usize = 64;

#[derive(Default)]
struct Queue {
    frames: VecDeque<Vec<u8>>,
    /// How many frames of messages it has taken.
    taken: u64,
    is_closed: bool,
}

pub struct Outbox {
    queue: Mutex<Queue>,
    changed: Condvar,
    /// Held while a long message is sent.
    turn: Mutex<()>,
}

impl Outbox {
    pub fn new(greeting: Vec<u8>) -> Self {
        let queue = Queue { frames: [greeting].into(), ..Queue::default() };
        Self { queue: Mutex::new(queue), changed: Condvar::new(), turn: Mutex::default() }
    }

    /// Returns when the last frame is queued, or the outbox is closed.
    pub fn send<H: Encode>(&self, head: &H, payload: &[u8]) {
        let turn = (payload.len() > PIECE).then(|| lock(&self.turn));
        let room = if turn.is_some() { ROOM_FOR_LONG } else { ROOM_FOR_SHORT };
        for frame in frames::cut(head, payload) {
            let mut queue = self.wait_until(|queue| queue.frames.len() < room);
            if queue.is_closed {
                return;
            }
            queue.frames.push_back(frame);
            queue.taken += 1;
            self.changed.notify_all();
        }
    }

    /// Sends a heartbeat, unless something else is about to go.
    pub fn beat(&self) {
        let mut queue = lock(&self.queue);
        if queue.frames.is_empty() && !queue.is_closed {
            queue.frames.push_back(frames::frame(HEARTBEAT, &[]));
            self.changed.notify_all();
        }
    }

    /// A number that grows while messages go out.
    pub fn progress(&self) -> u64 {
        lock(&self.queue).taken
    }

    /// Takes nothing more. What is queued is still written.
    pub fn close(&self) {
        lock(&self.queue).is_closed = true;
        self.changed.notify_all();
    }

    /// Writes until it is closed and empty. A failure closes it; the cause is for the reading side to find.
    pub fn write_to(&self, mut output: impl Write) {
        loop {
            let Some(frame) = self.wait_until(|queue| !queue.frames.is_empty()).frames.pop_front() else { return };
            self.changed.notify_all();
            if output.write_all(&frame).is_err() {
                return self.close();
            }
        }
    }

    fn wait_until(&self, is_ready: impl Fn(&Queue) -> bool) -> MutexGuard<'_, Queue> {
        let waited = self.changed.wait_while(lock(&self.queue), |queue| !queue.is_closed && !is_ready(queue));
        waited.unwrap_or_else(PoisonError::into_inner)
    }
}
