mod conditions;
mod guards;
mod paths;
mod routes;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use proptest::test_runner::{Config, RngSeed};

use super::{Condition, Paths, Request, Router, path};

/// Reads the inside of an inline table.
fn parse(keys: &str) -> Result<Condition, String> {
    let value: toml::Value = format!("{{ {keys} }}").parse().unwrap();
    value.try_into().map_err(|error: toml::de::Error| error.message().to_owned())
}

fn condition(keys: &str) -> Condition {
    parse(keys).unwrap_or_else(|error| panic!("{keys}: {error}"))
}

fn router(routes: &[impl AsRef<str>]) -> Router {
    Router::new(routes.iter().map(|keys| Arc::new(condition(keys.as_ref()))).collect())
}

pub(super) fn seeded() -> Config {
    Config {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

#[derive(Debug, PartialEq)]
struct Ambiguous {
    earlier: usize,
}

/// Owns what a [`Request`] borrows.
#[derive(Debug, Clone)]
struct Sent {
    method: Method,
    authority: String,
    path: String,
    normalized_path: String,
    query: Option<String>,
    headers: HeaderMap,
    client_ip: IpAddr,
    arrived: SystemTime,
    draw: u64,
}

fn get(target: &str) -> Sent {
    let (raw, query) =
        target.split_once('?').map_or((target, None), |(raw, query)| (raw, Some(query)));
    let path = path::resolve(raw).unwrap();
    Sent {
        method: Method::GET,
        authority: "app.test".into(),
        normalized_path: path::normalize(&path).into(),
        path: path.into(),
        query: query.map(Into::into),
        headers: HeaderMap::new(),
        client_ip: [127, 0, 0, 1].into(),
        arrived: SystemTime::UNIX_EPOCH,
        draw: 0,
    }
}

impl Sent {
    fn method(self, method: &str) -> Self {
        Self { method: method.parse().unwrap(), ..self }
    }

    fn host(self, authority: &str) -> Self {
        Self { authority: authority.into(), ..self }
    }

    fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let name: HeaderName = name.parse().unwrap();
        self.headers.append(name, HeaderValue::from_bytes(value.as_ref()).unwrap());
        self
    }

    fn client(self, address: &str) -> Self {
        Self { client_ip: address.parse().unwrap(), ..self }
    }

    fn at(self, time: &str) -> Self {
        Self { arrived: time.parse::<jiff::Timestamp>().unwrap().into(), ..self }
    }

    fn request(&self) -> Request<'_> {
        Request {
            method: &self.method,
            authority: &self.authority,
            path: &self.path,
            normalized_path: &self.normalized_path,
            query: self.query.as_deref(),
            headers: &self.headers,
            client_ip: self.client_ip,
            arrived: self.arrived,
            draw: self.draw,
            listener: "",
            is_secure: false,
        }
    }

    fn route_in(&self, router: &Router) -> Result<Option<usize>, Ambiguous> {
        let Some(found) = router.find(&self.request()) else { return Ok(None) };
        match router.mistaken_for(found.index, &self.request(), Paths::Unknown, &|_| false) {
            Some(earlier) => Err(Ambiguous { earlier }),
            None => Ok(Some(found.index)),
        }
    }

    fn matches(&self, keys: &str) -> bool {
        self.route_in(&router(&[keys])) == Ok(Some(0))
    }

    fn when(&self, keys: &str) -> bool {
        condition(keys).holds_in_any_reading(&self.request(), &|_| None)
    }

    fn unless(&self, keys: &str) -> bool {
        condition(keys).holds_in_every_reading(&self.request(), &|_| None)
    }
}
