//! `Serialize` and `Deserialize` for `Table`.
