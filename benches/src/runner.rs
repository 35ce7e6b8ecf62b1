//! Drives one contender with one workload, on any number of threads.

use std::ops::Range;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use crate::{BATCH, Contender, Latencies, Load, Payload, Store, Workload};

/// Runs `work` on `threads` new threads, passing each its number, and returns the results.
pub fn on_threads<T: Send>(threads: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (work, start) = (&work, &Barrier::new(threads));
    thread::scope(|scope| {
        let spawn = |thread| {
            scope.spawn(move || {
                start.wait();
                work(thread)
            })
        };
        let workers: Vec<_> = (0..threads).map(spawn).collect();
        let results = workers.into_iter().map(|worker| worker.join());
        results.map(|r| r.expect("a worker panicked")).collect()
    })
}

/// The share of a batch's time that lies in `window`.
///
/// Behind a contended lock one batch can outlast a window. Counting only whole batches would
/// understate such a contender, down to nothing.
fn share_within(batch: Range<Instant>, window: Range<Instant>) -> f64 {
    let inside = batch.end.min(window.end).saturating_duration_since(batch.start.max(window.start));
    if inside.is_zero() { 0.0 } else { inside.div_duration_f64(batch.end - batch.start) }
}

/// What one timed round measured.
#[derive(Clone, Copy)]
pub struct Throughput {
    /// Millions of operations a second, over all threads. A get and the insert after its miss
    /// are one operation.
    pub mops: f64,
    /// The percentage of operations that missed.
    pub miss_percent: f64,
}

/// A prepared store, and how far its threads have come in the workload.
pub struct Runner<'a, P: Payload> {
    store: Box<dyn Store<P>>,
    workload: &'a Workload<P>,
    /// Batches so far, by thread. A round goes on from here, so that churn never repeats a key.
    progress: Vec<usize>,
}

/// One thread's place in the workload.
struct Worker<'a, P: Payload> {
    store: &'a dyn Store<P>,
    workload: &'a Workload<P>,
    thread: usize,
    threads: usize,
    batch: usize,
}

impl<'a, P: Payload> Worker<'a, P> {
    fn next_keys(&mut self) -> &'a [P::Key] {
        self.batch += 1;
        self.workload.keys(self.thread, self.threads, self.batch)
    }

    /// Runs the next batch, and returns its count of misses.
    fn step(&mut self) -> usize {
        match self.workload.load {
            Load::Read | Load::Hot => self.store.read(self.next_keys()),
            Load::Update => self.store.update(self.next_keys()),
            Load::Aside => self.store.aside(self.next_keys()),
            Load::Churn => {
                let first = ((self.thread as u64 + 1) << 44) + (self.batch * BATCH) as u64;
                self.batch += 1;
                self.store.churn(first..first + BATCH as u64);
                0
            }
        }
    }
}

impl<'a, P: Payload> Runner<'a, P> {
    /// Builds the contender's store and fills it.
    pub fn new(contender: &Contender, workload: &'a Workload<P>) -> Self {
        let store = contender.build(workload.capacity);
        workload.prepare(&*store);
        Self { store, workload, progress: Vec::new() }
    }

    fn run<T: Send>(
        &mut self,
        threads: usize,
        work: impl Fn(&mut Worker<'_, P>) -> T + Sync,
    ) -> Vec<T> {
        self.progress.resize(threads.max(self.progress.len()), 0);
        let results = on_threads(threads, |thread| {
            let mut worker = Worker {
                store: &*self.store,
                workload: self.workload,
                thread,
                threads,
                batch: self.progress[thread],
            };
            (work(&mut worker), worker.batch)
        });
        let (results, progress): (_, Vec<_>) = results.into_iter().unzip();
        self.progress[..threads].copy_from_slice(&progress);
        results
    }

    /// Counts the operations within `window` of wall-clock time.
    ///
    /// An uncounted quarter of a window comes first, in which the threads spread over the cores
    /// and the CPU's caches forget the previous contender.
    pub fn throughput(&mut self, threads: usize, window: Duration) -> Throughput {
        let opens = Instant::now() + window / 4;
        let closes = opens + window;
        let counts = self.run(threads, |worker| {
            let (mut operations, mut misses) = (0.0, 0.0);
            let mut start = Instant::now();
            while start < closes {
                let missed = worker.step();
                let end = Instant::now();
                let share = share_within(start..end, opens..closes);
                operations += share * BATCH as f64;
                misses += share * missed as f64;
                start = end;
            }
            (operations, misses)
        });
        let operations: f64 = counts.iter().map(|count| count.0).sum();
        let misses: f64 = counts.iter().map(|count| count.1).sum();
        Throughput {
            mops: operations / window.as_secs_f64() / 1e6,
            miss_percent: 100.0 * misses / operations.max(1.0),
        }
    }

    /// Runs `batches` batches on each thread, and returns the time from first start to last end.
    pub fn time_batches(&mut self, threads: usize, batches: u64) -> Duration {
        let spans = self.run(threads, |worker| {
            let start = Instant::now();
            for _ in 0..batches {
                worker.step();
            }
            (start, Instant::now())
        });
        let whole = spans.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        whole.map_or(Duration::ZERO, |(start, end)| end - start)
    }

    /// Times every get for `window`, while each fourth call overwrites.
    pub fn read_latencies(&mut self, threads: usize, window: Duration) -> Latencies {
        let end = Instant::now() + window;
        Latencies::merge(self.run(threads, |worker| {
            let mut reads = Latencies::default();
            while Instant::now() < end {
                worker.store.timed_update(worker.next_keys(), &mut reads);
            }
            reads
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_counts_for_its_part_in_the_window() {
        let zero = Instant::now();
        let at = |seconds| zero + Duration::from_secs(seconds);
        let share = |start, end| share_within(at(start)..at(end), at(10)..at(20));
        let shares = [share(0, 5), share(8, 12), share(12, 13), share(19, 23), share(0, 100)];
        assert_eq!(shares, [0.0, 0.5, 1.0, 0.25, 0.1]);
    }
}
