//! Where an issuer publishes its keys, and one try at getting them.

use std::time::Duration;

use serde::Deserialize;

use super::jwks::Jwks;
use super::key::Key;
use crate::client::{Client, Limits, Url, is_downgrade};

const LIMITS: Limits = Limits { time: Duration::from_secs(5), bytes: 1 << 20 };

pub(super) struct Publisher {
    pub(super) client: Client,
    pub(super) location: Location,
}

pub(super) enum Location {
    Jwks(Url),
    /// The discovery document's address, and the issuer that it must name.
    Discovery(Url, String),
}

impl Location {
    pub(super) fn discovery(issuer: &str) -> Option<Self> {
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        Some(Self::Discovery(http_url(&url)?, issuer.into()))
    }

    pub(super) fn jwks(url: &str) -> Option<Self> {
        http_url(url).map(Self::Jwks)
    }
}

#[derive(Deserialize)]
struct Discovery {
    issuer: String,
    jwks_uri: String,
}

impl Publisher {
    pub(super) async fn fetch(&self) -> Result<Vec<Key>, String> {
        let url = match &self.location {
            Location::Jwks(url) => url.clone(),
            Location::Discovery(url, issuer) => self.discover(url, issuer).await?,
        };
        Ok(self.client.get_json::<Jwks>(&url, LIMITS).await?.signing_keys())
    }

    async fn discover(&self, url: &Url, issuer: &str) -> Result<Url, String> {
        let document: Discovery = self.client.get_json(url, LIMITS).await?;
        if document.issuer != issuer {
            let named: String = document.issuer.chars().take(200).collect();
            return Err(format!(
                "the discovery document names another issuer, {named:?}; set `url` to that, and \
                 `jwks-url` too if the gateway reaches the server by another address"
            ));
        }
        let jwks = http_url(&document.jwks_uri)
            .ok_or("the discovery document's jwks_uri is not an http or https URL")?;
        if is_downgrade(url, &jwks) {
            return Err("the issuer is https but its jwks_uri is http; set `jwks-url`".into());
        }
        Ok(jwks)
    }
}

fn http_url(text: &str) -> Option<Url> {
    Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"))
}
