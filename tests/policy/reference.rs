//! Every ordered policy written the slow and obvious way.

use std::cmp::Reverse;

use gentab::Policy;

pub fn ordered_policies() -> impl Iterator<Item = Policy> {
    Policy::ALL.iter().copied().filter(|p| p.is_ordered())
}

struct Entry {
    key: u32,
    inserted: u64,
    used: u64,
    count: u64,
}

pub struct Reference {
    policy: Policy,
    entries: Vec<Entry>,
    now: u64,
    uses_since_halving: usize,
}

impl Reference {
    pub fn new(policy: Policy) -> Self {
        Reference { policy, entries: Vec::new(), now: 0, uses_since_halving: 0 }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn contains(&self, key: u32) -> bool {
        self.entries.iter().any(|e| e.key == key)
    }

    /// Inserts `key` or uses it again.
    pub fn touch(&mut self, key: u32) {
        match self.entries.iter_mut().find(|e| e.key == key) {
            Some(entry) => (entry.used, entry.count) = (self.now, entry.count + 1),
            None => self.entries.push(Entry { key, inserted: self.now, used: self.now, count: 1 }),
        }
        self.pass_time();
    }

    pub fn remove(&mut self, key: u32) {
        self.entries.retain(|e| e.key != key);
    }

    fn pass_time(&mut self) {
        self.now += 1;
        self.uses_since_halving += 1;
        let ages = matches!(self.policy, Policy::LfuAging | Policy::LfuStarAging);
        if ages && self.uses_since_halving >= 8 * self.entries.len() {
            self.uses_since_halving = 0;
            for entry in &mut self.entries {
                entry.count = (entry.count / 2).max(1);
            }
        }
    }

    /// The keys that may be evicted next: one, none for a refusal, or all for `Random`.
    pub fn victims(&mut self) -> Vec<u32> {
        let all = self.entries.iter();
        let victim = match self.policy {
            Policy::Random => return all.map(|e| e.key).collect(),
            Policy::Lru => all.min_by_key(|e| e.used),
            Policy::Mru => all.max_by_key(|e| e.used),
            Policy::Fifo => all.min_by_key(|e| e.inserted),
            Policy::Lifo => all.max_by_key(|e| e.inserted),
            Policy::Lfu | Policy::LfuAging => all.min_by_key(|e| (e.count, e.used)),
            Policy::Mfu => all.min_by_key(|e| (Reverse(e.count), e.used)),
            Policy::LfuStar | Policy::LfuStarAging => {
                all.filter(|e| e.count == 1).min_by_key(|e| e.used)
            }
            other => panic!("{other} has no reference"),
        };
        let victims = Vec::from_iter(victim.map(|e| e.key));
        if victims.is_empty() && !self.entries.is_empty() {
            self.pass_time();
        }
        victims
    }

    /// The key that goes when one must and the policy names none.
    pub fn least_used(&self) -> Option<u32> {
        let least = self.entries.iter().min_by_key(|e| (e.count, e.used));
        least.map(|e| e.key)
    }
}
