//! Tables of throughput under the five loads.

use anyhow::Result;
use gentab_benches::{CAPACITY, Contender, Load, Payload, Runner, Workload};

use crate::options::Options;
use crate::report::{self, Grid, grouped};
use crate::rounds::{self, Cell, against, speed};

/// One comparison, before the options change it.
pub struct Plan<'a> {
    title: &'a str,
    contenders: &'a [&'a str],
    loads: &'a [Load],
    threads: &'a [usize],
    capacity: usize,
}

impl<'a> Plan<'a> {
    /// Every load on two threads, at the standard capacity.
    pub fn new(title: &'a str, contenders: &'a [&'a str]) -> Self {
        Self { title, contenders, loads: &Load::ALL, threads: &[2], capacity: CAPACITY }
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
        println!("How many times as fast {subject} is: the median round, and the range.\n");
        report::warn_if_busy();
        let measure = |&load| {
            let workload = Workload::<P>::new(load, capacity);
            let prepare = |c: &Contender| c.runs(load).then(|| Runner::new(c, &workload));
            rounds::measure(&contenders, &threads, capacity, options, prepare)
        };
        let by_load: Vec<Vec<Cell>> = loads.iter().map(measure).collect();

        for (index, &count) in threads.iter().enumerate() {
            let cells = || by_load.iter().map(|cells| &cells[index]);
            let mut grid = Grid::new(&report::threads(count), &loads);
            for (row, contender) in contenders.iter().enumerate() {
                grid.row(contender, cells().map(|cell| describe(cell, row)));
            }
            grid.print();
        }
        Ok(())
    }
}

fn describe(cell: &Cell, row: usize) -> String {
    let rounds = &cell[row];
    if rounds.is_empty() {
        return "-".to_owned();
    }
    match row {
        0 => speed(rounds),
        _ => against(&cell[0], rounds),
    }
}
