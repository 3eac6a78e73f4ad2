//! The HTTP calls that the gateway makes for itself, such as fetching an issuer's keys.

pub(crate) mod amqp;
pub(crate) mod oci;
#[cfg(test)]
pub(crate) mod test_server;
#[cfg(test)]
mod tests;
pub(crate) mod tls;
pub(crate) mod trust;

use std::error::Error;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::header::{ACCEPT, LOCATION};
use http::{HeaderMap, Method, StatusCode};
pub(crate) use reqwest::{RequestBuilder, Url};
use serde::de::DeserializeOwned;

use self::trust::Trust;

use crate::runtime::deadline;

const MAX_REDIRECTS: usize = 5;

/// The time and size limits of one call, redirects included.
#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) time: Duration,
    pub(crate) bytes: usize,
}

/// A whole response, of any status.
pub(crate) struct BufferedResponse {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Vec<u8>,
}

pub(crate) struct Client {
    own_trust: Option<Arc<Trust>>,
    /// One for each scheme, so that plain HTTP works on a system with no trusted certificates.
    http: OnceLock<reqwest::Client>,
    https: OnceLock<reqwest::Client>,
}

impl Client {
    /// Trusts the authorities in the file `ca`, or else the system's. Contacts nothing.
    pub(crate) fn new(ca: Option<&Path>) -> Result<Self, String> {
        let own_trust = ca.map(|ca| Trust::load(Some(ca))).transpose()?;
        Ok(Self { own_trust, http: OnceLock::new(), https: OnceLock::new() })
    }

    pub(crate) fn trusts_the_same_as(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|c| c.own_trust.as_ref().map(|it| &it.listed));
        ours == theirs
    }

    /// Gets a JSON document. An error is fit for the log: it names the URL without its secrets.
    pub(crate) async fn get_json<T: DeserializeOwned>(
        &self,
        url: &Url,
        limits: Limits,
    ) -> Result<T, String> {
        let get = async {
            let body = read_body(self.follow_redirects(url.clone()).await?, limits.bytes).await?;
            parse_json(&body)
        };
        in_time(&Method::GET, url, limits.time, get).await
    }

    /// A request for [`send`], or for streaming. It follows no redirect.
    pub(crate) fn request(&self, method: Method, url: Url) -> Result<RequestBuilder, String> {
        Ok(self.for_scheme(url.scheme())?.request(method, url))
    }

    async fn follow_redirects(&self, mut url: Url) -> Result<reqwest::Response, String> {
        for _ in 0..=MAX_REDIRECTS {
            let request = self.request(Method::GET, url.clone())?;
            let response =
                request.header(ACCEPT, "application/json, */*").send().await.map_err(describe)?;
            let status = response.status();
            if status.is_success() {
                return Ok(response);
            }
            let location = response.headers().get(LOCATION).filter(|_| status.is_redirection());
            let next = location
                .and_then(|location| url.join(location.to_str().ok()?).ok())
                .ok_or_else(|| format!("the answer is {status}"))?;
            if is_downgrade(&url, &next) {
                return Err("refused a redirect from https to http".into());
            }
            url = next;
        }
        Err(format!("more than {MAX_REDIRECTS} redirects"))
    }

    fn for_scheme(&self, scheme: &str) -> Result<&reqwest::Client, String> {
        let slot = match scheme {
            "http" => &self.http,
            "https" => &self.https,
            _ => return Err("the URL is neither http nor https".into()),
        };
        if let Some(client) = slot.get() {
            return Ok(client);
        }
        let trust = match &self.own_trust {
            Some(trust) => trust.clone(),
            None if scheme == "https" => Trust::load(None)?,
            None => Trust::nobody(),
        };
        let client = build(trust)?;
        Ok(slot.get_or_init(|| client))
    }
}

/// Sends the request and reads its answer. An error names the URL without its secrets.
pub(crate) async fn send(
    request: RequestBuilder,
    limits: Limits,
) -> Result<BufferedResponse, String> {
    let (client, request) = request.build_split();
    let request = request.map_err(describe)?;
    let (method, url) = (request.method().clone(), request.url().clone());
    let call = async {
        let mut response = client.execute(request).await.map_err(describe)?;
        let (status, headers) = (response.status(), std::mem::take(response.headers_mut()));
        Ok(BufferedResponse { status, headers, body: read_body(response, limits.bytes).await? })
    };
    in_time(&method, &url, limits.time, call).await
}

pub(crate) fn parse_json<T: DeserializeOwned>(answer: &[u8]) -> Result<T, String> {
    // The parser's own message would quote the answer, at any length.
    serde_json::from_slice(answer).map_err(|error| {
        format!("the answer is not the expected JSON, at {}:{}", error.line(), error.column())
    })
}

async fn in_time<T>(
    method: &Method,
    url: &Url,
    limit: Duration,
    call: impl Future<Output = Result<T, String>>,
) -> Result<T, String> {
    deadline::timeout(limit, call)
        .await
        .unwrap_or_else(|_| Err(format!("no answer within {limit:?}")))
        .map_err(|cause| format!("{method} {}: {cause}", without_secrets(url)))
}

/// Whether going from one URL to the other would give up TLS.
pub(crate) fn is_downgrade(from: &Url, to: &Url) -> bool {
    from.scheme() == "https" && to.scheme() != "https"
}

fn build(trust: Arc<Trust>) -> Result<reqwest::Client, String> {
    reqwest::Client::builder()
        .tls_backend_preconfigured(tls::trusting(trust)?.with_no_client_auth())
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .user_agent(concat!("gatewright/", env!("CARGO_PKG_VERSION")))
        .build()
        .map_err(describe)
}

async fn read_body(mut response: reqwest::Response, limit: usize) -> Result<Vec<u8>, String> {
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(describe)? {
        if body.len() + chunk.len() > limit {
            return Err(format!("the answer is larger than {limit} bytes"));
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The innermost cause; the layers above it only say that a request failed.
pub(crate) fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    if error.is_connect() { format!("cannot connect: {cause}") } else { cause.to_string() }
}

pub(crate) fn without_secrets(url: &Url) -> String {
    format!("{}{}", url.origin().ascii_serialization(), url.path())
}
