//! The values of a configuration file, and why one is refused.

use std::time::Duration;

use bytesize::ByteSize;
use toml::de::DeValue;

use super::{Setting, Settings};
use crate::Policy;

/// The error is the cause, where the list of [what is accepted](accepted) does not show it.
type Parsed<T> = Result<T, Option<String>>;

fn because<T>(cause: impl Into<String>) -> Parsed<T> {
    Err(Some(cause.into()))
}

pub(super) fn set(settings: &mut Settings, setting: Setting, value: &DeValue<'_>) -> Parsed<()> {
    let time = || limit(value, duration);
    match setting {
        Setting::Capacity => settings.capacity = Some(limit(value, count)?),
        Setting::MaxWeight => settings.max_weight = Some(limit(value, weight)?),
        Setting::TimeToLive => settings.time_to_live = Some(time()?),
        Setting::TimeToIdle => settings.time_to_idle = Some(time()?),
        Setting::Policy => settings.policy = Some(policy(value)?),
        Setting::PendingLimit => settings.pending_limit = Some(positive_count(value)?),
        Setting::Statistics => settings.statistics = Some(switch(value)?),
        Setting::DropPromptly => settings.drop_promptly = Some(switch(value)?),
        Setting::RefreshAfter => settings.refresh_after = Some(time()?),
        Setting::RefreshJitter => settings.refresh_jitter = Some(time()?),
        Setting::LoadTimeout => settings.load_timeout = Some(time()?),
        Setting::FailureBackoff => settings.failure_backoff = Some(time()?),
        Setting::MaxFailureBackoff => settings.max_failure_backoff = Some(time()?),
        Setting::AbsentTimeToLive => settings.absent_time_to_live = Some(time()?),
    }
    Ok(())
}

pub(super) fn accepted(setting: Setting) -> String {
    use Setting::*;
    const SIZE: &str = r#"a whole number from 0 up, a size such as "64 MiB" (B, kB, MB, GB, TB, KiB, MiB, GiB, TiB), or "off""#;
    const DURATION: &str =
        r#"a duration above zero such as "90s" or "1h 30m" (ns, us, ms, s, m, h, d, w), or "off""#;
    match setting {
        Capacity => r#"a whole number of entries from 0 up, such as 10_000, or "off""#.into(),
        MaxWeight => SIZE.into(),
        TimeToLive | TimeToIdle | RefreshAfter | RefreshJitter | LoadTimeout | FailureBackoff
        | MaxFailureBackoff | AbsentTimeToLive => DURATION.into(),
        Setting::Policy => {
            let names: Vec<_> =
                self::Policy::ALL.iter().map(|name| format!("\"{name}\"")).collect();
            format!("one of {}", names.join(", "))
        }
        PendingLimit => "a whole number from 1 up".into(),
        Statistics | DropPromptly => "true or false".into(),
    }
}

/// A limit's value, or `None` if it is switched off.
fn limit<T>(value: &DeValue<'_>, parse: fn(&DeValue<'_>) -> Parsed<T>) -> Parsed<Option<T>> {
    match value {
        DeValue::String(word) if word.trim().eq_ignore_ascii_case("off") => Ok(None),
        _ => parse(value).map(Some),
    }
}

fn policy(value: &DeValue<'_>) -> Parsed<Policy> {
    value.as_str().and_then(|it| it.trim().parse().ok()).ok_or(None)
}

fn switch(value: &DeValue<'_>) -> Parsed<bool> {
    match value {
        DeValue::String(word) if word.trim().to_lowercase().parse::<bool>().is_ok() => {
            because("the quotes make it a string: write it without them, in lower case")
        }
        _ => value.as_bool().ok_or(None),
    }
}

fn is_numeric(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

fn whole_number(value: &DeValue<'_>) -> Parsed<u64> {
    match value {
        DeValue::Integer(number) if number.as_str().starts_with('-') => Err(None),
        DeValue::Integer(number) => {
            u64::from_str_radix(number.as_str(), number.radix()).or(because("it is too large"))
        }
        DeValue::Float(_) => {
            because("a point or an exponent makes it a float: write out the digits")
        }
        DeValue::String(text)
            if text.trim().replace(['_', ',', ' '], "").parse::<u128>().is_ok() =>
        {
            because(
                "the quotes make it a string: write the number without them, and group digits only with `_`",
            )
        }
        _ => Err(None),
    }
}

fn count(value: &DeValue<'_>) -> Parsed<usize> {
    // One file should serve 32-bit machines too, where a larger limit can never be reached anyway.
    whole_number(value).map(|number| number.try_into().unwrap_or(usize::MAX))
}

fn positive_count(value: &DeValue<'_>) -> Parsed<usize> {
    Some(count(value)?).filter(|&it| it > 0).ok_or(None)
}

/// Splits off a number, and the unit up to the next number.
fn term(text: &str) -> Parsed<(&str, &str, &str)> {
    let (number, tail) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
    let (unit, rest) = tail.split_at(tail.find(is_numeric).unwrap_or(tail.len()));
    match unit.trim() {
        _ if number.parse::<f64>().is_err() => Err(None),
        mark @ ("," | "_" | "'") => {
            because(format!("a number in quotes has no `{mark}`, and its decimal mark is a point"))
        }
        "" if !rest.is_empty() => because(format!("{number} has no unit")),
        unit => Ok((number, unit, rest)),
    }
}

fn weight(value: &DeValue<'_>) -> Parsed<u64> {
    let Some(size) = value.as_str().map(str::trim) else {
        return whole_number(value);
    };
    let (number, unit, rest) = term(size.strip_prefix('+').unwrap_or(size))?;
    if !rest.is_empty() || unit.is_empty() && number.contains('.') {
        return Err(None);
    }
    let Ok(ByteSize(unit)) = format!("1{unit}").parse() else {
        return because(format!("`{unit}` is not a unit of size"));
    };
    // `ByteSize` multiplies fractions as floats, which makes 8.2 GB a byte short.
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digit = |digit: u8| u128::from(digit - b'0') * u128::from(unit);
    let fraction = fraction.bytes().rfold(0, |below, it| (digit(it) + below) / 10);
    let whole =
        whole.bytes().try_fold(0_u128, |above, it| above.checked_mul(10)?.checked_add(digit(it)));
    let bytes = whole.and_then(|whole| u64::try_from(whole.checked_add(fraction)?).ok());
    bytes.map_or(because("it is too large"), Ok)
}

fn duration(value: &DeValue<'_>) -> Parsed<Duration> {
    let mut rest = match value {
        DeValue::String(text) => text.trim(),
        DeValue::Integer(_) | DeValue::Float(_) => return because("it has no unit"),
        _ => return Err(None),
    };
    let mut total = Duration::ZERO;
    // Term by term, because humantime reads "1 30m" as 130 minutes, and its own sum can panic.
    loop {
        let (number, unit, tail) = term(rest)?;
        let part =
            match (unit, humantime::parse_duration(&format!("{number}{}", unit.to_lowercase()))) {
                ("", _) => because(format!("{number} has no unit")),
                // To humantime it is months, which is seldom what its writer meant.
                ("M", _) => {
                    because("a capital `M` may mean minutes or months: write `m` or `months`")
                }
                (_, Ok(part)) => Ok(part),
                (_, Err(humantime::DurationError::UnknownUnit { .. })) => {
                    because(format!("`{unit}` is not a unit of time"))
                }
                (_, Err(humantime::DurationError::NumberOverflow)) => {
                    because("it is too long, or finer than its unit allows")
                }
                (_, Err(_)) => Err(None),
            };
        total = total.checked_add(part?).map_or(because("it is too long"), Ok)?;
        rest = tail;
        if rest.is_empty() {
            break;
        }
    }
    if total.is_zero() {
        return because("zero may mean never or at once: for never, write \"off\"");
    }
    Ok(total)
}
