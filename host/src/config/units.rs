//! Durations, sizes and counts, with their units and bounds.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::de::{Error, Visitor};
use serde::{Deserialize, Deserializer};

pub(super) const KIB: usize = 1 << 10;
pub(super) const MIB: usize = 1 << 20;
pub(super) const GIB: usize = 1 << 30;

const SECOND: u128 = 1_000_000_000;
const DAY: u128 = 24 * 3600 * SECOND;
/// Keeps every deadline far from overflowing an `Instant`.
const MAX_DAYS: u128 = 3650;

const TIME_FORM: &str = "a duration with a unit (ms, s, m, h or d), such as \"30s\"";
const TIME_UNITS: [(&str, u128); 5] =
    [("ms", SECOND / 1000), ("s", SECOND), ("m", 60 * SECOND), ("h", 3600 * SECOND), ("d", DAY)];

const SIZE_FORM: &str = "a size with a unit (B, KiB, MiB, GiB, KB, MB or GB), such as \"1MiB\"";
const SIZE_UNITS: [(&str, u128); 8] = [
    ("B", 1),
    ("KiB", 1 << 10),
    ("MiB", 1 << 20),
    ("GiB", 1 << 30),
    ("KB", 1_000),
    ("kB", 1_000),
    ("MB", 1_000_000),
    ("GB", 1_000_000_000),
];

/// A duration above zero, written with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Time(pub(crate) Duration);

impl Time {
    /// For `deserialize_with`, where zero makes sense.
    pub(crate) fn or_zero<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Duration, D::Error> {
        duration(&deserializer.deserialize_str(Text(TIME_FORM))?).map_err(D::Error::custom)
    }
}

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match duration(text)? {
            Duration::ZERO => Err("must be longer than zero".to_owned()),
            duration => Ok(Self(duration)),
        }
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(Text(TIME_FORM))?.parse().map_err(D::Error::custom)
    }
}

/// A number of bytes, written with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub(crate) u64);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = deserializer.deserialize_str(Text(SIZE_FORM))?;
        let bytes = quantity(&text, &SIZE_UNITS)
            .ok_or_else(|| D::Error::custom(format!("expected {SIZE_FORM}")))?;
        // The signed range leaves users of a size room to add to it.
        i64::try_from(bytes)
            .map(|bytes| Self(bytes.unsigned_abs()))
            .map_err(|_| D::Error::custom("is too large"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [("GiB", 1 << 30), ("MiB", 1 << 20), ("KiB", 1 << 10)];
        match units.into_iter().find(|(_, bytes)| self.0 > 0 && self.0.is_multiple_of(*bytes)) {
            Some((unit, bytes)) => write!(f, "{}{unit}", self.0 / bytes),
            None => write!(f, "{}B", self.0),
        }
    }
}

pub(super) fn time<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    Time::deserialize(deserializer).map(|time| time.0)
}

pub(super) fn size<'de, D: Deserializer<'de>, const MIN: usize, const MAX: usize>(
    deserializer: D,
) -> Result<usize, D::Error> {
    match usize::try_from(Size::deserialize(deserializer)?.0) {
        Ok(bytes) if bytes < MIN => {
            Err(Error::custom(format!("must be at least {}", Size(MIN as u64))))
        }
        Ok(bytes) if bytes <= MAX => Ok(bytes),
        _ => Err(Error::custom(format!("must be at most {}", Size(MAX as u64)))),
    }
}

pub(super) fn count<'de, D: Deserializer<'de>, const MIN: usize, const MAX: usize>(
    deserializer: D,
) -> Result<usize, D::Error> {
    usize::try_from(i64::deserialize(deserializer)?)
        .ok()
        .filter(|count| (MIN..=MAX).contains(count))
        .ok_or_else(|| Error::custom(format!("must be from {MIN} to {MAX}")))
}

fn duration(text: &str) -> Result<Duration, String> {
    let nanos = quantity(text, &TIME_UNITS).ok_or_else(|| format!("expected {TIME_FORM}"))?;
    u64::try_from(nanos)
        .ok()
        .filter(|_| nanos <= MAX_DAYS * DAY)
        .map(Duration::from_nanos)
        .ok_or_else(|| format!("must be at most {MAX_DAYS}d"))
}

/// A decimal number times its unit, rounded down.
fn quantity(text: &str, units: &[(&str, u128)]) -> Option<u128> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (_, factor) = units.iter().find(|(name, _)| *name == unit.trim_start_matches(' '))?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    Some(digits.checked_mul(*factor)? / 10_u128.checked_pow(fraction.len().try_into().ok()?)?)
}

/// Takes a string, and tells whoever wrote a bare number what form to use.
pub(super) struct Text(pub(super) &'static str);

impl Visitor<'_> for Text {
    type Value = String;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<String, E> {
        Ok(text.to_owned())
    }
}
