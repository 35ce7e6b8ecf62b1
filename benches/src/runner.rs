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

/// One thread's place in a workload.
#[derive(Clone, Copy)]
pub struct Place {
    pub(crate) thread: usize,
    pub(crate) threads: usize,
    /// How many batches the thread has run.
    pub(crate) batch: usize,
}

impl Place {
    /// Which of `batches` drawn batches is due, and how often the thread has had it before.
    ///
    /// Each thread cycles over its own part. On a shared cycle one would catch up with another
    /// and hit on all that the other had just inserted.
    pub(crate) fn among(self, batches: usize) -> (usize, usize) {
        let part = (batches / self.threads).max(1);
        ((self.thread * part + self.batch % part) % batches, self.batch / part)
    }

    /// The batch of `keys` that is due.
    pub(crate) fn batch_of<K>(self, keys: &[K]) -> &[K] {
        &keys[self.among(keys.len() / BATCH).0 * BATCH..][..BATCH]
    }

    fn advance(&mut self) -> Self {
        self.batch += 1;
        Self { batch: self.batch - 1, ..*self }
    }
}

/// A prepared store with the calls to make on it.
pub trait Job: Sync {
    /// Makes the [`BATCH`] calls that are due at `place`, and returns how many missed.
    fn step(&self, place: Place) -> usize;
}

/// A contender's store under one of the five loads.
pub struct Loaded<'a, P: Payload> {
    store: Box<dyn Store<P>>,
    workload: &'a Workload<P>,
}

impl<P: Payload> Job for Loaded<'_, P> {
    fn step(&self, place: Place) -> usize {
        let keys = || self.workload.keys(place);
        match self.workload.load {
            Load::Read | Load::Hot => self.store.read(keys()),
            Load::Update => self.store.update(keys()),
            Load::Aside => self.store.aside(keys()),
            Load::Churn => {
                let first = ((place.thread as u64 + 1) << 44) + (place.batch * BATCH) as u64;
                self.store.churn(first..first + BATCH as u64);
                0
            }
        }
    }
}

/// A job, and how far its threads have come in it.
pub struct Runner<J> {
    job: J,
    /// Batches so far, by thread. A round goes on from here, so that churn never repeats a key.
    progress: Vec<usize>,
}

impl<J: Job> Runner<J> {
    pub(crate) fn of(job: J) -> Self {
        Self { job, progress: Vec::new() }
    }

    fn run<T: Send>(
        &mut self,
        threads: usize,
        work: impl Fn(&J, &mut Place) -> T + Sync,
    ) -> Vec<T> {
        self.progress.resize(threads.max(self.progress.len()), 0);
        let results = on_threads(threads, |thread| {
            let mut place = Place { thread, threads, batch: self.progress[thread] };
            (work(&self.job, &mut place), place.batch)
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
        let counts = self.run(threads, |job, place| {
            let (mut operations, mut misses) = (0.0, 0.0);
            let mut start = Instant::now();
            while start < closes {
                let missed = job.step(place.advance());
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
        let spans = self.run(threads, |job, place| {
            let start = Instant::now();
            for _ in 0..batches {
                job.step(place.advance());
            }
            (start, Instant::now())
        });
        let whole = spans.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        whole.map_or(Duration::ZERO, |(start, end)| end - start)
    }
}

impl<'a, P: Payload> Runner<Loaded<'a, P>> {
    /// Builds the contender's store and fills it.
    pub fn new(contender: &Contender, workload: &'a Workload<P>) -> Self {
        let store = contender.build(workload.capacity);
        workload.prepare(&*store);
        Self::of(Loaded { store, workload })
    }

    /// Times every get for `window`, while each fourth call overwrites.
    pub fn read_latencies(&mut self, threads: usize, window: Duration) -> Latencies {
        let end = Instant::now() + window;
        Latencies::merge(self.run(threads, |job, place| {
            let mut reads = Latencies::default();
            while Instant::now() < end {
                job.store.timed_update(job.workload.keys(place.advance()), &mut reads);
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
