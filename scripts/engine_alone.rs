//! A bounded set of squares on nothing but the engine. `scripts/engine-alone` runs it.

#![forbid(unsafe_code)]

use std::hash::RandomState;

use engine::{Config, Engine, Linked};

type Squares = Engine<u64, String, RandomState>;

const CAPACITY: usize = 1000;

fn insert(squares: &Squares, key: u64) {
    let pin = squares.pin();
    let view = pin.view();
    let fresh = pin.prepare(key, (key * key).to_string(), false);
    if let Linked::New(new) = view.link(squares.hash(&key), fresh, || Some(view.recent())) {
        let evict = || Some(view.evict_stale(Some(new))?.0);
        view.admit(evict);
        while view.shed(evict).is_some() {}
    }
}

fn main() {
    let squares = Squares::new(RandomState::new(), Config::default());
    squares.set_capacity(CAPACITY);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..10_000).for_each(|key| insert(&squares, key)));
        }
    });
    insert(&squares, 12_345);
    let pin = squares.pin();
    let found = pin.view().find(squares.hash(&12_345_u64), |entry| *entry.key() == 12_345);
    assert_eq!(found.map(|entry| entry.value().as_str()), Some("152399025"));
    // An entry of one table, offered to another, must not cost the first an entry.
    let other = Squares::new(RandomState::new(), Config::default());
    assert!(other.pin().view().evict_stale(found).is_none());
    drop(pin);
    let pairs = squares.into_pairs();
    assert_eq!(pairs.len(), CAPACITY);
    assert!(pairs.iter().all(|(key, value)| *value == (key * key).to_string()));
    println!("the engine works on its own");
}
