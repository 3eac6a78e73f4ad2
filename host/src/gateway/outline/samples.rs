//! Makes up requests that a route's `match` is likely to take. One that it does not take does no harm.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::LazyLock;
use std::time::SystemTime;

use http::header::COOKIE;
use http::{HeaderMap, HeaderName, Method};
use regex::Regex;
use serde_json::Value;

use crate::matching::{Request, Router, path};

/// Of each of a condition's methods, hosts and paths.
const MOST_ALTERNATIVES: usize = 8;
/// Fits most wildcards and regexes.
const ANY: &str = "1";

static WILDCARD: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{([^{}]|\{[^{}]*\})*\}|\*+|\?").expect("the pattern is valid"));

/// Displays without what may be a secret: its headers, cookies and query.
pub(super) struct Sample {
    method: Method,
    host: String,
    path: String,
    query: String,
    headers: HeaderMap,
    client_ip: IpAddr,
    listener: String,
    is_secure: bool,
}

/// `condition` is JSON.
pub(super) fn of(condition: &str) -> Vec<Sample> {
    let condition: Value = serde_json::from_str(condition).unwrap_or_default();
    let alternatives = |key: &str, otherwise: &[&str]| {
        let written = Vec::from_iter(
            items(&condition[key]).filter_map(Value::as_str).take(MOST_ALTERNATIVES),
        );
        let filled = |text: &&str| WILDCARD.replace_all(text, ANY).into_owned();
        Vec::from_iter(if written.is_empty() { otherwise } else { &written }.iter().map(filled))
    };
    let joined = |key: &str, separator| {
        Vec::from_iter(fields(&condition[key]).map(|(name, value)| format!("{name}={value}")))
            .join(separator)
    };
    let (query, cookies) = (joined("query", "&"), joined("cookie", "; "));
    let lines = fields(&condition["header"])
        .chain([(COOKIE.as_str(), &*cookies)])
        .filter(|(_, value)| !value.is_empty());
    let headers: HeaderMap = lines
        .filter_map(|(name, value)| Some((HeaderName::try_from(name).ok()?, value.parse().ok()?)))
        .collect();
    let network =
        items(&condition["client-ip"]).find_map(|it| it.as_str()?.split('/').next()?.parse().ok());
    let client_ip = network.unwrap_or(Ipv4Addr::new(192, 0, 2, 1).into());

    let listener = alternatives("listener", &[""]).swap_remove(0);
    let is_secure = alternatives("scheme", &["http"]) == ["https"];

    let mut samples = Vec::new();
    for method in alternatives("method", &["GET", "POST"])
        .iter()
        .filter_map(|it| it.to_ascii_uppercase().parse::<Method>().ok())
    {
        for host in alternatives("host", &[""]) {
            samples.extend(alternatives("path", &["/"]).into_iter().map(|path| Sample {
                method: method.clone(),
                host: host.clone(),
                path,
                query: query.clone(),
                headers: headers.clone(),
                client_ip,
                listener: listener.clone(),
                is_secure,
            }));
        }
    }
    samples
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice).iter()
}

/// Of `"a"`, or of `{ a = "x", b = true, c = false }`.
fn fields(written: &Value) -> impl Iterator<Item = (&str, &str)> {
    items(written).flat_map(|item| {
        let wanted = item.as_object().into_iter().flatten().filter(|(_, value)| **value != false);
        let named = wanted.map(|(name, value)| {
            (name.as_str(), items(value).find_map(Value::as_str).unwrap_or(ANY))
        });
        named.chain(item.as_str().map(|name| (name, ANY)))
    })
}

impl Sample {
    pub(super) fn route_in(&self, router: &Router) -> Option<usize> {
        let request = Request {
            method: &self.method,
            authority: if self.host.is_empty() { "any.invalid" } else { &self.host },
            path: &self.path,
            normalized_path: &path::normalize(&self.path),
            query: Some(&*self.query).filter(|query| !query.is_empty()),
            headers: &self.headers,
            client_ip: self.client_ip,
            arrived: SystemTime::now(),
            draw: 0,
            listener: &self.listener,
            is_secure: self.is_secure,
        };
        router.find(&request).map(|found| found.index)
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}{}", self.method, self.host, self.path)
    }
}
