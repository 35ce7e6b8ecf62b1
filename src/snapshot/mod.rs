//! Single-file snapshots.
