//! What a request says about the browser behind it, and the redirects that answer it.

use std::borrow::Cow;
use std::sync::OnceLock;

use http::header::{
    ACCEPT, ALLOW, AUTHORIZATION, CACHE_CONTROL, LOCATION, ORIGIN, SEC_WEBSOCKET_KEY,
    WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::cookies::Jar;
use super::settings::Settings;
use crate::exchange::{
    Exchange, Facts, Failure, HeaderEdit, Kind, Origin, Response, Verdict, headers,
};
use crate::runtime::fair_share::Owner;
use crate::telemetry::{Level, Line, repeats, sink};

pub(super) const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// The return URL is carried in `state`, whose length issuers limit.
const MAX_RETURN_BYTES: usize = 2000;

/// The method and the target are those that arrived, whatever earlier filters made of them.
pub(super) struct BrowserRequest<'a> {
    exchange: &'a Exchange,
    pub(super) facts: &'a Facts,
    pub(super) jar: Jar<'a>,
    settings: &'a Settings,
    headers: &'a HeaderMap,
    host: Option<&'a str>,
    /// Why it is refused, once it is.
    pub(super) reason: OnceLock<String>,
}

impl<'a> BrowserRequest<'a> {
    pub(super) fn new(exchange: &'a Exchange, settings: &'a Settings) -> Self {
        let (facts, head) = (&exchange.facts, &exchange.request.head);
        let is_secure = settings.public_url.as_ref().map_or(facts.secure, |url| url.is_secure());
        let host = head.public_host();
        // Browsers reject a `Domain` that does not cover the host, so use a host-only cookie there.
        let domain = settings.cookie_domain.as_ref().filter(|domain| {
            settings.public_url.is_some() || host.is_some_and(|host| domain.contains(host))
        });
        let jar = Jar { name: &settings.cookie, is_secure, domain, headers: &head.headers };
        Self {
            exchange,
            facts,
            jar,
            settings,
            headers: &head.headers,
            host,
            reason: OnceLock::new(),
        }
    }

    pub(super) fn owner(&self) -> Owner {
        self.exchange.owner()
    }

    /// This site's scheme, host and port, as the browser knows them.
    pub(super) fn site(&self) -> Result<Cow<'a, str>, Failure> {
        match (&self.settings.public_url, self.host) {
            (Some(url), _) => Ok(url.as_str().into()),
            (None, Some(host)) => Ok(format!("{}://{host}", self.facts.scheme()).into()),
            (None, None) => Err(Failure::new(Kind::BadRequest, "the request has no Host")),
        }
    }

    /// The request's origin, if that is a host of `cookie-domain` other than `public-url`'s.
    pub(super) fn other_host(&self) -> Option<String> {
        let (site, host) = (self.settings.public_url.as_ref()?, self.host?);
        let origin = Origin::new(if site.is_secure() { "https" } else { "http" }, host)?;
        let is_other = self.jar.domain?.contains(host)
            && !Origin::parse(site.as_str())?.host.eq_ignore_ascii_case(origin.host);
        is_other.then(|| format!("{}://{host}", origin.scheme))
    }

    pub(super) fn parameter(&self, name: &str) -> Option<Cow<'a, str>> {
        let mut all = form_urlencoded::parse(self.facts.target.query()?.as_bytes());
        all.find(|(known, _)| known == name).map(|(_, value)| value)
    }

    /// The token in the first `Authorization` header, which is the one that a backend would read.
    /// The caller removes any others.
    pub(super) fn bearer(&self) -> Option<&'a str> {
        let (scheme, token) = self.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
    }

    /// Whether a browser is loading a page, and so can be sent to the issuer and back.
    pub(super) fn is_navigation(&self) -> bool {
        let wants_html = || {
            headers::tokens(self.headers, &ACCEPT).any(|kind| kind.starts_with(b"text/html"))
                && !self.headers.contains_key("x-requested-with")
        };
        matches!(self.facts.method, Method::GET | Method::HEAD)
            && self.headers.get("sec-fetch-mode").map_or_else(wants_html, |it| it == "navigate")
    }

    pub(super) fn may_change_things(&self) -> bool {
        !matches!(self.facts.method, Method::GET | Method::HEAD | Method::OPTIONS)
            || self.headers.contains_key(SEC_WEBSOCKET_KEY)
    }

    /// CSRF protection: refuses requests from pages of other origins. `SameSite` alone would let
    /// every host of the same domain act as the user.
    pub(super) fn check_origin(&self) -> Result<(), Failure> {
        let origin = self.headers.get(ORIGIN).map(|it| it.to_str().ok().and_then(Origin::parse));
        let is = |url: &str| origin.flatten().is_some_and(|it| Origin::parse(url) == Some(it));
        let is_own = match self.headers.get("sec-fetch-site") {
            Some(site) => site == "same-origin" || site == "none",
            None => {
                origin.is_none()
                    || is(&self.other_host().map_or_else(|| self.site(), |it| Ok(it.into()))?)
            }
        };
        if is_own || self.settings.trusted_origins.iter().any(|trusted| is(trusted.as_str())) {
            return Ok(());
        }
        let cause = "a page of another origin used the login; if it may, add its origin to \
                     `trusted-origins` (oidc-login)";
        Err(Failure::new(Kind::Forbidden, cause))
    }

    /// A 401 response. The cause goes only to the log.
    pub(super) fn unauthorized(&self, challenge: &'static str, cause: &str) -> Verdict {
        const MESSAGE: &str = "not logged in";
        self.reason.get_or_init(|| cause.into());
        let source = [("route", self.facts.route_id())];
        if repeats::admit(Level::Info, MESSAGE, &source, (self.facts.client_ip, cause)) {
            let mut line = Line::new(Level::Info, MESSAGE);
            self.facts.identify(&mut line);
            line.text("cause", cause);
            sink::write(&mut line);
        }
        self.problem(StatusCode::UNAUTHORIZED, WWW_AUTHENTICATE, challenge)
    }

    pub(super) fn wrong_method(&self, allowed: &'static str) -> Verdict {
        self.reason.get_or_init(|| format!("this path takes only {allowed}"));
        self.problem(StatusCode::METHOD_NOT_ALLOWED, ALLOW, allowed)
    }

    fn problem(&self, status: StatusCode, name: HeaderName, value: &'static str) -> Verdict {
        let mut response = Response::problem(status, self.facts);
        response.headers.insert(name, HeaderValue::from_static(value));
        Verdict::Reply(Box::new(response))
    }
}

pub(super) fn redirect(location: &str, cookies: Vec<HeaderEdit>) -> Result<Verdict, Failure> {
    let location = HeaderValue::try_from(location);
    let location = location.map_err(|cause| Failure::caused_by(Kind::FilterFailed, &cause))?;
    let mut headers = HeaderMap::from_iter([(LOCATION, location), (CACHE_CONTROL, NO_STORE)]);
    cookies.into_iter().for_each(|cookie| cookie.apply(&mut headers));
    Ok(Verdict::Reply(Box::new(Response::local(StatusCode::FOUND, headers, ""))))
}

/// Turns `target` into a local path, to prevent an open redirect.
pub(super) fn on_this_site(target: &str) -> String {
    // Browsers drop tabs and line breaks from a URL, and read a backslash as a slash.
    const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'\\').add(b'"');
    let target = utf8_percent_encode(target, ESCAPED).to_string();
    let is_local = target.starts_with('/') && !target.starts_with("//");
    if is_local { shortened(&target, MAX_RETURN_BYTES) } else { "/" }.to_owned()
}

/// A location that is too long loses its query, and then its path.
pub(super) fn shortened(location: &str, bytes: usize) -> &str {
    let path = location.split('?').next().unwrap_or_default();
    [location, path].into_iter().find(|it| it.len() <= bytes).unwrap_or("/")
}
