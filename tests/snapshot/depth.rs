//! Deep values are saved and loaded, or refused, on any thread.

use std::{mem, thread};

use gentab::Table;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::format::with_described_value;
use crate::{Item, bytes_of};

types! {
    enum List { End, Link(Box<Self>) }
    struct Chain { id: u64, name: String, tags: Vec<String>, next: Option<Box<Self>> }
    #[serde(untagged)]
    enum Loose { End(u8), Link(Vec<Self>) }
}

/// Also takes it apart, which a plain drop would do by recursion.
fn length(mut list: List) -> usize {
    let mut length = 0;
    while let List::Link(next) = list {
        (list, length) = (*next, length + 1);
    }
    length
}

fn list(length: usize) -> List {
    (0..length).fold(List::End, |next, _| List::Link(Box::new(next)))
}

fn on_a_small_stack<R: Send>(f: impl FnOnce() -> R + Send) -> R {
    thread::scope(|scope| {
        thread::Builder::new().stack_size(128 << 10).spawn_scoped(scope, f).unwrap().join().unwrap()
    })
}

fn only<V>(table: Table<u8, V>) -> V {
    table.into_iter().next().unwrap().1
}

fn copy_of<V: Item>(value: V) -> Result<V, String> {
    let (table, copy) = (crate::table_of([(0_u8, value)]), Table::new());
    let result = on_a_small_stack(|| {
        let mut file = Vec::new();
        table.save_to(&mut file).map(|_| copy.load_from(&file[..]).unwrap())
    });
    mem::forget(table);
    result.map(|_| only(copy)).map_err(|error| error.to_string())
}

#[test]
fn values_within_the_limits_come_back() {
    assert_eq!(length(copy_of(list(4000)).unwrap()), 4000);
    let link = |next, id| Some(Box::new(Chain { id, name: id.to_string(), tags: vec![], next }));
    let chain = (0..500).fold(None, link);
    assert!(copy_of(chain.clone()) == Ok(chain));
    let loose = (0..500).fold(Loose::End(1), |next, _| Loose::Link(vec![next]));
    assert!(copy_of(loose.clone()) == Ok(loose));
}

#[test]
fn deeper_ones_are_refused() {
    assert!(copy_of(list(20_000)).err().unwrap().contains("depth is over 4096"));
    let value = (0..200_000).fold(json!(1), |inner, _| Value::Array(vec![inner]));
    assert!(copy_of(value).err().unwrap().contains("depth is over 4096"));
}

#[test]
fn a_deeper_one_in_a_file_loads_while_the_stack_lasts() {
    let load = |depth| {
        let value = [b"\x81\xA4Link".repeat(depth), b"\xA3End".to_vec()].concat();
        let (file, table) = (with_described_value(&bytes_of::<u8, List>([]), &value), Table::new());
        on_a_small_stack(|| table.load_from(&file[..])).map(|_| length(only(table)))
    };
    assert_eq!(load(20_000).unwrap(), 20_000);
    assert!(load(5_000_000).unwrap_err().to_string().contains("too much for the stack"));
}
