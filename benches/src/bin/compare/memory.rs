//! Resident memory. Each figure comes from a new process, whose allocator has nothing to reuse.

use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use gentab_benches::{CACHES, Load, MAPS, Payload};

use crate::chart::{Chart, Panel};
use crate::options::{Keys, Options};
use crate::report::{Grid, figure, grouped};

const CAPACITY: usize = 1_000_000;

/// A cache gets this many times its capacity in inserts, so that the cost of eviction shows.
const TURNOVER: usize = 4;

fn resident_bytes() -> Result<f64> {
    let stats = memory_stats::memory_stats().context("this system does not report memory use")?;
    Ok(stats.physical_mem as f64)
}

/// Runs this program again, and returns what it prints.
fn in_new_process(arguments: &[&str]) -> Result<String> {
    let mut command = Command::new(std::env::current_exe()?);
    let output = command.args(arguments).stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{arguments:?}: {}", output.status);
    Ok(String::from_utf8(output.stdout)?)
}

/// Prints the bytes an entry of each contender.
pub fn compare<P: Payload>(options: &Options) -> Result<()> {
    let contenders = options.contenders(&[CACHES, MAPS].concat());
    let capacity = options.capacity(CAPACITY);
    let setting = format!("{}, capacity {}", P::NAME, grouped(capacity));
    println!("## Memory: {setting}\n");
    println!("A cache after {TURNOVER} times its capacity in inserts; a map grown to that size.\n");
    let keys = match options.keys {
        Some(Keys::String) => "string",
        _ => "u64",
    };
    let mut grid = Grid::new("", ["resident bytes an entry"]);
    let mut bars = Vec::new();
    for contender in &contenders {
        let (name, capacity) = (contender.to_string(), capacity.to_string());
        let printed = in_new_process(&["resident", "-c", &name, "-n", &capacity, "-k", keys])?;
        let bytes: f64 = printed.trim().parse()?;
        grid.row(contender, [figure(bytes)]);
        if CACHES.contains(&&*name) {
            bars.push((contender, bytes));
        }
    }
    grid.print();
    let chart = Chart {
        title: "Resident bytes an entry (less is better)",
        subtitle: &setting,
        panels: vec![Panel::new("full cache", bars, figure)],
    };
    chart.save("memory", options)
}

/// Fills the first contender in this process, and prints its bytes an entry.
pub fn resident<P: Payload>(options: &Options) -> Result<()> {
    let contender = &options.contenders(CACHES)[0];
    let capacity = options.capacity(CAPACITY);
    let turnover = if contender.runs(Load::Churn) { TURNOVER } else { 1 };
    let before = resident_bytes()?;
    let store = contender.build::<P>(capacity);
    store.churn(0..(turnover * capacity) as u64);
    let entries = store.settled_len();
    println!("{}", (resident_bytes()? - before) / entries as f64);
    Ok(())
}
