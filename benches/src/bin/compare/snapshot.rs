//! Saving and loading against inserting the same entries.

use std::fs::File;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use gentab::{Cache, Table};
use gentab_benches::{Integers, Store};

use crate::options::Options;
use crate::report::{self, Grid, duration, figure, grouped, median};

/// How many times as many entries the second size has.
const SCALE: usize = 10;

/// The steps of a round. Saving writes a file but does not sync it, which would time the disk.
const STEPS: [&str; 3] = ["insert", "save", "load"];

/// The nanoseconds that each of [`STEPS`] took.
type Round = [f64; 3];

fn time(step: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    step()?;
    Ok(start.elapsed().as_nanos() as f64)
}

/// Fills one store, saves it, and loads the file into another.
fn round<T: Store<Integers>>(
    entries: usize,
    path: &Path,
    new: impl Fn() -> T,
    save: impl Fn(&T, File) -> Result<usize>,
    load: impl Fn(&T) -> Result<usize>,
) -> Result<Round> {
    let whole = |count: usize| {
        ensure!(count == entries, "{count} of {entries} entries");
        Ok(())
    };
    // Both live to the end, so that loading does not reuse the pages that inserting paid for.
    let (source, target) = (new(), new());
    let file = File::create(path)?;
    let insert = time(|| {
        source.churn(0..entries as u64);
        whole(source.settled_len())
    })?;
    Ok([insert, time(|| whole(save(&source, file)?))?, time(|| whole(load(&target)?))?])
}

/// Prints the times for a table and a cache, each at two sizes.
pub fn compare(options: &Options) -> Result<()> {
    let folder = tempfile::tempdir()?;
    let path = &folder.path().join("snapshot");
    println!("## Snapshots: u64 -> u64, one thread, without the sync\n");
    report::warn_if_busy();
    tabulate("Table", options, |entries| {
        let save = |table: &Table<_, _>, file| Ok(table.save_to(file)?);
        round(entries, path, Table::new, save, |table| Ok(table.load(path)?.loaded))
    })?;
    tabulate("Cache", options, |entries| {
        let save = |cache: &Cache<_, _>, file| Ok(cache.save_to(file)?);
        round(entries, path, || Cache::new(entries), save, |cache| Ok(cache.load(path)?.loaded))
    })
}

fn tabulate(name: &str, options: &Options, round: impl Fn(usize) -> Result<Round>) -> Result<()> {
    let entries = options.capacity(1_000_000);
    let (mut small, mut large) = (Vec::new(), Vec::new());
    for number in 0..options.rounds(9) {
        small.push(round(entries)?);
        if number % 3 == 0 {
            large.push(round(SCALE * entries)?);
        }
    }
    let typical = |rounds: &[Round], step: usize| median(rounds.iter().map(|round| round[step]));
    let mut grid = Grid::new(name, STEPS);
    for (entries, rounds) in [(entries, &small), (SCALE * entries, &large)] {
        let cell = |step| {
            let ratio = typical(rounds, step) / typical(rounds, 0);
            format!("{} ({}x)", duration(typical(rounds, step)), figure(ratio))
        };
        grid.row(format!("{} entries", grouped(entries)), (0..STEPS.len()).map(cell));
    }
    let growth = |step| figure(typical(&large, step) / typical(&small, step)) + "x";
    grid.row("larger against smaller", (0..STEPS.len()).map(growth));
    grid.print();
    Ok(())
}
