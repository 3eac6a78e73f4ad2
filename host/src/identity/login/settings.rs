//! The settings of `oidc-login`.

use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::cookies::Domain;
use crate::config::credentials::Scope;
use crate::config::schema::schema_from;
use crate::config::{self, ConfigError, Entries, Located, Secret, Time};
use crate::exchange::Origin;
use crate::matching::path;

const MIN_SECRET_BYTES: usize = 32;
const MAX_COOKIE_NAME_BYTES: usize = 80;
const DEFAULT_MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// What the gateway itself puts in an authorization request.
const OWN_PARAMETERS: [&str; 9] = [
    "client_id",
    "code_challenge",
    "code_challenge_method",
    "nonce",
    "redirect_uri",
    "response_mode",
    "response_type",
    "scope",
    "state",
];

pub(super) struct Settings {
    pub(super) secrets: Vec<Secret>,
    pub(super) cookie: String,
    pub(super) cookie_domain: Option<Domain>,
    pub(super) max_lifetime: Duration,
    /// With spaces between them, and `openid` among them.
    pub(super) scopes: String,
    pub(super) parameters: Vec<(String, String)>,
    pub(super) callback_path: String,
    pub(super) login_path: String,
    pub(super) logout_path: String,
    /// A path on this site, or a URL.
    pub(super) after_logout: String,
    pub(super) accept_bearer: bool,
    /// The callback, and the other paths if the file names them.
    pub(super) needed_paths: Vec<Located<String>>,
    table: LoginTable,
}
config::deref_to_table!(Settings, LoginTable);

/// Logs a browser in at an issuer, and keeps the login in a cookie.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct LoginTable {
    /// An issuer with a `url` and a `client-id`. Required.
    pub(super) issuer: Located<String>,
    /// 32 bytes or more. The first encrypts the cookie, and all decrypt it. Required.
    cookie_secret: Option<Vec<Secret>>,
    /// The cookie's name. Default: gatewright-ISSUER.
    cookie: Option<Located<String>>,
    /// A domain whose hosts all share the login. Default: each host has its own.
    #[schemars(with = "String")]
    cookie_domain: Option<Located<Domain>>,
    /// How long a login lasts, however often it is renewed. Default: 24h.
    max_lifetime: Option<Time>,
    /// What to ask for beside openid. Default: profile and email.
    scopes: Option<Vec<Scope>>,
    /// More for the login page's query.
    #[serde(default)]
    parameters: Entries<Located<String>, String>,
    /// The site's scheme and host. Default: the request's.
    pub(super) public_url: Option<Site>,
    /// Other origins whose pages may act with the login.
    #[serde(default)]
    pub(super) trusted_origins: Vec<Site>,
    /// Where the issuer sends the browser back. Default: /login/oauth2/code/ISSUER.
    callback_path: Option<Located<String>>,
    /// Begins a login. Default: /oauth2/authorization/ISSUER.
    login_path: Option<Located<String>>,
    /// Ends the login. Default: /logout.
    logout_path: Option<Located<String>>,
    /// The path or URL where a logout ends. Default: /.
    after_logout: Option<Located<String>>,
    /// Let a request with a good access token through without a login. Default: true.
    accept_bearer: Option<bool>,
    /// Let a request with no login through. Default: false.
    #[serde(default)]
    pub(super) optional: bool,
}

/// `http` or `https`, a host, and perhaps a port.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Site(String);
schema_from!(Site, String::json_schema);

impl Settings {
    pub(super) fn read(entry: &config::Settings) -> Result<Self, ConfigError> {
        let mut table: LoginTable = entry.read()?;
        let name = table.issuer.as_str();
        let or = |given: &Option<Located<String>>, value| {
            given.clone().unwrap_or(Located { value, location: entry.location().clone() })
        };
        let paths = [
            or(&table.callback_path, format!("/login/oauth2/code/{name}")),
            or(&table.login_path, format!("/oauth2/authorization/{name}")),
            or(&table.logout_path, "/logout".into()),
        ];
        for (index, path) in paths.iter().enumerate() {
            check_path(path, &paths[..index])?;
        }
        let needed = [&paths[0]].into_iter().chain(&table.login_path).chain(&table.logout_path);
        let needed_paths = needed.cloned().collect();
        let [callback_path, login_path, logout_path] = paths.map(|path| path.value);
        let (cookie, domain) = (table.cookie.take(), table.cookie_domain.take());
        Ok(Self {
            callback_path,
            login_path,
            logout_path,
            needed_paths,
            secrets: secrets(table.cookie_secret.take().unwrap_or_default(), entry)?,
            cookie: cookie.map_or_else(|| Ok(format!("gatewright-{name}")), cookie_name)?,
            cookie_domain: domain.map(|it| cookie_domain(it, &table.public_url)).transpose()?,
            max_lifetime: table.max_lifetime.map_or(DEFAULT_MAX_LIFETIME, |time| time.0),
            scopes: table.scopes.take().map_or_else(|| "openid profile email".into(), with_openid),
            parameters: table.parameters.0.drain(..).map(parameter).collect::<Result<_, _>>()?,
            after_logout: table.after_logout.take().map_or_else(|| Ok("/".into()), after_logout)?,
            accept_bearer: table.accept_bearer.unwrap_or(true),
            table,
        })
    }
}

impl Site {
    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    /// With its port, if it has one.
    pub(super) fn host(&self) -> &str {
        self.0.split_once("://").map_or(&self.0, |(_, host)| host)
    }

    pub(super) fn is_secure(&self) -> bool {
        self.0.starts_with("https:")
    }
}

impl TryFrom<String> for Site {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let text = text.strip_suffix('/').unwrap_or(&text);
        match Origin::parse(text) {
            Some(Origin { scheme: "http" | "https", .. }) => Ok(Self(text.into())),
            _ => Err("expected a scheme and a host, such as \"https://shop.example.com\""),
        }
    }
}

fn secrets(all: Vec<Secret>, entry: &config::Settings) -> Result<Vec<Secret>, ConfigError> {
    const FIX: &str = "set cookie-secret = \"${COOKIE_SECRET}\", and make its value with: openssl \
                       rand -hex 32";
    if all.is_empty() {
        return Err(entry.location().error("`oidc-login` has no cookie-secret").with_fix(FIX));
    }
    if let Some(short) = all.iter().find(|secret| secret.expose().len() < MIN_SECRET_BYTES) {
        let cause =
            format!("cookie-secret is shorter than {MIN_SECRET_BYTES} bytes, so it can be guessed");
        return Err(short.location().error(cause).with_fix(FIX));
    }
    Ok(all)
}

fn check_path(text: &Located<String>, taken: &[Located<String>]) -> Result<(), ConfigError> {
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/-._~".contains(c))
        && path::resolve(text).is_ok_and(|resolved| path::normalize(&resolved) == **text);
    if !is_plain {
        let fix = "write a path of letters, digits and \"-._~\", such as \"/auth/callback\"";
        return Err(text.location.error("this is not a plain path").with_fix(fix));
    }
    if taken.contains(text) {
        let fix = "give callback-path, login-path and logout-path a path each";
        return Err(text.location.error("the path has two uses").with_fix(fix));
    }
    Ok(())
}

fn cookie_name(name: Located<String>) -> Result<String, ConfigError> {
    if name.len() <= MAX_COOKIE_NAME_BYTES
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    {
        return Ok(name.value);
    }
    Err(name.location.error("this is not a name for the cookie").with_fix(format!(
        "use up to {MAX_COOKIE_NAME_BYTES} letters, digits, \"-\" and \"_\"; over HTTPS the \
         gateway puts __Host- before it"
    )))
}

fn cookie_domain(domain: Located<Domain>, site: &Option<Site>) -> Result<Domain, ConfigError> {
    if site.as_ref().is_none_or(|site| domain.contains(site.host())) {
        return Ok(domain.value);
    }
    let cause = "public-url is outside cookie-domain, so browsers would refuse the cookie";
    Err(domain.location.error(cause).with_fix("write a domain that the host of public-url ends in"))
}

fn with_openid(scopes: Vec<Scope>) -> String {
    let others = scopes.iter().map(|scope| scope.0.as_str()).filter(|scope| *scope != "openid");
    ["openid"].into_iter().chain(others).collect::<Vec<_>>().join(" ")
}

fn parameter((name, value): (Located<String>, String)) -> Result<(String, String), ConfigError> {
    if OWN_PARAMETERS.contains(&name.as_str()) {
        let cause = format!("the gateway decides the parameter `{}`", *name);
        return Err(name.location.error(cause).with_fix("remove it"));
    }
    Ok((name.value, value))
}

fn after_logout(place: Located<String>) -> Result<String, ConfigError> {
    let is_place = ["/", "http://", "https://"].iter().any(|start| place.starts_with(start));
    if is_place && !place.starts_with("//") && place.parse::<http::Uri>().is_ok() {
        return Ok(place.value);
    }
    let fix = "write a path such as \"/goodbye\", or an http or https URL";
    Err(place.location.error("a browser cannot be sent there").with_fix(fix))
}
