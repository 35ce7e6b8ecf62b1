//! One call of a loader, from the claims on its keys to the sharing of its outcome.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, Hash};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::Instant;

use super::shared::Shared;
use super::{Answer, LoadError};
use crate::cache::Life;
use crate::engine::quietly;
use crate::expiry::Reload;
use crate::loading::{Caller, Claim, Runner};
use crate::stats::Count;

/// An answer for each key of a job, or one error for all.
pub(super) type Answers<V, E> = Result<Vec<Option<V>>, LoadError<E>>;

/// The values that a bulk loader has `found`, in the order of `keys`.
pub(super) fn arrange<K: Hash + Eq, V: Clone>(
    keys: &[K],
    found: impl IntoIterator<Item = (K, V)>,
) -> Vec<Option<V>> {
    let found: HashMap<K, V> = found.into_iter().collect();
    // A key comes twice if a write has overtaken its first claim.
    keys.iter().map(|key| found.get(key).cloned()).collect()
}

pub(super) struct Job<K: 'static, V: 'static, E, S> {
    pub(super) runner: Runner,
    /// Whether it is for the bulk loader. If not, it has one key.
    pub(super) bulk: bool,
    shared: Weak<Shared<K, V, E, S>>,
    claims: Claims<K, V>,
    timing: Timing<K, V, E, S>,
    /// Last, so that the entry comes due again only once the flight has ended.
    reloading: Option<Reloading<K, V, E, S>>,
}

/// The claims that have no answer yet, and what their waiters are told if they never get one.
struct Claims<K: 'static, V: 'static>(VecDeque<Claim<'static, K, V>>, fn() -> Reason);

/// Counts a load once it has ended. One that is dropped on the way has failed.
struct Timing<K, V, E, S>(Weak<Shared<K, V, E, S>>, Option<Instant>);

impl<K, V, E, S> Timing<K, V, E, S> {
    fn end(&mut self, failed: bool) {
        let Some((began, shared)) = self.1.take().zip(self.0.upgrade()) else { return };
        shared.cache.store().features.counters.as_ref().inspect(|it| it.end_load(began, failed));
    }
}

impl<K, V, E, S> Drop for Timing<K, V, E, S> {
    fn drop(&mut self) {
        self.end(true);
    }
}

type Reason = Arc<dyn std::any::Any + Send + Sync>;

impl<K, V> Drop for Claims<K, V> {
    fn drop(&mut self) {
        for claim in self.0.drain(..) {
            let _key = claim.take_key();
            claim.share(|| Err(self.1()));
            claim.end();
        }
    }
}

impl<K, V, E, S> Job<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher,
{
    pub(super) fn new(shared: &Arc<Shared<K, V, E, S>>, bulk: bool) -> Self {
        let claims = Claims(VecDeque::new(), || Arc::new(Some(LoadError::<E>::Abandoned)));
        let (runner, shared) = (Runner::new_job(), Arc::downgrade(shared));
        Self { runner, bulk, timing: Timing(shared.clone(), None), shared, claims, reloading: None }
    }

    pub(super) fn add(&mut self, claim: Claim<'static, K, V>) {
        self.claims.0.push_back(claim);
    }

    pub(super) fn is_empty(&self) -> bool {
        self.claims.0.is_empty()
    }

    /// The keys for the loader, which is about to be called.
    pub(super) fn begin(&mut self) -> Vec<K> {
        if let Some(shared) = self.shared.upgrade() {
            let features = &shared.cache.store().features;
            self.timing.1 = features.counters.as_ref().map(|counters| counters.begin_load());
            self.reloading.as_ref().inspect(|_| features.count(Count::Refresh));
        }
        self.claims.0.iter().map(|claim| claim.with_key(K::clone)).collect()
    }

    /// Stores and shares what the loader has said.
    pub(super) fn finish(mut self, answers: Answers<V, E>) {
        let Some(shared) = self.shared.upgrade() else { return };
        self.timing.end(answers.is_err());
        let mut answers = answers.map(Vec::into_iter);
        while let Some(claim) = self.claims.0.pop_front() {
            let answer = answers.as_mut().map(|all| all.next().flatten()).map_err(|it| it.clone());
            // Quietly, since a weigher that panics for one key must not cost the others their answers.
            self.runner.run(true, || quietly(|| self.answer(&shared, claim, answer)));
        }
    }

    fn answer(&self, shared: &Shared<K, V, E, S>, claim: Claim<'_, K, V>, answer: Answer<V, E>) {
        let (core, key) = (shared.cache.store(), claim.take_key());
        let error = answer.as_ref().err().cloned();
        claim.share(|| match &answer {
            // With no outcome at all, the caller would load again for ever.
            Ok(Some(value)) => catch_unwind(AssertUnwindSafe(|| value.clone()))
                .map_err(|_| Arc::new(Some(LoadError::<E>::Panicked)) as _),
            _ => Err(Arc::new(error.clone())),
        });
        match (&shared.negative, &answer) {
            (None, _) | (_, Err(LoadError::Abandoned)) => {}
            _ if claim.is_cancelled() => {}
            (_, Ok(Some(_))) => claim.forget(&key),
            (Some(negative), _) => negative.remember(&claim, &key, error),
        }
        match (answer, &self.reloading) {
            (Ok(value), Some(reloading)) => {
                core.finish_reload(claim, key, (reloading.reload, value))
            }
            (Ok(Some(value)), None) => core.finish_load(claim, (key, value), Life::Usual),
            _ => drop(claim),
        }
    }
}

/// A reload that a read has started. Unless it replaces its entry, that comes due again.
pub(super) struct Reloading<K, V, E, S> {
    shared: Weak<Shared<K, V, E, S>>,
    hash: u64,
    key: K,
    reload: Reload,
    /// A pointer, since `Drop` cannot ask for the bounds that it needs.
    retry: fn(&Self),
}

impl<K, V, E, S> Drop for Reloading<K, V, E, S> {
    fn drop(&mut self) {
        (self.retry)(self);
    }
}

impl<K, V, E, S> Reloading<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher,
{
    pub(super) fn new(shared: &Arc<Shared<K, V, E, S>>, at: (u64, K), reload: Reload) -> Self {
        let retry = |Self { shared, hash, key, reload, .. }: &Self| {
            let Some(shared) = shared.upgrade() else { return };
            let earliest = shared.negative.as_ref().map_or(0, |it| it.until(*hash, key));
            shared.cache.store().retry_reload((*hash, key), *reload, earliest);
        };
        Self { shared: Arc::downgrade(shared), hash: at.0, key: at.1, reload, retry }
    }

    /// Its job, unless the entry has gone or is being loaded. The key is claimed only now, so that no
    /// caller waits for a reload that is itself waiting for a thread.
    pub(super) fn into_job(self) -> Option<Job<K, V, E, S>> {
        let shared = self.shared.upgrade()?;
        let mut job = Job::new(&shared, false);
        let by = (Caller { runner: job.runner, starts_anew: true }, self.reload);
        let at = (self.hash, self.key.clone());
        job.add(shared.cache.store().begin_reload(shared.flights(), at, by)?);
        job.reloading = Some(self);
        Some(job)
    }
}
