//! Snapshots, through the public API.
#![cfg(feature = "snapshot")]

mod caches;
mod damage;
mod files;
mod format;
mod types;

use std::collections::BTreeMap;
use std::hash::Hash;

use gentab::Table;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// What a key or value needs in these tests.
trait Item: Serialize + DeserializeOwned + Clone + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + Clone + Send + Sync + 'static> Item for T {}

fn table_of<K: Item + Hash + Eq, V: Item>(
    entries: impl IntoIterator<Item = (K, V)>,
) -> Table<K, V> {
    let table = Table::new();
    for (key, value) in entries {
        table.insert(key, value);
    }
    table
}

fn bytes_of<K: Item + Hash + Eq, V: Item>(entries: impl IntoIterator<Item = (K, V)>) -> Vec<u8> {
    let mut bytes = Vec::new();
    table_of(entries).save_to(&mut bytes).unwrap();
    bytes
}

fn contents<K: Item + Hash + Ord, V: Item>(table: &Table<K, V>) -> BTreeMap<K, V> {
    table.iter().collect()
}
