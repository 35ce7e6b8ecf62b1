//! An immutable LRU.
