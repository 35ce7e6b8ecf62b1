//! A policy of one's own: segmented LRU, built from two of the built-in orders.
//!
//! A new key is on trial until its first read, and victims come from those on trial. So a scan
//! cannot push out the keys that are read again and again.
//!
//! Run it with `cargo run --example custom_policy`.

use std::collections::HashSet;

use gentab::policy::{EntryId, EvictionOrder};
use gentab::{Cache, Policy};

struct Segmented {
    on_trial: Box<dyn EvictionOrder>,
    protected: Box<dyn EvictionOrder>,
    protected_ids: HashSet<EntryId>,
    most_protected: usize,
}

impl Segmented {
    fn new(most_protected: usize) -> Self {
        let lru = || Policy::Lru.order().expect("LRU is an ordered policy");
        let protected_ids = HashSet::new();
        Segmented { on_trial: lru(), protected: lru(), protected_ids, most_protected }
    }
}

impl EvictionOrder for Segmented {
    fn insert(&mut self, id: EntryId, key_hash: u64) {
        self.on_trial.insert(id, key_hash);
    }

    fn read(&mut self, id: EntryId) {
        self.remove(id);
        // LRU has no use for the hash.
        self.protected.insert(id, 0);
        self.protected_ids.insert(id);
        if self.protected_ids.len() > self.most_protected {
            let oldest = self.protected.victim().expect("the segment is not empty");
            self.remove(oldest);
            self.on_trial.insert(oldest, 0);
        }
    }

    fn remove(&mut self, id: EntryId) {
        if self.protected_ids.remove(&id) {
            self.protected.remove(id);
        } else {
            self.on_trial.remove(id);
        }
    }

    fn victim(&mut self) -> Option<EntryId> {
        self.on_trial.victim().or_else(|| self.protected.victim())
    }
}

/// How many of 50 well-used keys are left after a scan of 1,000 others.
fn survivors(cache: &Cache<u32, u32>) -> usize {
    for key in (0..50).chain(0..50).chain(1_000..2_000) {
        cache.get_or_insert_with(key, || key * key);
    }
    (0..50).filter(|key| cache.contains_key(key)).count()
}

fn main() {
    let lru = Cache::builder().capacity(100).policy(Policy::Lru).build();
    let segmented = Cache::builder().capacity(100).custom_policy(|| Segmented::new(80)).build();
    println!("hot keys left after a scan, of 50");
    println!("  lru        {}", survivors(&lru));
    println!("  segmented  {}", survivors(&segmented));
}
