//! Walks a table or a cache into a snapshot.

use std::cell::RefCell;
use std::hash::{BuildHasher, Hash};
use std::io::Write;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::codec::{Encoding, Savable};
use super::digest::Digest;
use super::probe::Samples;
use super::record::{Deadlines, Marks, RecordWriter, Types, unix_nanos};
use super::{SaveOptions, SaveReport, SnapshotError};
use crate::engine::Entry;
use crate::engine::prefetch_at;
use crate::expiry::{Lifetime, NEVER};
use crate::store::{Store, Usage};
use crate::{Cache, Expiry, Table};

/// A page is encoded in one call and written after it, so that a slow writer holds up no
/// reclamation. It spans more lines of the table while it stays below this many bytes.
const PAGE_BYTES: usize = 16 << 10;
const MAX_PAGE_LINES: usize = 64;

const SAMPLED_ENTRIES: usize = 256;

pub(super) fn table<K, V, S>(
    table: &Table<K, V, S>,
    output: &mut dyn Write,
    options: SaveOptions,
) -> Result<SaveReport, SnapshotError>
where
    K: Serialize + DeserializeOwned + Hash + Eq,
    V: Serialize + DeserializeOwned,
    S: BuildHasher,
{
    walk(table.store(), output, options, &|_| Marks { recent: true, lifetime: None })
}

pub(super) fn cache<K, V, S>(
    cache: &Cache<K, V, S>,
    output: &mut dyn Write,
    options: SaveOptions,
) -> Result<SaveReport, SnapshotError>
where
    K: Serialize + DeserializeOwned + Hash + Eq,
    V: Serialize + DeserializeOwned,
    S: BuildHasher,
{
    let core = cache.store();
    let start = core.features.time.now().get();
    let after_start = |time: u64| time.saturating_sub(start);
    // Where entries expire by default, one without a lifetime was exempted on purpose.
    let exempt = (core.features.expiry != Expiry::NEVER).then(Deadlines::default);
    walk(core, output, options, &|entry| {
        let own =
            Lifetime::of(entry.glimpse()).map(|Lifetime { deadline, limit, idle }| Deadlines {
                deadline: (limit != NEVER).then(|| after_start(limit)),
                idle: (idle != NEVER).then(|| (idle, after_start(deadline))),
            });
        Marks { recent: core.is_recent(&entry), lifetime: own.or(exempt) }
    })
}

fn walk<T: Store>(
    store: &T,
    output: &mut dyn Write,
    options: SaveOptions,
    marks: &dyn Fn(Entry<'_>) -> Marks,
) -> Result<SaveReport, SnapshotError>
where
    T::Key: Serialize + DeserializeOwned,
    T::Value: Serialize + DeserializeOwned,
{
    let page = |hash, lines, visit: &mut Visit<'_>| {
        let call = store.engine().enter();
        let mut page = Vec::with_capacity(8 * lines);
        let next = call.scan(hash, lines, |entry| page.push(entry));
        page.iter().for_each(|entry| prefetch_at(entry.address(), false));
        for (entry, value) in page.into_iter().filter_map(|it| store.hold(it, Usage::Untouched)) {
            visit(store.engine().key(&entry), &*value, marks(entry))?;
        }
        Ok(next)
    };
    let types = Types::of::<T::Key, T::Value>();
    types.run(Box::new(|| write(output, &types, options, &page)))
}

type Visit<'a> = dyn FnMut(&dyn Savable, &dyn Savable, Marks) -> Result<(), SnapshotError> + 'a;

/// Visits the entries of so many lines from a hash on, and returns the hash that follows them.
type Page<'a> = dyn Fn(u64, usize, &mut Visit<'_>) -> Result<Option<u64>, SnapshotError> + 'a;

/// Real elements of tuples from the first entries, which let a probe see what follows them.
fn samples(page: &Page<'_>) -> Result<Samples, SnapshotError> {
    let (mut digest, mut bytes, mut from, mut entries) =
        (Digest::default(), Vec::new(), Some(0), 0);
    digest.samples = Some(RefCell::default());
    while let Some(hash) = from.filter(|_| entries < SAMPLED_ENTRIES) {
        from = page(hash, 1, &mut |key, value, _| {
            // One that cannot be written is reported when its turn comes.
            let _ = [key, value].map(|part| part.write(Encoding::Postcard, &mut bytes, &digest));
            bytes.clear();
            entries += 1;
            Ok(())
        })?;
    }
    Ok(digest.samples.unwrap_or_default().take())
}

fn write(
    output: &mut dyn Write,
    types: &Types,
    options: SaveOptions,
    page: &Page<'_>,
) -> Result<SaveReport, SnapshotError> {
    let samples = if types.are_complete() { Samples::new() } else { samples(page)? };
    let better = (!samples.is_empty()).then(|| types.with_samples(&samples));
    let mut writer = RecordWriter::new(output, better.as_ref().unwrap_or(types), unix_nanos())?;
    let (mut from, mut lines, mut skipped, mut first_error) = (Some(0), 1, 0, None);
    while let Some(hash) = from {
        let mut bytes = 0;
        from = page(hash, lines, &mut |key, value, marks| {
            match writer.push(key, value, marks) {
                Ok(size) => bytes += size,
                Err(error) if options.skip_unsavable => {
                    skipped += 1;
                    first_error.get_or_insert(error);
                }
                Err(error) => return Err(error),
            }
            Ok(())
        })?;
        writer.drain()?;
        lines = if bytes < PAGE_BYTES { MAX_PAGE_LINES.min(lines + 1) } else { lines.div_ceil(4) };
    }
    Ok(SaveReport { saved: writer.finish()?, skipped, first_error })
}
