//! Which answers may be kept, and for how long they may be used (RFC 9111 §3 and §4.2).

use std::time::{Duration, Instant, SystemTime};

use http::header::{AGE, CONTENT_TYPE, DATE, ETAG, EXPIRES, LAST_MODIFIED, SET_COOKIE};
use http::{HeaderMap, HeaderName, StatusCode};

use super::CacheSettings;
use super::directives::{Directives, seconds};
use crate::config::Time;
use crate::exchange::conditional::date;
use crate::exchange::headers::{has_token, tokens};

/// What backends tell reverse proxies alone.
const SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
/// The longest that an answer stays fresh, unless the entry has a `ttl`.
const DEFAULT_LONGEST: Duration = Duration::from_secs(300);

pub(super) struct Freshness {
    pub(super) received: Instant,
    initial_age: Duration,
    /// From `received`.
    fresh_for: Duration,
    /// Whether it was fresh when the upstream sent it. It is then good for all who waited for it.
    pub(super) was_fresh: bool,
    /// Whether a request's directive can allow it to be used stale.
    may_be_stale: bool,
    stale_while_revalidate: Duration,
    stale_if_error: Duration,
}

/// What a stored answer is good for, for one request.
#[derive(PartialEq)]
pub(super) enum Use {
    Fresh,
    /// The request has said that it takes a stale one.
    Stale,
    StaleWhileRevalidating,
    AfterValidation,
}

/// Whether an answer with this status is about the resource. Other errors may have been provoked by
/// one client's address or by a header that is not in the key, and must not reach the next.
pub(super) fn is_about_resource(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200..=205 | 207..=303 | 307 | 308 | 404 | 405 | 410 | 414)
}

impl Freshness {
    /// None for an answer that must not be kept, or could never be used. `sent` is when its request was.
    pub(super) fn of(
        (status, headers): (StatusCode, &HeaderMap),
        settings: &CacheSettings,
        sent: Instant,
    ) -> Option<Self> {
        let said = Directives::of(headers);
        let is_events = headers
            .get(CONTENT_TYPE)
            .is_some_and(|it| it.as_bytes().starts_with(b"text/event-stream"));
        if said.no_store
            || has_token(headers, &SURROGATE_CONTROL, "no-store")
            || said.private
            || is_events
            || headers.contains_key(SET_COOKIE)
            || !is_about_resource(status)
        {
            return None;
        }
        let (received, ttl) = (Instant::now(), settings.ttl.map(|ttl| ttl.0));
        // Of a list the first counts (RFC 9111 §5.1). With a malformed one it may be of any age.
        let stated_age = tokens(headers, &AGE).next().map_or(Some(Duration::ZERO), seconds)?;
        let delay = received.saturating_duration_since(sent);
        let stated = said.shared_max_age.or(said.max_age).or_else(|| time_to_expiry(headers));
        let (left_when_sent, left) = match stated {
            _ if said.no_cache => Default::default(),
            Some(lifetime) => {
                (lifetime.saturating_sub(stated_age), lifetime.saturating_sub(stated_age + delay))
            }
            None => ttl.filter(|_| matches!(status.as_u16(), 200 | 301)).map(|ttl| (ttl, ttl))?,
        };
        let is_strict = said.no_cache || said.must_revalidate;
        // `s-maxage` forbids stale use too, unless the same answer allows it.
        let may_be_stale = !is_strict && said.shared_max_age.is_none();
        let window = |own: Option<Duration>, usual: Option<Time>| {
            // An answer that was never fresh must not become usable through the entry's settings.
            let usual =
                usual.map(|time| time.0).filter(|_| may_be_stale && !left_when_sent.is_zero());
            let overdue =
                stated.map_or(Duration::ZERO, |lifetime| stated_age.saturating_sub(lifetime));
            own.filter(|_| !is_strict).or(usual).unwrap_or_default().saturating_sub(overdue)
        };
        let freshness = Self {
            received,
            initial_age: stated_age + delay,
            fresh_for: left.min(ttl.unwrap_or(DEFAULT_LONGEST)),
            was_fresh: !left_when_sent.is_zero(),
            may_be_stale,
            stale_while_revalidate: window(
                said.stale_while_revalidate,
                settings.stale_while_revalidate,
            ),
            stale_if_error: window(said.stale_if_error, settings.stale_if_error),
        };
        let can_be_validated = status == StatusCode::OK
            && [ETAG, LAST_MODIFIED].iter().any(|it| headers.contains_key(it));
        (freshness.can_be_shared() || can_be_validated || !freshness.stale_if_error.is_zero())
            .then_some(freshness)
    }

    /// Whether one call to the upstream can serve several requests.
    pub(super) fn can_be_shared(&self) -> bool {
        self.was_fresh || !self.stale_while_revalidate.is_zero()
    }

    pub(super) fn age(&self) -> Duration {
        self.initial_age + self.received.elapsed()
    }

    pub(super) fn use_for(&self, request: &Directives) -> Use {
        let elapsed = self.received.elapsed();
        if request.no_cache || request.max_age.is_some_and(|most| self.age() >= most) {
            Use::AfterValidation
        } else if elapsed + request.min_fresh.unwrap_or_default() < self.fresh_for {
            Use::Fresh
        } else if request.min_fresh.is_some() {
            Use::AfterValidation
        } else if elapsed < self.fresh_for + self.stale_while_revalidate {
            Use::StaleWhileRevalidating
        } else if self.is_within(request.max_stale.filter(|_| self.may_be_stale)) {
            Use::Stale
        } else {
            Use::AfterValidation
        }
    }

    pub(super) fn may_stand_in_for_error(&self, request: &Directives) -> bool {
        self.is_within(Some(self.stale_if_error))
            || self.is_within(request.stale_if_error.filter(|_| self.may_be_stale))
    }

    fn is_within(&self, staleness: Option<Duration>) -> bool {
        staleness
            .is_some_and(|most| !most.is_zero() && self.received.elapsed() < self.fresh_for + most)
    }
}

/// RFC 9111 §5.3: an `Expires` that is no date, such as `0`, is in the past.
fn time_to_expiry(response: &HeaderMap) -> Option<Duration> {
    let sent = date(response, &DATE).unwrap_or_else(SystemTime::now);
    let left = date(response, &EXPIRES).and_then(|expires| expires.duration_since(sent).ok());
    response.contains_key(EXPIRES).then(|| left.unwrap_or_default())
}
