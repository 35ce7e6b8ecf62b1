//! `std`'s atomics with a hook before each step, laid out as crossbeam expects of loom.

use std::cell::Cell;
use std::panic::Location;

pub use std::{hint, thread_local};

/// An atomic access that is about to happen.
#[derive(Clone, Copy)]
pub struct Step {
    pub address: usize,
    /// A store or a read-modify-write, even a compare-and-swap that will fail.
    pub writes: bool,
    pub site: &'static Location<'static>,
}

type Hook = Box<dyn FnMut(Step)>;

thread_local! {
    static ARMED: Cell<bool> = const { Cell::new(false) };
    static HOOK: Cell<Option<Hook>> = const { Cell::new(None) };
}

/// Runs `body` with `hook` called before each of its steps. A hook's own steps are not hooked,
/// unless it calls this again.
pub fn hooked<R>(hook: impl FnMut(Step) + 'static, body: impl FnOnce() -> R) -> R {
    struct Restore(bool, Option<Hook>);
    impl Drop for Restore {
        fn drop(&mut self) {
            ARMED.set(self.0);
            HOOK.set(self.1.take());
        }
    }
    let _restore = Restore(ARMED.replace(true), HOOK.replace(Some(Box::new(hook))));
    body()
}

#[inline]
#[track_caller]
fn before<T>(atomic: &T, writes: bool) {
    #[inline(never)]
    fn report(step: Step) {
        if let Some(mut hook) = HOOK.take() {
            hook(step);
            HOOK.set(Some(hook));
        }
    }
    if ARMED.get() {
        report(Step {
            address: std::ptr::from_ref(atomic).addr(),
            writes,
            site: Location::caller(),
        });
    }
}

pub mod cell {
    #[derive(Debug, Default)]
    pub struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        pub const fn new(value: T) -> Self {
            Self(std::cell::UnsafeCell::new(value))
        }

        pub fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
            f(self.0.get())
        }

        pub fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
            f(self.0.get())
        }
    }
}

pub mod sync {
    pub use std::sync::{Arc, Condvar, Mutex};

    pub mod atomic {
        pub use std::sync::atomic::{Ordering, fence};

        macro_rules! writes {
            ($value:ty: $($name:ident)*) => {$(
                #[inline]
                #[track_caller]
                pub fn $name(&self, value: $value, order: Ordering) -> $value {
                    crate::before(self, true);
                    self.0.$name(value, order)
                }
            )*};
        }

        macro_rules! atomic {
            ($name:ident$(<$param:ident>)?, $value:ty, $($more:ident)*) => {
                #[derive(Debug)]
                #[repr(transparent)]
                pub struct $name$(<$param>)?(std::sync::atomic::$name$(<$param>)?);

                impl$(<$param>)? Default for $name$(<$param>)? {
                    fn default() -> Self {
                        Self(Default::default())
                    }
                }

                impl$(<$param>)? $name$(<$param>)? {
                    pub const fn new(value: $value) -> Self {
                        Self(std::sync::atomic::$name::new(value))
                    }

                    pub fn into_inner(self) -> $value {
                        self.0.into_inner()
                    }

                    #[inline]
                    #[track_caller]
                    pub fn load(&self, order: Ordering) -> $value {
                        crate::before(self, false);
                        self.0.load(order)
                    }

                    #[inline]
                    #[track_caller]
                    pub fn store(&self, value: $value, order: Ordering) {
                        crate::before(self, true);
                        self.0.store(value, order);
                    }

                    #[inline]
                    #[track_caller]
                    pub fn compare_exchange(
                        &self,
                        old: $value,
                        new: $value,
                        success: Ordering,
                        failure: Ordering,
                    ) -> Result<$value, $value> {
                        crate::before(self, true);
                        self.0.compare_exchange(old, new, success, failure)
                    }

                    /// Never fails spuriously, so that a run can be repeated step for step.
                    #[track_caller]
                    pub fn compare_exchange_weak(
                        &self,
                        old: $value,
                        new: $value,
                        success: Ordering,
                        failure: Ordering,
                    ) -> Result<$value, $value> {
                        self.compare_exchange(old, new, success, failure)
                    }

                    #[track_caller]
                    pub fn fetch_update(
                        &self,
                        success: Ordering,
                        failure: Ordering,
                        mut change: impl FnMut($value) -> Option<$value>,
                    ) -> Result<$value, $value> {
                        let mut old = self.load(failure);
                        while let Some(new) = change(old) {
                            match self.compare_exchange(old, new, success, failure) {
                                Ok(old) => return Ok(old),
                                Err(other) => old = other,
                            }
                        }
                        Err(old)
                    }

                    writes!($value: swap $($more)*);
                }
            };
        }

        macro_rules! integers {
            ($($name:ident $value:ty),*) => {$(
                atomic!(
                    $name, $value,
                    fetch_add fetch_sub fetch_and fetch_or fetch_xor fetch_min fetch_max
                );
            )*};
        }

        atomic!(AtomicBool, bool, fetch_and fetch_or);
        atomic!(AtomicPtr<T>, *mut T,);
        integers!(AtomicI8 i8, AtomicI16 i16, AtomicI32 i32, AtomicI64 i64, AtomicIsize isize);
        integers!(AtomicU8 u8, AtomicU16 u16, AtomicU32 u32, AtomicU64 u64, AtomicUsize usize);
    }
}
