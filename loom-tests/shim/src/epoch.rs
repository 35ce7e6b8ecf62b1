//! A stand-in for crossbeam-epoch, or the real one if the model asks for it.
//!
//! The stand-in gives only what the engine may rely on. A deferred call runs after the pins that its
//! `flush` met have ended, and a pin that it did not meet sees what came before the `flush`. The call
//! runs at the first such moment, and pins neither fence nor synchronise with each other.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use crossbeam_epoch::{Collector, LocalHandle};
use loom::sync::atomic::AtomicU64;

use crate::world::racer;

/// Deferred calls, which run when the last pin that holds the bag lets go.
struct Bag {
    calls: Vec<Box<dyn FnOnce()>>,
    /// Carries the ends of those pins to the last. `None` outside the race.
    ends: Option<AtomicU64>,
}

#[derive(Default)]
struct Participant {
    pins: Cell<usize>,
    deferred: RefCell<Vec<Box<dyn FnOnce()>>>,
    bags: RefCell<Vec<Rc<Bag>>>,
    /// Carries the orderings between this thread's pins and the flushes of others.
    signal: Option<AtomicU64>,
    real: Option<LocalHandle>,
}

impl Participant {
    fn signal(&self, order: std::sync::atomic::Ordering) {
        if let Some(signal) = &self.signal {
            signal.fetch_add(1, order);
        }
    }
}

thread_local! {
    static ALONE: Rc<[Participant]> = {
        let watching = crate::heap::watch(false);
        let alone = Rc::from([Participant::default()]);
        crate::heap::watch(watching);
        alone
    };
    static RACERS: RefCell<Option<Rc<[Participant]>>> = const { RefCell::new(None) };
}

pub(crate) fn begin_race(racers: usize, real: bool) {
    assert!(ALONE.with(|alone| alone[0].pins.get() == 0), "a pin is held across the race");
    if real && !cfg!(crossbeam_loom) {
        panic!(
            "the real epoch needs the flags in loom-tests/.cargo/config.toml: use loom-tests/run"
        );
    }
    let collector = real.then(Collector::new);
    let participant = |_| Participant {
        signal: Some(AtomicU64::new(0)),
        // A handle's first pin collects, which would add many steps and find nothing.
        real: collector.as_ref().map(Collector::register).inspect(|handle| drop(handle.pin())),
        ..Participant::default()
    };
    RACERS.set(Some((0..racers).map(participant).collect()));
}

pub(crate) fn end_race() {
    drop(RACERS.take());
}

/// As in crossbeam-epoch.
pub struct Guard {
    all: Rc<[Participant]>,
    own: usize,
    real: Option<crossbeam_epoch::Guard>,
}

/// As in crossbeam-epoch.
pub fn pin() -> Guard {
    let (all, own) = match racer() {
        Some(racer) => (RACERS.with_borrow(|racers| racers.clone().expect("a race")), racer),
        None => (ALONE.with(Rc::clone), 0),
    };
    let participant = &all[own];
    let real = participant.real.as_ref().map(LocalHandle::pin);
    if real.is_none() {
        if participant.pins.get() == 0 {
            participant.signal(Acquire);
        }
        participant.pins.set(participant.pins.get() + 1);
    }
    Guard { all, own, real }
}

impl Guard {
    /// As in crossbeam-epoch.
    pub fn defer<R>(&self, call: impl FnOnce() -> R + Send + 'static) {
        match &self.real {
            Some(guard) => guard.defer(call),
            None => self.all[self.own].deferred.borrow_mut().push(Box::new(|| drop(call()))),
        }
    }

    /// As in crossbeam-epoch.
    pub fn flush(&self) {
        let racing = racer().is_some();
        if let Some(guard) = &self.real {
            return guard.flush();
        }
        let calls = self.all[self.own].deferred.take();
        if calls.is_empty() {
            return;
        }
        let bag = Rc::new(Bag { calls, ends: racing.then(|| AtomicU64::new(0)) });
        for (index, participant) in self.all.iter().enumerate() {
            if index != self.own {
                participant.signal(AcqRel);
            }
            if participant.pins.get() > 0 {
                participant.bags.borrow_mut().push(Rc::clone(&bag));
            }
        }
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        racer();
        let participant = &self.all[self.own];
        if self.real.is_some() {
            return;
        }
        if participant.pins.get() == 1 {
            participant.signal(Release);
        }
        participant.pins.set(participant.pins.get() - 1);
        if participant.pins.get() > 0 {
            return;
        }
        for bag in participant.bags.take() {
            if let Some(ends) = &bag.ends {
                participant.signal(Acquire);
                ends.fetch_add(1, AcqRel);
            }
            Rc::into_inner(bag).into_iter().flat_map(|bag| bag.calls).for_each(|call| call());
        }
    }
}
