//! The read-ahead of a walk. It works in rounds: all cores take the tasks that come first in tree order until they
//! have found enough, and then stop. So no thread runs while the caller deals with the entries.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::{Condvar, Mutex, PoisonError};

use super::task::{Age, Found, Task};
use crate::error::Result;
use crate::memory;
use crate::monitor::Monitor;
use crate::parallel::{self, lock};
use crate::tree::{Entry, Meta, Xattr};

/// A round ends once it has found this many entries.
const ROUND: usize = 25_000;

/// The number by which the result of a task is asked for.
pub type Ticket = u64;

/// What a task [found](Found), with tickets in place of the tasks that follow from it.
pub struct Piece {
    pub meta: Option<Meta>,
    pub xattrs: Box<[Xattr]>,
    pub entries: std::vec::IntoIter<Entry>,
    pub subdirectories: Range<Ticket>,
    pub later_pieces: Range<Ticket>,
}

#[derive(Default)]
pub struct ReadAhead<'a> {
    pending: BTreeMap<(Vec<u8>, Ticket), Task<'a>>,
    done: HashMap<Ticket, Piece>,
    next_ticket: Ticket,
    /// How many entries `done` has.
    held: usize,
}

/// What the threads of one round share.
struct Round<'r, 'a> {
    ahead: &'r mut ReadAhead<'a>,
    /// How many more entries it is to find.
    wanted: usize,
    busy: usize,
    waiting: usize,
}

impl<'a> ReadAhead<'a> {
    pub fn add(&mut self, tasks: Vec<Task<'a>>) -> Range<Ticket> {
        let first = self.next_ticket;
        for task in tasks {
            self.pending.insert((task.order(), self.next_ticket), task);
            self.next_ticket += 1;
        }
        first..self.next_ticket
    }

    /// The result of a task. Results must be asked for in tree order, so that one round is sure to bring it.
    pub fn take(
        &mut self,
        ticket: Ticket,
        run: impl Fn(Task<'a>, Age) -> Found<'a> + Sync,
        monitor: &dyn Monitor,
    ) -> Result<Piece> {
        loop {
            if let Some(piece) = self.done.remove(&ticket) {
                self.held -= piece.entries.len();
                return Ok(piece);
            }
            self.round(&run, monitor)?;
        }
    }

    fn round(&mut self, run: &(impl Fn(Task<'a>, Age) -> Found<'a> + Sync), monitor: &dyn Monitor) -> Result<()> {
        // While one thread lists a slow directory, the others run far ahead. A thread that is alone never does.
        let threads = if self.held > 8 * ROUND { 1 } else { parallel::cores() };
        let wanted = ROUND.min(memory::batch_entries());
        let first_of_round = self.next_ticket;
        let shared = Mutex::new(Round { ahead: self, wanted, busy: 0, waiting: 0 });
        let changed = Condvar::new();
        parallel::on_threads(threads, || {
            let mut round = lock(&shared);
            while round.wanted > 0 && !monitor.interrupted() {
                if let Some(((_, ticket), task)) = round.ahead.pending.pop_first() {
                    round.busy += 1;
                    drop(round);
                    let found = run(task, if ticket < first_of_round { Age::Old } else { Age::Fresh });
                    round = lock(&shared);
                    round.busy -= 1;
                    round.wanted = round.wanted.saturating_sub(found.entries.len().max(1));
                    round.ahead.record(ticket, found);
                    if round.waiting > 0 && round.ahead.pending.len() > 1 {
                        changed.notify_all();
                    }
                } else if round.busy > 0 {
                    round.waiting += 1;
                    round = changed.wait(round).unwrap_or_else(PoisonError::into_inner);
                    round.waiting -= 1;
                } else {
                    break;
                }
            }
            changed.notify_all();
            monitor.proceed()
        })
    }

    fn record(&mut self, ticket: Ticket, found: Found<'a>) {
        let Found { meta, xattrs, entries, subdirectories, later_pieces } = found;
        self.held += entries.len();
        let (subdirectories, later_pieces) = (self.add(subdirectories), self.add(later_pieces));
        self.done.insert(ticket, Piece { meta, xattrs, entries: entries.into_iter(), subdirectories, later_pieces });
    }
}
