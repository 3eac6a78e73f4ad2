//! The effects of an `on-request` call, in a form that can be compared between two versions.

use std::collections::BTreeSet;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};

use crate::exchange::{Editable, Exchange, Failure, HeaderEdit, Verdict};
use crate::sandbox::{HookResult, StreamRequests};

pub(super) enum Effect {
    Proceeded { edited: Box<Editable>, body: Option<Bytes>, streams: StreamRequests },
    Replied { status: StatusCode, headers: HeaderMap, body: Option<Bytes> },
    Failed(Failure),
}

impl Effect {
    /// The exchange must have had a checkpoint set before the call.
    pub(super) fn of(result: &Result<HookResult, Failure>, exchange: &Exchange) -> Self {
        match result {
            Err(failure) => Self::Failed(failure.clone()),
            Ok(HookResult { verdict: Verdict::Reply(reply), .. }) => {
                let mut headers = reply.headers.clone();
                exchange.early_edits.iter().for_each(|edit| edit.clone().apply(&mut headers));
                let body = reply.body.as_whole().cloned();
                Self::Replied { status: reply.status, headers, body }
            }
            Ok(HookResult { verdict: Verdict::Proceed, stream_requests }) => {
                let set_body =
                    exchange.checkpoint.as_ref().is_some_and(|it| it.replaced_body.is_some());
                Self::Proceeded {
                    edited: Box::new(exchange.editable()),
                    body: exchange.request.body.as_whole().filter(|_| set_body).cloned(),
                    streams: stream_requests.as_deref().cloned().unwrap_or_default(),
                }
            }
        }
    }

    /// Lists what differs. Values are never included, since any of them may be a credential.
    pub(super) fn differences(&self, candidate: &Self) -> BTreeSet<String> {
        let mut found = Differences::default();
        match (self, candidate) {
            (
                Self::Proceeded { edited, body, streams },
                Self::Proceeded { edited: other, body: other_body, streams: other_streams },
            ) => {
                found.edits(edited, other);
                found.check("request body", body != other_body);
                found.check("streaming", streams != other_streams);
            }
            (
                Self::Replied { status, headers, body },
                Self::Replied { status: other_status, headers: other_headers, body: other_body },
            ) if status == other_status => {
                found.headers("reply header", headers, other_headers);
                found.check("reply body", body != other_body);
            }
            (Self::Failed(failure), Self::Failed(other)) if failure.kind == other.kind => {}
            (current, candidate) => {
                let new = match candidate {
                    Self::Failed(failure) => format!("a failure ({failure})"),
                    _ => candidate.verdict(),
                };
                found.0.insert(format!("verdict: {} became {new}", current.verdict()));
            }
        }
        found.0
    }

    fn verdict(&self) -> String {
        match self {
            Self::Proceeded { .. } => "proceed".into(),
            Self::Replied { status, .. } => format!("reply {}", status.as_u16()),
            Self::Failed(_) => "a failure".into(),
        }
    }
}

#[derive(Default)]
struct Differences(BTreeSet<String>);

impl Differences {
    fn check(&mut self, what: impl ToString, differs: bool) {
        if differs {
            self.0.insert(what.to_string());
        }
    }

    fn headers(&mut self, what: &str, one: &HeaderMap, other: &HeaderMap) {
        for name in one.keys().chain(other.keys()) {
            self.check(format_args!("{what} {name}"), one.get_all(name) != other.get_all(name));
        }
    }

    fn edits(&mut self, one: &Editable, other: &Editable) {
        let (request, other_request) = (&one.request, &other.request);
        self.check("method", request.method != other_request.method);
        self.check("path", request.target.path() != other_request.target.path());
        self.check("query", request.target.query() != other_request.target.query());
        self.check("authority", request.keep_host != other_request.keep_host);
        self.check("upstream", one.chosen_upstream != other.chosen_upstream);
        self.headers("request header", &request.headers, &other_request.headers);
        for (name, _) in one.attributes.iter().chain(other.attributes.iter()) {
            let differs = one.attributes.get(name) != other.attributes.get(name);
            self.check(format_args!("attribute {name}"), differs);
        }
        for name in one.early_edits.iter().chain(&other.early_edits).map(HeaderEdit::name) {
            let to_name = |edit: &&HeaderEdit| edit.name() == name;
            let differs =
                one.early_edits.iter().filter(to_name).ne(other.early_edits.iter().filter(to_name));
            self.check(format_args!("response header {name}"), differs);
        }
    }
}
