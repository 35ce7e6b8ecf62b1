//! The engine: a lock-free hash table with generations, and all of gentab's `unsafe`.
//!
//! This file needs only crossbeam-epoch and crossbeam-utils, and what it exports is safe to call
//! in any order.
//!
//! # Strategy
//!
//! ```text
//! Engine -> Era -> Directory -> Segment -> slot -> entry (key, value, notes)
//! ```
//!
//! An *era* is the contents between two calls of `clear`, which swaps in a new one. The top bits of
//! a hash pick a cell of the era's *directory*, and the cell names a *segment* of one or two hundred
//! entries. The next twelve bits are the *tag*. It picks a home line of eight one-word slots, and a
//! probe runs from there to the first line that is not full. Homes ascend with tags, so the table
//! is in hash order, and a walk needs no state but a hash. Keys and values stay in place while
//! anyone can see them.
//!
//! # Protocol
//!
//! **Slots.** Each write is one CAS on one slot, and takes effect there.
//!
//! ```text
//! EMPTY -> live -> live (another entry of the same key, or another mark) -> TOMB
//!   |        `-> live and FROZEN
//!   `-> CLOSED
//! ```
//!
//! An insert takes the first empty slot of its probe. A slot never becomes empty again and serves
//! one key for life, so racing inserts of a key meet at one slot, and the loser sees the winner.
//!
//! **Rebuild.** A writer whose probe is too long freezes each live slot of the segment and closes
//! the first empty slot of each line. The contents are then final: it builds a successor in
//! private, and publishes it with one CAS on the cell. A writer that meets a frozen or closed slot
//! does the same rather than wait, and one of them wins. Readers read on: what they see held when
//! the successor was published, which was after they loaded the cell.
//!
//! **Resize.** A directory of twice or half the size is published with all its cells vacant, and a
//! link to the old one. A vacant cell means "look in the old directory". To fill it, a thread seals
//! the old cells (`FROZEN`, so that no rebuild replaces them), freezes their segments, and installs
//! the halves, or the union, with a CAS each. Inserts and removals fill a cell in passing.
//!
//! **Blur.** A split hashes the keys again, for one more bit of tag. If that keeps failing, because
//! `Hash` panics or comes back to the same segment, the split goes ahead without it. The cell then
//! says how many low bits of the segment's tags are zeroed, until a later split restores them.
//! After eleven such splits in a row the keys must be hashed, and one that panics is misplaced.
//!
//! **Count.** A new key is linked first and paid for afterwards: with a free unit of capacity, or
//! by unlinking a victim, whose unit it inherits. So a full cache never writes its counter.
//!
//! **Generations.** A slot is recent if its mark equals the generation modulo 64, else stale. No
//! stale entry lies below the *hand*, and in a full cache the hand rests on one. Whoever promotes
//! or unlinks an entry there moves the hand on, and flips the generation if it runs off the end.
//! The hand crosses the table once a generation. A race can leave a stale entry behind it, or the
//! flip to the next eviction; neither touches safety or the count.
//!
//! **Eviction.** Each thread claims a segment, from the top down, and *sweeps* it for stale slots,
//! one for each of its inserts. It then marks the segment as spent, and rebuilds it while it is
//! emptiest. When no segment is left to claim, victims come from under the hand.
//!
//! **Reclamation.** The thread whose CAS unlinks something puts it in a stash that the table owns.
//! A full batch takes a ticket, and crossbeam-epoch is asked only to report when the ticket's grace
//! period is over. So destructors run in this table's calls alone, and `drop` finds all garbage.
//! The shortest calls post a [`Notice`] in place of an epoch pin, and a batch waits for those too;
//! "pin" means either. A stash is borrowed with one swap; a thread that finds it taken uses the
//! next. No CAS suffers from ABA: what it expects was loaded under a pin, and cannot be reused until
//! that pin ends.
//!
//! **Orderings.** Slots, cells and the pointers above them are written with `Release` and read
//! with `Acquire` before anything is reached through them. Other pairs are named where they stand.
//!
//! # Builds for checking
//!
//! | cfg | effect |
//! |---|---|
//! | `gentab_shim` | atomics, epoch and thread identity come from a crate named `shim` |
//! | `gentab_tiny` | lines, segments and batches are so small that a few calls reach every path |
//! | `gentab_unpooled` | each entry is an allocation of its own, which memory checkers can follow |
//! | `gentab_far` | every address takes the fallback encoding |

use std::alloc::{self, Layout};
use std::cell::Cell;
use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash, RandomState};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::{iter, mem, ptr, slice};

use crossbeam_utils::CachePadded;
#[cfg(gentab_shim)]
pub use shim as sync;
use sync::{AtomicBool, AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, Guard, UnsafeCell, fence};

const TINY: bool = cfg!(gentab_tiny);
/// Slots in a line.
const LINE: usize = if TINY { 2 } else { 8 };
/// The directory doubles above this many entries a segment, and halves below a quarter of it.
const SEGMENT: usize = if TINY { 2 } else { 192 };
/// Lines beyond its home that an insert may always go before it rebuilds.
const REACH: usize = if TINY { 0 } else { 2 };
/// Retired entries to a ticket, at most.
const BATCH: usize = if TINY { 1 } else { 128 };
const SHELF: usize = if TINY { 4 } else { 16 };
/// Calls that may try to split a segment by hashing its keys, before the next one blurs it.
const HASHERS: usize = if TINY { 1 } else { 8 };
const TAG_BITS: u32 = 12;
/// Leaves the hand 24 bits for its generation.
const MAX_DEPTH: u32 = 28;
const HAND_GENERATION: u64 = (1 << (64 - MAX_DEPTH - TAG_BITS)) - 1;

/// What the engine takes from its platform, and what all tables of a process share.
#[cfg(not(gentab_shim))]
pub mod sync {
    use std::cell::Cell;
    use std::sync::atomic::Ordering::Relaxed;
    pub use std::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, fence};
    pub use std::thread::yield_now;

    pub use crossbeam_epoch::Guard;
    use crossbeam_epoch::{Collector, LocalHandle};
    use crossbeam_utils::CachePadded;

    use super::{Lazy, Shelf};

    /// `std`'s cell with the interface of loom's.
    #[derive(Default)]
    pub(super) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        #[inline]
        pub(super) fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
            f(self.0.get())
        }
    }

    /// A collector apart from the default one, so that other crates' pins do not hold us up.
    fn register() -> LocalHandle {
        static COLLECTOR: Lazy<Collector> = Lazy::EMPTY;
        COLLECTOR.get_or_init(Collector::new).register()
    }

    /// Whether a thread has the seat, and the word for its `Notice`.
    type Seat = CachePadded<(AtomicBool, AtomicU64)>;

    fn seats() -> &'static Shelf<Seat> {
        static SEATS: Lazy<Shelf<Seat>> = Lazy::EMPTY;
        SEATS.get_or_init(Shelf::default)
    }

    struct Thread {
        handle: LocalHandle,
        seat: usize,
    }

    impl Thread {
        fn new() -> Self {
            // Relaxed: a seat only spreads threads out. Sharing one is slow, but sound.
            let seat = (0..).find(|&seat| !seats().get(seat).0.swap(true, Relaxed)).unwrap_or(0);
            NOTICE.set(Some(&seats().get(seat).1));
            Self { handle: register(), seat }
        }
    }

    impl Drop for Thread {
        fn drop(&mut self) {
            seats().get(self.seat).0.store(false, Relaxed);
        }
    }

    thread_local! {
        static THREAD: Thread = Thread::new();
        static NOTICE: Cell<Option<&'static AtomicU64>> = const { Cell::new(None) };
    }

    #[inline]
    pub(super) fn pin() -> Guard {
        #[cold]
        fn while_exiting() -> Guard {
            register().pin()
        }
        THREAD.try_with(|thread| thread.handle.pin()).unwrap_or_else(|_| while_exiting())
    }

    /// A small number for striping. No other thread has it, but for one that is exiting.
    #[inline]
    pub fn seat() -> usize {
        THREAD.try_with(|thread| thread.seat).unwrap_or(0)
    }

    /// This thread's notice, once it has pinned.
    #[inline]
    pub(super) fn notice() -> Option<&'static AtomicU64> {
        NOTICE.get()
    }

    /// The notices of all threads.
    pub(super) fn notices() -> impl Iterator<Item = &'static AtomicU64> {
        seats().iter().map(|seat| &seat.1)
    }

    /// The last ticket handed out, and the last whose grace period is over.
    pub(super) fn tickets() -> &'static (AtomicU64, AtomicU64) {
        static TICKETS: CachePadded<(AtomicU64, AtomicU64)> =
            CachePadded::new((AtomicU64::new(0), AtomicU64::new(0)));
        &TICKETS
    }
}

// ---------------------------------------------------------------------------------------------
// The table and its pin

/// How an [`Engine`] is set up.
#[derive(Clone, Copy, Default)]
pub struct Config {
    /// Entries to make room for at once.
    pub expected: usize,
    /// Atomic words kept with each narrow entry, and with each wide one, for the caller's use.
    pub notes: [usize; 2],
}

/// A lock-free table from `K` to `V`. `X` is the caller's own state, renewed by `clear`.
pub struct Engine<K, V, S, X = ()> {
    era: AtomicPtr<Era<X>>,
    hasher: S,
    seed: u64,
    /// Nonzero, and unique in the process.
    id: u64,
    capacity: AtomicUsize,
    pools: [Pool; 2],
    locals: Shelf<CachePadded<Local>>,
    /// Invariant, since entries go in through `&self`.
    contents: PhantomData<*mut (K, V, X)>,
}

// SAFETY: the engine owns its keys, values and state, and nothing in it belongs to one thread.
unsafe impl<K: Send, V: Send, S: Send, X: Send> Send for Engine<K, V, S, X> {}
// SAFETY: through `&self` any thread may read the contents (`Sync`) and drop them (`Send`).
unsafe impl<K: Send + Sync, V: Send + Sync, S: Sync, X: Send + Sync> Sync for Engine<K, V, S, X> {}

impl<K, V, S, X: Default> Engine<K, V, S, X> {
    /// An empty table whose capacity is `usize::MAX`.
    pub fn new(hasher: S, config: Config) -> Self {
        static TABLES: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(1);
        Self {
            pools: config.notes.map(|notes| Pool::new(Layout::new::<(K, V)>(), notes)),
            era: AtomicPtr::new(Era::<X>::create(config.expected, 0)),
            hasher,
            seed: if cfg!(gentab_shim) { 0 } else { RandomState::new().hash_one(0) },
            id: TABLES.fetch_add(1, Relaxed),
            capacity: AtomicUsize::new(usize::MAX),
            locals: Shelf::default(),
            contents: PhantomData,
        }
    }

    /// Moves every key and value out, in no particular order.
    pub fn into_pairs(self) -> Vec<(K, V)> {
        let era = self.era.swap(Era::<X>::create(0, 0), Relaxed);
        let mut places = Vec::new();
        // SAFETY: we own the engine, so nobody else can reach the era that we just unlinked.
        unsafe { Era::dismantle(era, &mut places) };
        let take = |place: Word| {
            // SAFETY: `dismantle` lists each entry of the era once, and passes it to us.
            unsafe {
                let pair = place.pointer().cast::<(K, V)>().read();
                self.pool(place).give_back(place);
                pair
            }
        };
        places.into_iter().map(take).collect()
    }
}

impl<K, V, S, X> Engine<K, V, S, X> {
    /// Keeps all that the table now holds, or will hold, in memory until the pin is dropped.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn pin(&self) -> Pinned<'_, K, V, S, X> {
        Pinned { _guard: Some(sync::pin()), lease: Lease { engine: self, local: Cell::new(None) } }
    }

    /// Runs `f` as if under [`pin`](Self::pin), for a single call.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn briefly<R>(&self, f: impl FnOnce(View<'_, K, V, S, X>) -> R) -> R {
        match Notice::post() {
            Some(notice) => self.under(notice, f),
            None => self.nested(f),
        }
    }

    #[cold]
    #[inline(never)]
    fn nested<R>(&self, f: impl FnOnce(View<'_, K, V, S, X>) -> R) -> R {
        f(self.pin().view())
    }

    /// Runs `f` as if under [`pin`](Self::pin), for as long as `notice` is up.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn under<R>(&self, notice: Notice, f: impl FnOnce(View<'_, K, V, S, X>) -> R) -> R {
        /// Does the work of the pin's destructor, whose call would keep the pin out of registers.
        struct End<'a, K, V, S, X>(&'a Lease<'a, K, V, S, X>);
        impl<K, V, S, X> Drop for End<'_, K, V, S, X> {
            #[cfg_attr(not(debug_assertions), inline(always))]
            fn drop(&mut self) {
                self.0.end();
            }
        }
        let lease = Lease { engine: self, local: Cell::new(None) };
        let pin = mem::ManuallyDrop::new(Pinned { _guard: None, lease });
        let _end = End(&pin.lease);
        let _notice = notice;
        f(pin.view())
    }

    /// The hash that places `key`, and orders it in walks.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64
    where
        S: BuildHasher,
    {
        // A bijection. It spreads weak hashes to the top bits, and gives each table its own order.
        (self.hasher.hash_one(key) ^ self.seed).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    }

    /// The count at which [`View::admit`] starts to evict.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.capacity.load(SeqCst)
    }

    /// Sets the capacity. The caller then calls [`View::shed`] until it returns `None`.
    pub fn set_capacity(&self, capacity: usize) {
        self.capacity.store(capacity, SeqCst);
        // Pairs with the CAS in `admit`: `shed` sees that insert, or the insert sees this capacity.
        self.pin().view().era.len.fetch_add(0, SeqCst);
    }

    #[inline]
    fn pool(&self, place: Word) -> &Pool {
        &self.pools[place.is_wide() as usize]
    }
}

/// A cheaper pin. Every 128th epoch pin collects, which writes memory that all threads share. This
/// posts the next ticket on a cache line of the thread's own, and holds back that and later ones.
pub struct Notice(&'static AtomicU64);

impl Notice {
    /// `None` if this thread has a notice up already, or has never pinned.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn post() -> Option<Self> {
        let notice = sync::notice()?;
        // Acquire pairs with `take_ticket`: we will not find what earlier tickets cover.
        let next = sync::tickets().0.load(Acquire) + 1;
        // Not a store: an exiting thread may share its word with the next owner of its seat.
        notice.compare_exchange(0, next, SeqCst, Relaxed).ok()?;
        // Pairs with the fence in `passed`: it sees the notice, or we see what was unlinked. On
        // x86 the CAS is that fence already, as in crossbeam-epoch's own pin.
        if cfg!(all(any(target_arch = "x86", target_arch = "x86_64"), not(any(gentab_shim, miri))))
        {
            std::sync::atomic::compiler_fence(SeqCst);
        } else {
            fence(SeqCst);
        }
        Some(Self(notice))
    }
}

impl Drop for Notice {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        // Release pairs with `passed`.
        self.0.store(0, Release);
    }
}

/// A pin on one [`Engine`]. Dropping it may drop keys and values that were retired earlier.
pub struct Pinned<'t, K, V, S, X> {
    // First, so that the lease runs destructors after the thread is unpinned.
    _guard: Option<Guard>,
    lease: Lease<'t, K, V, S, X>,
}

impl<K, V, S, X> Pinned<'_, K, V, S, X> {
    /// The present contents. Take a view for each operation: it does not follow a `clear`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn view(&self) -> View<'_, K, V, S, X> {
        // SAFETY: an era is freed only after a grace period, and the view borrows our pin.
        View { pin: self, era: unsafe { &*self.lease.engine.era.load(Acquire) } }
    }

    /// Empties the table in one step, and returns what it held. A call that is still working on
    /// those contents overlaps this one, and so counts as having come first.
    pub fn clear(&self) -> View<'_, K, V, S, X>
    where
        X: Default,
    {
        let next = Era::create(0, self.view().generation());
        let era = self.lease.engine.era.swap(next, AcqRel);
        self.lease.retire(Block::Era(era.cast()), BATCH);
        // SAFETY: as in `view`.
        View { pin: self, era: unsafe { &*era } }
    }

    /// Makes an entry that is not yet in the table. Its notes are zero.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn prepare(&self, key: K, value: V, wide: bool) -> Fresh<'_, K, V, S, X> {
        let pool = &self.lease.engine.pools[wide as usize];
        let place = self.lease.with(|stash| {
            let free = &mut stash.free[wide as usize];
            let place = free.pop().unwrap_or_else(|| pool.refill(free, wide));
            if let Some(next) = free.last() {
                prefetch(next.pointer(), true);
            }
            place
        });
        let pair = place.pointer();
        // SAFETY: the place is ours alone, and the pool laid it out for a pair and its notes.
        unsafe {
            pair.cast::<(K, V)>().write((key, value));
            for note in 0..pool.notes {
                pair.add(pool.notes_at).cast::<AtomicU64>().add(note).write(AtomicU64::new(0));
            }
        }
        Fresh { pin: self, place, pair: pair.cast() }
    }
}

/// An entry that only its maker can see.
pub struct Fresh<'g, K, V, S, X> {
    pin: &'g Pinned<'g, K, V, S, X>,
    place: Word,
    pair: *mut (K, V),
}

impl<K, V, S, X> Fresh<'_, K, V, S, X> {
    /// The key and the value.
    #[inline]
    pub fn pair(&self) -> &(K, V) {
        // SAFETY: `prepare` wrote the pair, and we own it.
        unsafe { &*self.pair }
    }

    /// The caller's words.
    #[inline]
    pub fn notes(&self) -> &[AtomicU64] {
        // SAFETY: `prepare` wrote the notes, and we own them.
        unsafe { self.pin.lease.engine.pool(self.place).notes(self.pair.cast()) }
    }

    /// Gives the key and the value back.
    pub fn into_pair(self) -> (K, V) {
        // SAFETY: `ManuallyDrop` makes this the last use.
        unsafe { mem::ManuallyDrop::new(self).take() }
    }

    /// # Safety
    /// `self` must not be used or dropped afterwards.
    unsafe fn take(&mut self) -> (K, V) {
        // SAFETY: we own the pair and its place, and the caller gives both up.
        unsafe {
            let pair = self.pair.read();
            let pool = self.pin.lease.engine.pool(self.place);
            self.pin.lease.with(|stash| stash.recycle(pool, self.place));
            pair
        }
    }
}

impl<K, V, S, X> Drop for Fresh<'_, K, V, S, X> {
    fn drop(&mut self) {
        // SAFETY: this is the last use.
        drop(unsafe { self.take() });
    }
}

// ---------------------------------------------------------------------------------------------
// Looking up, linking and counting

struct Era<X> {
    directory: AtomicPtr<Directory>,
    generation: AtomicU64,
    /// The directory never shrinks below this depth, and a rebuild plans for `planned` entries.
    floor: u32,
    planned: usize,
    /// Signed, since an entry can be removed before its inserter has counted it.
    len: CachePadded<AtomicI64>,
    /// The top bits of a hash, above the low bits of the generation for which it holds.
    hand: CachePadded<AtomicU64>,
    /// How many segments sweeps have claimed in this generation.
    swept: CachePadded<AtomicUsize>,
    state: X,
}

/// The contents of a pinned table between two calls of `clear`.
pub struct View<'g, K, V, S, X> {
    pin: &'g Pinned<'g, K, V, S, X>,
    era: &'g Era<X>,
}

impl<K, V, S, X> Copy for View<'_, K, V, S, X> {}
impl<K, V, S, X> Clone for View<'_, K, V, S, X> {
    fn clone(&self) -> Self {
        *self
    }
}

/// Where a hash belongs.
#[derive(Clone, Copy)]
struct Spot<'g> {
    segment: Segment<'g>,
    tag: u64,
    /// A hash shifted right by this much is its cell and its tag.
    shift: u32,
}

impl Spot<'_> {
    /// The least hash that has `tag` in the segment of `hash`.
    #[inline]
    fn hash_of(self, hash: u64, tag: u64) -> u64 {
        (hash >> self.shift >> TAG_BITS << TAG_BITS | tag) << self.shift
    }

    /// The least hash of the segment after that of `hash`.
    fn end(self, hash: u64) -> Option<u64> {
        (hash | u64::MAX >> (64 - self.shift - TAG_BITS)).checked_add(1)
    }
}

/// The outcome of [`View::link`].
pub enum Linked<'g, K, V, S, X> {
    /// The key was absent. The caller now calls [`View::admit`] or [`View::count`].
    New(Entry<'g, K, V, S, X>),
    /// The key has this entry already, and the fresh one is handed back.
    Taken(Entry<'g, K, V, S, X>, Fresh<'g, K, V, S, X>),
    /// The key was absent, but the caller thought better of it.
    Withdrawn(Fresh<'g, K, V, S, X>),
}

impl<'g, K, V, S, X> View<'g, K, V, S, X> {
    /// The pin behind this view.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn pin(self) -> &'g Pinned<'g, K, V, S, X> {
        self.pin
    }

    /// The table behind this view.
    #[inline]
    pub fn engine(self) -> &'g Engine<K, V, S, X> {
        self.pin.lease.engine
    }

    /// The caller's state for these contents.
    #[inline]
    pub fn state(self) -> &'g X {
        &self.era.state
    }

    /// The number of entries that have been counted.
    #[inline]
    pub fn count_now(self) -> usize {
        self.era.len.load(SeqCst).max(0) as usize
    }

    /// Whether a new key needs a victim.
    #[inline]
    pub fn is_full(self) -> bool {
        self.count_now() >= self.engine().capacity()
    }

    /// Counts entries that were linked (or, if negative, unlinked), whatever the capacity.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn count(self, change: i64) {
        self.resize_for(self.era.len.fetch_add(change, SeqCst) + change);
    }

    #[inline]
    fn directory(self) -> &'g Directory {
        // SAFETY: a directory is freed only after a grace period, and we are pinned for `'g`.
        unsafe { &*self.era.directory.load(Acquire) }
    }

    /// The segment that holds `hash`, which may be frozen or belong to an outgoing directory.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn locate(self, hash: u64) -> Spot<'g> {
        let directory = self.directory();
        directory.spot(hash).unwrap_or_else(|| {
            // If the old segment is half moved, the entries of its other half may be freed. A probe
            // never reaches them, since their tags differ in the top bit.
            let spot = directory.outgoing().unwrap_or(directory).spot(hash);
            spot.expect("a directory with nothing to defer to has no vacant cell")
        })
    }

    /// Starts to fetch the home line of `hash`, so that the misses of a batch of calls overlap.
    #[inline]
    pub fn prefetch(self, hash: u64) {
        let Spot { segment, tag, .. } = self.locate(hash);
        prefetch(segment.first.as_ptr().wrapping_add(segment.home(tag)).cast(), true);
    }

    /// The first entry that is `wanted`, of those with this `hash` and a few that resemble it. Each
    /// is taken to have the hash. Writes nothing.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn find(
        self,
        hash: u64,
        mut wanted: impl FnMut(&Entry<'g, K, V, S, X>) -> bool,
    ) -> Option<Entry<'g, K, V, S, X>> {
        let spot = self.locate(hash);
        let mut at = spot.segment.home(spot.tag);
        loop {
            // SAFETY: a home is a line, and the last line is never full, so we stop there.
            let line = unsafe { spot.segment.line(at) };
            for index in Glance::at(line).tagged(spot.tag) {
                match self.entry(&line[index], hash) {
                    Some(entry) if wanted(&entry) => return Some(entry),
                    _ => {}
                }
            }
            if !is_full(line) {
                acquire_absences();
                return None;
            }
            at += 1;
        }
    }

    /// [`find`](Self::find) as straight-line code, for the nine cases in ten that the first
    /// candidate of the home line settles. `None` means "ask `find`".
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn find_quickly(
        self,
        hash: u64,
        wanted: impl FnOnce(&K) -> bool,
    ) -> Option<Option<Entry<'g, K, V, S, X>>> {
        let (cell, tag) = self.directory().cell(hash);
        // SAFETY: the cell was loaded under our pin, and a home is a line.
        let line = unsafe {
            let segment = Segment::at(cell.near()?, cell);
            segment.line(segment.home(tag))
        };
        let Some(index) = Glance::at(line).tagged(tag).next() else {
            // In a blurred segment we have looked for the wrong tag.
            let absent = !is_full(line) && cell.mark() == 0;
            acquire_absences();
            return absent.then_some(None);
        };
        let (slot, word) = (&line[index], Word(line[index].load(Acquire)));
        let entry = Entry { view: self, slot, word, pair: word.near()?.cast(), hash };
        wanted(entry.key()).then_some(Some(entry))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn entry(self, slot: &'g AtomicU64, hash: u64) -> Option<Entry<'g, K, V, S, X>> {
        let word = Word(slot.load(Acquire));
        Some(Entry { view: self, slot, word, pair: word.address()?.cast(), hash })
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, X> View<'g, K, V, S, X> {
    /// Adds `fresh` unless its key is present. Just before each attempt, `mark` gives the entry's
    /// six policy bits, or `None` to withdraw it.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn link(
        self,
        hash: u64,
        fresh: Fresh<'g, K, V, S, X>,
        mut mark: impl FnMut() -> Option<u8>,
    ) -> Linked<'g, K, V, S, X> {
        assert!(ptr::eq(fresh.pin, self.pin), "the entry was prepared under another pin");
        self.help_resize();
        loop {
            let Spot { segment, tag, .. } = self.locate(hash);
            let home = segment.home(tag);
            let mut at = home;
            loop {
                // SAFETY: a home is a line, and the last line is never full, so we stop there.
                let line = unsafe { segment.line(at) };
                // Or the line would come twice: shared for the glance, then exclusive for the CAS.
                prefetch(line.as_ptr().cast(), true);
                // One glance for both questions: no slot before the first empty one is skipped.
                let glance = Glance::at(line);
                for index in glance.tagged(tag) {
                    match self.entry(&line[index], hash) {
                        Some(old) if *old.key() == fresh.pair().0 => {
                            return Linked::Taken(old, fresh);
                        }
                        _ => {}
                    }
                }
                let Some(index) = glance.empty().next() else {
                    at += 1;
                    continue;
                };
                if !segment.may_fill(home, at, index) {
                    break;
                }
                let Some(mark) = mark() else { return Linked::Withdrawn(fresh) };
                let (slot, word) = (&line[index], fresh.place.with_tag(tag).with_mark(mark));
                // SeqCst pairs with the fence in `is_bare`.
                match slot.compare_exchange(EMPTY, word.0, SeqCst, Relaxed) {
                    Ok(_) => {
                        acquire_absences();
                        let pair = mem::ManuallyDrop::new(fresh).pair;
                        return Linked::New(Entry { view: self, slot, word, pair, hash });
                    }
                    Err(CLOSED) => break,
                    Err(_) => {}
                }
            }
            self.rebuild(segment, hash);
        }
    }

    /// Makes every `link` of `hash` that is under way either take effect before this returns, or
    /// ask its `mark` again.
    pub fn interrupt(self, hash: u64) {
        let segment = self.locate(hash).segment;
        // `rebuild` alone would leave that to a resize that has sealed the cell.
        segment.freeze(&mut Vec::new());
        self.rebuild(segment, hash);
    }

    /// Pays for a newly linked key, with room or with a victim, which is returned. `evict` makes
    /// one attempt to [`Entry::unlink`] a victim, and is called again while it fails.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn admit(
        self,
        mut evict: impl FnMut() -> Option<Entry<'g, K, V, S, X>>,
    ) -> Option<Entry<'g, K, V, S, X>> {
        let debt = Debt(self);
        loop {
            let len = self.era.len.load(SeqCst);
            if (len.max(0) as usize) < self.engine().capacity() {
                if self.era.len.compare_exchange(len, len + 1, SeqCst, Relaxed).is_ok() {
                    mem::forget(debt);
                    self.resize_for(len + 1);
                    return None;
                }
            } else if let Some(victim) = evict() {
                mem::forget(debt);
                return Some(victim);
            } else if self.is_bare(self.engine().capacity().min(1)) {
                return None;
            }
        }
    }

    /// Evicts one entry if the count is above the capacity. Call it after each `admit`, and until
    /// it returns `None`. `evict` is as for `admit`.
    #[inline]
    pub fn shed(
        self,
        mut evict: impl FnMut() -> Option<Entry<'g, K, V, S, X>>,
    ) -> Option<Entry<'g, K, V, S, X>> {
        loop {
            let len = self.era.len.load(SeqCst);
            if len.max(0) as usize <= self.engine().capacity() {
                return None;
            }
            self.help_resize();
            // Claim the unit first, so that two threads do not both evict for it.
            if self.era.len.compare_exchange(len, len - 1, SeqCst, Relaxed).is_ok() {
                let debt = Debt(self);
                if let Some(victim) = evict() {
                    mem::forget(debt);
                    self.resize_for(len - 1);
                    return Some(victim);
                }
                drop(debt);
                if self.is_bare(self.engine().capacity().min(1)) {
                    return None;
                }
            }
        }
    }

    /// Whether the table holds at most `spared` entries, whatever the count says. Any excess then
    /// belongs to calls in flight, for which an evictor must not wait.
    #[cold]
    pub fn is_bare(self, spared: usize) -> bool {
        // Pairs with the CAS in `link`: we see that entry, or its inserter sees our count.
        fence(SeqCst);
        let (mut seen, mut from) = (0, Some(0));
        while let (Some(hash), true) = (from, seen <= spared) {
            from = self.scan(hash, 4, |_| seen += 1);
        }
        seen <= spared
    }

    /// Visits the entries from the hash `from` on, as far as `lines` home lines of one segment go,
    /// and returns the hash at which to go on. Entries of one hash are visited by one call, in the
    /// order in which their keys were inserted; otherwise the order within a call is arbitrary.
    pub fn scan(
        self,
        from: u64,
        lines: usize,
        mut visit: impl FnMut(Entry<'g, K, V, S, X>),
    ) -> Option<u64> {
        let spot = self.settled(from);
        let first = spot.segment.home(spot.tag);
        let end = first.saturating_add(lines.max(1)).min(spot.segment.homes);
        let end_tag = ((end as u64) << TAG_BITS).div_ceil(spot.segment.homes as u64);
        let end_tag = end_tag.next_multiple_of(1 << spot.segment.cell.mark());
        let aligned = spot.hash_of(from, spot.tag) == from;
        for (at, line) in spot.segment.lines().iter().enumerate().skip(first) {
            for entry in Glance::at(line).live().filter_map(|i| self.entry(&line[i], UNKNOWN)) {
                let tag = entry.word.tag();
                if (spot.tag..end_tag).contains(&tag)
                    && (tag > spot.tag || aligned || entry.hash() >= from)
                {
                    visit(entry);
                }
            }
            if at + 1 >= end && !is_full(line) {
                break;
            }
        }
        acquire_absences();
        if end_tag >> TAG_BITS == 0 { Some(spot.hash_of(from, end_tag)) } else { spot.end(from) }
    }
}

/// An entry that is linked but not counted. Counts it unless forgotten, so a panic loses no unit.
struct Debt<'g, K, V, S, X>(View<'g, K, V, S, X>);

impl<K, V, S, X> Drop for Debt<'_, K, V, S, X> {
    fn drop(&mut self) {
        self.0.count(1);
    }
}

/// An entry that was in the table at some time during the pin. It stays readable for `'g`.
pub struct Entry<'g, K, V, S, X> {
    view: View<'g, K, V, S, X>,
    slot: &'g AtomicU64,
    /// What the slot held when we last looked.
    word: Word,
    pair: *const (K, V),
    hash: u64,
}

/// In place of an entry's hash. A key that really has this one is merely hashed again.
const UNKNOWN: u64 = 0;

impl<K, V, S, X> Copy for Entry<'_, K, V, S, X> {}
impl<K, V, S, X> Clone for Entry<'_, K, V, S, X> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<'g, K, V, S, X> Entry<'g, K, V, S, X> {
    /// Starts to fetch the key and the value, so that the misses of a page of entries overlap.
    #[inline]
    pub fn prefetch(&self) {
        prefetch(self.pair.cast(), false);
    }

    /// The key.
    #[inline]
    pub fn key(&self) -> &'g K {
        // SAFETY: the entry was reachable after we pinned, so it is not dropped before `'g` ends,
        // and nothing writes to it. `Acquire` on the slot made it visible.
        unsafe { &(*self.pair).0 }
    }

    /// The value.
    #[inline]
    pub fn value(&self) -> &'g V {
        // SAFETY: as for `key`.
        unsafe { &(*self.pair).1 }
    }

    /// The caller's words.
    #[inline]
    pub fn notes(&self) -> &'g [AtomicU64] {
        // SAFETY: as for `key`, and the word names the pool that the entry came from.
        unsafe { self.view.engine().pool(self.word).notes(self.pair.cast()) }
    }

    /// Whether it was prepared as a wide entry.
    #[inline]
    pub fn is_wide(&self) -> bool {
        self.word.is_wide()
    }

    /// The six policy bits, as last seen.
    #[inline]
    pub fn mark(&self) -> u8 {
        self.word.mark()
    }

    /// Whether both are the very same entry.
    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        self.pair == other.pair
    }

    /// Calls `f` out of line, with the entry in registers. Passed whole to a cold function, an entry
    /// would be kept on the stack along the hot path too.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn apart<R>(self, f: impl FnOnce(Self) -> R) -> R {
        #[inline(never)]
        fn call<'g, K, V, S, X, R>(
            view: View<'g, K, V, S, X>,
            (slot, word): (&'g AtomicU64, Word),
            hash: u64,
            f: impl FnOnce(Entry<'g, K, V, S, X>) -> R,
        ) -> R {
            f(Entry { view, slot, word, pair: word.pointer().cast(), hash })
        }
        call(self.view, (self.slot, self.word), self.hash, f)
    }

    /// The contents in which it was found.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn view(&self) -> View<'g, K, V, S, X> {
        self.view
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, X> Entry<'g, K, V, S, X> {
    /// The key's hash. It is computed anew for an entry that was not found by its key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hash(&self) -> u64 {
        if self.hash == UNKNOWN { self.view.engine().hash(self.key()) } else { self.hash }
    }

    /// Changes the mark to what `change` makes of it. False if that is `None`, or the entry is gone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn remark(&mut self, mut change: impl FnMut(u8) -> Option<u8>) -> bool {
        let new = self.update(|word| Some(word.with_mark(change(word.mark())?)));
        self.word = new.unwrap_or(self.word);
        new.is_some()
    }

    /// Puts `fresh`, which should have an equal key, in this entry's place, with what `mark` makes
    /// of this entry's mark. Hands `fresh` back if this entry is gone.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn replace(
        &mut self,
        fresh: Fresh<'g, K, V, S, X>,
        mut mark: impl FnMut(u8) -> u8,
    ) -> Result<Self, Fresh<'g, K, V, S, X>> {
        assert!(ptr::eq(fresh.pin, self.view.pin), "the entry was prepared under another pin");
        let place = fresh.place;
        match self.update(|old| Some(place.with_tag(old.tag()).with_mark(mark(old.mark())))) {
            None => Err(fresh),
            Some(word) => {
                let pair = mem::ManuallyDrop::new(fresh).pair;
                self.view.pin.lease.retire_entry(self.word);
                Ok(Self { word, pair, ..*self })
            }
        }
    }

    /// Takes this entry out if it is still there and `allow` accepts its mark. The count stays.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn unlink(&mut self, mut allow: impl FnMut(u8) -> bool) -> bool {
        let unlinked = self.update(|word| allow(word.mark()).then_some(Word(TOMB))).is_some();
        if unlinked {
            self.view.pin.lease.retire_entry(self.word);
        }
        unlinked
    }

    /// Takes this entry out if it is still there, and counts that.
    #[inline]
    pub fn remove(&mut self) -> bool {
        self.view.help_resize();
        let removed = self.unlink(|_| true);
        if removed {
            self.view.count(-1);
        }
        removed
    }

    /// The unfrozen slot that holds this entry now, if any does, and its word.
    #[cold]
    fn follow(self) -> (Option<&'g AtomicU64>, Word) {
        let hash = self.hash();
        loop {
            // First, so that it is the frozen one or has been replaced.
            let segment = self.view.locate(hash).segment;
            match self.view.find(hash, |entry| entry.is(&self)) {
                None => return (None, self.word),
                Some(entry) if entry.word.is_frozen() => self.view.rebuild(segment, hash),
                Some(entry) => return (Some(entry.slot), entry.word),
            }
        }
    }

    /// Swaps the entry's slot, wherever rebuilds have taken it, and returns the new word.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn update(&mut self, mut change: impl FnMut(Word) -> Option<Word>) -> Option<Word> {
        loop {
            if self.word.is_frozen() {
                let (slot, word) = self.apart(Self::follow);
                (self.slot, self.word) = (slot?, word);
            }
            let new = change(self.word)?;
            // SeqCst, as in `link`, so that callers may order their own loads after it.
            match self.slot.compare_exchange(self.word.0, new.0, SeqCst, Acquire) {
                Ok(_) => return Some(new),
                Err(now) if Word(now).place() == self.word.place() => self.word = Word(now),
                Err(_) => return None,
            }
        }
    }
}

// ---------------------------------------------------------------------------------------------
// Generations

#[inline]
fn stamp(generation: u64) -> u8 {
    generation as u8 & 63
}

impl<K, V, S, X> View<'_, K, V, S, X> {
    /// The number of flips so far.
    #[inline]
    pub fn generation(self) -> u64 {
        // Relaxed: a thread that stamps a slot releases the generation that it read with the slot.
        self.era.generation.load(Relaxed)
    }

    /// The mark of a recent entry. Load it after the mark that it is compared with, so that a
    /// stamp from a later generation is not taken for stale.
    #[inline]
    pub fn recent(self) -> u8 {
        stamp(self.generation())
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, X> View<'g, K, V, S, X> {
    /// Makes `entry` recent, and flips if it was the last stale entry of a full table.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn promote(self, mut entry: Entry<'g, K, V, S, X>) {
        if entry.remark(|mark| Some(self.recent()).filter(|&recent| recent != mark)) {
            self.stale_gone(entry.hash(), entry);
        }
    }

    /// Keeps the hand on a stale entry after one near `hash` was promoted or unlinked by `cause`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn stale_gone(self, hash: u64, cause: Entry<'g, K, V, S, X>) {
        let hand = self.era.hand.load(Relaxed);
        // Coarser than a tag, since the directory may have grown since the hand was set. A deep
        // blur can defeat it, which leaves the flip to the next eviction.
        let near = (hand ^ hash) >> (self.directory().shift + TAG_BITS / 2) == 0;
        if near || (hand ^ self.generation()) & HAND_GENERATION != 0 {
            cause.apart(|cause| cause.view.settle(Some(cause)));
        }
    }

    /// Flips if the table is full and has no stale entry. `cause` stays recent.
    #[inline(never)]
    pub fn settle(self, cause: Option<Entry<'g, K, V, S, X>>) {
        let generation = self.generation();
        if self.is_full() && self.advance_hand(generation).is_none() {
            self.flip(generation, cause);
        }
    }

    fn flip(self, generation: u64, cause: Option<Entry<'g, K, V, S, X>>) {
        let next = generation + 1;
        // Only the winner restamps, and for its own generation: two newcomers cannot spare
        // themselves for ever.
        if self.era.generation.compare_exchange(generation, next, Relaxed, Relaxed).is_ok() {
            self.era.swept.store(0, Relaxed);
            if let Some(mut cause) = cause {
                cause.remark(|mark| (mark != self.recent()).then_some(stamp(next)));
            }
        }
    }

    /// Moves the hand to the first stale entry, and returns that with its position.
    fn advance_hand(self, generation: u64) -> Option<(Entry<'g, K, V, S, X>, u64)> {
        // Relaxed: the hand is a hint wherever threads race.
        let hand = self.era.hand.load(Relaxed);
        let current = (hand ^ generation) & HAND_GENERATION == 0;
        let found =
            self.stale_from(if current { hand & !HAND_GENERATION } else { 0 }, generation)?;
        let moved = found.1 | generation & HAND_GENERATION;
        if moved != hand {
            let _ = self.era.hand.compare_exchange(hand, moved, Relaxed, Relaxed);
        }
        Some(found)
    }

    /// A stale entry with the least cell and tag from those of `from` on, and its position.
    fn stale_from(self, mut from: u64, generation: u64) -> Option<(Entry<'g, K, V, S, X>, u64)> {
        loop {
            let spot = self.settled(from);
            let mut least: Option<Entry<'g, K, V, S, X>> = None;
            let spent = spot.segment.header().spent.load(Relaxed) == generation;
            let lines =
                if spent { &[] } else { &spot.segment.lines()[spot.segment.home(spot.tag)..] };
            for line in lines {
                let stale = Glance::at(line).stale(stamp(generation));
                for entry in stale.filter_map(|index| self.entry(&line[index], UNKNOWN)) {
                    let tag = entry.word.tag();
                    if tag >= spot.tag && least.is_none_or(|least| tag < least.word.tag()) {
                        least = Some(entry);
                    }
                }
                if least.is_some() && !is_full(line) {
                    break;
                }
            }
            match least {
                Some(entry) => return Some((entry, spot.hash_of(from, entry.word.tag()))),
                None => from = spot.end(from)?,
            }
        }
    }

    /// The first stale entry in walking order.
    pub fn first_stale(self) -> Option<Entry<'g, K, V, S, X>> {
        loop {
            let generation = self.generation();
            let (_, from) =
                self.advance_hand(generation).or_else(|| self.stale_from(0, generation))?;
            let mut stale = Vec::new();
            self.scan(from, 1, |entry| {
                stale.extend((entry.mark() != self.recent()).then_some(entry))
            });
            if let Some(first) = stale.into_iter().min_by_key(Entry::hash) {
                return Some(first);
            }
        }
    }

    /// One attempt to unlink a stale entry: by this thread's sweep, or else from under the hand.
    /// If there is none it flips, and `newcomer` stays recent.
    /// Returns the victim, and a hash near its own for [`View::stale_gone`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn evict_stale(
        self,
        newcomer: Option<Entry<'g, K, V, S, X>>,
    ) -> Option<(Entry<'g, K, V, S, X>, u64)> {
        let generation = self.generation();
        let (slot, near) = self.sweep(generation).or_else(|| match newcomer {
            // A slot of another table must never pass for ours.
            Some(new) if ptr::eq(new.view.era, self.era) => {
                new.apart(|new| new.view.under_hand(generation, Some(new)))
            }
            _ => self.under_hand(generation, None),
        })?;
        let mut victim = self.entry(slot, UNKNOWN)?;
        if victim.word.is_frozen() {
            // Rather than follow it by a `Hash` that may lead elsewhere.
            self.rebuild(self.locate(near).segment, near);
            return None;
        }
        let shift = self.directory().shift;
        let near = (near >> shift >> TAG_BITS << TAG_BITS | victim.word.tag()) << shift;
        victim.unlink(|mark| mark != self.recent()).then_some((victim, near))
    }

    /// The next stale slot of the segment that this thread has claimed, and a hash of that segment.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn sweep(self, generation: u64) -> Option<(&'g AtomicU64, u64)> {
        let (mut hash, mut from) = self.pin.lease.with(|stash| stash.sweep);
        loop {
            let lines = self.settled(hash).segment.lines();
            // Backwards, to meet the hand only once.
            while let Some(line) = lines.iter().nth_back(from) {
                if let Some(index) = Glance::at(line).stale(stamp(generation)).newest() {
                    self.pin.lease.with(|stash| stash.sweep = (hash, from));
                    return Some((&line[index], hash));
                }
                from += 1;
            }
            self.pin.lease.with(|stash| stash.sweep = (hash, from));
            (hash, from) = (self.sweep_on(hash, generation)?, 0);
        }
    }

    /// Ends the sweep of a segment, and claims another. Sweeps go from the top down, away from the
    /// hand. Relaxed: all this is a hint.
    #[cold]
    fn sweep_on(self, hash: u64, generation: u64) -> Option<u64> {
        let segment = self.settled(hash).segment;
        if segment.header().spent.load(Relaxed) != generation {
            let (mut live, mut used) = (0, 0);
            for glance in segment.lines().iter().map(Glance::at) {
                // A rebuild or a flip has put stale entries behind us.
                if glance.stale(stamp(generation)).0 != 0 {
                    return Some(hash);
                }
                live += glance.live().0.count_ones() as usize;
                used += glance.empty().next().unwrap_or(LINE);
            }
            segment.header().spent.store(generation, Relaxed);
            // Now is the cheapest time to clean it, and it will fill about as far again.
            if live * 4 < used * 3 && segment.homes > 2 {
                self.rebuild_for(segment, hash, |_| used.min(live + 2 * SEGMENT) * 9 / 7);
            }
        }
        let directory = self.directory();
        let left = |swept: usize| directory.cells.len().checked_sub(swept + 1);
        left(self.era.swept.load(Relaxed))?;
        let hash =
            (left(self.era.swept.fetch_add(1, Relaxed))? as u64) << TAG_BITS << directory.shift;
        self.settled(hash).segment.prefetch();
        Some(hash)
    }

    #[cold]
    fn under_hand(
        self,
        generation: u64,
        newcomer: Option<Entry<'g, K, V, S, X>>,
    ) -> Option<(&'g AtomicU64, u64)> {
        let (entry, position) = self.advance_hand(generation).or_else(|| {
            self.flip(generation, newcomer.filter(|_| self.engine().capacity() > 0));
            self.advance_hand(self.generation())
        })?;
        // Its claimant is slow, so help from the other end rather than push the hand along.
        self.pin.lease.with(|stash| stash.sweep = (position, 0));
        Some((entry.slot, position))
    }
}

// ---------------------------------------------------------------------------------------------
// Rebuilding and resizing

struct Directory {
    /// Segments, each with its number of homes in place of a tag, and its blur in place of a
    /// mark; `EMPTY` while vacant.
    cells: Box<[AtomicU64]>,
    shift: u32,
    /// The directory that vacant cells defer to. Null once no cell is vacant.
    outgoing: AtomicPtr<Directory>,
    /// The next cell to be filled in passing.
    cursor: AtomicUsize,
}

impl Directory {
    fn create(depth: u32, outgoing: *mut Directory, mut cell: impl FnMut() -> u64) -> *mut Self {
        Box::into_raw(Box::new(Self {
            cells: (0..1usize << depth).map(|_| AtomicU64::new(cell())).collect(),
            shift: 64 - TAG_BITS - depth,
            outgoing: AtomicPtr::new(outgoing),
            cursor: AtomicUsize::new(0),
        }))
    }

    fn depth(&self) -> u32 {
        64 - TAG_BITS - self.shift
    }

    #[inline]
    fn index(&self, hash: u64) -> usize {
        (hash >> self.shift >> TAG_BITS) as usize
    }

    /// What the cell of `hash` holds, and the tag of `hash`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn cell(&self, hash: u64) -> (Word, u64) {
        let tag = hash >> self.shift & ((1 << TAG_BITS) - 1);
        // SAFETY: an index has `depth` bits, and there are `1 << depth` cells.
        let cell = unsafe { self.cells.get_unchecked(self.index(hash)) };
        (Word(cell.load(Acquire)), tag)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn spot(&self, hash: u64) -> Option<Spot<'_>> {
        let (cell, tag) = self.cell(hash);
        // SAFETY: a directory is borrowed only under a pin, and the cell was loaded under it.
        let segment = unsafe { Segment::of(cell.0) }?;
        Some(Spot { segment, tag: tag >> cell.mark() << cell.mark(), shift: self.shift })
    }

    #[inline]
    fn outgoing(&self) -> Option<&Directory> {
        // SAFETY: it is retired only after this link is cleared, and `self` is borrowed under a pin.
        unsafe { self.outgoing.load(Acquire).as_ref() }
    }
}

impl<K, V, S, X> View<'_, K, V, S, X> {
    #[inline]
    fn resize_for(self, len: i64) {
        let directory = self.directory();
        let (len, most) = (len.max(0) as u64, directory.cells.len() as u64 * SEGMENT as u64);
        if len > most && directory.depth() < MAX_DEPTH {
            self.begin_resize(directory, directory.depth() + 1);
        } else if len * 4 < most && directory.depth() > self.era.floor {
            self.begin_resize(directory, directory.depth() - 1);
        }
    }

    #[cold]
    fn begin_resize(self, directory: &Directory, depth: u32) {
        // Not `directory` itself: the pointer that is freed in the end must be the original.
        let old = self.era.directory.load(Relaxed);
        if ptr::eq(old, directory) && directory.outgoing().is_none() {
            let new = Directory::create(depth, old, || EMPTY);
            if self.era.directory.compare_exchange(old, new, Release, Relaxed).is_err() {
                // SAFETY: it was never published.
                drop(unsafe { Box::from_raw(new) });
            }
        }
    }
}

impl<'g, K: Hash + Eq, V, S: BuildHasher, X> View<'g, K, V, S, X> {
    /// Replaces `segment`, unless the way to it has changed. The caller then locates `hash` again.
    #[cold]
    fn rebuild(self, segment: Segment<'g>, hash: u64) {
        // Where sweeps are at work, one will soon take many of these entries out.
        match self.era.swept.load(Relaxed) {
            0 => self.rebuild_for(segment, hash, |live| roomy(live.max(self.era.planned))),
            _ => self.rebuild_for(segment, hash, |live| live * 7 / 4),
        }
    }

    /// `rebuild`, with as many slots as `slots` makes of the number of entries.
    fn rebuild_for(self, segment: Segment<'g>, hash: u64, slots: impl Fn(usize) -> usize) {
        let directory = self.directory();
        let cell = &directory.cells[directory.index(hash)];
        // Acquire pairs with the seal in `fill`, so that our retry sees the newer directory.
        let old = cell.load(Acquire);
        if old == EMPTY {
            self.fill(directory, directory.index(hash));
        } else if old == segment.cell.0 {
            let mut words = Vec::with_capacity(segment.homes * LINE);
            segment.freeze(&mut words);
            let (spent, blur) = (segment.header().spent.load(Relaxed), segment.cell.mark());
            let build = || Segment::build(&words, slots(words.len()), spent).with_mark(blur);
            // Spare ourselves the copy if another thread has finished meanwhile.
            if cell.load(Acquire) == old && install(cell, old, build()) {
                self.pin.lease.retire(Block::Segment(Word(old)), BATCH / 4);
            }
        }
    }

    /// Like `locate`, but never a segment of an outgoing directory, so all its entries may be read.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn settled(self, hash: u64) -> Spot<'g> {
        let directory = self.directory();
        loop {
            match directory.spot(hash) {
                Some(spot) => return spot,
                None => self.fill(directory, directory.index(hash)),
            }
        }
    }

    /// Fills a vacant cell, and its twin if the directory is growing.
    #[cold]
    fn fill(self, directory: &'g Directory, index: usize) {
        let Some(outgoing) = directory.outgoing() else { return };
        let growing = directory.cells.len() > outgoing.cells.len();
        let (sources, targets) = if growing {
            (&outgoing.cells[index / 2..][..1], &directory.cells[index & !1..][..2])
        } else {
            (&outgoing.cells[index * 2..][..2], &directory.cells[index..][..1])
        };
        // Only a cell seen vacant under our pin vouches for the old segments, and for its entries.
        let vacant = [0, 1].map(|i| targets.get(i).is_some_and(|cell| cell.load(Acquire) == EMPTY));
        if !vacant[targets.len() - 1] {
            return;
        }
        let (mut sealed, mut parts, mut blur) = ([EMPTY; 2], [Vec::new(), Vec::new()], 0);
        for (side, source) in sources.iter().enumerate() {
            sealed[side] = source.fetch_or(FROZEN, AcqRel);
            // SAFETY: the segment is retired only once the last target is filled.
            let segment = unsafe { Segment::of(sealed[side]) }.expect("a filled cell");
            let (mut words, old_blur) = (Vec::new(), segment.cell.mark());
            segment.freeze(&mut words);
            if !growing {
                blur = blur.max(old_blur.saturating_sub(1));
                let halved = |word: Word| ((side as u64) << TAG_BITS | word.tag()) >> 1;
                parts[0].extend(words.into_iter().map(|word| word.with_tag(halved(word))));
                continue;
            }
            let tried = segment.header().splitters.fetch_add(1, Relaxed) >= HASHERS;
            // The top bit of a tag must stay sharp, since it picks the half.
            blur = if tried && u32::from(old_blur) < TAG_BITS - 1 { old_blur + 1 } else { 0 };
            words.iter().for_each(|word| prefetch(word.pointer(), false));
            for word in words {
                // Not from `Hash`, so that a fickle one cannot put an entry in both halves.
                let half = (word.tag() >> (TAG_BITS - 1)) as usize;
                if vacant[half] {
                    // SAFETY: no entry leaves a frozen segment before its new cell is filled.
                    let key = unsafe { &(*word.pointer().cast::<(K, V)>()).0 };
                    let sharp = || self.engine().hash(key) >> directory.shift;
                    parts[half].push(word.with_tag(match (tried, blur) {
                        (false, _) => sharp(),
                        // No blur is left. Rather misplace the key than stop all writes.
                        (true, 0) => catch_unwind(AssertUnwindSafe(sharp)).unwrap_or(0),
                        (true, _) => word.tag() << 1,
                    }));
                }
            }
        }
        parts
            .iter_mut()
            .flatten()
            .for_each(|word| *word = word.with_tag(word.tag() >> blur << blur));
        // In order, and with no user code between: an unpinned table has both halves or neither.
        for (half, target) in targets.iter().enumerate() {
            let won = vacant[half]
                && install(
                    target,
                    EMPTY,
                    Segment::build(&parts[half], roomy(parts[half].len()), NEVER).with_mark(blur),
                );
            if won && half + 1 == targets.len() {
                for &old in &sealed[..sources.len()] {
                    self.pin.lease.retire(Block::Segment(Word(old)), BATCH / 4);
                }
            }
        }
    }

    /// Takes a resize that is under way one cell further.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn help_resize(self) {
        let directory = self.directory();
        if !directory.outgoing.load(Relaxed).is_null() {
            self.fill_next(directory);
        }
    }

    #[cold]
    fn fill_next(self, directory: &'g Directory) {
        let index = directory.cursor.fetch_add(1, Relaxed);
        if index < directory.cells.len() {
            return self.fill(directory, index);
        }
        // A thread that took a cell may have stopped, so go over them all.
        for index in 0..directory.cells.len() {
            self.fill(directory, index);
        }
        // Release pairs with `outgoing`: who sees null sees every cell filled.
        let old = directory.outgoing.swap(ptr::null_mut(), AcqRel);
        if !old.is_null() {
            self.pin.lease.retire(Block::Directory(old), BATCH / 4);
        }
    }

    /// Brings the directory to the size that suits the count.
    pub fn finish_resize(self) {
        // Bounded, so that other writers cannot keep us here.
        for _ in 0..=MAX_DEPTH {
            self.resize_for(self.count_now() as i64);
            let directory = self.directory();
            if directory.outgoing().is_none() {
                return;
            }
            while directory.outgoing().is_some() {
                self.fill_next(directory);
            }
        }
    }
}

/// Slots for this many entries, and for about as many inserts before the next rebuild.
fn roomy(entries: usize) -> usize {
    entries * 2
}

/// Puts the newly built segment `new` in `cell` if that still holds `old`, and else frees it.
fn install(cell: &AtomicU64, old: u64, new: Word) -> bool {
    let won = cell.compare_exchange(old, new.0, AcqRel, Acquire).is_ok();
    if !won {
        // SAFETY: it was never published.
        unsafe { Segment::free(new) };
    }
    won
}

impl<X> Era<X> {
    fn create(expected: usize, generation: u64) -> *mut Self
    where
        X: Default,
    {
        // Only a hint, so an absurd one must not exhaust memory.
        let expected = expected.min(1 << 24);
        let floor = expected.div_ceil(SEGMENT).next_power_of_two().ilog2();
        let state = X::default();
        let directory =
            Directory::create(floor, ptr::null_mut(), || Segment::build(&[], 0, NEVER).0);
        Box::into_raw(Box::new(Self {
            directory: AtomicPtr::new(directory),
            generation: AtomicU64::new(generation),
            floor,
            planned: expected >> floor,
            len: CachePadded::new(AtomicI64::new(0)),
            hand: CachePadded::new(AtomicU64::new(generation & HAND_GENERATION)),
            swept: CachePadded::new(AtomicUsize::new(0)),
            state,
        }))
    }

    /// Frees an era, all but its entries, which go to `places`.
    ///
    /// # Safety
    /// The era is unlinked, no thread is still in it, and this is its last use.
    unsafe fn dismantle(era: *mut Self, places: &mut Vec<Word>) {
        // SAFETY: the era owns its directory, that owns the outgoing one, and each segment is owned
        // by its cell or, if the cells that follow from it are vacant, by its outgoing cell.
        unsafe {
            let era = Box::from_raw(era);
            let directory = Box::from_raw(era.directory.load(Relaxed));
            let mut take = |cell: &AtomicU64| {
                let cell = cell.load(Relaxed);
                if let Some(segment) = Segment::of(cell) {
                    let words = segment.lines().iter().flatten().map(|s| Word(s.load(Relaxed)));
                    places.extend(words.filter(|word| word.is_live()).map(Word::place));
                    Segment::free(Word(cell));
                }
            };
            directory.cells.iter().for_each(&mut take);
            let outgoing = directory.outgoing.load(Relaxed);
            if !outgoing.is_null() {
                let outgoing = Box::from_raw(outgoing);
                let growing = directory.cells.len() > outgoing.cells.len();
                for (index, cell) in outgoing.cells.iter().enumerate() {
                    let heir = if growing { index * 2 } else { index / 2 };
                    if directory.cells[heir].load(Relaxed) == EMPTY {
                        take(cell);
                    }
                }
            }
        }
    }
}

// ---------------------------------------------------------------------------------------------
// Segments and words

type Line = [AtomicU64; LINE];

/// Lines fill from the front, so the last slot tells.
#[inline]
fn is_full(line: &Line) -> bool {
    line[LINE - 1].load(Relaxed) > CLOSED
}

/// Pairs a [`Glance`] at a tombstone with the CAS in `update`: whoever finds a key gone sees what
/// its remover did before.
#[cfg_attr(not(debug_assertions), inline(always))]
fn acquire_absences() {
    fence(Acquire);
}

/// A generation that never comes.
const NEVER: u64 = u64::MAX;

/// Lies just before a segment's first line.
struct Header {
    /// The last generation in which the segment was found to have no stale entry.
    spent: AtomicU64,
    /// How many calls have set out to split the segment.
    splitters: AtomicUsize,
    lines: u32,
    /// How far beyond its home an insert may go.
    reach: u32,
    /// From the start of the allocation to the first line.
    offset: u32,
}

/// `homes` lines and a tail for probes that run over. The very last slot is never filled.
#[derive(Clone, Copy)]
struct Segment<'g> {
    first: ptr::NonNull<Line>,
    homes: usize,
    cell: Word,
    pin: PhantomData<&'g Line>,
}

impl<'g> Segment<'g> {
    /// # Safety
    /// `cell` is vacant, or names a segment that stays allocated for `'g`.
    #[inline]
    unsafe fn of(cell: u64) -> Option<Self> {
        // SAFETY: by our own contract.
        Some(unsafe { Self::at(Word(cell).address()?, Word(cell)) })
    }

    /// # Safety
    /// As for `of`, and `address` is that of `cell`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn at(address: *mut u8, cell: Word) -> Self {
        // SAFETY: it is the address of an allocation.
        let first = unsafe { ptr::NonNull::new_unchecked(address.cast()) };
        Self { first, homes: cell.tag() as usize, cell, pin: PhantomData }
    }

    #[inline]
    fn home(self, tag: u64) -> usize {
        (tag as usize * self.homes) >> TAG_BITS
    }

    /// # Safety
    /// The segment has more than `at` lines.
    #[inline]
    unsafe fn line(self, at: usize) -> &'g Line {
        // SAFETY: in bounds by the contract, and alive by that of `of`.
        unsafe { self.first.add(at).as_ref() }
    }

    #[inline]
    fn header(self) -> &'g Header {
        // SAFETY: `build` wrote it there.
        unsafe { self.first.cast::<Header>().sub(1).as_ref() }
    }

    #[inline]
    fn lines(self) -> &'g [Line] {
        // SAFETY: `build` wrote that many.
        unsafe { slice::from_raw_parts(self.first.as_ptr(), self.header().lines as usize) }
    }

    /// Whether an insert from `home` may take slot `index` of line `at`, rather than rebuild.
    #[inline]
    fn may_fill(self, home: usize, at: usize, index: usize) -> bool {
        let last = at + 1 >= self.homes && index == LINE - 1 && at + 1 == self.lines().len();
        !last && (at <= home + REACH || at <= home + self.header().reach as usize)
    }

    fn prefetch(self) {
        self.lines().iter().take(64).for_each(|line| prefetch(line.as_ptr().cast(), true));
    }

    /// Makes the contents final, and appends them to `words` in slot order.
    fn freeze(self, words: &mut Vec<Word>) {
        self.prefetch();
        for line in self.lines() {
            let glance = loop {
                let glance = Glance::at(line);
                let Some(index) = glance.empty().next() else { break glance };
                if let Ok(_) | Err(CLOSED) =
                    line[index].compare_exchange(EMPTY, CLOSED, Relaxed, Relaxed)
                {
                    break glance;
                }
            };
            for index in glance.live() {
                // Acquire: the successor's publisher must have seen every entry that it lists.
                let freeze = |now| (now != TOMB && now & FROZEN == 0).then_some(now | FROZEN);
                let (Ok(word) | Err(word)) = line[index].fetch_update(Acquire, Acquire, freeze);
                if word != TOMB {
                    words.push(Word(word & !FROZEN));
                }
            }
        }
        acquire_absences();
    }

    fn layout(lines: usize) -> Layout {
        // Aligned by hand: allocators serve plain requests faster, and with fewer holes.
        let size = lines.checked_mul(size_of::<Line>()).and_then(|size| size.checked_add(80));
        size.and_then(|size| Layout::from_size_align(size, 16).ok()).expect("segment too large")
    }

    /// A segment of `words`, with about this many `slots`. Equal tags keep their order.
    fn build(words: &[Word], slots: usize, spent: u64) -> Word {
        let homes = slots.div_ceil(LINE).clamp(1, (1 << TAG_BITS) - 1);
        let mut slots = vec![EMPTY; (homes + 1) * LINE];
        // For each line, how many slots are used, and where the probes that start there have got to.
        let mut state: Vec<(usize, usize)> = (0..=homes).map(|at| (0, at)).collect();
        for word in words {
            let home = (word.tag() as usize * homes) >> TAG_BITS;
            let mut at = state[home].1;
            while state[at].0 == LINE {
                at += 1;
                if at == state.len() {
                    state.push((0, at));
                    slots.extend([EMPTY; LINE]);
                }
            }
            slots[at * LINE + state[at].0] = word.0;
            state[at].0 += 1;
            state[home].1 = at;
        }
        // Reach and tail exceed the longest run of full lines, so any one insert fits: a rebuild
        // makes progress even if all hashes are equal.
        let longest = state.split(|line| line.0 < LINE).map(<[_]>::len).max().unwrap_or(0);
        let spilled = state[homes].0 > 0;
        let lines = if spilled { state.len() + 1 + longest / 2 } else { state.len() };
        slots.resize(lines * LINE, EMPTY);
        let base = allocate(Self::layout(lines));
        let offset = (base.addr() + 32).next_multiple_of(64) - base.addr();
        let header = Header {
            spent: AtomicU64::new(spent),
            splitters: AtomicUsize::new(0),
            lines: u32::try_from(lines).expect("segment too large"),
            reach: (longest + longest / 2) as u32,
            offset: offset as u32,
        };
        const { assert!(size_of::<Header>() <= 32) };
        // SAFETY: `base` is 16-aligned, so `offset` is 32 to 80, and header and lines both fit.
        unsafe {
            let first = base.add(offset);
            first.cast::<Header>().sub(1).write(header);
            for (index, &word) in slots.iter().enumerate() {
                first.cast::<AtomicU64>().add(index).write(AtomicU64::new(word));
            }
            Word::pack(first).with_tag(homes as u64)
        }
    }

    /// # Safety
    /// `cell` names a segment that nobody can reach or is still using.
    unsafe fn free(cell: Word) {
        // SAFETY: undoes `build`.
        unsafe {
            let Header { lines, offset, .. } = *cell.pointer().cast::<Header>().sub(1);
            alloc::dealloc(cell.pointer().sub(offset as usize), Self::layout(lines as usize));
        }
    }
}

const EMPTY: u64 = 0;
/// Empty for good. It looks empty to a [`Glance`], so no insert passes it.
const CLOSED: u64 = 1;
const TOMB: u64 = 1 << 38;
const FAR: u64 = 1 << 39;
/// A near address has at least one of these bits.
const NEAR: u64 = 7 << 40;
/// The entry lies below its [`Chunk`].
const BELOW: u64 = 1 << 43;
const WIDE: u64 = 1 << 44;
const FROZEN: u64 = 1 << 45;
const MARK_AT: u32 = 46;
const TAG_AT: u32 = 64 - TAG_BITS;

/// The upper halves, plus one, of the process's addresses: first of any one, then of those that are
/// not near it. Each is set once, and published by the words that depend on it.
static REGIONS: [std::sync::atomic::AtomicU64; 1 << 11] =
    [const { std::sync::atomic::AtomicU64::new(0) }; 1 << 11];

/// A slot or a cell: `tag:12 mark:6 FROZEN:1 WIDE:1 BELOW:1 address:43`, for 16-aligned addresses.
///
/// A near address is kept as a signed offset from [`Word::base`]. One that does not fit,
/// as from a tagged heap, is kept as `FAR`, a region and the lower half.
#[derive(Clone, Copy, PartialEq)]
struct Word(u64);

impl Word {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn base() -> u64 {
        // Heaps seldom lie just above 0x4000_0000_0000, so small offsets serve as special words.
        let fixed = cfg!(any(target_arch = "x86_64", target_pointer_width = "32"));
        1 << 46 | if fixed { 0 } else { (REGIONS[0].load(Relaxed) - 1) >> 15 << 47 }
    }

    fn pack(pointer: *mut u8) -> Self {
        let address = pointer.expose_provenance() as u64;
        let upper = (address >> 32) + 1;
        let claim = |region: &std::sync::atomic::AtomicU64| match region.load(Relaxed) {
            0 => region.compare_exchange(0, upper, Relaxed, Relaxed).err().unwrap_or(upper),
            other => other,
        };
        claim(&REGIONS[0]);
        let near = Self(address.wrapping_sub(Self::base()) >> 4 & (BELOW - 1));
        if near.near() == Some(pointer) && !cfg!(gentab_far) {
            return near;
        }
        // Regions are never released. A heap that has used 2,048 counts as out of memory.
        let region = REGIONS.iter().position(|region| claim(region) == upper);
        let region = region.unwrap_or_else(|| alloc::handle_alloc_error(Layout::new::<Line>()));
        Self(FAR | (region as u64) << 28 | (address & 0xFFFF_FFFF) >> 4)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn near(self) -> Option<*mut u8> {
        let address =
            || Self::base().wrapping_add_signed(((self.0 << 21) as i64 >> 21) * 16) as usize;
        (self.0 & NEAR != 0).then(|| ptr::with_exposed_provenance_mut(address()))
    }

    /// The address, if the word is live.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn address(self) -> Option<*mut u8> {
        #[cold]
        #[inline(never)]
        fn far(word: u64) -> *mut u8 {
            let upper = REGIONS[(word >> 28) as usize % REGIONS.len()].load(Relaxed) - 1;
            ptr::with_exposed_provenance_mut((upper << 32 | (word << 4) & 0xFFFF_FFFF) as usize)
        }
        self.near().or_else(|| (self.0 & FAR != 0).then(|| far(self.0)))
    }

    /// The address of a word that is known to be live.
    #[inline]
    fn pointer(self) -> *mut u8 {
        self.address().unwrap_or(ptr::null_mut())
    }

    /// What identifies an entry: its address and its pool.
    #[inline]
    fn place(self) -> Self {
        Self(self.0 & (FROZEN - 1))
    }

    #[inline]
    fn tag(self) -> u64 {
        self.0 >> TAG_AT
    }

    #[inline]
    fn with_tag(self, tag: u64) -> Self {
        Self(self.0 & ((1 << TAG_AT) - 1) | tag << TAG_AT)
    }

    #[inline]
    fn mark(self) -> u8 {
        (self.0 >> MARK_AT) as u8 & 63
    }

    #[inline]
    fn with_mark(self, mark: u8) -> Self {
        Self(self.0 & !(63 << MARK_AT) | u64::from(mark & 63) << MARK_AT)
    }

    #[inline]
    fn is_live(self) -> bool {
        self.0 & (NEAR | FAR) != 0
    }

    #[inline]
    fn is_wide(self) -> bool {
        self.0 & WIDE != 0
    }

    #[inline]
    fn is_frozen(self) -> bool {
        self.0 & FROZEN != 0
    }
}

/// A set of slots of one line.
struct Slots(u32);

impl Slots {
    /// Victims are sought from the back of a line. A stale entry that has outlived others is likelier
    /// to be read again, and this is worth half a point of hit ratio.
    #[inline]
    fn newest(self) -> Option<usize> {
        Some(self.0.checked_ilog2()? as usize % LINE)
    }
}

impl Iterator for Slots {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let index = (self.0 != 0).then(|| self.0.trailing_zeros() as usize % LINE)?;
        self.0 &= self.0 - 1;
        Some(index)
    }
}

impl Glance {
    #[inline]
    fn tagged(self, tag: u64) -> Slots {
        Slots(self.matching(u64::MAX << TAG_AT, tag << TAG_AT))
    }

    #[inline]
    fn empty(self) -> Slots {
        Slots(self.matching(u64::MAX, EMPTY))
    }

    #[inline]
    fn live(self) -> Slots {
        Slots(self.matching(NEAR | FAR, 0) ^ ((1 << LINE) - 1))
    }

    #[inline]
    fn stale(self, recent: u8) -> Slots {
        Slots(self.live().0 & !self.matching(63 << MARK_AT, u64::from(recent) << MARK_AT))
    }
}

#[allow(unused_imports)]
use scalar::*;
#[cfg(all(
    target_arch = "x86_64",
    target_feature = "sse2",
    target_pointer_width = "64",
    not(any(gentab_shim, gentab_tiny, miri))
))]
use vector::{Glance, prefetch};

#[allow(dead_code)]
mod scalar {
    use super::{LINE, Line, Relaxed};

    /// The upper halves of a line's slots, each loaded on its own. It only picks slots to load
    /// again, so it need not acquire.
    #[derive(Clone, Copy)]
    pub(super) struct Glance([u32; LINE]);

    impl Glance {
        #[inline]
        pub(super) fn at(line: &Line) -> Self {
            Self(std::array::from_fn(|index| (line[index].load(Relaxed) >> 32) as u32))
        }

        /// A bit for each slot whose upper half, under `mask`, is that of `value`.
        #[inline]
        pub(super) fn matching(self, mask: u64, value: u64) -> u32 {
            let (mask, value) = ((mask >> 32) as u32, (value >> 32) as u32);
            (0..LINE)
                .fold(0, |bits, index| bits | u32::from(self.0[index] & mask == value) << index)
        }
    }

    #[inline]
    pub(super) fn prefetch(_: *const u8, _: bool) {}
}

/// The same as `scalar`, in SSE2.
#[cfg(all(
    target_arch = "x86_64",
    target_feature = "sse2",
    target_pointer_width = "64",
    not(any(gentab_shim, gentab_tiny, miri))
))]
mod vector {
    use std::arch::asm;
    use std::arch::x86_64::*;

    #[derive(Clone, Copy)]
    pub(super) struct Glance(__m128i, __m128i);

    impl Glance {
        #[inline]
        pub(super) fn at(line: &super::Line) -> Self {
            let (front, back);
            // SAFETY: a line is 64 bytes, and 64-aligned. An intrinsic load would be a data race;
            // assembly is not, if it does what some Rust could. x86 tears no aligned word of an
            // aligned vector load, so this does what the relaxed loads of `scalar` do. It is not
            // `pure`, so the compiler neither repeats nor reuses it.
            unsafe {
                asm!(
                    "movaps {front}, [{line}]",
                    "shufps {front}, [{line} + 16], 0xDD",
                    "movaps {back}, [{line} + 32]",
                    "shufps {back}, [{line} + 48], 0xDD",
                    line = in(reg) line.as_ptr(),
                    front = out(xmm_reg) front,
                    back = out(xmm_reg) back,
                    options(nostack, readonly, preserves_flags),
                );
            }
            Self(front, back)
        }

        #[inline]
        pub(super) fn matching(self, mask: u64, value: u64) -> u32 {
            // SAFETY: SSE2 is enabled, and these touch no memory.
            unsafe {
                let [mask, value] = [mask, value].map(|word| _mm_set1_epi32((word >> 32) as i32));
                let equal = |half| _mm_cmpeq_epi32(_mm_and_si128(half, mask), value);
                let both = _mm_packs_epi32(equal(self.0), equal(self.1));
                _mm_movemask_epi8(_mm_packs_epi16(both, _mm_setzero_si128())) as u32
            }
        }
    }

    /// Asks for a cache line, and for the right to write it if `write`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn prefetch(address: *const u8, write: bool) {
        // SAFETY: a prefetch has no effect that a program can see, whatever the address. Processors
        // since 2006 that lack `prefetchw` run it as a no-op.
        unsafe {
            match write {
                true => asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly)),
                false => _mm_prefetch::<_MM_HINT_T0>(address.cast()),
            }
        }
    }
}

// ---------------------------------------------------------------------------------------------
// Reclamation

/// Garbage other than an entry.
enum Block {
    Segment(Word),
    Directory(*mut Directory),
    Era(*mut ()),
    Boxed(Box<dyn Send>),
}

#[derive(Default)]
struct Batch {
    ticket: u64,
    places: Vec<Word>,
    blocks: Vec<Block>,
}

/// The garbage and the free places of whichever thread holds it.
#[derive(Default)]
struct Stash {
    free: [Vec<Word>; 2],
    open: Batch,
    /// How many more entries `open` takes.
    room: isize,
    sealed: VecDeque<Batch>,
    /// An emptied batch, kept for its buffers.
    spare: Batch,
    seals: usize,
    /// Where the holder's sweep for victims has got to: a hash for the segment, and a line.
    sweep: (u64, usize),
}

impl Stash {
    /// # Safety
    /// `place` is from `pool`, holds nothing, and nobody else can reach it.
    #[inline]
    unsafe fn recycle(&mut self, pool: &Pool, place: Word) {
        let free = &mut self.free[place.is_wide() as usize];
        if free.len() < pool.keep {
            free.push(place);
        } else {
            // SAFETY: by our own contract.
            unsafe { pool.give_back(place) };
        }
    }

    fn seal(&mut self, ticket: u64) {
        self.open.ticket = ticket;
        self.sealed.push_back(mem::replace(&mut self.open, mem::take(&mut self.spare)));
    }
}

#[derive(Default)]
struct Local {
    taken: AtomicBool,
    /// The ticket of the oldest sealed batch, or zero. A hint for other threads.
    oldest: AtomicU64,
    stash: UnsafeCell<Stash>,
}

impl Local {
    #[inline]
    fn try_take(&self) -> bool {
        // Acquire pairs with the store in `Holding::drop`.
        !self.taken.swap(true, Acquire)
    }
}

/// A taken [`Local`], which is put back even if a destructor panics.
struct Holding<'t>(&'t Local);

impl<'t> Holding<'t> {
    fn take(local: &'t Local) -> Option<Self> {
        local.try_take().then(|| Self(local))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn with<R>(&mut self, f: impl FnOnce(&mut Stash) -> R) -> R {
        // SAFETY: we set `taken`, so the stash is ours. A call that re-enters takes another.
        self.0.stash.with_mut(|stash| f(unsafe { &mut *stash }))
    }
}

impl Drop for Holding<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.taken.store(false, Release);
    }
}

/// The stash of one pin, taken at its first write.
struct Lease<'t, K, V, S, X> {
    engine: &'t Engine<K, V, S, X>,
    /// Not a reference, which would make `'t` invariant.
    local: Cell<Option<ptr::NonNull<Local>>>,
}

impl<K, V, S, X> Lease<'_, K, V, S, X> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn local(&self) -> Option<&Local> {
        // SAFETY: it lives as long as the engine, which we borrow.
        self.local.get().map(|local| unsafe { local.as_ref() })
    }

    /// `f` runs no user code, so it cannot come back to this lease.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn with<R>(&self, f: impl FnOnce(&mut Stash) -> R) -> R {
        let local = self.local().unwrap_or_else(|| {
            let mut seat = sync::seat();
            loop {
                let local = &**self.engine.locals.get(seat);
                if local.try_take() {
                    self.local.set(Some(local.into()));
                    return local;
                }
                seat += 1;
            }
        });
        mem::ManuallyDrop::new(Holding(local)).with(f)
    }

    /// Puts the stash back. The last use of the lease.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn end(&self) {
        if let Some(local) = self.local() {
            let mut holding = Holding(local);
            if holding.with(|stash| stash.room < 0) {
                self.engine.turn_over_quietly(holding);
            }
        }
    }

    /// Takes over an entry that the caller's CAS unlinked.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn retire_entry(&self, word: Word) {
        self.with(|stash| {
            stash.open.places.push(word.place());
            stash.room -= 1;
        });
    }

    /// Takes over a block that the caller's CAS unlinked, and that counts as `weight` entries.
    fn retire(&self, block: Block, weight: usize) {
        self.with(|stash| {
            stash.open.blocks.push(block);
            stash.room -= weight.max(1) as isize;
        });
    }
}

impl<K, V, S, X> Drop for Lease<'_, K, V, S, X> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        self.end();
    }
}

/// Starts a grace period for all that was unlinked before this call.
fn take_ticket() -> u64 {
    let guard = sync::pin();
    // AcqRel orders our unlinking before every later ticket's period, so any of them covers ours.
    let ticket = sync::tickets().0.fetch_add(1, AcqRel) + 1;
    // Release pairs with `passed`, and hands on the end of every pin that the epoch waited for.
    guard.defer(move || sync::tickets().1.fetch_max(ticket, Release));
    // Or the signal would be stranded in this thread's bag while it idles.
    guard.flush();
    ticket
}

/// The last ticket whose garbage nobody can see.
fn passed() -> u64 {
    let passed = sync::tickets().1.load(Acquire);
    // Pairs with the fence in `Notice::post`.
    fence(SeqCst);
    // No notice is zero, which wraps to no limit.
    sync::notices().fold(passed, |passed, notice| passed.min(notice.load(Acquire).wrapping_sub(1)))
}

impl<K, V, S, X> Engine<K, V, S, X> {
    /// The panic hook reports a destructor's panic. Unwinding further would lose the result of a
    /// call that has taken effect, on behalf of an entry that its caller may know nothing of.
    #[cold]
    fn turn_over_quietly(&self, holding: Holding<'_>) {
        if !std::thread::panicking() {
            let _ = catch_unwind(AssertUnwindSafe(|| self.turn_over(holding)));
        }
    }

    /// Seals a full batch, and frees the older ones that are ready.
    fn turn_over(&self, mut holding: Holding<'_>) {
        // Values that own memory may be large, so a small table keeps few dead ones.
        let batch = match mem::needs_drop::<(K, V)>() {
            true => (self.pin().view().count_now() / 16).clamp(1, BATCH),
            false => BATCH,
        };
        let ticket = take_ticket();
        let seals = holding.with(|stash| {
            stash.seal(ticket);
            stash.room = batch as isize - 1;
            stash.seals = stash.seals.wrapping_add(1);
            stash.seals
        });
        let passed = passed();
        self.collect(&mut holding, passed);
        let backlog = holding.with(|stash| stash.sealed.len());
        drop(holding);
        if seals % 16 == 0 {
            // Look after what idle threads have left.
            for local in self.locals.iter() {
                if (1..passed.saturating_sub(64)).contains(&local.oldest.load(Relaxed)) {
                    if let Some(mut holding) = Holding::take(local) {
                        self.collect(&mut holding, passed);
                    }
                }
            }
        }
        // With more threads than cores, the pin that holds us up needs a core to end on.
        if backlog > 16 && seals % 32_usize.div_ceil(batch) == 0 && !TINY {
            sync::yield_now();
        }
    }

    /// Frees the batches up to ticket `passed`. After a destructor's panic, the rest stays listed.
    fn collect(&self, holding: &mut Holding<'_>, passed: u64) {
        let oldest = holding.with(|stash| {
            while let Some(batch) = stash.sealed.front_mut().filter(|batch| batch.ticket <= passed)
            {
                // SAFETY: each item was retired once, by the thread that unlinked it, and is popped
                // before it is freed. Every pin that could have seen it has ended.
                unsafe {
                    match batch.blocks.pop() {
                        Some(Block::Segment(cell)) => Segment::free(cell),
                        Some(Block::Boxed(boxed)) => drop(boxed),
                        Some(Block::Directory(directory)) => drop(Box::from_raw(directory)),
                        Some(Block::Era(era)) => Era::<X>::dismantle(era.cast(), &mut batch.places),
                        None => {
                            while let Some(place) = stash.sealed[0].places.pop() {
                                let pair = place.pointer().cast::<(K, V)>();
                                let pair = mem::needs_drop::<(K, V)>().then(|| pair.read());
                                stash.recycle(self.pool(place), place);
                                drop(pair);
                            }
                            let empty = stash.sealed.pop_front();
                            let small = |batch: &Batch| batch.places.capacity() <= 2 * BATCH;
                            stash.spare = empty.filter(small).unwrap_or_default();
                        }
                    }
                }
            }
            stash.sealed.front().map_or(0, |batch| batch.ticket)
        });
        holding.0.oldest.store(oldest, Relaxed);
        self.pools.iter().for_each(Pool::sweep_if_due);
    }

    /// Frees the garbage that no pin can still see, whichever thread retired it. If `thorough`, it
    /// yields a few times to pins that are in the way, and gives pooled memory back too.
    pub fn reclaim(&self, thorough: bool) {
        let patience = if thorough && !TINY { 256 } else { 0 };
        let holdings = || self.locals.iter().filter_map(|local| Holding::take(local));
        let mut last = 0;
        for mut holding in holdings() {
            holding.with(|stash| {
                if !(stash.open.places.is_empty() && stash.open.blocks.is_empty()) {
                    stash.seal(take_ticket());
                }
                last = stash.sealed.back().map_or(last, |batch| batch.ticket.max(last));
            });
        }
        // Each flush moves the epoch on by one if it can, and runs a few signals.
        let (mut seen, mut idle) = (passed(), 0);
        while seen < last && idle < 3 + patience {
            if idle >= 3 {
                sync::yield_now();
            }
            sync::pin().flush();
            let now = passed();
            (seen, idle) = (now, idle + usize::from(now == seen));
        }
        for mut holding in holdings() {
            self.collect(&mut holding, seen);
            if thorough {
                self.strip(&mut holding);
            }
        }
        if thorough {
            self.pools.iter().for_each(Pool::sweep);
        }
    }

    /// Gives a stash's free places and buffers back.
    fn strip(&self, holding: &mut Holding<'_>) {
        holding.with(|stash| {
            for place in mem::take(&mut stash.free).into_iter().flatten() {
                // SAFETY: a free list owns its places.
                unsafe { self.pool(place).give_back(place) };
            }
            stash.spare = Batch::default();
            stash.sealed.shrink_to_fit();
        });
    }
}

impl<K, V, S, X> Drop for Engine<K, V, S, X> {
    fn drop(&mut self) {
        struct Rest<'t, K, V, S, X>(&'t Engine<K, V, S, X>);
        impl<K, V, S, X> Drop for Rest<'_, K, V, S, X> {
            fn drop(&mut self) {
                // Nobody else is in the table, so no ticket matters, nor a forgotten pin's lease.
                for local in self.0.locals.iter() {
                    let mut holding = Holding(local);
                    holding.with(|stash| stash.seal(0));
                    self.0.collect(&mut holding, u64::MAX);
                    self.0.strip(&mut holding);
                }
                self.0.pools.iter().for_each(Pool::sweep);
            }
        }
        let era = Block::Era(self.era.load(Relaxed).cast());
        Holding(self.locals.get(0)).with(|stash| stash.open.blocks.push(era));
        // As in a `Vec`, the rest is still dropped if one destructor panics.
        let after_panic = Rest(self);
        drop(Rest(self));
        mem::forget(after_panic);
    }
}

// ---------------------------------------------------------------------------------------------
// The entry pool

fn allocate(layout: Layout) -> *mut u8 {
    // SAFETY: no layout in this file is empty.
    let pointer = unsafe { alloc::alloc(layout) };
    if pointer.is_null() {
        alloc::handle_alloc_error(layout);
    }
    pointer
}

/// The header of a page of places. Allocators leave holes around aligned requests, so the page lies
/// anywhere, and this lies at the one multiple of the page size within it. A place finds it by
/// rounding its own address, up if it is `BELOW`.
struct Chunk {
    /// A bit for each place that was given back; whoever sets the first one lists the chunk. From
    /// `OFFSET_AT` up, the distance from the start of the page.
    free: AtomicU64,
    next: AtomicPtr<Chunk>,
}

const OFFSET_AT: u32 = 48;
const PLACES: u64 = (1 << OFFSET_AT) - 1;

/// Places for entries of one size. Stashes recycle them; what they do not need comes back here.
struct Pool {
    entry: Layout,
    notes_at: usize,
    notes: usize,
    /// `None` if entries are so large that each is allocated on its own.
    page: Option<Layout>,
    /// How many free places a stash may keep.
    keep: usize,
    /// The chunks with free places. It is only ever taken whole, which rules out ABA.
    listed: AtomicPtr<Chunk>,
    chunks: AtomicUsize,
    /// Chunks that became wholly free since the last sweep.
    idle: AtomicUsize,
}

impl Pool {
    fn new(pair: Layout, notes: usize) -> Self {
        let laid_out = Layout::array::<AtomicU64>(notes).and_then(|words| pair.extend(words));
        let (entry, notes_at) = laid_out.expect("entry too large");
        let entry = Layout::from_size_align(entry.size().max(1), entry.align().max(16));
        let entry = entry.expect("entry too large").pad_to_align();
        // One survivor holds a whole chunk, which only pays where the allocator's overhead counts.
        let pooled = entry.size() <= 64 && entry.align() == 16 && !cfg!(gentab_unpooled);
        let page = pooled.then(|| (entry.size() * 24).next_power_of_two());
        Self {
            entry,
            notes_at,
            notes,
            page: page.and_then(|bytes| Layout::from_size_align(bytes, 16).ok()),
            keep: if cfg!(gentab_unpooled) { 0 } else { (4 * BATCH).min((1 << 16) / entry.size()) },
            listed: AtomicPtr::new(ptr::null_mut()),
            chunks: AtomicUsize::new(0),
            idle: AtomicUsize::new(0),
        }
    }

    /// # Safety
    /// `pair` is an initialised entry from this pool, which lives for `'a`.
    #[inline]
    unsafe fn notes<'a>(&self, pair: *const u8) -> &'a [AtomicU64] {
        // SAFETY: `new` laid the entry out so.
        unsafe { slice::from_raw_parts(pair.add(self.notes_at).cast(), self.notes) }
    }

    /// What `free` is for a chunk that has all its places. Bit 0 is the first place above the chunk;
    /// the last bit is the first one below.
    fn all_free(&self, page: Layout, free: u64) -> u64 {
        let offset = (free >> OFFSET_AT) as u32;
        let count = |bytes: u32, most: u32| (bytes / self.entry.size() as u32).min(most);
        let most = if TINY { 2 } else { OFFSET_AT };
        let below = count(offset, most);
        let above = count(page.size() as u32 - 16 - offset, most - below);
        free & !PLACES | ((1 << above) - 1) | PLACES & !(PLACES >> below)
    }

    /// Returns a place, and adds others to `free`.
    #[cold]
    fn refill(&self, free: &mut Vec<Word>, wide: bool) -> Word {
        let place = |at, side| Word(Word::pack(at).0 | side | if wide { WIDE } else { 0 });
        let Some(page) = self.page else { return place(allocate(self.entry), 0) };
        let mut chunk = self.take_list();
        // SAFETY: the list that we took is ours, and a chunk lives while any place of it is out. A
        // page is 16-aligned, so it has 16 bytes at its multiple, and `all_free` keeps within it.
        unsafe {
            let bits = if chunk.is_null() {
                const { assert!(size_of::<Chunk>() <= 16) };
                let start = allocate(page);
                let offset = start.addr().wrapping_neg() & (page.size() - 1);
                let none = (offset as u64) << OFFSET_AT;
                chunk = start.add(offset).cast();
                chunk.write(Chunk {
                    free: AtomicU64::new(none),
                    next: AtomicPtr::new(ptr::null_mut()),
                });
                self.chunks.fetch_add(1, Relaxed);
                self.all_free(page, none)
            } else {
                self.list((*chunk).next.load(Relaxed));
                // Pairs with `give_back`, both ways: it may list the chunk again at once.
                (*chunk).free.fetch_and(!PLACES, AcqRel)
            };
            let (chunk, size) = (chunk.cast::<u8>(), self.entry.size());
            for bit in (0..OFFSET_AT as usize).rev().filter(|bit| bits >> bit & 1 != 0) {
                let below = (OFFSET_AT as usize - bit) * size;
                free.push(match below <= (bits >> OFFSET_AT) as usize {
                    true => place(chunk.sub(below), BELOW),
                    false => place(chunk.add(16 + bit * size), 0),
                });
            }
        }
        free.pop().expect("a listed chunk has a free place")
    }

    /// # Safety
    /// `place` is from this pool, holds nothing, and nobody else can reach it.
    unsafe fn give_back(&self, place: Word) {
        let pointer = place.pointer();
        // SAFETY: the place keeps its chunk alive until its bit is set. After that we touch the
        // chunk only to list it, and an unlisted chunk is never freed.
        unsafe {
            let Some(page) = self.page else { return alloc::dealloc(pointer, self.entry) };
            let past = pointer.addr() & (page.size() - 1);
            let places = |bytes: usize| bytes as u32 / self.entry.size() as u32;
            let (chunk, bit) = match place.0 & BELOW {
                0 => (pointer.sub(past), places(past - 16)),
                _ => (pointer.add(page.size() - past), OFFSET_AT - places(page.size() - past)),
            };
            let chunk = chunk.cast::<Chunk>();
            let before = (*chunk).free.fetch_or(1 << bit, AcqRel);
            if before & PLACES == 0 {
                self.push(chunk, chunk);
            } else if before | 1 << bit == self.all_free(page, before) {
                self.idle.fetch_add(1, Relaxed);
            }
        }
    }

    fn take_list(&self) -> *mut Chunk {
        if self.listed.load(Relaxed).is_null() {
            return ptr::null_mut();
        }
        // Acquire pairs with `push` and `list`.
        self.listed.swap(ptr::null_mut(), Acquire)
    }

    /// # Safety
    /// The chain from `head` to `tail` is the caller's, and is unlisted.
    unsafe fn push(&self, head: *mut Chunk, tail: *mut Chunk) {
        let link = |first| {
            // SAFETY: by our own contract.
            unsafe { (*tail).next.store(first, Relaxed) };
            Some(head)
        };
        let _ = self.listed.fetch_update(Release, Relaxed, link);
    }

    /// Puts back a chain whose tail is too far to look for.
    ///
    /// # Safety
    /// The chain is the caller's, and is unlisted.
    unsafe fn list(&self, mut head: *mut Chunk) {
        let null = ptr::null_mut();
        while !head.is_null() && self.listed.compare_exchange(null, head, Release, Relaxed).is_err()
        {
            // Others listed a few chunks meanwhile: put those in front.
            let mut newer = self.take_list();
            while !newer.is_null() {
                // SAFETY: the list that we took is ours.
                let next = unsafe { (*newer).next.swap(head, Relaxed) };
                (head, newer) = (newer, next);
            }
        }
    }

    fn sweep_if_due(&self) {
        let idle = self.idle.load(Relaxed);
        if idle > 8 && idle > self.chunks.load(Relaxed) / 8 {
            self.sweep();
        }
    }

    /// Frees the chunks whose places have all come back.
    fn sweep(&self) {
        let Some(page) = self.page else { return };
        self.idle.store(0, Relaxed);
        let (mut chunk, mut head, mut tail) = (self.take_list(), ptr::null_mut(), ptr::null_mut());
        // SAFETY: the list that we took is ours, and nobody holds a place of a wholly free chunk.
        unsafe {
            while !chunk.is_null() {
                let next = (*chunk).next.swap(head, Relaxed);
                // Acquire pairs with `give_back`.
                let free = (*chunk).free.load(Acquire);
                if free == self.all_free(page, free) {
                    alloc::dealloc(chunk.cast::<u8>().sub((free >> OFFSET_AT) as usize), page);
                    self.chunks.fetch_sub(1, Relaxed);
                } else {
                    (head, tail) = (chunk, if head.is_null() { chunk } else { tail });
                }
                chunk = next;
            }
            if !head.is_null() {
                self.push(head, tail);
            }
        }
    }
}

// ---------------------------------------------------------------------------------------------
// Lock-free cells, for the engine and for the layers above it

/// Starts to fetch the cache line of a word that is about to be written.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn prefetch_word(word: &AtomicU64) {
    prefetch(ptr::from_ref(word).cast(), true);
}

/// A box that is set once. Unlike `OnceLock`, racing callers do not wait: the first to finish wins.
pub struct Lazy<T>(AtomicPtr<T>, PhantomData<std::sync::OnceLock<Box<T>>>);

impl<T> Lazy<T> {
    /// No value yet, for a `static`.
    #[cfg(not(gentab_shim))]
    #[allow(clippy::declare_interior_mutable_const)]
    pub const EMPTY: Self = Self(AtomicPtr::new(ptr::null_mut()), PhantomData);

    /// The value, if it has been set.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        // SAFETY: once set, the box lives as long as `self`.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    /// The value, which `init` makes if there is none.
    #[inline]
    pub fn get_or_init(&self, init: impl FnOnce() -> T) -> &T {
        self.get().unwrap_or_else(|| self.set(init))
    }

    #[cold]
    fn set(&self, init: impl FnOnce() -> T) -> &T {
        let new = Box::into_raw(Box::new(init()));
        let other = self.0.compare_exchange(ptr::null_mut(), new, AcqRel, Acquire).err();
        // SAFETY: the winner lives as long as `self`, and a loser was never shared.
        unsafe {
            if other.is_some() {
                drop(Box::from_raw(new));
            }
            &*other.unwrap_or(new)
        }
    }
}

impl<T> Default for Lazy<T> {
    fn default() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }
}

impl<T> Drop for Lazy<T> {
    fn drop(&mut self) {
        let value = self.0.load(Relaxed);
        if !value.is_null() {
            // SAFETY: we own the box, and no borrow of it is left.
            drop(unsafe { Box::from_raw(value) });
        }
    }
}

/// A box that can be replaced while pinned threads read it. An old value becomes garbage of a table,
/// and goes when that is dropped, so all calls must use the same table. They panic otherwise.
pub struct Swap<T>(Lazy<T>, AtomicU64);

impl<T> Default for Swap<T> {
    fn default() -> Self {
        Self(Lazy::default(), AtomicU64::new(0))
    }
}

impl<T: Send + Sync + 'static> Swap<T> {
    /// The present value, which the view's pin keeps alive.
    #[inline]
    pub fn get<'g, K, V, S, X>(&'g self, view: View<'g, K, V, S, X>) -> Option<&'g T> {
        // SAFETY: an old value is retired to the table that `view` pins, as checked below.
        // SeqCst, so that a caller that writes into a value can tell whether it was replaced first.
        let value = unsafe { self.0.0.load(SeqCst).as_ref() };
        // Relaxed: the table's id is published with the value.
        value.inspect(|_| assert!(self.1.load(Relaxed) == view.engine().id, "wrong table"))
    }

    /// Puts in `new` if the present value is `old`.
    pub fn replace<K, V, S, X>(
        &self,
        view: View<'_, K, V, S, X>,
        old: Option<&T>,
        new: Option<T>,
    ) -> bool {
        let id = view.engine().id;
        assert!(
            self.1.compare_exchange(0, id, Relaxed, Relaxed).err().unwrap_or(id) == id,
            "wrong table"
        );
        let old = old.map_or(ptr::null_mut(), |old| ptr::from_ref(old).cast_mut());
        let new = new.map_or(ptr::null_mut(), |new| Box::into_raw(Box::new(new)));
        let swapped = self.0.0.compare_exchange(old, new, AcqRel, Acquire);
        // Whichever box is left over now belongs to this `Lazy` alone.
        let garbage = Lazy(AtomicPtr::new(swapped.unwrap_or(new)), PhantomData);
        if swapped.is_ok() && !old.is_null() {
            view.pin.lease.retire(Block::Boxed(Box::new(garbage)), BATCH);
        }
        swapped.is_ok()
    }
}

/// A `T` for each seat that asks for one, made on demand.
pub struct Shelf<T> {
    items: [Lazy<T>; SHELF],
    next: Lazy<Self>,
}

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self { items: Default::default(), next: Lazy::default() }
    }
}

impl<T: Default> Shelf<T> {
    /// The item of `seat`.
    #[inline]
    pub fn get(&self, mut seat: usize) -> &T {
        let mut shelf = self;
        while seat >= SHELF {
            (shelf, seat) = (shelf.next.get_or_init(Self::default), seat - SHELF);
        }
        shelf.items[seat].get_or_init(T::default)
    }

    /// The items made so far.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let shelves = iter::successors(Some(self), |shelf| shelf.next.get());
        shelves.flat_map(|shelf| shelf.items.iter().filter_map(Lazy::get))
    }
}
