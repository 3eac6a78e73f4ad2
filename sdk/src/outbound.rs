use std::borrow::Cow;
use std::time::Duration;

use http::{HeaderMap, Method};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize};

use crate::message::{self, Fields};
use crate::sys::{self, lift};
use crate::{Reply, Result};

/// An upstream of gateway.toml, which `allow.upstreams` must grant to the plugin.
///
/// As a setting it is read from its name, and a name that is unknown or not granted refuses the
/// configuration.
///
/// ```
/// # use gatewright_sdk::prelude::*;
/// fn is_open(shop: &Upstream) -> Result<bool> {
///     let answer = shop.send(Call::get("/open").with_header("accept", "application/json"))?;
///     Ok(answer.status().is_success() && answer.json()?)
/// }
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Upstream {
    name: String,
}

impl Upstream {
    /// The upstream of that name. Nothing is checked until it is used.
    pub fn named(name: impl Into<String>) -> Self {
        Self { name: name.into() }
    }

    /// Its name in gateway.toml.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// For `configure`: fails unless the upstream exists and is granted.
    pub fn require(&self) -> Result<()> {
        lift(sys::require_upstream(&self.name))
    }

    /// Makes a call, through the upstream's balancer and timeouts, and waits for the
    /// whole answer, decoded if it is compressed. The gateway serves other requests meanwhile. Any
    /// status is `Ok`.
    pub fn send(&self, call: impl Into<Call>) -> Result<Reply> {
        sys::send(&self.name, call.into())
    }

    /// Makes up to 16 calls at once, and gives their results in order. Their bodies share one
    /// `limits.body`, and so do their answers. On the outer error, none was made.
    ///
    /// ```
    /// # use gatewright_sdk::prelude::*;
    /// fn are_both_up(shop: &Upstream, stock: &Upstream) -> Result<bool> {
    ///     let answers = Upstream::send_all([(shop, Call::get("/up")), (stock, Call::get("/up"))])?;
    ///     Ok(answers.iter().all(|answer| answer.as_ref().is_ok_and(|it| it.status().is_success())))
    /// }
    /// ```
    pub fn send_all<'a>(
        calls: impl IntoIterator<Item = (&'a Self, Call)>,
    ) -> Result<Vec<Result<Reply>>> {
        sys::send_all(calls.into_iter().map(|(upstream, call)| (upstream.name(), call)).collect())
    }
}

impl<'de> Deserialize<'de> for Upstream {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let upstream = Self::named(String::deserialize(deserializer)?);
        upstream.require().map_err(D::Error::custom)?;
        Ok(upstream)
    }
}

/// A whole request in memory, for [`Upstream::send`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Call {
    pub(crate) method: Method,
    pub(crate) target: String,
    pub(crate) headers: Fields,
    pub(crate) body: Vec<u8>,
    pub(crate) timeout: Option<Duration>,
}

impl Call {
    /// A request for `target`: a path, with a query if there is one. Percent-encode any part of it
    /// that comes from a client. A `.` or `..` segment is `Invalid` when the call is sent.
    pub fn new(method: Method, target: impl Into<String>) -> Self {
        Self { method, target: target.into(), headers: Vec::new(), body: Vec::new(), timeout: None }
    }

    /// A `GET` request.
    pub fn get(target: impl Into<String>) -> Self {
        Self::new(Method::GET, target)
    }

    /// A `POST` request.
    pub fn post(target: impl Into<String>) -> Self {
        Self::new(Method::POST, target)
    }

    /// Adds a header line. The gateway drops `host` and framing headers such as `content-length`.
    #[must_use]
    pub fn with_header(mut self, name: impl AsRef<str>, value: impl AsRef<[u8]>) -> Self {
        self.headers.push(message::field(name.as_ref(), value.as_ref()));
        self
    }

    /// Sets the body.
    #[must_use]
    pub fn with_body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }

    /// Sets the body, and `content-type: application/json` unless there is a type already.
    pub fn with_json(self, value: &(impl Serialize + ?Sized)) -> Result<Self> {
        let call = self.with_body(serde_json::to_vec(value)?);
        Ok(match call.header("content-type") {
            Some(_) => call,
            None => call.with_header("content-type", "application/json"),
        })
    }

    /// Gives up after this long, with [`TimedOut`](crate::ErrorKind::TimedOut).
    #[must_use]
    pub fn with_timeout(mut self, timeout: impl Into<Duration>) -> Self {
        self.timeout = Some(timeout.into());
        self
    }

    /// The method.
    pub fn method(&self) -> &Method {
        &self.method
    }

    /// The path and the query.
    pub fn target(&self) -> &str {
        &self.target
    }

    /// The first value of a header, if it is UTF-8.
    pub fn header(&self, name: impl AsRef<str>) -> Option<&str> {
        message::first_text(&self.headers, name.as_ref())
    }

    /// A copy of all headers.
    pub fn headers(&self) -> HeaderMap {
        message::header_map(&self.headers)
    }

    /// The body.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The body as text. Bytes that are not UTF-8 read as U+FFFD.
    pub fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.body)
    }

    /// The body, parsed as JSON.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        message::parse_json(&self.body)
    }

    /// The timeout, if one was set.
    pub fn timeout(&self) -> Option<Duration> {
        self.timeout
    }
}

/// Of the URI, only the path and the query count.
impl<B: Into<Vec<u8>>> From<http::Request<B>> for Call {
    fn from(request: http::Request<B>) -> Self {
        let (head, body) = request.into_parts();
        let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
        Self { headers: message::fields(&head.headers), ..Self::new(head.method, target) }
            .with_body(body)
    }
}
