//! One key of a file.

use serde::Deserialize;
use serde_json::Value;

use crate::identity::api_keys::fields::{self, Fields, SETTINGS, SWITCHES};
use crate::identity::api_keys::manager::MAX_OVERLAPPING;
use crate::identity::api_keys::record::{Previous, Record};
use crate::runtime::hash::Hash;

const KEY_BYTES: std::ops::RangeInclusive<usize> = 16..=512;
const NO_KEY: &str =
    "give `key`, or its hash as `sha256`; or remove this, if it is a total or a note";

pub(in super::super) const FIELDS: &[&[&str]] =
    &[&["name", "key", "sha256"], SETTINGS, SWITCHES, &["revoked", "created", "previous"]];

pub(super) fn record(fields: &Fields) -> Result<Record, String> {
    let given = |field| fields.get(field).filter(|value| !value.is_null());
    let name = match given("name") {
        Some(Value::String(name)) => name.clone(),
        Some(Value::Number(id)) => id.to_string(),
        _ => return Err("name: every key needs one".into()),
    };
    fields::check_name(&name)?;
    let hash = match (given("key"), given("sha256")) {
        (Some(key), None) => hash_of(key)?,
        (None, Some(digits)) => parse_hash(digits)?,
        (None, None) => return Err(NO_KEY.into()),
        _ => return Err("give either `key`, or its hash as `sha256`".into()),
    };
    let mut record = Record::new(name, hash);
    record.apply(fields, FIELDS)?;
    if let Some(previous) = given("previous") {
        let list = Vec::<Previous>::deserialize(previous).ok();
        record.previous = (list.filter(|list| list.len() <= MAX_OVERLAPPING))
            .ok_or("previous: expected a list as an export has it")?;
    }
    if record.hashes().any(|hash| hash == Hash::of("") || hash == Hash::of("\n")) {
        return Err("sha256: this is the hash of an empty key; hash the key again".into());
    }
    Ok(record)
}

fn hash_of(key: &Value) -> Result<Hash, &'static str> {
    if key.as_str().is_some_and(|key| key.contains("E+") && key.parse::<f64>().is_ok()) {
        return Err("key: a spreadsheet has rounded it as a number; export the column as text");
    }
    let key =
        key.as_str().filter(|key| KEY_BYTES.contains(&key.len()) && fields::is_header_text(key));
    key.map(Hash::of).ok_or(
        "key: expected 16 to 512 printable ASCII characters; to keep a shorter one, which is easy \
         to guess, give its `sha256`",
    )
}

fn parse_hash(digits: &Value) -> Result<Hash, String> {
    digits.as_str().unwrap_or_default().parse().map_err(|cause| format!("sha256: {cause}"))
}
