//! The switch behind which `mutate.py` puts each of its changes, so that it builds only once.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::sync::atomic::Ordering;

use crate::world::{RACING, world};

thread_local! {
    /// The switches that this model's races have passed.
    pub(crate) static PASSED: RefCell<BTreeSet<u32>> = const { RefCell::new(BTreeSet::new()) };
}

/// Whether `GENTAB_MUTANT` lists this number.
pub fn mutant(number: u32) -> bool {
    static CHOSEN: LazyLock<Vec<u32>> = LazyLock::new(|| {
        let chosen = std::env::var("GENTAB_MUTANT").unwrap_or_default();
        chosen.split_whitespace().map(|n| n.parse().expect("GENTAB_MUTANT lists numbers")).collect()
    });
    if RACING.get() && CHOSEN.is_empty() {
        world(|_| PASSED.with_borrow_mut(|passed| passed.insert(number)));
    }
    CHOSEN.contains(&number)
}

/// The ordering that has these properties.
pub fn ordering(seq_cst: bool, acquire: bool, release: bool) -> Ordering {
    match (seq_cst, acquire, release) {
        (true, ..) => Ordering::SeqCst,
        (_, true, true) => Ordering::AcqRel,
        (_, true, false) => Ordering::Acquire,
        (_, false, true) => Ordering::Release,
        (_, false, false) => Ordering::Relaxed,
    }
}
