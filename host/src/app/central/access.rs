//! Downloads a file, with credentials if it is on the configuration's own server.

use std::path::PathBuf;

use http::header::{ACCEPT, CONTENT_LENGTH, LOCATION, TRANSFER_ENCODING};
use http::{Method, StatusCode};
use percent_encoding::percent_decode_str;

use crate::client::{self, BufferedResponse, Client, Limits, RequestBuilder, Url};
use crate::config::{environment, file};

const USER: &str = "GATEWRIGHT_CONFIG_USER";
const PASSWORD: &str = "GATEWRIGHT_CONFIG_PASSWORD";
const TOKEN: &str = "GATEWRIGHT_CONFIG_TOKEN";
const CA: &str = "GATEWRIGHT_CONFIG_CA";
const MAX_SECRET_BYTES: usize = 1 << 20;
const MAX_REDIRECTS: usize = 5;
/// Asked for text, a Spring Cloud Config Server would replace `${…}` with its own properties.
const AS_STORED: &str = "application/octet-stream, */*;q=0.1";

/// Made anew for each round of calls, so that a rotated secret or authority is picked up.
pub(super) struct Fetcher {
    client: Client,
    /// For the configuration's own server, and no other.
    own: Option<(Url, Client, Credentials)>,
}

enum Credentials {
    None,
    Basic { user: String, password: Option<String> },
    Bearer(String),
}

impl Fetcher {
    /// `config_url` is the configuration's URL as it was given, if it has one.
    pub(super) fn new(config_url: Option<&Url>) -> Result<Self, String> {
        let own = config_url.map(|url| {
            let ca = setting(CA).map(PathBuf::from);
            let client = Client::new(ca.as_deref()).map_err(|cause| format!("{CA}: {cause}"))?;
            Ok::<_, String>((url.clone(), client, Credentials::of(url)?))
        });
        Ok(Self { client: Client::new(None)?, own: own.transpose()? })
    }

    /// The whole file. `limits.time` is for each request. An error names the URL without its secrets.
    pub(super) async fn get(&self, url: &Url, limits: Limits) -> Result<Vec<u8>, String> {
        let mut url = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let BufferedResponse { status, headers, body } =
                client::send(self.request(&url)?, limits).await?;
            let next = headers.get(LOCATION).filter(|_| status.is_redirection());
            let is_framed =
                headers.contains_key(CONTENT_LENGTH) || headers.contains_key(TRANSFER_ENCODING);
            let cause = match next.and_then(|next| url.join(next.to_str().ok()?).ok()) {
                Some(next) if client::is_downgrade(&url, &next) => {
                    "refused a redirect from https to http".into()
                }
                Some(next) => {
                    url = next;
                    continue;
                }
                None if status != StatusCode::OK => self.refusal(&url, status),
                // Half of a TOML file can be valid, and lack its guards.
                None if !is_framed => "the answer may be cut short: it has no Content-Length, \
                                       and is not chunked"
                    .into(),
                None => return Ok(body),
            };
            return Err(format!("GET {}: {cause}", client::without_secrets(&url)));
        }
        Err(format!("GET {}: more than {MAX_REDIRECTS} redirects", client::without_secrets(&url)))
    }

    fn own_for(&self, url: &Url) -> Option<&(Url, Client, Credentials)> {
        self.own.as_ref().filter(|(config_url, ..)| config_url.origin() == url.origin())
    }

    fn request(&self, url: &Url) -> Result<RequestBuilder, String> {
        let own = self.own_for(url);
        let client = own.map_or(&self.client, |(_, client, _)| client);
        let request = client.request(Method::GET, url.clone())?.header(ACCEPT, AS_STORED);
        // Credentials in the URL itself are sent as they are.
        Ok(match own.filter(|_| url.username().is_empty()).map(|(.., credentials)| credentials) {
            Some(Credentials::Basic { user, password }) => {
                request.basic_auth(user, password.as_ref())
            }
            Some(Credentials::Bearer(token)) => request.bearer_auth(token),
            Some(Credentials::None) | None => request,
        })
    }

    fn refusal(&self, url: &Url, status: StatusCode) -> String {
        match (status.as_u16(), self.own_for(url)) {
            (401 | 403, Some(_)) => {
                format!("the answer is {status}; check {USER} and {PASSWORD}, or {TOKEN}")
            }
            _ => format!("the answer is {status}"),
        }
    }
}

impl Credentials {
    fn of(url: &Url) -> Result<Self, String> {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = Some(decode(url.username())).filter(|it| !it.is_empty());
        let user = user.or_else(|| setting(USER));
        let password = url.password().map(decode).or(secret(PASSWORD)?);
        match (user, password, secret(TOKEN)?) {
            (None, None, None) => Ok(Self::None),
            (None, None, Some(token)) => Ok(Self::Bearer(token)),
            (Some(user), password, None) => Ok(Self::Basic { user, password }),
            (None, Some(_), None) => Err(format!("there is a password but no user; set {USER}")),
            (_, _, Some(_)) => Err(format!("{TOKEN} is set beside a user or a password; keep one")),
        }
    }
}

pub(super) fn setting(name: &str) -> Option<String> {
    environment(name).filter(|value| !value.is_empty())
}

/// The variable, or else what the file in `NAME_FILE` holds.
fn secret(name: &str) -> Result<Option<String>, String> {
    match (setting(name), setting(&format!("{name}_FILE"))) {
        (Some(_), Some(_)) => Err(format!("both {name} and {name}_FILE are set; keep one")),
        (value, None) => Ok(value),
        (None, Some(path)) => {
            match file::read(path.as_ref(), MAX_SECRET_BYTES).and_then(file::text) {
                Ok(text) => Ok(Some(text.trim_end_matches(['\r', '\n']).into())),
                // The path is not shown: it may be the secret itself, in the wrong variable.
                Err(cause) => Err(format!("cannot read the file that {name}_FILE names: {cause}")),
            }
        }
    }
}
