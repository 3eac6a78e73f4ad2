//! `gatewright explain`

use std::net::IpAddr;

use clap::Args;
use clap::error::ErrorKind;
use http::header::HOST;
use http::{HeaderName, HeaderValue, Method, Uri};

use super::{ConfigFile, print};
use crate::app::{self, Loaded};
use crate::filters::{Forecast, Prospect};
use crate::gateway::{Explanation, Fate, PassedOver, Question, Share};

const MOST_LISTED: usize = 20;

#[derive(Args)]
pub(super) struct Explain {
    /// The request's method, such as GET
    method: String,
    /// An http:// or https:// URL, or a path on localhost
    url: String,
    /// A header of the request. May be repeated
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// The address that the connection comes from
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    client_ip: IpAddr,
    /// List every route that was passed over, not only 20
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Explain {
    pub(super) async fn run(self, file: &ConfigFile) -> anyhow::Result<()> {
        // Not left to clap, which would repeat the argument and any credential in it.
        let question = self.question().unwrap_or_else(|cause| {
            clap::Error::raw(ErrorKind::InvalidValue, format!("{cause}\n")).exit()
        });
        let config = file.load()?;
        let generation = Loaded::build(&config, &app::lasting(&config)?, None).await?.generation;
        let explanation = generation.explain(question);
        match self.json {
            true => print(serde_json::to_string_pretty(&explanation)?),
            false => print_in_words(&explanation),
        }
        Ok(())
    }

    fn question(&self) -> Result<Question, &'static str> {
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
        for line in &self.headers {
            let field = line.split_once(':').and_then(|(name, value)| {
                Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value.trim()).ok()?))
            });
            let (name, value) = field.ok_or("write a header like -H 'Name: value'")?;
            head.headers.try_append(name, value).map_err(|_| "there are too many headers")?;
        }
        if !head.headers.contains_key(HOST) {
            let host = host.unwrap_or("localhost").try_into().map_err(|_| BAD_URL)?;
            head.headers.try_insert(HOST, host).map_err(|_| "there are too many headers")?;
        }
        let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
        head.uri = format!("{}{query}", url.path()).parse().map_err(|_| BAD_URL)?;
        Ok(Question {
            head,
            peer: self.client_ip,
            tls: url.scheme_str() == Some("https"),
            most_listed: if self.all { usize::MAX } else { MOST_LISTED },
        })
    }
}

fn print_in_words(explanation: &Explanation) {
    let Explanation { route, passed_over, captures, filters, cors_headers, .. } = explanation;
    let routes =
        passed_over.iter().map(|PassedOver { route, reason }| format!("{route}: {reason}"));
    let unlisted = explanation.passed_over_count - passed_over.len();
    let more = (unlisted > 0).then(|| format!("and {unlisted} more; --all lists them"));
    section("Passed over", routes.chain(more));
    print(format_args!("Route: {}", route.as_deref().unwrap_or("none")));
    section("Captures", captures.iter().map(|(name, value)| format!("{name} = {value}")));
    section("Filters", filters.iter().map(filter_in_words));
    let cors_headers = cors_headers.iter().flatten();
    section("CORS headers", cors_headers.map(|(name, value)| format!("{name}: {value}")));
    print(format_args!("Outcome: {}", fate_in_words(&explanation.outcome)));
}

fn section(title: &str, lines: impl Iterator<Item = String>) {
    for (index, line) in lines.enumerate() {
        if index == 0 {
            print(format_args!("{title}:"));
        }
        print(format_args!("  {line}"));
    }
}

fn filter_in_words(Forecast { id, name, prospect, reason }: &Forecast) -> String {
    let name = if id == name { String::new() } else { format!(" ({name})") };
    let prospect = match prospect {
        Prospect::Runs => "runs",
        Prospect::Skipped => "is skipped",
        Prospect::Depends => "may run",
        Prospect::Refuses => "refuses the request",
        Prospect::NotReached => "is not reached",
    };
    let reason = reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
    format!("{id}{name} {prospect}{reason}")
}

fn fate_in_words(fate: &Fate) -> String {
    match fate {
        Fate::Forward { upstreams, path } => {
            let share = |Share { name, weight }: &Share| match upstreams.len() {
                1 => name.clone(),
                _ => format!("{name} (weight {weight})"),
            };
            let names: Vec<_> = upstreams.iter().map(share).collect();
            let path = path.as_deref().unwrap_or("a path that depends on an attribute");
            format!("forwarded to {} as {path}", names.join(" or "))
        }
        Fate::Respond { status } => format!("answered by the gateway with {status}"),
        Fate::Redirect { status, location } => {
            let location = location.as_deref().unwrap_or("a URL that depends on an attribute");
            format!("redirected with {status} to {location}")
        }
        Fate::Preflight { status } => format!("a preflight, allowed with {status}"),
        Fate::Refuse { status, reason } => format!("refused with {status}: {reason}"),
    }
}
