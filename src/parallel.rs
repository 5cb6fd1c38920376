//! Work spread over all cores. The first error stops the rest.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use crate::error::Result;

/// How many threads CPU-bound work gets.
pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, usize::from)
}

/// Locks a mutex. A panic in another thread is reported when that thread is joined, not here.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Takes the value out of a mutex that is no longer shared.
pub fn unshare<T>(mutex: Mutex<T>) -> T {
    mutex.into_inner().unwrap_or_else(PoisonError::into_inner)
}

/// Waits for a thread, and passes its panic on.
pub fn join<T>(thread: thread::ScopedJoinHandle<'_, T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Runs `work` on this many threads at once, the caller's among them.
pub fn on_threads(threads: usize, work: impl Fn() -> Result<()> + Sync) -> Result<()> {
    thread::scope(|scope| {
        let others: Vec<_> = (1..threads).map(|_| scope.spawn(&work)).collect();
        let own = work();
        others.into_iter().map(join).fold(own, Result::and)
    })
}

/// Calls `work` for each item, started in order. Each thread has a state of its own, for buffers.
pub fn for_each<S: Default, I>(items: I, work: impl Fn(&mut S, I::Item) -> Result<()> + Sync) -> Result<()>
where
    I: IntoIterator<IntoIter: Send>,
{
    for_each_on(cores(), items, work)
}

/// [`for_each`] with a chosen number of threads, for work that waits rather than computes.
pub fn for_each_on<S: Default, I>(
    threads: usize,
    items: I,
    work: impl Fn(&mut S, I::Item) -> Result<()> + Sync,
) -> Result<()>
where
    I: IntoIterator<IntoIter: Send>,
{
    let items = items.into_iter();
    let threads = threads.min(items.size_hint().1.unwrap_or(usize::MAX));
    let queue = Mutex::new(Some(items));
    let next = || lock(&queue).as_mut().and_then(Iterator::next);
    on_threads(threads, || {
        let mut state = S::default();
        while let Some(item) = next() {
            work(&mut state, item).inspect_err(|_| *lock(&queue) = None)?;
        }
        Ok(())
    })
}

/// The results of `work` for each item, in the items' order.
pub fn map_on<T: Sync, R: Send>(threads: usize, items: &[T], work: impl Fn(&T) -> Result<R> + Sync) -> Result<Vec<R>> {
    let mut results: Vec<Option<R>> = items.iter().map(|_| None).collect();
    for_each_on(threads, items.iter().zip(&mut results), |(): &mut (), (item, result)| {
        *result = Some(work(item)?);
        Ok(())
    })?;
    Ok(results.into_iter().flatten().collect())
}
