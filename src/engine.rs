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
//! **Reclamation.** The thread whose CAS unlinks something *retires* it to a stash that the table
//! owns, so destructors run in this table's calls alone, and `drop` finds all garbage. Every few
//! writes a stash *scans* for whoever might still see its garbage, and each write frees a little of
//! what is then *ripe*. There are three ways to see something:
//!
//! | who | announces | holds back |
//! |---|---|---|
//! | a call | a [`Notice`] with the table's name | keys, places and segments, until it ends |
//! | a call that reads a value | a hazard pointer in that notice | that one value |
//! | a [`Pin`] | an epoch pin, and a count in the table | everything, until the count is zero or crossbeam-epoch reports a grace period |
//!
//! Each announces, fences and then looks; a scan comes after the unlinking, fences and then reads
//! the announcements. So one of the two sees the other. A scan reads only the notices of the threads
//! on the table's [`Roster`]. No CAS suffers from ABA: what it expects was loaded during the call or
//! the pin, and cannot be reused until that ends.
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
use std::any::Any;
use std::cell::Cell;
use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash, RandomState};
use std::marker::PhantomData;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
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
/// Writes between two scans of a stash, in a small table and in a large one.
const BATCH: [usize; 2] = if TINY { [1, 1] } else { [14, 128] };
/// The most entries that a write frees from one stash, beyond those that it retired itself.
const SHARE: usize = if TINY { 4 } else { 128 };
/// A stash that rests while another serves this many calls has its garbage adopted.
const IDLE_CALLS: u64 = if TINY { 32 } else { 128 };
/// A roster is pruned once it has more absent threads than the first number, and scans have wasted
/// as many looks on them as the second.
const ABSENCES: [usize; 2] = if TINY { [0, 64] } else { [8, 2048] };
const SHELF: usize = if TINY { 4 } else { 16 };
/// Calls that may try to split a segment by hashing its keys, before the next one blurs it.
const HASHERS: usize = if TINY { 1 } else { 8 };
/// A dense segment with more entries than this keeps its directory from halving.
const CROWD: usize = 48;
const TAG_BITS: u32 = 12;
const MAX_DEPTH: u32 = 28;
/// The hand keeps its generation as a stamp.
const HAND_GENERATION: u64 = 63;
/// Odd, and the step that spreads successive points most evenly over the hashes.
const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;

/// What the engine takes from its platform, and what all tables of a process share.
#[cfg(not(gentab_shim))]
pub mod sync {
    use std::cell::Cell;
    use std::sync::atomic::Ordering::Relaxed;
    pub use std::sync::atomic::{AtomicBool, AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, fence};

    pub use crossbeam_epoch::Guard;
    use crossbeam_epoch::{Collector, LocalHandle};

    use super::{GROUPS, Lazy, Notice};

    /// `std`'s cell with the interface of loom's.
    #[derive(Default)]
    pub(super) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        #[inline]
        pub(super) fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
            f(self.0.get())
        }
    }

    pub(super) fn pin() -> Guard {
        /// A collector apart from the default one, so that other crates' pins do not hold us up.
        fn register() -> LocalHandle {
            static COLLECTOR: Lazy<Collector> = Lazy::EMPTY;
            COLLECTOR.get_or_init(Collector::new).register()
        }
        thread_local!(static HANDLE: LocalHandle = register());
        HANDLE.try_with(LocalHandle::pin).unwrap_or_else(|_| register().pin())
    }

    /// The first notice of a group of seats.
    pub(super) fn notices(group: usize) -> &'static Notice {
        static NOTICES: [Lazy<Notice>; GROUPS] = [Lazy::EMPTY; GROUPS];
        NOTICES[group].get_or_init(Notice::default)
    }

    thread_local!(static SEAT: Cell<Option<(usize, &'static Notice)>> = const { Cell::new(None) });

    /// This thread's seat and its notice, once it has them.
    #[inline]
    pub(super) fn own_seat() -> Option<(usize, &'static Notice)> {
        SEAT.get()
    }

    /// A small number for striping, and a notice. No other thread has them, but for one that is
    /// exiting, and goes on using what it gave up. Sharing them is slow, but sound.
    #[inline]
    pub fn seat() -> (usize, &'static Notice) {
        own_seat().unwrap_or_else(take_seat)
    }

    #[cold]
    fn take_seat() -> (usize, &'static Notice) {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                seat().1.taken.store(false, Relaxed);
            }
        }
        thread_local!(static LEAVE: Leave = const { Leave });
        let at = |seat| (0..seat / GROUPS).fold(notices(seat % GROUPS), |it, _| it.next());
        let take = |it: &Notice| !it.taken.load(Relaxed) && !it.taken.swap(true, Relaxed);
        let seat = (0..).find(|&seat| take(at(seat))).unwrap_or(0);
        SEAT.set(Some((seat, at(seat))));
        let _ = LEAVE.try_with(|_| ());
        (seat, at(seat))
    }

    /// A nonzero number that no other thread has, even while this one exits.
    #[inline]
    pub fn thread_token() -> usize {
        SEAT.with(|seat| std::ptr::from_ref(seat).addr())
    }
}

// ---------------------------------------------------------------------------------------------
// The table, its calls and its pins

/// How an [`Engine`] is set up.
#[derive(Clone, Copy, Default)]
pub struct Config {
    /// Entries to make room for at once.
    pub expected: usize,
    /// Atomic words kept with each narrow entry, and with each wide one, for the caller's use.
    pub notes: [usize; 2],
    /// Whether an entry's first note is its weight, for [`Engine::limit_dead_weight`].
    pub weighed: bool,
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
    roster: Roster,
    /// How many pins are under way, striped by seat.
    pins: Lazy<[CachePadded<AtomicUsize>; SHELF]>,
    locals: Shelf<CachePadded<Local>>,
    /// No stash has a higher number, since no more have ever been in use at once.
    last_local: AtomicUsize,
    /// Whether some stash is [overdue](Local::overdue).
    overdue: AtomicBool,
    prompt: bool,
    /// What the retired values may weigh, if entries are weighed.
    dead_weight: Option<AtomicU64>,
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
        assert!(!config.weighed || !config.notes.contains(&0), "a weight needs a note");
        let roster = Roster::default();
        #[cfg(gentab_shim)]
        sync::regulars::<Notice>().for_each(|seat| roster.join(seat));
        Self {
            pools: config.notes.map(|notes| Pool::new(Layout::new::<(K, V)>(), notes)),
            era: AtomicPtr::new(Era::<X>::create(config.expected, 0)),
            hasher,
            seed: if cfg!(gentab_shim) { 0 } else { RandomState::new().hash_one(0) },
            id: TABLES.fetch_add(1, Relaxed),
            capacity: AtomicUsize::new(usize::MAX),
            roster,
            pins: Lazy::default(),
            locals: Shelf::default(),
            last_local: AtomicUsize::new(SPREAD - 1),
            overdue: AtomicBool::new(false),
            prompt: false,
            dead_weight: config.weighed.then(|| AtomicU64::new(u64::MAX)),
            contents: PhantomData,
        }
    }

    /// Moves every key and value out, in no particular order.
    pub fn into_pairs(self) -> Vec<(K, V)> {
        let era = self.era.swap(Era::<X>::create(0, 0), Relaxed);
        let mut places = Vec::new();
        // SAFETY: we own the engine, so nobody else can reach the era that we just unlinked.
        unsafe {
            let mut segments = Vec::new();
            Era::dismantle(era, &mut segments);
            for cell in segments {
                Segment::dismantle(cell, |place| places.push(place));
            }
        }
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
    /// Begins a call. Until it is dropped, every key that it meets stays readable, and so does a
    /// value that it [holds](Entry::hold).
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn enter(&self) -> Call<'_, K, V, S, X> {
        self.call(Some(self.post_quickly().unwrap_or_else(|| self.post())))
    }

    /// [`enter`](Self::enter) as straight-line code, unless the call is nested or its thread is new.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn enter_quickly(&self) -> Option<Call<'_, K, V, S, X>> {
        Some(self.call(Some(self.post_quickly()?)))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn call(&self, notice: Option<&'static Notice>) -> Call<'_, K, V, S, X> {
        Call { engine: self, notice, local: Cell::new(None) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn post_quickly(&self) -> Option<&'static Notice> {
        let (seat, notice): (_, &Notice) = sync::own_seat()?;
        if !notice.post(self.id) {
            return None;
        }
        if !self.roster.lists(seat) {
            notice.take_down();
            return None;
        }
        fence_after_update();
        Some(notice)
    }

    #[cold]
    fn post(&self) -> &'static Notice {
        let (seat, mut notice): (_, &Notice) = sync::seat();
        while !notice.post(self.id) {
            notice = notice.next();
        }
        self.roster.join(seat);
        fence_after_update();
        notice
    }

    /// Keeps all that the table now holds, or will hold, in memory until the pin is dropped.
    #[inline]
    pub fn pin(&self) -> Pin<'_, K, V, S, X> {
        let guard = sync::pin();
        let count = &*self.pins.get_or_init(Default::default)[seat() % SHELF];
        count.fetch_add(1, SeqCst);
        fence_after_update();
        Pin { count, _guard: guard, call: self.call(None) }
    }

    /// Makes each call drop the values that it retires before it ends, if nobody can see them.
    pub fn drop_promptly(&mut self) {
        self.prompt = true;
    }

    /// Makes a call do the same once the retired values might weigh more than `limit` together.
    pub fn limit_dead_weight(&self, limit: u64) {
        self.dead_weight.as_ref().inspect(|it| it.store(limit, Relaxed));
    }

    /// The hash that places `key`, and orders it in walks.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64
    where
        S: BuildHasher,
    {
        // A bijection. It spreads weak hashes to the top bits, and gives each table its own order.
        (self.hasher.hash_one(key) ^ self.seed).wrapping_mul(GOLDEN)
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
        self.enter().view().era.len.fetch_add(0, SeqCst);
    }

    #[inline]
    fn pool(&self, place: Word) -> &Pool {
        &self.pools[place.is_wide() as usize]
    }
}

/// One call on an [`Engine`]. If it has written, dropping it drops retired keys and values.
pub struct Call<'t, K, V, S, X> {
    engine: &'t Engine<K, V, S, X>,
    /// `None` in a [`Pin`].
    notice: Option<&'static Notice>,
    /// The stash, taken when first needed. Not a reference, which would make `'t` invariant.
    local: Cell<Option<ptr::NonNull<Local>>>,
}

impl<K, V, S, X> Drop for Call<'_, K, V, S, X> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        if let Some(notice) = self.notice {
            if mem::needs_drop::<V>() {
                notice.release();
            }
            notice.take_down();
        }
        if let Some(local) = self.local() {
            self.engine.tidy(Holding(local));
        }
    }
}

/// A call that may last, and may read any number of values. A program can hold any number of these,
/// or forget them, so they are left to crossbeam-epoch, and no scan has to look at each.
pub struct Pin<'t, K, V, S, X> {
    count: &'t AtomicUsize,
    // Before the call, which is to scan when we are no longer pinned.
    _guard: Guard,
    call: Call<'t, K, V, S, X>,
}

impl<K, V, S, X> Pin<'_, K, V, S, X> {
    /// As [`Call::view`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn view(&self) -> View<'_, K, V, S, X> {
        self.call.view()
    }
}

impl<K, V, S, X> Drop for Pin<'_, K, V, S, X> {
    #[inline]
    fn drop(&mut self) {
        // Release pairs with `scan_pins`.
        self.count.fetch_sub(1, Release);
    }
}

impl<K, V, S, X> Call<'_, K, V, S, X> {
    /// The present contents. Take a view for each operation: it does not follow a `clear`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn view(&self) -> View<'_, K, V, S, X> {
        // SAFETY: an era is freed only once it is ripe, and the view borrows our call.
        View { call: self, era: unsafe { &*self.engine.era.load(Acquire) } }
    }

    /// Empties the table in one step. A call that is still working on the old contents overlaps this
    /// one: it counts as having come first or, if it finds its key gone, just after.
    pub fn clear(&self)
    where
        K: Hash + Eq,
        S: BuildHasher,
        X: Default,
    {
        let era = self.engine.era.swap(Era::create(0, self.view().generation()), AcqRel);
        self.retire(Block::Era(era.cast()));
        self.with_stash(|stash| stash.cleared_before = stash.scans + 1);
        if mem::needs_drop::<V>() {
            // SAFETY: as in `view`.
            let old = View { call: self, era: unsafe { &*era } };
            // One by one, so that the values need not wait for other calls. What a race or a panic
            // in `Hash` leaves behind goes with the era.
            let unlink = |from| old.scan(from, usize::MAX, |mut entry| _ = entry.unlink(|_| true));
            quietly(
                || iter::successors(Some(0), |&from| unlink(from)).for_each(drop),
                &mut dispose,
            );
        }
    }

    /// Makes an entry that is not yet in the table. Its notes are zero.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn prepare(&self, key: K, value: V, wide: bool) -> Fresh<'_, K, V, S, X> {
        let pool = &self.engine.pools[wide as usize];
        let place = self.with_stash(|stash| {
            stash.wrote = true;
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
        Fresh { call: self, place, pair: pair.cast(), held: false }
    }
}

/// An entry that only its maker can see.
pub struct Fresh<'g, K, V, S, X> {
    call: &'g Call<'g, K, V, S, X>,
    place: Word,
    pair: *mut (K, V),
    held: bool,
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
        unsafe { self.call.engine.pool(self.place).notes(self.pair.cast()) }
    }

    /// Keeps the value [readable](Entry::value) once it is linked, for the rest of the call.
    ///
    /// # Panics
    /// If the call holds another value.
    #[inline]
    pub fn hold(&mut self) {
        if let Some(notice) = self.call.notice_for_values() {
            // The CAS that links it publishes this to whoever unlinks it.
            notice.protect(self.place, Relaxed);
        }
        self.held = true;
    }

    /// Gives the key and the value back.
    pub fn into_pair(self) -> (K, V) {
        // SAFETY: `ManuallyDrop` makes this the last use.
        unsafe { mem::ManuallyDrop::new(self).take() }
    }

    /// # Safety
    /// `self` must not be used or dropped afterwards.
    unsafe fn take(&mut self) -> (K, V) {
        self.call.notice_for_values().filter(|_| self.held).inspect(|notice| notice.release());
        // SAFETY: we own the pair and its place, and the caller gives both up.
        unsafe {
            let pair = self.pair.read();
            let pool = self.call.engine.pool(self.place);
            self.call.with_stash(|stash| stash.recycle(pool, self.place));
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

/// The contents of a table between two calls of `clear`.
pub struct View<'g, K, V, S, X> {
    call: &'g Call<'g, K, V, S, X>,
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
    /// These contents were cleared. The caller tries again with a new view.
    Cleared(Fresh<'g, K, V, S, X>),
}

impl<'g, K, V, S, X> View<'g, K, V, S, X> {
    /// The call behind this view.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn call(self) -> &'g Call<'g, K, V, S, X> {
        self.call
    }

    /// The table behind this view.
    #[inline]
    pub fn engine(self) -> &'g Engine<K, V, S, X> {
        self.call.engine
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
        let entry = Entry { view: self, slot, word, pair: word.near()?.cast(), hash, held: false };
        wanted(entry.key()).then_some(Some(entry))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn entry(self, slot: &'g AtomicU64, hash: u64) -> Option<Entry<'g, K, V, S, X>> {
        let word = Word(slot.load(Acquire));
        Some(Entry { view: self, slot, word, pair: word.address()?.cast(), hash, held: false })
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
        assert!(ptr::eq(fresh.call, self.call), "the entry was prepared by another call");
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
                if self.is_being_cleared() {
                    return Linked::Cleared(fresh);
                }
                let Some(mark) = mark() else { return Linked::Withdrawn(fresh) };
                let (slot, word) = (&line[index], fresh.place.with_tag(tag).with_mark(mark));
                // SeqCst pairs with the fence in `is_bare`.
                match slot.compare_exchange(EMPTY, word.0, SeqCst, Relaxed) {
                    Ok(_) => {
                        acquire_absences();
                        let Fresh { pair, held, .. } = *mem::ManuallyDrop::new(fresh);
                        return Linked::New(Entry { view: self, slot, word, pair, hash, held });
                    }
                    Err(CLOSED) => break,
                    Err(_) => {}
                }
            }
            self.rebuild(segment, hash);
        }
    }

    /// Whether a key that was just found absent may have been unlinked by [`Call::clear`].
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn is_being_cleared(self) -> bool {
        mem::needs_drop::<V>() && {
            acquire_absences();
            !ptr::eq(self.engine().era.load(Acquire), self.era)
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

    /// The hash from `from` on at which a [`scan`](Self::scan) first finds something. Empty segments
    /// are shut on the way, so that no later search pays for them.
    pub fn seek(self, mut from: u64) -> Option<u64> {
        loop {
            let directory = self.directory();
            let index = directory.shut.first_clear(directory.index(from));
            directory.cells.get(index)?;
            from = from.max(directory.hash_at(index));
            let spot = self.settled_in(directory, from);
            if let Some(entry) = self.least(spot, Glance::live) {
                return Some(from.max(spot.hash_of(from, entry.word.tag())));
            }
            acquire_absences();
            if directory.cells.len() > 1 && spot.segment.count() == 0 {
                self.shut(directory, index, spot.segment);
            }
            from = spot.end(from)?;
        }
    }

    /// An entry with the least tag from that of `spot` on, among the slots that `pick` picks.
    #[inline]
    fn least(
        self,
        spot: Spot<'g>,
        pick: impl Fn(Glance) -> Slots,
    ) -> Option<Entry<'g, K, V, S, X>> {
        let mut least: Option<Entry<'g, K, V, S, X>> = None;
        for line in &spot.segment.lines()[spot.segment.home(spot.tag)..] {
            for entry in pick(Glance::at(line)).filter_map(|at| self.entry(&line[at], UNKNOWN)) {
                let tag = entry.word.tag();
                if tag >= spot.tag && least.is_none_or(|least| tag < least.word.tag()) {
                    least = Some(entry);
                }
            }
            if least.is_some() && !is_full(line) {
                break;
            }
        }
        least
    }
}

/// An entry that is linked but not counted. Counts it unless forgotten, so a panic loses no unit.
struct Debt<'g, K, V, S, X>(View<'g, K, V, S, X>);

impl<K, V, S, X> Drop for Debt<'_, K, V, S, X> {
    fn drop(&mut self) {
        self.0.count(1);
    }
}

/// An entry that was in the table at some time during the call. Its key and notes last for `'g`.
pub struct Entry<'g, K, V, S, X> {
    view: View<'g, K, V, S, X>,
    slot: &'g AtomicU64,
    /// What the slot held when we last looked.
    word: Word,
    pair: *const (K, V),
    hash: u64,
    /// Whether the value lasts for `'g` too: this call has retired it, or held it from the start.
    held: bool,
}

/// A value that is kept from being dropped, by a hazard pointer if it needs one.
pub struct Held<'g, V> {
    value: *const V,
    notice: Option<&'g Notice>,
}

impl<V> Deref for Held<'_, V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        // SAFETY: `hold_if` found it linked after the hazard pointer was up, or it needs none.
        unsafe { &*self.value }
    }
}

impl<V> Drop for Held<'_, V> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn drop(&mut self) {
        self.notice.inspect(|notice| notice.release());
    }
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
        // SAFETY: the entry was reachable after the call began, so its key is not dropped before
        // `'g` ends, and nothing writes to that. `Acquire` on the slot made it visible.
        unsafe { &(*self.pair).0 }
    }

    /// The value of an entry that was found under a [`Pin`], was unlinked through this very handle,
    /// or was [held while fresh](Fresh::hold).
    ///
    /// # Panics
    /// For any other entry, which needs [`hold`](Self::hold).
    #[inline]
    pub fn value(&self) -> &'g V {
        assert!(self.held || self.view.call.notice_for_values().is_none(), "the value is not held");
        // SAFETY: a pin holds back all values, and one without a destructor lasts as its key does.
        // What we retired lies in a stash that is ours for `'g`, and a fresh entry's hazard pointer
        // stays up as long.
        unsafe { &(*self.pair).1 }
    }

    /// [`hold`](Self::hold) as straight-line code. `None` means "ask `hold`".
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hold_quickly(&self) -> Option<Held<'g, V>> {
        self.hold_if(|| false)
    }

    /// `is_linked` is asked about an entry whose slot is frozen, and so no longer tells.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn hold_if(&self, is_linked: impl FnOnce() -> bool) -> Option<Held<'g, V>> {
        let notice = self.view.call.notice_for_values().filter(|_| !self.held);
        // SeqCst, as are the load below and the CAS in `update`: we see the entry gone, or the scan
        // that follows its unlinking sees the hazard pointer.
        notice.inspect(|notice| notice.protect(self.word, SeqCst));
        // SAFETY: the place is allocated, as for `key`.
        let held = Held { value: unsafe { &raw const (*self.pair).1 }, notice };
        let linked = notice.is_none() || {
            let now = Word(self.slot.load(SeqCst));
            now.place() == self.word.place() && (!now.is_frozen() || is_linked())
        };
        if !linked {
            return None;
        }
        Some(held)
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
            f(Entry { view, slot, word, pair: word.pointer().cast(), hash, held: false })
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

    /// The value, unless the entry is gone and its value may be too.
    ///
    /// # Panics
    /// If the call holds another value.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn hold(&self) -> Option<Held<'g, V>> {
        self.hold_if(|| self.apart(Self::is_linked))
    }

    #[cold]
    fn is_linked(self) -> bool {
        // Pairs with the fence in `scan`: the search begins after our hazard pointer is up.
        fence(SeqCst);
        self.view.find(self.hash(), |entry| entry.is(&self)).is_some()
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
        assert!(ptr::eq(fresh.call, self.view.call), "the entry was prepared by another call");
        let place = fresh.place;
        match self.update(|old| Some(place.with_tag(old.tag()).with_mark(mark(old.mark())))) {
            None => Err(fresh),
            Some(word) => {
                let Fresh { pair, held, .. } = *mem::ManuallyDrop::new(fresh);
                self.retire();
                Ok(Self { word, pair, held, ..*self })
            }
        }
    }

    /// Takes this entry out if it is still there and `allow` accepts its mark. The count stays.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn unlink(&mut self, mut allow: impl FnMut(u8) -> bool) -> bool {
        let unlinked = self.update(|word| allow(word.mark()).then_some(Word(TOMB))).is_some();
        if unlinked {
            self.retire();
        }
        unlinked
    }

    /// Takes over this entry, which our CAS has unlinked.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn retire(&mut self) {
        self.held = true;
        self.view.call.with_stash(|stash| {
            (stash.wrote, stash.retired) = (true, stash.retired + 1);
            let dead = (stash.scans, self.word.place());
            // SAFETY: it is ours now, and whole.
            unsafe { self.view.engine().queue_for(stash, dead.1) }.push_back(dead);
        });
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
            // Or a hand that never rests would seem current again once its stamp comes round.
            self.era.hand.store(generation & HAND_GENERATION, Relaxed);
            // A full cache never counts, so this is its chance to merge segments that were crowded.
            self.resize_for(self.count_now() as i64);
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
            match self.least_stale(spot, generation) {
                Some(entry) => return Some((entry, spot.hash_of(from, entry.word.tag()))),
                None => from = spot.end(from)?,
            }
        }
    }

    fn least_stale(self, spot: Spot<'g>, generation: u64) -> Option<Entry<'g, K, V, S, X>> {
        let spent = spot.segment.header().spent.load(Relaxed) == generation;
        if spent { None } else { self.least(spot, |glance| glance.stale(stamp(generation))) }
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
        self.evict_at(slot, near)
    }

    /// [`evict_stale`](Self::evict_stale) for a long run of victims, which it takes from all over the
    /// table. Sweeps would leave the survivors crowded at one end of the hash order.
    pub fn thin_stale(
        self,
        newcomer: Option<Entry<'g, K, V, S, X>>,
    ) -> Option<(Entry<'g, K, V, S, X>, u64)> {
        let (generation, start) = (self.generation(), self.count_now() as u64 * 4);
        let tries = if self.directory().cells.len() > 4 { 4 } else { 0 };
        let found = (start..start + tries).find_map(|point| {
            let hash = point.wrapping_mul(GOLDEN);
            let spot = self.settled(hash);
            let from = |tag| self.least_stale(Spot { tag, ..spot }, generation);
            Some((from(spot.tag).or_else(|| from(0))?.slot, hash))
        });
        found.map_or_else(|| self.evict_stale(newcomer), |(slot, near)| self.evict_at(slot, near))
    }

    /// Unlinks what `slot` holds, if that is stale. `near` is a hash of the slot's segment.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn evict_at(self, slot: &'g AtomicU64, near: u64) -> Option<(Entry<'g, K, V, S, X>, u64)> {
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
        let (mut hash, mut from) = self.call.with_stash(|stash| stash.sweep);
        loop {
            let lines = self.settled(hash).segment.lines();
            // Backwards, to meet the hand only once.
            while let Some(line) = lines.iter().nth_back(from) {
                if let Some(index) = Glance::at(line).stale(stamp(generation)).newest() {
                    self.call.with_stash(|stash| stash.sweep = (hash, from));
                    return Some((&line[index], hash));
                }
                from += 1;
            }
            self.call.with_stash(|stash| stash.sweep = (hash, from));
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
        let hash = directory.hash_at(left(self.era.swept.fetch_add(1, Relaxed))?);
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
        self.call.with_stash(|stash| stash.sweep = (position, 0));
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
    /// The cells whose segments are empty and frozen, so that an insert must replace them first.
    shut: Bitmap,
    /// No cell before this one is crowded, as far as the merges that filled them could tell.
    crowded: AtomicUsize,
}

impl Directory {
    fn create(depth: u32, outgoing: *mut Directory, mut cell: impl FnMut() -> u64) -> *mut Self {
        Box::into_raw(Box::new(Self {
            cells: (0..1usize << depth).map(|_| AtomicU64::new(cell())).collect(),
            shift: 64 - TAG_BITS - depth,
            outgoing: AtomicPtr::new(outgoing),
            cursor: AtomicUsize::new(0),
            shut: Bitmap::new(1 << depth),
            crowded: AtomicUsize::new(usize::MAX),
        }))
    }

    fn depth(&self) -> u32 {
        64 - TAG_BITS - self.shift
    }

    #[inline]
    fn index(&self, hash: u64) -> usize {
        (hash >> self.shift >> TAG_BITS) as usize
    }

    /// The least hash of a cell.
    fn hash_at(&self, index: usize) -> u64 {
        (index as u64) << TAG_BITS << self.shift
    }

    /// Whether a merge would pile up entries. Removal in hash order leaves the rest in a few cells,
    /// where the count for the whole table says nothing of their density.
    #[cold]
    fn is_crowded(&self) -> bool {
        let is_crowded = |&index: &usize| {
            let segment = self.spot(self.hash_at(index)).map(|spot| spot.segment);
            segment.is_some_and(|segment| segment.is_dense() && segment.count() > CROWD)
        };
        let first = self.crowded.load(Relaxed);
        let found = (first..self.cells.len()).find(is_crowded);
        found.filter(|&index| index != first).inspect(|&index| self.crowded.store(index, Relaxed));
        found.is_some()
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
        if ptr::eq(old, directory)
            && directory.outgoing().is_none()
            && (depth > directory.depth() || !directory.is_crowded())
        {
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
        let index = directory.index(hash);
        // Acquire pairs with the seal in `fill`, so that our retry sees the newer directory.
        let old = directory.cells[index].load(Acquire);
        if old == EMPTY {
            self.fill(directory, index);
        } else if old == segment.cell.0 {
            self.renew(&directory.cells[index], segment, |words| {
                if words.is_empty() {
                    directory.shut.clear(index);
                }
                let spent = segment.header().spent.load(Relaxed);
                Some(
                    Segment::build(words, slots(words.len()), spent).with_mark(segment.cell.mark()),
                )
            });
        }
    }

    /// Freezes `segment`, which came from `cell`, and puts what `build` makes of its entries in its
    /// place, unless a resize has sealed the cell or another thread comes first.
    fn renew(
        self,
        cell: &AtomicU64,
        segment: Segment<'g>,
        build: impl FnOnce(&mut [Word]) -> Option<Word>,
    ) -> bool {
        let (old, mut words) = (segment.cell, Vec::with_capacity(segment.homes * LINE));
        segment.freeze(&mut words);
        // Spare ourselves the copy if another thread has finished meanwhile.
        let won = !old.is_frozen()
            && cell.load(Acquire) == old.0
            && build(&mut words).is_some_and(|new| install(cell, old.0, new));
        if won {
            self.call.retire(Block::Segment(old));
        }
        won
    }

    /// Replaces an empty segment with a frozen one, and notes that in the directory.
    #[cold]
    fn shut(self, directory: &Directory, index: usize, segment: Segment<'g>) {
        let build = |words: &mut [Word]| {
            let new = words.is_empty().then(|| Segment::build(&[], 0, NEVER))?;
            // SAFETY: it is not yet published, so it is ours.
            unsafe { Segment::of(new.0) }?.freeze(&mut Vec::new());
            Some(new)
        };
        // Whoever replaces the new segment clears the bit first, and so after we have begun to set it.
        directory.shut.set_if(index, || self.renew(&directory.cells[index], segment, build));
    }

    /// Restores the tags of a blurred segment. `known` has those of most of its entries.
    #[cold]
    fn sharpen(self, directory: &'g Directory, index: usize, known: &mut [Word]) {
        let spot = directory.spot(directory.hash_at(index));
        let Some(segment) = spot.map(|spot| spot.segment).filter(|it| it.cell.mark() > 0) else {
            return;
        };
        known.sort_unstable_by_key(|word| word.place().0);
        self.renew(&directory.cells[index], segment, |words| {
            for word in &mut *words {
                let at = known.binary_search_by_key(&word.place().0, |word| word.place().0);
                // SAFETY: it was in a segment of an unsealed cell during our call.
                let sharp = |_| unsafe { self.sharp_tag(directory, *word) };
                *word = word.with_tag(at.map_or_else(sharp, |at| known[at].tag()));
            }
            Some(Segment::build(words, roomy(words.len()), NEVER))
        });
    }

    /// The tag of an entry in `directory`, from its key's `Hash`.
    ///
    /// # Safety
    /// The entry was in the table at some time during the call.
    unsafe fn sharp_tag(self, directory: &Directory, word: Word) -> u64 {
        // SAFETY: so its key is not dropped before the call ends.
        let key = unsafe { &(*word.pointer().cast::<(K, V)>()).0 };
        self.engine().hash(key) >> directory.shift
    }

    /// Like `locate`, but never a segment of an outgoing directory, so all its entries may be read.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn settled(self, hash: u64) -> Spot<'g> {
        self.settled_in(self.directory(), hash)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn settled_in(self, directory: &'g Directory, hash: u64) -> Spot<'g> {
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
        let filling = Filling::begin();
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
            let tried = segment.header().splitters.fetch_add(1, Relaxed) >= HASHERS
                || filling.within >= 2 * HASHERS;
            // The top bit of a tag must stay sharp, since it picks the half.
            blur = if tried && u32::from(old_blur) < TAG_BITS - 1 { old_blur + 1 } else { 0 };
            words.iter().for_each(|word| prefetch(word.pointer(), false));
            for word in words {
                // Not from `Hash`, so that a fickle one cannot put an entry in both halves.
                let half = (word.tag() >> (TAG_BITS - 1)) as usize;
                if vacant[half] {
                    // SAFETY: no entry leaves a frozen segment before its new cell is filled.
                    let sharp = || unsafe { self.sharp_tag(directory, word) };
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
        // In order, and with no user code between: a table at rest has both halves or neither.
        let mut lost = [false; 2];
        for (half, target) in targets.iter().enumerate().filter(|&(half, _)| vacant[half]) {
            let new = Segment::build(&parts[half], roomy(parts[half].len()), NEVER).with_mark(blur);
            // SAFETY: it is not yet published, so it is ours.
            if !growing && unsafe { Segment::of(new.0) }.is_some_and(Segment::is_dense) {
                directory.crowded.fetch_min(index, Relaxed);
            }
            lost[half] = !install(target, EMPTY, new);
            if !lost[half] && half + 1 == targets.len() {
                for &old in &sealed[..sources.len()] {
                    self.call.retire(Block::Segment(Word(old)));
                }
            }
        }
        // The winner may have blurred what we have hashed, as when a key's `Hash` writes here.
        for half in (0..2).filter(|&half| growing && blur == 0 && lost[half]) {
            self.sharpen(directory, index & !1 | half, &mut parts[half]);
        }
    }

    /// Takes a resize that is under way a little further.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn help_resize(self) {
        let directory = self.directory();
        if !directory.outgoing.load(Relaxed).is_null() {
            self.help(directory);
        }
    }

    #[cold]
    fn help(self, directory: &'g Directory) {
        // From a key's `Hash`, each fill would start the next within it, as deep as there are cells.
        if Filling::begin().within == 0 {
            // More than one cell where so few entries are left that their removal would not see it done.
            let more = if TINY { 0 } else { 16 * directory.cells.len() / (self.count_now() + 16) };
            (0..=more).all(|_| self.fill_next(directory));
        }
    }

    /// False once the resize has ended.
    fn fill_next(self, directory: &'g Directory) -> bool {
        let index = directory.cursor.fetch_add(1, Relaxed);
        if index < directory.cells.len() {
            self.fill(directory, index);
            return true;
        }
        // A thread that took a cell may have stopped, so go over them all.
        for index in 0..directory.cells.len() {
            self.fill(directory, index);
        }
        // Release pairs with `outgoing`: who sees null sees every cell filled.
        let old = directory.outgoing.swap(ptr::null_mut(), AcqRel);
        if !old.is_null() {
            self.call.retire(Block::Directory(old));
        }
        false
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
            while self.fill_next(directory) {}
        }
    }
}

/// Counts the fills that a thread is in, one within another through a key's `Hash`.
struct Filling {
    seat: &'static Notice,
    within: usize,
}

impl Filling {
    fn begin() -> Self {
        let (_, seat): (_, &Notice) = sync::seat();
        Self { seat, within: seat.fills.fetch_add(1, Relaxed) }
    }
}

impl Drop for Filling {
    fn drop(&mut self) {
        self.seat.fills.fetch_sub(1, Relaxed);
    }
}

/// A set of indices that finds the first one absent in logarithmic time.
struct Bitmap {
    /// Each has `Bitmap::BITS` members, below the number of times that one was cleared.
    words: Box<[AtomicU64]>,
    /// The words that are full.
    above: Option<Box<Bitmap>>,
}

impl Bitmap {
    const BITS: usize = if TINY { 2 } else { 16 };
    const FULL: u64 = (1 << Self::BITS) - 1;

    fn new(len: usize) -> Self {
        let words = len.div_ceil(Self::BITS);
        let above = (words > 1).then(|| Box::new(Self::new(words)));
        Self { words: (0..words).map(|_| AtomicU64::new(0)).collect(), above }
    }

    /// The first index from `from` on that is not in the set. It may lie beyond the end.
    fn first_clear(&self, mut from: usize) -> usize {
        // Acquire pairs with `set_if`: whoever skips a cell sees what emptied it.
        while let Some(word) = self.words.get(from / Self::BITS).map(|word| word.load(Acquire)) {
            let clear = (!word & Self::FULL) >> (from % Self::BITS);
            if clear != 0 {
                return from + clear.trailing_zeros() as usize;
            }
            let next = from / Self::BITS + 1;
            from = self.above.as_ref().map_or(next, |above| above.first_clear(next)) * Self::BITS;
        }
        from
    }

    /// Adds `index` if `holds`, unless a `clear` of it comes after `holds` has begun.
    fn set_if(&self, index: usize, holds: impl FnOnce() -> bool) {
        let (mut level, mut index, word) = (self, index, &self.words[index / Self::BITS]);
        // Acquire pairs with `clear`: the level below was cleared first.
        let mut seen = word.load(Acquire);
        let mut holds = holds();
        while holds {
            let (word, new) = (&level.words[index / Self::BITS], seen | 1 << (index % Self::BITS));
            let set = word.compare_exchange(seen, new, Release, Relaxed).is_ok();
            let Some(above) = level.above.as_ref().filter(|_| set) else { return };
            (level, index) = (above, index / Self::BITS);
            seen = level.words[index / Self::BITS].load(Acquire);
            holds = word.load(Acquire) & Self::FULL == Self::FULL;
        }
    }

    fn clear(&self, index: usize) {
        let bit = 1 << (index % Self::BITS);
        let cleared = |word: u64| Some(word.wrapping_add(1 << Self::BITS) & !bit);
        let _ = self.words[index / Self::BITS].fetch_update(Release, Relaxed, cleared);
        self.above.as_ref().inspect(|above| above.clear(index / Self::BITS));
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

    /// Frees an era, all but its segments, which go to `segments`.
    ///
    /// # Safety
    /// The era is unlinked, no thread is still in it, and this is its last use.
    unsafe fn dismantle(era: *mut Self, segments: &mut Vec<Word>) {
        // SAFETY: the era owns its directory, that owns the outgoing one, and each segment is owned
        // by its cell or, if the cells that follow from it are vacant, by its outgoing cell.
        unsafe {
            let era = Box::from_raw(era);
            let directory = Box::from_raw(era.directory.load(Relaxed));
            let mut take = |cell: &AtomicU64| {
                segments.extend(Some(Word(cell.load(Relaxed))).filter(|cell| cell.is_live()));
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

    fn count(self) -> usize {
        self.lines().iter().map(|line| Glance::at(line).live().0.count_ones() as usize).sum()
    }

    /// Whether it was built for far more entries than usual, or for ones that cluster.
    fn is_dense(self) -> bool {
        self.homes * LINE > 16 * CROWD || self.header().reach as usize * LINE > 2 * CROWD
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

    /// Frees a segment of a dismantled era, and passes its entries to `take`.
    ///
    /// # Safety
    /// As for `free`.
    unsafe fn dismantle(cell: Word, take: impl FnMut(Word)) {
        // SAFETY: by our own contract, and the lines are not used after `free`.
        unsafe {
            let slots = Segment::at(cell.pointer(), cell).lines().iter().flatten();
            let words = slots.map(|slot| Word(slot.load(Relaxed)));
            words.filter(|word| word.is_live()).map(Word::place).for_each(take);
            Self::free(cell);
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
use vector::{Glance, prefetch, prefetch_pointee};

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

    #[inline]
    pub(super) unsafe fn prefetch_pointee(_: *const usize) {}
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

    /// Asks for the right to write what `word` points to, should it be a pointer.
    ///
    /// # Safety
    /// `word` is aligned and allocated. It may be padding, or an atomic that is being written.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) unsafe fn prefetch_pointee(word: *const usize) {
        // SAFETY: what is loaded never leaves the assembly, so a program can see no effect.
        unsafe {
            asm!(
                "mov {pointer}, [{word}]",
                // A small number would cost a walk of the page tables.
                "cmp {pointer}, 0x10000",
                "cmovb {pointer}, {word}",
                "prefetchw [{pointer}]",
                word = in(reg) word,
                pointer = out(reg) _,
                options(nostack, readonly),
            );
        }
    }
}

// ---------------------------------------------------------------------------------------------
// Announcing calls

/// A small number for striping. No other thread has it, but for one that is exiting.
#[inline]
pub fn seat() -> usize {
    let (seat, _): (_, &Notice) = sync::seat();
    seat
}

/// Seats that differ by a multiple of this share a chain of notices, and a bit in each roster.
pub const GROUPS: usize = if TINY { 32 } else { 256 };

/// Where a thread announces its call. A call within another takes a later notice of the chain.
#[derive(Default)]
#[repr(align(128))]
pub struct Notice {
    /// The table's id, or zero between calls.
    table: AtomicU64,
    /// How many calls have ended, which tells one from the next.
    ended: AtomicU64,
    /// The place of the entry whose value the call is reading, or zero.
    hazard: AtomicU64,
    next: Lazy<Notice>,

    // The rest are hints, which a model checker need not see.
    /// Whether it belongs to a thread's seat.
    taken: std::sync::atomic::AtomicBool,
    /// What `ended` was when a roster was last pruned.
    pruned_at: std::sync::atomic::AtomicU64,
    /// The stash that the thread last had to move to, plus one.
    local: std::sync::atomic::AtomicUsize,
    /// See [`Filling`].
    fills: std::sync::atomic::AtomicUsize,
}

impl Notice {
    fn next(&self) -> &Self {
        self.next.get_or_init(Self::default)
    }

    fn of_group(group: usize) -> impl Iterator<Item = &'static Self> {
        iter::successors(Some(sync::notices(group)), |notice: &&Self| notice.next.get())
    }

    /// False if the notice is up already.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn post(&self, table: u64) -> bool {
        // SeqCst pairs with the fence in `dismiss`.
        self.table.compare_exchange(0, table, SeqCst, Relaxed).is_ok()
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_down(&self) {
        // Release pairs with `scan` and `prune`, whichever of the two words shows them the end.
        self.ended.store(self.ended.load(Relaxed).wrapping_add(1), Release);
        self.table.store(0, Release);
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn protect(&self, word: Word, order: std::sync::atomic::Ordering) {
        let free = self.hazard.compare_exchange(0, word.place().0, order, Relaxed).is_ok();
        assert!(free, "a call holds one value at a time");
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn release(&self) {
        // Release pairs with `scan`.
        self.hazard.store(0, Release);
    }
}

/// The fence between an announcement and the looks that it covers, which pairs with the one in
/// `scan`. On x86 the `SeqCst` update before it is that fence already, as in crossbeam-epoch.
#[cfg_attr(not(debug_assertions), inline(always))]
pub fn fence_after_update() {
    if cfg!(all(any(target_arch = "x86", target_arch = "x86_64"), not(any(gentab_shim, miri)))) {
        std::sync::atomic::compiler_fence(SeqCst);
    } else {
        fence(SeqCst);
    }
}

/// The seats worth a look, so that idle threads and those of other tables cost nothing.
///
/// A thread announces its work with `SeqCst`, and then joins. Whoever dismisses a seat marks it as
/// leaving, fences, and then looks for work, so one of the two keeps a busy seat on the roster.
#[derive(Default)]
pub struct Roster {
    /// A bit for each of 32 groups that is listed, below one for each that is leaving.
    words: [AtomicU64; GROUPS / 32],
}

impl Roster {
    /// The word and the bit of `seat`.
    #[inline]
    fn bit(&self, seat: usize) -> (&AtomicU64, u64) {
        (&self.words[seat % GROUPS / 32], 1 << (seat % 32))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn lists(&self, seat: usize) -> bool {
        let (word, bit) = self.bit(seat);
        word.load(SeqCst) & bit != 0
    }

    /// Lists `seat`. It writes only if the seat is new, or has been dismissed.
    #[inline]
    pub fn join(&self, seat: usize) {
        if !self.lists(seat) {
            let (word, bit) = self.bit(seat);
            word.fetch_or(bit, SeqCst);
        }
    }

    /// Calls `visit` for each group of seats that may have work, in ascending order.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(usize)) {
        for (index, word) in self.words.iter().enumerate() {
            // Acquire pairs with `dismiss`, and hands on the end of a dismissed seat's work.
            let word = word.load(Acquire);
            let mut seats = (word | word >> 32) as u32;
            while seats != 0 {
                visit(index * 32 + seats.trailing_zeros() as usize);
                seats &= seats - 1;
            }
        }
    }

    /// Takes `group` off, unless it `is_busy`.
    pub fn dismiss(&self, group: usize, is_busy: impl FnOnce() -> bool) {
        let (word, listed) = self.bit(group);
        let both = listed | listed << 32;
        let leave = |word| (word & both == listed).then_some(word ^ both);
        // Only the thread that sets the leaving bit clears it.
        if word.fetch_update(Relaxed, Relaxed, leave).is_ok() {
            fence(SeqCst);
            if is_busy() {
                word.fetch_or(listed, Relaxed);
            }
            word.fetch_and(!(listed << 32), Release);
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

/// Garbage in the order of its retirement, each item with the number of scans that came before.
type Queue<T> = VecDeque<(u64, T)>;

#[inline]
fn pop_before<T>(queue: &mut Queue<T>, scan: u64) -> Option<(u64, T)> {
    if queue.front()?.0 < scan { queue.pop_front() } else { None }
}

/// The garbage and the free places of whichever call holds it.
#[derive(Default)]
struct Stash {
    free: [Vec<Word>; 2],
    /// Entries that still have their value, and what they weigh.
    values: Queue<Word>,
    weight: u128,
    /// Entries that have only their key.
    keys: Queue<Word>,
    blocks: Queue<Block>,
    /// The segments of ripe eras, with the entries that are left in them.
    cleared: Vec<Word>,
    /// Every era among the blocks was retired before this scan.
    cleared_before: u64,

    /// Whether the call that holds the stash has written, and how many entries it has retired.
    wrote: bool,
    retired: usize,
    /// How many calls have held it, doubled.
    turns: u64,
    /// The writes from one scan to the next, and those since the last.
    batch: usize,
    writes: usize,

    scans: u64,
    /// No pin can see what was retired before this scan. Nor can a call, unless it is in `hazards`.
    values_ripe: u64,
    /// Nobody can see anything that was retired before this scan.
    ripe: u64,
    hazards: Vec<u64>,
    /// The calls that the last scan met, by group, place in its chain and number, each with the last scan that
    /// had not met it.
    calls: Vec<((usize, usize, u64), u64)>,
    /// Is set by crossbeam-epoch once the pins that this scan met have ended.
    signal: Option<(Arc<AtomicBool>, u64)>,
    /// Looks at absent threads since the roster was pruned.
    absences: usize,
    /// The stash that may be idle: its position, its turn, and ours when we noted that.
    watched: (usize, u64, u64),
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

    fn is_empty(&self) -> bool {
        self.values.len() + self.keys.len() + self.blocks.len() + self.cleared.len() == 0
    }

    /// Gives back what a backlog has left in the queues beyond `spare` items.
    fn shrink(&mut self, spare: usize) {
        fn shrink<T>(queue: &mut Queue<T>, spare: usize) {
            if queue.capacity() > 4 * queue.len() + spare {
                queue.shrink_to(2 * queue.len());
            }
        }
        shrink(&mut self.values, spare);
        shrink(&mut self.keys, spare);
        shrink(&mut self.blocks, spare);
    }

    /// Learns what is ripe among all that has been retired so far. Returns how many of the roster's
    /// threads are not in the table `id`.
    fn scan(&mut self, id: u64, roster: &Roster, pins: impl FnOnce() -> bool) -> usize {
        // Pairs with `fence_after_update`, `join` and `hold_if`: we see an announcement, or its maker
        // sees what was unlinked.
        fence(SeqCst);
        self.scans += 1;
        self.scan_pins(pins());
        (self.ripe, self.writes) = (self.values_ripe, 0);
        self.hazards.clear();
        let (before, mut absent) = (self.calls.len(), 0);
        roster.for_each(|group| {
            let met = self.calls.len();
            for (depth, notice) in Notice::of_group(group).enumerate() {
                if notice.table.load(Acquire) == id {
                    let call = (group, depth, notice.ended.load(Acquire));
                    let known = self.calls[..before].binary_search_by_key(&call, |it| it.0);
                    let since = known.map_or(self.scans - 1, |at| self.calls[at].1);
                    self.calls.push((call, since));
                    self.ripe = self.ripe.min(since);
                    self.hazards.push(notice.hazard.load(Acquire));
                }
            }
            absent += usize::from(self.calls.len() == met);
        });
        self.calls.drain(..before);
        absent
    }

    fn scan_pins(&mut self, pinned: bool) {
        if !pinned {
            self.values_ripe = self.scans;
            return;
        }
        // A grace period takes two steps of the epoch, and each flush takes one if it can.
        for _ in 0..3 {
            let guard = sync::pin();
            // One at a time, since each costs crossbeam-epoch a bag for as long as a pin stalls.
            let (signal, scan) = self.signal.get_or_insert_with(|| {
                let signal = Arc::new(AtomicBool::new(false));
                let deferred = Arc::clone(&signal);
                // Release hands on the end of every pin that the epoch waited for.
                guard.defer(move || deferred.store(true, Release));
                (signal, self.scans)
            });
            guard.flush();
            if signal.load(Acquire) {
                self.values_ripe = self.values_ripe.max(*scan);
                self.signal = None;
                return;
            }
        }
    }
}

/// Threads begin with one of so many stashes, and move to the first free one when theirs is taken.
const SPREAD: usize = 8;

#[derive(Default)]
struct Local {
    /// The stash's `turns`, plus one while it is taken.
    turn: AtomicU64,
    /// Whether the stash has garbage that any write should free as soon as it can.
    overdue: AtomicBool,
    /// Its number on the shelf. The higher that is, the less dead weight it may hold.
    number: std::sync::atomic::AtomicUsize,
    stash: UnsafeCell<Stash>,
}

/// A taken [`Local`].
struct Holding<'t>(&'t Local);

impl<'t> Holding<'t> {
    #[inline]
    fn take(local: &'t Local) -> Option<Self> {
        // Acquire pairs with the store in `drop`.
        (local.turn.fetch_or(1, Acquire) & 1 == 0).then(|| Self(local))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn with<R>(&mut self, f: impl FnOnce(&mut Stash) -> R) -> R {
        // SAFETY: we took it, so the stash is ours. A call that re-enters takes another.
        self.0.stash.with_mut(|stash| f(unsafe { &mut *stash }))
    }
}

impl Drop for Holding<'_> {
    #[inline]
    fn drop(&mut self) {
        let turn = self.with(|stash| {
            stash.turns += 2;
            stash.turns
        });
        self.0.turn.store(turn, Release);
    }
}

impl<'t, K, V, S, X> Call<'t, K, V, S, X> {
    /// The notice, if a value must be held to be read. One that has no destructor lasts as its key.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn notice_for_values(&self) -> Option<&'static Notice> {
        self.notice.filter(|_| mem::needs_drop::<V>())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn local(&self) -> Option<&'t Local> {
        // SAFETY: it lives as long as the engine, which we borrow.
        self.local.get().map(|local| unsafe { local.as_ref() })
    }

    /// `f` runs no user code, so it cannot come back to this call.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn with_stash<R>(&self, f: impl FnOnce(&mut Stash) -> R) -> R {
        let local = self.local().unwrap_or_else(|| {
            let local = mem::ManuallyDrop::new(self.engine.take_local()).0;
            self.local.set(Some(local.into()));
            local
        });
        mem::ManuallyDrop::new(Holding(local)).with(f)
    }

    /// Takes over a block that the caller's CAS unlinked.
    fn retire(&self, block: Block) {
        self.with_stash(|stash| stash.blocks.push_back((stash.scans, block)));
    }
}

/// Told of a panic in a destructor.
type Caught<'a> = &'a mut dyn FnMut(Box<dyn Any + Send>);

#[cfg_attr(not(debug_assertions), inline(always))]
fn quietly(f: impl FnOnce(), caught: Caught<'_>) {
    catch_unwind(AssertUnwindSafe(f)).unwrap_or_else(caught);
}

/// The panic hook has reported it. Unwinding further would lose the result of a call that has taken
/// effect, on behalf of an entry that its caller may know nothing of.
#[cold]
pub fn dispose(panic: Box<dyn Any + Send>) {
    // A payload's own destructor may panic too.
    quietly(|| drop(panic), &mut mem::forget);
}

impl<K, V, S, X> Engine<K, V, S, X> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_local(&self) -> Holding<'_> {
        let own: Option<(_, &Notice)> = sync::own_seat();
        let number = own.map_or(0, |(number, seat)| {
            let moved = seat.local.load(Relaxed).wrapping_sub(1);
            if moved <= self.last_local.load(Relaxed) { moved } else { number % SPREAD }
        });
        self.try_local(number).unwrap_or_else(|| self.move_local())
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn try_local(&self, number: usize) -> Option<Holding<'_>> {
        let holding = Holding::take(self.locals.get(number))?;
        holding.0.number.store(number, Relaxed);
        Some(holding)
    }

    #[cold]
    fn move_local(&self) -> Holding<'_> {
        let found = (0..).find_map(|number| Some((number, self.try_local(number)?)));
        let (number, holding) = found.expect("there are fewer calls than numbers");
        if number > self.last_local.load(Relaxed) {
            self.last_local.fetch_max(number, Relaxed);
        }
        let (_, seat): (_, &Notice) = sync::seat();
        seat.local.store(number + 1, Relaxed);
        holding
    }

    /// # Safety
    /// `place` is an entry of this table that is not yet freed.
    #[inline]
    unsafe fn weight_of(&self, place: Word) -> u128 {
        // SAFETY: by our own contract.
        let note = || unsafe { self.pool(place).notes(place.pointer()) }[0].load(Relaxed);
        if self.dead_weight.is_some() { note().into() } else { 0 }
    }

    /// Where a retired entry begins. The caller puts it there.
    ///
    /// # Safety
    /// As for `weight_of`.
    #[inline]
    unsafe fn queue_for<'s>(&self, stash: &'s mut Stash, place: Word) -> &'s mut Queue<Word> {
        if !mem::needs_drop::<V>() && self.dead_weight.is_none() {
            return &mut stash.keys;
        }
        // SAFETY: by our own contract.
        stash.weight += unsafe { self.weight_of(place) };
        &mut stash.values
    }

    /// Whether the values in a stash should go at once.
    #[inline]
    fn is_urgent(&self, local: &Local, stash: &Stash) -> bool {
        let too_heavy = |limit: &AtomicU64| {
            // These shares add up to one, however many stashes there are.
            let number = local.number.load(Relaxed) as u128;
            stash.weight.saturating_mul((number + 1) * (number + 2)) > limit.load(Relaxed).into()
        };
        self.prompt || self.dead_weight.as_ref().is_some_and(too_heavy)
    }

    /// Ends a call that has taken a stash, once it can see nothing itself.
    #[inline(never)]
    fn tidy(&self, mut holding: Holding<'_>) {
        let local = holding.0;
        let wrote = holding.with(|stash| {
            let (wrote, retired) = (mem::take(&mut stash.wrote), mem::take(&mut stash.retired));
            stash.writes += retired.max(1);
            if wrote && self.is_urgent(local, stash) {
                self.collect(local, stash, retired, SHARE + retired);
            } else {
                if stash.writes >= stash.batch {
                    self.scan(stash);
                }
                if wrote {
                    // One is the rule, so that the allocator's thread cache serves the next write.
                    self.free(stash, stash.batch, SHARE + retired, &mut dispose);
                } else {
                    while self.free_block(stash, None) {}
                }
            }
            if wrote && stash.turns - stash.watched.2 >= 2 * IDLE_CALLS {
                self.adopt(stash);
            }
            wrote
        });
        drop(holding);
        if wrote && self.overdue.load(Relaxed) {
            self.collect_overdue();
        }
    }

    #[cold]
    fn scan(&self, stash: &mut Stash) {
        if !self.prompt {
            // Entries that own memory may be large, so a small table keeps few dead ones.
            let light = !mem::needs_drop::<(K, V)>() && self.pools[0].entry.size() <= 64;
            let len = if light || TINY { usize::MAX } else { self.enter().view().count_now() };
            stash.batch = (len / 64).clamp(BATCH[0], BATCH[1]);
        }
        // Acquire pairs with the drop of a `Pin`.
        let any =
            |pins: &[CachePadded<AtomicUsize>; SHELF]| pins.iter().any(|it| it.load(Acquire) > 0);
        let absent = stash.scan(self.id, &self.roster, || self.pins.get().is_some_and(any));
        stash.absences += absent;
        if absent > ABSENCES[0] && stash.absences > ABSENCES[1] {
            stash.absences = 0;
            self.prune();
        }
        stash.shrink(4 * BATCH[1]);
        self.pools.iter().for_each(Pool::sweep_if_due);
    }

    /// Takes the threads off the roster that have made no call lately, or have gone to other tables.
    #[cold]
    pub fn prune(&self) {
        let is_away = |notice: &Notice| {
            let (table, ended) = (notice.table.load(Relaxed), notice.ended.load(Relaxed));
            notice.pruned_at.swap(ended, Relaxed) == ended || table != 0 && table != self.id
        };
        self.roster.for_each(|group| {
            // Counted, so that each is asked.
            if Notice::of_group(group).filter(|notice| !is_away(notice)).count() == 0 {
                let is_here = |notice: &Notice| notice.table.load(Acquire) == self.id;
                self.roster.dismiss(group, || Notice::of_group(group).any(is_here));
            }
        });
    }

    /// Frees ripe garbage: one step's worth, and then more while the stash holds `keep` values or
    /// twice as many keys, up to `budget` steps. Returns what is left of the budget.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn free(&self, stash: &mut Stash, keep: usize, mut budget: usize, caught: Caught<'_>) -> usize {
        while budget > 0 {
            let block = !stash.blocks.is_empty() && self.free_block(stash, Some(caught));
            let entry = self.free_value(stash, caught) | self.free_key(stash, caught);
            if !(block || entry || !stash.cleared.is_empty() && self.unpack(stash)) {
                break;
            }
            budget -= 1;
            let backlog = stash.values.len() >= keep || stash.keys.len() >= 2 * keep;
            if !(block || backlog) && stash.cleared.is_empty() {
                break;
            }
        }
        budget
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn free_value(&self, stash: &mut Stash, caught: Caught<'_>) -> bool {
        let Some((scan, place)) = pop_before(&mut stash.values, stash.values_ripe) else {
            return false;
        };
        if stash.hazards.contains(&place.0) {
            stash.values.push_back((stash.scans, place));
            return true;
        }
        // SAFETY: each entry is retired once, by the thread that unlinked it, and is popped before
        // its value is dropped. A scan since then has met no pin that could see it and no hazard
        // pointer to it, and one that comes later finds it unlinked. Others may still read the key.
        unsafe {
            Self::prefetch_ahead(&stash.values);
            stash.weight = stash.weight.saturating_sub(self.weight_of(place));
            let value = &raw mut (*place.pointer().cast::<(K, V)>()).1;
            quietly(|| value.drop_in_place(), caught);
        }
        match scan < stash.ripe {
            true => stash.keys.push_front((scan, place)),
            false => stash.keys.push_back((scan, place)),
        }
        true
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn free_key(&self, stash: &mut Stash, caught: Caught<'_>) -> bool {
        let Some((_, place)) = pop_before(&mut stash.keys, stash.ripe) else { return false };
        // SAFETY: it is popped first, its value is gone or has no destructor, and every call and pin
        // that could have seen it has ended.
        unsafe {
            if mem::needs_drop::<K>() && !mem::needs_drop::<V>() {
                Self::prefetch_ahead(&stash.keys);
            }
            let key = &raw mut (*place.pointer().cast::<(K, V)>()).0;
            quietly(|| key.drop_in_place(), caught);
            stash.recycle(self.pool(place), place);
        }
        true
    }

    /// Starts to fetch the entries whose turn is near, and then what they point to.
    ///
    /// # Safety
    /// The entries of `queue` are not yet freed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn prefetch_ahead(queue: &Queue<Word>) {
        let words = (size_of::<(K, V)>() / size_of::<usize>()).min(8);
        if let Some((_, place)) = queue.get(3) {
            prefetch(place.pointer(), false);
            prefetch(place.pointer().cast::<usize>().wrapping_add(words.max(1) - 1).cast(), false);
        }
        if let Some((_, place)) = queue.get(1) {
            for word in 0..words {
                // SAFETY: it lies within a 16-aligned entry.
                unsafe { prefetch_pointee(place.pointer().cast::<usize>().add(word)) };
            }
        }
    }

    /// Frees a ripe block. Without `caught`, it leaves one that may run a destructor of the user's.
    #[cold]
    fn free_block(&self, stash: &mut Stash, caught: Option<Caught<'_>>) -> bool {
        if caught.is_none() && matches!(stash.blocks.front(), Some((_, Block::Era(_)))) {
            return false;
        }
        let Some((_, block)) = pop_before(&mut stash.blocks, stash.ripe) else { return false };
        // SAFETY: as in `free_key`.
        let free = || unsafe {
            match block {
                Block::Segment(cell) => Segment::free(cell),
                Block::Directory(directory) => drop(Box::from_raw(directory)),
                Block::Era(era) => Era::<X>::dismantle(era.cast(), &mut stash.cleared),
                Block::Boxed(boxed) => drop(boxed),
            }
        };
        quietly(free, caught.unwrap_or(&mut dispose));
        true
    }

    /// Queues the entries of one cleared segment, which are ripe.
    #[cold]
    fn unpack(&self, stash: &mut Stash) -> bool {
        let Some(cell) = stash.cleared.pop() else { return false };
        // SAFETY: its era was ripe, and owned the segment and the entries in it.
        unsafe {
            Segment::dismantle(cell, |place| self.queue_for(stash, place).push_front((0, place)))
        };
        if stash.cleared.is_empty() {
            stash.cleared = Vec::new();
        }
        true
    }

    /// Scans, and frees all that is ripe within `budget`, beginning with the `newest` values. Returns
    /// what is left of the budget.
    #[inline(never)]
    fn collect(&self, local: &Local, stash: &mut Stash, newest: usize, budget: usize) -> usize {
        if stash.is_empty() {
            return budget;
        }
        self.scan(stash);
        if stash.values_ripe == stash.scans {
            stash.values.rotate_right(newest.min(stash.values.len()));
        }
        let left = self.free(stash, 0, budget, &mut dispose);
        let has_era = stash.blocks.front().is_some_and(|block| block.0 < stash.cleared_before);
        if left == 0 || (has_era || !stash.values.is_empty()) && self.is_urgent(local, stash) {
            self.mark_overdue(local);
        }
        left
    }

    fn mark_overdue(&self, local: &Local) {
        local.overdue.store(true, Relaxed);
        // Release pairs with `collect_overdue`.
        self.overdue.swap(true, Release);
    }

    #[cold]
    fn collect_overdue(&self) {
        self.overdue.swap(false, Acquire);
        let mut budget = SHARE;
        for local in self.locals.iter().filter(|local| local.overdue.load(Relaxed)) {
            match (budget > 0).then(|| Holding::take(local)).flatten() {
                Some(mut holding) => {
                    local.overdue.store(false, Relaxed);
                    budget = holding.with(|stash| self.collect(local, stash, 0, budget));
                }
                None => self.mark_overdue(local),
            }
        }
    }

    /// Looks after the stash that `own` has been watching, if no call has taken it meanwhile, and
    /// goes on to watch the next.
    #[cold]
    fn adopt(&self, own: &mut Stash) {
        let (at, turn, _) = own.watched;
        let mut locals = self.locals.iter().enumerate().skip(at);
        let idle = locals.next().filter(|(_, local)| local.turn.load(Relaxed) == turn);
        if let Some(mut holding) = idle.and_then(|(_, local)| Holding::take(local)) {
            let local = holding.0;
            holding.with(|stash| match stash.is_empty() {
                true => self.strip(stash),
                false => self.mark_overdue(local),
            });
        }
        let next = locals.next().or_else(|| self.locals.iter().enumerate().next());
        own.watched =
            next.map_or((0, 0, own.turns), |(at, it)| (at, it.turn.load(Relaxed), own.turns));
    }

    /// Frees the garbage that nobody can still see, whichever thread retired it. If `thorough`, it
    /// looks again for short calls and pins to end, and gives pooled memory back too.
    pub fn reclaim(&self, thorough: bool) {
        for mut holding in self.locals.iter().filter_map(|local| Holding::take(local)) {
            let local = holding.0;
            holding.with(|stash| {
                for _ in 0..if thorough && !TINY { 16 } else { 1 } {
                    self.collect(local, stash, 0, usize::MAX);
                }
                stash.shrink(4 * BATCH[1]);
                if thorough {
                    self.strip(stash);
                }
            });
        }
        self.pools.iter().for_each(if thorough { Pool::sweep } else { Pool::sweep_if_due });
    }

    /// Gives a stash's free places and buffers back.
    fn strip(&self, stash: &mut Stash) {
        for place in mem::take(&mut stash.free).into_iter().flatten() {
            // SAFETY: a free list owns its places.
            unsafe { self.pool(place).give_back(place) };
        }
        stash.shrink(0);
    }
}

impl<K, V, S, X> Drop for Engine<K, V, S, X> {
    fn drop(&mut self) {
        let mut era = Some((0, Block::Era(self.era.load(Relaxed).cast())));
        let mut first = None;
        let mut caught = |panic| if first.is_none() { first = Some(panic) } else { dispose(panic) };
        let spare = Local::default();
        // Nobody else is in the table, so all is ripe, and a forgotten call's stash is ours too.
        for local in self.locals.iter().map(|local| &**local).chain([&spare]) {
            Holding(local).with(|stash| {
                (stash.ripe, stash.values_ripe, stash.hazards) = (u64::MAX, u64::MAX, Vec::new());
                stash.blocks.extend(era.take());
                self.free(stash, 0, usize::MAX, &mut caught);
                self.strip(stash);
            });
        }
        self.pools.iter().for_each(Pool::sweep);
        // As from a `Vec`, but a second panic does not abort.
        first.into_iter().for_each(if std::thread::panicking() {
            dispose
        } else {
            |it| resume_unwind(it)
        });
    }
}

// ---------------------------------------------------------------------------------------------
// The entry pool

/// Never inlined, so that a leak checker's suppression can name it.
#[inline(never)]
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
            keep: if cfg!(gentab_unpooled) {
                0
            } else {
                (4 * BATCH[1]).min((1 << 16) / entry.size())
            },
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
            view.call.retire(Block::Boxed(Box::new(garbage)));
        }
        swapped.is_ok()
    }
}

/// A `T` for each seat that asks for one, made on demand. A binary tree, so high seats are near too.
pub struct Shelf<T> {
    items: [Lazy<T>; SHELF],
    next: [Lazy<Self>; 2],
}

impl<T> Default for Shelf<T> {
    fn default() -> Self {
        Self { items: Default::default(), next: Default::default() }
    }
}

impl<T: Default> Shelf<T> {
    /// The item of `seat`.
    #[inline]
    pub fn get(&self, seat: usize) -> &T {
        let (mut shelf, mut path) = (self, seat / SHELF + 1);
        while path > 1 {
            (shelf, path) = (shelf.next[path % 2].get_or_init(Self::default), path / 2);
        }
        shelf.items[seat % SHELF].get_or_init(T::default)
    }

    /// The items made so far.
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        let mut ahead = Vec::new();
        let shelves = iter::successors(Some(self), move |&shelf| {
            ahead.extend(shelf.next.iter().filter_map(Lazy::get));
            ahead.pop()
        });
        shelves.flat_map(|shelf| shelf.items.iter().filter_map(Lazy::get))
    }
}
