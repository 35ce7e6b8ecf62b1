//! Bar charts as SVG: panels side by side, with a row for each contender.

use std::fmt::{self, Display};
use std::fs;

use anyhow::{Context, Result};
use gentab_benches::Contender;

use crate::options::Options;

const MARGIN: usize = 16;
const NAMES_WIDTH: usize = 160;
const PANELS_WIDTH: usize = 700;
/// Room beside the longest bar for its figure.
const LABEL_WIDTH: usize = 48;
const TOP: usize = 90;
const ROW_HEIGHT: usize = 26;

struct Bar {
    name: String,
    value: f64,
    label: String,
}

/// Bars on one linear scale, from zero to the longest of them.
pub struct Panel {
    title: String,
    bars: Vec<Bar>,
}

impl Panel {
    pub fn new<'a>(
        title: impl Display,
        values: impl IntoIterator<Item = (&'a Contender, f64)>,
        label: fn(f64) -> String,
    ) -> Self {
        let bar = |(contender, value): (&Contender, f64)| Bar {
            name: contender.to_string(),
            value,
            label: label(value),
        };
        Self { title: title.to_string(), bars: values.into_iter().map(bar).collect() }
    }
}

/// A chart in which the first contender stands out.
pub struct Chart<'a> {
    pub title: &'a str,
    pub subtitle: &'a str,
    pub panels: Vec<Panel>,
}

impl Chart<'_> {
    /// Writes `NAME.svg`, if the options ask for charts.
    pub fn save(&self, name: &str, options: &Options) -> Result<()> {
        let Some(folder) = &options.charts else {
            return Ok(());
        };
        let path = folder.join(format!("{name}.svg"));
        fs::create_dir_all(folder)
            .and_then(|()| fs::write(&path, self.to_string()))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn text(f: &mut fmt::Formatter<'_>, x: usize, y: usize, style: &str, text: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x}" y="{y}" {style}>{}</text>"#, escape(text))
}

impl Display for Chart<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const BOLD: &str = r#"font-weight="bold""#;
        let mut names: Vec<&str> = Vec::new();
        for bar in self.panels.iter().flat_map(|panel| &panel.bars) {
            if !names.contains(&&*bar.name) {
                names.push(&bar.name);
            }
        }
        let width = 2 * MARGIN + NAMES_WIDTH + PANELS_WIDTH;
        let bottom = TOP + names.len() * ROW_HEIGHT;
        let height = bottom + MARGIN;
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, 'DejaVu Sans', sans-serif" font-size="13" fill="#1f2328">"##
        )?;
        writeln!(f, "<title>{}</title>", escape(self.title))?;
        // An opaque ground keeps the text legible on a dark page.
        writeln!(f, r#"<rect width="100%" height="100%" rx="6" fill="white"/>"#)?;
        text(f, MARGIN, 28, r#"font-size="16" font-weight="bold""#, self.title)?;
        let scales = if self.panels.len() > 1 { "; each panel has its own scale" } else { "" };
        text(f, MARGIN, 48, r##"fill="#59636e""##, &format!("{}{scales}", self.subtitle))?;
        for (row, name) in names.iter().enumerate() {
            let style = if row == 0 { BOLD } else { "" };
            text(f, MARGIN, TOP + row * ROW_HEIGHT + 17, style, name)?;
        }

        let panel_width = PANELS_WIDTH / self.panels.len();
        for (column, panel) in self.panels.iter().enumerate() {
            let left = MARGIN + NAMES_WIDTH + column * panel_width;
            text(f, left, TOP - 10, BOLD, &panel.title)?;
            writeln!(f, r##"<path d="M{left} {TOP}V{bottom}" stroke="#d1d9e0"/>"##)?;
            let longest = panel.bars.iter().map(|bar| bar.value).fold(0.0, f64::max);
            for (row, name) in names.iter().enumerate() {
                let Some(bar) = panel.bars.iter().find(|bar| bar.name == *name) else {
                    continue;
                };
                let length = bar.value / longest * (panel_width - LABEL_WIDTH) as f64;
                let top = TOP + row * ROW_HEIGHT + 4;
                let (fill, style) = if row == 0 { ("#0969da", BOLD) } else { ("#9ea7b1", "") };
                writeln!(
                    f,
                    r#"<rect x="{left}" y="{top}" width="{length:.1}" height="18" fill="{fill}"/>"#
                )?;
                text(f, left + length as usize + 5, top + 13, style, &bar.label)?;
            }
        }
        writeln!(f, "</svg>")
    }
}
