//! The calls that tables and caches share, written once over the few steps in which they differ.

use std::hash::{BuildHasher, Hash};

use crate::engine::{Engine, Entry, Fresh, Notice, View};
use crate::{Change, Counter, CounterError, Lookup, Outcome};

pub(crate) type ViewOf<'g, T> =
    View<'g, <T as Store>::Key, <T as Store>::Value, <T as Store>::Hasher, <T as Store>::State>;
pub(crate) type EntryOf<'g, T> =
    Entry<'g, <T as Store>::Key, <T as Store>::Value, <T as Store>::Hasher, <T as Store>::State>;
pub(crate) type FreshOf<'g, T> =
    Fresh<'g, <T as Store>::Key, <T as Store>::Value, <T as Store>::Hasher, <T as Store>::State>;

/// The entry that a key has already, and the fresh one that was therefore not added.
pub(crate) type Taken<'g, T> = (EntryOf<'g, T>, FreshOf<'g, T>);

/// Whether a write over an entry counts as a use of it.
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

    /// Whether callers may see `entry`. If not, it has been removed.
    fn is_live(&self, entry: EntryOf<'_, Self>) -> bool;

    /// Turns what the engine found into what a read returns, and counts that as a use.
    fn on_read<'g>(&self, found: Option<EntryOf<'g, Self>>) -> Option<&'g Self::Value>;

    /// Whether reads are commonly routine.
    fn has_routine(&self) -> bool;

    /// Whether [`on_read`](Self::on_read) would only hand out the value. Asked only if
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
        self.engine().pin().view().finish_resize();
        self.engine().reclaim(true);
    }

    /// `entry` if it is live, or else the live entry that its key has now. An entry may be overwritten
    /// in time and found expired afterwards, though its key was never absent.
    #[inline]
    fn live<'g>(&self, mut entry: EntryOf<'g, Self>) -> Option<EntryOf<'g, Self>> {
        while !self.is_live(entry) {
            entry = entry.view().find(entry.hash(), |heir| heir.key() == entry.key())?;
        }
        Some(entry)
    }

    /// The value of `key`, if a routine read settles it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get_quickly<'g, Q>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        key: &Q,
    ) -> Option<Option<&'g Self::Value>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        let found = view.find_quickly(hash, |other| other.is_found_by(key))?;
        self.is_routine(found).then(|| found.map(|entry| entry.value()))
    }

    #[inline(never)]
    fn get_fully<'g, Q>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        key: &Q,
    ) -> Option<&'g Self::Value>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        self.on_read(view.find(hash, |entry| entry.key().is_found_by(key)))
    }

    /// The value of `key`, as a read that counts as a use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get<'g, Q>(&self, view: ViewOf<'g, Self>, key: &Q) -> Option<&'g Self::Value>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let hash = self.engine().hash(key);
        let routine = if self.has_routine() { self.get_quickly(view, hash, key) } else { None };
        routine.unwrap_or_else(|| self.get_fully(view, hash, key))
    }

    /// [`get`](Self::get) with a pin of its own. A routine read calls nothing, and so stays in
    /// registers; any other starts over.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<Q, R>(&self, key: &Q, mut f: impl FnOnce(&Self::Value) -> R) -> Option<R>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let hash = self.engine().hash(key);
        if let Some(notice) = self.has_routine().then(Notice::post).flatten() {
            let routine = self.engine().under(
                notice,
                #[cfg_attr(not(debug_assertions), inline(always))]
                |view| match self.get_quickly(view, hash, key) {
                    Some(value) => Ok(value.map(f)),
                    None => Err(f),
                },
            );
            f = match routine {
                Ok(result) => return result,
                Err(f) => f,
            };
        }
        self.read_fully(hash, key, f)
    }

    #[inline(never)]
    fn read_fully<Q, R>(&self, hash: u64, key: &Q, f: impl FnOnce(&Self::Value) -> R) -> Option<R>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        self.engine().briefly(|view| self.get_fully(view, hash, key).map(f))
    }

    /// What `f` makes of the value of `key`, without a use.
    #[inline]
    fn look<Q, R>(&self, key: &Q, f: impl FnOnce(&Self::Value) -> R) -> Option<R>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let hash = self.engine().hash(key);
        self.engine().briefly(|view| self.peek(view, hash, key).map(|entry| f(entry.value())))
    }

    /// The entry of `key`, without a use.
    #[inline]
    fn peek<'g, Q>(&self, view: ViewOf<'g, Self>, hash: u64, key: &Q) -> Option<EntryOf<'g, Self>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        self.live(view.find(hash, |entry| entry.key().is_found_by(key))?)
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
        let pin = self.engine().pin();
        let view = pin.view();
        let hash = self.announce(view, &key);
        self.put(view, hash, self.prepare(view, (key, value), None), overwrite)
    }

    /// Stores `fresh`, and tells whether its key was new.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn put<'g>(
        &self,
        view: ViewOf<'g, Self>,
        hash: u64,
        mut fresh: FreshOf<'g, Self>,
        overwrite: bool,
    ) -> bool {
        loop {
            let Err((old, back)) = self.add(view, hash, fresh) else { return true };
            fresh = back;
            if self.is_live(old) {
                if !overwrite {
                    return false;
                }
                let Err(back) = self.swap(old, fresh, Usage::Used) else { return false };
                fresh = back;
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
        let pin = self.engine().pin();
        let view = pin.view();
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
        let pin = self.engine().pin();
        let view = pin.view();
        let hash = self.announce(view, &key);
        loop {
            let old = self.peek(view, hash, &key);
            match (decide(old.map(|old| old.value())), old) {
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
        let pin = self.engine().pin();
        let view = pin.view();
        let hash = self.announce(view, key);
        loop {
            let old = self.peek(view, hash, key).ok_or(CounterError::NotFound)?;
            let sum = old.value().plus(delta)?;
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
        let pin = self.engine().pin();
        let view = pin.view();
        let hash = self.announce(view, key);
        loop {
            let entry = self.peek(view, hash, key)?;
            let verdict = judge(entry.value())?;
            if self.discard(entry) {
                return Some(verdict);
            }
        }
    }

    /// Visits every live entry in no particular order, with a pin for each segment.
    fn for_each(&self, mut visit: impl FnMut(EntryOf<'_, Self>)) {
        let mut from = Some(0);
        while let Some(hash) = from {
            from = self.engine().pin().view().scan(hash, 64, |entry| {
                if let Some(entry) = self.live(entry) {
                    visit(entry);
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
        self.on_write(self.engine().pin().view(), None, &suspect);
        let mut removed = 0;
        self.for_each(|entry| {
            let picked = suspect(entry.key()) && condemn(entry.key(), entry.value());
            removed += usize::from(picked && self.discard(entry));
        });
        removed
    }
}
