//! What a thread does between an answer and the next request.
//!
//! A program that works through many files sends that within microseconds, and waking an idle core takes longer than most
//! answers. So one thread, the lookout, stays awake for a moment. The others keep out of its way meanwhile, since the
//! kernel would wake one of them for every request. They come back as soon as it is held up, or has more than it can do.

use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::thread::ThreadId;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::kernel::Kernel;
use crate::parallel::{cores, lock};

/// How long the lookout stays awake.
const AWAKE: Duration = Duration::from_micros(80);
/// The others come back if it has not had time on its hands for this long.
const OVERDUE: Duration = Duration::from_micros(500);

pub struct Lookout {
    kernel: Arc<Kernel>,
    has_spare_core: bool,
    /// The thread that last had time on its hands, and when.
    last_idle: Mutex<Option<(ThreadId, Instant)>>,
}

/// Its thread goes to wait for the next request when this is dropped.
pub struct Answering<'a>(&'a Lookout);

impl Drop for Answering<'_> {
    fn drop(&mut self) {
        if let Some(device) = self.0.kernel.device.get().filter(|_| self.0.has_spare_core) {
            self.0.await_request(device);
        }
    }
}

impl Lookout {
    pub fn new(kernel: Arc<Kernel>) -> Self {
        Self { kernel, has_spare_core: cores() > 1, last_idle: Mutex::default() }
    }

    pub fn answering(&self) -> Answering<'_> {
        Answering(self)
    }

    fn await_request(&self, device: &OwnedFd) {
        let own = std::thread::current().id();
        let is_anothers_turn = || lock(&self.last_idle).is_some_and(|(id, when)| id != own && when.elapsed() < OVERDUE);
        let is_idle = || poll(&mut [PollFd::new(device, PollFlags::IN)], Some(&Timespec::default())) == Ok(0);
        if is_anothers_turn() {
            while is_anothers_turn() {
                std::thread::sleep(OVERDUE);
            }
        } else if is_idle() {
            let start = Instant::now();
            *lock(&self.last_idle) = Some((own, start));
            while start.elapsed() < AWAKE && is_idle() {
                std::hint::spin_loop();
            }
        }
    }
}
