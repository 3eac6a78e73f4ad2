//! `strip-prefix`: drops the first segments of the path.

use std::num::NonZeroUsize;
use std::sync::Arc;

use http::HeaderValue;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::chain::Filter;
use crate::config::{ConfigError, Settings};
use crate::exchange::headers::X_FORWARDED_PREFIX;
use crate::exchange::{Exchange, Failure, HeaderEdit, Kind, Part, RequestHead, Side, Verdict};
use crate::matching::path;

/// Drops the first segments of the path.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct StripPrefix {
    /// How many. Default: 1.
    #[serde(default = "one")]
    parts: NonZeroUsize,
}

fn one() -> NonZeroUsize {
    NonZeroUsize::MIN
}

pub(super) fn build(settings: &Settings) -> Result<Arc<dyn Filter>, ConfigError> {
    Ok(Arc::new(settings.read::<StripPrefix>()?))
}

impl Filter for StripPrefix {
    fn on_request(&self, exchange: &mut Exchange) -> Result<Verdict, Failure> {
        strip(&mut exchange.request.head, self.parts.get())?;
        exchange.trail.note(Part::Other, "path");
        exchange.trail.note_header(Side::Request, &X_FORWARDED_PREFIX);
        Ok(Verdict::Proceed)
    }

    fn edits_path(&self) -> bool {
        true
    }
}

pub(crate) fn strip(head: &mut RequestHead, parts: usize) -> Result<(), Failure> {
    let target = head.target.clone();
    let rest = path::strip_segments(target.path(), parts);
    head.set_path(rest).map_err(|cause| Failure::new(Kind::BadRequest, cause))?;
    announce(head, target.path().strip_suffix(rest).unwrap_or(target.path()));
    Ok(())
}

/// Adds the stripped prefix to `X-Forwarded-Prefix`, which backends use to build links.
pub(super) fn announce(head: &mut RequestHead, stripped: &str) {
    // Normalize, because a prefix like `//host` would make those links point to another site.
    let stripped = path::normalize(stripped);
    let earlier = head.headers.get(X_FORWARDED_PREFIX).map(HeaderValue::as_bytes);
    let stripped = stripped.trim_end_matches('/').replace('\\', "%5C");
    let prefix = [earlier.unwrap_or_default(), stripped.as_bytes()].concat();
    if let Some(prefix) = HeaderValue::try_from(prefix).ok().filter(|it| !it.is_empty()) {
        HeaderEdit::Set(X_FORWARDED_PREFIX, prefix).apply(&mut head.headers);
    }
}
