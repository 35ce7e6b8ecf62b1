//! Keys and values that are counted, and that let a test step in wherever user code runs.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use gentab::{Counter, CounterError};

/// A place where a table runs its user's code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Point {
    Hash,
    Eq,
    Clone,
    Drop,
    Closure,
    Weigher,
    Clock,
    Listener,
}

type Hook = Box<dyn FnMut(Point)>;

thread_local!(static HOOK: RefCell<Option<Hook>> = const { RefCell::new(None) });

/// Runs `body`, with `hook` called at each point that this thread passes outside the hook itself.
pub fn hooked<R>(hook: impl FnMut(Point) + 'static, body: impl FnOnce() -> R) -> R {
    struct Unhook;
    impl Drop for Unhook {
        fn drop(&mut self) {
            HOOK.take();
        }
    }
    HOOK.set(Some(Box::new(hook)));
    let _unhook = Unhook;
    body()
}

pub fn pass(point: Point) {
    // Taken out meanwhile, so a hook that panics is gone before any destructor runs.
    if let Ok(Some(mut hook)) = HOOK.try_with(RefCell::take) {
        hook(point);
        HOOK.set(Some(hook));
    }
}

/// Makes items, and knows how many are alive.
#[derive(Clone, Default)]
pub struct Ledger(Arc<()>);

impl Ledger {
    pub fn item(&self, number: u64) -> Item {
        Item { number, copy: Box::new(number), ledger: self.clone(), quiet: false }
    }

    /// The items alive, and the clones of this ledger.
    pub fn alive(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

/// A key or a value.
pub struct Item {
    number: u64,
    /// On the heap, so that a use after the drop or a second drop is a fault of memory.
    copy: Box<u64>,
    ledger: Ledger,
    quiet: bool,
}

impl Item {
    /// Its drop is not a [`Point`]. This is for an argument of a call that returns an item, since
    /// Rust itself leaks a return value if an argument's destructor panics.
    pub fn quiet(mut self) -> Self {
        self.quiet = true;
        self
    }

    pub fn number(&self) -> u64 {
        assert_eq!(self.number, *self.copy, "an item was used after its drop");
        self.number
    }
}

impl Hash for Item {
    fn hash<H: Hasher>(&self, state: &mut H) {
        pass(Point::Hash);
        state.write_u64(self.number());
    }
}

impl PartialEq for Item {
    fn eq(&self, other: &Self) -> bool {
        pass(Point::Eq);
        self.number() == other.number()
    }
}

impl Eq for Item {}

impl Clone for Item {
    fn clone(&self) -> Self {
        pass(Point::Clone);
        self.ledger.item(self.number())
    }
}

impl Drop for Item {
    fn drop(&mut self) {
        *self.copy = !self.number();
        if !self.quiet {
            pass(Point::Drop);
        }
    }
}

impl Counter for Item {
    fn plus(&self, delta: i128) -> Result<Self, CounterError> {
        pass(Point::Closure);
        Ok(self.ledger.item(self.number().plus(delta)?))
    }
}

/// The same hashes in every run.
#[derive(Clone, Copy, PartialEq)]
pub enum Hashing {
    Spread,
    /// Three hashes for all keys.
    Colliding,
}

impl BuildHasher for Hashing {
    type Hasher = ItemHasher;

    fn build_hasher(&self) -> ItemHasher {
        ItemHasher(*self, 0)
    }
}

pub struct ItemHasher(Hashing, u64);

impl Hasher for ItemHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.1 = u64::from_ne_bytes(bytes.try_into().expect("an item hashes as one word"));
    }

    fn finish(&self) -> u64 {
        match self.0 {
            Hashing::Spread => (self.1 + 1).wrapping_mul(0xD6E8_FEB8_6659_FD93).swap_bytes(),
            Hashing::Colliding => self.1 % 3,
        }
    }
}
