//! Throughput in alternating rounds, as medians of per-round ratios.

use gentab_benches::{CAPACITY, Job, Runner, Throughput};

use crate::options::Options;
use crate::report::{Ratios, figure, median, turns};

/// The rounds of each contender on one load and thread count; none if it does not run the load.
pub type Cell = Vec<Vec<Throughput>>;

/// Measures one load, and returns a cell for each thread count.
pub fn measure<C, J: Job>(
    contenders: &[C],
    threads: &[usize],
    capacity: usize,
    options: &Options,
    prepare: impl Fn(&C) -> Option<Runner<J>>,
) -> Vec<Cell> {
    let mut cells = vec![vec![Vec::new(); contenders.len()]; threads.len()];
    let mut runners = Vec::new();
    for round in 0..options.rounds(9) {
        // New stores have new hash seeds and addresses, so that one lucky layout cannot decide.
        // Large ones take too long to fill.
        if round == 0 || (round % 3 == 0 && capacity <= CAPACITY) {
            runners.clear();
            runners.extend(contenders.iter().map(&prepare));
        }
        for (cell, &count) in cells.iter_mut().zip(threads) {
            for turn in turns(round, contenders.len()) {
                if let Some(runner) = &mut runners[turn] {
                    cell[turn].push(runner.throughput(count, options.window(count)));
                }
            }
        }
    }
    cells
}

/// Writes a contender's share of hits, if it misses. A miss costs an insert, so speed cannot be judged
/// without it.
pub fn hits(rounds: &[Throughput]) -> Option<String> {
    let missed = median(rounds.iter().map(|round| round.miss_percent));
    let hits = (100.0 - missed).max(0.0);
    (0.5..99.5).contains(&missed).then(|| format!("{hits:.0}%"))
}

fn with_hits(text: String, rounds: &[Throughput]) -> String {
    hits(rounds).map_or(text.clone(), |hits| format!("{text}, {hits} hits"))
}

/// Writes a contender's median speed.
pub fn speed(rounds: &[Throughput]) -> String {
    with_hits(figure(median(rounds.iter().map(|round| round.mops))) + " Mops/s", rounds)
}

pub fn ratios(subject: &[Throughput], other: &[Throughput]) -> Ratios {
    Ratios::of(subject.iter().zip(other).map(|(a, b)| [a.mops, b.mops]))
}

/// Writes how many times as fast `subject` is.
pub fn against(subject: &[Throughput], other: &[Throughput]) -> String {
    match ratios(subject, other) {
        // As a spin lock does whose holder is descheduled. The figure would say nothing of `subject`.
        ratios if ratios.median() > 100.0 => "stalls".to_owned(),
        ratios => with_hits(ratios.to_string(), other),
    }
}
