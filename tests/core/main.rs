//! `Table` and the generational `Cache`, through their public calls.

mod api;
mod capacity;
mod identity;
mod rule;
mod support;
mod table_model;
mod walks;
