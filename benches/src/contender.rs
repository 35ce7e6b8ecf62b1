//! The caches and maps under test. All use one hasher, and are told their size beforehand where
//! they can use it.

use std::collections::HashMap;
use std::fmt;
use std::hash::BuildHasher;
use std::num::NonZeroUsize;
use std::str::FromStr;
use std::sync::{Mutex, RwLock};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use dashmap::DashMap;
use gentab::{Cache, Loader, LoadingCache, Policy, Table};
use lru::LruCache;
use quick_cache::UnitWeighter;

use crate::store::misses;
use crate::{Load, Payload, Store};

/// The hasher of every contender, and gentab's default.
pub type Hasher = gentab::DefaultState;

/// `Cache::new` and its peers.
pub const CACHES: &[&str] = &["gentab", "mutex-lru", "sharded-lru", "quick_cache", "scc", "moka"];

/// `Table` and its peers.
pub const MAPS: &[&str] = &["table", "papaya", "dashmap"];

/// Locks of the sharded LRU: eight for each thread of the widest standard run.
const SHARDS: usize = 64;

/// Longer than any run: entries pay for a deadline, and none expires.
pub(crate) const TIME_TO_LIVE: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug)]
enum Kind {
    Gentab,
    GentabPinned,
    GentabTtl,
    GentabLoading,
    GentabLoader,
    GentabLoaded,
    GentabPolicy(Policy),
    MutexLru,
    ShardedLru,
    QuickCache,
    Scc,
    Moka,
    MokaTtl,
    Table,
    TablePinned,
    Papaya,
    PapayaPinned,
    DashMap,
    HashMap,
}

/// The contenders other than gentab's policies.
const NAMES: &[(&str, Kind)] = &[
    ("gentab", Kind::Gentab),
    ("gentab-pinned", Kind::GentabPinned),
    ("gentab-ttl", Kind::GentabTtl),
    ("gentab-loading", Kind::GentabLoading),
    ("gentab-loader", Kind::GentabLoader),
    ("gentab-loaded", Kind::GentabLoaded),
    ("mutex-lru", Kind::MutexLru),
    ("sharded-lru", Kind::ShardedLru),
    ("quick_cache", Kind::QuickCache),
    ("scc", Kind::Scc),
    ("moka", Kind::Moka),
    ("moka-ttl", Kind::MokaTtl),
    ("table", Kind::Table),
    ("table-pinned", Kind::TablePinned),
    ("papaya", Kind::Papaya),
    ("papaya-pinned", Kind::PapayaPinned),
    ("dashmap", Kind::DashMap),
    ("hashmap", Kind::HashMap),
];

fn every_contender() -> impl Iterator<Item = Contender> {
    let named = NAMES.iter().map(|&(name, kind)| Contender { name: name.to_owned(), kind });
    named.chain(Policy::ALL.iter().map(|&policy| Contender {
        name: format!("gentab-{policy}"),
        kind: Kind::GentabPolicy(policy),
    }))
}

/// A cache or a map with its settings. It parses from, and prints as, its name.
#[derive(Clone, Debug)]
pub struct Contender {
    name: String,
    kind: Kind,
}

impl FromStr for Contender {
    type Err = anyhow::Error;

    fn from_str(name: &str) -> anyhow::Result<Self> {
        every_contender().find(|known| known.name == name).ok_or_else(|| {
            let names: Vec<_> = every_contender().map(|known| known.name).collect();
            anyhow::anyhow!("the contenders are {}", names.join(", "))
        })
    }
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Contender {
    /// The contenders with these names.
    ///
    /// # Panics
    /// If a name is unknown.
    pub fn list(names: &[&str]) -> Vec<Self> {
        let parse = |name: &&str| name.parse().expect("the name is known");
        names.iter().map(parse).collect()
    }

    /// Whether `load` means anything here: a map never evicts, and some variants only read.
    pub fn runs(&self, load: Load) -> bool {
        match self.kind {
            Kind::GentabPinned
            | Kind::GentabLoading
            | Kind::GentabLoader
            | Kind::TablePinned
            | Kind::PapayaPinned
            | Kind::HashMap => {
                matches!(load, Load::Read | Load::Hot)
            }
            Kind::Table | Kind::Papaya | Kind::DashMap => {
                matches!(load, Load::Read | Load::Hot | Load::Update)
            }
            _ => true,
        }
    }

    /// Builds an empty store. A cache holds `capacity` entries; a map ignores it and grows.
    pub fn build<P: Payload>(&self, capacity: usize) -> Box<dyn Store<P>> {
        let hasher = Hasher::default();
        match self.kind {
            Kind::Gentab => Box::new(Cache::new(capacity)),
            Kind::GentabPinned => Box::new(Pinned(Cache::new(capacity))),
            Kind::GentabTtl => {
                Box::new(Cache::builder().capacity(capacity).time_to_live(TIME_TO_LIVE).build())
            }
            Kind::GentabLoading => Box::new(Loading(Cache::new(capacity))),
            Kind::GentabLoader => {
                let loader = Loader::new(|_| Ok(None));
                Box::new(Cache::builder().capacity(capacity).build_loading(loader))
            }
            Kind::GentabLoaded => {
                let cache = Cache::new(capacity);
                _ = cache.try_get_or_insert_with(P::key(0), || Err(()));
                Box::new(cache)
            }
            Kind::GentabPolicy(policy) => {
                Box::new(Cache::builder().capacity(capacity).policy(policy).build())
            }
            Kind::MutexLru => Box::new(mutex_lru(capacity)),
            Kind::ShardedLru => Box::new(ShardedLru {
                shards: [(); SHARDS].map(|()| mutex_lru(capacity.div_ceil(SHARDS)).into()),
                hasher,
            }),
            Kind::QuickCache => Box::new(QuickCache::with(
                capacity,
                capacity as u64,
                UnitWeighter,
                hasher,
                Default::default(),
            )),
            // It rounds up to a power of two, and so holds more than the others.
            Kind::Scc => {
                Box::new(scc::HashCache::with_capacity_and_hasher(capacity, capacity, hasher))
            }
            Kind::Moka => Box::new(moka::<P>(capacity).build_with_hasher(hasher)),
            Kind::MokaTtl => {
                Box::new(moka::<P>(capacity).time_to_live(TIME_TO_LIVE).build_with_hasher(hasher))
            }
            Kind::Table => Box::new(Table::new()),
            Kind::TablePinned => Box::new(Pinned(Table::new())),
            Kind::Papaya => Box::new(papaya::HashMap::with_hasher(hasher)),
            Kind::PapayaPinned => Box::new(Pinned(papaya::HashMap::with_hasher(hasher))),
            Kind::DashMap => Box::new(DashMap::with_hasher(hasher)),
            Kind::HashMap => Box::new(RwLock::new(HashMap::with_hasher(hasher))),
        }
    }
}

/// Implements [`Store`] from a type's three calls, and any loop that it overrides.
macro_rules! store {
    ($type:ty, |$this:ident, $key:ident, $value:ident| {
        get: $get:expr, insert: $insert:expr, len: $len:expr, $($loops:item)*
    }) => {
        impl<P: Payload> Store<P> for $type {
            #[inline]
            fn get(&self, $key: &P::Key) -> Option<P::Value> {
                let $this = self;
                $get
            }

            #[inline]
            fn insert(&self, $key: P::Key, $value: P::Value) {
                let $this = self;
                $insert;
            }

            fn settled_len(&self) -> usize {
                let $this = self;
                $len
            }

            $($loops)*
        }
    };
}

/// Reads a whole batch under one pin.
struct Pinned<T>(T);

/// Implements [`Store`] for a type that has `pin()`, both bare and as [`Pinned`].
macro_rules! pinning_store {
    ($type:ty, |$this:ident, $key:ident, $value:ident| { get: $get:expr, insert: $insert:expr, }) => {
        store!($type, |$this, $key, $value| {
            get: $get,
            insert: $insert,
            len: $this.len(),
        });
        store!(Pinned<$type>, |pinned, key, value| {
            get: Store::<P>::get(&pinned.0, key),
            insert: Store::<P>::insert(&pinned.0, key, value),
            len: pinned.0.len(),
            fn read(&self, keys: &[P::Key]) -> usize {
                let view = self.0.pin();
                misses(keys, |key| view.get(key).cloned())
            }
        });
    };
}

pinning_store!(Cache<P::Key, P::Value, Hasher>, |cache, key, value| {
    get: cache.get(key),
    insert: cache.insert(key, value),
});

pinning_store!(Table<P::Key, P::Value, Hasher>, |table, key, value| {
    get: table.get(key),
    insert: table.insert(key, value),
});

pinning_store!(papaya::HashMap<P::Key, P::Value, Hasher>, |map, key, value| {
    get: map.pin().get(key).cloned(),
    insert: map.pin().insert(key, value),
});

/// Reads through `get_or_insert_with`, which takes its key by value.
struct Loading<T>(T);

store!(Loading<Cache<P::Key, P::Value, Hasher>>, |loading, key, value| {
    get: {
        let mut hit = true;
        let value = loading.0.get_or_insert_with(key.clone(), || {
            hit = false;
            P::value(key)
        });
        hit.then_some(value)
    },
    insert: loading.0.insert(key, value),
    len: loading.0.len(),
});

store!(LoadingCache<P::Key, P::Value, (), Hasher>, |cache, key, value| {
    get: LoadingCache::get(cache, key).ok().flatten(),
    insert: Cache::insert(cache, key, value),
    len: cache.len(),
});

type MutexLru<K, V> = Mutex<LruCache<K, V, Hasher>>;

fn mutex_lru<K: std::hash::Hash + Eq, V>(capacity: usize) -> MutexLru<K, V> {
    let capacity = NonZeroUsize::new(capacity).expect("the capacity is positive");
    Mutex::new(LruCache::with_hasher(capacity, Hasher::default()))
}

store!(MutexLru<P::Key, P::Value>, |lru, key, value| {
    get: lru.lock().unwrap().get(key).cloned(),
    insert: lru.lock().unwrap().put(key, value),
    len: lru.lock().unwrap().len(),
});

struct ShardedLru<K, V> {
    shards: [CachePadded<MutexLru<K, V>>; SHARDS],
    hasher: Hasher,
}

impl<K: std::hash::Hash, V> ShardedLru<K, V> {
    fn shard(&self, key: &K) -> &MutexLru<K, V> {
        &self.shards[(self.hasher.hash_one(key) >> 32) as usize % SHARDS]
    }
}

store!(ShardedLru<P::Key, P::Value>, |lru, key, value| {
    get: Store::<P>::get(lru.shard(key), key),
    insert: Store::<P>::insert(lru.shard(&key), key, value),
    len: lru.shards.iter().map(|shard| shard.lock().unwrap().len()).sum(),
});

type QuickCache<K, V> = quick_cache::sync::Cache<K, V, UnitWeighter, Hasher>;

store!(QuickCache<P::Key, P::Value>, |cache, key, value| {
    get: cache.get(key),
    insert: cache.insert(key, value),
    len: cache.len(),
});

// `read_sync` does not count as a use, and `put_sync` does not overwrite.
store!(scc::HashCache<P::Key, P::Value, Hasher>, |cache, key, value| {
    get: cache.get_sync(key).map(|entry| entry.get().clone()),
    insert: cache.entry_sync(key).put_entry(value),
    len: cache.len(),
});

type MokaBuilder<K, V> = moka::sync::CacheBuilder<K, V, moka::sync::Cache<K, V>>;

pub(crate) fn moka<P: Payload>(capacity: usize) -> MokaBuilder<P::Key, P::Value> {
    MokaBuilder::new(capacity as u64).initial_capacity(capacity)
}

store!(moka::sync::Cache<P::Key, P::Value, Hasher>, |cache, key, value| {
    get: cache.get(key),
    insert: cache.insert(key, value),
    len: {
        cache.run_pending_tasks();
        cache.entry_count() as usize
    },
});

store!(DashMap<P::Key, P::Value, Hasher>, |map, key, value| {
    get: map.get(key).map(|entry| entry.value().clone()),
    insert: map.insert(key, value),
    len: map.len(),
});

// The lock is there to fill the map. A batch of reads takes it once, and then runs on the bare map.
store!(RwLock<HashMap<P::Key, P::Value, Hasher>>, |map, key, value| {
    get: map.read().unwrap().get(key).cloned(),
    insert: map.write().unwrap().insert(key, value),
    len: map.read().unwrap().len(),
    fn read(&self, keys: &[P::Key]) -> usize {
        let map = self.read().unwrap();
        misses(keys, |key| map.get(key).cloned())
    }
});

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Integers, Strings};

    #[test]
    fn every_contender_stores_and_overwrites() {
        for contender in every_contender() {
            let store = contender.build::<Integers>(1000);
            store.insert(1, 10);
            store.insert(1, 11);
            assert_eq!(store.get(&1), Some(11), "{contender}");
            assert_eq!(store.settled_len(), 1, "{contender}");
            assert_eq!(store.read(&[1, 2, 1]), 1, "{contender}");
        }
    }

    #[test]
    fn every_cache_fills_to_about_its_capacity() {
        for contender in every_contender().filter(|contender| contender.runs(Load::Churn)) {
            let store = contender.build::<Strings>(1000);
            store.churn(0..5000);
            let len = store.settled_len();
            assert!((950..=1024).contains(&len), "{contender} holds {len}");
        }
    }
}
