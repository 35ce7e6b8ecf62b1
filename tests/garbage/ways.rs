//! Every way in which a value can leave.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::Duration;

use gentab::{Change, Expiry, Outcome};

use crate::on;
use crate::support::{Key, Kind, Subject, Value};

const LIFE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Way {
    Remove,
    RemoveIf,
    Take,
    Overwrite,
    Replace,
    ComputePut,
    ComputeRemove,
    Increment,
    CounterOr,
    Retain,
    Clear,
    // Caches only, from here on.
    Eviction,
    Evict,
    SetCapacity,
    SetExpiry,
    OverwriteWithTtl,
    EvictionByLoad,
    EvictionByAsyncLoad,
    ExpiryByRead,
    ExpiryByPeek,
    ExpiryByWalk,
    ExpiryByMaintain,
    ExpiryByInsertNew,
    ExpiryByLoad,
    ExpiryInPassing,
    // With a weigher only, from here on.
    EvictionByWeight,
    SetMaxWeight,
    Refusal,
}

use Way::*;

impl Way {
    #[rustfmt::skip]
    const ALL: [Self; 28] = [
        Remove, RemoveIf, Take, Overwrite, Replace, ComputePut, ComputeRemove, Increment, CounterOr,
        Retain, Clear, Eviction, Evict, SetCapacity, SetExpiry, OverwriteWithTtl, EvictionByLoad,
        EvictionByAsyncLoad, ExpiryByRead, ExpiryByPeek, ExpiryByWalk, ExpiryByMaintain,
        ExpiryByInsertNew, ExpiryByLoad, ExpiryInPassing, EvictionByWeight, SetMaxWeight, Refusal,
    ];

    pub fn of(kind: Kind) -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(move |&way| match kind {
            Kind::Table => way < Eviction,
            Kind::Plain => way < EvictionByWeight,
            Kind::Full(_) => true,
        })
    }

    /// Whether one departure costs a pass over the whole map.
    pub fn is_slow(self) -> bool {
        matches!(self, Retain | Clear | ExpiryByWalk)
    }

    /// Makes a value leave a map of about `size` entries, with the last call that it makes.
    pub fn run(self, subject: &Subject, size: u64) {
        self.prepare(subject, size);
        self.finish(subject, size);
    }

    /// What `run` does after `prepare`.
    pub fn finish(self, subject: &Subject, size: u64) {
        if self.expires() {
            subject.clock.advance(2 * LIFE);
        }
        assert!(self.leave(subject, size), "{subject}: nothing left by {self:?}");
    }

    fn expires(self) -> bool {
        (ExpiryByRead..=ExpiryInPassing).contains(&self)
    }

    /// Writes no more than it must, since any write may drop what the way itself leaves behind.
    pub fn prepare(self, subject: &Subject, size: u64) {
        if self >= Eviction {
            let cache = subject.cache();
            if cache.capacity() != usize::MAX && subject.len() < size {
                cache.set_capacity(usize::MAX);
            }
            if cache.max_weight() < size {
                cache.set_max_weight(size).unwrap();
            }
        }
        subject.fill(size - u64::from(self.expires()));
        if self.expires() && self != ExpiryInPassing {
            let id = if subject.len() < size { subject.fresh() } else { subject.last() };
            subject.cache().insert_with_ttl(subject.key(id), subject.value(), LIFE);
        }
        match self {
            // Only a full generational cache has a victim for `evict`.
            Eviction | Evict | EvictionByLoad | EvictionByAsyncLoad
                if subject.cache().capacity() != size as usize =>
            {
                subject.cache().set_capacity(size as usize);
            }
            EvictionByWeight | Refusal if subject.cache().max_weight() != size => {
                subject.cache().set_max_weight(size).unwrap();
            }
            _ => {}
        }
    }

    fn leave(self, subject: &Subject, size: u64) -> bool {
        let id = subject.last();
        let (key, value) = (|| subject.key(id), || subject.value());
        // What a call never stores is not garbage, so it is not counted and has no hook.
        let spare_key = || Key::new(id, &Arc::default());
        let spare_value = |weight| Value::new(weight, &Arc::default());
        let cache = || subject.cache();
        let leaves_len = |len| subject.len() == len;
        match self {
            Remove => subject.remove(id),
            RemoveIf => on!(subject, map => map.remove_if(&id, |_| true)),
            Take => on!(subject, map => map.take(&id).is_some()),
            Overwrite => !subject.insert(id),
            Replace => on!(subject, map => map.replace(key(), value())),
            ComputePut => {
                on!(subject, map => map.compute(key(), |_| Change::Put(value())))
                    == Outcome::Replaced
            }
            ComputeRemove => {
                on!(subject, map => map.compute(spare_key(), |_| Change::Remove))
                    == Outcome::Removed
            }
            Increment => on!(subject, map => map.increment(&id, 1).is_ok()),
            CounterOr => {
                on!(subject, map => map.update_counter_or(key(), 1, spare_value(1)).is_ok())
            }
            Retain => {
                on!(subject, map => map.retain(|key, _| key.id != id));
                leaves_len(size - 1)
            }
            Clear => {
                on!(subject, map => map.clear());
                leaves_len(0)
            }
            Eviction | EvictionByWeight => subject.insert(subject.fresh()) && leaves_len(size),
            Evict => cache().evict().is_some(),
            SetCapacity => {
                cache().set_capacity(size as usize - 1);
                leaves_len(size - 1)
            }
            SetExpiry => cache().set_expiry(&id, Expiry::after(LIFE)),
            OverwriteWithTtl => !cache().insert_with_ttl(key(), value(), LIFE),
            EvictionByLoad => {
                cache().get_or_insert_with(subject.key(subject.fresh()), || subject.loaded());
                leaves_len(size)
            }
            EvictionByAsyncLoad => {
                let key = subject.key(subject.fresh());
                let load = pin!(cache().get_or_insert_with_async(key, async { subject.loaded() }));
                load.poll(&mut Context::from_waker(Waker::noop())).is_ready() && leaves_len(size)
            }
            ExpiryByRead => cache().get(&id).is_none() && leaves_len(size - 1),
            ExpiryByPeek => cache().peek(&id).is_none() && leaves_len(size - 1),
            ExpiryByWalk => cache().keys().all(|key| key.id != id) && leaves_len(size - 1),
            ExpiryByMaintain => {
                cache().maintain();
                leaves_len(size - 1)
            }
            ExpiryByInsertNew => cache().insert_new(key(), value()),
            ExpiryByLoad => {
                let mut missed = false;
                cache().get_or_insert_with(key(), || {
                    missed = true;
                    subject.loaded()
                });
                missed
            }
            ExpiryInPassing => {
                // Not every insert purges, but enough do to keep the cache from growing.
                cache().insert_with_ttl(subject.key(subject.fresh()), value(), LIFE);
                subject.len() < size + 80
            }
            SetMaxWeight => cache().set_max_weight(size - 1).is_ok() && leaves_len(size - 1),
            Refusal => {
                cache().insert(spare_key(), spare_value(size + 1));
                leaves_len(size - 1)
            }
        }
    }
}
