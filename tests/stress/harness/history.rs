//! A linearizability checker for one key at a time: a search for an order that explains every call.

use std::collections::HashSet;

/// What a call's result says about the key just before the call took effect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Saw {
    Anything,
    Absent,
    Present,
    Value(u64),
}

/// What a call made of the key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Left {
    Same,
    Absent,
    Value(u64),
    OneMore,
}

/// One call's part in the history of one key.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    pub key: u64,
    pub start: u64,
    pub end: u64,
    pub saw: Saw,
    pub left: Left,
    /// False if the call may have had no effect, as when it panicked.
    pub certain: bool,
}

/// Whether a key may vanish of its own accord, by eviction or expiry. It never comes back.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keys {
    Stay,
    MayVanish,
}

impl Record {
    /// The key's value after this call, if the call could have found `value`.
    fn after(&self, value: Option<u64>, keys: Keys) -> Option<Option<u64>> {
        let before = match self.saw {
            Saw::Anything => value,
            Saw::Absent if value.is_none() || keys == Keys::MayVanish => None,
            Saw::Absent => return None,
            Saw::Present => Some(value?),
            Saw::Value(seen) => Some(value.filter(|&value| value == seen)?),
        };
        Some(match self.left {
            Left::Same => before,
            Left::Absent => None,
            Left::Value(value) => Some(value),
            Left::OneMore => before.map(|value| value + 1),
        })
    }
}

/// Checks a history that starts with every key absent. The error holds the records of a bad key.
pub fn check(mut history: Vec<Record>, keys: Keys) -> Result<(), Vec<Record>> {
    history.sort_unstable_by_key(|record| (record.key, record.start));
    let bad = history.chunk_by(|a, b| a.key == b.key).find(|one| !has_order(one, keys));
    bad.map_or(Ok(()), |records| Err(records.to_vec()))
}

/// The records that are not yet in the order and might come next: no other such ended before.
fn candidates<'a>(records: &'a [Record], placed: &'a [bool]) -> impl Iterator<Item = usize> {
    let mut first_end = u64::MAX;
    (0..records.len()).filter(|&at| !placed[at]).take_while(move |&at| {
        first_end = first_end.min(records[at].end);
        records[at].start <= first_end
    })
}

fn has_order(records: &[Record], keys: Keys) -> bool {
    let mut seen = HashSet::new();
    let mut stack = vec![(vec![false; records.len()], None)];
    while let Some((mut placed, mut value)) = stack.pop() {
        // No choice is lost by placing a read that fits, or the only call that can come next.
        loop {
            let next: Vec<usize> = candidates(records, &placed).collect();
            let fits = |at: usize| records[at].after(value, keys);
            let read =
                next.iter().find(|&&at| records[at].left == Left::Same && fits(at) == Some(value));
            match (read, &next[..]) {
                (_, []) => return true,
                (Some(&at), _) => placed[at] = true,
                (None, &[at]) if records[at].certain => match fits(at) {
                    Some(after) => (placed[at], value) = (true, after),
                    None => break,
                },
                _ => {
                    for &at in next.iter().rev() {
                        let skipped = (!records[at].certain).then_some(value);
                        for after in skipped.into_iter().chain(fits(at)) {
                            let mut state = (placed.clone(), after);
                            state.0[at] = true;
                            if seen.insert(state.clone()) {
                                stack.push(state);
                            }
                        }
                    }
                    break;
                }
            }
        }
    }
    false
}
