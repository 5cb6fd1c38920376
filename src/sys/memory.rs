//! Huge pages for large buffers, which saves a fault for every 4 KiB and most misses of the TLB.

use rustix::mm::{Advice, madvise};

const HUGE_PAGE: usize = 2 << 20;

/// Asks for huge pages in the room that a vector has reserved. The start keeps small pages, so that light use stays
/// cheap.
pub fn prefer_huge_pages<T>(buffer: &mut Vec<T>) {
    let room = buffer.spare_capacity_mut().as_mut_ptr_range();
    let start = (room.start.addr() + HUGE_PAGE / 8).next_multiple_of(HUGE_PAGE);
    let length = room.end.addr().saturating_sub(start) / HUGE_PAGE * HUGE_PAGE;
    if length > 0 {
        // SAFETY: the range lies inside the vector's allocation, and this advice changes none of its bytes.
        let _ = unsafe { madvise(room.start.with_addr(start).cast(), length, Advice::LinuxHugepage) };
    }
}
