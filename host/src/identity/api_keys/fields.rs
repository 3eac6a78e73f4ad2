//! A key's fields as people give them: by flags, to the admin API, or in a file.
//!
//! No error quotes a value, since one in the wrong column may be a key.

use std::collections::BTreeMap;

use serde_json::{Map, Value};

use super::dates::{self, DateError};
use super::record::{Moment, Record};
use crate::config::Time;
use crate::config::plan::spell_rate;

const MAX_NAME_BYTES: usize = 128;
const MAX_SERVICES_BYTES: usize = 8 << 10;
const MAX_METADATA_BYTES: usize = 4 << 10;

pub(super) type Fields = Map<String, Value>;
type Parsed<T> = Result<T, &'static str>;

/// The fields that can be changed after a key is created.
pub(super) const SETTINGS: &[&str] = &["services", "expires", "rate", "burst", "plan", "metadata"];
/// Further fields that may be given when a key is created.
pub(super) const SWITCHES: &[&str] = &["enabled", "approved"];

/// The name goes into a header, a log line and a URL.
pub(super) fn check_name(name: &str) -> Result<(), String> {
    let is_fit = name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.len() <= MAX_NAME_BYTES
        && is_header_text(name);
    is_fit.then_some(()).ok_or_else(|| {
        "name: expected 1 to 128 printable ASCII characters, the first a letter or a digit".into()
    })
}

pub(super) fn is_header_text(text: &str) -> bool {
    text.trim() == text && text.bytes().all(|byte| matches!(byte, b' '..=b'~'))
}

impl Record {
    /// Sets the given fields, which must be among `allowed`. Null takes a restriction away.
    pub(super) fn apply(&mut self, fields: &Fields, allowed: &[&[&str]]) -> Result<(), String> {
        for (field, value) in fields {
            if !allowed.iter().any(|names| names.contains(&field.as_str())) {
                let known = allowed.concat().join(", ");
                return Err(format!("{} is not known; the fields are {known}", mention(field)));
            }
            self.set(field, value).map_err(|cause| format!("{field}: {cause}"))?;
        }
        if self.burst.is_some() && self.rate.is_none() {
            return Err("burst: it applies only with a rate; give one".into());
        }
        Ok(())
    }

    fn set(&mut self, field: &str, value: &Value) -> Result<(), String> {
        let given = Some(value).filter(|value| !value.is_null());
        match field {
            "services" => self.services = given.map(services).transpose()?.flatten(),
            "expires" => self.expires = unless("never", given).map(expiry).transpose()?,
            "rate" => self.rate = unless("none", given).map(rate).transpose()?,
            "burst" => self.burst = unless("none", given).map(burst).transpose()?,
            "plan" => self.plan = unless("none", given).map(plan).transpose()?,
            "metadata" => merge(&mut self.metadata, value)?,
            "enabled" => self.enabled = switch(value)?,
            "approved" => self.approved = switch(value)?,
            "revoked" => self.revoked = given.map_or(Ok(false), switch)?,
            "created" => self.created = given.map_or(Ok(self.created), creation)?,
            // Any other allowed field is handled by the caller.
            _ => {}
        }
        Ok(())
    }
}

/// Names a field only if it is too short to be a key.
pub(super) fn mention(field: &str) -> String {
    if field.len() < 16 { format!("the field {field:?}") } else { "a field".into() }
}

fn unless<'a>(word: &str, value: Option<&'a Value>) -> Option<&'a Value> {
    value.filter(|value| !value.as_str().is_some_and(|text| text.eq_ignore_ascii_case(word)))
}

fn services(value: &Value) -> Parsed<Option<Vec<String>>> {
    const FORM: &str = "expected the names of services, or * for all";
    let names: Vec<&str> = match value {
        Value::String(list) => list.split([',', ';', '|', '\n']).collect(),
        Value::Array(names) => {
            names.iter().map(Value::as_str).collect::<Option<_>>().ok_or(FORM)?
        }
        _ => return Err(FORM),
    };
    let names: Vec<&str> = names.into_iter().map(str::trim).collect();
    if names == ["*"] {
        return Ok(None);
    }
    let is_name = |name: &&str| {
        !name.is_empty() && !name.contains(|it: char| it.is_control() || "*\"{}[]".contains(it))
    };
    if names.is_empty() || !names.iter().all(is_name) {
        return Err(FORM);
    }
    if names.iter().map(|name| name.len()).sum::<usize>() > MAX_SERVICES_BYTES {
        return Err("their names may have 8 KiB together");
    }
    Ok(Some(names.into_iter().map(String::from).collect()))
}

fn expiry(value: &Value) -> Result<Moment, String> {
    const FORM: &str = "expected a duration up to 3650d, a date such as 2030-01-31, a time such as \
                        2030-01-31T12:00:00Z, or never";
    match value.as_str().and_then(|text| text.parse::<Time>().ok()) {
        Some(time) => Ok(Moment::now().after(time.0)),
        None => moment(value, FORM),
    }
}

fn creation(value: &Value) -> Result<Moment, String> {
    moment(value, "expected a date such as 2030-01-31, or a time such as 2030-01-31T12:00:00Z")
}

fn moment(value: &Value, form: &str) -> Result<Moment, String> {
    dates::parse(value.as_str().unwrap_or_default()).map(Moment).map_err(|error| match error {
        DateError::Unreadable => form.into(),
        DateError::Ambiguous(cause) => cause,
    })
}

fn plan(value: &Value) -> Parsed<String> {
    let name = value.as_str().filter(|it| check_name(it).is_ok());
    name.map(String::from).ok_or("expected the name of a plan, or none")
}

fn rate(value: &Value) -> Parsed<String> {
    value
        .as_str()
        .and_then(spell_rate)
        .ok_or("expected a rate such as 5/s, 100/m or 1/10s, or none")
}

fn burst(value: &Value) -> Parsed<u64> {
    whole_number(value)
        .filter(|it| *it > 0)
        .ok_or("expected a whole number above 0, such as 2000, or none")
}

/// Also as text, and as the `20.0`, `2.0E+01` and `2 000` that data frames and spreadsheets write.
/// `2,000` and `2.000` are 2 in some countries and 2000 in others, so they are refused.
pub(super) fn whole_number(value: &Value) -> Option<u64> {
    let text = value.as_str().map_or_else(|| value.to_string(), String::from);
    let text = text.replace(['\u{a0}', '\u{202f}'], "");
    let with_exponent = || {
        let number = text.parse::<f64>().ok().filter(|_| text.contains(['e', 'E']))?;
        number.to_string().parse().ok()
    };
    text.strip_suffix(".0").unwrap_or(&text).parse().ok().or_else(with_exponent)
}

fn switch(value: &Value) -> Parsed<bool> {
    let word = value.as_str().map_or_else(|| value.to_string(), str::to_ascii_lowercase);
    match word.as_str() {
        "true" | "t" | "yes" | "y" | "1" => Ok(true),
        "false" | "f" | "no" | "n" | "0" => Ok(false),
        _ => Err("expected true or false"),
    }
}

/// Merges `patch` into the metadata as a JSON merge patch does: null removes a name.
fn merge(metadata: &mut BTreeMap<String, String>, patch: &Value) -> Parsed<()> {
    const FORM: &str = "expected an object of names and texts";
    if patch.is_null() {
        metadata.clear();
        return Ok(());
    }
    for (name, value) in patch.as_object().ok_or(FORM)? {
        match value {
            _ if name.is_empty() => return Err(FORM),
            Value::Null => metadata.remove(name),
            Value::String(text) => metadata.insert(name.clone(), text.clone()),
            Value::Bool(_) | Value::Number(_) => metadata.insert(name.clone(), value.to_string()),
            Value::Array(_) | Value::Object(_) => return Err(FORM),
        };
    }
    let bytes: usize = metadata.iter().map(|(name, text)| name.len() + text.len()).sum();
    if bytes > MAX_METADATA_BYTES { Err("it may have 4 KiB in all") } else { Ok(()) }
}
