//! What a caller of either loading cache does after a miss.

use std::borrow::Cow;
use std::future::poll_fn;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use super::job::{Answers, Job, Reloading};
use super::negative::NegativeCache;
use super::{Answer, LoadError};
use crate::cache::load::{Access, Step};
use crate::cache::{Cache, CacheBuilder, SettingsError};
use crate::key::Lookup;
use crate::loading::{Caller, Flights, Forget, Runner, Turn, Waiter};

/// All of a loading cache but its loader. Jobs hold it weakly, so a load that hangs keeps no entry alive.
pub(super) struct Shared<K, V, E, S> {
    pub(super) cache: Cache<K, V, S>,
    pub(super) negative: Option<Arc<NegativeCache<K, E>>>,
    pub(super) timeout: Option<Duration>,
}

/// A loading cache, as its loads see it.
pub(super) trait Front<K: 'static, V: 'static, E, S> {
    /// Whether its callers block their threads.
    const BLOCKS: bool;

    fn shared(&self) -> &Arc<Shared<K, V, E, S>>;

    fn has_bulk_loader(&self) -> bool;

    /// Runs a job, or has it run.
    fn start(&self, job: Job<K, V, E, S>);

    /// Has a reload run in the background.
    fn reload(&self, reloading: Reloading<K, V, E, S>);
}

/// Where a caller stands with one key.
enum Progress<K: 'static, V: 'static, E> {
    Done(Answer<V, E>),
    Missed(u64, K),
    Waiting(u64, K, Waiter<'static, K, V>),
}

impl<K, V, E, S> Shared<K, V, E, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + 'static,
    E: Send + Sync + 'static,
    S: BuildHasher,
{
    pub(super) fn new(builder: CacheBuilder<K, V, S>) -> Result<Arc<Self>, SettingsError> {
        let (cache, settings) = builder.try_build_inner()?;
        let time = &cache.store().features.time;
        let negative = NegativeCache::new(settings, cache.capacity(), time).map(Arc::new);
        let forget = |it: Arc<NegativeCache<K, E>>| -> Forget<K> {
            Box::new(move |hash, matches| it.forget(hash, matches))
        };
        cache.store().flights.get_or_init(|| Flights::new(negative.clone().map(forget)));
        Ok(Arc::new(Self { cache, negative, timeout: settings.load_timeout }))
    }

    pub(super) fn flights(&self) -> Access<'static, K, V> {
        Cow::Owned(self.cache.store().flights().clone())
    }

    /// The value of `key`, or else its hash.
    #[inline]
    pub(super) fn hit<Q>(front: &impl Front<K, V, E, S>, key: &Q) -> Result<V, u64>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        let core = front.shared().cache.store();
        let hash = core.engine.hash(key);
        let (value, reload) = core.get_and_refresh(hash, key).ok_or(hash)?;
        if let Some(reload) = reload {
            front.reload(Reloading::new(front.shared(), (hash, key.to_owned()), reload));
        }
        Ok(value)
    }

    /// The answer for a key that was missed.
    pub(super) async fn load<F: Front<K, V, E, S>>(front: &F, hash: u64, key: K) -> Answer<V, E> {
        let missed = front.shared().missed(hash, key);
        Self::settle(front, missed).await
    }

    /// The answers for `keys`, in their order. No claim is held during a wait for another caller, so those
    /// whose keys overlap cannot deadlock.
    pub(super) async fn load_many<F: Front<K, V, E, S>, Q>(
        front: &F,
        keys: Vec<&Q>,
    ) -> Answers<V, E>
    where
        Q: Hash + ToOwned<Owned = K> + ?Sized,
        K: Lookup<Q>,
    {
        let all = Vec::from_iter(keys.into_iter().map(|key| match Self::hit(front, key) {
            Ok(value) => Progress::Done(Ok(Some(value))),
            Err(hash) => front.shared().missed(hash, key.to_owned()),
        }));
        let all = match front.has_bulk_loader() {
            true => Self::in_job(front, true, |job| {
                all.into_iter().map(|it| front.shared().advance(job, it, None)).collect()
            }),
            // One after another, up to the first failure.
            false if F::BLOCKS => all,
            false => all.into_iter().map(|it| Self::advance_alone(front, it, None)).collect(),
        };
        let mut values = Vec::with_capacity(all.len());
        for progress in all {
            values.push(Self::settle(front, progress).await?);
        }
        Ok(values)
    }

    fn missed(&self, hash: u64, key: K) -> Progress<K, V, E> {
        match self.negative.as_ref().and_then(|negative| negative.recall(hash, &key)) {
            Some(error) => Progress::Done(error.map_or(Ok(None), Err)),
            None => Progress::Missed(hash, key),
        }
    }

    /// Lets `claim` add keys to a new job, and starts that if it has any.
    fn in_job<F: Front<K, V, E, S>, R>(
        front: &F,
        bulk: bool,
        claim: impl FnOnce(&mut Job<K, V, E, S>) -> R,
    ) -> R {
        let mut job = Job::new(front.shared(), bulk);
        let _wait = job.runner.wait_for(F::BLOCKS);
        // As the job, so that a listener that asks for one of its keys fails rather than hangs.
        let result = job.runner.run(!F::BLOCKS, || claim(&mut job));
        if !job.is_empty() {
            front.start(job);
        }
        result
    }

    fn advance_alone<F: Front<K, V, E, S>>(
        front: &F,
        progress: Progress<K, V, E>,
        turn: Option<Turn<'static, K, V>>,
    ) -> Progress<K, V, E> {
        match progress {
            Progress::Missed(..) => {
                Self::in_job(front, false, |job| front.shared().advance(job, progress, turn))
            }
            _ => progress,
        }
    }

    /// Joins the load of a missed key, or adds the key to `job`. `turn` ended the last wait for it.
    fn advance(
        &self,
        job: &mut Job<K, V, E, S>,
        progress: Progress<K, V, E>,
        turn: Option<Turn<'static, K, V>>,
    ) -> Progress<K, V, E> {
        let Progress::Missed(hash, key) = progress else { return progress };
        let (core, flights) = (self.cache.store(), self.flights());
        let caller = Caller { runner: job.runner, starts_anew: true };
        let step = match turn {
            None => core.begin_load(&flights, (hash, key), caller),
            Some(turn) => core.resume_load(&flights, (hash, key), (caller, turn)),
        };
        match step {
            Step::Found(value) => Progress::Done(Ok(Some(value))),
            Step::Wait(waiter, key) => Progress::Waiting(hash, key, waiter),
            // The last load may have failed since we looked.
            Step::Load(claim) => match self.missed(hash, claim.with_key(K::clone)) {
                Progress::Missed(hash, key) => {
                    let waiter = claim.waiter(job.runner);
                    job.add(claim);
                    Progress::Waiting(hash, key, waiter)
                }
                remembered => {
                    claim.abandon();
                    remembered
                }
            },
        }
    }

    async fn settle<F: Front<K, V, E, S>>(front: &F, progress: Progress<K, V, E>) -> Answer<V, E> {
        let mut progress = Self::advance_alone(front, progress, None);
        loop {
            let (hash, key, mut waiter) = match progress {
                Progress::Done(answer) => return answer,
                Progress::Waiting(hash, key, waiter) => (hash, key, waiter),
                Progress::Missed(..) => unreachable!("it has been advanced"),
            };
            let mut wait = None;
            let turn = poll_fn(|context| {
                let turn = waiter.poll(context, Runner::NOBODY).map(Ok);
                // Only now, since a job that has ended waits for nobody. Another may have taken over.
                if turn.is_pending() && wait.as_ref().is_none_or(|(on, _)| *on != waiter.runner) {
                    let edge = waiter.runner.wait_for(F::BLOCKS).ok_or(LoadError::Cycle)?;
                    wait = Some((waiter.runner, edge));
                }
                turn
            });
            let turn: Result<_, LoadError<E>> = turn.await;
            drop((wait, waiter));
            progress = match turn? {
                Turn::Shared(Ok(value)) => return Ok(Some(value)),
                Turn::Shared(Err(reason)) => {
                    let error = reason.downcast_ref::<Option<LoadError<E>>>().cloned();
                    return error.expect("a cache has one loader").map_or(Ok(None), Err);
                }
                turn => Self::advance_alone(front, Progress::Missed(hash, key), Some(turn)),
            };
        }
    }
}
