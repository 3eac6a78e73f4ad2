//! What the running gateway would do with a request.

use std::net::{IpAddr, Ipv4Addr};

use axum::Json;
use axum::extract::State;
use http::header::HOST;
use http::{HeaderName, HeaderValue, Method, StatusCode, Uri};
use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use serde_json::json;

use super::context::Context;
use super::operation::Operation;
use super::problem::Problem;
use crate::config::ServerLimits;
use crate::exchange::ListenerFacts;
use crate::gateway::{Explanation, Question};

const MOST_LISTED: usize = 20;

/// A request as a user spells it, to the API or on the command line.
#[derive(Deserialize, JsonSchema, clap::Args)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "SampleRequest")]
pub(crate) struct Sample {
    /// The request's method, such as GET
    method: String,
    /// An http:// or https:// URL, or a path on localhost
    url: String,
    /// A header of the request. May be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    #[serde(default)]
    #[schemars(description = "Each like `Name: value`")]
    headers: Vec<String>,
    /// The address that the connection comes from
    #[arg(long, value_name = "IP", default_value_t = localhost())]
    #[serde(default = "localhost", deserialize_with = "address")]
    client_ip: IpAddr,
    /// The listener that it comes by. Default: the one with the URL's scheme and port
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// List every route that was passed over, not only 20
    #[arg(long)]
    #[serde(default)]
    all: bool,
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<IpAddr, D::Error> {
    let parsed = String::deserialize(deserializer)?.parse();
    parsed.map_err(|_| D::Error::custom("write an address like 192.0.2.1 or 2001:db8::1"))
}

fn localhost() -> IpAddr {
    Ipv4Addr::LOCALHOST.into()
}

impl Sample {
    pub(crate) fn question(&self) -> Result<Question, &'static str> {
        const BAD_URL: &str = "write the URL like https://example.com/a?b=1 or /a, and \
                               percent-escape its spaces";
        let (mut head, ()) = http::Request::new(()).into_parts();
        head.method = Method::from_bytes(self.method.to_ascii_uppercase().as_bytes())
            .map_err(|_| "write the method first, like GET, and then the URL")?;
        let url: Uri = self.url.parse().map_err(|_| BAD_URL)?;
        let host = match (url.scheme_str(), url.authority()) {
            (Some("http" | "https"), Some(it)) => it.as_str().rsplit('@').next(),
            (None, None) => None,
            _ => return Err(BAD_URL),
        };
        if self.headers.len() > ServerLimits::MOST_HEADERS {
            return Err("there are more headers than any listener takes; give fewer");
        }
        for line in &self.headers {
            let field = line.split_once(':').and_then(|(name, value)| {
                Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value.trim()).ok()?))
            });
            let (name, value) = field.ok_or("write a header like 'Name: value'")?;
            head.headers.append(name, value);
        }
        if !head.headers.contains_key(HOST) {
            let host = host.unwrap_or("localhost").try_into().map_err(|_| BAD_URL)?;
            head.headers.insert(HOST, host);
        }
        let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
        head.uri = format!("{}{query}", url.path()).parse().map_err(|_| BAD_URL)?;
        let tls = url.scheme_str() == Some("https");
        let usual_port = if tls { ListenerFacts::HTTPS_PORT } else { ListenerFacts::HTTP_PORT };
        Ok(Question {
            head,
            peer: self.client_ip,
            tls,
            listener: self.listener.clone(),
            port: url.port_u16().unwrap_or(usual_port),
            most_listed: if self.all { usize::MAX } else { MOST_LISTED },
        })
    }
}

pub(super) fn operations() -> Vec<Operation> {
    let example = json!({ "method": "GET", "url": "/orders/1", "headers": ["Accept: text/html"] });
    let operation = Operation::new(Method::POST, "/api/v1/explain", "explain", explain)
        .summary("Say what would become of a request. Nothing is sent, and no plugin runs")
        .takes::<Sample>(example)
        .answers::<Explanation>(200, "What `gatewright explain --json` prints");
    vec![operation]
}

async fn explain(
    State(context): State<Context>,
    Json(sample): Json<Sample>,
) -> Result<Json<Explanation>, Problem> {
    let explained = sample.question().and_then(|question| context.generation().explain(question));
    let mut explanation = explained.map_err(|fix| Problem::new(StatusCode::BAD_REQUEST, fix))?;
    let Explanation { route, passed_over, filters, cors_headers, .. } = &mut explanation;
    // Reasons and the outcome come redacted.
    (route.iter_mut())
        .chain(passed_over.iter_mut().map(|it| &mut it.route))
        .chain(filters.iter_mut().flat_map(|it| [&mut it.id, &mut it.name]))
        .chain(cors_headers.iter_mut().flat_map(|it| it.values_mut()))
        .for_each(|text| *text = context.redact(text));
    Ok(Json(explanation))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_leaves_room_for_the_headers_that_the_gateway_adds() {
        let with_headers = |count| {
            let headers = Vec::from_iter((0..count).map(|number| format!("x-{number}: 1")));
            let sample = json!({ "method": "GET", "url": "/", "headers": headers });
            Sample::deserialize(sample).unwrap().question()
        };
        assert!(with_headers(1000).is_ok());
        assert!(with_headers(24_575).is_err());
    }
}
