//! Durations, sizes and counts, with their units and bounds.
//!
//! `Time` and `Size` are types for fields. The others are adapters for `#[serde(with = "…")]`.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use gatewright_rules::units::{
    SIZE_FORM, SIZE_UNITS, TIME_FORM, TIME_UNITS, bytes, duration, pattern,
};
use schemars::{Schema, json_schema};
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::schema::{adapter_schema, schema_from};
use super::{ConfigError, from_node};

pub(super) const KIB: usize = 1 << 10;
pub(super) const MIB: usize = 1 << 20;
pub(super) const GIB: usize = 1 << 30;

/// A duration above zero, written with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Time(pub(crate) Duration);
schema_from!(Time, |_| quantity_schema(&TIME_UNITS, "5s"));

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
        from_node(deserializer, |node| node.text(TIME_FORM)?.parse().map_err(ConfigError::new))
    }
}

/// A number of bytes, written with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub(crate) u64);
schema_from!(Size, |_| quantity_schema(&SIZE_UNITS, "1MiB"));

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        from_node(deserializer, |node| {
            bytes(node.text(SIZE_FORM)?).map(Self).map_err(ConfigError::new)
        })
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

/// A `Duration` above zero.
pub(super) struct NonZeroDuration;
adapter_schema!(NonZeroDuration, Time::json_schema);

impl NonZeroDuration {
    pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
        Time::deserialize(from).map(|time| time.0)
    }
}

/// A `Duration` that may be zero.
pub(super) struct AnyDuration;
adapter_schema!(AnyDuration, Time::json_schema);

impl AnyDuration {
    pub(super) fn deserialize<'de, D: Deserializer<'de>, T: From<Duration>>(
        from: D,
    ) -> Result<T, D::Error> {
        from_node(from, |node| {
            duration(node.text(TIME_FORM)?).map(T::from).map_err(ConfigError::new)
        })
    }
}

/// A `usize` of bytes, written with a unit.
pub(crate) struct ByteSize<const MIN: usize, const MAX: usize>;
adapter_schema!(ByteSize<MIN, MAX>, Size::json_schema, const MIN: usize, const MAX: usize);

impl<const MIN: usize, const MAX: usize> ByteSize<MIN, MAX> {
    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<usize, D::Error> {
        match usize::try_from(Size::deserialize(from)?.0) {
            Ok(bytes) if bytes < MIN => {
                Err(Error::custom(format!("must be at least {}", Size(MIN as u64))))
            }
            Ok(bytes) if bytes <= MAX => Ok(bytes),
            _ => Err(Error::custom(format!("must be at most {}", Size(MAX as u64)))),
        }
    }
}

/// A `usize`, or an `Option` of one.
pub(crate) struct Count<const MIN: usize, const MAX: usize>;
adapter_schema!(Count<MIN, MAX>, usize::json_schema, const MIN: usize, const MAX: usize);

impl<const MIN: usize, const MAX: usize> Count<MIN, MAX> {
    pub(crate) fn deserialize<'de, D: Deserializer<'de>, T: From<usize>>(
        from: D,
    ) -> Result<T, D::Error> {
        match usize::try_from(i64::deserialize(from)?) {
            Ok(count) if (MIN..=MAX).contains(&count) => Ok(count.into()),
            _ => Err(Error::custom(format!("must be from {MIN} to {MAX}"))),
        }
    }
}

/// An `f64` up to 100. A minimum of 1 catches a fraction that was written by mistake.
pub(crate) struct Percentage<const MIN: u8>;
adapter_schema!(Percentage<MIN>, f64::json_schema, const MIN: u8);

impl<const MIN: u8> Percentage<MIN> {
    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<f64, D::Error> {
        match f64::deserialize(from)? {
            percent if (f64::from(MIN)..=100.0).contains(&percent) => Ok(percent),
            _ => Err(Error::custom(format!("must be a percentage from {MIN} to 100"))),
        }
    }
}

/// For `#[serde(default = "seconds::<30>")]`.
pub(super) fn seconds<const COUNT: u64>() -> Duration {
    Duration::from_secs(COUNT)
}

fn quantity_schema(units: &[(&str, u128)], example: &str) -> Schema {
    json_schema!({ "type": "string", "pattern": pattern(units), "examples": [example] })
}
