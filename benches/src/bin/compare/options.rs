//! The options that every command shares. Each replaces a default of the command.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use gentab_benches::service::{ROWS, Row};
use gentab_benches::{Contender, Load};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Keys {
    /// u64 keys and values.
    U64,
    /// String keys and Arc<[u8]> values.
    String,
}

#[derive(clap::Args)]
pub struct Options {
    /// Contenders; ratios are of the first to each other. An unknown name lists them all.
    #[arg(short, long, global = true, value_delimiter = ',')]
    contenders: Vec<Contender>,
    /// Loads.
    #[arg(short, long, global = true, value_delimiter = ',')]
    loads: Vec<Load>,
    /// Rows of `service`. An unknown name lists them all.
    #[arg(long, global = true, value_delimiter = ',')]
    rows: Vec<Row>,
    /// Leave moka and papaya out of `service`, which saves most of its time.
    #[arg(short, long, global = true)]
    pub peer_only: bool,
    /// Thread counts.
    #[arg(short, long, global = true, value_delimiter = ',')]
    threads: Vec<NonZeroUsize>,
    /// Rounds, in each of which every contender has one turn [default: 9; fewer where one is long]
    #[arg(short, long, global = true)]
    rounds: Option<NonZeroUsize>,
    /// Milliseconds that a turn lasts [default: 25, or 80 with more threads than cores]
    #[arg(short, long, global = true)]
    millis: Option<NonZeroU64>,
    /// Entries that a cache holds, or that a map grows to.
    #[arg(short = 'n', long, global = true)]
    capacity: Option<NonZeroUsize>,
    /// Key and value types.
    #[arg(short, long, global = true)]
    pub keys: Option<Keys>,
    /// Draw the charts into this folder.
    #[arg(long, global = true, value_name = "FOLDER")]
    pub charts: Option<PathBuf>,
}

fn given_or<T>(given: impl IntoIterator<Item = T>, default: Vec<T>) -> Vec<T> {
    let given: Vec<T> = given.into_iter().collect();
    if given.is_empty() { default } else { given }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

impl Options {
    pub fn contenders(&self, default: &[&str]) -> Vec<Contender> {
        given_or(self.contenders.clone(), Contender::list(default))
    }

    pub fn loads(&self, default: &[Load]) -> Vec<Load> {
        given_or(self.loads.clone(), default.to_vec())
    }

    pub fn rows(&self) -> Vec<Row> {
        given_or(self.rows.clone(), ROWS.to_vec())
    }

    pub fn threads(&self, default: &[usize]) -> Vec<usize> {
        given_or(self.threads.iter().map(|n| n.get()), default.to_vec())
    }

    pub fn rounds(&self, default: usize) -> usize {
        self.rounds.map_or(default, NonZeroUsize::get)
    }

    pub fn capacity(&self, default: usize) -> usize {
        self.capacity.map_or(default, NonZeroUsize::get)
    }

    /// How long a turn lasts. Threads that share a core each need several time slices.
    pub fn window(&self, threads: usize) -> Duration {
        let default = if threads > cores() { 80 } else { 25 };
        Duration::from_millis(self.millis.map_or(default, NonZeroU64::get))
    }
}
