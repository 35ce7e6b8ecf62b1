//! Victims from the main set: the worst of a few entries that are neighbours in hash order.

use super::history::History;
use super::{mark, period};
use crate::engine::{Entry, prefetch_at};
use crate::policy::evictor::Context;
use crate::weight::Need;

/// A sample ends once it has seen this many entries and one is in the main set.
const SAMPLE: usize = 10;

/// Starts to fetch the first lines of a sample, which begins at `start` if that is given.
fn begin(cx: &Context<'_>, history: &History, start: Option<u64>) -> u64 {
    let start = start.unwrap_or_else(|| history.next_sample());
    // A line holds about three entries.
    let line = (u64::MAX / history.size().max(4) as u64) * 3;
    (1..5).for_each(|ahead| cx.call.prefetch(start.wrapping_add(line.wrapping_mul(ahead))));
    start
}

/// The worst entry that could meet the `need`, but for `spared`. `None` only if there is none.
pub(super) fn worst<'g>(
    cx: &Context<'g>,
    history: &History,
    (spared, need): (Option<&Entry<'g>>, Need),
    start: Option<u64>,
) -> Option<Entry<'g>> {
    let is_other = |entry: &Entry<'g>| !spared.is_some_and(|spared| spared.is(entry));
    // At first by the slots alone, since each look at an entry is a cache miss.
    match worst_of(cx, history, start, &is_other)? {
        worst if !cx.weights.spares(&worst, need) => Some(worst),
        _ => worst_of(cx, history, start, &|it| is_other(it) && !cx.weights.spares(it, need)),
    }
}

fn worst_of<'g>(
    cx: &Context<'g>,
    history: &History,
    start: Option<u64>,
    is_eligible: &dyn Fn(&Entry<'g>) -> bool,
) -> Option<Entry<'g>> {
    let (start, period) = (begin(cx, history, start), period(cx));
    let (mut worst, mut most, mut seen) = (None, 0, 0);
    let (mut from, mut wrapped) = (start, false);
    loop {
        let next = cx.call.scan(from, if seen == 0 { 5 } else { 2 }, |entry| {
            seen += 1;
            let badness = mark(&entry).badness(period);
            if (badness > most || worst.is_none()) && is_eligible(&entry) {
                (worst, most) = (Some(entry), badness);
            }
        });
        let enough = if most > 0 { SAMPLE } else { 8 * SAMPLE };
        if seen >= enough && worst.is_some() || wrapped && next.is_none_or(|next| next >= start) {
            history.sampled(most);
            return worst;
        }
        (from, wrapped) = (next.unwrap_or(0), wrapped || next.is_none());
    }
}

/// What it costs to keep an entry, for each hit that it is likely to bring.
pub(super) fn cost(badness: u32, weight: u64) -> u128 {
    u128::from(badness) * u128::from(weight)
}

/// The entry with the highest [`cost`] but for `spared`, and that cost, if a short search finds any.
pub(super) fn costliest<'g>(
    cx: &Context<'g>,
    history: &History,
    spared: Option<&Entry<'g>>,
    start: Option<u64>,
) -> Option<(Entry<'g>, u128)> {
    let (mut from, period) = (begin(cx, history, start), period(cx));
    // Listed first, so that the misses on their weights overlap.
    let mut entries = Vec::with_capacity(2 * SAMPLE);
    for _ in 0..SAMPLE {
        let next = cx.call.scan(from, 2, |entry| {
            if mark(&entry).badness(period) > 0 && !spared.is_some_and(|it| it.is(&entry)) {
                prefetch_at(entry.address(), false);
                entries.push(entry);
            }
        });
        if entries.len() >= SAMPLE {
            break;
        }
        from = next.unwrap_or(0);
    }
    let eligible = entries.into_iter().filter(|it| !cx.weights.spares(it, Need::Weight));
    let costs = eligible.map(|it| (it, cost(mark(&it).badness(period), cx.weights.of(&it))));
    costs.max_by_key(|it| it.1).inspect(|it| history.sampled_weight(cx.weights.of(&it.0)))
}
