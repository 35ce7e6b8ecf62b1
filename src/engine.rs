//! The engine: a lock-free hash table, and all of gentab's `unsafe`.
//!
//! This file needs only crossbeam-epoch and crossbeam-utils, and what it exports is safe to call
//! in any order. It says what *may* happen. When to resize, what to evict and when to free is for
//! its callers to decide. Only [`Engine`] is generic, so the rest is compiled once for all types.
//!
//! # Strategy
//!
//! ```text
//! Engine -> Era -> Directory -> Segment -> slot -> entry (key, value, notes)
//! ```
//!
//! The top bits of a hash pick a cell of the directory, and the cell names a segment of one or two
//! hundred entries. The next twelve bits are the tag. It picks a home line of eight one-word slots,
//! and a probe runs from there to the first line that is not full. Homes ascend with tags, so the
//! table is in hash order, and a walk needs no state but a hash. Keys and values stay in place while
//! anyone can see them.
//!
//! # Glossary
//!
//! | term | meaning |
//! |---|---|
//! | era | the contents between two calls of `clear` |
//! | mark, notes | six bits in a slot, and atomic words after an entry, both for the caller's use |
//! | place | the memory of one entry |
//! | seat | a thread's small number |
//! | notice | the word in which a thread announces a call |
//! | roster | the seats whose notices a table looks at |
//! | stash | a list of retired things, which one call at a time leases |
//! | scan | a look at all announcements, after which some of a stash is *ripe*: nobody can see it |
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
//! the halves, or the union, with a CAS each.
//!
//! **Blur.** A split hashes the keys again, for one more bit of tag. If that keeps failing, because
//! `Hash` panics or comes back to the same segment, the split goes ahead without it. The cell then
//! says how many low bits of the segment's tags are zeroed, until a split that does hash restores
//! them. After eleven such splits in a row the keys must be hashed, and one that panics is misplaced.
//!
//! **Reclamation.** The thread whose CAS unlinks something retires it to a stash that the table
//! owns, so destructors run in this table's calls alone, and `drop` finds all garbage.
//!
//! | who | announces | and holds back |
//! |---|---|---|
//! | any call | the table, in its notice | keys, places and segments retired meanwhile |
//! | the same, to see a value | a hazard pointer, and then that the entry is still linked | that value |
//! | a read, while it searches | the table, as `BROAD`, which spares it the hazard pointer's fence | values too |
//! | a read that has found its entry | that entry, in place of the table | that entry alone |
//! | a [`Pin`] | an epoch pin, and a count in the table | everything, until the count is zero or crossbeam-epoch reports a grace period |
//!
//! Each announces, fences and then looks; a scan comes after the unlinking, fences and then reads
//! the announcements. So one of the two sees the other. No CAS suffers from ABA: what it expects
//! was loaded during the call, and cannot be reused until that ends.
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
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::{Arc, atomic};
use std::{iter, mem, ptr, slice};

use crossbeam_utils::CachePadded;
#[cfg(gentab_shim)]
pub use shim as sync;
use sync::{AtomicBool, AtomicI64, AtomicPtr, AtomicU64, AtomicUsize, Guard, UnsafeCell, fence};

/// Whether this is a build with tiny sizes.
pub const TINY: bool = cfg!(gentab_tiny);
/// Slots in a line.
pub const LINE: usize = if TINY { 2 } else { 8 };
/// The most entries that a directory is meant to have for each cell.
pub const SEGMENT: usize = if TINY { 2 } else { 192 };
/// Bits in a tag.
pub const TAG_BITS: u32 = 12;
/// Seats that differ by a multiple of this share a chain of notices, and a bit in each roster.
pub const GROUPS: usize = if TINY { 32 } else { 256 };
/// Odd, and the step that spreads successive points most evenly over the hashes.
pub const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;
/// Lines beyond its home that an insert may always go before it rebuilds.
const REACH: usize = if TINY { 0 } else { 2 };
const STRIPES: usize = if TINY { 4 } else { 16 };
/// Calls that may try to split a segment by hashing its keys, before the next one blurs it.
const HASHERS: usize = if TINY { 1 } else { 8 };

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
        pub(super) fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
            f(self.0.get())
        }

        pub(super) fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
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

    /// An exiting thread goes on using the seat that it gave up. Sharing one is slow, but sound.
    #[cold]
    pub(super) fn take_seat() -> (usize, &'static Notice) {
        struct Leave;
        impl Drop for Leave {
            fn drop(&mut self) {
                own_seat().inspect(|(_, notice)| notice.taken.store(false, Relaxed));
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
    pub fn thread_token() -> usize {
        SEAT.with(|seat| std::ptr::from_ref(seat).addr())
    }
}

// ---------------------------------------------------------------------------------------------
// The table, and all that knows its types

/// How an [`Engine`] is set up.
pub struct Config {
    /// How it begins.
    pub shape: Shape,
    /// [Replaces](Spot::replace) a segment that is full or frozen.
    pub rebuild: fn(&Call<'_>, &Spot<'_>),
    /// How many notes an entry of each class has.
    pub notes: [usize; 3],
    /// Whether an entry's first note is its weight, which stashes add up.
    pub weighed: bool,
}

/// How an era begins. After a `clear`, both are zero.
#[derive(Clone, Copy, Default)]
pub struct Shape {
    /// The depth of its first directory, and the least that any should have.
    pub floor: u32,
    /// See [`Call::hint`].
    pub hint: usize,
}

/// Decides when the garbage of a table is freed.
pub trait Pacer: Send + Sync {
    /// Whether reads must never hold back more than the one value that they see.
    fn is_strict(&self) -> bool;

    /// Ends a call that has leased a stash. `retired` counts its entries, if it has written at all.
    fn end_call(&self, lease: Lease<'_>, retired: Option<usize>);

    /// Frees what is ripe in all stashes. If `thorough`, it gives pooled memory back too.
    fn reclaim(&self, table: &Raw, thorough: bool);
}

/// A lock-free table from `K` to `V`. `X` is the caller's own state, renewed by `clear`.
pub struct Engine<K, V, S, X> {
    /// Dropped by `Raw::destroy`, so that the code for it is not repeated for each type.
    raw: mem::ManuallyDrop<Raw>,
    hasher: S,
    seed: u64,
    /// Invariant, since entries go in through `&self`.
    contents: PhantomData<*mut (K, V, X)>,
}

// SAFETY: the engine owns its keys, values and state, and nothing in it belongs to one thread.
unsafe impl<K: Send, V: Send, S: Send, X: Send> Send for Engine<K, V, S, X> {}
// SAFETY: through `&self` any thread may read the contents (`Sync`) and drop them (`Send`).
unsafe impl<K: Send + Sync, V: Send + Sync, S: Sync, X: Send + Sync> Sync for Engine<K, V, S, X> {}

/// An [`Engine`] with its types erased. It is neither `Send` nor `Sync`.
pub struct Raw {
    era: AtomicPtr<Era>,
    /// Nonzero, and unique in the process.
    id: u64,
    /// What a read puts in its notice.
    reading: u64,
    roster: Roster,
    pools: [Pool; 3],
    /// How many pins are under way, striped by seat.
    pins: Lazy<[CachePadded<AtomicUsize>; STRIPES]>,
    stashes: Striped<CachePadded<Locker>>,
    pacer: Box<dyn Pacer>,
    rebuild: fn(&Call<'_>, &Spot<'_>),
    weighed: bool,
    /// Each takes a pair, or an `EraWith<X>`. `None` where there is no destructor.
    drop_key: Option<unsafe fn(*mut u8)>,
    drop_value: Option<unsafe fn(*mut u8)>,
    drop_era: unsafe fn(*mut Era),
}

/// The user's `Hash` and `Eq`. The pointers must be to pairs of the table, whose keys are alive.
trait Keys {
    unsafe fn hash_at(&self, pair: *const u8) -> u64;
    unsafe fn same(&self, pair: *const u8, other: *const u8) -> bool;
}

impl<K: Hash + Eq, V, S: BuildHasher, X> Keys for Engine<K, V, S, X> {
    unsafe fn hash_at(&self, pair: *const u8) -> u64 {
        // SAFETY: by the trait's contract.
        self.hash(unsafe { &(*pair.cast::<(K, V)>()).0 })
    }

    unsafe fn same(&self, pair: *const u8, other: *const u8) -> bool {
        // SAFETY: by the trait's contract.
        unsafe { (*pair.cast::<(K, V)>()).0 == (*other.cast::<(K, V)>()).0 }
    }
}

impl<K, V, S, X> Engine<K, V, S, X> {
    /// An empty table.
    pub fn new(hasher: S, state: X, config: Config, pacer: Box<dyn Pacer>) -> Self {
        // SAFETY: `Raw` calls it once for a pair, when nobody can see the key.
        let drop_key =
            |pair: *mut u8| unsafe { (&raw mut (*pair.cast::<(K, V)>()).0).drop_in_place() };
        // SAFETY: likewise, and it touches the value alone, since others may be reading the key.
        let drop_value =
            |pair: *mut u8| unsafe { (&raw mut (*pair.cast::<(K, V)>()).1).drop_in_place() };
        let raw = Raw {
            era: AtomicPtr::new(Era::create(config.shape, state)),
            id: 0,
            reading: 0,
            roster: Roster::default(),
            pools: Pool::for_classes(Layout::new::<(K, V)>(), &config),
            pins: Lazy::default(),
            stashes: Striped::default(),
            pacer,
            rebuild: config.rebuild,
            weighed: config.weighed,
            drop_key: mem::needs_drop::<K>().then_some(drop_key),
            drop_value: mem::needs_drop::<V>().then_some(drop_value),
            // SAFETY: `Raw` calls it once for each era, and `Era::create` made that as such a box.
            drop_era: |era| drop(unsafe { Box::from_raw(era.cast::<EraWith<X>>()) }),
        };
        let mut engine =
            Self { raw: mem::ManuallyDrop::new(raw), hasher, seed: 0, contents: PhantomData };
        engine.seed = engine.raw.register();
        engine
    }

    /// Puts another pacer in charge.
    pub fn set_pacer(&mut self, pacer: Box<dyn Pacer>) {
        // The new one knows of no stash.
        self.reclaim(false);
        self.raw.pacer = pacer;
        self.raw.choose_reading();
    }

    /// See [`Pacer::reclaim`].
    pub fn reclaim(&self, thorough: bool) {
        self.raw.pacer.reclaim(&self.raw, thorough);
    }

    /// Moves every key and value out, in no particular order. `state` takes the place of the old.
    pub fn into_pairs(self, state: X) -> Vec<(K, V)> {
        let (mut segments, mut pairs) = (Vec::new(), Vec::new());
        // SAFETY: we own the engine, so nobody else can reach the era that we unlink, and
        // `dismantle` passes each of its entries to us once.
        unsafe {
            self.raw.dismantle(
                self.raw.era.swap(Era::create(Shape::default(), state), Relaxed),
                &mut segments,
            );
            for cell in segments {
                Segment::dismantle(cell, &mut |place| {
                    pairs.push(place.pointer().cast::<(K, V)>().read());
                    self.raw.pool(place).give_back(place);
                });
            }
        }
        pairs
    }

    /// What `f` makes of the present count and state.
    pub fn inspect<R>(&self, f: impl FnOnce(usize, &X) -> R) -> R {
        let _posted = self.raw.post(self.raw.name());
        // SAFETY: an era is freed only once it is ripe, and is an `EraWith<X>`.
        let era = unsafe { &*self.raw.era.load(Acquire).cast::<EraWith<X>>() };
        f(era.0.len.load(SeqCst).max(0) as usize, &era.1)
    }

    /// Keeps all that the table now holds, or will hold, in memory until the pin is dropped.
    pub fn pin(&self) -> Pin<'_, K, V, S, X> {
        Pin { _count: self.raw.count_pin(), engine: self }
    }

    /// What it was given to hash keys with.
    pub fn hasher(&self) -> &S {
        &self.hasher
    }

    /// The hash that places `key`, and orders it in walks.
    #[inline]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64
    where
        S: BuildHasher,
    {
        // A bijection. It spreads weak hashes to the top bits, and gives each table its own order.
        (self.hasher.hash_one(key) ^ self.seed).wrapping_mul(GOLDEN)
    }

    /// The pair at `word`, if `call` is one of ours.
    #[inline]
    fn pair_at(&self, call: &Call<'_>, word: Word) -> *mut (K, V) {
        assert!(ptr::eq(call.raw, &*self.raw), "a call of another table");
        word.pointer().cast()
    }

    /// The caller's state for the contents that `call` works on.
    #[inline]
    pub fn state<'g>(&'g self, call: &'g Call<'_>) -> &'g X {
        assert!(ptr::eq(call.raw, &*self.raw), "a call of another table");
        // SAFETY: the call keeps its era, and our eras are of this type.
        unsafe { &(*call.era.cast::<EraWith<X>>()).1 }
    }

    /// Makes an entry of this `class` that is not yet in the table. Its notes are zero.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn prepare<'g>(&self, call: &'g Call<'g>, pair: (K, V), class: usize) -> Fresh<'g> {
        let place = call.take_place(class);
        // SAFETY: the place is ours alone, and our pool laid it out for a pair and its notes.
        unsafe { self.pair_at(call, place).write(pair) };
        Fresh { call, place }
    }

    /// The key and the value of an entry that is not yet in the table.
    #[inline]
    pub fn pair<'a>(&'a self, fresh: &'a Fresh<'_>) -> &'a (K, V) {
        // SAFETY: `prepare` wrote the pair, and `fresh` owns it.
        unsafe { &*self.pair_at(fresh.call, fresh.place) }
    }

    /// Takes the key and the value back.
    pub fn unprepare(&self, fresh: Fresh<'_>) -> (K, V) {
        let pair = self.pair_at(fresh.call, fresh.place);
        // SAFETY: `fresh` owns the pair and its place, and `ManuallyDrop` makes this its last use.
        unsafe { (pair.read(), mem::ManuallyDrop::new(fresh).vacate()).0 }
    }

    /// The key of an entry.
    #[inline]
    pub fn key<'g>(&'g self, entry: &Entry<'g>) -> &'g K {
        // SAFETY: the entry was reachable after the call began, so its key is not dropped before
        // `'g` ends, and nothing writes to that. `Acquire` on the slot made it visible.
        unsafe { &(*self.pair_at(entry.call, entry.word)).0 }
    }

    /// The value of an entry, unless the entry is gone and its value may be too. That cannot be if
    /// it was unlinked through this very handle, or [held while fresh](Fresh::hold).
    ///
    /// # Panics
    /// If the call holds another value by a hazard pointer.
    #[inline]
    pub fn hold<'g>(&'g self, entry: &Entry<'g>) -> Option<Held<'g, V>> {
        let pair = self.pair_at(entry.call, entry.word);
        let hazard = match (entry.call.hazard.filter(|_| mem::needs_drop::<V>()), entry.slot) {
            (Some(notice), Some(slot)) if entry.call.held.get() != entry.word.place() => {
                Some(entry.protect(notice, slot)?)
            }
            _ => None,
        };
        // SAFETY: the place is allocated, as for `key`.
        let value = unsafe { &raw const (*pair).1 };
        Some(Held { value, word: entry.word, _hazard: hazard, call: PhantomData })
    }

    /// The key and the value of an entry that `call`, a call under a [`Pin`], has found.
    pub fn pinned<'p>(&'p self, call: &Call<'p>, entry: &Entry<'_>) -> (&'p K, &'p V) {
        assert!(ptr::eq(call, entry.call) && call.posted.is_none() && call.hazard.is_none());
        // SAFETY: such a call borrows for `'p` a pin, or a call that protects all keys and values.
        let pair = unsafe { &*self.pair_at(call, entry.word) };
        (&pair.0, &pair.1)
    }

    /// A search as straight-line code, for the nine cases in ten that the first candidate of the home
    /// line settles. `None` means "search in full", also if that candidate is not `wanted`.
    ///
    /// # Safety
    /// A notice or a pin of this table is up, and lasts for `'g`.
    #[cfg_attr(not(debug_assertions), inline(always))]
    unsafe fn glimpse<'g>(
        &self,
        hash: u64,
        wanted: impl FnOnce(&K, &X, Glimpse<'_>) -> bool,
    ) -> Option<Option<Found<'g, K, V>>> {
        // SAFETY: all that we reach was reachable after the announcement, and a home is a line.
        unsafe {
            let era = &*self.raw.era.load(Acquire).cast::<EraWith<X>>();
            let (cell, tag) = (*era.0.directory.load(Acquire)).cell(hash);
            let segment = Segment::at(cell.near()?, cell);
            let line = segment.line(segment.home(tag));
            let Some(index) = Glance::at(line).tagged(tag).next() else {
                // In a blurred segment we have looked for the wrong tag.
                let absent = !is_full(line) && cell.mark() == 0;
                acquire_absences();
                return absent.then_some(None);
            };
            let (slot, word) = (&line[index], Word(line[index].load(Acquire)));
            let pair = word.near()?.cast_const().cast::<(K, V)>();
            if mem::needs_drop::<V>() && align_of::<V>() >= align_of::<usize>() {
                // So that a miss on what the value owns overlaps that on what the key owns.
                let words = (size_of::<V>() / size_of::<usize>()).min(2);
                let value = (&raw const (*pair).1).cast::<usize>();
                (0..words).for_each(|word| prefetch_pointee(value.add(word), false));
            }
            let wanted = wanted(&(*pair).0, &era.1, Glimpse(&self.raw, word));
            wanted.then_some(Some((slot, word, pair)))
        }
    }

    /// What `f` makes of the value that a [`glimpse`](Self::glimpse) finds. Hands `f` back
    /// if that settles nothing, or the thread is new or in another call.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn read_quickly<R, F: FnOnce(&V) -> R>(
        &self,
        hash: u64,
        wanted: impl FnOnce(&K, &X, Glimpse<'_>) -> bool,
        f: F,
    ) -> Result<Option<R>, F> {
        let reading = self.raw.reading;
        let Some(posted) = self.raw.post_quickly(reading) else { return Err(f) };
        // SAFETY: our notice is up.
        let Some(found) = (unsafe { self.glimpse(hash, wanted) }) else { return Err(f) };
        let Some((slot, word, pair)) = found else { return Ok(None) };
        let strict = mem::needs_drop::<V>() && reading & BROAD == 0;
        let _hazard = strict.then(|| posted.0.protect(word, SeqCst));
        // As in `Entry::protect`.
        if strict && slot.load(SeqCst) != word.0 & !FROZEN {
            return Err(f);
        }
        if mem::needs_drop::<V>() {
            posted.0.narrow(word);
        }
        // SAFETY: the value has been protected without a gap, or has no destructor and our notice keeps it.
        Ok(Some(f(unsafe { &(*pair).1 })))
    }
}

impl<K: Hash + Eq, V, S: BuildHasher, X> Engine<K, V, S, X> {
    /// Begins a call on the present contents.
    #[inline]
    pub fn enter(&self) -> Call<'_> {
        self.enter_as(self.raw.name())
    }

    #[inline]
    fn enter_as(&self, word: u64) -> Call<'_> {
        let notice = mem::ManuallyDrop::new(self.raw.post(word)).0;
        let hazard = Some(notice).filter(|_| mem::needs_drop::<V>() && word & BROAD == 0);
        Call::new(&self.raw, self, self.raw.era.load(Acquire), Some(notice), hazard)
    }

    /// What `f` makes of the value that `find` finds. While `f` runs, nothing else is held back.
    #[inline]
    pub fn read<C, R>(
        &self,
        context: &C,
        find: impl for<'g> FnOnce(&'g C, &'g Call<'g>) -> Option<Held<'g, V>>,
        f: impl FnOnce(&V) -> R,
    ) -> Option<R> {
        let call = self.enter_as(self.raw.reading);
        let value = find(context, &call)?;
        // Nothing that borrows the call is left but the value.
        call.posted.filter(|_| mem::needs_drop::<V>()).inspect(|it| it.narrow(value.word));
        Some(f(&value))
    }

    /// Empties the table in one step, and returns a call on what it held. A call that is still working
    /// on those contents overlaps this one, and so counts as having come first.
    pub fn clear(&self, state: impl FnOnce(&X) -> X) -> Call<'_> {
        let mut call = self.enter();
        call.era =
            self.raw.era.swap(Era::create(Shape::default(), state(self.state(&call))), AcqRel);
        call.retire(Block::Era(call.era));
        call
    }
}

/// A slot, its word, and the pair that this names.
type Found<'g, K, V> = (&'g AtomicU64, Word, *const (K, V));

/// What a quick read sees of an entry beside its key.
#[derive(Clone, Copy)]
pub struct Glimpse<'g>(&'g Raw, Word);

impl<'g> Glimpse<'g> {
    /// The six policy bits, as last seen.
    #[inline]
    pub fn mark(self) -> u8 {
        self.1.mark()
    }

    /// The class that it was prepared with.
    #[inline]
    pub fn class(self) -> usize {
        self.1.class()
    }

    /// The caller's words.
    #[inline]
    pub fn notes(self) -> &'g [AtomicU64] {
        // SAFETY: a glimpse is of an entry of this table whose place lasts for `'g`.
        unsafe { self.0.pool(self.1).notes(self.1.pointer()) }
    }
}

/// A value that is kept from being dropped.
pub struct Held<'g, V> {
    value: *const V,
    word: Word,
    _hazard: Option<Hazard>,
    call: PhantomData<&'g V>,
}

/// So that the compiler has it dropped while its call lasts, and the hazard pointer is still its own.
impl<V> Drop for Held<'_, V> {
    #[inline]
    fn drop(&mut self) {}
}

impl<V> std::ops::Deref for Held<'_, V> {
    type Target = V;

    fn deref(&self) -> &V {
        // SAFETY: a hazard pointer or a narrowed notice protects it, or the call protects all values,
        // or it lies in a stash that the call has leased, or it has no destructor and lasts as its key.
        unsafe { &*self.value }
    }
}

/// Keeps all of a table's contents alive. A program can hold any number of pins, or forget them, so
/// they are left to crossbeam-epoch, and no scan has to look at each.
pub struct Pin<'t, K, V, S, X> {
    engine: &'t Engine<K, V, S, X>,
    _count: Counted<'t>,
}

impl<K: Hash + Eq, V, S: BuildHasher, X> Pin<'_, K, V, S, X> {
    /// Begins a call on the present contents. See [`Engine::pinned`].
    pub fn enter(&self) -> Call<'_> {
        Call::new(&self.engine.raw, self.engine, self.engine.raw.era.load(Acquire), None, None)
    }

    /// The value that a [`glimpse`](Engine::glimpse) finds.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn get_quickly(
        &self,
        hash: u64,
        wanted: impl FnOnce(&K, &X, Glimpse<'_>) -> bool,
    ) -> Option<Option<&V>> {
        // SAFETY: the pin is up while it is borrowed, and holds back values too.
        unsafe { Some(self.engine.glimpse(hash, wanted)?.map(|(_, _, pair)| &(*pair).1)) }
    }
}

// ---------------------------------------------------------------------------------------------
// Announcing calls

/// In a notice: the call may see any value.
const BROAD: u64 = 1;

/// Where a thread announces its call. A call within another takes a later notice of the chain.
#[derive(Default)]
#[repr(align(128))]
struct Notice {
    /// Zero between calls, a table's [name](Raw::name), or the word of the one entry that is in use.
    word: AtomicU64,
    /// How many calls have ended, which tells one from the next.
    ended: AtomicU64,
    /// The place of the entry whose value the call is reading, or zero.
    hazard: AtomicU64,
    next: Lazy<Notice>,
    // The rest are hints, which a model checker need not see.
    /// Whether it belongs to a thread's seat.
    #[cfg_attr(gentab_shim, allow(dead_code))]
    taken: atomic::AtomicBool,
    /// What `ended` was when a roster was last pruned.
    pruned_at: atomic::AtomicU64,
    /// For a few tables, their id above the number of the stash that the thread had to move to.
    moved: [atomic::AtomicU64; 8],
    /// The fills that the thread is in, one within another through a key's `Hash`.
    fills: atomic::AtomicUsize,
}

impl Notice {
    fn next(&self) -> &Self {
        self.next.get_or_init(Self::default)
    }

    fn of_group(group: usize) -> impl Iterator<Item = &'static Self> {
        iter::successors(Some(sync::notices(group)), |notice: &&Self| notice.next.get())
    }

    /// `None` if the notice is up already. SeqCst pairs with the fence in `dismiss`.
    #[inline]
    fn post(&'static self, word: u64) -> Option<Posted> {
        self.word.compare_exchange(0, word, SeqCst, Relaxed).ok().map(|_| Posted(self))
    }

    /// Gives up all but one entry, which needs no fence. Only for a value with a destructor: such an
    /// entry passes through `values`, where a hazard keeps it whole. Release pairs with `scan`.
    #[inline]
    fn narrow(&self, entry: Word) {
        self.word.store(entry.0, Release);
    }

    #[inline]
    fn protect(&'static self, entry: Word, order: Ordering) -> Hazard {
        let free = self.hazard.compare_exchange(0, entry.place().0, order, Relaxed).is_ok();
        assert!(free, "a call holds one value at a time");
        Hazard(self)
    }
}

/// A notice that is up.
struct Posted(&'static Notice);

impl Drop for Posted {
    #[inline]
    fn drop(&mut self) {
        // Release pairs with `scan` and `prune`, whichever of the two words shows them the end.
        self.0.ended.store(self.0.ended.load(Relaxed).wrapping_add(1), Release);
        self.0.word.store(0, Release);
    }
}

/// A hazard pointer that is up.
struct Hazard(&'static Notice);

impl Drop for Hazard {
    #[inline]
    fn drop(&mut self) {
        // Release pairs with `scan`.
        self.0.hazard.store(0, Release);
    }
}

/// An epoch pin, and its count in a table.
struct Counted<'t>(&'t AtomicUsize, #[allow(dead_code)] Guard);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        // Release pairs with `scan_pins`.
        self.0.fetch_sub(1, Release);
    }
}

#[inline]
fn own_seat() -> (usize, &'static Notice) {
    sync::own_seat().unwrap_or_else(sync::take_seat)
}

/// A small number for striping. No other thread has it, but for one that is exiting.
#[inline]
pub fn seat() -> usize {
    own_seat().0
}

/// The fence between an announcement and the looks that it covers, which pairs with the one in
/// `scan`. On x86 the `SeqCst` update before it is that fence already, as in crossbeam-epoch.
#[inline]
fn fence_after_update() {
    if cfg!(all(any(target_arch = "x86", target_arch = "x86_64"), not(any(gentab_shim, miri)))) {
        atomic::compiler_fence(SeqCst);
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
    #[inline]
    fn word(&self, seat: usize) -> &AtomicU64 {
        &self.words[seat % GROUPS / 32]
    }

    #[inline]
    fn lists(&self, seat: usize) -> bool {
        self.word(seat).load(SeqCst) & 1 << (seat % 32) != 0
    }

    /// Lists `seat`. It writes only if the seat is new, or has been dismissed.
    #[inline]
    pub fn join(&self, seat: usize) {
        if !self.lists(seat) {
            self.word(seat).fetch_or(1 << (seat % 32), SeqCst);
        }
    }

    /// The groups of seats that may have work, in ascending order.
    pub fn groups(&self) -> impl Iterator<Item = usize> {
        self.words.iter().enumerate().flat_map(|(index, word)| {
            // Acquire pairs with `dismiss`, and hands on the end of a dismissed seat's work.
            let word = word.load(Acquire);
            let rests = iter::successors(Some((word | word >> 32) as u32), |it| {
                Some(it & it.checked_sub(1)?)
            });
            rests
                .take_while(|&rest| rest != 0)
                .map(move |rest| index * 32 + rest.trailing_zeros() as usize)
        })
    }

    /// Takes `group` off, unless it `is_busy`.
    pub fn dismiss(&self, group: usize, is_busy: impl FnOnce() -> bool) {
        let (word, listed) = (self.word(group), 1_u64 << (group % 32));
        let both = listed | listed << 32;
        // Only the thread that sets the leaving bit clears it.
        let leave = |word| (word & both == listed).then_some(word ^ both);
        if word.fetch_update(Relaxed, Relaxed, leave).is_ok() {
            fence(SeqCst);
            if is_busy() {
                word.fetch_or(listed, Relaxed);
            }
            word.fetch_and(!(listed << 32), Release);
        }
    }
}

impl Raw {
    /// Gives a new table its id, and returns its seed.
    fn register(&mut self) -> u64 {
        static TABLES: atomic::AtomicU64 = atomic::AtomicU64::new(1);
        self.id = TABLES.fetch_add(1, Relaxed);
        self.choose_reading();
        #[cfg(gentab_shim)]
        sync::regulars::<Notice>().for_each(|seat| self.roster.join(seat));
        if cfg!(gentab_shim) { 0 } else { RandomState::new().hash_one(0) }
    }

    fn choose_reading(&mut self) {
        let broad = self.drop_value.is_some() && !self.pacer.is_strict();
        self.reading = ((self.id << 2 | 2) % TOMB) | if broad { BROAD } else { 0 };
    }

    /// What stands for this table in a notice. It is nonzero, and no live word. Tables that share a
    /// name, 2^36 apart, merely wait for each other's calls.
    #[inline]
    fn name(&self) -> u64 {
        self.reading & !BROAD
    }

    #[inline]
    fn pool(&self, place: Word) -> &Pool {
        &self.pools[place.class()]
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn post_quickly(&self, word: u64) -> Option<Posted> {
        let (seat, notice): (_, &Notice) = sync::own_seat()?;
        let posted = notice.post(word)?;
        if !self.roster.lists(seat) {
            return None;
        }
        fence_after_update();
        Some(posted)
    }

    #[inline]
    fn post(&self, word: u64) -> Posted {
        self.post_quickly(word).unwrap_or_else(|| self.post_slowly(word))
    }

    #[cold]
    fn post_slowly(&self, word: u64) -> Posted {
        let (seat, mut notice) = own_seat();
        loop {
            if let Some(posted) = notice.post(word) {
                self.roster.join(seat);
                fence_after_update();
                return posted;
            }
            notice = notice.next();
        }
    }

    fn count_pin(&self) -> Counted<'_> {
        let guard = sync::pin();
        let count = &self.pins.get_or_init(Default::default)[seat() % STRIPES];
        count.fetch_add(1, SeqCst);
        fence_after_update();
        Counted(count, guard)
    }

    /// Takes the threads off the roster that have made no call lately, or are in another table.
    pub fn prune(&self) {
        let is_away = |notice: &Notice| {
            let (word, ended) = (notice.word.load(Relaxed), notice.ended.load(Relaxed));
            notice.pruned_at.swap(ended, Relaxed) == ended || word != 0 && !self.concerns(word)
        };
        for group in self.roster.groups() {
            // Not `all`, since each is to note its count.
            if Notice::of_group(group).filter(|notice| !is_away(notice)).count() == 0 {
                let is_here = |notice: &Notice| self.concerns(notice.word.load(Acquire));
                self.roster.dismiss(group, || Notice::of_group(group).any(is_here));
            }
        }
    }

    /// Whether a notice with this word may be about this table.
    fn concerns(&self, word: u64) -> bool {
        word & !BROAD == self.name() || Word(word).is_live()
    }
}

// ---------------------------------------------------------------------------------------------
// Calls and entries

struct Era {
    directory: AtomicPtr<Directory>,
    floor: u32,
    hint: atomic::AtomicUsize,
    len: CachePadded<AtomicI64>,
}

#[repr(C)]
struct EraWith<X>(Era, X);

impl Era {
    fn create<X>(shape: Shape, state: X) -> *mut Self {
        Box::into_raw(Box::new(EraWith(Self::new(shape), state))).cast()
    }

    fn new(Shape { floor, hint }: Shape) -> Self {
        assert!(floor <= 28, "a directory too large");
        let empty = || Segment::build(&[], (0, 0), NO_NOTE).0;
        let directory = AtomicPtr::new(Directory::create(floor, ptr::null_mut(), empty));
        Self { directory, floor, hint: hint.into(), len: CachePadded::default() }
    }
}

/// One call on one era of a table. Every key that it meets stays readable until it is dropped.
pub struct Call<'t> {
    raw: &'t Raw,
    keys: &'t dyn Keys,
    era: *mut Era,
    /// `None` if the call borrows a pin, or another call.
    posted: Option<&'static Notice>,
    /// Where a value needs a hazard pointer, if it does.
    hazard: Option<&'static Notice>,
    /// The stash, leased when first needed. No reference, to keep `'t` covariant.
    locker: Cell<Option<ptr::NonNull<Locker>>>,
    /// The place of the entry that is [held](Fresh::hold) for the rest of the call, or zero.
    held: Cell<Word>,
    /// Twice the number of entries that it has retired, plus one if it has prepared any.
    writes: Cell<usize>,
}

impl Drop for Call<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(notice) = self.posted {
            drop((self.hazard.map(Hazard), Posted(notice)));
        }
        if self.locker.get().is_some() {
            self.end_lease();
        }
    }
}

/// The empty slot at which a [`probe`](Call::probe) has ended.
pub struct Vacancy<'g> {
    call: &'g Call<'g>,
    slot: &'g AtomicU64,
    hash: u64,
    tag: u64,
}

impl<'g> Vacancy<'g> {
    /// Puts `fresh`, which should have the key that was probed for, in the slot with this `mark`. The
    /// caller then counts it. Hands it back if another write came first, and the caller probes again.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn link(self, fresh: Fresh<'g>, mark: u8) -> Result<Entry<'g>, Fresh<'g>> {
        let Self { call, slot, hash, tag } = self;
        assert!(ptr::eq(fresh.call, call), "the entry was prepared by another call");
        let word = fresh.place.with_tag(tag).with_mark(mark);
        // SeqCst, so that callers may order their own loads after it.
        match slot.compare_exchange(EMPTY, word.0, SeqCst, Relaxed) {
            Ok(_) => {
                acquire_absences();
                mem::forget(fresh);
                Ok(Entry { call, slot: Some(slot), word, hash })
            }
            Err(CLOSED) => {
                call.rebuild_around(hash, slot);
                Err(fresh)
            }
            Err(_) => Err(fresh),
        }
    }
}

impl<'t> Call<'t> {
    #[inline]
    fn new(
        raw: &'t Raw,
        keys: &'t dyn Keys,
        era: *mut Era,
        posted: Option<&'static Notice>,
        hazard: Option<&'static Notice>,
    ) -> Self {
        let (locker, held, writes) = (Cell::new(None), Cell::new(Word(0)), Cell::new(0));
        Self { raw, keys, era, posted, hazard, locker, held, writes }
    }

    /// A call within this one, on the same contents, whose garbage need not wait for this one's end.
    pub fn fork(&self) -> Call<'_> {
        Call::new(self.raw, self.keys, self.era, None, self.hazard)
    }

    #[inline]
    fn era(&self) -> &Era {
        // SAFETY: an era is freed only once it is ripe, and it was loaded after the announcement.
        unsafe { &*self.era }
    }

    /// The caller's count of the entries. Signed, since one can be removed before it is counted.
    #[inline]
    pub fn counter(&self) -> &AtomicI64 {
        &self.era().len
    }

    /// Whether a `clear` has replaced these contents. True if we have seen what it did to them.
    #[inline]
    pub fn is_cleared(&self) -> bool {
        acquire_absences();
        self.raw.era.load(Acquire) != self.era
    }

    /// A word of the era for the caller's use, which a model checker does not see.
    pub fn hint(&self) -> &atomic::AtomicUsize {
        &self.era().hint
    }

    /// The present directory.
    #[inline]
    pub fn directory(&self) -> &Directory {
        // SAFETY: a directory is freed only once it is ripe.
        unsafe { &*self.era().directory.load(Acquire) }
    }

    /// The segment that holds `hash`, which may be frozen or belong to an outgoing directory.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn locate(&self, hash: u64) -> Spot<'_> {
        let directory = self.directory();
        self.spot_in(directory, hash).unwrap_or_else(|| {
            // If the old segment is half moved, the entries of its other half may be freed. A probe
            // never reaches them, since their tags differ in the top bit.
            let spot = self.spot_in(directory.outgoing().unwrap_or(directory), hash);
            spot.expect("a directory with nothing to defer to has no vacant cell")
        })
    }

    /// Like `locate`, but never a segment of an outgoing directory, so all its entries may be read.
    #[inline]
    pub fn spot(&self, hash: u64) -> Spot<'_> {
        let directory = self.directory();
        loop {
            match self.spot_in(directory, hash) {
                Some(spot) => return spot,
                None => self.fill(directory, directory.index(hash)),
            }
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn spot_in(&self, directory: &Directory, hash: u64) -> Option<Spot<'_>> {
        let (cell, tag) = directory.cell(hash);
        // SAFETY: the directory is this call's, so the cell was loaded after the announcement.
        let segment = unsafe { Segment::of(cell.0) }?;
        Some(Spot {
            call: self,
            segment,
            hash,
            tag: tag >> cell.mark() << cell.mark(),
            shift: directory.shift,
        })
    }

    /// Starts to fetch the home line of `hash`, so that the misses of a batch of calls overlap.
    #[inline]
    pub fn prefetch(&self, hash: u64) {
        // A vacant, far or blurred cell gives a wrong address, which does no harm.
        let (cell, tag) = self.directory().cell(hash);
        let home = (tag * cell.tag()) as usize >> TAG_BITS;
        prefetch(
            cell.near().unwrap_or(ptr::null_mut()).wrapping_add(home * size_of::<Line>()),
            true,
        );
    }

    /// The first entry that is `wanted`, of those with this `hash` and a few that resemble it. Each
    /// is taken to have the hash. Writes nothing.
    #[inline]
    pub fn find<'g>(
        &'g self,
        hash: u64,
        mut wanted: impl FnMut(&Entry<'g>) -> bool,
    ) -> Option<Entry<'g>> {
        let spot = self.locate(hash);
        let mut at = spot.home();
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

    #[inline]
    fn entry<'g>(&'g self, slot: &'g AtomicU64, hash: u64) -> Option<Entry<'g>> {
        let word = Word(slot.load(Acquire));
        word.is_live().then_some(Entry { call: self, slot: Some(slot), word, hash })
    }

    /// Like [`find`](Self::find), but if no entry is `wanted`, it ends at the slot for a new one.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub fn probe<'g>(
        &'g self,
        hash: u64,
        mut wanted: impl FnMut(&Entry<'g>) -> bool,
    ) -> Result<Entry<'g>, Vacancy<'g>> {
        loop {
            let Spot { segment, tag, .. } = self.locate(hash);
            let home = segment.home(tag);
            for at in home.. {
                // SAFETY: a home is a line, and the last line is never full, so we stop there.
                let line = unsafe { segment.line(at) };
                // Or the line would come twice: shared for the glance, then exclusive for the CAS.
                prefetch(line.as_ptr().cast(), true);
                // One glance for both questions: no slot before the first empty one is skipped.
                let glance = Glance::at(line);
                let empty = glance.empty().next();
                for index in glance.tagged(tag) {
                    match self.entry(&line[index], hash) {
                        Some(entry) if wanted(&entry) => return Ok(entry),
                        _ => {}
                    }
                }
                let Some(index) = empty else { continue };
                if segment.may_fill(home, at, index) {
                    return Err(Vacancy { call: self, slot: &line[index], hash, tag });
                }
                self.rebuild_around(hash, &line[index]);
                break;
            }
        }
    }

    /// Rebuilds the segment of `hash`, if that is still the one that has `slot`.
    #[cold]
    fn rebuild_around(&self, hash: u64, slot: &AtomicU64) {
        let spot = self.locate(hash);
        if spot.segment.lines().as_ptr_range().contains(&ptr::from_ref(slot).cast()) {
            spot.rebuild();
        }
    }

    /// Makes every `link` of `hash` whose probe has ended either take effect before this returns, or
    /// fail.
    pub fn interrupt(&self, hash: u64) {
        let spot = self.locate(hash);
        // `rebuild` alone would leave that to a resize that has sealed the cell.
        spot.segment.freeze(&mut Vec::new());
        spot.rebuild();
    }
}

/// An entry that only its maker can see. If it is dropped, a panic in a destructor is not passed on.
pub struct Fresh<'g> {
    call: &'g Call<'g>,
    place: Word,
}

impl Fresh<'_> {
    /// The caller's words.
    #[inline]
    pub fn notes(&self) -> &[AtomicU64] {
        Glimpse(self.call.raw, self.place).notes()
    }

    /// Keeps the value [readable](Engine::hold) once it is linked, for the rest of the call.
    ///
    /// # Panics
    /// If the call holds another value by a hazard pointer.
    pub fn hold(&self) {
        // Relaxed: the CAS that links it publishes this to whoever unlinks it.
        mem::forget(self.call.hazard.map(|notice| notice.protect(self.place, Relaxed)));
        self.call.held.set(self.place);
    }

    /// # Safety
    /// The pair is gone, and `self` is not used or dropped afterwards.
    unsafe fn vacate(&self) {
        if self.call.held.get() == self.place {
            self.call.held.set(Word(0));
            drop(self.call.hazard.map(Hazard));
        }
        // SAFETY: the place is ours, and the caller gives it up.
        self.call.lease().with(|raw, stash| unsafe { recycle(&mut stash.free, raw, self.place) });
    }
}

impl Drop for Fresh<'_> {
    fn drop(&mut self) {
        for destructor in [self.call.raw.drop_key, self.call.raw.drop_value].into_iter().flatten() {
            // SAFETY: we own the pair, and this is its last use.
            quietly(|| unsafe { destructor(self.place.pointer()) });
        }
        // SAFETY: likewise.
        unsafe { self.vacate() };
    }
}

/// An entry that was in the table at some time during the call. Its key and notes last for `'g`.
#[derive(Clone, Copy)]
pub struct Entry<'g> {
    call: &'g Call<'g>,
    /// `None` once the call has retired it through this handle, and so keeps its value too.
    slot: Option<&'g AtomicU64>,
    /// What the slot held when we last looked.
    word: Word,
    hash: u64,
}

/// In place of an entry's hash. A key that really has this one is merely hashed again.
const UNKNOWN: u64 = 0;

impl<'g> Entry<'g> {
    /// The call that found it.
    #[inline]
    pub fn call(&self) -> &'g Call<'g> {
        self.call
    }

    /// Its mark, class and notes.
    #[inline]
    pub fn glimpse(&self) -> Glimpse<'g> {
        Glimpse(self.call.raw, self.word)
    }

    /// Its tag, in the segment where it was found.
    #[inline]
    pub fn tag(&self) -> u64 {
        self.word.tag()
    }

    /// Whether its segment was being replaced, so that a write would have to find it by its hash.
    pub fn is_frozen(&self) -> bool {
        self.word.is_frozen()
    }

    /// Where it lies, which is good for [`prefetch_at`] alone.
    #[inline]
    pub fn address(&self) -> usize {
        self.word.pointer().addr()
    }

    /// Whether both are the very same entry.
    #[inline]
    pub fn is(&self, other: &Self) -> bool {
        self.word.place() == other.word.place()
    }

    /// The key's hash. It is computed anew for an entry that was not found by its key.
    #[inline]
    pub fn hash(&self) -> u64 {
        if self.hash == UNKNOWN { self.rehash() } else { self.hash }
    }

    /// The key's hash, computed anew.
    pub fn rehash(&self) -> u64 {
        // SAFETY: the call keeps the key.
        unsafe { self.call.keys.hash_at(self.word.pointer()) }
    }

    /// The entry that its key has now.
    #[cold]
    pub fn successor(&self) -> Option<Self> {
        self.call.find(self.hash(), |other| other.has_key_at(self.call, self.word))
    }

    /// Whether `fresh` has an equal key.
    pub fn has_key_of(&self, fresh: &Fresh<'_>) -> bool {
        self.has_key_at(fresh.call, fresh.place)
    }

    fn has_key_at(&self, call: &Call<'_>, other: Word) -> bool {
        assert!(ptr::eq(call, self.call), "an entry of another call");
        // SAFETY: the call keeps both keys.
        unsafe { call.keys.same(self.word.pointer(), other.pointer()) }
    }

    /// Puts up a hazard pointer, unless the entry is gone. SeqCst, as is the CAS in `update`: we see
    /// it gone, or the scan that follows its unlinking sees the pointer.
    #[inline]
    fn protect(&self, notice: &'static Notice, slot: &AtomicU64) -> Option<Hazard> {
        let hazard = notice.protect(self.word, SeqCst);
        let now = Word(slot.load(SeqCst));
        (now.place() == self.word.place() && (!now.is_frozen() || self.is_linked()))
            .then_some(hazard)
    }

    /// Searches anew, since a frozen slot no longer tells.
    #[cold]
    fn is_linked(&self) -> bool {
        // Pairs with the fence in `scan`.
        fence(SeqCst);
        self.call.find(self.hash(), |entry| entry.is(self)).is_some()
    }

    /// Changes the mark to what `change` makes of it. False if that is `None`, or the entry is gone.
    #[inline]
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
        fresh: Fresh<'g>,
        mut mark: impl FnMut(u8) -> u8,
    ) -> Result<Self, Fresh<'g>> {
        assert!(ptr::eq(fresh.call, self.call), "the entry was prepared by another call");
        let place = fresh.place;
        match self.update(|old| Some(place.with_tag(old.tag()).with_mark(mark(old.mark())))) {
            None => Err(fresh),
            Some(word) => {
                mem::forget(fresh);
                let new = Self { word, ..*self };
                self.retire();
                Ok(new)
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
    #[inline]
    fn retire(&mut self) {
        self.slot = None;
        self.call.retire_entry(self.word.place());
    }

    /// Moves on to the unfrozen slot that holds this entry now, if any does.
    #[cold]
    fn follow(&mut self) -> Option<()> {
        let hash = self.hash();
        loop {
            // First, so that it is the frozen one or has been replaced.
            let spot = self.call.locate(hash);
            let found = self.call.find(hash, |entry| entry.is(self))?;
            if !found.is_frozen() {
                (self.slot, self.word) = (found.slot, found.word);
                return Some(());
            }
            spot.rebuild();
        }
    }

    /// Swaps the entry's slot, wherever rebuilds have taken it, and returns the new word.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn update(&mut self, mut change: impl FnMut(Word) -> Option<Word>) -> Option<Word> {
        loop {
            if self.word.is_frozen() {
                self.follow()?;
            }
            let new = change(self.word)?;
            // SeqCst, as in `link`.
            match self.slot?.compare_exchange(self.word.0, new.0, SeqCst, Acquire) {
                Ok(_) => return Some(new),
                Err(now) if Word(now).place() == self.word.place() => self.word = Word(now),
                Err(_) => return None,
            }
        }
    }
}

// ---------------------------------------------------------------------------------------------
// Looking through a segment, and replacing it

/// Where a hash belongs: a segment, and a tag in it.
#[derive(Clone, Copy)]
pub struct Spot<'g> {
    call: &'g Call<'g>,
    segment: Segment<'g>,
    hash: u64,
    tag: u64,
    /// A hash shifted right by this much is its cell and its tag.
    shift: u32,
}

/// One line of a segment, as it was a moment ago.
pub struct Row<'g>(&'g Call<'g>, &'g Line, Glance);

impl<'g> Row<'g> {
    /// The slots that hold entries, but for those whose mark is `except`.
    #[inline]
    pub fn live(&self, except: Option<u8>) -> Slots {
        let mark = |mark| self.2.matching(63 << MARK_AT, u64::from(mark) << MARK_AT);
        Slots(self.2.live().0 & !except.map_or(0, mark))
    }

    /// The slots that may hold an entry with this tag.
    #[inline]
    pub fn tagged(&self, tag: u64) -> Slots {
        self.2.tagged(tag)
    }

    /// How many slots have ever been filled.
    pub fn used(&self) -> usize {
        self.2.empty().next().unwrap_or(LINE)
    }

    /// Whether probes go on to the next line.
    #[inline]
    pub fn is_full(&self) -> bool {
        is_full(self.1)
    }

    /// What a slot holds now. A search that ends without it calls [`acquire_absences`].
    #[inline]
    pub fn entry(&self, index: usize) -> Option<Entry<'g>> {
        self.0.entry(&self.1[index], UNKNOWN)
    }
}

impl<'g> Spot<'g> {
    /// The tag of the hash, without the bits that are blurred.
    #[inline]
    pub fn tag(&self) -> u64 {
        self.tag
    }

    /// Whether the low bits of the segment's tags are zeroed.
    pub fn is_blurred(&self) -> bool {
        self.segment.cell.mark() > 0
    }

    /// The home line of the hash.
    #[inline]
    pub fn home(&self) -> usize {
        self.segment.home(self.tag)
    }

    /// How many lines are homes, and how far from its home an entry may lie beyond the usual.
    #[inline]
    pub fn shape(&self) -> (usize, usize) {
        (self.segment.homes, self.segment.header().reach as usize)
    }

    /// The least tag whose home is line `at` or a later one. It may be one beyond the last.
    #[inline]
    pub fn tag_of_line(&self, at: usize) -> u64 {
        let tag = ((at as u64) << TAG_BITS).div_ceil(self.segment.homes as u64);
        tag.next_multiple_of(1 << self.segment.cell.mark())
    }

    /// The least hash that has `tag` in this segment.
    #[inline]
    pub fn hash_of(&self, tag: u64) -> u64 {
        (self.hash >> self.shift >> TAG_BITS << TAG_BITS | tag) << self.shift
    }

    /// The least hash of the next segment.
    #[inline]
    pub fn end(&self) -> Option<u64> {
        (self.hash | u64::MAX >> (64 - self.shift - TAG_BITS)).checked_add(1)
    }

    /// How many lines there are: the homes, and a tail.
    #[inline]
    pub fn rows(&self) -> usize {
        self.segment.lines().len()
    }

    /// Takes a glance at line `at`.
    #[inline]
    pub fn row(&self, at: usize) -> Row<'g> {
        let line = &self.segment.lines()[at];
        Row(self.call, line, Glance::at(line))
    }

    /// A word for the caller's use. A rebuild hands it on, and a resize makes it [`NO_NOTE`].
    pub fn note(&self) -> &'g AtomicU64 {
        &self.segment.header().note
    }

    /// Starts to fetch the segment's lines.
    pub fn prefetch(&self) {
        self.segment.prefetch();
    }

    /// Replaces the segment as the table's [`Config`] says.
    #[cold]
    pub fn rebuild(&self) {
        // Not `self`, which may be half moved, so that some of its entries are freed.
        let spot = self.call.spot(self.hash);
        if spot.segment.first == self.segment.first {
            (self.call.raw.rebuild)(self.call, &spot);
        }
    }

    /// Replaces the segment, unless the way to it has changed. The caller then locates the hash again.
    /// `room` is told the cell and the number of entries, and returns [slots and reach](Segment::build).
    pub fn replace(&self, room: &dyn Fn(&Directory, usize, usize) -> (usize, usize)) {
        let directory = self.call.directory();
        let index = directory.index(self.hash);
        let build = &mut |words: &mut [Word]| {
            let room = room(directory, index, words.len());
            let new = Segment::build(words, room, self.note().load(Relaxed));
            Some(new.with_mark(self.segment.cell.mark()))
        };
        // Acquire pairs with the seal in `fill`, so that our retry sees the newer directory.
        match directory.cells[index].load(Acquire) {
            EMPTY => self.call.fill(directory, index),
            cell if cell != self.segment.cell.0 => {}
            _ => _ = self.renew(directory, build),
        }
    }

    /// Replaces an empty segment of `directory` with a small frozen one, and tells whether it did.
    pub fn freeze_empty(&self, directory: &Directory) -> bool {
        self.renew(directory, &mut |words| {
            let new = words.is_empty().then(|| Segment::build(&[], (0, 0), NO_NOTE))?;
            // SAFETY: it is not yet published, so it is ours.
            unsafe { Segment::of(new.0) }?.freeze(&mut Vec::new());
            Some(new)
        })
    }

    /// Restores the tags of a blurred segment. `known` has those of most of its entries.
    fn sharpen(&self, directory: &Directory, known: &[Word]) {
        self.renew(directory, &mut |words| {
            for word in &mut *words {
                let known = known.iter().find(|known| known.place() == word.place());
                // SAFETY: it was in the segment of an unsealed cell during the call.
                let hash = || unsafe { self.call.keys.hash_at(word.pointer()) } >> self.shift;
                *word = word.with_tag(known.map_or_else(hash, |known| known.tag()));
            }
            Some(Segment::build(words, (roomy(words.len()), 0), NO_NOTE))
        });
    }

    /// Freezes the segment, and puts what `build` makes of its entries in its place in `directory`,
    /// unless a resize has sealed the cell or another thread comes first.
    fn renew(
        &self,
        directory: &Directory,
        build: &mut dyn FnMut(&mut [Word]) -> Option<Word>,
    ) -> bool {
        let (cell, old) = (&directory.cells[directory.index(self.hash)], self.segment.cell);
        let mut words = Vec::with_capacity(self.segment.homes * LINE);
        self.segment.freeze(&mut words);
        // Spare ourselves the copy if another thread has finished meanwhile.
        let won = !old.is_frozen()
            && cell.load(Acquire) == old.0
            && build(&mut words).is_some_and(|new| install(cell, old.0, new));
        if won {
            self.call.retire(Block::Segment(old));
        }
        won
    }
}

/// Slots for this many entries, and for about as many inserts before the next rebuild.
pub fn roomy(entries: usize) -> usize {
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

// ---------------------------------------------------------------------------------------------
// Resizing

/// The cells of an era.
pub struct Directory {
    /// Segments, each with its number of homes in place of a tag, and its blur in place of a
    /// mark; `EMPTY` while vacant.
    cells: Box<[AtomicU64]>,
    shift: u32,
    /// The directory that vacant cells defer to. Null once no cell is vacant.
    outgoing: AtomicPtr<Directory>,
    /// The next cell for `fill_next`.
    cursor: AtomicUsize,
    notes: Box<[AtomicU64]>,
    /// No other directory has had this number.
    pub serial: u64,
}

impl Directory {
    fn create(depth: u32, outgoing: *mut Directory, cell: fn() -> u64) -> *mut Self {
        static MADE: atomic::AtomicU64 = atomic::AtomicU64::new(0);
        let notes = 2 + (1_usize << depth) / if TINY { 1 } else { 8 };
        Box::into_raw(Box::new(Self {
            cells: (0..1usize << depth).map(|_| AtomicU64::new(cell())).collect(),
            shift: 64 - TAG_BITS - depth,
            outgoing: AtomicPtr::new(outgoing),
            cursor: AtomicUsize::new(0),
            notes: (0..notes).map(|_| AtomicU64::new(0)).collect(),
            serial: MADE.fetch_add(1, Relaxed),
        }))
    }

    /// The base-two logarithm of the number of cells.
    #[inline]
    pub fn depth(&self) -> u32 {
        64 - TAG_BITS - self.shift
    }

    /// Whether some cells may be vacant.
    #[inline]
    pub fn is_filling(&self) -> bool {
        !self.outgoing.load(Acquire).is_null()
    }

    /// The least hash of a cell.
    pub fn hash_at(&self, index: usize) -> u64 {
        (index as u64) << TAG_BITS << self.shift
    }

    /// Words for the caller's use, which begin as zero: two, and one for every eight cells.
    pub fn notes(&self) -> &[AtomicU64] {
        &self.notes
    }

    /// The cell of `hash`.
    #[inline]
    pub fn index(&self, hash: u64) -> usize {
        (hash >> self.shift >> TAG_BITS) as usize
    }

    /// What the cell of `hash` holds, and the tag of `hash`.
    #[inline]
    fn cell(&self, hash: u64) -> (Word, u64) {
        let tag = hash >> self.shift & ((1 << TAG_BITS) - 1);
        // SAFETY: an index has `depth` bits, and there are `1 << depth` cells.
        let cell = unsafe { self.cells.get_unchecked(self.index(hash)) };
        (Word(cell.load(Acquire)), tag)
    }

    #[inline]
    fn outgoing(&self) -> Option<&Directory> {
        // SAFETY: it is retired only after this link is cleared, and `self` is borrowed from a call.
        unsafe { self.outgoing.load(Acquire).as_ref() }
    }
}

impl Call<'_> {
    /// The least depth that the directory may have.
    #[inline]
    pub fn floor(&self) -> u32 {
        self.era().floor
    }

    /// Publishes a directory of twice or half the size, if `directory` is the present one and is filled.
    pub fn begin_resize(&self, directory: &Directory, grow: bool) {
        // Not `directory` itself: the pointer that is freed in the end must be the original.
        let old = self.era().directory.load(Relaxed);
        let depth = directory.depth().wrapping_add_signed(if grow { 1 } else { -1 });
        if ptr::eq(old, directory) && !directory.is_filling() && depth <= 28 {
            let new = Directory::create(depth, old, || EMPTY);
            if self.era().directory.compare_exchange(old, new, Release, Relaxed).is_err() {
                // SAFETY: it was never published.
                drop(unsafe { Box::from_raw(new) });
            }
        }
    }

    /// Takes a resize one cell further, and tells whether there is more to do.
    #[cold]
    pub fn fill_next(&self) -> bool {
        let directory = self.directory();
        // From a key's `Hash`, each fill would start the next within it, as deep as there are cells.
        if own_seat().1.fills.load(Relaxed) > 0 || !directory.is_filling() {
            return false;
        }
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
            self.retire(Block::Directory(old));
        }
        false
    }

    /// Fills a vacant cell, and its twin if the directory is growing.
    #[cold]
    fn fill(&self, directory: &Directory, index: usize) {
        struct Nested(&'static Notice);
        impl Drop for Nested {
            fn drop(&mut self) {
                self.0.fills.fetch_sub(1, Relaxed);
            }
        }
        let Some(outgoing) = directory.outgoing() else { return };
        let growing = directory.cells.len() > outgoing.cells.len();
        let (sources, targets) = if growing {
            (&outgoing.cells[index / 2..][..1], &directory.cells[index & !1..][..2])
        } else {
            (&outgoing.cells[index * 2..][..2], &directory.cells[index..][..1])
        };
        // Only a cell seen vacant during our call vouches for the old segments, and for its entries.
        let vacant = [0, 1].map(|i| targets.get(i).is_some_and(|cell| cell.load(Acquire) == EMPTY));
        if !vacant[targets.len() - 1] {
            return;
        }
        let nested = Nested(own_seat().1);
        let too_deep = nested.0.fills.fetch_add(1, Relaxed) >= 2 * HASHERS;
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
            let tried = segment.header().splitters.fetch_add(1, Relaxed) >= HASHERS || too_deep;
            // The top bit of a tag must stay sharp, since it picks the half.
            blur = if tried && u32::from(old_blur) < TAG_BITS - 1 { old_blur + 1 } else { 0 };
            words.iter().for_each(|word| prefetch(word.pointer(), false));
            for word in words {
                // Not from `Hash`, so that a fickle one cannot put an entry in both halves.
                let half = (word.tag() >> (TAG_BITS - 1)) as usize;
                if vacant[half] {
                    // SAFETY: no entry leaves a frozen segment before its new cell is filled.
                    let sharp = || unsafe { self.keys.hash_at(word.pointer()) } >> directory.shift;
                    parts[half].push(word.with_tag(match (tried, blur) {
                        (false, _) => sharp(),
                        // No blur is left. Rather misplace the key than stop all writes.
                        (true, 0) => catch_unwind(AssertUnwindSafe(sharp)).unwrap_or(0),
                        (true, _) => word.tag() << 1,
                    }));
                }
            }
        }
        for word in parts.iter_mut().flatten() {
            *word = word.with_tag(word.tag() >> blur << blur);
        }
        // In order, and with no user code between: a table at rest has both halves or neither.
        let mut lost = [false; 2];
        for (half, target) in targets.iter().enumerate().filter(|&(half, _)| vacant[half]) {
            let new = Segment::build(&parts[half], (roomy(parts[half].len()), 0), NO_NOTE);
            lost[half] = !install(target, EMPTY, new.with_mark(blur));
            if !lost[half] && half + 1 == targets.len() {
                for &old in &sealed[..sources.len()] {
                    self.retire(Block::Segment(Word(old)));
                }
            }
        }
        // The winner may have blurred what we have hashed, as when a key's `Hash` writes here.
        for half in (0..2).filter(|&half| growing && blur == 0 && lost[half]) {
            let spot = self.spot_in(directory, directory.hash_at(index & !1 | half));
            if let Some(spot) = spot.filter(|spot| spot.segment.cell.mark() > 0) {
                spot.sharpen(directory, &parts[half]);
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
#[inline]
pub fn acquire_absences() {
    fence(Acquire);
}

/// The note of a segment that has not been given one.
pub const NO_NOTE: u64 = u64::MAX;

/// Lies just before a segment's first line.
struct Header {
    note: AtomicU64,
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
    #[inline]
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

    /// A segment of `words`, with about this many `slots`, in which an insert may go at least `reach`
    /// lines. Equal tags keep their order.
    fn build(words: &[Word], (slots, reach): (usize, usize), note: u64) -> Word {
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
            note: AtomicU64::new(note),
            splitters: AtomicUsize::new(0),
            lines: u32::try_from(lines).expect("segment too large"),
            reach: (longest + longest / 2).max(reach) as u32,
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
    unsafe fn dismantle(cell: Word, take: &mut dyn FnMut(Word)) {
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
/// Two bits for an entry's class, plus one, or zero for class zero in a place above its [`Chunk`].
const CLASS_AT: u32 = 43;
const FROZEN: u64 = 1 << 45;
const MARK_AT: u32 = 46;
const TAG_AT: u32 = 64 - TAG_BITS;

/// The upper halves, plus one, of the process's addresses: first of any one, then of those that are
/// not near it. Each is set once, and published by the words that depend on it.
static REGIONS: [std::sync::atomic::AtomicU64; 1 << 11] =
    [const { std::sync::atomic::AtomicU64::new(0) }; 1 << 11];

/// A slot or a cell: `tag:12 mark:6 FROZEN:1 class:2 address:43`, for 16-aligned addresses.
///
/// A near address is kept as a signed offset from [`Word::base`]. One that does not fit,
/// as from a tagged heap, is kept as `FAR`, a region and the lower half.
#[derive(Clone, Copy, PartialEq)]
struct Word(u64);

impl Word {
    #[inline]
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
        let near = Self(address.wrapping_sub(Self::base()) >> 4 & ((1 << CLASS_AT) - 1));
        if near.near() == Some(pointer) && !cfg!(gentab_far) {
            return near;
        }
        // Regions are never released. A heap that has used 2,048 counts as out of memory.
        let region = REGIONS.iter().position(|region| claim(region) == upper);
        let region = region.unwrap_or_else(|| alloc::handle_alloc_error(Layout::new::<Line>()));
        Self(FAR | (region as u64) << 28 | (address & 0xFFFF_FFFF) >> 4)
    }

    #[inline]
    fn near(self) -> Option<*mut u8> {
        let address =
            || Self::base().wrapping_add_signed(((self.0 << 21) as i64 >> 21) * 16) as usize;
        (self.0 & NEAR != 0).then(|| ptr::with_exposed_provenance_mut(address()))
    }

    /// The address, if the word is live.
    #[inline]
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
    fn class(self) -> usize {
        ((self.0 >> CLASS_AT) as usize & 3).saturating_sub(1)
    }

    #[inline]
    fn is_frozen(self) -> bool {
        self.0 & FROZEN != 0
    }
}

/// A set of slots of one line.
pub struct Slots(u32);

impl Slots {
    /// The one that was filled last.
    #[inline]
    pub fn newest(self) -> Option<usize> {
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
    pub(super) unsafe fn prefetch_pointee(_: *const usize, _: bool) {}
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
    #[inline]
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

    /// Asks for what `word` points to, should it be a pointer: to read it, or to write its first two lines.
    ///
    /// # Safety
    /// `word` is aligned and allocated. It may be padding, or an atomic that is being written.
    #[inline]
    pub(super) unsafe fn prefetch_pointee(word: *const usize, write: bool) {
        macro_rules! fetch {
            ($($line:literal),*) => {
                // A small number would cost a walk of the page tables.
                asm!(
                    "mov {to}, [{word}]", "cmp {to}, 0x10000", "cmovb {to}, {word}", $($line,)*
                    word = in(reg) word, to = out(reg) _, options(nostack, readonly),
                )
            };
        }
        // SAFETY: what is loaded never leaves the assembly, so a program can see no effect.
        unsafe {
            match write {
                true => fetch!("prefetchw [{to}]", "prefetchw [{to} + 64]"),
                false => fetch!("prefetcht0 [{to}]"),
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
    Era(*mut Era),
    Boxed(Box<dyn Send>),
}

/// Garbage in the order of its retirement, each item with the number of scans that came before.
type Queue<T> = VecDeque<(u64, T)>;

fn pop_before<T>(queue: &mut Queue<T>, scan: u64) -> Option<(u64, T)> {
    if queue.front()?.0 < scan { queue.pop_front() } else { None }
}

/// The garbage and the free places of whichever call has leased it.
#[derive(Default)]
struct Stash {
    free: [Vec<Word>; 3],
    /// Entries that still have their value, and what they weigh.
    values: Queue<Word>,
    weight: u128,
    /// Entries that have only their key.
    keys: Queue<Word>,
    blocks: Queue<Block>,
    /// The segments of ripe eras, with the entries that are left in them.
    cleared: Vec<Word>,
    /// How many of the blocks are eras.
    eras: usize,
    scans: u64,
    /// No pin can see what was retired before this scan.
    unpinned: u64,
    /// Nobody can see a value that was retired before this scan, unless it is among the `hazards`.
    values_ripe: u64,
    hazards: Vec<Word>,
    /// Nobody can see anything else that was retired before this scan.
    ripe: u64,
    /// The calls that the last scan met, by group, place in its chain and number, each with the last
    /// scan that had not met it.
    calls: Vec<((usize, usize, u64), u64)>,
    /// Is set by crossbeam-epoch once the pins that this scan met have ended.
    signal: Option<(Arc<AtomicBool>, u64)>,
    /// Its number in its table.
    number: usize,
    /// See [`Lease::leave_for`].
    credit: usize,
    /// See [`Call::bookmark`].
    bookmark: (u64, usize),
}

/// A stash, and whether it is leased.
#[derive(Default)]
struct Locker {
    leased: AtomicBool,
    stash: UnsafeCell<Stash>,
}

/// Told of a panic in a destructor.
type Caught<'a> = &'a mut dyn FnMut(Box<dyn Any + Send>);

/// Runs user code whose panic is left to the panic hook. Unwinding further would lose the result of
/// a call that has taken effect, on behalf of an entry that its caller may know nothing of.
pub fn quietly(f: impl FnOnce()) {
    catch_unwind(AssertUnwindSafe(f)).unwrap_or_else(dispose);
}

/// A panic's payload may panic in its own destructor.
#[cold]
fn dispose(panic: Box<dyn Any + Send>) {
    catch_unwind(AssertUnwindSafe(|| drop(panic))).unwrap_or_else(mem::forget);
}

/// # Safety
/// `place` is from `raw`, holds nothing, and nobody else can reach it.
#[inline]
unsafe fn recycle(free: &mut [Vec<Word>; 3], raw: &Raw, place: Word) {
    let (free, pool) = (&mut free[place.class()], raw.pool(place));
    if free.len() < pool.keep {
        free.push(place);
    } else {
        // SAFETY: by our own contract.
        unsafe { pool.give_back(place) };
    }
}

impl Stash {
    /// Where a retired entry begins. The caller puts it there.
    #[inline]
    fn queue_for(&mut self, entry: Glimpse<'_>) -> &mut Queue<Word> {
        if entry.0.weighed {
            self.weight += u128::from(entry.notes()[0].load(Relaxed));
        }
        if entry.0.weighed || entry.0.drop_value.is_some() {
            &mut self.values
        } else {
            &mut self.keys
        }
    }

    fn scan(&mut self, raw: &Raw) -> usize {
        // Pairs with `fence_after_update` and `protect`: we see an announcement, or its maker sees
        // what was unlinked.
        fence(SeqCst);
        self.scans += 1;
        self.scan_pins(raw);
        (self.values_ripe, self.ripe) = (self.unpinned, self.unpinned);
        self.hazards.clear();
        let (before, mut absent) = (self.calls.len(), 0);
        for group in raw.roster.groups() {
            let met = self.hazards.len();
            for (depth, notice) in Notice::of_group(group).enumerate() {
                let word = notice.word.load(Acquire);
                if Word(word).is_live() {
                    self.hazards.push(Word(word).place());
                } else if raw.concerns(word) {
                    // A call that the last scan did not meet has seen all that was unlinked by then.
                    let call = (group, depth, notice.ended.load(Acquire));
                    let known = self.calls[..before].binary_search_by_key(&call, |it| it.0);
                    let since = known.map_or(self.scans - 1, |at| self.calls[at].1);
                    self.calls.push((call, since));
                    self.ripe = self.ripe.min(since);
                    self.hazards.push(Word(notice.hazard.load(Acquire)));
                    if word & BROAD != 0 {
                        self.values_ripe = self.values_ripe.min(since);
                    }
                }
            }
            absent += usize::from(self.hazards.len() == met);
        }
        self.calls.drain(..before);
        absent
    }

    fn scan_pins(&mut self, raw: &Raw) {
        // Acquire pairs with the drop of a `Counted`.
        if raw.pins.get().is_none_or(|pins| pins.iter().all(|count| count.load(Acquire) == 0)) {
            self.unpinned = self.scans;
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
                (self.unpinned, self.signal) = (self.unpinned.max(*scan), None);
                return;
            }
        }
    }

    /// Frees a block, a value and a key, as far as any are ripe. False if none was.
    #[inline]
    fn free_next(&mut self, raw: &Raw, caught: Caught<'_>) -> bool {
        let mut freed = !self.blocks.is_empty() && self.free_block(raw, caught);
        let mut run = |destructor: Option<unsafe fn(*mut u8)>, place: Word| {
            // SAFETY: each entry is retired once, by the thread that unlinked it, and is popped before
            // each destructor runs. A scan since its retirement has met nobody who could see that
            // part of it, and whoever comes later finds it unlinked.
            let drop =
                |destructor: unsafe fn(_)| catch_unwind(|| unsafe { destructor(place.pointer()) });
            destructor.map_or(Ok(()), drop).unwrap_or_else(&mut *caught);
        };
        let mut key = None;
        if let Some((scan, place)) = pop_before(&mut self.values, self.values_ripe) {
            freed = true;
            if self.hazards.contains(&place) {
                self.values.push_back((self.scans, place));
            } else {
                raw.prefetch_ahead(&self.values);
                if raw.weighed {
                    let weight = Glimpse(raw, place).notes()[0].load(Relaxed);
                    self.weight = self.weight.saturating_sub(weight.into());
                }
                run(raw.drop_value, place);
                match scan < self.ripe {
                    true => key = Some((scan, place)),
                    false => self.keys.push_back((scan, place)),
                }
            }
        }
        if raw.drop_key.is_none() {
            freed |= !self.keys.is_empty() && self.free_places(raw);
        } else if key.is_none() {
            key = pop_before(&mut self.keys, self.ripe);
        }
        if let Some((_, place)) = key {
            freed = true;
            if raw.drop_value.is_none() {
                raw.prefetch_ahead(&self.keys);
            }
            run(raw.drop_key, place);
            // SAFETY: its pair is gone, and no call that could see it is left.
            unsafe { recycle(&mut self.free, raw, place) };
        }
        freed || !self.cleared.is_empty() && self.unpack(raw)
    }

    /// Frees many entries whose keys have no destructor, since that is cheap.
    fn free_places(&mut self, raw: &Raw) -> bool {
        let mut count = 0;
        for &(_, place) in
            self.keys.as_slices().0.iter().take(128).take_while(|it| it.0 < self.ripe)
        {
            // SAFETY: as in `free_next`.
            unsafe { recycle(&mut self.free, raw, place) };
            count += 1;
        }
        self.keys.drain(..count);
        count > 0
    }

    #[cold]
    fn free_block(&mut self, raw: &Raw, caught: Caught<'_>) -> bool {
        let Some((_, block)) = pop_before(&mut self.blocks, self.ripe) else { return false };
        self.eras -= usize::from(matches!(block, Block::Era(_)));
        // SAFETY: it was retired once, is popped first, and no call that could see it is left.
        let free = AssertUnwindSafe(|| unsafe {
            match block {
                Block::Segment(cell) => Segment::free(cell),
                Block::Directory(directory) => drop(Box::from_raw(directory)),
                Block::Era(era) => raw.dismantle(era, &mut self.cleared),
                Block::Boxed(boxed) => drop(boxed),
            }
        });
        catch_unwind(free).unwrap_or_else(caught);
        true
    }

    /// Queues the entries of one cleared segment. They are ripe, but for the `hazards` among them.
    #[cold]
    fn unpack(&mut self, raw: &Raw) -> bool {
        let Some(cell) = self.cleared.pop() else { return false };
        let queue = &mut |place| self.queue_for(Glimpse(raw, place)).push_front((0, place));
        // SAFETY: its era was ripe, and owned the segment and the entries in it.
        unsafe { Segment::dismantle(cell, queue) };
        true
    }
}

/// The right to use a stash.
pub struct Lease<'t> {
    raw: &'t Raw,
    locker: &'t Locker,
}

impl Drop for Lease<'_> {
    #[inline]
    fn drop(&mut self) {
        self.locker.leased.store(false, Release);
    }
}

/// What a stash holds.
pub struct Backlog {
    /// Entries that have their value.
    pub values: usize,
    /// What those weigh.
    pub weight: u128,
    /// Whether the last scan met a read or a pin that may see any of them.
    pub held_back: bool,
    /// Entries that have only their key.
    pub keys: usize,
    /// Other garbage.
    pub blocks: usize,
    /// How much of that is eras, which may hold entries.
    pub eras: usize,
    /// Whether any of it is ripe.
    pub ripe_block: bool,
}

impl<'t> Lease<'t> {
    #[inline]
    fn with<R>(&mut self, f: impl FnOnce(&Raw, &mut Stash) -> R) -> R {
        // SAFETY: we set the flag, so the stash is ours. A call that re-enters takes another.
        self.locker.stash.with_mut(|stash| f(self.raw, unsafe { &mut *stash }))
    }

    /// Its table, and its number there. Numbers are small.
    pub fn home(&mut self) -> (&'t Raw, usize) {
        (self.raw, self.with(|_, stash| stash.number))
    }

    /// Spares the pacer the next `calls` calls that retire one entry at most. Each of them that writes
    /// then frees one entry, if entries have destructors. Returns what was left of the last such number.
    pub fn leave_for(&mut self, calls: usize) -> usize {
        self.with(|_, stash| mem::replace(&mut stash.credit, calls))
    }

    /// What it holds.
    #[inline]
    pub fn backlog(&mut self) -> Backlog {
        self.with(|_, it| Backlog {
            values: it.values.len(),
            weight: it.weight,
            held_back: it.values_ripe < it.scans,
            keys: it.keys.len(),
            blocks: it.blocks.len() + it.cleared.len(),
            eras: it.eras,
            ripe_block: !it.cleared.is_empty()
                || it.blocks.front().is_some_and(|front| front.0 < it.ripe),
        })
    }

    /// Learns what is ripe, and returns how many groups on the roster were not in the table. If all
    /// values are ripe, the `newest` of them come first from now on.
    pub fn scan(&mut self, newest: usize) -> usize {
        self.with(|raw, stash| {
            let absent = stash.scan(raw);
            if stash.values_ripe == stash.scans {
                stash.values.rotate_right(newest.min(stash.values.len()));
            }
            absent
        })
    }

    /// Frees a block, a value and a key, as far as any are ripe. False if none was, or if this thread
    /// is deep in destructors already, each of which has called a table that ran the next.
    pub fn free_next(&mut self) -> bool {
        thread_local!(static DEPTH: Cell<usize> = const { Cell::new(0) });
        DEPTH.set(DEPTH.get() + 1);
        let freed = DEPTH.get() <= 8 && self.with(|raw, stash| stash.free_next(raw, &mut dispose));
        DEPTH.set(DEPTH.get() - 1);
        freed
    }

    /// Frees the ripe blocks that come before any era, and so runs no destructor of the user's.
    pub fn free_blocks(&mut self) {
        let is_plain = |stash: &Stash| !matches!(stash.blocks.front(), Some((_, Block::Era(_))));
        self.with(|raw, stash| while is_plain(stash) && stash.free_block(raw, &mut dispose) {});
    }

    /// Gives back what a backlog has left in the queues beyond `spare` items. With none to spare, the
    /// free places go back to their pools too.
    pub fn trim(&mut self, spare: usize) {
        fn trim<T>(queue: &mut Queue<T>, spare: usize) {
            if queue.capacity() > 4 * queue.len() + spare {
                queue.shrink_to(2 * queue.len());
            }
        }
        self.with(|raw, stash| {
            trim(&mut stash.values, spare);
            trim(&mut stash.keys, spare);
            trim(&mut stash.blocks, spare);
            if stash.cleared.is_empty() {
                stash.cleared = Vec::new();
            }
            for place in stash.free.iter_mut().filter(|_| spare == 0).flat_map(mem::take) {
                // SAFETY: a free list owns its places.
                unsafe { raw.pool(place).give_back(place) };
            }
        });
    }
}

impl<'t> Call<'t> {
    /// Our stash. No user code runs while it is borrowed, so nothing can come back to it.
    #[inline]
    fn lease(&self) -> mem::ManuallyDrop<Lease<'t>> {
        let locker = self.locker.get().unwrap_or_else(|| self.begin_lease());
        // SAFETY: it lives as long as the table, which we borrow.
        mem::ManuallyDrop::new(Lease { raw: self.raw, locker: unsafe { locker.as_ref() } })
    }

    /// Threads begin with one of a few stashes, and move to the first free one when theirs is leased.
    /// So there are about as many as there have been writes at once, however many threads there are.
    #[inline]
    fn begin_lease(&self) -> ptr::NonNull<Locker> {
        let (raw, (seat, notice)) = (self.raw, own_seat());
        let moved = &notice.moved[raw.id as usize % notice.moved.len()];
        let number = moved.load(Relaxed) ^ raw.id << 20;
        let lease = raw.lease(if number >> 20 == 0 { number as usize } else { seat % 16 });
        let locker = mem::ManuallyDrop::new(lease.unwrap_or_else(|| raw.lease_first(moved))).locker;
        self.locker.set(Some(locker.into()));
        locker.into()
    }

    #[inline]
    fn end_lease(&self) {
        let (mut lease, writes) = (mem::ManuallyDrop::into_inner(self.lease()), self.writes.get());
        let is_routine = lease.with(|_, stash| {
            let is_routine = stash.credit > 0 && writes < 4;
            stash.credit -= usize::from(is_routine);
            is_routine
        });
        if !is_routine {
            self.raw.pacer.end_call(lease, (writes > 0).then_some(writes / 2));
        } else if writes > 0 && self.raw.drop_key.or(self.raw.drop_value).is_some() {
            lease.free_next();
        }
    }

    /// A place with its notes zeroed, and no pair yet.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn take_place(&self, class: usize) -> Word {
        self.writes.set(self.writes.get() | 1);
        let pool = &self.raw.pools[class];
        let place = self.lease().with(|_, stash| {
            let free = &mut stash.free[class];
            let place = free.pop().unwrap_or_else(|| pool.refill(free, class));
            free.last().inspect(|next| prefetch(next.pointer(), true));
            place
        });
        if pool.notes > 0 {
            // SAFETY: the place is ours alone, and is from this pool.
            unsafe { pool.zero_notes(place.pointer()) };
        }
        place
    }

    /// Takes over an entry that the caller's CAS unlinked.
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn retire_entry(&self, place: Word) {
        self.writes.set(self.writes.get() + 2);
        let raw = self.raw;
        if raw.drop_key.or(raw.drop_value).is_some() {
            // A victim is cold, and its destructors will read it.
            let (first, size) = (place.pointer(), raw.pools[0].notes_at);
            prefetch(first, false);
            prefetch(first.wrapping_add(size).wrapping_sub(1), false);
        }
        self.lease().with(|_, stash| {
            let dead = (stash.scans, place);
            stash.queue_for(Glimpse(raw, place)).push_back(dead);
        });
    }

    /// Takes over a block that the caller's CAS unlinked.
    fn retire(&self, block: Block) {
        self.lease().with(|_, stash| {
            stash.eras += usize::from(matches!(block, Block::Era(_)));
            stash.blocks.push_back((stash.scans, block));
        });
    }

    /// Swaps two words that stay with the stash, and so mostly with the thread, for `new` if given.
    #[inline]
    pub fn bookmark(&self, new: Option<(u64, usize)>) -> (u64, usize) {
        self.lease().with(|_, stash| {
            new.map_or(stash.bookmark, |new| mem::replace(&mut stash.bookmark, new))
        })
    }
}

impl Raw {
    /// The stash of this number, unless it is leased.
    #[inline]
    pub fn lease(&self, number: usize) -> Option<Lease<'_>> {
        let locker = self.stashes.get(number);
        // Acquire pairs with the drop of a `Lease`.
        let mut lease =
            (!locker.leased.swap(true, Acquire)).then(|| Lease { raw: self, locker })?;
        lease.with(|_, stash| stash.number = number);
        Some(lease)
    }

    #[cold]
    fn lease_first(&self, moved: &atomic::AtomicU64) -> Lease<'_> {
        let mut lease = (0..).find_map(|number| self.lease(number)).expect("numbers outlast calls");
        moved.store(self.id << 20 ^ lease.home().1 as u64, Relaxed);
        lease
    }

    /// The count of the present contents.
    pub fn count(&self) -> usize {
        let _posted = self.post(self.name());
        // SAFETY: an era is freed only once it is ripe.
        unsafe { &*self.era.load(Acquire) }.len.load(Relaxed).max(0) as usize
    }

    /// Whether a dead entry holds little memory, and none that it owns.
    pub fn is_light(&self) -> bool {
        self.drop_key.or(self.drop_value).is_none() && self.pools[0].entry.size() <= 64
    }

    /// Frees the pages whose places have all come back: at once if `eager`, or else once they are many.
    pub fn sweep_pools(&self, eager: bool) {
        self.pools.iter().filter(|pool| eager || pool.has_many_idle()).for_each(Pool::sweep);
    }

    /// Starts to fetch what an entry whose turn is near points to.
    #[inline]
    fn prefetch_ahead(&self, queue: &Queue<Word>) {
        let Some(pair) = queue.get(1).map(|(_, place)| place.pointer().cast::<usize>()) else {
            return;
        };
        for word in 0..(self.pools[0].notes_at / size_of::<usize>()).min(8) {
            // SAFETY: the words lie within a 16-aligned entry that is not yet freed.
            unsafe { prefetch_pointee(pair.add(word), true) };
        }
    }

    /// Frees an era, all but its segments, which go to `segments`.
    ///
    /// # Safety
    /// The era is ours and unlinked, no thread is still in it, and this is its last use.
    unsafe fn dismantle(&self, era: *mut Era, segments: &mut Vec<Word>) {
        // SAFETY: the era owns its directory, that owns the outgoing one, and each segment is owned
        // by its cell or, if the cells that follow from it are vacant, by its outgoing cell.
        unsafe {
            let directory = Box::from_raw((*era).directory.load(Relaxed));
            let word = |cell: &AtomicU64| Word(cell.load(Relaxed));
            segments.extend(directory.cells.iter().map(word).filter(|cell| cell.is_live()));
            let outgoing = directory.outgoing.load(Relaxed);
            if !outgoing.is_null() {
                let outgoing = Box::from_raw(outgoing);
                let growing = directory.cells.len() > outgoing.cells.len();
                for (index, cell) in outgoing.cells.iter().enumerate() {
                    let successor = if growing { index * 2 } else { index / 2 };
                    if directory.cells[successor].load(Relaxed) == EMPTY {
                        segments.push(word(cell));
                    }
                }
            }
            (self.drop_era)(era);
        }
    }

    /// Drops everything, and then passes on the first panic of a destructor, as a `Vec` would.
    ///
    /// # Safety
    /// This is the last use of the table.
    unsafe fn destroy(table: &mut mem::ManuallyDrop<Self>) {
        // SAFETY: by our own contract.
        let raw = &unsafe { mem::ManuallyDrop::take(table) };
        let (mut era, mut first) = (Some((0, Block::Era(raw.era.load(Relaxed)))), None);
        let mut caught = |panic| if first.is_none() { first = Some(panic) } else { dispose(panic) };
        let spare = CachePadded::default();
        // Nobody else is in the table, so all is ripe, and a forgotten call's stash is ours too.
        for locker in raw.stashes.iter().map(|it| it.1).chain([&spare]) {
            let mut lease = Lease { raw, locker };
            lease.with(|raw, stash| {
                (stash.ripe, stash.values_ripe, stash.hazards) = (u64::MAX, u64::MAX, Vec::new());
                stash.eras += 1;
                stash.blocks.extend(era.take());
                while stash.free_next(raw, &mut caught) {}
            });
            lease.trim(0);
        }
        raw.sweep_pools(true);
        match first {
            Some(panic) if !std::thread::panicking() => resume_unwind(panic),
            other => other.map_or((), dispose),
        }
    }
}

impl<K, V, S, X> Drop for Engine<K, V, S, X> {
    fn drop(&mut self) {
        // SAFETY: it is the last, and the types that its destructors know are still valid here.
        unsafe { Raw::destroy(&mut self.raw) };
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
/// rounding its own address, up if it lies below.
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
    fn for_classes(pair: Layout, config: &Config) -> [Self; 3] {
        assert!(!config.weighed || !config.notes.contains(&0), "a weight needs a note");
        // Only class zero has a bit to say on which side of its chunk a place lies. Larger places tell
        // by their address.
        [(0, 1), (1, 32), (2, 32)].map(|(class, least)| Self::new(pair, config.notes[class], least))
    }

    fn new(pair: Layout, notes: usize, least: usize) -> Self {
        let laid_out = Layout::array::<AtomicU64>(notes).and_then(|words| pair.extend(words));
        let (entry, notes_at) = laid_out.expect("entry too large");
        let entry = Layout::from_size_align(entry.size().max(least), entry.align().max(16));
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
                (if TINY { 4 } else { 512 }).min((1 << 16) / entry.size())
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

    /// # Safety
    /// `pair` is a place from this pool, and the caller's alone.
    unsafe fn zero_notes(&self, pair: *mut u8) {
        for note in 0..self.notes {
            // SAFETY: `new` laid the entry out so.
            unsafe {
                pair.add(self.notes_at).cast::<AtomicU64>().add(note).write(AtomicU64::new(0))
            };
        }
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
    fn refill(&self, free: &mut Vec<Word>, class: usize) -> Word {
        let bits = |below| if class == 0 { below } else { class as u64 + 1 };
        let place = |at, below| Word(Word::pack(at).0 | bits(below) << CLASS_AT);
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
                    true => place(chunk.sub(below), 1),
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
            // Of sizes 32, 48 and 64, none divides the page's size less 16.
            let below = place.0 >> CLASS_AT & 3 == 1
                || past as u32 % self.entry.size() as u32 != 16 % self.entry.size() as u32;
            let (chunk, bit) = match below {
                false => (pointer.sub(past), places(past - 16)),
                true => (pointer.add(page.size() - past), OFFSET_AT - places(page.size() - past)),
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

    fn has_many_idle(&self) -> bool {
        let idle = self.idle.load(Relaxed);
        idle > 8 && idle > self.chunks.load(Relaxed) / 8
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

/// Starts to fetch a cache line, to read it or to `write` it, so that misses overlap.
#[inline]
pub fn prefetch_at(address: usize, write: bool) {
    prefetch(ptr::without_provenance(address), write);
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

/// A box that can be replaced while other calls read it. An old value becomes garbage of a table,
/// and goes when that is dropped, so all calls must use the same table. They panic otherwise.
pub struct Swap<T>(Lazy<T>, AtomicU64);

impl<T> Default for Swap<T> {
    fn default() -> Self {
        Self(Lazy::default(), AtomicU64::new(0))
    }
}

impl<T: Send + Sync + 'static> Swap<T> {
    /// Whether there is a value.
    pub fn is_set(&self) -> bool {
        !self.0.0.load(Relaxed).is_null()
    }

    /// The present value, which the call keeps alive.
    #[inline]
    pub fn get<'g>(&'g self, call: &'g Call<'_>) -> Option<&'g T> {
        // SeqCst, so that a caller that writes into a value can tell whether it was replaced first.
        let value = self.0.0.load(SeqCst);
        // Relaxed: the table's id is published with the value.
        assert!(value.is_null() || self.1.load(Relaxed) == call.raw.id, "wrong table");
        // SAFETY: an old value is retired to that table, and so outlasts the call.
        unsafe { value.as_ref() }
    }

    /// Puts in `new` if the present value is `old`.
    pub fn replace(&self, call: &Call<'_>, old: Option<&T>, new: Option<T>) -> bool {
        let id = call.raw.id;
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
            call.retire(Block::Boxed(Box::new(garbage)));
        }
        swapped.is_ok()
    }
}

/// A value that one thread puts in and takes out, and that others may look at meanwhile. No call waits:
/// each fails instead. It goes from open to full, to shut, and is then reopened.
pub struct TryCell<T> {
    /// `OPEN`, `BUSY`, `SHUT`, or `FULL` plus the readers.
    state: AtomicUsize,
    value: UnsafeCell<Option<T>>,
}

// SAFETY: through `&self` any thread may read the value (`Sync`) and take it (`Send`).
unsafe impl<T: Send + Sync> Sync for TryCell<T> {}

impl<T> Default for TryCell<T> {
    fn default() -> Self {
        Self { state: AtomicUsize::new(Self::OPEN), value: UnsafeCell::default() }
    }
}

impl<T> TryCell<T> {
    const OPEN: usize = 0;
    const BUSY: usize = 1;
    const SHUT: usize = 2;
    const FULL: usize = 3;
    /// Beside `FULL`: a `take` has failed, and no reader is let in any more.
    const CLOSING: usize = 4;
    const READER: usize = 8;

    /// Swaps the contents with `value`, if the state is `from`.
    #[inline]
    fn exchange(&self, [from, to]: [usize; 2], value: &mut Option<T>) {
        // Acquire pairs with the last `exchange`, and with the end of each `peek`.
        if self.state.compare_exchange(from, Self::BUSY, Acquire, Relaxed).is_ok() {
            // SAFETY: there was no reader, and while the state is `BUSY` no other call succeeds.
            self.value.with_mut(|own| mem::swap(unsafe { &mut *own }, value));
            self.state.store(to, Release);
        }
    }

    /// Hands `value` back unless the cell is open.
    #[inline]
    pub fn put(&self, value: T) -> Result<(), T> {
        let mut value = Some(value);
        self.exchange([Self::OPEN, Self::FULL], &mut value);
        value.map_or(Ok(()), Err)
    }

    /// Shuts the cell, if it is full and nobody is looking. If somebody is, nobody else may from now on.
    #[inline]
    pub fn take(&self) -> Option<T> {
        let mut value = None;
        self.exchange([Self::FULL, Self::SHUT], &mut value);
        if value.is_none() {
            let close = |state| (state & Self::FULL == Self::FULL).then_some(state | Self::CLOSING);
            let _ = self.state.fetch_update(Relaxed, Relaxed, close);
            self.exchange([Self::FULL | Self::CLOSING, Self::SHUT], &mut value);
        }
        value
    }

    /// Opens the cell, if it is shut. Release hands on what the caller did with it shut.
    #[inline]
    pub fn reopen(&self) {
        let _ = self.state.compare_exchange(Self::SHUT, Self::OPEN, Release, Relaxed);
    }

    /// What `f` makes of the value, if the cell is full.
    pub fn peek<R>(&self, f: impl FnOnce(&T) -> R) -> Option<R> {
        struct Reader<'a>(&'a AtomicUsize);
        impl Drop for Reader<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(TryCell::<()>::READER, Release);
            }
        }
        // Each reader has a stack frame, so their number cannot wrap.
        let enter = |state| (state % Self::READER == Self::FULL).then_some(state + Self::READER);
        let _reader =
            self.state.fetch_update(Acquire, Relaxed, enter).ok().map(|_| Reader(&self.state))?;
        // SAFETY: while we are counted, no `exchange` succeeds.
        self.value.with(|value| unsafe { &*value }.as_ref().map(f))
    }
}

/// A `T` for each seat that asks for one, made on demand. A binary tree, so high seats are near too.
pub struct Striped<T> {
    items: [Lazy<T>; STRIPES],
    next: [Lazy<Self>; 2],
}

impl<T> Default for Striped<T> {
    fn default() -> Self {
        Self { items: Default::default(), next: Default::default() }
    }
}

impl<T: Default> Striped<T> {
    /// The item of `seat`.
    #[inline]
    pub fn get(&self, seat: usize) -> &T {
        self.items.get(seat).and_then(Lazy::get).unwrap_or_else(|| self.get_or_make(seat))
    }

    #[cold]
    fn get_or_make(&self, seat: usize) -> &T {
        let (mut node, mut path) = (self, seat / STRIPES + 1);
        while path > 1 {
            (node, path) = (node.next[path % 2].get_or_init(Self::default), path / 2);
        }
        node.items[seat % STRIPES].get_or_init(T::default)
    }

    /// The items made so far, with their seats.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &T)> {
        let mut ahead = Vec::new();
        let nodes = iter::successors(Some((1_usize, self)), move |&(path, node)| {
            let child =
                |side: usize| Some((path + ((1 + side) << path.ilog2()), node.next[side].get()?));
            ahead.extend([0, 1].into_iter().filter_map(child));
            ahead.pop()
        });
        nodes.flat_map(|(path, node)| {
            let seats = ((path - 1) * STRIPES..).zip(&node.items);
            seats.filter_map(|(seat, item)| Some((seat, item.get()?)))
        })
    }
}
