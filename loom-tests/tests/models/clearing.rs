//! A `clear` that reports each entry, against writes to the contents that it takes away.

use std::sync::{Arc, Mutex};

use gentab::Event;
use shim::{Model, race};

use crate::support::{A, B, Value, builder, n};

/// `A` holds 1, and 2 is written to `key`. An outcome is whether that is still there.
fn each_value_leaves_once(key: u16) {
    Model::preemptions(2).stale_loads(1).passes(&["settle"]).check([false, true], move || {
        let left = Arc::new(Mutex::new(Vec::new()));
        let log = Arc::clone(&left);
        let listener = move |event: Event<'_, _, Value>| {
            if let Event::Removed { value, .. } = event {
                let value = value.get();
                log.lock().unwrap().push(value);
            }
        };
        let cache = builder().report_cleared().listener(listener).build();
        cache.insert(n(A), n(1));
        race(|| cache.clear(), || cache.insert(n(key), n(2)));
        let stays = cache.remove(&n(key));
        let mut left = left.lock().unwrap().clone();
        left.sort_unstable();
        assert_eq!(left, [1, 2]);
        stays
    });
}

#[test]
fn clear_insert() {
    each_value_leaves_once(B);
}

#[test]
fn clear_overwrite() {
    each_value_leaves_once(A);
}
