//! Throughput in alternating rounds, as medians of per-round ratios.

use anyhow::Result;
use gentab_benches::{CAPACITY, Contender, Load, Payload, Runner, Throughput, Workload};

use crate::chart::{Chart, Panel};
use crate::options::Options;
use crate::report::{self, Grid, figure, grouped, median, turns};

/// One comparison, before the options change it.
pub struct Plan<'a> {
    title: &'a str,
    contenders: &'a [&'a str],
    loads: &'a [Load],
    threads: &'a [usize],
    capacity: usize,
    chart: Option<&'a str>,
}

/// The rounds of each contender on one load and thread count; none if it does not run the load.
type Cell = Vec<Vec<Throughput>>;

impl<'a> Plan<'a> {
    /// Every load on two threads, at the standard capacity.
    pub fn new(title: &'a str, contenders: &'a [&'a str]) -> Self {
        Self {
            title,
            contenders,
            loads: &Load::ALL,
            threads: &[2],
            capacity: CAPACITY,
            chart: None,
        }
    }

    pub fn loads(self, loads: &'a [Load]) -> Self {
        Self { loads, ..self }
    }

    pub fn threads(self, threads: &'a [usize]) -> Self {
        Self { threads, ..self }
    }

    pub fn capacity(self, capacity: usize) -> Self {
        Self { capacity, ..self }
    }

    pub fn chart(self, name: &'a str) -> Self {
        let chart = Some(name);
        Self { chart, ..self }
    }

    pub fn run<P: Payload>(&self, options: &Options) -> Result<()> {
        let contenders = options.contenders(self.contenders);
        let threads = options.threads(self.threads);
        let capacity = options.capacity(self.capacity);
        let subject = &contenders[0];
        let mut loads = options.loads(self.loads);
        loads.retain(|&load| subject.runs(load));

        let setting = format!("{}, capacity {}", P::NAME, grouped(capacity));
        println!("## {}: {setting}\n", self.title);
        if loads.is_empty() {
            println!("{subject} runs none of these loads.\n");
            return Ok(());
        }
        println!("How many times as fast {subject} is, with Mops/s in brackets.\n");
        report::warn_if_busy();
        let measure = |&load| measure::<P>(&contenders, load, &threads, capacity, options);
        let by_load: Vec<Vec<Cell>> = loads.iter().map(measure).collect();

        for (index, &count) in threads.iter().enumerate() {
            let cells = || by_load.iter().map(|cells| &cells[index]);
            let mut grid = Grid::new(&report::threads(count), &loads);
            for (row, contender) in contenders.iter().enumerate() {
                grid.row(contender, cells().map(|cell| describe(cell, row, options)));
            }
            grid.print();

            if let (Some(name), 2) = (self.chart, count) {
                let panel = |(load, cell): (&Load, &Cell)| {
                    let ran = contenders.iter().zip(cell).filter(|(_, r)| !r.is_empty());
                    let bars = ran.map(|(contender, rounds)| (contender, mops(rounds)));
                    Panel::new(load, bars, figure)
                };
                let chart = Chart {
                    title: "Million operations a second on 2 threads (more is better)",
                    subtitle: &setting,
                    panels: loads.iter().zip(cells()).map(panel).collect(),
                };
                chart.save(name, options)?;
            }
        }
        Ok(())
    }
}

/// Measures one load, and returns a cell for each thread count.
fn measure<P: Payload>(
    contenders: &[Contender],
    load: Load,
    threads: &[usize],
    capacity: usize,
    options: &Options,
) -> Vec<Cell> {
    let workload = Workload::<P>::new(load, capacity);
    let mut cells = vec![vec![Vec::new(); contenders.len()]; threads.len()];
    let mut runners = Vec::new();
    for round in 0..options.rounds(9) {
        // New stores have new hash seeds and addresses, so that one lucky layout cannot decide.
        // Large ones take too long to fill.
        if round == 0 || (round % 3 == 0 && capacity <= CAPACITY) {
            runners.clear();
            let prepare = |c: &Contender| c.runs(load).then(|| Runner::new(c, &workload));
            runners.extend(contenders.iter().map(prepare));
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

fn mops(rounds: &[Throughput]) -> f64 {
    median(rounds.iter().map(|round| round.mops))
}

fn describe(cell: &Cell, row: usize, options: &Options) -> String {
    let rounds = &cell[row];
    if rounds.is_empty() {
        return "-".to_owned();
    }
    let mut own = figure(mops(rounds));
    // A miss costs an insert, so speed cannot be judged without the share of them.
    let missed = median(rounds.iter().map(|round| round.miss_percent));
    if missed >= 0.5 {
        own += &format!(", {:.0}% hits", 100.0 - missed);
    }
    if row == 0 {
        return format!("({own})");
    }
    let ratios = || cell[0].iter().zip(rounds).map(|(a, b)| a.mops / b.mops);
    let mut ratio = figure(median(ratios())) + "x";
    if options.spread {
        let low = ratios().fold(f64::INFINITY, f64::min);
        let high = ratios().fold(0.0, f64::max);
        ratio += &format!(" [{}-{}]", figure(low), figure(high));
    }
    format!("{ratio} ({own})")
}
