//! Criterion benchmarks of the five loads on 1, 2 and 8 threads.
//!
//! Names are `cache/LOAD/CONTENDER/THREADS` and `table/LOAD/CONTENDER/THREADS`, so
//! `cargo bench -- cache/read/gentab/2` in this package runs one.

use std::cell::LazyCell;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
use gentab_benches::{BATCH, CACHES, CAPACITY, Contender, Integers, Load, MAPS, Runner, Workload};

fn bench(criterion: &mut Criterion, family: &str, names: &[&str], load: Load) {
    let mut group = criterion.benchmark_group(format!("{family}/{load}"));
    // Equal, long samples: a short one on eight threads would end within one time slice.
    group.sampling_mode(SamplingMode::Flat);
    // Lazy, so that a benchmark which the filter skips costs nothing.
    let workload = LazyCell::new(|| Workload::<Integers>::new(load, CAPACITY));
    for contender in Contender::list(names).iter().filter(|c| c.runs(load)) {
        let mut runner = None;
        for threads in [1, 2, 8] {
            group.throughput(Throughput::Elements((threads * BATCH) as u64));
            group.bench_function(BenchmarkId::new(contender.to_string(), threads), |b| {
                let runner = runner.get_or_insert_with(|| Runner::new(contender, &workload));
                b.iter_custom(|batches| runner.time_batches(threads, batches));
            });
        }
    }
}

fn main() {
    let mut criterion = Criterion::default()
        .sample_size(10)
        .warm_up_time(Duration::from_millis(300))
        .measurement_time(Duration::from_secs(1))
        .configure_from_args();
    for (family, names) in [("cache", CACHES), ("table", MAPS)] {
        for load in Load::ALL {
            bench(&mut criterion, family, names, load);
        }
    }
    criterion.final_summary();
}
