//! Asks a service whether each request may pass.

mod question;
#[cfg(test)]
mod tests;

use gatewright_sdk::http::HeaderMap;
use gatewright_sdk::prelude::*;
use gatewright_sdk::settings::Duration;
use serde::Deserialize;

/// Where oauth2-proxy, Authelia, Authentik and others name the user.
const USER_HEADERS: [&str; 6] = [
    "x-auth-request-user",
    "remote-user",
    "x-authentik-uid",
    "x-forwarded-user",
    "x-auth-user",
    "x-user-id",
];
/// These cannot be taken from the clients of every route, so they are replaced on this one alone.
const STANDARD_HEADERS: [&str; 2] = ["authorization", "cookie"];

/// Lets a request pass if a service answers 2xx, and else gives the client that service's answer.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// The `[upstreams.NAME]` that is asked. Required.
    upstream: Upstream,
    /// What is asked for, with a query if it needs one. Default: /.
    path: Option<String>,
    /// Headers of its 2xx that the backend gets. No client can send them.
    #[serde(default)]
    copy_headers: Vec<HeaderName>,
    /// The header of its 2xx that names the user. Default: the usual ones, unless an earlier
    /// filter has named the user.
    user_header: Option<HeaderName>,
    /// How long the service may take. Default: 5s.
    timeout: Option<Duration>,
}

struct ForwardAuth {
    upstream: Upstream,
    question: Call,
    copy_headers: Vec<HeaderName>,
    user_header: Option<HeaderName>,
}

#[filter]
impl Filter for ForwardAuth {
    fn configure(settings: Settings) -> Result<Self> {
        let Settings { upstream, path, copy_headers, user_header, timeout } = settings;
        let path = path.unwrap_or_else(|| "/".into());
        if !path.starts_with('/') || !path.bytes().all(|it| it.is_ascii_graphic() && it != b'#') {
            return Err(Error::setting("path", r#"expected a path, such as "/oauth2/auth""#));
        }
        let timeout = timeout.unwrap_or(Duration::from_secs(5));
        if timeout.is_zero() {
            return Err(Error::setting("timeout", "no answer could come in time; raise it"));
        }
        for (at, name) in copy_headers.iter().enumerate().filter(|(_, it)| !is_standard(it)) {
            gatewright_sdk::reserve_header(name).context(format_args!("copy-headers[{at}]"))?;
        }
        let question = Call::get(path).with_timeout(timeout);
        Ok(Self { upstream, question, copy_headers, user_header })
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let unavailable = |cause| {
            let name = self.upstream.name();
            Error::new(ErrorKind::Unavailable, format!("`{name}` cannot decide: {cause}"))
        };
        let question = question::describe(self.question.clone(), exchange);
        let answer = self.upstream.send(question).map_err(|it| unavailable(it.to_string()))?;
        match answer.status().as_u16() {
            200..300 => self.admit(exchange, &answer.headers()).map(|()| Verdict::Proceed),
            status @ 300..500 => Ok(answer
                .with_reason(format!("`{}` answers {status}", self.upstream.name()))
                .into()),
            status => Err(unavailable(format!("it answers {status}"))),
        }
    }
}

impl ForwardAuth {
    fn admit(&self, exchange: &Exchange, answer: &HeaderMap) -> Result<()> {
        let request = exchange.request();
        for name in &self.copy_headers {
            request.remove_header(name)?;
            answer
                .get_all(name.as_str())
                .iter()
                .try_for_each(|it| request.append_header(name, it))?;
        }
        // The service may have renewed its session.
        for cookie in answer.get_all("set-cookie") {
            exchange.response().append_header("set-cookie", cookie)?;
        }
        let user_in = |name: &str| answer.get(name).filter(|user| !user.is_empty());
        let user = match &self.user_header {
            Some(name) => user_in(name.as_str()),
            // Another name would also take a token's claims from the filters behind this one.
            None if exchange.attribute("subject.issuer").is_some() => None,
            None => USER_HEADERS.into_iter().find_map(user_in),
        };
        match user {
            // Escaping keeps two names apart that are not UTF-8.
            Some(user) => match str::from_utf8(user.as_bytes()) {
                Ok(user) => exchange.set_attribute("subject", user),
                Err(_) => {
                    exchange.set_attribute("subject", &user.as_bytes().escape_ascii().to_string())
                }
            },
            None => Ok(()),
        }
    }
}

fn is_standard(name: &HeaderName) -> bool {
    STANDARD_HEADERS.contains(&name.as_str())
}
