//! Plain memory whose accesses loom checks for races.

use crate::heap;
use crate::world::{racer, world};

/// The interface of loom's cell. Outside the race nothing is checked.
#[derive(Default)]
pub struct UnsafeCell<T> {
    value: std::cell::UnsafeCell<T>,
    accesses: loom::cell::UnsafeCell<()>,
}

impl<T> UnsafeCell<T> {
    /// Runs `f` as a write.
    pub fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
        let _writing = racer().map(|_| self.accesses.get_mut());
        f(self.value.get())
    }

    /// Runs `f` as a read.
    pub fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
        let _reading = racer().map(|_| self.accesses.get());
        f(self.value.get())
    }
}

pub(crate) struct Life {
    accesses: loom::cell::UnsafeCell<()>,
    pub(crate) ended: bool,
}

/// Part of a key or a value. It must be dropped exactly once, and each [`read`](Self::read) must
/// happen after its making and before its drop.
pub struct Tracked(u32);

impl Default for Tracked {
    fn default() -> Self {
        let tracked = world(|world| {
            world.lives.push(Life { accesses: Default::default(), ended: false });
            Self(world.lives.len() as u32 - 1)
        });
        tracked.access(|life| life.accesses.with_mut(|_| ()));
        tracked
    }
}

impl Tracked {
    fn access(&self, check: impl FnOnce(&Life)) {
        let racing = racer().is_some();
        assert!(!heap::is_freed(std::ptr::from_ref(self).addr()), "use of a freed entry");
        world(|world| {
            let life = &world.lives[self.0 as usize];
            assert!(!life.ended, "a key or value is read or dropped after its drop");
            if racing {
                check(life);
            }
        });
    }

    /// The means to ask later whether this has been dropped.
    pub fn fate(&self) -> Fate {
        Fate(self.0)
    }

    /// Counts as a read of the key or value.
    pub fn read(&self) {
        self.access(|life| life.accesses.with(|_| ()));
    }
}

impl Clone for Tracked {
    fn clone(&self) -> Self {
        self.read();
        Self::default()
    }
}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.access(|life| life.accesses.with_mut(|_| ()));
        world(|world| world.lives[self.0 as usize].ended = true);
    }
}

/// What has become of a [`Tracked`].
#[derive(Clone, Copy)]
pub struct Fate(u32);

impl Fate {
    /// Whether it has been dropped by this point of the schedule. Asking orders nothing.
    pub fn is_dropped(self) -> bool {
        world(|world| world.lives[self.0 as usize].ended)
    }
}
