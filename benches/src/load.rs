//! The five loads, and the keys that they draw.

use std::fmt;

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand::seq::SliceRandom;
use rand_distr::{Distribution, Zipf};

use crate::store::entry;
use crate::{Payload, Place, Store};

/// Calls between two looks at the clock.
pub const BATCH: usize = 1024;

/// The standard capacity, in entries.
pub const CAPACITY: usize = 100_000;

/// A pattern of calls. Key counts follow the capacity.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Load {
    /// Gets, Zipf(1.0) over resident keys that fill half the capacity.
    Read,
    /// Gets of one key.
    Hot,
    /// As read, with every fourth call an overwrite.
    Update,
    /// Gets with an insert on a miss, Zipf(1.0) over ten times the capacity.
    Aside,
    /// Inserts of ever new keys into a full cache.
    Churn,
}

impl Load {
    /// Every load.
    pub const ALL: [Self; 5] = [Self::Read, Self::Hot, Self::Update, Self::Aside, Self::Churn];
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// One load at one capacity, with its keys drawn.
pub struct Workload<P: Payload> {
    pub(crate) load: Load,
    pub(crate) capacity: usize,
    /// The numbers of the keys that are present at the start. They are shuffled, or the popular
    /// entries would lie side by side in memory.
    resident: Vec<u64>,
    requests: Vec<P::Key>,
}

impl<P: Payload> Workload<P> {
    /// Draws the keys, from a fixed seed.
    pub fn new(load: Load, capacity: usize) -> Self {
        let half = capacity.div_ceil(2);
        // Aside needs the most draws: when they repeat, the rare keys must be long evicted.
        let (resident, universe, draws) = match load {
            Load::Read | Load::Update => (half, half, (10 * capacity).clamp(1 << 20, 1 << 24)),
            Load::Hot => (half, 1, BATCH),
            Load::Aside => (capacity, 10 * capacity, (40 * capacity).clamp(1 << 20, 1 << 26)),
            Load::Churn => (2 * capacity, 1, 0),
        };
        let (resident, ranks) = draw(resident, universe);
        Self { load, capacity, resident, requests: ranks.take(draws).map(P::key).collect() }
    }

    /// Brings an empty store to the state in which this load keeps it.
    pub(crate) fn prepare(&self, store: &dyn Store<P>) {
        for (key, value) in self.resident.iter().copied().map(entry::<P>) {
            store.insert(key, value);
        }
        if self.load == Load::Aside {
            // From the end, which the timed threads reach last.
            let warm_up = (4 * self.capacity).min(self.requests.len() / 8);
            store.aside(&self.requests[self.requests.len() - warm_up..]);
        }
        store.settled_len();
    }

    /// The keys of the batch that is due at `place`.
    pub(crate) fn keys(&self, place: Place) -> &[P::Key] {
        place.batch_of(&self.requests)
    }
}

/// The numbers 1 to `resident` in shuffled order, and endless Zipf(1.0) draws from 1 to `universe`.
pub(crate) fn draw(resident: usize, universe: usize) -> (Vec<u64>, impl Iterator<Item = u64>) {
    let mut random = SmallRng::seed_from_u64(1);
    let mut resident: Vec<u64> = (1..=resident as u64).collect();
    resident.shuffle(&mut random);
    let zipf = Zipf::new(universe as f64, 1.0).expect("the capacity is positive");
    (resident, zipf.sample_iter(random).map(|rank| rank as u64))
}
