//! Memory over a long run with more threads than cores. `scripts/soak` runs it.

use std::hash::{BuildHasher, RandomState};
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use gentab::Cache;

const THREADS: usize = 16;
const CAPACITY: u64 = 100_000;
const PERIODS: u32 = 10;
/// How far the peak of the last three periods may be above that of the first five.
const DRIFT: f64 = 1.15;
/// The pinned reader lets go after this many writes.
const WRITES_UNDER_PIN: u64 = 500_000;

static MADE: AtomicU64 = AtomicU64::new(0);
static DROPPED: AtomicU64 = AtomicU64::new(0);

struct Value(Box<[u64; 128]>);

impl Value {
    fn new(key: u64) -> Self {
        MADE.fetch_add(1, Relaxed);
        Self(Box::new([key; 128]))
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        DROPPED.fetch_add(1, Relaxed);
    }
}

fn resident_mib() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").expect("this needs Linux's /proc");
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
    let kib = line.and_then(|line| line.trim_end_matches("kB").trim().parse::<f64>().ok());
    kib.expect("a VmRSS line") / 1024.0
}

/// Values that have left the cache and are not yet dropped.
fn garbage(cache: &Cache<u64, Value>) -> u64 {
    MADE.load(Relaxed).saturating_sub(DROPPED.load(Relaxed) + cache.len() as u64)
}

/// Reads with an insert on a miss, overwrites and removals, over four times the capacity.
fn work(cache: &Cache<u64, Value>, done: &AtomicBool) {
    let random = RandomState::new();
    for draw in (0_u64..).map(|call| random.hash_one(call)).take_while(|_| !done.load(Relaxed)) {
        let key = (draw >> 8) % (CAPACITY * 4);
        let hit = || cache.read(&key, |value| assert_eq!(value.0[127], key)).is_some();
        match draw % 16 {
            0 => drop(cache.remove(&key)),
            1..12 if hit() => {}
            _ => drop(cache.insert(key, Value::new(key))),
        }
    }
}

/// Prints a row for each period, and returns their peaks of resident memory.
fn watch(cache: &Cache<u64, Value>, duration: Duration) -> Vec<f64> {
    println!("| seconds | values written | peak resident MiB | peak garbage, values |");
    println!("|--:|--:|--:|--:|");
    let start = Instant::now();
    let watch_period = |period| {
        let (mut resident, mut most_garbage) = (0.0_f64, 0);
        while start.elapsed() < duration * period / PERIODS {
            thread::sleep(Duration::from_millis(20));
            resident = resident.max(resident_mib());
            most_garbage = most_garbage.max(garbage(cache));
        }
        let (seconds, written) = (start.elapsed().as_secs(), MADE.load(Relaxed));
        println!("| {seconds} | {written} | {resident:.0} | {most_garbage} |");
        resident
    };
    (1..=PERIODS).map(watch_period).collect()
}

fn stay_pinned(cache: &Cache<u64, Value>) {
    let wait_for_writes = || {
        let before = MADE.load(Relaxed);
        while MADE.load(Relaxed) < before + WRITES_UNDER_PIN {
            thread::sleep(Duration::from_millis(1));
        }
        let (written, kept) = (MADE.load(Relaxed) - before, garbage(cache));
        format!("{written} writes, {kept} values of garbage, {:.0} MiB resident", resident_mib())
    };
    let pinned = cache.pin();
    println!("with a reader pinned: {}", wait_for_writes());
    drop(pinned);
    println!("after it lets go:     {}", wait_for_writes());
}

fn main() -> ExitCode {
    let Some(Ok(seconds @ 1..)) = std::env::args().nth(1).map(|seconds| seconds.parse()) else {
        eprintln!("give the length of the run as a whole number of seconds, above zero");
        return ExitCode::FAILURE;
    };
    let (cache, done) = (Cache::new(CAPACITY as usize), AtomicBool::new(false));
    let peaks = thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| work(&cache, &done));
        }
        let peaks = watch(&cache, Duration::from_secs(seconds));
        stay_pinned(&cache);
        done.store(true, Relaxed);
        peaks
    });
    cache.reclaim();
    assert_eq!(garbage(&cache), 0, "`reclaim` left garbage at rest");
    let peak = |peaks: &[f64]| peaks.iter().copied().fold(0.0, f64::max);
    let drift = peak(&peaks[7..]) / peak(&peaks[..5]);
    println!("the peak of the last three periods is {drift:.2} times that of the first five");
    if drift <= DRIFT { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
