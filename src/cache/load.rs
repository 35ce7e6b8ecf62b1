//! The steps of a load and of a reload, which all loading calls share.

use std::borrow::Cow;
use std::hash::{BuildHasher, Hash};

use super::Life;
use super::core::Core;
use super::operation::{Load, Writer};
use crate::engine::{Call, Entry, Glimpse};
use crate::expiry::Reload;
use crate::key::Lookup;
use crate::loading::{Caller, Claim, Flights, Role, Turn, Waiter};
use crate::store::{Store, Target, Usage};
use crate::sync::Arc;

impl<K, V> Load for Claim<'_, K, V> {
    #[inline]
    fn is_wanted(&self) -> bool {
        Claim::is_wanted(self)
    }

    #[inline]
    fn end(&self) {
        Claim::end(self);
    }
}

/// Where a caller that has missed stands.
pub(crate) enum Step<'a, K, V> {
    /// A value has arrived meanwhile.
    Found(V),
    Load(Claim<'a, K, V>),
    Wait(Waiter<'a, K, V>, K),
}

/// A caller's way to the flights: borrowed, or shared for a load that outlives it.
pub(crate) type Access<'a, K, V> = Cow<'a, Arc<Flights<K, V>>>;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Core<K, V, S> {
    #[inline]
    pub(crate) fn flights(&self) -> &Arc<Flights<K, V>> {
        self.flights.get_or_init(|| Flights::new(None))
    }

    /// Starts or joins the load of a key that was missed.
    #[inline]
    pub(crate) fn begin_load<'a>(
        &self,
        flights: &Access<'a, K, V>,
        (hash, mut key): (u64, K),
        caller: Caller,
    ) -> Step<'a, K, V> {
        loop {
            let call = self.engine.enter();
            // This may call a listener. It comes before the flight, so that it may load this key.
            self.operation(&call).purge_in_passing(hash);
            key = match Flights::join(flights.clone(), hash, key, caller) {
                Role::Wait(waiter, key) => return Step::Wait(waiter, key),
                Role::Load(mut claim) => match self.confirm(&call, &mut claim) {
                    None => return Step::Load(claim),
                    Some(_) => claim.abandon(),
                },
            };
            drop(call);
            if let Some(value) = self.read_fully(hash, &key, Usage::Untouched, V::clone) {
                return Step::Found(value);
            }
        }
    }

    /// Goes on after a wait.
    pub(crate) fn resume_load<'a>(
        &self,
        flights: &Access<'a, K, V>,
        (hash, key): (u64, K),
        (caller, turn): (Caller, Turn<'a, K, V>),
    ) -> Step<'a, K, V> {
        match turn {
            Turn::Shared(Ok(value)) => return Step::Found(value),
            Turn::Load(mut claim) => match self.confirm(&self.engine.enter(), &mut claim) {
                None => return Step::Load(claim),
                Some(_) => drop(claim.abandon()),
            },
            Turn::Shared(Err(_)) | Turn::Retry => {}
        }
        match self.read_fully(hash, &key, Usage::Untouched, V::clone) {
            Some(value) => Step::Found(value),
            None => self.begin_load(flights, (hash, key), caller),
        }
    }

    /// Ties a load to the present contents, and returns the entry that its key has there. The last flight
    /// may have stored one and ended since the caller looked.
    #[inline]
    fn confirm<'g>(&'g self, call: &'g Call<'g>, claim: &mut Claim<'_, K, V>) -> Option<Entry<'g>> {
        claim.contents = self.engine.state(call).number;
        call.prefetch(claim.hash());
        call.find(claim.hash(), |entry| claim.with_key(|key| key == self.engine.key(entry)))
    }

    /// Stores a loaded pair unless a write has overtaken it, and ends its flight.
    #[inline]
    pub(crate) fn finish_load(&self, claim: Claim<'_, K, V>, pair: (K, V), life: Life) {
        self.store_loaded(&self.engine.enter(), claim, pair, life);
    }

    #[inline]
    fn store_loaded(&self, call: &Call<'_>, claim: Claim<'_, K, V>, pair: (K, V), life: Life) {
        if self.engine.state(call).number != claim.contents || claim.is_cancelled() {
            return drop(claim);
        }
        // If the key has an entry, a write has overtaken us.
        let to = (Target::Absent, Writer::Load(&claim));
        let _refused = match life {
            Life::Usual if self.featured.is_none() => {
                self.write_plain(call, claim.hash(), pair, to)
            }
            _ => self.write(call, claim.hash(), pair, to, life),
        };
        // Before any destructor runs, since that may call the cache.
        drop(claim);
    }

    /// [`Store::read`], which also starts a reload of an entry that is due.
    #[inline]
    pub(crate) fn get_and_refresh<Q>(&self, hash: u64, key: &Q) -> Option<(V, Option<Reload>)>
    where
        Q: ?Sized,
        K: Lookup<Q>,
    {
        let Some(refresh) = &self.features.refresh else {
            return self.read(hash, key, |value| (value.clone(), None));
        };
        let wanted = |other: &K, contents: &_, entry: Glimpse<'_>| {
            refresh.can_wait(entry, &self.features.time)
                && self.routine(key)(other, contents, entry)
        };
        let copy = |value: &V| (value.clone(), None);
        match self.routine.then(|| self.engine.read_quickly(hash, wanted, copy)) {
            Some(Ok(found)) => {
                self.on_routine_read(found.is_some());
                found
            }
            _ => self.get_and_refresh_fully(hash, key),
        }
    }

    #[inline(never)]
    fn get_and_refresh_fully<Q>(&self, hash: u64, key: &Q) -> Option<(V, Option<Reload>)>
    where
        Q: ?Sized,
        K: Lookup<Q>,
    {
        let (call, now) = (self.engine.enter(), self.features.time.now());
        let (entry, value) = self.fetch(&call, hash, key, Usage::Used)?;
        Some((value.clone(), self.features.refresh.as_ref()?.start(entry.glimpse(), &now)))
    }

    fn is_for(&self, reload: Reload, entry: &Entry<'_>) -> bool {
        self.features.refresh.as_ref().is_some_and(|it| it.is_for(reload, entry.glimpse()))
    }

    /// Claims the key of `reload`, unless its entry has gone or another load is in flight.
    pub(crate) fn begin_reload<'a>(
        &self,
        flights: Access<'a, K, V>,
        (hash, key): (u64, K),
        (caller, reload): (Caller, Reload),
    ) -> Option<Claim<'a, K, V>> {
        let Role::Load(mut claim) = Flights::join(flights, hash, key, caller) else { return None };
        let call = self.engine.enter();
        let entry = self.confirm(&call, &mut claim)?;
        self.is_for(reload, &entry).then_some(claim)
    }

    /// Ends a reload that gave this value, or none since the source no longer has the key.
    pub(crate) fn finish_reload(&self, claim: Claim<'_, K, V>, key: K, new: (Reload, Option<V>)) {
        let (call, hash, (reload, value)) = (self.engine.enter(), claim.hash(), new);
        let old = self.find(&call, hash, &key).filter(|old| self.is_for(reload, old));
        let Some(old) = old.filter(|_| !claim.is_cancelled()) else {
            // The entry has gone. It comes back only for callers that have missed it since.
            return match value.filter(|_| claim.is_awaited()) {
                Some(value) => self.store_loaded(&call, claim, (key, value), Life::Usual),
                None => drop(claim),
            };
        };
        // From here the entry itself decides: once a write has replaced or removed it, we fail.
        drop(claim);
        if self.operation(&call).expire_if_due(old, Usage::Untouched) {
            return;
        }
        match value {
            None => _ = self.discard(old),
            Some(value) => {
                let to = (Target::Over(&old, Usage::Untouched), Writer::Caller);
                drop(self.write(&call, hash, (key, value), to, Life::Anew));
            }
        }
    }

    /// Lets a read start another reload from the time `earliest`, if this one has left the entry.
    pub(crate) fn retry_reload(&self, (hash, key): (u64, &K), reload: Reload, earliest: u64) {
        let call = self.engine.enter();
        if let Some((refresh, entry)) =
            self.features.refresh.as_ref().zip(self.find(&call, hash, key))
        {
            refresh.retry(reload, entry.glimpse(), earliest);
        }
    }
}
