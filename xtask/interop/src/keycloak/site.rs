//! Keycloak, the gateway, and a backend that shows what it is sent.

use std::fs;
use std::io::{self, BufReader};
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde_json::Value;
use xtask_common::server::{Server, free_port};

use super::Keycloak;
use crate::rig::Rig;
use crate::toolbox::backend::{answer_with, listen, read_head};
use crate::toolbox::http::Call;

pub(super) struct Site {
    pub(super) keycloak: Keycloak,
    port: u16,
    mirror_port: u16,
    gateway: Option<Server>,
}

impl Site {
    pub(super) fn start(rig: &Rig) -> Result<Self> {
        fs::write(rig.folder.join("gateway.toml"), include_str!("gateway.toml"))?;
        let port = free_port()?;
        let keycloak = Keycloak::start(rig, &format!("http://127.0.0.1:{port}"))?;
        let mut site = Self { keycloak, port, mirror_port: listen(show_head)?, gateway: None };
        site.start_gateway(rig, "gateway")?;
        Ok(site)
    }

    /// Stops the one that is running. `name` is that of its log.
    pub(super) fn start_gateway(&mut self, rig: &Rig, name: &str) -> Result<()> {
        self.gateway = None;
        let (mut run, issuer) = (rig.gatewright(), self.keycloak.issuer());
        run.arg("run").env("PORT", self.port.to_string()).env("ISSUER", &issuer);
        run.env("INTERNAL_ISSUER", issuer.replace("localhost", "127.0.0.1"));
        run.env("MIRROR", format!("http://127.0.0.1:{}", self.mirror_port));
        let ready = Call::get(&self.url("/public"));
        ready.wait_for(self.gateway.insert(rig.start(name, &mut run)?))
    }

    pub(super) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}{path}", self.port)
    }

    /// Holds if a call with this token gets this status, and gives the answer's body.
    pub(super) fn expect(&self, status: u16, path: &str, token: &str) -> Result<String> {
        let call = Call::get(&self.url(path)).header("Authorization", &format!("Bearer {token}"));
        let answer = call.send()?;
        ensure!(answer.status == status, "{path} gave {}: {}", answer.status, answer.body);
        Ok(answer.body)
    }
}

/// A header of the request that the backend shows.
pub(super) fn header<'a>(shown: &'a str, name: &str) -> Result<&'a str> {
    let value = shown.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    value.with_context(|| format!("the backend got no {name} in:\n{shown}"))
}

/// A token's header (part 0) or its claims (part 1), unverified.
pub(super) fn decode(token: &str, part: usize) -> Result<Value> {
    let text = token.split('.').nth(part).context("this is not a JWT")?;
    Ok(serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(text)?)?)
}

fn show_head(connection: &TcpStream) -> io::Result<()> {
    answer_with(connection, "text/plain", &read_head(BufReader::new(connection)).join("\n"))
}
