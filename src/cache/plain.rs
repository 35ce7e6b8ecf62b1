//! The insert of a generational cache that has no feature in use.
//!
//! It takes the same engine steps as the general path in `core`. Without the hooks between them it
//! stays in registers, and is about twice as fast.

use std::hash::{BuildHasher, Hash};

use super::Cache;
use super::core::{Core, Entry, Fresh, View};
use crate::engine::Linked;
use crate::store::Store;

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    #[inline]
    pub(super) fn insert_if(&self, key: K, value: V, overwrite: bool) -> bool {
        if self.core.plain {
            self.core.insert_plain(key, value, overwrite)
        } else {
            self.core.insert_hooked(key, value, overwrite)
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    #[inline(never)]
    fn insert_hooked(&self, key: K, value: V, overwrite: bool) -> bool {
        self.insert(key, value, overwrite)
    }

    /// Goes on along the general path.
    #[inline(never)]
    fn put_hooked<'g>(
        &self,
        view: View<'g, K, V, S>,
        hash: u64,
        fresh: Fresh<'g, K, V, S>,
        overwrite: bool,
    ) -> bool {
        self.on_write(view, Some(hash), |key| *key == fresh.pair().0);
        self.put(view, hash, fresh, overwrite)
    }

    #[inline(never)]
    fn insert_plain(&self, key: K, value: V, overwrite: bool) -> bool {
        let hash = self.engine.hash(&key);
        let call = self.engine.enter();
        self.put_plain(call.view(), hash, key, value, overwrite)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put_plain(
        &self,
        view: View<'_, K, V, S>,
        hash: u64,
        key: K,
        value: V,
        overwrite: bool,
    ) -> bool {
        // Loads and lifetimes need no setting, so they may start on any cache.
        let hooked = self.flights.get().is_some()
            || view.state().timers.is_set(view)
            || self.engine.capacity() < 2;
        view.prefetch(hash);
        let mut fresh = view.call().prepare(key, value, false);
        if hooked {
            return self.put_hooked(view, hash, fresh, overwrite);
        }
        loop {
            let mut old;
            (old, fresh) = match view.link(hash, fresh, || Some(view.recent())) {
                Linked::New(new) => {
                    self.admit_plain(new, hash);
                    return true;
                }
                Linked::Taken(old, fresh) => (old, fresh),
                Linked::Withdrawn(fresh) | Linked::Cleared(fresh) => {
                    return self.put_hooked(view, hash, fresh, overwrite);
                }
            };
            if old.is_wide() {
                return self.put_hooked(view, hash, fresh, overwrite);
            }
            if !overwrite {
                return false;
            }
            match old.replace(fresh, |_| view.recent()) {
                Ok(new) if new.mark() != old.mark() => view.stale_gone(hash, new),
                Ok(_) => {}
                Err(back) => {
                    fresh = back;
                    continue;
                }
            }
            return false;
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn admit_plain(&self, new: Entry<'_, K, V, S>, hash: u64) {
        let view = new.view();
        let mut near = hash;
        let victim = view.admit(
            #[cfg_attr(not(debug_assertions), inline(always))]
            || {
                let victim;
                (victim, near) = view.evict_stale(Some(new))?;
                Some(victim)
            },
        );
        if victim.is_some() {
            view.stale_gone(near, new);
        } else if view.is_full() {
            new.apart(|new| new.view().settle(Some(new)));
        }
        if view.count_now() > self.engine.capacity() {
            new.apart(|new| self.fit(new, None));
        }
    }
}
