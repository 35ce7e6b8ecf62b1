//! A cache with a manual clock and a record of its events.

use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use gentab::{Cache, CacheBuilder, Cause, Clock, Event, ManualClock, Policy, Remaining};

pub type Numbers = Cache<u64, u64>;
pub type Builder = CacheBuilder<u64, u64>;

/// How long a test waits for another thread before it fails.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn left(seconds: u64) -> Option<Remaining> {
    Some(Remaining::For(secs(seconds)))
}

/// Every policy. The output of a failed test ends with the policy's name.
pub fn policies() -> impl Iterator<Item = Policy> {
    Policy::ALL.iter().copied().inspect(|policy| println!("{policy}"))
}

pub fn builders<K, V>() -> impl Iterator<Item = CacheBuilder<K, V>> {
    policies().map(|policy| Cache::builder().policy(policy))
}

/// An owned [`Event`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Heard {
    In(u64, u64),
    Out(u64, u64, Cause),
    Cleared,
}

pub struct Rig {
    cache: Arc<Numbers>,
    pub clock: ManualClock,
    log: Arc<Mutex<Vec<Heard>>>,
}

impl Rig {
    pub fn new(builder: Builder) -> Self {
        Self::reacting(builder, |_, _| {})
    }

    /// With a listener that also calls `react`.
    pub fn reacting(
        builder: Builder,
        react: impl Fn(&Numbers, Heard) + Send + Sync + 'static,
    ) -> Self {
        let (clock, log) = (ManualClock::new(), Arc::new(Mutex::new(Vec::new())));
        let cache = Arc::new_cyclic(|cache: &Weak<Numbers>| {
            let (cache, log) = (cache.clone(), Arc::clone(&log));
            let listener = move |event: Event<'_, u64, u64>| {
                let heard = match event {
                    Event::Inserted { key, value } => Heard::In(*key, *value),
                    Event::Removed { key, value, cause } => Heard::Out(*key, *value, cause),
                    _ => Heard::Cleared,
                };
                log.lock().unwrap().push(heard);
                cache.upgrade().inspect(|cache| react(cache, heard));
            };
            builder.clock(clock.clone()).statistics(true).listener(listener).build()
        });
        Self { cache, clock, log }
    }

    pub fn pass(&self, seconds: u64) {
        self.clock.advance(secs(seconds));
    }

    /// The events since the last call.
    pub fn heard(&self) -> Vec<Heard> {
        std::mem::take(&mut self.log.lock().unwrap())
    }

    /// The keys that left with `cause` since the last call, in ascending order.
    pub fn gone(&self, cause: Cause) -> Vec<u64> {
        sorted(self.heard().into_iter().filter_map(|heard| match heard {
            Heard::Out(key, _, why) if why == cause => Some(key),
            _ => None,
        }))
    }

    /// Inserts each key as its own value, and forgets the events.
    pub fn fill(&self, keys: impl IntoIterator<Item = u64>) {
        keys.into_iter().for_each(|key| _ = self.insert(key, key));
        self.heard();
    }
}

impl Deref for Rig {
    type Target = Numbers;

    fn deref(&self) -> &Numbers {
        &self.cache
    }
}

/// A rig for each policy.
pub fn rigs(settings: impl Fn(Builder) -> Builder) -> impl Iterator<Item = Rig> {
    builders().map(move |builder| Rig::new(settings(builder)))
}

/// A clock that runs a closure.
pub struct ClockFn<F>(pub F);

impl<F: Fn() -> Duration + Send + Sync + 'static> Clock for ClockFn<F> {
    fn now(&self) -> Duration {
        self.0()
    }
}

pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort_unstable();
    items
}

/// Panics without a report.
pub fn fail() -> ! {
    resume_unwind(Box::new("as planned"))
}

/// The message with which `f` panics.
pub fn panic_of<R>(f: impl FnOnce() -> R) -> String {
    let payload = catch_unwind(AssertUnwindSafe(f)).err().expect("a panic");
    let text = payload.downcast_ref::<&str>().map(|text| text.to_string());
    text.or_else(|| payload.downcast_ref().cloned()).expect("a message")
}

/// Yields until another thread has made `done` true.
pub fn until(mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(start.elapsed() < PATIENCE, "waited in vain");
        std::thread::yield_now();
    }
}

pub fn poll<F: Future + ?Sized>(future: &mut Pin<Box<F>>) -> Poll<F::Output> {
    future.as_mut().poll(&mut Context::from_waker(Waker::noop()))
}

/// Is pending once, and then has `value`.
pub async fn later<T>(value: T) -> T {
    let mut polled = false;
    std::future::poll_fn(|context| {
        context.waker().wake_by_ref();
        if std::mem::replace(&mut polled, true) { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
    value
}

/// `future` after one poll that left it pending.
pub fn started<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(poll(&mut future).is_pending());
    future
}

/// Runs `work` on this many threads, which start together.
pub fn together<R: Send>(threads: u64, work: impl Fn(u64) -> R + Sync) -> Vec<R> {
    let start = std::sync::Barrier::new(threads as usize);
    let run = |thread| {
        start.wait();
        work(thread)
    };
    std::thread::scope(|scope| {
        let handles: Vec<_> = (0..threads).map(|thread| scope.spawn(move || run(thread))).collect();
        handles.into_iter().map(|handle| handle.join().unwrap()).collect()
    })
}
