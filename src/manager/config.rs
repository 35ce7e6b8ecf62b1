//! A parsed configuration, and inheritance along dotted names.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::time::Duration;

use bytesize::ByteSize;
use toml::de::{DeTable, DeValue};

use super::text::{self, line_at};
use super::{ConfigError, ConfigErrorKind, EffectiveSettings, Setting, Settings};
use crate::Policy;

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
                ConfigError::new(kind, message)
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
            *settings =
                with_value(settings.clone(), setting, value.get_ref()).ok_or_else(|| {
                    let found = excerpt(text.get(value.span()).unwrap_or_default());
                    let message = format!("found {found}; expected {}", accepted(setting));
                    error(ConfigErrorKind::InvalidValue, message)
                })?;
        }
        Ok(())
    }
}

fn with_value(settings: Settings, setting: Setting, value: &DeValue<'_>) -> Option<Settings> {
    let with_duration = |field: fn(&mut Settings) -> &mut Option<Option<Duration>>| {
        let mut settings = settings.clone();
        *field(&mut settings) = Some(limit(value, duration)?);
        Some(settings)
    };
    Some(match setting {
        Setting::Capacity => settings.capacity(limit(value, count)?),
        Setting::MaxWeight => settings.max_weight(limit(value, weight)?),
        Setting::TimeToLive => settings.time_to_live(limit(value, duration)?),
        Setting::TimeToIdle => settings.time_to_idle(limit(value, duration)?),
        Setting::Policy => settings.policy(value.as_str()?.trim().parse().ok()?),
        Setting::PendingLimit => settings.pending_limit(count(value).filter(|&size| size > 0)?),
        Setting::Statistics => settings.statistics(value.as_bool()?),
        Setting::DropPromptly => settings.drop_promptly(value.as_bool()?),
        Setting::RefreshAfter => with_duration(|it| &mut it.refresh_after)?,
        Setting::RefreshJitter => with_duration(|it| &mut it.refresh_jitter)?,
        Setting::LoadTimeout => with_duration(|it| &mut it.load_timeout)?,
        Setting::FailureBackoff => with_duration(|it| &mut it.failure_backoff)?,
        Setting::MaxFailureBackoff => with_duration(|it| &mut it.max_failure_backoff)?,
        Setting::AbsentTimeToLive => with_duration(|it| &mut it.absent_time_to_live)?,
    })
}

fn accepted(setting: Setting) -> String {
    match setting {
        Setting::Capacity => r#"a whole number of entries from 0 up, such as 10_000, or "off""#,
        Setting::MaxWeight => {
            r#"a whole number from 0 up, a size such as "64 MiB" (B, kB, MB, GB, TB, KiB, MiB, GiB, TiB), or "off""#
        }
        Setting::TimeToLive | Setting::TimeToIdle | Setting::RefreshAfter | Setting::RefreshJitter | Setting::LoadTimeout | Setting::FailureBackoff | Setting::MaxFailureBackoff | Setting::AbsentTimeToLive => {
            r#"a duration above zero such as "90s" or "1h 30m" (ns, us, ms, s, m, h, d, w), or "off""#
        }
        Setting::Policy => {
            let names: Vec<_> = Policy::ALL.iter().map(|name| format!("\"{name}\"")).collect();
            return format!("one of {}", names.join(", "));
        }
        Setting::PendingLimit => "a whole number from 1 up",
        Setting::Statistics | Setting::DropPromptly => "true or false",
    }
    .to_owned()
}

/// A limit's value, or `Some(None)` if it is switched off.
fn limit<T>(value: &DeValue<'_>, parse: fn(&DeValue<'_>) -> Option<T>) -> Option<Option<T>> {
    match value {
        DeValue::String(word) if word.trim().eq_ignore_ascii_case("off") => Some(None),
        _ => parse(value).map(Some),
    }
}

fn whole_number(value: &DeValue<'_>) -> Option<u64> {
    let number = value.as_integer()?;
    u64::from_str_radix(number.as_str(), number.radix()).ok()
}

fn count(value: &DeValue<'_>) -> Option<usize> {
    // One file should serve 32-bit machines too, where a larger limit can never be reached anyway.
    whole_number(value).map(|number| number.try_into().unwrap_or(usize::MAX))
}

fn weight(value: &DeValue<'_>) -> Option<u64> {
    let Some(size) = value.as_str() else {
        return whole_number(value);
    };
    // `ByteSize` saturates where it overflows.
    let bytes = size.trim().parse::<ByteSize>().ok()?.as_u64();
    (bytes < u64::MAX).then_some(bytes)
}

fn duration(value: &DeValue<'_>) -> Option<Duration> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let (mut rest, mut total) = (value.as_str()?.trim(), Duration::ZERO);
    // Term by term, because humantime reads "1 30m" as 130 minutes, and its own sum can panic.
    while !rest.is_empty() {
        let (number, tail) = rest.split_at(rest.find(|c| !is_numeric(c))?);
        let (unit, tail) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
        // To humantime "5M" is five months, which is seldom what its writer meant.
        let unit = Some(unit.trim()).filter(|unit| !["", "M"].contains(unit))?.to_lowercase();
        total = total.checked_add(humantime::parse_duration(&format!("{number}{unit}")).ok()?)?;
        rest = tail;
    }
    // Zero means "never" to some and "at once" to others.
    (!total.is_zero()).then_some(total)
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
    let mut message = format!("{cause} in `{}`", excerpt(line.trim()));
    // Text pasted from a document brings spaces and quotes that only look right.
    let is_lookalike = |c: &char| !c.is_ascii() && c.is_whitespace() || "\u{200B}‘’“”".contains(*c);
    if let Some(found) = line.chars().find(is_lookalike) {
        message += &format!("; U+{:04X} is not a plain space or quote", u32::from(found));
    }
    let key = line.split_once('=').map_or("", |(key, _)| key.trim());
    match key.rsplit('.').next().and_then(Setting::from_key) {
        Some(setting) => {
            syntax(format!("{message}; {setting} takes {}", accepted(setting))).for_key(key)
        }
        None => syntax(message),
    }
    .on_line(number)
}

fn excerpt(text: &str) -> String {
    let line = text.lines().next().unwrap_or_default();
    let mut shown: String = line.chars().take(60).collect();
    if shown.len() < text.len() {
        shown.push_str("...");
    }
    shown
}
