//! Names the consumer by the certificate that the listener has verified.

mod identifier;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};

use gatewright_plugin_common::consumer;
use gatewright_sdk::prelude::*;
use serde::Deserialize;

use crate::identifier::{Identifier, split, unescape};

/// Answers 401 without a verified client certificate, and 403 to one that names no consumer.
#[derive(Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema))]
struct Settings {
    /// Each consumer's certificates: by subject, by a name such as DNS:shop.example, or by SHA-256
    /// fingerprint.
    consumers: Option<BTreeMap<String, Vec<String>>>,
    /// In place of `consumers`, the part of any verified certificate that is its consumer. Default:
    /// subject.
    from: Option<Part>,
}

#[derive(Clone, Copy, Deserialize)]
#[cfg_attr(test, derive(schemars::JsonSchema), schemars(inline))]
#[serde(rename_all = "kebab-case")]
enum Part {
    Subject,
    CommonName,
    AltName,
    Fingerprint,
}

enum ClientCert {
    Listed(HashMap<Identifier, String>),
    Any(Part),
}

#[filter]
impl Filter for ClientCert {
    fn configure(settings: Settings) -> Result<Self> {
        consumer::reserve_header()?;
        match (settings.consumers, settings.from) {
            (Some(consumers), None) => index(consumers).map(Self::Listed),
            (None, part) => Ok(Self::Any(part.unwrap_or(Part::Subject))),
            (Some(_), Some(_)) => {
                Err(Error::setting("from", "give either `consumers` or `from`, not both"))
            }
        }
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let refuse = |status, why: &str| Reply::problem(exchange, status, Some(why));
        let Some(fingerprint) = exchange.property("tls.client.fingerprint") else {
            let why = "the connection has no verified client certificate";
            return Ok(refuse(StatusCode::UNAUTHORIZED, why).with_reason(why).into());
        };
        let subject = exchange.property("tls.client.subject").unwrap_or_default();
        let names = exchange.property("tls.client.alt-names").unwrap_or_default();
        let mut names = split(&names, ',').map(unescape);
        let name = match self {
            // The most exact comes first.
            Self::Listed(consumers) => [Identifier::Fingerprint(fingerprint)]
                .into_iter()
                .chain(names.filter_map(|name| Identifier::alt_name(&name)))
                .chain(Identifier::subject(&subject, ','))
                .find_map(|identifier| consumers.get(&identifier).cloned()),
            Self::Any(Part::Subject) => Some(subject.clone()),
            Self::Any(Part::CommonName) => common_name(&subject),
            Self::Any(Part::AltName) => names.find_map(|it| Some(it.split_once(':')?.1.into())),
            Self::Any(Part::Fingerprint) => Some(fingerprint),
        };
        match name.filter(|name| consumer::is_fit_name(name)) {
            Some(name) => consumer::set(exchange, &name).map(|()| Verdict::Proceed),
            None => {
                let why = "the certificate names no consumer";
                let reason = format!("{why}; its subject is {subject}");
                Ok(refuse(StatusCode::FORBIDDEN, why).with_reason(reason).into())
            }
        }
    }
}

/// None for a subject with two, which could pass for either.
fn common_name(subject: &str) -> Option<String> {
    let attributes = split(subject, ',').flat_map(|part| split(part, '+'));
    let mut names = attributes.filter_map(|attribute| attribute.strip_prefix("CN="));
    names.next().filter(|_| names.next().is_none()).map(unescape)
}

fn index(consumers: BTreeMap<String, Vec<String>>) -> Result<HashMap<Identifier, String>> {
    const FORMS: &str = r#"expected a subject such as "CN=shop,O=Acme", a name such as "DNS:shop.example", or a SHA-256 fingerprint"#;
    let mut index = HashMap::new();
    for (name, certificates) in consumers {
        let refuse = |why: &str| Error::setting(format_args!("consumers.{name}"), why);
        if !consumer::is_fit_name(&name) {
            return Err(refuse("a name has 1 to 255 bytes, no line break and no space at an end"));
        }
        for text in certificates {
            let identifier = Identifier::parse(&text).ok_or_else(|| refuse(FORMS))?;
            for spelling in identifier.reversed().into_iter().chain([identifier]) {
                if let Some(other) = index.insert(spelling, name.clone()).filter(|it| *it != name) {
                    return Err(refuse(&format!("`{other}` has the same certificate; remove one")));
                }
            }
        }
    }
    Ok(index)
}
