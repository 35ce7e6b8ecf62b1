//! Hashers that stress the table.

use std::hash::{BuildHasher, Hasher};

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
