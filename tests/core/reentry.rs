//! Keys whose `Hash` writes to their own table. A split hashes keys, so each such write may start
//! another split.

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::thread;

use gentab::Table;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Key {
    Writing(u64),
    Plain(u64),
}

#[derive(Clone, Copy, PartialEq)]
enum Write {
    Nothing,
    SameKey,
    NewKey,
    SameKeyAndRemove,
    NewKeyAndRemove,
}

thread_local! {
    static TABLE: Table<Key, ()> = Table::new();
    static WRITE: Cell<Write> = const { Cell::new(Write::Nothing) };
    static PLAIN_KEYS: Cell<u64> = const { Cell::new(0) };
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let id = match *self {
            Key::Plain(id) => return state.write_u64(!id),
            Key::Writing(id) => id,
        };
        let write = WRITE.get();
        let plain = match write {
            Write::Nothing => return state.write_u64(id),
            Write::SameKey | Write::SameKeyAndRemove => 0,
            Write::NewKey | Write::NewKeyAndRemove => PLAIN_KEYS.replace(PLAIN_KEYS.get() + 1),
        };
        TABLE.with(|table| {
            table.insert(Key::Plain(plain), ());
            if matches!(write, Write::SameKeyAndRemove | Write::NewKeyAndRemove) {
                table.remove(&Key::Plain(plain));
            }
        });
        state.write_u64(id);
    }
}

fn grow(write: Write, len: usize) {
    let grow = move |table: &Table<Key, ()>| {
        WRITE.set(write);
        let mut writing = 0;
        while table.len() < len {
            assert!(table.insert(Key::Writing(writing), ()));
            writing += 1;
        }
        WRITE.set(Write::Nothing);
        let plain = match write {
            Write::SameKey => 1,
            Write::NewKey => PLAIN_KEYS.get(),
            _ => 0,
        };
        let mut keys = (0..writing).map(Key::Writing).chain((0..plain).map(Key::Plain));
        assert!(keys.all(|key| table.contains_key(&key)));
        assert_eq!(table.len() as u64, writing + plain);
    };
    let thread = thread::Builder::new().stack_size(2 << 20).spawn(move || TABLE.with(grow));
    thread.unwrap().join().unwrap();
}

const KEYS: usize = 450_000;

#[test]
fn hashes_that_overwrite_one_key() {
    grow(Write::SameKey, KEYS);
}

#[test]
fn hashes_that_insert_new_keys() {
    grow(Write::NewKey, KEYS);
}

#[test]
fn hashes_that_insert_and_remove_one_key() {
    grow(Write::SameKeyAndRemove, KEYS);
}

#[test]
fn hashes_that_insert_and_remove_new_keys() {
    grow(Write::NewKeyAndRemove, KEYS);
}

#[test]
#[ignore = "takes several seconds"]
fn such_tables_grow_past_a_million_keys() {
    use Write::*;
    for write in [SameKey, NewKey, SameKeyAndRemove, NewKeyAndRemove] {
        grow(write, 1_100_000);
    }
}
