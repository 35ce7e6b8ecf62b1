//! Hashers that stress the table, and a key that counts its work.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash, Hasher};

/// Hashes an integer key to itself, modulo the given number. With 1, every key collides.
#[derive(Clone, Copy)]
pub struct Modulo(pub u64);

pub const IDENTITY: Modulo = Modulo(u64::MAX);
pub const CONSTANT: Modulo = Modulo(1);

pub struct ModuloHasher(u64, u64);

impl BuildHasher for Modulo {
    type Hasher = ModuloHasher;

    fn build_hasher(&self) -> ModuloHasher {
        ModuloHasher(self.0, 0)
    }
}

impl Hasher for ModuloHasher {
    fn write(&mut self, _: &[u8]) {
        panic!("only for u64 keys");
    }

    fn write_u64(&mut self, key: u64) {
        self.1 = key;
    }

    fn finish(&self) -> u64 {
        self.1 % self.0
    }
}

/// The keys that `first` and `next` meet.
#[macro_export]
macro_rules! walk {
    ($map:expr) => {
        std::iter::successors($map.first(), |key| $map.next(key)).collect::<Vec<_>>()
    };
}

thread_local! {
    pub static HASHES: Cell<u64> = const { Cell::new(0) };
    pub static COMPARISONS: Cell<u64> = const { Cell::new(0) };
}

/// A key that counts how often its thread hashes and compares.
#[derive(Clone, Copy, Debug)]
pub struct Counted(pub u64);

impl Hash for Counted {
    fn hash<H: Hasher>(&self, state: &mut H) {
        HASHES.set(HASHES.get() + 1);
        state.write_u64(self.0);
    }
}

impl PartialEq for Counted {
    fn eq(&self, other: &Self) -> bool {
        COMPARISONS.set(COMPARISONS.get() + 1);
        self.0 == other.0
    }
}

impl Eq for Counted {}
