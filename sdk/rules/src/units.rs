//! How durations and sizes are written in gateway.toml.

use std::time::Duration;

const SECOND: u128 = 1_000_000_000;
const DAY: u128 = 24 * 3600 * SECOND;
/// Keeps every deadline far from overflowing an `Instant`.
const MAX_DAYS: u128 = 3650;

pub const TIME_FORM: &str = "a duration with a unit (ms, s, m, h or d), such as \"30s\"";
/// In nanoseconds.
pub const TIME_UNITS: [(&str, u128); 5] =
    [("ms", SECOND / 1000), ("s", SECOND), ("m", 60 * SECOND), ("h", 3600 * SECOND), ("d", DAY)];

pub const SIZE_FORM: &str = "a size with a unit (B, KiB, MiB, GiB, KB, MB or GB), such as \"1MiB\"";
pub const SIZE_UNITS: [(&str, u128); 8] = [
    ("B", 1),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("kB", 1_000),
    ("KB", 1_000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
];

pub fn duration(text: &str) -> Result<Duration, String> {
    let nanos = quantity(text, &TIME_UNITS).ok_or_else(|| format!("expected {TIME_FORM}"))?;
    u64::try_from(nanos)
        .ok()
        .filter(|_| nanos <= MAX_DAYS * DAY)
        .map(Duration::from_nanos)
        .ok_or_else(|| format!("must be at most {MAX_DAYS}d"))
}

pub fn bytes(text: &str) -> Result<u64, String> {
    let bytes = quantity(text, &SIZE_UNITS).ok_or_else(|| format!("expected {SIZE_FORM}"))?;
    // The signed range leaves users of a size room to add to it.
    i64::try_from(bytes).map(i64::unsigned_abs).map_err(|_| "is too large".to_owned())
}

/// The regular expression for a quantity with these units, as a JSON Schema states it.
pub fn pattern(units: &[(&str, u128)]) -> String {
    let units = Vec::from_iter(units.iter().map(|(name, _)| *name)).join("|");
    format!(r"^\s*([0-9]+\.?[0-9]*|\.[0-9]+) *({units})\s*$")
}

/// A decimal number times its unit, rounded down.
fn quantity(text: &str, units: &[(&str, u128)]) -> Option<u128> {
    let text = text.trim_ascii();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (_, factor) = units.iter().find(|(name, _)| *name == unit.trim_start_matches(' '))?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    Some(digits.checked_mul(*factor)? / 10_u128.checked_pow(fraction.len().try_into().ok()?)?)
}
