//! Rounds, medians and Markdown tables.

use std::time::{Duration, Instant};

use gentab_benches::on_threads;

use crate::options::cores;

/// The order of `contenders` turns in a round. It rotates, so that none always goes first.
pub fn turns(round: usize, contenders: usize) -> impl Iterator<Item = usize> {
    (0..contenders).map(move |turn| (round + turn) % contenders)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

/// Writes a number to about three significant digits.
pub fn figure(value: f64) -> String {
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$}")
}

/// Two figures from each round, in ascending order of their ratio.
pub struct Ratios(Vec<[f64; 2]>);

impl Ratios {
    pub fn of(rounds: impl IntoIterator<Item = [f64; 2]>) -> Self {
        let mut rounds = Vec::from_iter(rounds);
        rounds.sort_by(|a, b| (a[0] / a[1]).total_cmp(&(b[0] / b[1])));
        Self(rounds)
    }

    /// The figures of the round with the median ratio. Their own medians could contradict that ratio.
    pub fn middle(&self) -> [f64; 2] {
        self.0[(self.0.len() - 1) / 2]
    }

    pub fn median(&self) -> f64 {
        self.middle()[0] / self.middle()[1]
    }
}

/// The median, and in brackets the lowest and the highest.
impl std::fmt::Display for Ratios {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [low, high] = [self.0[0], self.0[self.0.len() - 1]].map(|[a, b]| figure(a / b));
        write!(f, "{}x [{low}-{high}]", figure(self.median()))
    }
}

pub fn duration(nanoseconds: f64) -> String {
    match nanoseconds {
        ..1e3 => format!("{nanoseconds:.0} ns"),
        ..1e6 => format!("{} µs", figure(nanoseconds / 1e3)),
        ..1e9 => format!("{} ms", figure(nanoseconds / 1e6)),
        _ => format!("{} s", figure(nanoseconds / 1e9)),
    }
}

/// Writes 100000 as "100,000".
pub fn grouped(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

pub fn threads(count: usize) -> String {
    format!("{count} thread{}", if count == 1 { "" } else { "s" })
}

/// Prints what the figures were measured on.
pub fn machine() {
    let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpus.lines().find(|line| line.starts_with("model name"));
    let model = model.and_then(|line| line.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, name)| name);
    println!("{model}, {} cores, {}\n", cores(), std::env::consts::OS);
}

/// Warns if other programs are taking the cores, which they show as gaps in a spinning thread's
/// view of the clock. Threads that take turns do not contend, so the ratios would mislead.
pub fn warn_if_busy() {
    const SPIN: Duration = Duration::from_millis(60);
    const GAP: Duration = Duration::from_micros(200);
    let start = Instant::now();
    let running = on_threads(cores(), |_| {
        let (mut last, mut running) = (start.elapsed(), Duration::ZERO);
        while last < SPIN {
            let step = start.elapsed() - last;
            last += step;
            if step < GAP {
                running += step;
            }
        }
        running
    });
    let share = running.iter().sum::<Duration>().div_duration_f64(SPIN) / cores() as f64;
    if share < 0.8 {
        let percent = 100.0 * share;
        println!(
            "**The machine is busy: {percent:.0}% of its time is free. Distrust these timings.**\n"
        );
    }
}

/// A Markdown table whose columns line up in a terminal too.
pub struct Grid(Vec<Vec<String>>);

impl Grid {
    pub fn new(corner: &str, columns: impl IntoIterator<Item = impl ToString>) -> Self {
        let mut grid = Self(Vec::new());
        grid.row(corner, columns);
        grid
    }

    pub fn row(&mut self, name: impl ToString, cells: impl IntoIterator<Item = impl ToString>) {
        let cells = cells.into_iter().map(|cell| cell.to_string());
        self.0.push([name.to_string()].into_iter().chain(cells).collect());
    }

    pub fn print(&self) {
        let width = |column: usize| {
            let lengths = self.0.iter().map(|row| row[column].chars().count());
            lengths.fold(3, usize::max)
        };
        let widths: Vec<usize> = (0..self.0[0].len()).map(width).collect();
        for (number, row) in self.0.iter().enumerate() {
            print!("| {:<1$} |", row[0], widths[0]);
            for (cell, &width) in row.iter().zip(&widths).skip(1) {
                print!(" {cell:>width$} |");
            }
            if number == 0 {
                print!("\n|{}|", "-".repeat(widths[0] + 2));
                for &width in &widths[1..] {
                    print!("{}:|", "-".repeat(width + 1));
                }
            }
            println!();
        }
        println!();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_of_odd_and_even_counts() {
        assert_eq!(median([9.0, 1.0, 2.0]), 2.0);
        assert_eq!(median([9.0, 1.0, 2.0, 4.0]), 3.0);
    }

    #[test]
    fn a_ratio_agrees_with_the_figures_beside_it() {
        let ratios = Ratios::of([[40.0, 50.0], [60.0, 48.0], [30.0, 25.0]]);
        assert_eq!(
            (ratios.to_string(), ratios.middle()),
            ("1.20x [0.80-1.25]".into(), [30.0, 25.0])
        );
    }

    #[test]
    fn numbers_read_well() {
        assert_eq!([1.234, 9.999, 123.4].map(figure), ["1.23", "10.0", "123"]);
        assert_eq!([40.0, 1500.0, 2e7].map(duration), ["40 ns", "1.50 µs", "20.0 ms"]);
        assert_eq!(grouped(10_000_050), "10,000,050");
    }
}
