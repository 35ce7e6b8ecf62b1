//! Checks a snapshot from end to end, and only then puts it into a table or a cache.

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::io::{self, Read, Seek};
use std::path::Path;

use serde::de::DeserializeOwned;

use super::record::{Deadlines, Marks, Record, RecordReader, Types, unix_nanos};
use super::{LoadReport, SnapshotError, SnapshotErrorKind};
use crate::cache::Life;
use crate::expiry::{Lifetime, NEVER};
use crate::store::Store;
use crate::{Cache, Table};

/// Entries whose places in the table are fetched from memory together.
const BATCH: usize = 32;

/// A snapshot that can be read more than once.
pub(super) enum Source<'a> {
    /// Stays open, so a save that replaces the file meanwhile does not show.
    File(File),
    /// A stream until its first pass is over, and the bytes that it gave.
    Stream(Option<&'a mut dyn Read>, Vec<u8>),
}

impl<'a> Source<'a> {
    pub(super) fn open(path: &Path) -> Result<Self, SnapshotError> {
        Ok(Self::File(File::open(path)?))
    }

    pub(super) fn stream(input: &'a mut dyn Read) -> Self {
        Self::Stream(Some(input), Vec::new())
    }
}

/// Keeps a copy of what it reads.
struct Recorder<'a>(&'a mut dyn Read, &'a mut Vec<u8>);

impl Read for Recorder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        self.1.extend_from_slice(&buffer[..read]);
        Ok(read)
    }
}

struct Passes<'a, K, V> {
    source: Source<'a>,
    types: Types<K, V>,
    /// Fixed, so that all passes agree on what has expired.
    loaded_at: u64,
}

impl<'a, K: DeserializeOwned, V: DeserializeOwned> Passes<'a, K, V> {
    fn new(source: Source<'a>) -> Self {
        Self { source, types: Types::new(), loaded_at: unix_nanos() }
    }

    /// Visits each unexpired entry that is `wanted`, with its deadlines counted from the start of the
    /// load. Returns the number of expired ones.
    fn run(
        &mut self,
        wanted: impl Fn(Marks) -> bool,
        mut visit: impl FnMut(K, V, Marks),
    ) -> Result<usize, SnapshotError> {
        let input: &mut dyn Read = match &mut self.source {
            Source::File(file) => {
                file.rewind()?;
                file
            }
            Source::Stream(input, copy) => match input.take() {
                Some(input) => &mut Recorder(input, copy),
                None => &mut &copy[..],
            },
        };
        let reader = RecordReader::new(input, &self.types)?;
        // A wall clock that was set back must not lengthen lives.
        let downtime = self.loaded_at.saturating_sub(reader.saved_at);
        let mut expired = 0;
        reader.for_each(|record: Record<'_>| {
            let mut marks = record.marks;
            marks.lifetime = marks.lifetime.map(|deadlines| deadlines.less(downtime));
            if marks.lifetime.and_then(Deadlines::earliest) == Some(0) {
                expired += 1;
            } else if wanted(marks) {
                let (key, value) = self.types.decode(&record)?;
                visit(key, value, marks);
            }
            Ok(())
        })?;
        if let Source::File(file) = &mut self.source {
            let end = file.stream_position()?;
            if file.read(&mut [0])? > 0 {
                return Err(SnapshotError::corrupted(end, "bytes follow the end marker"));
            }
        }
        Ok(expired)
    }

    /// [`run`](Self::run) for a visitor that writes to `store`.
    fn run_into(
        &mut self,
        store: &impl Store<Key = K>,
        wanted: impl Fn(Marks) -> bool,
        mut insert: impl FnMut(K, V, Marks),
    ) -> Result<(), SnapshotError>
    where
        K: Hash + Eq,
    {
        let mut flush = |batch: &mut Vec<(K, V, Marks)>| {
            let engine = store.engine();
            let call = engine.enter();
            batch.iter().for_each(|(key, ..)| call.prefetch(engine.hash(key)));
            drop(call);
            batch.drain(..).for_each(|(key, value, marks)| insert(key, value, marks));
        };
        let mut batch = Vec::with_capacity(BATCH);
        self.run(wanted, |key, value, marks| {
            batch.push((key, value, marks));
            if batch.len() == BATCH {
                flush(&mut batch);
            }
        })?;
        flush(&mut batch);
        Ok(())
    }
}

pub(super) fn table<K, V, S>(
    table: &Table<K, V, S>,
    source: Source<'_>,
) -> Result<LoadReport, SnapshotError>
where
    K: DeserializeOwned + Hash + Eq,
    V: DeserializeOwned,
    S: BuildHasher,
{
    let mut passes = Passes::<K, V>::new(source);
    let (mut loaded, mut mortal) = (0, false);
    let expired = passes.run(
        |_| true,
        |_, _, marks| {
            loaded += 1;
            mortal |= marks.lifetime.and_then(Deadlines::earliest).is_some();
        },
    )?;
    if mortal {
        return Err(SnapshotError::new(SnapshotErrorKind::HasDeadlines));
    }
    passes.run_into(
        table.store(),
        |_| true,
        |key, value, _| {
            table.insert(key, value);
        },
    )?;
    Ok(LoadReport { loaded, expired, skipped: 0 })
}

/// A number of entries and their weight.
#[derive(Clone, Copy, Default)]
struct Room {
    entries: usize,
    weight: u64,
}

impl Room {
    fn less(self, used: Self) -> Self {
        Self {
            entries: self.entries.saturating_sub(used.entries),
            weight: self.weight.saturating_sub(used.weight),
        }
    }

    /// Sets room aside for one entry, if there is enough.
    fn take(&mut self, weight: u64) -> bool {
        let fits = self.entries > 0 && weight <= self.weight;
        if fits {
            *self = self.less(Self { entries: 1, weight });
        }
        fits
    }
}

/// The entries that were recent have the first claim on the cache's limits, and the stale ones get
/// what is then free. Those go in first, so that an ordered policy takes them for the older ones.
pub(super) fn cache<K, V, S>(
    cache: &Cache<K, V, S>,
    source: Source<'_>,
) -> Result<LoadReport, SnapshotError>
where
    K: DeserializeOwned + Hash + Eq,
    V: DeserializeOwned,
    S: BuildHasher,
{
    let core = cache.store();
    let weigh = |key: &K, value: &V| core.hooks.weigher.as_ref().map_or(0, |it| it(key, value));
    let limits = Room { entries: cache.capacity(), weight: cache.max_weight() };
    let mut passes = Passes::<K, V>::new(source);
    let start = core.features.time.now().get();

    let (mut live, mut stale, mut for_stale) = (0_usize, 0, limits);
    let expired = passes.run(
        |_| true,
        |key, value, marks| {
            live += 1;
            if marks.recent {
                for_stale.take(weigh(&key, &value));
            } else {
                stale += 1;
            }
        },
    )?;
    let for_stale = for_stale.less(Room { entries: cache.len(), weight: cache.weight() });

    let mut loaded = 0;
    for (recent, count, mut room) in [(false, stale, for_stale), (true, live - stale, limits)] {
        if count == 0 {
            continue;
        }
        let occupied = !cache.is_empty();
        let admit = |key: K, value: V, marks: Marks| {
            if room.take(weigh(&key, &value)) || (occupied && cache.contains_key(&key)) {
                match marks.lifetime {
                    Some(deadlines) => {
                        let life = Life::Restored(lifetime(deadlines, start));
                        core.insert((key, value), true, || life)
                    }
                    None => cache.insert(key, value),
                };
                loaded += 1;
            }
        };
        passes.run_into(core, |marks| marks.recent == recent, admit)?;
    }
    Ok(LoadReport { loaded, expired, skipped: live.saturating_sub(loaded) })
}

/// `deadlines` on a cache's clock, which showed `start` at the moment that they count from.
fn lifetime(deadlines: Deadlines, start: u64) -> Option<Lifetime> {
    Some(Lifetime {
        deadline: start.saturating_add(deadlines.earliest()?),
        limit: deadlines.deadline.map_or(NEVER, |limit| start.saturating_add(limit)),
        idle: deadlines.idle.map_or(NEVER, |(idle, _)| idle),
    })
}
