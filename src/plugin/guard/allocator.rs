//! rfuzz's allocator: the C library's, until a mutator library fails.
//!
//! The failed library may have damaged that heap, or been stopped while it held the heap's lock.
//! The campaign then saves itself with memory from a fresh mapping, and frees nothing.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering};

/// Only the pages that are used take memory.
const RESERVE_LEN: usize = 1 << 30;

static RESERVE: AtomicPtr<u8> = AtomicPtr::new(ptr::null_mut());
static RESERVE_USED: AtomicUsize = AtomicUsize::new(0);

#[global_allocator]
static ALLOCATOR: FallbackAllocator = FallbackAllocator;

struct FallbackAllocator;

/// Async-signal-safe. To be called once at most.
pub fn avoid_malloc() {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
    // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
    let reserve = unsafe { libc::mmap(ptr::null_mut(), RESERVE_LEN, access, flags, -1, 0) };
    if reserve != libc::MAP_FAILED {
        RESERVE.store(reserve.cast(), Ordering::Release);
    }
}

fn reserve() -> Option<*mut u8> {
    Some(RESERVE.load(Ordering::Acquire)).filter(|reserve| !reserve.is_null())
}

/// Zeroed memory, if the reserve is in use and has room.
fn from_reserve(layout: Layout) -> Option<*mut u8> {
    let (reserve, len) = (reserve()?, layout.size() + layout.align());
    let take = |used: usize| used.checked_add(len).filter(|&end| end <= RESERVE_LEN);
    let used = RESERVE_USED.fetch_update(Ordering::Relaxed, Ordering::Relaxed, take);
    let start = reserve.wrapping_add(used.ok()?);
    Some(start.wrapping_add(start.align_offset(layout.align())))
}

// SAFETY: each part of the reserve is given out once, and `System` is given back only its own
// blocks, because it is given none once the reserve exists.
unsafe impl GlobalAlloc for FallbackAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the same.
        from_reserve(layout).unwrap_or_else(|| unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are the same.
        from_reserve(layout).unwrap_or_else(|| unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if reserve().is_none() {
            // SAFETY: the caller's promises are the same.
            unsafe { System.dealloc(block, layout) }
        }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the block and the size, and the new block is another.
        unsafe {
            if reserve().is_none() {
                return System.realloc(block, layout, size);
            }
            let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, layout.size().min(size));
            }
            moved
        }
    }
}
