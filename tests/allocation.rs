//! The request path allocates nothing once its buffers have grown.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use corecache::Config;
use corecache::internal::worker::Rig;

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

#[allow(unsafe_code)]
// SAFETY: it passes every call on to the system's allocator. The default `realloc` uses both.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Allocations in a pass over `writes`, after some passes to warm up.
fn steady_allocations(flags: &str, writes: &[String]) -> u64 {
    let mut rig = Rig::new(Config::from_args(flags.split(' ')).unwrap()).unwrap();
    let id = rig.connect(0).unwrap();
    let mut replies = Vec::new();
    let mut pass = || {
        let before = ALLOCATIONS.get();
        for write in writes {
            replies.clear();
            rig.exchange(0, id, write.as_bytes(), &mut replies);
            assert!(replies.starts_with(b"STORED\r\nVALUE "));
        }
        ALLOCATIONS.get() - before
    };
    assert!(pass() > 0, "the counter works");
    (0..8).map(|_| pass()).last().unwrap()
}

fn sets_and_gets(keys: usize, value_bytes: usize) -> Vec<String> {
    let commands = |n| {
        format!(
            "set key{n:06} 0 60 {value_bytes}\r\n{:value_bytes$}\r\nget key{n:06}\r\nmg key{n:06} v t\r\n",
            ""
        )
    };
    (0..keys).step_by(4).map(|first| (first..first + 4).map(commands).collect()).collect()
}

#[test]
fn get_and_set_allocate_nothing_on_one_core_or_across_several() {
    for flags in ["-t 1", "-t 4", "-t 2 --eviction lru"] {
        assert_eq!(steady_allocations(flags, &sets_and_gets(2000, 100)), 0, "{flags}");
    }
}

#[test]
fn nor_do_lent_values_or_evictions() {
    assert_eq!(steady_allocations("-t 2", &sets_and_gets(200, 20_000)), 0);
    assert_eq!(steady_allocations("-t 1 -m 2", &sets_and_gets(30_000, 100)), 0);
}
