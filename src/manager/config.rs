//! A parsed configuration, and inheritance along dotted names.

use std::collections::{HashMap, HashSet};
use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::text::{self, line_at};
use super::value::{accepted, set};
use super::{ConfigError, ConfigErrorKind, EffectiveSettings, Setting, Settings};

/// Bounds the work of resolving a name, and the memory that a file's nested tables can ask for.
const MAX_NAME_BYTES: usize = 255;

pub(super) const NAME_RULE: &str = "a name has at most 255 bytes, in parts that are separated by \
    dots, and no part is empty or begins or ends with white space";

pub(super) fn is_valid_name(name: &str) -> bool {
    let is_valid_part = |part: &str| !part.is_empty() && part.trim() == part;
    name.len() <= MAX_NAME_BYTES && name.split('.').all(is_valid_part)
}

/// What each name sets itself. The root's name is empty.
#[derive(Default)]
pub(super) struct Config(HashMap<String, Settings>);

impl Config {
    pub(super) fn from_file(path: &Path) -> Result<Self, ConfigError> {
        text::read(path).and_then(|text| Self::parse(&text)).map_err(|error| error.in_file(path))
    }

    pub(super) fn from_text(text: &str) -> Result<Self, ConfigError> {
        Self::parse(&text::decode(text.as_bytes())?)
    }

    fn parse(text: &str) -> Result<Self, ConfigError> {
        let root = DeTable::parse(text).map_err(|error| syntax_error(text, &error))?;
        let mut parser = Parser { text, config: Self::default(), seen: HashSet::new() };
        parser.table("", root.get_ref())?;
        Ok(parser.config)
    }

    pub(super) fn resolve(&self, name: &str) -> EffectiveSettings {
        let ancestors = name.match_indices('.').map(|(dot, _)| &name[..dot]);
        std::iter::once("")
            .chain(ancestors)
            .chain([name])
            .filter_map(|name| self.0.get(name))
            .fold(EffectiveSettings::BUILT_IN, |above, own| own.over(above))
    }
}

struct Parser<'a> {
    text: &'a str,
    config: Config,
    /// TOML takes `[a.b]` and `["a.b"]` for two tables, so it misses a key that is in both.
    seen: HashSet<String>,
}

impl Parser<'_> {
    fn table(&mut self, name: &str, table: &DeTable<'_>) -> Result<(), ConfigError> {
        let mut items: Vec<_> = table.iter().collect();
        items.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in items {
            let text = self.text;
            let path = match name {
                "" => key.get_ref().to_string(),
                _ => format!("{name}.{}", key.get_ref()),
            };
            let error = |kind, message: String| {
                let written = [
                    &*path,
                    text.get(value.span()).filter(|_| value.get_ref().is_str()).unwrap_or(""),
                ];
                ConfigError::new(kind, message + &hidden_character(&written.concat()))
                    .on_line(line_at(text, key.span().start))
                    .for_key(&path)
            };
            if let DeValue::Table(child) = value.get_ref() {
                if !is_valid_name(&path) {
                    return Err(error(ConfigErrorKind::InvalidName, NAME_RULE.to_owned()));
                }
                self.table(&path, child)?;
                continue;
            }
            let Some(setting) = Setting::from_key(key.get_ref()) else {
                let keys = Setting::ALL.map(Setting::key).join(", ");
                let message = format!("unknown key; expected one of {keys}");
                return Err(error(ConfigErrorKind::UnknownKey, message));
            };
            if !self.seen.insert(path.clone()) {
                return Err(error(ConfigErrorKind::Syntax, "duplicate key".to_owned()));
            }
            let settings = self.config.0.entry(name.to_owned()).or_default();
            set(settings, setting, value.get_ref()).map_err(|cause| {
                let found = excerpt(text.get(value.span()).unwrap_or_default());
                let cause = cause.map_or(String::new(), |cause| format!("; {cause}"));
                let message = format!("found {found}; expected {}{cause}", accepted(setting));
                error(ConfigErrorKind::InvalidValue, message)
            })?;
        }
        Ok(())
    }
}

/// Adds the key and what it accepts where the line shows them, as in `time_to_live = 90s`.
fn syntax_error(text: &str, error: &toml::de::Error) -> ConfigError {
    let syntax = |message: String| ConfigError::new(ConfigErrorKind::Syntax, message);
    let cause = error.message();
    let Some(span) = error.span() else {
        return syntax(cause.to_owned());
    };
    let number = line_at(text, span.start);
    let line = text.lines().nth(number - 1).unwrap_or_default();
    let message = format!("{cause} in `{}`{}", excerpt(line.trim()), hidden_character(line));
    let key = line.split_once('=').map_or("", |(key, _)| key.trim());
    match key.rsplit('.').next().and_then(Setting::from_key) {
        Some(setting) => {
            syntax(format!("{message}; {setting} takes {}", accepted(setting))).for_key(key)
        }
        None => syntax(message),
    }
    .on_line(number)
}

/// A clause that names the first character of `text` that cannot be seen, or only looks right. Pasted text
/// and joined files bring these.
fn hidden_character(text: &str) -> String {
    let clause = |c: char| {
        let what = match c {
            '\u{FEFF}' => {
                "is a byte-order mark, which may stand only at the start of the file: delete it"
            }
            '\u{AD}'
            | '\u{200C}'..='\u{200F}'
            | '\u{202A}'..='\u{202E}'
            | '\u{2060}'..='\u{2069}' => "is an invisible character: delete it",
            '\u{200B}' | '‘' | '’' | '“' | '”' | '„' => "is not a plain space or quote",
            _ if c.is_whitespace() && !c.is_ascii() => "is not a plain space or quote",
            _ if c.is_control() && !c.is_whitespace() => "is a control character: delete it",
            _ => return None,
        };
        Some(format!("; U+{:04X} {what}", u32::from(c)))
    };
    text.chars().find_map(clause).unwrap_or_default()
}

fn excerpt(text: &str) -> String {
    let line = text.lines().next().unwrap_or_default();
    let mut shown: String = line.chars().take(60).collect();
    if shown.len() < text.len() {
        shown.push_str("...");
    }
    shown
}
