//! The key and value types under test.

use std::hash::Hash;
use std::sync::Arc;

/// A pair of key and value types.
pub trait Payload: 'static {
    /// The key type.
    type Key: Hash + Eq + Clone + Send + Sync + 'static;
    /// The value type.
    type Value: Clone + Send + Sync + 'static;
    /// The types, for a report's heading.
    const NAME: &'static str;

    /// Makes the key numbered `id`. Different numbers give different keys.
    fn key(id: u64) -> Self::Key;
    /// Makes a value to store under `key`.
    fn value(key: &Self::Key) -> Self::Value;
}

/// Spreads consecutive numbers over all 64 bits, one to one.
#[inline]
fn scramble(id: u64) -> u64 {
    let product = id.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    product ^ (product >> 32)
}

/// `u64` keys and values.
pub struct Integers;

impl Payload for Integers {
    type Key = u64;
    type Value = u64;
    const NAME: &'static str = "u64 -> u64";

    #[inline]
    fn key(id: u64) -> u64 {
        scramble(id)
    }

    #[inline]
    fn value(key: &u64) -> u64 {
        *key
    }
}

/// 21-byte `String` keys and 64-byte `Arc<[u8]>` values. An insert allocates one of each.
pub struct Strings;

impl Payload for Strings {
    type Key = String;
    type Value = Arc<[u8]>;
    const NAME: &'static str = "String -> Arc<[u8]>";

    fn key(id: u64) -> String {
        // `format!` would cost as much as the insert that churn is meant to time.
        let bits = scramble(id);
        let mut key = *b"user:................";
        for (place, letter) in key[5..].iter_mut().enumerate() {
            *letter = b'a' + (bits >> (4 * place) & 15) as u8;
        }
        str::from_utf8(&key).expect("letters are ASCII").to_owned()
    }

    fn value(_: &String) -> Arc<[u8]> {
        Arc::new([0; 64])
    }
}
