//! Named caches and their configuration.
