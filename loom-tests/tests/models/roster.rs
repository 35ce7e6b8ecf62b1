//! A thread that is in a table is on its roster, whoever joins or is dismissed meanwhile.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

use shim::{AtomicBool, Model, UnsafeCell, fence, race, race3};

use crate::bare::Bare;
use crate::engine::Roster;
use crate::script::Call::*;
use crate::script::scripts;
use crate::support::{A, prompt};
use crate::table::ONE;

fn joining() -> Model {
    Model::preemptions(3).regulars(0).reaches(&["join"])
}

scripts! {
    join_scan: joining(), ONE => [Insert(A, 2)] | [Get(A)];
}

scripts! {
    on prompt;
    join_scan_strictly: joining(), ONE => [Insert(A, 2)] | [Get(A)];
}

/// The reader's seat has made no call, so the first `prune` dismisses it.
#[test]
fn prune_post() {
    for prompt in [false, true] {
        let model = Model::preemptions(2).stale_loads(2).reaches(&["dismiss", "join"]);
        model.check([None, Some(1)], move || {
            let bare = Bare::new(prompt, &[A]);
            race(|| (bare.tap(), bare.remove(A)), || bare.get(A)).1
        });
    }
}

/// A roster with one seat, whose thread reads plain data unless that is gone.
#[derive(Default)]
struct Site {
    roster: Roster,
    busy: AtomicBool,
    gone: AtomicBool,
    data: UnsafeCell<()>,
}

impl Site {
    fn new() -> Self {
        let site = Self::default();
        site.roster.join(1);
        site
    }

    fn dismiss(&self) {
        self.roster.dismiss(1, || self.busy.load(Acquire));
    }

    /// Frees the data if the seat is not listed.
    fn free(&self) -> bool {
        self.roster.groups().next().is_none().then(|| self.data.with_mut(|_| ())).is_some()
    }
}

/// The seat stays busy to the end, so it must not be missed once it has seen the data.
#[test]
fn two_dismissers() {
    let legal = [(false, false), (false, true), (true, false)];
    Model::preemptions(2).stale_loads(2).reaches(&["dismiss", "join"]).check(legal, || {
        let site = Site::new();
        let enter = || {
            site.busy.swap(true, SeqCst);
            site.roster.join(1);
            !site.gone.load(SeqCst)
        };
        let free = || {
            site.dismiss();
            site.gone.swap(true, SeqCst);
            fence(SeqCst);
            site.free()
        };
        let (saw, (), freed) = race3(enter, || site.dismiss(), free);
        assert_eq!(Vec::from_iter(site.roster.groups()), [1]);
        (saw, freed)
    });
}

/// With no fence, as on x86, where the dismisser's own is the only one between the two.
#[test]
fn a_dismissal_meets_a_post() {
    Model::preemptions(3).reaches(&["dismiss", "join"]).check([vec![1]], || {
        let site = Site::new();
        race(|| site.dismiss(), || (site.busy.swap(true, SeqCst), site.roster.join(1)));
        Vec::from_iter(site.roster.groups())
    });
}

#[test]
fn a_dismissal_hands_on_the_end_of_a_call() {
    Model::preemptions(2).reaches(&["dismiss"]).check([false, true], || {
        let site = Site::new();
        site.busy.store(true, Relaxed);
        let leave = || (site.data.with_mut(|_| ()), site.busy.store(false, Release));
        race3(leave, || site.dismiss(), || site.free()).2
    });
}
