//! The calls that tables and caches share, written once over the few steps in which they differ.

use std::hash::{BuildHasher, Hash};

use crate::engine::{Engine, Entry, Fresh, Held, View};
use crate::{Change, Counter, CounterError, Lookup, Outcome};

pub(crate) type ViewOf<'g, T> =
    View<'g, <T as Store>::Key, <T as Store>::Value, <T as Store>::Hasher, <T as Store>::State>;
pub(crate) type EntryOf<'g, T> =
    Entry<'g, <T as Store>::Key, <T as Store>::Value, <T as Store>::Hasher, <T as Store>::State>;
pub(crate) type FreshOf<'g, T> =
    Fresh<'g, <T as Store>::Key, <T as Store>::Value, <T as Store>::Hasher, <T as Store>::State>;

/// A fresh entry that was not added, after the one that its key has already. Without that, the
/// contents were cleared, and the caller needs a new view.
pub(crate) type Taken<'g, T> = (Option<EntryOf<'g, T>>, FreshOf<'g, T>);

/// A live entry, and its value.
pub(crate) type Found<'g, T> = (EntryOf<'g, T>, Held<'g, <T as Store>::Value>);

/// Whether a look at an entry, or a write over it, counts as a use of it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Usage {
    Used,
    Untouched,
}

pub(crate) trait Store: Sized {
    type Key: Hash + Eq;
    type Value;
    type Hasher: BuildHasher;
    type State: Default;

    fn engine(&self) -> &Engine<Self::Key, Self::Value, Self::Hasher, Self::State>;

    /// `entry` if callers may see it. If not, it has been removed, and the answer is the live entry that
    /// its key has now: one may be overwritten in time and found expired afterwards.
    fn live<'g>(&self, entry: EntryOf<'g, Self>, usage: Usage) -> Option<EntryOf<'g, Self>>;

    /// Counts a read that found this entry, or none, as a use.
    fn on_read(&self, found: Option<EntryOf<'_, Self>>);

    /// Whether reads are commonly routine.
    fn has_routine(&self) -> bool;

    /// Whether [`live`](Self::live) and [`on_read`](Self::on_read) would do nothing. Asked only if
    /// [`has_routine`](Self::has_routine), and calls no other code.
    fn is_routine(&self, found: Option<EntryOf<'_, Self>>) -> bool;

    /// Called before any write to the keys of `hash` that `matches`; with `None`, of any hash.
    fn on_write(
        &self,
        view: ViewOf<'_, Self>,
        hash: Option<u64>,
        matches: impl Fn(&Self::Key) -> bool,
    );

    /// Makes an entry with the default lifetime, or with the one that it inherits.
    fn prepare<'g>(
        &self,
        view: ViewOf<'g, Self>,
        pair: (Self::Key, Self::Value),
        inherit: Option<(EntryOf<'g, Self>, Usage)>,
    ) -> FreshOf<'g, Self>;

    /// Adds a new key.
    fn add<'g>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        fresh: FreshOf<'g, Self>,
    ) -> Result<(), Taken<'g, Self>>;

    /// Puts `fresh` in the place of `old`, if that is still there.
    fn swap<'g>(
        &self,
        old: EntryOf<'g, Self>,
        fresh: FreshOf<'g, Self>,
        usage: Usage,
    ) -> Result<(), FreshOf<'g, Self>>;

    /// Removes `entry` at a caller's wish, if it is still there.
    fn discard(&self, entry: EntryOf<'_, Self>) -> bool;

    fn clear(&self);

    fn reclaim(&self) {
        self.engine().enter().view().finish_resize();
        self.engine().reclaim(true);
    }

    /// Whether `entry` itself is [`live`](Self::live).
    #[inline]
    fn is_live(&self, entry: EntryOf<'_, Self>) -> bool {
        self.live(entry, Usage::Untouched).is_some_and(|live| live.is(&entry))
    }

    /// [`live`](Self::live), with the value held.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn hold<'g>(&self, mut entry: EntryOf<'g, Self>, usage: Usage) -> Option<Found<'g, Self>> {
        loop {
            entry = self.live(entry, usage)?;
            match entry.hold() {
                Some(value) => return Some((entry, value)),
                None => entry = entry.apart(successor)?,
            }
        }
    }

    /// The entry of `key`, if a routine read settles it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get_quickly<'g, Q>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        key: &Q,
    ) -> Option<Option<EntryOf<'g, Self>>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        let found = view.find_quickly(hash, |other| other.is_found_by(key))?;
        self.is_routine(found).then_some(found)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get_fully<'g, Q>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        key: &Q,
    ) -> Option<Found<'g, Self>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        let found = self.fetch(view, hash, key, Usage::Used);
        self.on_read(found.as_ref().map(|found| found.0));
        found
    }

    /// The value of `key` under a pin, as a read that counts as a use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get_pinned<'g, Q>(&self, view: ViewOf<'g, Self>, key: &Q) -> Option<&'g Self::Value>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let hash = self.engine().hash(key);
        match self.has_routine().then(|| self.get_quickly(view, hash, key)).flatten() {
            Some(found) => found.map(|entry| entry.value()),
            None => self.get_pinned_fully(view, hash, key),
        }
    }

    #[inline(never)]
    fn get_pinned_fully<'g, Q>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        key: &Q,
    ) -> Option<&'g Self::Value>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        self.get_fully(view, hash, key).map(|(entry, _)| entry.value())
    }

    /// What `f` makes of the value of `key`, as a use. A routine read calls nothing, and so stays in
    /// registers; any other starts over.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<Q, R>(&self, key: &Q, f: impl FnOnce(&Self::Value) -> R) -> Option<R>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let hash = self.engine().hash(key);
        if self.has_routine() {
            if let Some(call) = self.engine().enter_quickly() {
                match self.get_quickly(call.view(), hash, key) {
                    Some(None) => return None,
                    Some(Some(entry)) => {
                        if let Some(value) = entry.hold_quickly() {
                            return Some(f(&value));
                        }
                    }
                    None => {}
                }
            }
        }
        self.read_fully(hash, key, f)
    }

    #[inline(never)]
    fn read_fully<Q, R>(&self, hash: u64, key: &Q, f: impl FnOnce(&Self::Value) -> R) -> Option<R>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        let call = self.engine().enter();
        self.get_fully(call.view(), hash, key).map(|(_, value)| f(&value))
    }

    /// What `f` makes of the value of `key`, without a use.
    #[inline]
    fn look<Q, R>(&self, key: &Q, f: impl FnOnce(&Self::Value) -> R) -> Option<R>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let (hash, call) = (self.engine().hash(key), self.engine().enter());
        self.fetch(call.view(), hash, key, Usage::Untouched).map(|(_, value)| f(&value))
    }

    #[inline]
    fn contains<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let (hash, call) = (self.engine().hash(key), self.engine().enter());
        self.peek(call.view(), hash, key).is_some()
    }

    /// The entry and the value of `key`. The policy hears nothing of it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn fetch<'g, Q>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        key: &Q,
        usage: Usage,
    ) -> Option<Found<'g, Self>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        self.hold(view.find(hash, |entry| entry.key().is_found_by(key))?, usage)
    }

    /// The entry of `key`, without a use.
    #[inline]
    fn peek<'g, Q>(&self, view: ViewOf<'g, Self>, hash: u64, key: &Q) -> Option<EntryOf<'g, Self>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        self.live(view.find(hash, |entry| entry.key().is_found_by(key))?, Usage::Untouched)
    }

    /// The hash of a key that is about to be written.
    #[inline]
    fn announce<Q>(&self, view: ViewOf<'_, Self>, key: &Q) -> u64
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let hash = self.engine().hash(key);
        self.on_write(view, Some(hash), |other| other.is_found_by(key));
        hash
    }

    #[inline]
    fn insert(&self, key: Self::Key, value: Self::Value, overwrite: bool) -> bool {
        let call = self.engine().enter();
        let view = call.view();
        let hash = self.announce(view, &key);
        self.put(view, hash, self.prepare(view, (key, value), None), overwrite)
    }

    /// Stores `fresh`, and tells whether its key was new.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put<'g>(
        &self,
        mut view: ViewOf<'g, Self>,
        hash: u64,
        mut fresh: FreshOf<'g, Self>,
        overwrite: bool,
    ) -> bool {
        loop {
            let Err((old, back)) = self.add(view, hash, fresh) else { return true };
            fresh = back;
            match old {
                None => view = view.call().view(),
                Some(old) if !self.is_live(old) => {}
                Some(_) if !overwrite => return false,
                Some(old) => {
                    let Err(back) = self.swap(old, fresh, Usage::Used) else { return false };
                    fresh = back;
                }
            }
        }
    }

    /// Writes `pair` over `old`, keeping its lifetime, or as a new key. Hands `pair` back if the
    /// key has changed since `old` was looked up.
    #[inline]
    fn write<'g>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        old: Option<EntryOf<'g, Self>>,
        pair: (Self::Key, Self::Value),
        usage: Usage,
    ) -> Result<(), (Self::Key, Self::Value)> {
        let fresh = self.prepare(view, pair, old.map(|old| (old, usage)));
        let written = match old {
            Some(old) => self.swap(old, fresh, usage),
            None => self.add(view, hash, fresh).map_err(|(_, fresh)| fresh),
        };
        written.map_err(Fresh::into_pair)
    }

    fn replace(&self, key: Self::Key, value: Self::Value) -> bool {
        let call = self.engine().enter();
        let view = call.view();
        let hash = self.announce(view, &key);
        let mut pair = (key, value);
        while let Some(old) = self.peek(view, hash, &pair.0) {
            let Err(back) = self.write(view, hash, Some(old), pair, Usage::Untouched) else {
                return true;
            };
            pair = back;
        }
        false
    }

    fn compute(
        &self,
        mut key: Self::Key,
        mut decide: impl FnMut(Option<&Self::Value>) -> Change<Self::Value>,
    ) -> Outcome {
        let call = self.engine().enter();
        let hash = self.announce(call.view(), &key);
        loop {
            let view = call.view();
            let (old, value) = self.fetch(view, hash, &key, Usage::Untouched).unzip();
            let change = decide(value.as_deref());
            drop(value);
            match (change, old) {
                (Change::Keep, _) | (Change::Remove, None) => return Outcome::Unchanged,
                (Change::Remove, Some(old)) if self.discard(old) => return Outcome::Removed,
                (Change::Remove, Some(_)) => {}
                (Change::Put(value), _) => {
                    match self.write(view, hash, old, (key, value), Usage::Used) {
                        Ok(()) if old.is_some() => return Outcome::Replaced,
                        Ok(()) => return Outcome::Inserted,
                        Err(pair) => key = pair.0,
                    }
                }
            }
        }
    }

    fn add_to<Q>(&self, key: &Q, delta: i128) -> Result<Self::Value, CounterError>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q> + Clone,
        Self::Value: Counter,
    {
        let call = self.engine().enter();
        let view = call.view();
        let hash = self.announce(view, key);
        loop {
            let found = self.fetch(view, hash, key, Usage::Untouched);
            let (old, value) = found.ok_or(CounterError::NotFound)?;
            let sum = value.plus(delta)?;
            drop(value);
            if self
                .write(view, hash, Some(old), (old.key().clone(), sum.clone()), Usage::Used)
                .is_ok()
            {
                return Ok(sum);
            }
        }
    }

    /// Removes `key` if `judge` makes something of its value. `judge` comes first, so that a panic
    /// in it loses nothing.
    #[inline]
    fn remove_with<Q, R>(
        &self,
        key: &Q,
        mut judge: impl FnMut(&Self::Value) -> Option<R>,
    ) -> Option<R>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let call = self.engine().enter();
        let view = call.view();
        let hash = self.announce(view, key);
        loop {
            let (entry, value) = self.fetch(view, hash, key, Usage::Untouched)?;
            let verdict = judge(&value)?;
            if self.discard(entry) {
                return Some(verdict);
            }
        }
    }

    /// Visits every live entry and its value in no particular order, with a call for each segment.
    fn for_each(&self, mut visit: impl FnMut(EntryOf<'_, Self>, &Self::Value)) {
        let mut from = Some(0);
        while let Some(hash) = from {
            from = self.engine().enter().view().scan(hash, 64, |entry| {
                if let Some((entry, value)) = self.hold(entry, Usage::Untouched) {
                    visit(entry, &value);
                }
            });
        }
    }

    /// Removes the entries whose key is `suspect` and that `condemn` then picks, and counts them.
    fn remove_where(
        &self,
        suspect: impl Fn(&Self::Key) -> bool,
        mut condemn: impl FnMut(&Self::Key, &Self::Value) -> bool,
    ) -> usize {
        self.on_write(self.engine().enter().view(), None, &suspect);
        let mut removed = 0;
        self.for_each(|entry, value| {
            let picked = suspect(entry.key()) && condemn(entry.key(), value);
            removed += usize::from(picked && self.discard(entry));
        });
        removed
    }
}

/// The entry that the key of `entry` has now.
pub(crate) fn successor<'g, K: Hash + Eq, V, S: BuildHasher, X>(
    entry: Entry<'g, K, V, S, X>,
) -> Option<Entry<'g, K, V, S, X>> {
    entry.view().find(entry.hash(), |other| other.key() == entry.key())
}
