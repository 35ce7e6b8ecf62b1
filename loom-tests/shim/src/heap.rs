//! An allocator that reuses nothing during an execution, so that a use after free can be named.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::ops::Range;

struct Block(*mut u8, Layout);

impl Block {
    fn range(&self) -> Range<usize> {
        self.0.addr()..self.0.addr() + self.1.size()
    }
}

struct Heap {
    live: Vec<Block>,
    freed: Vec<Block>,
    /// The addresses of `freed`, in order, since every access looks here.
    ranges: Vec<Range<usize>>,
    /// How many of `freed` have been handed out by `next_freed`.
    reported: usize,
}

thread_local! {
    static WATCHING: Cell<bool> = const { Cell::new(false) };
    // No destructor, since the allocator is used until the thread's very end.
    static HEAP: ManuallyDrop<RefCell<Heap>> = const {
        ManuallyDrop::new(RefCell::new(Heap { live: Vec::new(), freed: Vec::new(), ranges: Vec::new(), reported: 0 }))
    };
}

/// `None` for the allocations of the lists themselves.
fn heap<R>(f: impl FnOnce(&mut Heap) -> R) -> Option<R> {
    HEAP.with(|heap| Some(f(&mut *heap.try_borrow_mut().ok()?)))
}

struct Quarantine;

#[global_allocator]
static ALLOCATOR: Quarantine = Quarantine;

// SAFETY: every block comes from `System`, and goes back to it once, at once or in `release`.
unsafe impl GlobalAlloc for Quarantine {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: by the caller's contract.
        let pointer = unsafe { System.alloc(layout) };
        if WATCHING.get() && !pointer.is_null() {
            // SAFETY: the block is ours. Zeroed, so that `leaks` finds nothing of an earlier use.
            unsafe { pointer.write_bytes(0, layout.size()) };
            heap(|heap| heap.live.push(Block(pointer, layout)));
        }
        pointer
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        let kept = heap(|heap| {
            let Some(at) = heap.live.iter().rposition(|block| block.0 == pointer) else {
                return false;
            };
            let place = heap.ranges.partition_point(|range| range.start < pointer.addr());
            heap.ranges.insert(place, heap.live[at].range());
            heap.freed.push(heap.live.swap_remove(at));
            true
        });
        if kept != Some(true) {
            // SAFETY: by the caller's contract.
            unsafe { System.dealloc(pointer, layout) };
        }
    }
}

/// Says whether new blocks are watched, and returns the previous setting.
pub(crate) fn watch(on: bool) -> bool {
    WATCHING.replace(on)
}

pub(crate) fn is_live(address: usize) -> bool {
    heap(|heap| heap.live.iter().any(|block| block.range().contains(&address))) == Some(true)
}

pub(crate) fn is_freed(address: usize) -> bool {
    let holds = |heap: &mut Heap| {
        let next = heap.ranges.partition_point(|range| range.end <= address);
        heap.ranges.get(next).is_some_and(|range| range.start <= address)
    };
    heap(holds) == Some(true)
}

/// Each freed block, once.
pub(crate) fn next_freed() -> Option<Range<usize>> {
    heap(|heap| {
        let range = heap.freed.get(heap.reported)?.range();
        heap.reported += 1;
        Some(range)
    })?
}

/// The size of a block that is still allocated, and has `signature` at a multiple of four bytes.
pub(crate) fn leak(signature: u32) -> Option<usize> {
    let is_signed = |block: &&Block| {
        let words = if block.1.align() < 4 { 0 } else { block.1.size() / 4 };
        // SAFETY: within a live block, which was zeroed.
        (0..words).any(|at| unsafe { block.0.cast::<u32>().add(at).read_volatile() } == signature)
    };
    heap(|heap| Some(heap.live.iter().find(is_signed)?.1.size()))?
}

/// Ends an execution: really frees what was freed, and forgets the rest.
pub(crate) fn release() {
    watch(false);
    heap(|heap| {
        for Block(pointer, layout) in heap.freed.drain(..) {
            // SAFETY: its owner gave it up in `dealloc`.
            unsafe { System.dealloc(pointer, layout) };
        }
        heap.live.clear();
        heap.ranges.clear();
        heap.reported = 0;
    });
}
