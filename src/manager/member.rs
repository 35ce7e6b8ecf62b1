//! A cache or a table as the manager holds it, whatever its types.

use std::any::{Any, type_name};
use std::hash::Hash;
use std::sync::Arc;

use crate::{AsyncLoadingCache, Cache, LoadingCache, Stats, Table};

/// Whether a name stands for a cache or a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A [`Cache`], with or without a loader.
    Cache,
    /// A [`Table`].
    Table,
}

/// One line of [`CacheManager::list`](super::CacheManager::list).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// The dotted name.
    pub name: String,
    /// Whether it is a cache or a table.
    pub kind: Kind,
    /// The number of entries.
    pub len: usize,
    /// Their total weight. Without a weigher, each weighs one.
    pub weight: u64,
    /// The limit on `len`, if there is one.
    pub capacity: Option<usize>,
    /// The limit on `weight`, if there is one.
    pub max_weight: Option<u64>,
    /// The statistics, if they are switched on.
    pub stats: Option<Stats>,
}

pub(super) trait Member: Any + Send + Sync {
    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync>;

    /// The type, for messages.
    fn label() -> String
    where
        Self: Sized;

    fn summary(&self, name: String) -> Summary;

    fn as_limited(&self) -> Option<&dyn Limited>;

    /// Whether it has a loader.
    fn loads(&self) -> bool {
        false
    }
}

/// The limits of a live cache.
pub(super) trait Limited {
    fn has_weigher(&self) -> bool;

    fn limit_entries(&self, capacity: Option<usize>);

    fn limit_weight(&self, max_weight: Option<u64>);
}

impl<K, V> Member for Cache<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }

    fn label() -> String {
        format!("Cache<{}, {}>", type_name::<K>(), type_name::<V>())
    }

    fn summary(&self, name: String) -> Summary {
        Summary {
            name,
            kind: Kind::Cache,
            len: self.len(),
            weight: self.weight(),
            capacity: Some(self.capacity()).filter(|&limit| limit != usize::MAX),
            max_weight: Some(self.max_weight()).filter(|&limit| limit != u64::MAX),
            stats: self.stats(),
        }
    }

    fn as_limited(&self) -> Option<&dyn Limited> {
        Some(self)
    }
}

macro_rules! loading_members {
    ($($name:ident),*) => {$(
        impl<K, V, E> Member for $name<K, V, E>
        where
            K: Hash + Eq + Send + Sync + 'static,
            V: Send + Sync + 'static,
            E: Send + Sync + 'static,
        {
            fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
                self
            }

            fn label() -> String {
                let types = [type_name::<K>(), type_name::<V>(), type_name::<E>()];
                format!("{}<{}>", stringify!($name), types.join(", "))
            }

            fn summary(&self, name: String) -> Summary {
                Cache::summary(self, name)
            }

            fn as_limited(&self) -> Option<&dyn Limited> {
                Cache::as_limited(self)
            }

            fn loads(&self) -> bool {
                true
            }
        }
    )*};
}

loading_members!(LoadingCache, AsyncLoadingCache);

impl<K: Hash + Eq, V> Limited for Cache<K, V> {
    fn has_weigher(&self) -> bool {
        self.store().hooks.weigher.is_some()
    }

    fn limit_entries(&self, capacity: Option<usize>) {
        self.set_capacity(capacity.unwrap_or(usize::MAX));
    }

    fn limit_weight(&self, max_weight: Option<u64>) {
        // It fails only for want of a weigher, which `configure` reports.
        let _ = self.set_max_weight(max_weight.unwrap_or(u64::MAX));
    }
}

impl<K, V> Member for Table<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }

    fn label() -> String {
        format!("Table<{}, {}>", type_name::<K>(), type_name::<V>())
    }

    fn summary(&self, name: String) -> Summary {
        let len = self.len();
        let (kind, weight) = (Kind::Table, len as u64);
        Summary { name, kind, len, weight, capacity: None, max_weight: None, stats: None }
    }

    fn as_limited(&self) -> Option<&dyn Limited> {
        None
    }
}
