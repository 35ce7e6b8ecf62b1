//! Replays a request log through gentab and through an LRU behind a mutex.
//!
//! ```text
//! cargo run --release -p replay
//! cargo run --release -p replay -- keys.txt --capacity 1000,10000 --policy all
//! cargo run --release -p replay -- sizes.txt --max-weight 5%,64MiB --policy adaptive,adaptive-size
//! ```

mod options;
mod run;
#[cfg(test)]
mod tests;
mod trace;

use std::error::Error;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;

use gentab::{Cache, Policy};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use options::{Budget, HELP, Options, Source, UsageError};
use run::Outcome;
use trace::{Trace, TraceError};

fn main() -> ExitCode {
    let result = Options::parse(std::env::args_os().skip(1))
        .map_err(Box::from)
        .and_then(|options| execute(&options, &mut io::stdout()));
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    // A reader such as `head` has seen all that it wants.
    if error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("replay: {error}");
    ExitCode::from(if error.is::<UsageError>() { 2 } else { 1 })
}

fn execute(options: &Options, out: &mut impl Write) -> Result<(), Box<dyn Error>> {
    if options.help {
        return Ok(out.write_all(HELP.as_bytes())?);
    }
    let source = &options.source;
    let (trace, sizes) =
        load(source, !options.budgets.is_empty()).map_err(|error| format!("{source}: {error}"))?;
    let threads = match (options.threads, source) {
        (Some(threads), _) => threads.get(),
        (None, Source::BuiltIn) => {
            std::thread::available_parallelism().map_or(1, |n| n.get().min(8))
        }
        (None, _) => 1,
    };
    let tenth = [NonZeroUsize::new(trace.distinct / 10).unwrap_or(NonZeroUsize::MIN)];
    let unlimited = [NonZeroUsize::MAX];
    let capacities =
        given_or(&options.capacities, if sizes.is_empty() { &tenth } else { &unlimited });
    let policies = given_or(&options.policies, &[Policy::Generational]);

    writeln!(out, "trace     {source}")?;
    writeln!(out, "requests  {}", trace.requests.len())?;
    writeln!(out, "keys      {}", trace.distinct)?;
    let weight = distinct_weight(&trace, &sizes);
    if !sizes.is_empty() {
        writeln!(out, "weight    {weight}")?;
    }
    writeln!(out, "threads   {threads}")?;
    if cfg!(debug_assertions) {
        writeln!(out, "This is a debug build: add --release to judge speed.")?;
    }
    let budgets = Vec::from_iter(options.budgets.iter().map(|&budget| match budget {
        Budget::Weight(weight) => weight,
        Budget::Percent(percent) => {
            (weight * u128::from(percent) / 100).try_into().unwrap_or(u64::MAX)
        }
    }));
    for &capacity in capacities {
        for &budget in given_or(&budgets, &[u64::MAX]) {
            let (title, bytes) = match (sizes.is_empty(), options.capacities.is_empty()) {
                (true, _) => (format!("capacity {capacity}"), ""),
                (false, true) => (format!("max weight {budget}"), "  byte hit ratio"),
                (false, false) => {
                    (format!("capacity {capacity}, max weight {budget}"), "  byte hit ratio")
                }
            };
            writeln!(out, "\n{title:<24} hit ratio{bytes}  M requests/s")?;
            for &policy in policies {
                let builder = Cache::builder().capacity(capacity.get()).policy(policy);
                let outcome = if sizes.is_empty() {
                    run::gentab(&trace, &builder.build(), threads)?
                } else {
                    let cache = builder.max_weight(budget).weigher(|_, &size| size).build();
                    run::gentab_sized((&trace, &sizes), &cache, threads)?
                };
                print_row(out, &format!("gentab {policy}"), &outcome)?;
            }
            let outcome = run::mutex_lru((&trace, &sizes), (capacity, budget), threads)?;
            print_row(out, "Mutex<LruCache>", &outcome)?;
        }
    }
    Ok(())
}

/// What the keys weigh together, each at its first size.
fn distinct_weight(trace: &Trace, sizes: &[u64]) -> u128 {
    let mut seen = vec![false; trace.distinct];
    let requests = trace.requests.iter().zip(sizes);
    let firsts = requests.filter(|&(&key, _)| !std::mem::replace(&mut seen[key as usize], true));
    firsts.map(|(_, &size)| u128::from(size)).sum()
}

fn given_or<'a, T>(given: &'a [T], default: &'a [T]) -> &'a [T] {
    if given.is_empty() { default } else { given }
}

fn print_row(out: &mut impl Write, name: &str, outcome: &Outcome) -> io::Result<()> {
    let Outcome { hit_percent, byte_hit_percent, million_requests_a_second: speed } = outcome;
    let bytes = byte_hit_percent.map_or(String::new(), |percent| format!(" {percent:>14.2}%"));
    writeln!(out, "  {name:<22} {hit_percent:>8.2}%{bytes} {speed:>13.2}")
}

/// The trace and, if it is `sized`, the size of each request. Otherwise a size is part of its key.
fn load(source: &Source, sized: bool) -> Result<(Trace, Vec<u64>), TraceError> {
    fn read(input: impl BufRead, sized: bool) -> Result<(Trace, Vec<u64>), TraceError> {
        if sized { Trace::read_sized(input) } else { Ok((Trace::read(input)?, Vec::new())) }
    }
    match source {
        Source::BuiltIn => Ok((zipf(1_000_000, 4_000_000), Vec::new())),
        Source::Stdin => read(io::stdin().lock(), sized),
        Source::File(path) => read(BufReader::new(File::open(path)?), sized),
    }
}

/// Draws a trace in which the `n`th most popular of `keys` keys has weight `1 / n`.
fn zipf(keys: usize, requests: usize) -> Trace {
    let mut total = 0.0;
    let cumulative: Vec<f64> = (1..=keys)
        .map(|rank| {
            total += 1.0 / rank as f64;
            total
        })
        .collect();
    let mut random = StdRng::seed_from_u64(1);
    let mut seen = vec![false; keys];
    let draw = |_| {
        let point = random.random_range(0.0..total);
        let key = cumulative.partition_point(|&sum| sum < point);
        seen[key] = true;
        key as u64
    };
    Trace {
        requests: (0..requests).map(draw).collect(),
        distinct: seen.iter().filter(|&&seen| seen).count(),
    }
}
