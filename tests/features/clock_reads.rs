//! How often the clock is read, and how exact deadlines are under a custom clock and the system's.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use gentab::{Change, Clock, Expiry, ManualClock, Policy, Remaining};

use crate::support::{Builder, ClockFn, Numbers, builders, secs};

const CAPACITY: u64 = 64;
const NANO: Duration = Duration::from_nanos(1);

/// A cache whose clock counts its reads.
struct Counted {
    cache: Numbers,
    clock: ManualClock,
    reads: Arc<AtomicUsize>,
}

impl Counted {
    fn new(builder: Builder) -> Self {
        let (clock, reads) = (ManualClock::new(), Arc::new(AtomicUsize::new(0)));
        let (inner, count) = (clock.clone(), Arc::clone(&reads));
        let counting = ClockFn(move || {
            count.fetch_add(1, Relaxed);
            inner.now()
        });
        Self { cache: builder.capacity(CAPACITY as usize).clock(counting).build(), clock, reads }
    }

    fn reads_in(&self, call: impl FnOnce(&Numbers)) -> usize {
        let before = self.reads.load(Relaxed);
        call(&self.cache);
        self.reads.load(Relaxed) - before
    }
}

type Named<T> = (&'static str, T);
type Write = fn(&Numbers, u64);
type Setting = fn(Builder) -> Builder;

const PLAIN_INSERTS: [Named<Write>; 2] = [
    ("insert", |cache, key| _ = cache.insert(key, 1)),
    ("insert_new", |cache, key| _ = cache.insert_new(key, 1)),
];

/// Writes that look the key up first.
const UPDATES: [Named<Write>; 3] = [
    ("replace", |cache, key| _ = cache.replace(key, 1)),
    ("compute", |cache, key| _ = cache.compute(key, |_| Change::Put(1))),
    ("update_counter_or", |cache, key| _ = cache.update_counter_or(key, 1, 0)),
];

const TIMED_INSERTS: [Named<Write>; 3] = [
    ("insert_with_ttl", |cache, key| _ = cache.insert_with_ttl(key, 1, secs(10))),
    ("insert_with_expiry, idle", |cache, key| {
        cache.insert_with_expiry(key, 1, Expiry::after(secs(20)).or_idle(secs(10)));
    }),
    ("insert_with_expiry, never", |cache, key| _ = cache.insert_with_expiry(key, 1, Expiry::NEVER)),
];

const LIFETIMES: [Named<Setting>; 4] = [
    ("no default", |it| it),
    ("time to live", |it| it.time_to_live(secs(10))),
    ("time to idle", |it| it.time_to_idle(secs(10))),
    ("both", |it| it.time_to_live(secs(20)).time_to_idle(secs(10))),
];

const FEATURES: [Named<Setting>; 3] = [
    ("bare", |it| it),
    ("observed", |it| it.listener(|_| ()).statistics(true)),
    ("weighed", |it| it.listener(|_| ()).weigher(|_, &value| value + 1).max_weight(CAPACITY)),
];

/// The entries beforehand, the seconds that then pass, and the first key to be written.
const STATES: [Named<(u64, u64, u64)>; 8] = [
    ("empty", (0, 0, 0)),
    ("new key", (8, 1, 100)),
    ("overwrite", (8, 1, 0)),
    ("over an expired entry", (8, 30, 0)),
    ("full", (CAPACITY, 1, 100)),
    ("full, overwrite", (CAPACITY, 1, 0)),
    ("full of due entries", (CAPACITY, 30, 100)),
    ("full, over an expired entry", (CAPACITY, 30, 0)),
];

/// The forms and states in which a call reads the clock more than `allowed` times, and how often.
fn excess(forms: &[Named<Write>], allowed: usize) -> BTreeSet<String> {
    let mut faults = BTreeSet::new();
    for (form, write) in forms {
        for (state, (entries, seconds, first)) in STATES {
            for ((lifetime, timed), (feature, featured)) in
                LIFETIMES.into_iter().flat_map(|it| FEATURES.map(|feature| (it, feature)))
            {
                for &policy in Policy::ALL {
                    let rig = Counted::new(featured(timed(Numbers::builder().policy(policy))));
                    for key in 0..entries {
                        match lifetime {
                            "no default" => rig.cache.insert_with_ttl(key, 0, secs(10)),
                            _ => rig.cache.insert(key, 0),
                        };
                    }
                    rig.clock.advance(secs(seconds));
                    // Several, since only some inserts purge in passing.
                    let reads = (first..first + 16).map(|key| rig.reads_in(|it| write(it, key)));
                    if let Some(most) = reads.max().filter(|&most| most > allowed) {
                        faults.insert(format!("{form}; {state}; {lifetime}; {feature}: {most}"));
                    }
                }
            }
        }
    }
    faults
}

#[test]
fn an_insert_reads_the_clock_at_most_once() {
    let faults = excess(&[&PLAIN_INSERTS[..], &TIMED_INSERTS].concat(), 1);
    assert!(faults.is_empty(), "{faults:#?}");
}

/// The caller's closure runs between the two, and may take long.
#[test]
fn an_update_reads_the_clock_once_to_look_and_once_to_write() {
    let faults = excess(&UPDATES, 2);
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn the_counting_clock_is_the_one_in_use() {
    let rig = Counted::new(Numbers::builder().time_to_live(secs(10)));
    assert_eq!(rig.reads_in(|cache| _ = cache.insert(1, 1)), 1);
    assert_eq!(rig.reads_in(|cache| _ = cache.get(&1)), 1);
}

#[test]
fn a_cache_without_lifetimes_never_reads_the_clock() {
    for (feature, featured) in FEATURES {
        for builder in builders() {
            let rig = Counted::new(featured(builder));
            let cache = &rig.cache;
            for key in 0..4 * CAPACITY {
                PLAIN_INSERTS.iter().chain(&UPDATES).for_each(|(_, write)| write(cache, key));
                cache.insert_with_expiry(key, 1, Expiry::NEVER);
                cache.get_or_insert_with(key + 1_000, || 1);
                let _ = (cache.get(&key), cache.peek(&key), cache.remaining(&key));
                let _ = (cache.increment(&key, 1), cache.remove(&(key / 2)));
            }
            let _ = (cache.keys().count(), cache.evict(), cache.info());
            cache.set_capacity(8);
            cache.maintain();
            cache.reclaim();
            cache.clear();
            assert_eq!(rig.reads.load(Relaxed), 0, "{feature}");
        }
    }
}

#[test]
fn a_custom_clock_keeps_an_idle_deadline_to_the_nanosecond() {
    let idle = secs(3_600);
    for builder in builders() {
        let Counted { cache, clock, .. } = Counted::new(builder.time_to_idle(idle));
        cache.insert(1, 1);
        for step in [NANO, NANO, secs(1), idle - NANO] {
            clock.advance(step);
            assert_eq!(cache.remaining(&1), Some(Remaining::For(idle - step)));
            assert_eq!(cache.get(&1), Some(1));
            assert_eq!(cache.remaining(&1), Some(Remaining::For(idle)));
        }
        clock.advance(idle - NANO);
        assert_eq!(cache.peek(&1), Some(1));
        clock.advance(NANO);
        assert_eq!(cache.get(&1), None);
    }
}

// The rest use the system's clock. Each call is timed from both sides, and only what those bounds
// prove is asserted, so a slow machine fails nothing.

type Read = fn(&Numbers) -> bool;

/// The first three are uses.
const READS: [Read; 5] = [
    |cache| cache.get(&1).is_some(),
    |cache| cache.read(&1, |_| ()).is_some(),
    |cache| cache.pin().get(&1).is_some(),
    |cache| cache.peek(&1).is_some(),
    |cache| cache.contains_key(&1),
];

/// Below a tick of the coarse clock, above one, and above the lag that is allowed for it.
const SPANS: [Duration; 4] = [
    Duration::from_micros(200),
    Duration::from_millis(3),
    Duration::from_millis(40),
    Duration::from_millis(1_300),
];

/// Runs `check` for each span and read, all at once so that their sleeps overlap.
fn for_spans_and_reads(check: fn(Duration, Read)) {
    std::thread::scope(|scope| {
        for span in SPANS {
            READS.into_iter().for_each(|read| _ = scope.spawn(move || check(span, read)));
        }
    });
}

/// Returns as soon after `moment` as it can.
fn wait_until(moment: Instant) {
    sleep(moment.saturating_duration_since(Instant::now() + Duration::from_millis(2)));
    while Instant::now() < moment {
        std::hint::spin_loop();
    }
}

#[test]
fn no_entry_is_served_after_its_time_to_live() {
    for_spans_and_reads(|span, read| {
        // Uses put the idle deadline off, but never past the time to live.
        for expiry in [Expiry::after(span), Expiry::after(span).or_idle(span)] {
            let cache = Numbers::new(8);
            let earliest = Instant::now() + span;
            cache.insert_with_expiry(1, 1, expiry);
            let latest = Instant::now() + span;
            for early in [span, span / 2, span / 16] {
                wait_until(latest - early);
                assert!(read(&cache) || Instant::now() >= earliest, "{span:?}: gone early");
            }
            wait_until(latest);
            assert!(!read(&cache), "{span:?}: served late");
        }
    });
}

#[test]
fn no_entry_is_served_after_its_time_to_idle() {
    for_spans_and_reads(|span, read| {
        let cache = Numbers::builder().time_to_idle(span).build();
        cache.insert(1, 1);
        sleep(span / 4);
        let before_use = Instant::now();
        let used = cache.get(&1).is_some();
        let latest = Instant::now() + span;
        wait_until(latest - span / 8);
        let is_early = || Instant::now() < before_use + span - span / 256;
        assert!(cache.peek(&1).is_some() || !used || !is_early(), "{span:?}: gone early");
        wait_until(latest);
        assert!(!read(&cache), "{span:?}: served late");
    });
}

/// The earliest and the latest that the deadline of key 1 can be, if it is present.
fn deadline(cache: &Numbers) -> Option<(Instant, Instant)> {
    let before = Instant::now();
    let Remaining::For(left) = cache.remaining(&1)? else { panic!("it has a lifetime") };
    Some((before + left, Instant::now() + left))
}

#[test]
fn reads_leave_a_long_idle_deadline_alone() {
    // A 256th of the first is under the coarse clock's allowance, and of the second far above it.
    for idle in [secs(200), secs(86_400)] {
        let cache = Numbers::builder().time_to_idle(idle).build();
        let start = Instant::now();
        cache.insert(1, 1);
        let latest = Instant::now() + idle;
        for read in READS.into_iter().cycle().take(20) {
            sleep(Duration::from_millis(2));
            read(&cache);
            let found = deadline(&cache);
            if start.elapsed() < idle / 256 {
                assert!(found.expect("it is alive").0 <= latest, "{idle:?}: put off");
            }
        }
    }
}

#[test]
fn an_idle_deadline_is_never_late_and_at_most_a_256th_early() {
    for idle in [Duration::from_millis(100), secs(2), secs(10), secs(300)] {
        let cache = Numbers::builder().time_to_idle(idle).build();
        cache.insert(1, 1);
        for read in READS[..3].iter().cycle().take(60) {
            sleep(Duration::from_millis(1));
            let before = Instant::now();
            let (hit, after) = (read(&cache), Instant::now());
            let Some((earliest, latest)) = deadline(&cache).filter(|_| hit) else { break };
            assert!(latest >= before + idle - idle / 256, "{idle:?}: early");
            assert!(earliest <= after + idle, "{idle:?}: late");
        }
    }
}
