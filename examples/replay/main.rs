//! Replays a request log through gentab and through an LRU behind a mutex.
//!
//! ```text
//! cargo run --release --example replay
//! cargo run --release --example replay -- keys.txt --capacity 1000,10000 --policy all
//! ```

mod options;
mod run;
#[cfg(test)]
mod tests;
mod trace;

use std::error::Error;
use std::fs::File;
use std::io::{self, BufReader, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;

use gentab::{Cache, Policy};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use options::{HELP, Options, Source, UsageError};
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
    let trace = load(source).map_err(|error| format!("{source}: {error}"))?;
    let threads = match (options.threads, source) {
        (Some(threads), _) => threads.get(),
        (None, Source::BuiltIn) => {
            std::thread::available_parallelism().map_or(1, |n| n.get().min(8))
        }
        (None, _) => 1,
    };
    let tenth = [NonZeroUsize::new(trace.distinct / 10).unwrap_or(NonZeroUsize::MIN)];
    let capacities = given_or(&options.capacities, &tenth);
    let policies = given_or(&options.policies, &[Policy::Generational]);

    writeln!(out, "trace     {source}")?;
    writeln!(out, "requests  {}", trace.requests.len())?;
    writeln!(out, "keys      {}", trace.distinct)?;
    writeln!(out, "threads   {threads}")?;
    if cfg!(debug_assertions) {
        writeln!(out, "This is a debug build: add --release to judge speed.")?;
    }
    for &capacity in capacities {
        let title = format!("capacity {capacity}");
        writeln!(out, "\n{title:<24} hit ratio  M requests/s")?;
        for &policy in policies {
            let cache = Cache::builder().capacity(capacity.get()).policy(policy).build();
            print_row(out, &format!("gentab {policy}"), &run::gentab(&trace, &cache, threads)?)?;
        }
        let outcome = run::mutex_lru(&trace, capacity, threads)?;
        print_row(out, "Mutex<LruCache>", &outcome)?;
    }
    Ok(())
}

fn given_or<'a, T>(given: &'a [T], default: &'a [T]) -> &'a [T] {
    if given.is_empty() { default } else { given }
}

fn print_row(out: &mut impl Write, name: &str, outcome: &Outcome) -> io::Result<()> {
    writeln!(
        out,
        "  {name:<22} {:>8.2}% {:>13.2}",
        outcome.hit_percent, outcome.million_requests_a_second
    )
}

fn load(source: &Source) -> Result<Trace, TraceError> {
    match source {
        Source::BuiltIn => Ok(zipf(1_000_000, 4_000_000)),
        Source::Stdin => Trace::read(io::stdin().lock()),
        Source::File(path) => Trace::read(BufReader::new(File::open(path)?)),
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
