//! Keys and values that count themselves, and every kind of map to put them in.

use std::borrow::Borrow;
use std::cell::Cell;
use std::hash::{BuildHasher, Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};
use std::{fmt, thread};

use gentab::{Cache, CacheBuilder, Change, Counter, CounterError, ManualClock, Policy, Table};

use crate::stall::{stall, while_stalled};

/// The most dead values for each writer, in a table of up to 100 entries and in a larger one.
pub const FEW: u64 = 16;
pub const MANY: u64 = 256;

/// The key that a stalled call reads.
pub const HELD: u64 = u64::MAX;

/// A table under a pin may wait for the pins of other tables, so tests that pin take turns.
pub fn pin_turn() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The weight of some keys or values. Most weigh one, which makes it their number.
#[derive(Default)]
pub struct Census {
    live: AtomicU64,
    peak: AtomicU64,
    dropped: AtomicU64,
    hook: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Census {
    pub fn live(&self) -> u64 {
        self.live.load(SeqCst)
    }

    pub fn peak(&self) -> u64 {
        self.peak.load(SeqCst)
    }

    /// Destructors run so far.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(SeqCst)
    }

    /// Runs `hook` in each destructor but those of copies, which callers drop themselves.
    pub fn on_drop(&self, hook: impl Fn() + Send + Sync + 'static) {
        assert!(self.hook.set(Box::new(hook)).is_ok());
    }
}

struct Token {
    census: Arc<Census>,
    weight: u64,
    is_copy: bool,
}

impl Token {
    fn new(census: &Arc<Census>, weight: u64, is_copy: bool) -> Self {
        census.peak.fetch_max(census.live.fetch_add(weight, SeqCst) + weight, SeqCst);
        Self { census: Arc::clone(census), weight, is_copy }
    }
}

impl Clone for Token {
    fn clone(&self) -> Self {
        Self::new(&self.census, self.weight, true)
    }
}

impl Drop for Token {
    fn drop(&mut self) {
        self.census.live.fetch_sub(self.weight, SeqCst);
        self.census.dropped.fetch_add(1, SeqCst);
        if let Some(hook) = self.census.hook.get().filter(|_| !self.is_copy) {
            hook();
        }
    }
}

/// Looked up by its number.
#[derive(Clone)]
pub struct Key {
    pub id: u64,
    _token: Token,
}

impl Key {
    pub fn new(id: u64, census: &Arc<Census>) -> Self {
        Self { id, _token: Token::new(census, 1, false) }
    }
}

impl Borrow<u64> for Key {
    fn borrow(&self) -> &u64 {
        &self.id
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Key {}

pub struct Value(Token);

impl Value {
    pub fn new(weight: u64, census: &Arc<Census>) -> Self {
        Self(Token::new(census, weight, false))
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        stall();
        Self(self.0.clone())
    }
}

impl Counter for Value {
    fn plus(&self, _: i128) -> Result<Self, CounterError> {
        Ok(self.clone())
    }
}

/// Hashes a key to itself, or every key to zero.
#[derive(Clone, Copy, Default)]
pub struct Hashing {
    constant: bool,
    key: u64,
}

impl BuildHasher for Hashing {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        *self
    }
}

impl Hasher for Hashing {
    fn write(&mut self, _: &[u8]) {
        panic!("only for u64 keys");
    }

    fn write_u64(&mut self, key: u64) {
        self.key = key;
    }

    fn finish(&self) -> u64 {
        if self.constant { 0 } else { self.key }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Table,
    /// A cache with no settings, whose writes take a path of their own.
    Plain,
    /// A cache with a weigher and a listener.
    Full(Policy),
}

impl Kind {
    /// One of each mechanism, for the tests that take long.
    pub const MAIN: [Self; 5] = [
        Self::Table,
        Self::Plain,
        Self::Full(Policy::Generational),
        Self::Full(Policy::Adaptive),
        Self::Full(Policy::Lru),
    ];

    pub fn all() -> impl Iterator<Item = Self> {
        [Self::Table, Self::Plain].into_iter().chain(Self::weighted())
    }

    pub fn weighted() -> impl Iterator<Item = Self> {
        Policy::ALL.iter().copied().map(Self::Full)
    }

    pub fn setup(self) -> Setup {
        Setup { kind: self, prompt: false, constant_hash: false, budget: None }
    }

    pub fn build(self) -> Subject {
        self.setup().build()
    }

    pub fn prompt(self) -> Subject {
        Setup { prompt: true, ..self.setup() }.build()
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub kind: Kind,
    pub prompt: bool,
    pub constant_hash: bool,
    pub budget: Option<u64>,
}

impl Setup {
    pub fn build(self) -> Subject {
        let (hashing, clock) =
            (Hashing { constant: self.constant_hash, key: 0 }, ManualClock::new());
        let map = match self.kind {
            Kind::Table if self.prompt => Map::Table(Table::with_hasher(hashing).drop_promptly()),
            Kind::Table => Map::Table(Table::with_hasher(hashing)),
            _ => {
                Map::Cache(self.configure(CacheBuilder::with_hasher(hashing).clock(clock.clone())))
            }
        };
        let [keys, values, held] = Default::default();
        Subject { setup: self, map, clock, keys, values, held, last: AtomicU64::new(0) }
    }

    fn configure(self, mut builder: CacheBuilder<Key, Value, Hashing>) -> TestCache {
        if let Kind::Full(policy) = self.kind {
            builder =
                builder.policy(policy).weigher(|_, value| value.0.weight).listener(|_| stall());
        }
        if let Some(budget) = self.budget {
            builder = builder.max_weight(budget);
        }
        if self.prompt { builder.drop_promptly().build() } else { builder.build() }
    }
}

pub type TestCache = Cache<Key, Value, Hashing>;

#[allow(clippy::large_enum_variant)]
pub enum Map {
    Table(Table<Key, Value, Hashing>),
    Cache(TestCache),
}

/// Makes a call that tables and caches share.
#[macro_export]
macro_rules! on {
    ($subject:expr, $map:ident => $call:expr) => {
        match &$subject.map {
            $crate::support::Map::Table($map) => $call,
            $crate::support::Map::Cache($map) => $call,
        }
    };
}

pub struct Subject {
    pub setup: Setup,
    pub map: Map,
    pub clock: ManualClock,
    pub keys: Arc<Census>,
    pub values: Arc<Census>,
    /// Counts the value of [`HELD`] apart from the others.
    pub held: Arc<Census>,
    last: AtomicU64,
}

impl Subject {
    pub fn cache(&self) -> &TestCache {
        let Map::Cache(cache) = &self.map else { panic!("not a cache") };
        cache
    }

    pub fn key(&self, id: u64) -> Key {
        Key::new(id, &self.keys)
    }

    pub fn value(&self) -> Value {
        Value::new(1, &self.values)
    }

    /// A value for a loader. The caller may get this very one back, so it counts as a copy.
    pub fn loaded(&self) -> Value {
        Value(Token::new(&self.values, 1, true))
    }

    /// A number that no key has had. They count from one.
    pub fn fresh(&self) -> u64 {
        self.last.fetch_add(1, SeqCst) + 1
    }

    pub fn last(&self) -> u64 {
        self.last.load(SeqCst)
    }

    pub fn insert(&self, id: u64) -> bool {
        on!(self, map => map.insert(self.key(id), self.value()))
    }

    pub fn remove(&self, id: u64) -> bool {
        on!(self, map => map.remove(&id))
    }

    pub fn fill(&self, size: u64) {
        (self.len()..size).for_each(|_| assert!(self.insert(self.fresh())));
    }

    pub fn hold(&self) {
        on!(self, map => map.insert(self.key(HELD), Value::new(1, &self.held)));
    }

    pub fn len(&self) -> u64 {
        on!(self, map => map.len() as u64)
    }

    pub fn reclaim(&self) {
        on!(self, map => map.reclaim());
    }

    /// Values that have left and are not yet dropped, that of [`HELD`] aside.
    pub fn dead(&self) -> u64 {
        self.values.live() + u64::from(on!(self, map => map.contains_key(&HELD))) - self.len()
    }

    pub fn dead_keys(&self) -> u64 {
        self.keys.live() - self.len()
    }

    /// Runs `body` while another thread is stalled on the value of [`HELD`], which must outlive it.
    /// The map must be empty, so that a walk meets no other value first.
    pub fn while_stalled(&self, place: Stall, body: impl FnOnce()) {
        assert_eq!(self.len(), 0);
        if place != Stall::InsertListener {
            self.hold();
        }
        while_stalled(
            || place.enter(self),
            || {
                body();
                assert_eq!(self.held.live(), 1, "{self}: dropped under {place:?}");
            },
        );
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}", self.setup)
    }
}

/// Where a thread stops, with a value in sight.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stall {
    Read,
    Clone,
    Compute,
    RemoveIf,
    Retain,
    Select,
    Iter,
    InsertListener,
    RemoveListener,
    Pin,
}

impl Stall {
    /// All but `Pin`.
    pub fn calls(kind: Kind) -> impl Iterator<Item = Self> {
        use Stall::*;
        let listeners = [InsertListener, RemoveListener].into_iter();
        let calls = [Read, Clone, Compute, RemoveIf, Retain, Select, Iter].into_iter();
        calls.chain(listeners.filter(move |_| matches!(kind, Kind::Full(_))))
    }

    /// Only `RemoveListener` removes anything.
    fn enter(self, subject: &Subject) {
        fn stall_then<T>(answer: T) -> T {
            stall();
            answer
        }
        on!(subject, map => match self {
            Self::Read => _ = map.read(&HELD, |_| stall()),
            Self::Clone => _ = map.get(&HELD),
            Self::Compute => _ = map.compute(subject.key(HELD), |_| stall_then(Change::Keep)),
            Self::RemoveIf => _ = map.remove_if(&HELD, |_| stall_then(false)),
            Self::Retain => map.retain(|_, _| stall_then(true)),
            Self::Select => _ = map.select(1, |_, _| stall_then(Some(()))),
            Self::Iter => _ = map.iter().next(),
            Self::InsertListener => subject.hold(),
            Self::RemoveListener => _ = map.remove(&HELD),
            Self::Pin => _ = map.pin().get(&HELD).map(|_| stall()),
        });
    }
}

/// Runs `body` while the thread that did `work` sleeps, outside any call.
pub fn while_parked(work: impl FnOnce() + Send, body: impl FnOnce()) {
    thread::scope(|scope| {
        let ((done, is_done), (_release, resume)) = (mpsc::channel(), mpsc::channel::<()>());
        scope.spawn(move || {
            work();
            done.send(()).unwrap();
            _ = resume.recv();
        });
        is_done.recv().unwrap();
        body();
    });
}

/// Runs `work` on this many threads at once, and gives each its number.
pub fn in_parallel(threads: u64, work: impl Fn(u64) + Sync) {
    let (work, start) = (&work, &std::sync::Barrier::new(threads as usize));
    thread::scope(|scope| {
        for thread in 0..threads {
            scope.spawn(move || {
                start.wait();
                work(thread);
            });
        }
    });
}

/// Runs `test` in a thread-local's destructor: before the crate's own thread-locals are destroyed,
/// after that, and on a thread that has none.
pub fn at_thread_exit(test: fn()) {
    struct AtExit(fn(), mpsc::Sender<thread::Result<()>>);
    impl Drop for AtExit {
        fn drop(&mut self) {
            // A panic that left this destructor would abort.
            _ = self.1.send(catch_unwind(AssertUnwindSafe(self.0)));
        }
    }
    thread_local!(static AT_EXIT: Cell<Option<AtExit>> = const { Cell::new(None) });

    for calls in [[true, false], [false, true], [false, false]] {
        let (sender, result) = mpsc::channel();
        let call = |wanted: bool| _ = wanted && Table::new().insert(1, Box::new(1));
        let thread = thread::spawn(move || {
            call(calls[0]);
            AT_EXIT.set(Some(AtExit(test, sender)));
            call(calls[1]);
        });
        thread.join().unwrap();
        result.recv().unwrap().unwrap_or_else(|panic| resume_unwind(panic));
    }
}
