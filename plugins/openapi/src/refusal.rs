//! Why a request does not pass, and what its client is told.

use gatewright_sdk::prelude::*;

/// A field's name may come from the client, and a message may list a long `enum`.
const MAX_DETAIL_CHARS: usize = 400;

pub(crate) enum Refusal {
    UnknownPath,
    /// With the methods that the path has.
    Method(String),
    /// With the types that the operation takes.
    MediaType(String),
    Invalid {
        field: String,
        why: String,
    },
    Failed(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl Refusal {
    pub(crate) fn invalid(field: impl Into<String>, why: impl Into<String>) -> Self {
        Self::Invalid { field: field.into(), why: why.into() }
    }

    pub(crate) fn into_verdict(self, exchange: &Exchange) -> Result<Verdict> {
        let problem = |status, detail: &str| {
            let detail = String::from_iter(detail.chars().take(MAX_DETAIL_CHARS));
            Reply::problem(exchange, status, Some(&detail)).with_reason(detail)
        };
        Ok(Verdict::Reply(match self {
            Self::UnknownPath => problem(StatusCode::NOT_FOUND, "the API has no such path"),
            Self::Method(allowed) => {
                problem(StatusCode::METHOD_NOT_ALLOWED, &format!("the path takes only {allowed}"))
                    .with_header("allow", allowed)
            }
            Self::MediaType(types) => {
                let detail = format!("header.content-type: expected {types}, and UTF-8 for JSON");
                problem(StatusCode::UNSUPPORTED_MEDIA_TYPE, &detail)
            }
            Self::Invalid { field, why } => {
                problem(StatusCode::BAD_REQUEST, &format!("{field}: {why}"))
            }
            Self::Failed(error) => return Err(error),
        }))
    }
}
