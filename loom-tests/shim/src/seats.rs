//! Seats and their notices, which begin anew with each execution.

use std::any::Any;
use std::cell::RefCell;
use std::ptr;

use crate::world::{MAX_RACERS, racer, world};

thread_local! {
    /// An array for each type, since the models have a second copy of the engine.
    static NOTICES: RefCell<Vec<Box<dyn Any>>> = const { RefCell::new(Vec::new()) };
}

/// The first notice of a group of seats. It lasts until the execution ends.
pub fn notices<T: Default + 'static>(group: usize) -> &'static T {
    NOTICES.with_borrow_mut(|all| {
        let at = all.iter().position(|it| it.is::<[T; MAX_RACERS]>()).unwrap_or_else(|| {
            assert!(racer().is_none(), "a model makes its first table before the race");
            all.push(Box::<[T; MAX_RACERS]>::default());
            all.len() - 1
        });
        let notices = all[at].downcast_ref::<[T; MAX_RACERS]>().expect("found by its type");
        // SAFETY: the box is freed by `free_notices`, when every table is gone.
        unsafe { &*ptr::from_ref(&notices[group]) }
    })
}

pub(crate) fn free_notices() {
    drop(NOTICES.take());
}

/// Makes the notices, and returns the seats that a new table lists at once.
pub fn regulars<T: Default + 'static>() -> impl Iterator<Item = usize> {
    notices::<T>(0);
    0..world(|world| if world.one_seat { world.regulars.min(1) } else { world.regulars })
}

/// A racer's number. The set-up and the checks use the first racer's seat.
pub fn seat() -> usize {
    let racer = racer();
    world(|world| if world.one_seat { 0 } else { racer.unwrap_or(world.lone_seat) })
}

/// Runs a part of the set-up or the checks in another racer's seat.
pub fn in_seat<R>(seat: usize, body: impl FnOnce() -> R) -> R {
    world(|world| world.lone_seat = seat);
    let result = body();
    world(|world| world.lone_seat = 0);
    result
}

/// This thread's seat and its notice.
pub fn take_seat<T: Default + 'static>() -> (usize, &'static T) {
    let seat = seat();
    (seat, notices(seat))
}

/// Every thread has a seat from the start.
pub fn own_seat<T: Default + 'static>() -> Option<(usize, &'static T)> {
    Some(take_seat())
}

/// Nonzero, and different for racers that share a seat.
pub fn thread_token() -> usize {
    racer().unwrap_or(0) + 1
}
