//! loom maps and unmaps a stack for each thread of each execution, which would take a quarter of the
//! time. These two functions stand in for glibc's, and keep those stacks for the next execution.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::ptr;

const MAP_STACK: c_int = 0x20000;
const RTLD_NEXT: *mut c_void = ptr::without_provenance_mut(usize::MAX);

unsafe extern "C" {
    fn mmap64(
        at: *mut c_void,
        len: usize,
        prot: c_int,
        flags: c_int,
        fd: c_int,
        from: i64,
    ) -> *mut c_void;
    fn dlsym(handle: *mut c_void, name: *const c_char) -> *mut c_void;
}

#[derive(Clone, Copy)]
struct Stack {
    at: *mut c_void,
    len: usize,
    free: bool,
}

thread_local!(static STACKS: [Cell<Option<Stack>>; 8] = const { [const { Cell::new(None) }; 8] });

/// Changes the first entry of which `change` makes something, and returns that.
fn exchange(change: impl Fn(Option<Stack>) -> Option<Stack>) -> Option<Stack> {
    STACKS.with(|all| all.iter().find_map(|it| change(it.get()).inspect(|&new| it.set(Some(new)))))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mmap(
    at: *mut c_void,
    len: usize,
    prot: c_int,
    flags: c_int,
    fd: c_int,
    from: i64,
) -> *mut c_void {
    let is_stack = flags & MAP_STACK != 0 && at.is_null();
    let take =
        |it: Stack| (is_stack && it.free && it.len == len).then_some(Stack { free: false, ..it });
    if let Some(stack) = exchange(|it| take(it?)) {
        return stack.at;
    }
    // SAFETY: by the caller's contract, which is the same.
    let at = unsafe { mmap64(at, len, prot, flags, fd, from) };
    if is_stack && at.addr() != usize::MAX {
        exchange(|it| it.is_none().then_some(Stack { at, len, free: false }));
    }
    at
}

#[unsafe(no_mangle)]
unsafe extern "C" fn munmap(at: *mut c_void, len: usize) -> c_int {
    if exchange(|it| it.filter(|it| it.at == at).map(|it| Stack { free: true, ..it })).is_some() {
        return 0;
    }
    type Unmap = unsafe extern "C" fn(*mut c_void, usize) -> c_int;
    // SAFETY: glibc has the function, with this type, and the caller's contract is its own.
    unsafe {
        std::mem::transmute::<*mut c_void, Unmap>(dlsym(RTLD_NEXT, c"munmap".as_ptr()))(at, len)
    }
}
