//! The gateway's own keys, which it offers as a store.

use gatewright_sdk::Store;
use serde::Deserialize;

use crate::consumer::{Consumer, Refusal};
use crate::keys::sha256;

#[derive(Deserialize)]
struct Entry<'a> {
    name: String,
    status: &'a str,
    services: Option<Vec<String>>,
    rate: Option<String>,
    burst: Option<u64>,
}

pub(crate) fn find(store: &Store, key: &str) -> Result<Consumer, Refusal> {
    // `hex::encode` is much slower.
    let mut digits = [0; 64];
    let _ = hex::encode_to_slice(sha256(key), &mut digits);
    let found = store.get(str::from_utf8(&digits).unwrap_or_default());
    let found = found.map_err(|cause| Refusal::Unchecked(cause.to_string()))?;
    let json = found.ok_or("the key is unknown")?;
    // Checking the whole for UTF-8 is quicker than checking each string.
    let json = str::from_utf8(&json).unwrap_or_default();
    let Entry { name, status, services, rate, burst } =
        serde_json::from_str(json).map_err(|cause| Refusal::Unchecked(cause.to_string()))?;
    let consumer = Consumer { name, services, rate, burst };
    let reason = match status {
        "active" => return Ok(consumer),
        "pending" => "the key is not approved",
        "disabled" => "the key is disabled",
        "revoked" => "the key is revoked",
        "expired" => "the key has expired",
        "replaced" => "the key was rotated, and the overlap is over",
        _ => "the key is not active",
    };
    Err(consumer.refused(reason))
}
