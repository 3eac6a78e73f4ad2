//! What a request needs before its first try, if it may be carried out later or more than once.

use std::pin::pin;

use http::HeaderValue;

use crate::exchange::{Caller, Exchange, Failure, Kind, memory};
use crate::upstream::broker::{CORRELATION_ID, IDEMPOTENCY_KEY};

/// Sets `Idempotency-Key` and `X-Correlation-ID`, and buffers the body if it fits in `limit`.
pub(crate) async fn prepare(
    exchange: &mut Exchange,
    limit: usize,
    first_issuer: Option<&str>,
) -> Result<(), Failure> {
    let unfit = |cause| Failure::caused_by(Kind::BadRequest, &cause);
    let id = HeaderValue::try_from(exchange.facts.id.as_str()).map_err(unfit)?;
    let scoped =
        scoped_key(exchange, first_issuer).map(HeaderValue::try_from).transpose().map_err(unfit)?;
    let headers = &mut exchange.request.head.headers;
    headers.insert(IDEMPOTENCY_KEY, scoped.unwrap_or_else(|| id.clone()));
    headers.entry(CORRELATION_ID).or_insert(id);
    let account = exchange.account().clone();
    let gathering = pin!(exchange.request.body.gather(limit, &account));
    match account.unless_refused(gathering).await.ok_or_else(memory::refusal)? {
        Err(failure) if failure.kind != Kind::BodyTooLarge => Err(failure),
        _ => Ok(()),
    }
}

/// Hashes the client's `Idempotency-Key` with the caller's identity. Otherwise a client could reuse
/// another's key, to get that client's response or have its request dropped as a duplicate.
/// Upstreams remember these keys, so the hash must stay the same in every release.
///
/// The first issuer in the configuration is left out of the hash, so that its users' keys do not
/// change when more issuers are added.
fn scoped_key(exchange: &Exchange, first_issuer: Option<&str>) -> Option<String> {
    let own = exchange.request.head.headers.get(IDEMPOTENCY_KEY).filter(|key| !key.is_empty())?;
    let caller = exchange.caller();
    let caller = Caller { issuer: caller.issuer.filter(|it| Some(*it) != first_issuer), ..caller };
    // In the form of a UUID, which many services ask for.
    let hex = hex::encode(caller.digest_with(own.as_bytes()));
    Some(format!(
        "{}-{}-8{}-a{}-{}",
        &hex[..8],
        &hex[8..12],
        &hex[13..16],
        &hex[17..20],
        &hex[20..32]
    ))
}
