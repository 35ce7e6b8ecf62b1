//! The table of the service benchmark.

use anyhow::Result;
use gentab_benches::service::{Requests, Side};
use gentab_benches::{CAPACITY, Payload, Strings};

use crate::options::Options;
use crate::report::{self, Grid, grouped};
use crate::rounds::{self, against, speed};

/// The heading of each of [`Side::ALL`].
const COLUMNS: [&str; 3] = ["gentab, Mops/s", "quick_cache or dashmap", "moka or papaya"];

/// Prints a table for each thread count.
pub fn compare(options: &Options) -> Result<()> {
    let capacity = options.capacity(CAPACITY);
    let sides = &Side::ALL[..if options.peer_only { 2 } else { 3 }];
    println!("## Service: {}, capacity {}\n", Strings::NAME, grouped(capacity));
    println!("How many times as fast gentab is, with the other's Mops/s in brackets.");
    println!("The table rows are against dashmap and papaya.\n");
    report::warn_if_busy();
    let mut drawn: Vec<Requests> = Vec::new();
    for threads in options.threads(&[2]) {
        let mut grid = Grid::new(&report::threads(threads), &COLUMNS[..sides.len()]);
        for row in options.rows() {
            let index = drawn.iter().position(|drawn| drawn.set() == row.keys);
            let requests = match index {
                Some(index) => &drawn[index],
                None => drawn.push_mut(Requests::new(row.keys, capacity)),
            };
            let prepare = |&side: &Side| Some(row.runner(side, requests, threads));
            let cell = &rounds::measure(sides, &[threads], capacity, options, prepare)[0];
            let others = cell[1..].iter().map(|other| against(&cell[0], other, options));
            grid.row(row.name, [speed(&cell[0])].into_iter().chain(others));
        }
        grid.print();
    }
    Ok(())
}
