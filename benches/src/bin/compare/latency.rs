//! The tails of single calls' durations.

use anyhow::Result;
use gentab_benches::{
    CACHES, CAPACITY, Contender, Latencies, Load, MAPS, Payload, Runner, Workload, on_threads,
};

use crate::chart::{Chart, Panel};
use crate::options::Options;
use crate::report::{self, Grid, duration, grouped, median, turns};

const PERCENTILES: [(&str, f64); 6] = [
    ("median", 50.0),
    ("99%", 99.0),
    ("99.9%", 99.9),
    ("99.99%", 99.99),
    ("99.999%", 99.999),
    ("longest", 100.0),
];

/// Gives each contender `rounds` turns, prints the table, and returns every turn's durations.
fn tabulate(
    contenders: &[Contender],
    threads: usize,
    rounds: usize,
    mut take_turn: impl FnMut(usize) -> Latencies,
) -> Vec<Vec<Latencies>> {
    report::warn_if_busy();
    let mut results: Vec<_> = contenders.iter().map(|_| Vec::new()).collect();
    for turn in (0..rounds).flat_map(|round| turns(round, contenders.len())) {
        results[turn].push(take_turn(turn));
    }
    let mut grid = Grid::new(&report::threads(threads), PERCENTILES.map(|(name, _)| name));
    for (contender, rounds) in contenders.iter().zip(&results) {
        let cells = PERCENTILES.map(|(_, percent)| duration(percentile(rounds, percent)));
        grid.row(contender, cells);
    }
    grid.print();
    results
}

fn percentile(rounds: &[Latencies], percent: f64) -> f64 {
    median(rounds.iter().map(|round| round.percentile(percent)))
}

/// Times gets while every fourth call overwrites.
pub fn reads<P: Payload>(options: &Options) -> Result<()> {
    let contenders = options.contenders(CACHES);
    let capacity = options.capacity(CAPACITY);
    let setting = format!("{}, capacity {}", P::NAME, grouped(capacity));
    println!("## Read latency under update: {setting}\n");
    println!("Medians over the rounds. Each figure includes one reading of the clock.\n");
    let workload = Workload::<P>::new(Load::Update, capacity);
    let mut runners: Vec<_> = contenders.iter().map(|c| Runner::new(c, &workload)).collect();
    for threads in options.threads(&[8]) {
        // Twice the usual turn, so that the slowest contender too has dozens of calls in the tail.
        let window = 2 * options.window(threads);
        let results = tabulate(&contenders, threads, options.rounds(9), |turn| {
            runners[turn].read_latencies(threads, window)
        });
        let tails = results.iter().map(|rounds| percentile(rounds, 99.99));
        let chart = Chart {
            title: "99.99th percentile of read latency (less is better)",
            subtitle: &format!("{setting}, {}", report::threads(threads)),
            panels: vec![Panel::new("update", contenders.iter().zip(tails), duration)],
        };
        chart.save("latency", options)?;
    }
    Ok(())
}

/// Times inserts into a map that starts empty.
pub fn growth<P: Payload>(options: &Options) -> Result<()> {
    let contenders = options.contenders(MAPS);
    let entries = options.capacity(10_000_000);
    let size = grouped(entries);
    println!("## Insert latency while growing to {size} entries: {}\n", P::NAME);
    for threads in options.threads(&[2]) {
        tabulate(&contenders, threads, options.rounds(3), |turn| {
            let store = contenders[turn].build::<P>(entries);
            let first = |thread| (entries * thread / threads) as u64;
            Latencies::merge(on_threads(threads, |thread| {
                let mut inserts = Latencies::default();
                store.timed_churn(first(thread)..first(thread + 1), &mut inserts);
                inserts
            }))
        });
    }
    Ok(())
}
