//! Single-file snapshots of a [`Table`] or a [`Cache`], like `ets:tab2file` and `ets:file2tab`.
//!
//! ```
//! use gentab::Cache;
//!
//! # let directory = tempfile::tempdir()?;
//! # let path = directory.path().join("users.gentab");
//! let users = Cache::new(1000);
//! users.insert(7_u64, String::from("Ada"));
//! users.save(&path)?;
//!
//! let restarted = Cache::<u64, String>::new(1000);
//! restarted.load(&path)?;
//! assert_eq!(restarted.get(&7).as_deref(), Some("Ada"));
//! assert!(Cache::<i64, String>::new(1000).load(&path).is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `docs/snapshots.md` says how types are told apart, and specifies the format.

mod codec;
mod digest;
mod error;
mod frame;
mod load;
mod record;
mod replace;
mod save;
mod shape;

use std::hash::{BuildHasher, Hash};
use std::io::{Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use self::error::{Part, SnapshotError, SnapshotErrorKind};
use self::load::Source;
use crate::{Cache, Table};

/// What became of a snapshot's entries in a load.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LoadReport {
    /// Entries that were inserted.
    pub loaded: usize,
    /// Entries whose deadline had passed.
    pub expired: usize,
    /// Entries for which the cache had no room.
    pub skipped: usize,
}

macro_rules! snapshot_api {
    ($name:ident, $kind:ident, $on_load:literal) => {
        impl<K, V, S> $name<K, V, S>
        where
            K: DeserializeOwned + Hash + Eq,
            V: DeserializeOwned,
            S: BuildHasher,
        {
            /// Writes a [snapshot](crate::snapshot) to `path`, and returns its number of entries.
            ///
            /// Other threads may go on writing: the file holds each key that is present throughout
            /// exactly once. It is written beside `path`, synced and renamed, so a crash or a full
            /// disk leaves the previous snapshot whole. Saving is not a use of the entries.
            ///
            /// # Errors
            /// If the file cannot be written, or an entry would not load again.
            #[doc(alias = "tab2file")]
            pub fn save(&self, path: impl AsRef<Path>) -> Result<usize, SnapshotError>
            where
                K: Serialize,
                V: Serialize,
            {
                let path = path.as_ref();
                replace::replace_file(path, |file| self.save_to(file)).map_err(|e| e.at(path))
            }

            /// [`save`](Self::save) to any writer. It writes large blocks, and flushes at the end.
            ///
            /// # Errors
            /// If `output` fails, or an entry would not load again. What was written by then has no
            /// end marker.
            pub fn save_to(&self, mut output: impl Write) -> Result<usize, SnapshotError>
            where
                K: Serialize,
                V: Serialize,
            {
                save::$kind(self, &mut output)
            }

            /// Inserts the entries of the [snapshot](crate::snapshot) at `path`, over any of the same
            /// key. The whole file is checked first, in constant memory.
            ///
            #[doc = $on_load]
            ///
            /// # Errors
            /// If the file is unreadable, truncated, corrupted, foreign, newer or of other types.
            /// Nothing is inserted then, unless a file that passed the check fails to read again.
            #[doc(alias = "file2tab")]
            pub fn load(&self, path: impl AsRef<Path>) -> Result<LoadReport, SnapshotError> {
                let path = path.as_ref();
                Source::open(path).and_then(|file| load::$kind(self, file)).map_err(|e| e.at(path))
            }

            /// [`load`](Self::load) from any reader, which is read up to the end marker and no
            /// further. The snapshot's bytes are held in memory until the call returns.
            ///
            /// # Errors
            /// As for `load`. Nothing is inserted then.
            pub fn load_from(&self, mut input: impl Read) -> Result<LoadReport, SnapshotError> {
                load::$kind(self, Source::stream(&mut input))
            }
        }
    };
}

snapshot_api!(
    Table,
    table,
    "A cache's snapshot is refused if it has entries that are yet to expire."
);
snapshot_api!(
    Cache,
    cache,
    "Deadlines are kept, and the time since the save counts against them. If not everything fits, \
     the entries that were recent are preferred."
);
