//! A bounded set of squares on nothing but the engine. `scripts/engine-alone` runs it.

#![forbid(unsafe_code)]

use std::hash::RandomState;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::SeqCst;

use engine::{Call, Config, Engine, Entry, GOLDEN, Lease, Pacer, Raw, SEGMENT, Shape, Spot};

type Squares = Engine<u64, String, RandomState, ()>;

const CAPACITY: usize = 1000;

/// Frees all that it can at the end of each write.
struct Eager;

impl Pacer for Eager {
    fn is_strict(&self) -> bool {
        true
    }

    fn end_call(&self, mut lease: Lease<'_>, _: Option<usize>) {
        lease.scan(0);
        while lease.free_next() {}
    }

    fn reclaim(&self, table: &Raw, thorough: bool) {
        table.sweep_pools(thorough);
    }
}

fn squares() -> Squares {
    let rebuild = |_: &Call<'_>, spot: &Spot<'_>| spot.replace(&|_, _, live| (2 * live, 0));
    let config = Config { shape: Shape::default(), rebuild, notes: [0; 3], weighed: false };
    Engine::new(RandomState::new(), (), config, Box::new(Eager))
}

/// Unlinks some entry other than `new`.
fn evict<'g>(call: &'g Call<'g>, new: &Entry<'g>) {
    for point in 1_u64.. {
        let spot = call.spot(new.hash().wrapping_add(point.wrapping_mul(GOLDEN)));
        let row = spot.row(spot.home());
        let mut entries = row.live(None).filter_map(|index| row.entry(index));
        if entries.any(|mut entry| !entry.is(new) && entry.unlink(|_| true)) {
            return;
        }
    }
}

fn insert(squares: &Squares, key: u64) {
    let call = squares.enter();
    let mut fresh = squares.prepare(&call, (key, (key * key).to_string()), 0);
    while let Err(vacancy) = call.probe(squares.hash(&key), |entry| *squares.key(entry) == key) {
        let new = match vacancy.link(fresh, 0) {
            Ok(new) => new,
            Err(back) => {
                fresh = back;
                continue;
            }
        };
        let admit = |len| (len < CAPACITY as i64).then_some(len + 1);
        match call.counter().fetch_update(SeqCst, SeqCst, admit) {
            Ok(len) if len as usize >= SEGMENT << call.directory().depth() => {
                call.begin_resize(call.directory(), true);
            }
            Ok(_) => {}
            Err(_) => evict(&call, &new),
        }
        break;
    }
    call.fill_next();
}

fn main() {
    let (squares, other) = (squares(), squares());
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..10_000).for_each(|key| insert(&squares, key)));
        }
    });
    insert(&squares, 12_345);
    let call = squares.enter();
    assert!(call.directory().depth() > 0);
    let found = call.find(squares.hash(&12_345_u64), |entry| *squares.key(entry) == 12_345);
    let found = found.expect("the newest key is spared");
    assert_eq!(squares.hold(&found).as_deref().map(String::as_str), Some("152399025"));
    // An entry of one table, offered to another, must be refused.
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| ()));
    let refused = catch_unwind(AssertUnwindSafe(|| *other.key(&found))).is_err();
    std::panic::set_hook(hook);
    assert!(refused);
    drop(call);
    let pairs = squares.into_pairs(());
    assert_eq!(pairs.len(), CAPACITY);
    assert!(pairs.iter().all(|(key, value)| *value == (key * key).to_string()));
    println!("the engine works on its own");
}
