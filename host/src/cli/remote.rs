//! How a command reaches the running gateway.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use clap::Args;
use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::de::DeserializeOwned;

use super::ConfigFile;
use crate::admin::token;
use crate::client::{self, Client, Limits, Url};
use crate::config::admin::{Access, Admin, check_token};
use crate::config::environment;
use crate::state::DataDir;

const TOKEN_VARIABLE: &str = "GATEWRIGHT_ADMIN_TOKEN";
/// The gateway gives up on a request first, and says why.
const LIMITS: Limits = Limits { time: Duration::from_secs(70), bytes: 16 << 20 };

#[derive(Args)]
pub(super) struct Remote {
    /// The admin listener, if not where the configuration says. With GATEWRIGHT_ADMIN_TOKEN set too,
    /// no configuration is read
    #[arg(long)]
    url: Option<Url>,
    /// The authority that signed the admin listener's certificate, if not one of the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub(super) struct Connection {
    client: Client,
    base: Url,
    token: String,
}

impl Remote {
    pub(super) async fn find(self, file: &ConfigFile) -> anyhow::Result<Connection> {
        let token = environment(TOKEN_VARIABLE).filter(|token| !token.is_empty());
        if let Some(token) = &token {
            check_token(token).map_err(|cause| anyhow!("{TOKEN_VARIABLE}: {cause}"))?;
        }
        let (base, token) = match (self.url, token) {
            (Some(url), Some(token)) => (url, token),
            (url, token) => {
                let access = file.access().await?;
                let url = url.map_or_else(|| url_of(&access.admin), Ok)?;
                (url, token.map_or_else(|| token_of(access), Ok)?)
            }
        };
        let client = Client::new(self.ca.as_deref()).map_err(anyhow::Error::msg)?;
        Ok(Connection { client, base, token })
    }
}

pub(super) fn path_segment(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

fn url_of(admin: &Admin) -> anyhow::Result<Url> {
    let mut address = *admin.address;
    if address.port() == 0 {
        bail!("admin.address leaves the port to the system; give --url, as the log has it");
    }
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let scheme = if admin.tls.is_some() { "https" } else { "http" };
    format!("{scheme}://{address}").parse().context("admin.address makes no URL; give --url")
}

fn token_of(access: Access) -> anyhow::Result<String> {
    if let Some(token) = &access.admin.token {
        return Ok(token.expose().to_owned());
    }
    let folder = DataDir::new(access.data_dir);
    token::read(&folder).map_err(anyhow::Error::msg)?.with_context(|| {
        let path = folder.path(token::FILE);
        format!(
            "there is no {}, which the gateway makes when it starts; is it running?",
            path.display()
        )
    })
}

impl Connection {
    /// The body of a successful answer.
    pub(super) async fn call(&self, method: Method, path: &str) -> anyhow::Result<Vec<u8>> {
        self.send(method, path, None).await
    }

    /// As `call`, with JSON both ways.
    pub(super) async fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        json: Option<Vec<u8>>,
    ) -> anyhow::Result<T> {
        let body = self.send(method, path, json).await?;
        serde_json::from_slice(&body)
            .context("the answer cannot be read; is the gateway of this version?")
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        json: Option<Vec<u8>>,
    ) -> anyhow::Result<Vec<u8>> {
        let url = self.base.join(path).context("write --url like http://127.0.0.1:9901")?;
        let mut request = self.client.request(method, url).map_err(anyhow::Error::msg)?;
        if let Some(json) = json {
            request = request.header(CONTENT_TYPE, "application/json").body(json);
        }
        let answer =
            client::send(request.bearer_auth(&self.token), LIMITS).await.map_err(|cause| {
                match cause.contains("certificate") {
                    true => {
                        anyhow!("{cause}; give its name with --url, and its authority with --ca")
                    }
                    false => anyhow!("{cause}; is the gateway running?"),
                }
            })?;
        if answer.status.is_success() {
            return Ok(answer.body);
        }
        if answer.status == StatusCode::UNAUTHORIZED {
            bail!(
                "the gateway refused the admin token; set {TOKEN_VARIABLE} to the one it runs with"
            );
        }
        let problem: serde_json::Value = serde_json::from_slice(&answer.body).unwrap_or_default();
        match problem["detail"].as_str() {
            Some(detail) => bail!("{detail}"),
            None => bail!("the answer is {}; is this the admin listener?", answer.status),
        }
    }
}
