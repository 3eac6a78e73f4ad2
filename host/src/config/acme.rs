//! `tls.acme`: the certificates that a listener gets by itself.

use reqwest::Url;
use rustls::pki_types::ServerName;
use schemars::JsonSchema;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer};

use super::origin::http_url;
use super::schema::schema_from;
use super::{ConfigError, FilePath, Listener, Located};

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
const MAX_DOMAINS: usize = 100;

#[derive(Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct Acme {
    /// Host names. Each gets a certificate of its own. Required.
    pub(crate) domains: Located<Vec<Located<Domain>>>,
    /// Where the authority can reach you.
    #[serde(default, deserialize_with = "email")]
    pub(crate) email: Option<String>,
    /// The URL of the authority's directory. Default: Let's Encrypt's.
    #[serde(default = "lets_encrypt", deserialize_with = "directory")]
    pub(crate) directory: String,
    /// PEM file of the authorities to trust for `directory`. Default: the system's.
    pub(crate) ca: Option<FilePath>,
    /// How the authority checks a domain. Default: http-01 if a listener has no TLS, and after a
    /// failure the other one.
    pub(crate) challenge: Option<Located<Challenge>>,
}

/// A host name in lower case. It is safe as a file's name.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Domain(pub(crate) String);
schema_from!(Domain, String::json_schema);

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
pub(crate) enum Challenge {
    #[serde(rename = "http-01")]
    Http,
    #[serde(rename = "tls-alpn-01")]
    TlsAlpn,
}

impl TryFrom<String> for Domain {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let name = text.trim_end_matches('.').to_ascii_lowercase();
        match ServerName::try_from(name.as_str()) {
            Ok(ServerName::DnsName(_)) => Ok(Self(name)),
            _ if name.contains('*') => Err(
                "a wildcard needs a DNS challenge, which the gateway does not do; list each name",
            ),
            _ => Err("expected a host name such as api.example.com, in ASCII and without a port"),
        }
    }
}

fn lets_encrypt() -> String {
    LETS_ENCRYPT.into()
}

fn directory<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    let url = http_url(&String::deserialize(from)?).ok();
    let is_usable = |url: &Url| url.scheme() == "https" && url.username().is_empty();
    let url = url.filter(is_usable).map(String::from);
    url.ok_or_else(|| D::Error::custom(format!("expected an https URL, such as {LETS_ENCRYPT}")))
}

fn email<'de, D: Deserializer<'de>>(from: D) -> Result<Option<String>, D::Error> {
    let text = String::deserialize(from)?;
    if !text.contains('@') || text.contains([' ', ',', ':', '?']) {
        return Err(D::Error::custom("expected one address, such as ops@example.com"));
    }
    Ok(Some(text))
}

pub(super) fn check(listeners: &[Listener]) -> Result<(), ConfigError> {
    let tables = Vec::from_iter(listeners.iter().filter_map(|it| it.tls.as_ref()?.acme.as_ref()));
    for (index, Acme { domains, directory, challenge, .. }) in tables.iter().enumerate() {
        if !(1..=MAX_DOMAINS).contains(&domains.len()) {
            return Err(domains.location.error(format!("list 1 to {MAX_DOMAINS} domains")));
        }
        let of_others = tables[..index].iter().filter(|other| other.directory != *directory);
        let mut of_others = of_others.flat_map(|other| other.domains.iter());
        if let Some(domain) = of_others.find(|other| domains.contains(other)) {
            let cause = "another listener gets this domain's certificate from another directory";
            return Err(domain.location.error(cause).with_fix("give both the same directory"));
        }
        if let Some(challenge) = challenge.as_ref().filter(|it| it.value == Challenge::Http)
            && listeners.iter().all(|it| it.tls.is_some())
        {
            let error = challenge.location.error("http-01 needs a listener without tls");
            return Err(error.with_fix("add one on port 80, with redirect-to-https = true"));
        }
    }
    Ok(())
}
