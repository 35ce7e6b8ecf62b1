//! Lifetimes of entries, and the calls that deal with them.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use super::Cache;
use super::clock::{nanos, system_time};
use super::core::{Core, Entry};
use super::events::Cause;
use crate::Lookup;
use crate::store::{Store, Usage, successor};
use crate::sync::{AtomicU64, Relaxed};

/// The deadline, or the duration, that is never reached.
pub(crate) const NEVER: u64 = u64::MAX;

/// How long an entry lives. It takes the place of both of the cache's defaults.
///
/// ```
/// use std::time::Duration;
/// use gentab::{Cache, Expiry};
///
/// let (hour, minute) = (Duration::from_secs(3600), Duration::from_secs(60));
/// let cache = Cache::new(100);
/// // Gone after an hour, or after ten minutes without a use.
/// cache.insert_with_expiry("session", 1, Expiry::after(hour).or_idle(10 * minute));
/// assert!(cache.contains_key("session"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expiry {
    pub(crate) live: u64,
    pub(crate) idle: u64,
}

impl Expiry {
    /// The entry does not expire.
    pub const NEVER: Self = Self { live: NEVER, idle: NEVER };

    /// The entry expires this long after it is written. With zero it is expired at once.
    #[must_use]
    pub fn after(time_to_live: Duration) -> Self {
        Self { live: nanos(time_to_live), idle: NEVER }
    }

    /// The entry expires this many seconds after it is written. **Zero means never**, as in
    /// memcached, and unlike in [`after`](Self::after).
    #[must_use]
    pub fn from_secs(seconds: u64) -> Self {
        if seconds == 0 { Self::NEVER } else { Self::after(Duration::from_secs(seconds)) }
    }

    /// The entry also expires when it has gone unused for this long.
    #[must_use]
    pub fn or_idle(self, time_to_idle: Duration) -> Self {
        Self { idle: nanos(time_to_idle), ..self }
    }
}

/// What is left of an entry's lifetime, from [`Cache::remaining`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Remaining {
    /// It expires after this long, unless a use puts off its idle deadline.
    For(Duration),
    /// It does not expire.
    Forever,
}

/// An entry's last notes, in nanoseconds of the cache's clock.
#[derive(Clone, Copy)]
pub(crate) struct Lifetime {
    /// When it expires as things stand. The only note that changes: uses raise it up to `limit`, and
    /// zero closes it for good.
    pub(crate) deadline: u64,
    /// The time-to-live deadline.
    pub(crate) limit: u64,
    /// How far a use puts the deadline off.
    pub(crate) idle: u64,
}

impl Lifetime {
    pub(super) const NOTES: usize = 3;

    #[inline]
    fn notes(notes: &[AtomicU64]) -> &[AtomicU64; Self::NOTES] {
        notes.last_chunk().expect("a wide entry has a lifetime")
    }

    /// The lifetime of `entry`, if it has one.
    #[inline]
    pub(crate) fn of<K, V, S>(entry: Entry<'_, K, V, S>) -> Option<Self> {
        entry.is_wide().then(|| {
            let [deadline, limit, idle] = Self::notes(entry.notes());
            Self {
                deadline: deadline.load(Relaxed),
                limit: limit.load(Relaxed),
                idle: idle.load(Relaxed),
            }
        })
    }

    pub(super) fn write(self, notes: &[AtomicU64]) {
        for (note, word) in Self::notes(notes).iter().zip([self.deadline, self.limit, self.idle]) {
            note.store(word, Relaxed);
        }
    }

    #[inline]
    fn used_at(self, now: u64) -> Self {
        Self { deadline: now.saturating_add(self.idle).min(self.limit).max(self.deadline), ..self }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// The time, which is always before [`NEVER`].
    #[inline]
    pub(crate) fn now(&self) -> u64 {
        nanos(self.clock.as_ref().map_or_else(system_time, |clock| clock.now())).min(NEVER - 1)
    }

    #[inline]
    pub(super) fn lifetime_from_now(&self, expiry: Expiry) -> Option<Lifetime> {
        (expiry != Expiry::NEVER).then(|| {
            let now = self.now();
            Lifetime { deadline: 0, limit: now.saturating_add(expiry.live), idle: expiry.idle }
                .used_at(now)
        })
    }

    /// The lifetime of an entry that takes the place of `old`.
    #[inline]
    pub(super) fn inherited(&self, old: Entry<'_, K, V, S>, usage: Usage) -> Option<Lifetime> {
        if usage == Usage::Used && Lifetime::of(old)?.idle != NEVER {
            // The use goes to `old` first, so that readers agree on whether it came in time. If it
            // did not, `old` is gone, and the write starts over.
            self.expire_if_due(old, usage);
        }
        Lifetime::of(old)
    }

    /// Whether `entry` has expired. If not, a use puts off its idle deadline.
    #[inline]
    pub(super) fn has_expired(&self, entry: Entry<'_, K, V, S>, usage: Usage) -> bool {
        let Some(mut lifetime) = Lifetime::of(entry) else { return false };
        let now = self.now();
        loop {
            let expired = now >= lifetime.deadline;
            let next = match usage {
                _ if lifetime.idle == NEVER => return expired,
                // Closed, so that a use that read the clock earlier cannot bring it back.
                _ if expired => 0,
                Usage::Used => lifetime.used_at(now).deadline,
                Usage::Untouched => return false,
            };
            if next == lifetime.deadline {
                return expired;
            }
            let deadline = &Lifetime::notes(entry.notes())[0];
            match deadline.compare_exchange(lifetime.deadline, next, Relaxed, Relaxed) {
                Ok(_) => return expired,
                Err(other) => lifetime.deadline = other,
            }
        }
    }

    /// Removes `entry` if it has expired, and tells whether it had.
    pub(super) fn expire_if_due(&self, entry: Entry<'_, K, V, S>, usage: Usage) -> bool {
        !self.unexpired(entry, usage).is_some_and(|live| live.is(&entry))
    }

    /// `entry` unless it has expired. If it was overwritten before the clock was read, its key may
    /// never have been absent, so the answer is then its heir.
    #[inline]
    pub(super) fn unexpired<'g>(
        &self,
        mut entry: Entry<'g, K, V, S>,
        usage: Usage,
    ) -> Option<Entry<'g, K, V, S>> {
        while self.has_expired(entry, usage) {
            if self.remove(entry, Cause::Expired) {
                return None;
            }
            entry = successor(entry)?;
        }
        Some(entry)
    }

    /// `insert`, with this lifetime in place of the default.
    pub(crate) fn insert_with(&self, key: K, value: V, lifetime: Option<Lifetime>) -> bool {
        let call = self.engine.enter();
        let view = call.view();
        let hash = self.announce(view, &key);
        self.put(view, hash, self.prepare_with(view, (key, value), lifetime), true)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// [`insert`](Self::insert), with `expiry` in place of the cache's defaults. Works on any cache.
    pub fn insert_with_expiry(&self, key: K, value: V, expiry: Expiry) -> bool {
        self.core.insert_with(key, value, self.core.lifetime_from_now(expiry))
    }

    /// Short for [`insert_with_expiry`](Self::insert_with_expiry) with [`Expiry::after`].
    ///
    /// With a zero duration the entry is expired at once, unlike with [`Expiry::from_secs`].
    ///
    /// ```
    /// use std::time::Duration;
    ///
    /// let cache = gentab::Cache::new(100);
    /// cache.insert_with_ttl("code", 1234, Duration::from_secs(300));
    /// assert_eq!(cache.get("code"), Some(1234));
    /// cache.insert_with_ttl("code", 5678, Duration::ZERO);
    /// assert_eq!(cache.get("code"), None);
    /// ```
    pub fn insert_with_ttl(&self, key: K, value: V, time_to_live: Duration) -> bool {
        self.insert_with_expiry(key, value, Expiry::after(time_to_live))
    }

    /// How long `key` has left, if it is present. This is not a use.
    #[doc(alias = "ttl")]
    pub fn remaining<Q: Hash + ?Sized>(&self, key: &Q) -> Option<Remaining>
    where
        K: Lookup<Q>,
    {
        let call = self.core.engine.enter();
        let entry = self.core.peek(call.view(), self.core.engine.hash(key), key)?;
        Some(match Lifetime::of(entry).map_or(NEVER, |lifetime| lifetime.deadline) {
            NEVER => Remaining::Forever,
            at => Remaining::For(Duration::from_nanos(at.saturating_sub(self.core.now()))),
        })
    }

    /// Gives `key` a new lifetime from now, and returns whether it was present.
    ///
    /// Entries never change in place, so the key and the value are cloned into a new one. This is not
    /// a use, and a listener hears nothing of it.
    #[doc(alias("touch", "expire"))]
    pub fn set_expiry<Q: Hash + ?Sized>(&self, key: &Q, expiry: Expiry) -> bool
    where
        K: Lookup<Q> + Clone,
        V: Clone,
    {
        let core = self.store();
        let (call, hash) = (core.engine.enter(), core.engine.hash(key));
        let view = call.view();
        while let Some((mut old, value)) = core.fetch(view, hash, key, Usage::Untouched) {
            let pair = (old.key().clone(), value.clone());
            drop(value);
            let fresh = core.prepare_with(view, pair, core.lifetime_from_now(expiry));
            if let Ok(new) = core.exchange(&mut old, fresh, Usage::Untouched) {
                core.fit_weight(view, Some(new));
                return true;
            }
        }
        false
    }

    /// Purges every expired entry, in time proportional to their number, and drops what no reader
    /// can still see. With an ordered policy it also applies the pending accesses.
    ///
    /// Reads remove the expired entries that they meet, and inserts purge a few in passing, so only
    /// an idle cache needs this. A [`Janitor`](super::Janitor) calls it for you. A deadline that was
    /// put off or removed costs one look when its old time comes, and what another thread is purging
    /// just then is left to that thread.
    #[doc(alias = "run_pending_tasks")]
    pub fn maintain(&self) {
        self.core.maintain();
    }
}
