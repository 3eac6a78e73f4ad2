//! `[admin]`: the listener for operators and their tools.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::listener::{Address, conflict};
use super::node::Node;
use super::units::{NonZeroDuration, seconds};
use super::{
    ConfigError, Listener, ListenerTls, Located, Origin, Secret, Server, deref_to_table,
    environment,
};

const DEFAULT_PORT: u16 = 9901;
const MIN_TOKEN_CHARS: usize = 16;

#[derive(Clone)]
pub(crate) struct Admin {
    pub(crate) address: Located<SocketAddr>,
    table: AdminTable,
}
deref_to_table!(Admin, AdminTable);

#[derive(Clone, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct AdminTable {
    /// Any but loopback needs `tls` or `allow-plain-http`. Default: 127.0.0.1:9901.
    #[serde(default, with = "Address")]
    address: Option<Located<SocketAddr>>,
    /// The bearer token, of at least 16 characters. Default: one that the gateway makes and keeps
    /// in its data folder.
    pub(crate) token: Option<Secret>,
    /// Serves the admin listener by HTTPS.
    pub(crate) tls: Option<Located<ListenerTls>>,
    /// Serve off loopback without TLS, where the token can be overheard. Default: false.
    #[serde(default)]
    allow_plain_http: bool,
    /// A request whose response takes this long is kept for `gatewright why`. Default: 1s.
    #[serde(default = "seconds::<1>", with = "NonZeroDuration")]
    pub(crate) slow_request: Duration,
}

/// What a command needs of the file to reach the running gateway.
pub(crate) struct Access {
    pub(crate) admin: Admin,
    pub(crate) data_dir: PathBuf,
}

impl Access {
    /// Reads only `[admin]` and `server.data-dir`: the rest may be broken, which is a reason to ask
    /// the gateway, or need variables that only the gateway has.
    pub(crate) fn parse(text: &str, origin: &Origin) -> Result<Self, ConfigError> {
        #[derive(Deserialize)]
        struct Parts {
            admin: Option<Located<AdminTable>>,
            #[serde(default)]
            server: Server,
        }
        let is_wanted =
            |keys: &[&str]| matches!(keys, ["admin", ..] | ["server"] | ["server", "data-dir"]);
        let (root, syntax_error) = Node::parse_part(text, origin, &environment, is_wanted)?;
        let access = root.read().and_then(|Parts { admin, server }| {
            let admin = admin.ok_or_else(|| {
                ConfigError::in_file(origin.name(), "there is no admin listener to ask")
                    .with_fix("add an [admin] table. A reload needs none with SIGHUP, nor an upgrade with SIGUSR2")
            })?;
            Ok(Self { admin: check(admin, &[])?, data_dir: server.data_dir_for(&root.location) })
        });
        access.map_err(|error| syntax_error.unwrap_or(error))
    }
}

pub(super) fn check(
    table: Located<AdminTable>,
    listeners: &[Listener],
) -> Result<Admin, ConfigError> {
    let Located { value: table, location } = table;
    let usual = Located { value: (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into(), location };
    let address = table.address.clone().unwrap_or(usual);
    if let Some(cause) = conflict(*address, listeners) {
        return Err(address.location.error(cause).with_fix("give [admin] a port of its own"));
    }
    let is_local = address.ip().to_canonical().is_loopback();
    if !is_local && table.tls.is_none() && !table.allow_plain_http {
        let cause = "off loopback, the admin token would cross the network unencrypted";
        let fix = "add tls = { certificates = [{ cert = \"cert.pem\", key = \"key.pem\" }] }, or \
                   allow-plain-http = true on a network that you trust";
        return Err(address.location.error(cause).with_fix(fix));
    }
    if let Some(token) = &table.token {
        let fix = "use what `openssl rand -hex 32` prints, or leave token out to have one made";
        check_token(token.expose()).map_err(|cause| token.location().error(cause).with_fix(fix))?;
    }
    if let Some(tls) = &table.tls {
        if tls.acme.is_some() {
            let error = tls.location.error("the admin listener cannot get a certificate by ACME");
            return Err(error.with_fix("give it certificates"));
        }
        tls.check()?;
    }
    Ok(Admin { address, table })
}

pub(crate) fn check_token(token: &str) -> Result<(), String> {
    if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("the admin token may hold only visible ASCII characters".into());
    }
    if token.len() < MIN_TOKEN_CHARS {
        return Err(format!("the admin token is shorter than {MIN_TOKEN_CHARS} characters"));
    }
    Ok(())
}
