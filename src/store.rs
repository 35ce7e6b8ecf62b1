//! The calls that tables and caches share, written once over the few steps in which they differ.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash};

use crate::compute::{Change, Outcome};
use crate::counter::{Counter, CounterError};
use crate::engine::{Call, Engine, Entry, Fresh, Glimpse, Held, Pin};
use crate::key::Lookup;

pub(crate) type PinOf<'t, T> =
    Pin<'t, <T as Store>::Key, <T as Store>::Value, <T as Store>::Hasher, <T as Store>::State>;

/// A live entry, and its value.
pub(crate) type Found<'g, T> = (Entry<'g>, Held<'g, <T as Store>::Value>);

/// Whether a look at an entry, or a write over it, counts as a use of it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Usage {
    Used,
    Untouched,
}

/// Where a write may go.
#[derive(Clone, Copy)]
pub(crate) enum Target<'a, 'g> {
    /// To a new key, or over whatever the key has.
    Any,
    /// To a new key alone.
    Absent,
    /// The same, and the entry is left here, with its value readable for the rest of the call.
    AbsentAndHeld(&'a Cell<Option<Written<'g>>>),
    /// Over this very entry, whose lifetime it keeps as a rule.
    Over(&'a Entry<'g>, Usage),
}

/// An entry that was linked, or one that a cache has refused.
pub(crate) type Written<'g> = Result<Entry<'g>, Fresh<'g>>;

impl<'g> Target<'_, 'g> {
    /// Hands the entry of a new key to a caller that wants it.
    #[inline]
    pub(crate) fn deliver(self, written: Written<'g>) {
        if let Self::AbsentAndHeld(to) = self {
            to.set(Some(written));
        }
    }
}

pub(crate) trait Store: Sized {
    type Key: Hash + Eq;
    type Value;
    type Hasher: BuildHasher;
    type State;
    /// Says how long a written entry lives.
    type Life: Copy + Default;

    /// As for a new key, also over an entry.
    const ANEW: Self::Life;

    fn engine(&self) -> &Engine<Self::Key, Self::Value, Self::Hasher, Self::State>;

    /// Whether reads are commonly routine.
    fn has_routine(&self) -> bool;

    /// Whether [`live`](Self::live) and [`on_read`](Self::on_read) would only count a read of this
    /// entry. Asked only if [`has_routine`](Self::has_routine), and calls no user code.
    fn is_routine(&self, state: &Self::State, entry: Glimpse<'_>) -> bool;

    /// Counts a routine read that has hit, or missed.
    fn on_routine_read(&self, _hit: bool) {}

    /// `entry` if callers may see it. If not, it has been removed, and the answer is the live entry that
    /// its key has now: one may be overwritten in time and found expired afterwards.
    fn live<'g>(&'g self, entry: Entry<'g>, usage: Usage) -> Option<Entry<'g>>;

    /// Counts a read that found this entry, or none, as a use.
    fn on_read<'g>(&'g self, call: &'g Call<'g>, found: Option<&Entry<'g>>);

    /// Called before any write to the keys of `hash` that `matches`; with `None`, of any hash.
    fn on_write(&self, call: &Call<'_>, hash: Option<u64>, matches: impl Fn(&Self::Key) -> bool);

    /// Stores `pair`, and tells whether its key was new. Hands it back if the key is not as `target`
    /// needs, or the call's contents were cleared.
    fn put<'g>(
        &'g self,
        call: &'g Call<'g>,
        hash: u64,
        pair: (Self::Key, Self::Value),
        target: Target<'_, 'g>,
        life: Self::Life,
    ) -> Result<bool, Fresh<'g>>;

    /// Whether an entry may be replaced by a reload, which a removal must not let win.
    fn reloads(&self) -> bool {
        false
    }

    /// Removes `entry` at a caller's wish, if it is still there.
    fn discard<'g>(&'g self, entry: Entry<'g>) -> bool;

    fn clear(&self);

    fn reclaim(&self) {
        self.engine().enter().finish_resize();
        self.engine().reclaim(true);
    }

    /// [`live`](Self::live), with the value held.
    #[inline]
    fn hold<'g>(&'g self, mut entry: Entry<'g>, usage: Usage) -> Option<Found<'g, Self>> {
        loop {
            entry = self.live(entry, usage)?;
            match self.engine().hold(&entry) {
                Some(value) => return Some((entry, value)),
                None => entry = entry.successor()?,
            }
        }
    }

    /// The entry that the engine has for `key`, live or not.
    #[inline]
    fn find<'g, Q>(&'g self, call: &'g Call<'g>, hash: u64, key: &Q) -> Option<Entry<'g>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        call.find(hash, |entry| self.engine().key(entry).is_found_by(key))
    }

    /// The entry of `key`, without a use.
    #[inline]
    fn peek<'g, Q>(&'g self, call: &'g Call<'g>, hash: u64, key: &Q) -> Option<Entry<'g>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        self.live(self.find(call, hash, key)?, Usage::Untouched)
    }

    /// The entry and the value of `key`.
    #[inline]
    fn fetch<'g, Q>(
        &'g self,
        call: &'g Call<'g>,
        hash: u64,
        key: &Q,
        usage: Usage,
    ) -> Option<Found<'g, Self>>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        let found = self.find(call, hash, key).and_then(|entry| self.hold(entry, usage));
        if usage == Usage::Used {
            self.on_read(call, found.as_ref().map(|(entry, _)| entry));
        }
        found
    }

    /// What `f` makes of the value of `key`, as a use. A routine read calls nothing, and so stays in
    /// registers; any other starts over.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn read<Q, R>(&self, hash: u64, key: &Q, mut f: impl FnOnce(&Self::Value) -> R) -> Option<R>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        if self.has_routine() {
            f = match self.engine().read_quickly(hash, self.routine(key), f) {
                Ok(result) => {
                    self.on_routine_read(result.is_some());
                    return result;
                }
                Err(f) => f,
            };
        }
        self.read_fully(hash, key, Usage::Used, f)
    }

    /// Accepts the entry of `key` if a read of it is routine.
    #[inline]
    fn routine<Q>(&self, key: &Q) -> impl FnOnce(&Self::Key, &Self::State, Glimpse<'_>) -> bool
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        #[cfg_attr(not(debug_assertions), inline(always))]
        move |other, state, entry| self.is_routine(state, entry) && other.is_found_by(key)
    }

    #[inline(never)]
    fn read_fully<Q, R>(
        &self,
        hash: u64,
        key: &Q,
        usage: Usage,
        f: impl FnOnce(&Self::Value) -> R,
    ) -> Option<R>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        self.engine().read(self, |store, call| Some(store.fetch(call, hash, key, usage)?.1), f)
    }

    /// The value of `key` under a pin, as a use.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn get_pinned<'p, Q>(&'p self, pin: &'p PinOf<'_, Self>, key: &Q) -> Option<&'p Self::Value>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let hash = self.engine().hash(key);
        match self.has_routine().then(|| pin.get_quickly(hash, self.routine(key))) {
            Some(Some(value)) => {
                self.on_routine_read(value.is_some());
                value
            }
            _ => self.get_pinned_fully(pin, hash, key, Usage::Used),
        }
    }

    #[inline(never)]
    fn get_pinned_fully<'p, Q>(
        &'p self,
        pin: &'p PinOf<'_, Self>,
        hash: u64,
        key: &Q,
        usage: Usage,
    ) -> Option<&'p Self::Value>
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        let call = pin.enter();
        let (entry, _) = self.fetch(&call, hash, key, usage)?;
        Some(self.engine().pinned(&call, &entry).1)
    }

    #[inline]
    fn contains<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let (hash, call) = (self.engine().hash(key), self.engine().enter());
        self.peek(&call, hash, key).is_some()
    }

    /// Comes before any write to `key`, whose hash is `hash`.
    #[inline]
    fn announce<Q>(&self, call: &Call<'_>, hash: u64, key: &Q)
    where
        Q: ?Sized,
        Self::Key: Lookup<Q>,
    {
        call.prefetch(hash);
        self.on_write(call, Some(hash), |other| other.is_found_by(key));
    }

    /// Stores `pair`, and tells whether its key was new. A function for `life` lets the compiler see the usual.
    #[inline(never)]
    fn insert(
        &self,
        pair: (Self::Key, Self::Value),
        overwrite: bool,
        life: impl Fn() -> Self::Life,
    ) -> bool {
        let (hash, call) = (self.engine().hash(&pair.0), self.engine().enter());
        self.announce(&call, hash, &pair.0);
        let target = if overwrite { Target::Any } else { Target::Absent };
        match self.put(&call, hash, pair, target, life()) {
            Ok(new) => new,
            Err(fresh) => {
                call.is_cleared() && self.insert(self.engine().unprepare(fresh), overwrite, life)
            }
        }
    }

    fn replace(&self, mut pair: (Self::Key, Self::Value)) -> bool {
        let hash = self.engine().hash(&pair.0);
        let call = self.engine().enter();
        self.announce(&call, hash, &pair.0);
        while let Some(old) = self.peek(&call, hash, &pair.0) {
            let target = Target::Over(&old, Usage::Untouched);
            let Err(fresh) = self.put(&call, hash, pair, target, Self::Life::default()) else {
                return true;
            };
            pair = self.engine().unprepare(fresh);
        }
        false
    }

    fn compute(
        &self,
        mut key: Self::Key,
        mut decide: impl FnMut(Option<&Self::Value>) -> Change<Self::Value>,
    ) -> Outcome {
        let hash = self.engine().hash(&key);
        loop {
            let call = self.engine().enter();
            self.announce(&call, hash, &key);
            let (old, value) = self.fetch(&call, hash, &key, Usage::Untouched).unzip();
            let change = decide(value.as_deref());
            drop(value);
            // A key that was absent still is after a `clear`, which the closure itself may have made.
            let renewed = (old.is_none() && call.is_cleared()).then(|| self.engine().enter());
            let call = renewed.as_ref().unwrap_or(&call);
            match (change, old) {
                (Change::Keep, _) | (Change::Remove, None) => return Outcome::Unchanged,
                (Change::Remove, Some(old)) if self.discard(old) => return Outcome::Removed,
                (Change::Remove, Some(_)) => {}
                (Change::Put(value), _) => {
                    let target =
                        old.as_ref().map_or(Target::Absent, |it| Target::Over(it, Usage::Used));
                    match self.put(call, hash, (key, value), target, Self::Life::default()) {
                        Ok(true) => return Outcome::Inserted,
                        Ok(false) => return Outcome::Replaced,
                        Err(fresh) => key = self.engine().unprepare(fresh).0,
                    }
                }
            }
        }
    }

    /// Stores `pair`, and returns what `copy` makes of the value that it replaces.
    fn swap<R>(
        &self,
        mut pair: (Self::Key, Self::Value),
        copy: impl Fn(&Self::Value) -> R,
    ) -> Option<R> {
        let hash = self.engine().hash(&pair.0);
        loop {
            let call = self.engine().enter();
            self.announce(&call, hash, &pair.0);
            let found = self.fetch(&call, hash, &pair.0, Usage::Untouched);
            let (old, copied) = found.map(|(old, value)| (old, copy(&value))).unzip();
            let target = old.as_ref().map_or(Target::Absent, |it| Target::Over(it, Usage::Used));
            let Err(fresh) = self.put(&call, hash, pair, target, Self::ANEW) else { return copied };
            pair = self.engine().unprepare(fresh);
        }
    }

    /// What `f` makes of the value of `key`, which `make` gives if there is none.
    #[inline]
    fn read_or_insert<R>(
        &self,
        key: Self::Key,
        make: impl FnOnce() -> Self::Value,
        f: impl FnOnce(&Self::Value) -> R,
    ) -> R {
        let (hash, mut f) = (self.engine().hash(&key), Some(f));
        let mut f = |value: &Self::Value| f.take().expect("one read ends the call")(value);
        match self.read(hash, &key, &mut f) {
            Some(result) => result,
            None => self.insert_or_read(hash, (key, make()), &mut f),
        }
    }

    #[inline(never)]
    fn insert_or_read<R>(
        &self,
        hash: u64,
        mut pair: (Self::Key, Self::Value),
        mut f: impl FnMut(&Self::Value) -> R,
    ) -> R {
        let engine = self.engine();
        loop {
            let call = engine.enter();
            self.announce(&call, hash, &pair.0);
            let written = Cell::new(None);
            match self.put(&call, hash, pair, Target::AbsentAndHeld(&written), Self::ANEW) {
                Err(fresh) => pair = engine.unprepare(fresh),
                Ok(_) => {
                    return match written.take().expect("the write has delivered it") {
                        Ok(entry) => f(&engine.hold(&entry).expect("the call holds it")),
                        Err(refused) => f(&engine.pair(&refused).1),
                    };
                }
            }
            drop(written);
            drop(call);
            if let Some(result) = self.read_fully(hash, &pair.0, Usage::Untouched, &mut f) {
                return result;
            }
        }
    }

    /// Replaces the value of `key` with what `change` makes of it, and returns a copy of that.
    #[inline]
    fn update<Q, E>(
        &self,
        key: &Q,
        mut change: impl FnMut(&Self::Value) -> Result<Self::Value, E>,
    ) -> Option<Result<Self::Value, E>>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q> + Clone,
        Self::Value: Clone,
    {
        let hash = self.engine().hash(key);
        let call = self.engine().enter();
        self.announce(&call, hash, key);
        loop {
            let (old, value) = self.fetch(&call, hash, key, Usage::Untouched)?;
            let new = match change(&value) {
                Ok(new) => new,
                error => return Some(error),
            };
            drop(value);
            let pair = (self.engine().key(&old).clone(), new.clone());
            let target = Target::Over(&old, Usage::Used);
            if self.put(&call, hash, pair, target, Self::Life::default()).is_ok() {
                return Some(Ok(new));
            }
        }
    }

    fn add_to<Q>(&self, key: &Q, delta: i128) -> Result<Self::Value, CounterError>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q> + Clone,
        Self::Value: Counter,
    {
        self.update(key, |value| value.plus(delta)).unwrap_or(Err(CounterError::NotFound))
    }

    /// Removes `key` if `judge` makes something of its entry. `judge` comes first, so that a panic in
    /// it loses nothing. If it gives `Some(None)`, the entry was gone, and we look again.
    #[inline]
    fn remove_judged<Q, R>(
        &self,
        key: &Q,
        mut judge: impl FnMut(&Entry<'_>) -> Option<Option<R>>,
    ) -> Option<R>
    where
        Q: Hash + ?Sized,
        Self::Key: Lookup<Q>,
    {
        let hash = self.engine().hash(key);
        let call = self.engine().enter();
        self.announce(&call, hash, key);
        loop {
            let entry = self.peek(&call, hash, key)?;
            if let Some(verdict) = judge(&entry)?.filter(|_| self.discard(entry)) {
                return Some(verdict);
            }
        }
    }

    /// Removes `key` if `judge` makes something of its value.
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
        self.remove_judged(key, |entry| match self.engine().hold(entry) {
            Some(value) => judge(&value).map(Some),
            None => Some(None),
        })
    }

    /// Visits every live entry and its value in no particular order, with a call for each segment.
    fn for_each(&self, mut visit: impl FnMut(Entry<'_>, &Self::Key, &Self::Value)) {
        let mut from = Some(0);
        while let Some(hash) = from {
            from = self.engine().enter().scan(hash, 64, |entry| {
                if let Some((entry, value)) = self.hold(entry, Usage::Untouched) {
                    visit(entry, self.engine().key(&entry), &value);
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
        self.on_write(&self.engine().enter(), None, &suspect);
        let (mut removed, mut from) = (0, Some(0));
        while let Some(hash) = from {
            from = self.engine().enter().scan(hash, 64, |entry| {
                let mut next = Some(entry);
                while let Some((entry, value)) =
                    next.take().and_then(|it| self.hold(it, Usage::Untouched))
                {
                    let key = self.engine().key(&entry);
                    match suspect(key) && condemn(key, &value) {
                        true if self.discard(entry) => removed += 1,
                        true if self.reloads() => next = entry.successor(),
                        _ => {}
                    }
                }
            });
        }
        removed
    }
}
