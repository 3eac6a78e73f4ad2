//! The facts that filters ask for by name.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use gatewright_rules::framing::grpc_status;
use http::Version;

use super::{Exchange, Side, headers};

#[derive(Clone, Copy)]
pub(crate) enum Property {
    RequestId,
    Method,
    Target,
    Path,
    Protocol,
    RequestBytes,
    Duration,
    Outcome,
    Error,
    Reason,
    RefusedBy,
    FiltersTime,
    UpstreamTime,
    Status,
    GrpcStatus,
    ResponseBytes,
    ClientIp,
    Service,
    FilterId,
    FilterPosition,
    FilterSiblings,
    Fallback,
    Upstream,
    UpstreamAddress,
    Tries,
    TraceId,
    ClientSubject,
    ClientAltNames,
    ClientFingerprint,
    /// An unrecognized name, which never has a value.
    Unknown,
}

pub(crate) enum Fact<'a> {
    Text(Cow<'a, str>),
    Count(u64),
    /// Given in milliseconds.
    Time(Duration),
}

impl Property {
    pub(crate) fn named(name: &str) -> Self {
        match name {
            "request.id" => Self::RequestId,
            "request.method" => Self::Method,
            "request.target" => Self::Target,
            "request.path" => Self::Path,
            "request.protocol" => Self::Protocol,
            "request.bytes" => Self::RequestBytes,
            "request.duration-ms" => Self::Duration,
            "request.outcome" => Self::Outcome,
            "request.error" => Self::Error,
            "request.reason" => Self::Reason,
            "request.refused-by" => Self::RefusedBy,
            "request.filters-ms" => Self::FiltersTime,
            "request.upstream-ms" => Self::UpstreamTime,
            "grpc.status" => Self::GrpcStatus,
            "response.status" => Self::Status,
            "response.bytes" => Self::ResponseBytes,
            "client.ip" => Self::ClientIp,
            "route.service" => Self::Service,
            "filter.id" => Self::FilterId,
            "filter.position" => Self::FilterPosition,
            "filter.siblings" => Self::FilterSiblings,
            "route.fallback" => Self::Fallback,
            "upstream.name" => Self::Upstream,
            "upstream.address" => Self::UpstreamAddress,
            "upstream.tries" => Self::Tries,
            "trace.id" => Self::TraceId,
            "tls.client.subject" => Self::ClientSubject,
            "tls.client.alt-names" => Self::ClientAltNames,
            "tls.client.fingerprint" => Self::ClientFingerprint,
            _ => Self::Unknown,
        }
    }

    /// Whether it can change while one hook runs.
    pub(crate) fn is_changing(self) -> bool {
        matches!(
            self,
            Self::TraceId
                | Self::RequestBytes
                | Self::Duration
                | Self::FiltersTime
                | Self::GrpcStatus
        )
    }

    pub(crate) fn of(self, exchange: &Exchange) -> Option<Fact<'_>> {
        let facts = &exchange.facts;
        let certificate = facts.client.certificate.as_ref();
        let text = |text| Fact::Text(Cow::Borrowed(text));
        Some(match self {
            Self::RequestId => text(facts.id.as_str()),
            Self::Method => text(facts.method.as_str()),
            Self::Target => text(facts.target.as_str()),
            Self::Path => text(facts.target.path()),
            Self::Protocol => text(match facts.version {
                Version::HTTP_10 => "HTTP/1.0",
                Version::HTTP_2 => "HTTP/2",
                _ => "HTTP/1.1",
            }),
            Self::RequestBytes => {
                Fact::Count(facts.uploaded.as_ref().map_or(0, |it| it.bytes.load(Relaxed)))
            }
            Self::Duration => Fact::Time(facts.started.elapsed()),
            Self::FiltersTime => Fact::Time(exchange.trail.time_in_filters(Instant::now)),
            Self::UpstreamTime => Fact::Time(facts.try_log.time_waited(Instant::now)?),
            Self::RefusedBy => text(facts.refused_by.as_deref()?),
            Self::Outcome => text(facts.outcome?.name()),
            Self::Error => text(facts.failure?.name()),
            Self::Status => Fact::Count(exchange.response.as_ref()?.status.as_u16().into()),
            Self::Reason => text(facts.reason.as_deref()?),
            Self::GrpcStatus => {
                let in_trailers = || grpc_status(exchange.response.as_ref()?.body.trailers()?);
                let in_headers = || grpc_status(exchange.headers(Side::Response)?);
                Fact::Count(facts.grpc_status.or_else(in_trailers).or_else(in_headers)?.into())
            }
            Self::ResponseBytes => Fact::Count(facts.response_bytes),
            Self::ClientIp => Fact::Text(facts.client_ip_text()),
            Self::Service => text(&facts.route.as_ref()?.service),
            Self::FilterId => text(facts.position.as_ref()?.id()?),
            Self::FilterPosition => Fact::Count(facts.position.as_ref()?.index as u64),
            Self::FilterSiblings => text(facts.position.as_ref()?.siblings()?),
            Self::Fallback => text(facts.fell_back.then_some("true")?),
            Self::Upstream => text(facts.upstream.as_deref()?),
            Self::UpstreamAddress => text(facts.try_log.address.as_deref()?),
            Self::Tries => {
                Fact::Count(facts.upstream.as_ref().map(|_| facts.try_log.tries)?.into())
            }
            Self::TraceId => {
                let passing_through = || headers::trace_id(&exchange.request.head.headers);
                text(facts.trace_id().or_else(passing_through)?)
            }
            Self::ClientSubject => text(&certificate?.subject),
            Self::ClientAltNames => text(&certificate?.alt_names),
            Self::ClientFingerprint => text(&certificate?.fingerprint),
            Self::Unknown => return None,
        })
    }
}

impl<'a> Fact<'a> {
    pub(crate) fn into_text(self) -> Cow<'a, str> {
        match self {
            Self::Text(text) => text,
            Self::Count(count) => count.to_string().into(),
            Self::Time(time) => (time.as_micros() as f64 / 1000.0).to_string().into(),
        }
    }

    pub(crate) fn into_count(self) -> Option<u64> {
        if let Self::Count(count) = self { Some(count) } else { None }
    }
}

#[cfg(test)]
mod tests {
    use gatewright_rules::properties::ALL;

    use super::*;

    #[test]
    fn the_sdk_lists_every_property() {
        let mut listed = ALL.map(|name| Property::named(name) as usize);
        listed.sort_unstable();
        assert!(listed.into_iter().eq(0..Property::Unknown as usize));
    }
}
