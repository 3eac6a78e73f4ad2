//! The gateway's own keys.

use gatewright_sdk::ApiKey;

use crate::consumer::{Consumer, Refusal};

pub(crate) fn find(key: &str) -> Result<Consumer, Refusal> {
    let found = ApiKey::find(key).map_err(|cause| Refusal::Unchecked(cause.to_string()))?;
    let found = found.ok_or("the key is unknown")?;
    let reason = (!found.is_active()).then(|| match found.status() {
        "pending" => "the key is not approved",
        "disabled" => "the key is disabled",
        "revoked" => "the key is revoked",
        "expired" => "the key has expired",
        "replaced" => "the key was rotated, and the overlap is over",
        _ => "the key is not active",
    });
    let ApiKey { name, services, rate, burst, .. } = found;
    let consumer = Consumer { name, services, rate, burst };
    match reason {
        None => Ok(consumer),
        Some(reason) => Err(consumer.refused(reason)),
    }
}
