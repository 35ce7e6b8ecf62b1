//! All the features at once, against a model that lets the policy pick any victim.
//!
//! The model predicts each call's result. It then replays the call's events, each of which must have
//! a reason, and must end up with the cache's contents, weight and statistics.

use std::collections::BTreeMap;

use gentab::Cause::{Evicted, Expired, Explicit, Refused, Replaced};
use gentab::{Change, CounterError, Expiry, Policy, Remaining, Stats};
use rand::prelude::*;

use crate::support::Heard::{Cleared, In, Out};
use crate::support::*;

const NEVER: u64 = 1 << 40;

fn weight(value: u64) -> u64 {
    if value % 32 == 31 { 1 << 33 } else { value % 8 }
}

/// In seconds.
#[derive(Clone, Copy, Debug)]
struct Held {
    value: u64,
    limit: u64,
    idle: u64,
    used: u64,
}

impl Held {
    fn deadline(self) -> u64 {
        self.limit.min(self.used + self.idle)
    }
}

/// A time to live and a time to idle.
type Times = (u64, u64);

fn times(rng: &mut StdRng) -> Times {
    let mut time = || if rng.random() { NEVER } else { rng.random_range(0..40) };
    (time(), time())
}

fn expiry((live, idle): Times) -> Expiry {
    Expiry::after(secs(live)).or_idle(secs(idle))
}

/// The events that a call must cause, besides evictions and expirations.
#[derive(Default)]
struct Due {
    write: Option<(u64, Held)>,
    departures: Vec<Heard>,
}

struct Model {
    rig: Rig,
    policy: Policy,
    weighed: bool,
    defaults: Times,
    now: u64,
    /// With the expired entries that have not been purged.
    held: BTreeMap<u64, Held>,
    stats: Stats,
    due: Due,
}

impl Model {
    fn live(&self) -> impl Iterator<Item = (u64, u64)> {
        let live = self.held.iter().filter(|(_, held)| held.deadline() > self.now);
        live.map(|(&key, held)| (key, held.value))
    }

    fn find(&self, key: u64) -> Option<Held> {
        self.held.get(&key).copied().filter(|held| held.deadline() > self.now)
    }

    fn weigh(&self, value: u64) -> u64 {
        if self.weighed { weight(value) } else { 1 }
    }

    fn weight(&self) -> u64 {
        self.held.values().map(|held| self.weigh(held.value)).sum()
    }

    fn is_over(&self) -> bool {
        self.held.len() > self.rig.capacity() || self.weight() > self.rig.max_weight()
    }

    fn fresh(&self, value: u64, (live, idle): Times) -> Held {
        Held { value, limit: self.now + live, idle, used: self.now }
    }

    fn read(&mut self, key: u64) -> Option<u64> {
        let found = self.find(key);
        match found {
            Some(held) => _ = self.held.insert(key, Held { used: self.now, ..held }),
            None => self.stats.misses += 1,
        }
        self.stats.recent_hits += u64::from(found.is_some());
        found.map(|held| held.value)
    }

    fn write(&mut self, key: u64, new: Held) {
        self.due.departures.extend(self.find(key).map(|old| Out(key, old.value, Replaced)));
        self.due.write = Some((key, new));
    }

    /// A write that is a use, and keeps the time to live.
    fn update(&mut self, key: u64, value: u64) {
        let heir = self.find(key).map(|old| Held { value, used: self.now, ..old });
        self.write(key, heir.unwrap_or(self.fresh(value, self.defaults)));
    }

    fn remove(&mut self, key: u64) {
        self.due.departures.extend(self.find(key).map(|old| Out(key, old.value, Explicit)));
    }

    /// Makes a random call on `key`.
    fn call(&mut self, rng: &mut StdRng, key: u64) {
        let (value, times) = (rng.random_range(0..1 << 20), times(rng));
        let (old, fresh) = (self.find(key), self.fresh(value, self.defaults));
        let old_value = old.map(|old| old.value);
        match rng.random_range(0..100) {
            0..15 => assert_eq!(self.rig.get(&key), self.read(key)),
            15..18 => assert_eq!(self.rig.peek(&key), old_value),
            18..35 => {
                self.write(key, fresh);
                assert_eq!(self.rig.insert(key, value), old.is_none());
            }
            35..50 => {
                self.write(key, self.fresh(value, times));
                assert_eq!(self.rig.insert_with_expiry(key, value, expiry(times)), old.is_none());
            }
            50..55 => {
                if old.is_none() {
                    self.write(key, fresh);
                }
                assert_eq!(self.rig.insert_new(key, value), old.is_none());
            }
            55..62 => {
                old.inspect(|&old| self.write(key, Held { value, ..old }));
                assert_eq!(self.rig.replace(key, value), old.is_some());
            }
            62..68 => {
                let sum = old_value.map(|old| old + 3).inspect(|&sum| self.update(key, sum));
                assert_eq!(self.rig.increment(&key, 3), sum.ok_or(CounterError::NotFound));
            }
            68..72 => {
                let sum = old_value.unwrap_or(value) + 1;
                self.update(key, sum);
                assert_eq!(self.rig.update_counter_or(key, 1, value), Ok(sum));
            }
            72..76 => {
                self.update(key, value);
                self.rig.compute(key, |seen| {
                    assert_eq!(seen.copied(), old_value);
                    Change::Put(value)
                });
            }
            76..80 => {
                self.remove(key);
                assert_eq!(self.rig.take(&key), old_value);
            }
            80..86 => {
                let renewed = old_value.map(|value| (key, self.fresh(value, times)));
                self.held.extend(renewed);
                assert_eq!(self.rig.set_expiry(&key, expiry(times)), old.is_some());
            }
            _ => self.load(key, value, times),
        }
    }

    /// A load that fails, is overtaken by a removal, or is stored.
    fn load(&mut self, key: u64, value: u64, times: Times) {
        let (fails, overtaken) = (value % 5 == 0, value % 5 == 1);
        let hit = self.read(key);
        self.stats.loads += u64::from(hit.is_none());
        if hit.is_none() && !fails && !overtaken {
            self.write(key, self.fresh(value, times));
        }
        let loaded = self.rig.try_get_or_insert_with_expiry(key, || {
            if overtaken {
                self.rig.remove(&key);
            }
            if fails { Err(()) } else { Ok((value, expiry(times))) }
        });
        assert_eq!(loaded.ok(), hit.or((!fails).then_some(value)));
    }

    /// Makes a random call on the whole cache, and tells whether it meets every expired entry.
    fn sweep(&mut self, rng: &mut StdRng, size: u64) -> bool {
        match rng.random_range(0..40) {
            0..10 => self.rig.maintain(),
            10..15 => assert_eq!(sorted(self.rig.iter()), sorted(self.live())),
            15..17 => {
                let doomed = sorted(self.live().filter(|(_, value)| value % 4 == 0));
                doomed.into_iter().for_each(|(key, _)| self.remove(key));
                self.rig.retain(|_, value| value % 4 != 0);
            }
            17 => {
                self.due.departures.push(Cleared);
                self.rig.clear();
            }
            other => {
                match other {
                    18..22 => self.rig.set_capacity(rng.random_range(0..=2 * size) as usize),
                    22..26 => {
                        let set = self.rig.set_max_weight(rng.random_range(0..8 * size));
                        assert_eq!(set.is_ok(), self.weighed);
                    }
                    26 => self.rig.reclaim(),
                    _ => {
                        let victim = self.rig.evict();
                        self.due.departures.extend(victim.map(|(key, old)| Out(key, old, Evicted)));
                    }
                }
                return false;
            }
        }
        true
    }

    fn replay(&mut self, heard: Heard) {
        let position = self.due.departures.iter().position(|&due| due == heard);
        let foreseen = position.map(|at| self.due.departures.remove(at)).is_some();
        let unfit = |value| self.rig.capacity() == 0 || self.weigh(value) > self.rig.max_weight();
        match heard {
            Cleared => (assert!(foreseen), self.held.clear()).1,
            In(key, value) => {
                assert!(!unfit(value));
                let (due, new) = self.due.write.take().expect("a write");
                assert_eq!((key, value), (due, new.value));
                assert!(self.held.insert(key, new).is_none());
                self.stats.inserts += 1;
            }
            Out(key, value, Refused) if unfit(value) => {
                let (due, new) = self.due.write.take().expect("a write");
                assert_eq!((key, value), (due, new.value));
            }
            Out(key, value, cause) => {
                assert_eq!(self.held[&key].value, value);
                let reason = match cause {
                    Expired => self.find(key).is_none(),
                    Refused => {
                        matches!(self.policy, Policy::LfuStar | Policy::LfuStarAging)
                            && self.is_over()
                    }
                    _ => {
                        self.find(key).is_some() && (foreseen || cause == Evicted && self.is_over())
                    }
                };
                assert!(reason, "{heard:?}");
                self.held.remove(&key);
                self.stats.evictions += u64::from(cause == Evicted);
                self.stats.expirations += u64::from(cause == Expired);
            }
        }
    }

    fn settle(&mut self) {
        self.rig.heard().into_iter().for_each(|heard| self.replay(heard));
        assert!(self.due.write.is_none() && self.due.departures.is_empty(), "an event is missing");
        assert!(!self.is_over());
        assert_eq!((self.rig.len(), self.rig.weight()), (self.held.len(), self.weight()));
        let mut stats = self.rig.stats().unwrap();
        (stats.recent_hits, stats.stale_hits, stats.flips) = (stats.hits(), 0, 0);
        assert_eq!(stats, self.stats);
    }

    fn step(&mut self, rng: &mut StdRng, size: u64) {
        let key = rng.random_range(0..3 * size);
        let mut swept = false;
        if rng.random_range(0..size.max(8)) == 0 {
            let seconds = rng.random_range(0..8);
            self.now += seconds;
            self.rig.pass(seconds);
        }
        match rng.random_range(0..size.max(20)) {
            0 => swept = self.sweep(rng, size),
            _ => self.call(rng, key),
        }
        self.settle();
        assert!(!swept || self.live().count() == self.held.len());
        let remaining = self.find(key).map(|held| match held.deadline() {
            NEVER.. => Remaining::Forever,
            deadline => Remaining::For(secs(deadline - self.now)),
        });
        assert_eq!(self.rig.remaining(&key), remaining);
        self.settle();
        assert_eq!(self.held.contains_key(&key), remaining.is_some());
    }
}

fn run(policy: Policy, seed: u64) -> Stats {
    println!("seed {seed}");
    let mut rng = StdRng::seed_from_u64(seed);
    let (size, weighed) = ([1, 4, 20, 150][seed as usize % 4], seed % 3 > 0);
    let defaults = times(&mut rng);
    let mut builder = Numbers::builder().policy(policy).capacity(size as usize);
    if weighed {
        builder = builder.max_weight(3 * size).weigher(|_, &value| weight(value));
    }
    let rig = Rig::new(builder.time_to_live(secs(defaults.0)).time_to_idle(secs(defaults.1)));
    let (held, stats, due) = Default::default();
    let mut model = Model { rig, policy, weighed, defaults, now: 0, held, stats, due };
    (0..2000).for_each(|_| model.step(&mut rng, size));
    model.stats
}

#[test]
fn the_features_agree_with_the_model_in_combination() {
    for policy in policies() {
        let runs: Vec<Stats> = (0..24).map(|seed| run(policy, seed)).collect();
        assert!(runs.iter().any(|run| run.evictions.min(run.expirations).min(run.hits()) > 50));
    }
}
