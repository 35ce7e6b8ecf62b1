//! What a read holds back. A broad read holds all values until it narrows to its entry; a strict one
//! puts up a hazard pointer. `reclamation.rs` and `table.rs` have the quick path of a broad read.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;

use gentab::{Change, Event};
use shim::{AtomicBool, Model, race};

use crate::bare::Bare;
use crate::script::Call::{self, *};
use crate::script::scripts;
use crate::support::{
    A, B, C, Cache, Number, TWIN, Table, builder, filled, keys, n, prompt, watched,
};
use crate::table::{ONE, SPLITTING, WORN};

/// The first candidate for `A` is another key, so a read of it takes the full path.
const TWINS: &[Call] = &[Insert(TWIN, 1), Insert(A, 1)];

fn model() -> Model {
    Model::preemptions(2).stale_loads(2)
}

mod broad {
    use super::*;

    fn full() -> Model {
        model().reaches(&["narrow"]).passes(&["entry"])
    }

    scripts! {
        full_reuse: full(), TWINS => [Insert(A, 2), Insert(A, 3)] | [Get(A)];
        full_remove_reuse: full(), TWINS => [Take(A), Replace(TWIN, 2)] | [Get(A)];
        full_clear: full(), TWINS => [Clear] | [Get(A)];
        // A scan may mix up the words of two calls.
        two_reads_two_scans: model().reaches(&["narrow"]), ONE
            => [Insert(A, 2), Insert(A, 3)] | [Get(A), Get(A)];
    }

    #[test]
    fn a_narrowed_read_holds_back_its_entry_alone() {
        model().reaches(&["narrow"]).check([false, true], || {
            let table = Table::default();
            let (read, other) = (watched(&table, A), watched(&table, C));
            let (inside, held) = (AtomicBool::new(false), Cell::new(false));
            let stay = |value: &Number| {
                inside.store(true, SeqCst);
                inside.swap(false, SeqCst);
                value.get()
            };
            let remove = || {
                if inside.load(SeqCst) {
                    table.remove(&n(C));
                    assert!(other.0.is_dropped() && other.1.is_dropped());
                    table.remove(&n(A));
                    held.set(!read.1.is_dropped());
                }
            };
            race(|| table.read(&n(A), stay), remove);
            held.get()
        });
    }
}

mod strict {
    use super::*;

    fn strict() -> Model {
        model().reaches(&["protect", "narrow"])
    }

    fn quick() -> Model {
        Model::preemptions(2).reaches(&["protect", "narrow"]).passes(&["read_quickly"])
    }

    fn frozen() -> Model {
        strict().passes(&["is_linked"])
    }

    scripts! {
        on prompt;
        quick_reuse: quick(), ONE => [Insert(A, 2), Insert(A, 3)] | [Get(A)];
        quick_remove_reuse: quick(), ONE => [Take(A), Insert(B, 2)] | [Get(A)];
        quick_clear: quick(), ONE => [Clear] | [Get(A)];
        full_reuse: strict(), TWINS => [Insert(A, 2), Insert(A, 3)] | [Get(A)];
        full_remove_reuse: strict(), TWINS => [Take(A), Replace(TWIN, 2)] | [Get(A)];
        full_clear: strict(), TWINS => [Clear] | [Get(A)];
        // The frozen slot still shows the entry after its successor has lost it.
        rebuild_overwrite: frozen(), WORN => [Insert(C, 1), Insert(A, 2)] | [Get(A)];
        rebuild_remove: frozen(), WORN => [Insert(C, 1), Take(A)] | [Get(A)];
        split_overwrite: frozen(), SPLITTING => [Insert(C, 2)] | [Get(C)];
        two_reads_two_scans: strict(), ONE => [Insert(A, 2), Insert(A, 3)] | [Get(A), Get(A)];
        compute_overwrite: model().reaches(&["protect"]), ONE => [Insert(A, 2)] | [Add(A, 4)];
        one_seat: strict().one_seat(), ONE => [Insert(A, 2)] | [Get(A)];
    }

    #[test]
    fn a_weighed_read_overwrite_eviction() {
        strict().check([None, Some(1), Some(2)], || {
            let cache = filled(builder().max_weight(1).weigher(|_, _| 1).build(), &[A]);
            let write = || (cache.insert(n(A), n(2)), cache.insert(n(B), n(3)));
            race(|| cache.peek(&n(A)).map(|value| value.get()), write).0
        });
    }

    #[test]
    fn a_weighed_quick_read_overwrite() {
        quick().stale_loads(2).check([Some(1), Some(2)], || {
            let cache = filled(builder().max_weight(9).weigher(|_, _| 1).build(), &[A]);
            race(|| cache.read(&n(A), Number::get), || cache.insert(n(A), n(2))).0
        });
    }

    /// An outcome is whether the key was found, and whether it outlasted its removal.
    #[test]
    fn a_value_is_dropped_while_its_key_is_compared() {
        let legal = [(false, false), (false, true), (true, false), (true, true)];
        Model::preemptions(3).passes(&["scan"]).check(legal, || {
            let table = prompt();
            let (key, value) = watched(&table, A);
            let remove = || {
                assert!(table.remove(&n(A)) && value.is_dropped());
                !key.is_dropped()
            };
            race(|| table.contains_key(&n(A)), remove)
        });
    }

    #[test]
    fn a_nested_read_takes_the_next_notice() {
        let legal = [None, Some((1, None)), Some((1, Some(1)))];
        strict().stale_loads(1).check(legal, || {
            let table = prompt();
            let _ = (watched(&table, A), watched(&table, C));
            let nest = |outer: &Number| {
                let inner = Get(C).on(&table);
                (outer.get(), inner)
            };
            race(|| table.read(&n(A), nest), || (table.remove(&n(A)), table.remove(&n(C)))).0
        });
    }

    /// The second call stands in the notice of the first, and must not count as the same.
    #[test]
    fn two_calls_of_one_thread_are_told_apart() {
        model().passes(&["scan"]).check([()], || {
            let table = prompt();
            let (key, _) = watched(&table, A);
            let within_a_call = |value| {
                table.compute(n(B), |_| (table.insert(n(A), n(value)), Change::Keep).1);
            };
            within_a_call(2);
            assert!(!key.is_dropped());
            // A call that begins after the first scan cannot hold the key back either.
            race(|| within_a_call(3), || table.contains_key(&n(A)));
            assert!(key.is_dropped());
        });
    }

    /// The listener reads a value that the other thread may have removed already.
    fn heard(present: &[u16]) -> Cache {
        let listen = |event: Event<'_, Number, Number>| {
            if let Event::Inserted { key, value } | Event::Removed { key, value, .. } = event {
                let _ = (key.get(), value.get());
            }
        };
        filled(builder().drop_promptly().listener(listen).build(), present)
    }

    #[test]
    fn a_fresh_value_is_held_for_its_listener() {
        let legal = [(false, vec![A]), (true, vec![])];
        Model::preemptions(2).reaches(&["protect"]).check(legal, || {
            let cache = heard(&[]);
            (race(|| cache.insert(n(A), n(2)), || cache.remove(&n(A))).1, keys(&cache))
        });
    }

    #[test]
    fn a_replacement_is_held_for_its_listener() {
        model().reaches(&["protect"]).check([false, true], || {
            let cache = heard(&[A]);
            race(|| cache.replace(n(A), n(2)), || cache.remove(&n(A))).0
        });
    }

    /// A fork frees its own garbage as it ends, and leaves the announcements of its call up.
    #[test]
    fn a_fork_ends_within_its_call() {
        model().reaches(&["protect"]).check([None, Some(1)], || {
            let bare = Bare::new(true, &[A, C]);
            let forking = || {
                let call = bare.0.enter();
                let other = bare.find(&call, C).expect("only we remove it");
                let fate = bare.0.hold(&other).expect("likewise").fate();
                let value = bare.0.hold(&bare.find(&call, A)?)?;
                assert!(bare.remove_in(&call.fork(), C) && fate.is_dropped());
                assert_eq!(bare.0.key(&other).get(), C);
                Some(value.get())
            };
            race(forking, || (bare.remove(A), bare.collect())).0
        });
    }

    #[test]
    fn a_fork_reads_under_a_hazard_pointer() {
        model().reaches(&["protect"]).check([None, Some(1)], || {
            let bare = Bare::new(true, &[A]);
            let forking = || {
                let call = bare.0.enter();
                let fork = call.fork();
                Some(bare.0.hold(&bare.find(&fork, A)?)?.get())
            };
            race(forking, || bare.remove(A)).0
        });
    }
}
