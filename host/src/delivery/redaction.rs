//! Keeps a client's credentials off the disk.

use http::header::{CONTENT_LENGTH, TRAILER};
use http::{HeaderName, HeaderValue};

use crate::config::outbox::Outbox;
use crate::exchange::RequestHead;

const CREDENTIAL_WORDS: [&str; 12] = [
    "apikey",
    "auth",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "jwt",
    "password",
    "secret",
    "session",
    "token",
    "bearer",
];
const CREDENTIAL_PARAMETERS: [&str; 5] =
    ["access_token", "id_token", "api_key", "api-key", "apikey"];

pub(super) fn without_credentials(head: &RequestHead, settings: &Outbox) -> RequestHead {
    let is_kept = |(name, value): &(&HeaderName, &HeaderValue)| {
        let is_credential =
            names_a_credential(name.as_str()) || value.to_str().is_ok_and(holds_a_jwt);
        !settings.drop_headers.contains(name)
            && (settings.keep_headers.contains(name) || !is_credential)
            && ![CONTENT_LENGTH, TRAILER].contains(name)
    };
    let headers =
        head.headers.iter().filter(is_kept).map(|(name, value)| (name.clone(), value.clone()));
    let mut kept = RequestHead { headers: headers.collect(), ..head.clone() };
    let parameters = || head.target.query().into_iter().flat_map(|query| query.split('&'));
    if parameters().any(is_credential_parameter) {
        let rest: Vec<&str> = parameters().filter(|it| !is_credential_parameter(it)).collect();
        let mark = if rest.is_empty() { "" } else { "?" };
        // Part of a valid target is valid too.
        if let Ok(target) = format!("{}{mark}{}", head.target.path(), rest.join("&")).parse() {
            kept.target = target;
        }
    }
    kept
}

fn names_a_credential(name: &str) -> bool {
    let words: Vec<&str> = name.split(['-', '_', '.']).collect();
    words.iter().any(|word| CREDENTIAL_WORDS.contains(word))
        || words.windows(2).any(|pair| matches!(pair, ["api" | "access" | "subscription", "key"]))
}

fn is_credential_parameter(parameter: &str) -> bool {
    let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
    CREDENTIAL_PARAMETERS.iter().any(|it| it.eq_ignore_ascii_case(name)) || holds_a_jwt(value)
}

/// `eyJ` is `{"` in Base64.
fn holds_a_jwt(text: &str) -> bool {
    text.split(' ').any(|word| word.starts_with("eyJ") && word.matches('.').count() >= 2)
}
