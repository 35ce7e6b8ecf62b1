//! Throughput in alternating rounds, as medians of per-round ratios.

use gentab_benches::{CAPACITY, Job, Runner, Throughput};

use crate::options::Options;
use crate::report::{figure, median, ratio, turns};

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

pub fn mops(rounds: &[Throughput]) -> f64 {
    median(rounds.iter().map(|round| round.mops))
}

/// Writes a contender's Mops/s, and its share of hits if it misses.
pub fn speed(rounds: &[Throughput]) -> String {
    let mut speed = figure(mops(rounds));
    // A miss costs an insert, so speed cannot be judged without the share of them.
    let missed = median(rounds.iter().map(|round| round.miss_percent));
    if missed >= 0.5 {
        speed += &format!(", {:.0}% hits", (100.0 - missed).max(0.0));
    }
    speed
}

/// Writes how many times as fast `subject` is, and the speed of `other`.
pub fn against(subject: &[Throughput], other: &[Throughput], options: &Options) -> String {
    let ratios = subject.iter().zip(other).map(|(a, b)| a.mops / b.mops);
    format!("{} ({})", ratio(ratios, options.spread), speed(other))
}
