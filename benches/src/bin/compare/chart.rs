//! Bar charts as SVG: panels side by side, with a row for each contender.

use std::fmt::{self, Display};
use std::fs;

use anyhow::{Context, Result};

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
    par: Option<f64>,
}

impl Panel {
    pub fn new(
        title: impl Display,
        values: impl IntoIterator<Item = (impl Display, f64)>,
        label: fn(f64) -> String,
    ) -> Self {
        let bar = |(name, value)| Bar { name: format!("{name}"), value, label: label(value) };
        Self { title: title.to_string(), bars: values.into_iter().map(bar).collect(), par: None }
    }

    /// Draws a line at `par`. The bars that reach it stand out, in place of the first.
    pub fn against(self, par: f64) -> Self {
        Self { par: Some(par), ..self }
    }
}

/// A chart in which the first row stands out.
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
            let style = if row == 0 && self.panels[0].par.is_none() { BOLD } else { "" };
            text(f, MARGIN, TOP + row * ROW_HEIGHT + 17, style, name)?;
        }

        let panel_width = PANELS_WIDTH / self.panels.len();
        for (column, panel) in self.panels.iter().enumerate() {
            let left = MARGIN + NAMES_WIDTH + column * panel_width;
            text(f, left, TOP - 10, BOLD, &panel.title)?;
            writeln!(f, r##"<path d="M{left} {TOP}V{bottom}" stroke="#d1d9e0"/>"##)?;
            let longest = panel.bars.iter().map(|bar| bar.value).fold(0.0, f64::max);
            let scaled = |value: f64| value / longest * (panel_width - LABEL_WIDTH) as f64;
            for (row, name) in names.iter().enumerate() {
                let Some(bar) = panel.bars.iter().find(|bar| bar.name == *name) else {
                    continue;
                };
                let length = scaled(bar.value);
                let top = TOP + row * ROW_HEIGHT + 4;
                let stands_out = panel.par.map_or(row == 0, |par| bar.value >= par);
                let (fill, style) = if stands_out { ("#0969da", BOLD) } else { ("#9ea7b1", "") };
                writeln!(
                    f,
                    r#"<rect x="{left}" y="{top}" width="{length:.1}" height="18" fill="{fill}"/>"#
                )?;
                let end = length.max(panel.par.map_or(0.0, scaled));
                text(f, left + end as usize + 5, top + 13, style, &bar.label)?;
            }
            if let Some(at) = panel.par.map(|par| left as f64 + scaled(par)) {
                writeln!(f, r##"<path d="M{at:.1} {TOP}V{bottom}" stroke="#1f2328"/>"##)?;
            }
        }
        writeln!(f, "</svg>")
    }
}
