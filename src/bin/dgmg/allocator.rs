//! Ends the command with a message, and not an abort, when the host's memory runs out.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ffi::{c_int, c_void};

use crate::RESOURCE_FAILURE;

struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

unsafe extern "C" {
    fn write(file: c_int, bytes: *const c_void, count: usize) -> isize;
    safe fn _exit(status: c_int) -> !;
}

/// Exits if an allocation has failed. Nothing here may allocate or take a lock.
fn checked(memory: *mut u8) -> *mut u8 {
    const MESSAGE: &str = "error: the host's memory has run out\n";
    if memory.is_null() {
        // SAFETY: the bytes are those of the message.
        unsafe { write(2, MESSAGE.as_ptr().cast(), MESSAGE.len()) };
        _exit(RESOURCE_FAILURE.into());
    }
    memory
}

// SAFETY: every call goes to the system's allocator as it came.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        checked(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        checked(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        checked(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(memory, layout) }
    }
}
