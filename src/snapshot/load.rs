//! Checks a snapshot from end to end, and only then puts it into a table or a cache.

use std::fs::File;
use std::hash::{BuildHasher, Hash};
use std::io::{self, Read, Seek};
use std::path::Path;

use serde::de::DeserializeOwned;

use super::record::{Deadlines, Decoders, Marks, Record, RecordReader, Types, unix_nanos};
use super::{LoadOptions, LoadReport, SnapshotError, SnapshotErrorKind};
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
    Stream(Option<Box<dyn Read + 'a>>, Vec<u8>),
}

impl<'a> Source<'a> {
    pub(super) fn open(path: &Path) -> Result<Self, SnapshotError> {
        let mut file = File::open(path)?;
        // A pipe can be read only once.
        Ok(if file.rewind().is_ok() { Self::File(file) } else { Self::stream(file) })
    }

    pub(super) fn stream(input: impl Read + 'a) -> Self {
        Self::Stream(Some(Box::new(input)), Vec::new())
    }
}

/// Keeps a copy of what it reads.
struct Recorder<'a>(Box<dyn Read + 'a>, &'a mut Vec<u8>);

impl Read for Recorder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        self.1.extend_from_slice(&buffer[..read]);
        Ok(read)
    }
}

pub(super) struct Passes<'a> {
    source: Source<'a>,
    types: &'a Types,
    options: LoadOptions,
    /// Fixed, so that all passes agree on what has expired.
    loaded_at: u64,
}

type Visit<'a> = dyn FnMut(&Decoders, &Record<'_>) -> Result<(), SnapshotError> + 'a;

impl Passes<'_> {
    /// Runs `load` on the passes over `source`.
    pub(super) fn over(
        source: Source<'_>,
        types: &Types,
        options: LoadOptions,
        load: &dyn Fn(Passes<'_>) -> Result<LoadReport, SnapshotError>,
    ) -> Result<LoadReport, SnapshotError> {
        types.run(Box::new(|| load(Passes { source, types, options, loaded_at: unix_nanos() })))
    }

    /// Visits each unexpired record, with its deadlines counted from the start of the load. Returns the
    /// number of expired ones.
    fn records(&mut self, visit: &mut Visit<'_>) -> Result<usize, SnapshotError> {
        let input: Box<dyn Read> = match &mut self.source {
            Source::File(file) => {
                file.rewind()?;
                Box::new(file)
            }
            Source::Stream(input, copy) => match input.take() {
                Some(input) => Box::new(Recorder(input, copy)),
                None => Box::new(&copy[..]),
            },
        };
        let (reader, decoders) = RecordReader::new(input, self.types, self.options)?;
        // A wall clock that was set back must not lengthen lives.
        let downtime = self.loaded_at.saturating_sub(reader.saved_at);
        let mut expired = 0;
        reader.for_each(|mut record: Record<'_>| {
            let lifetime = &mut record.marks.lifetime;
            *lifetime = lifetime.map(|deadlines| deadlines.less(downtime));
            if lifetime.and_then(Deadlines::earliest) != Some(0) {
                return visit(&decoders, &record);
            }
            expired += 1;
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

    /// [`records`](Self::records), which decodes those that are `wanted`.
    fn run<K: DeserializeOwned, V: DeserializeOwned>(
        &mut self,
        wanted: impl Fn(Marks) -> bool,
        mut visit: impl FnMut(K, V, Marks),
    ) -> Result<usize, SnapshotError> {
        self.records(&mut |decoders, record| {
            if wanted(record.marks) {
                let (key, value) = decoders.decode(record)?;
                visit(key, value, record.marks);
            }
            Ok(())
        })
    }

    /// [`run`](Self::run) for a visitor that writes to `store`.
    fn run_into<K: DeserializeOwned + Hash + Eq, V: DeserializeOwned>(
        &mut self,
        store: &impl Store<Key = K>,
        wanted: impl Fn(Marks) -> bool,
        mut insert: impl FnMut(K, V, Marks),
    ) -> Result<(), SnapshotError> {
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
    mut passes: Passes<'_>,
) -> Result<LoadReport, SnapshotError>
where
    K: DeserializeOwned + Hash + Eq,
    V: DeserializeOwned,
    S: BuildHasher,
{
    let (mut loaded, mut mortal) = (0, false);
    let expired = passes.run(
        |_| true,
        |_: K, _: V, marks| {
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
    mut passes: Passes<'_>,
) -> Result<LoadReport, SnapshotError>
where
    K: DeserializeOwned + Hash + Eq,
    V: DeserializeOwned,
    S: BuildHasher,
{
    let core = cache.store();
    let weigh = |key: &K, value: &V| core.hooks.weigher.as_ref().map_or(0, |it| it(key, value));
    let limits = Room { entries: cache.capacity(), weight: cache.max_weight() };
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
