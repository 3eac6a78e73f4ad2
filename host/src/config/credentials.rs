//! An upstream's `credentials`: how the gateway proves itself to it.

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};
use schemars::JsonSchema;
use serde::Deserialize;

use super::issuer::OAuthClient;
use super::schema::schema_from;
use super::{Entries, Header, Located, Secret};

/// What the gateway itself puts in a request for a token.
const OWN_PARAMETERS: [&str; 4] = ["client_id", "client_secret", "grant_type", "scope"];

#[derive(Clone, PartialEq, Deserialize)]
#[serde(try_from = "Table")]
pub(crate) struct Credentials {
    pub(crate) header: HeaderName,
    pub(crate) proof: Proof,
}
schema_from!(Credentials, Table::json_schema);

#[derive(Clone, PartialEq)]
pub(crate) enum Proof {
    /// The header's whole value.
    Secret(HeaderValue),
    /// A client-credentials token.
    Token {
        issuer: Located<String>,
        /// In place of the issuer's own.
        client: Option<OAuthClient>,
        /// For the token endpoint, with `scope` among them.
        parameters: Vec<(String, String)>,
    },
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
struct Table {
    /// The header to set. Default: Authorization.
    header: Option<Header>,
    /// The header's whole value.
    secret: Option<Secret>,
    /// In place of `secret`: the issuer of a client-credentials token.
    issuer: Option<Located<String>>,
    /// The client to ask as. Default: the issuer's.
    client_id: Option<String>,
    /// That client's secret. Default: the issuer's.
    client_secret: Option<Secret>,
    /// The scopes to ask for.
    #[serde(default)]
    scopes: Vec<Scope>,
    /// More for the token request.
    #[serde(default)]
    parameters: Entries<String, String>,
}

/// One OAuth scope (RFC 6749 §3.3).
#[derive(Deserialize, JsonSchema)]
#[serde(try_from = "String")]
pub(crate) struct Scope(pub(crate) String);

impl TryFrom<Table> for Credentials {
    type Error = String;

    fn try_from(table: Table) -> Result<Self, String> {
        let Table { header, secret, issuer, scopes, parameters: Entries(mut parameters), .. } =
            table;
        let client = match (table.client_id, table.client_secret) {
            (Some(id), secret @ Some(_)) => Some(OAuthClient { id, secret }),
            (None, None) => None,
            _ => return Err("give both `client-id` and `client-secret`, or neither".into()),
        };
        let header = header.map_or(AUTHORIZATION, |header| header.0);
        if let Some((own, _)) = parameters.iter().find(|it| OWN_PARAMETERS.contains(&&*it.0)) {
            return Err(format!("the gateway decides the parameter `{own}`; remove it"));
        }
        if !scopes.is_empty() {
            let scopes: Vec<String> = scopes.into_iter().map(|scope| scope.0).collect();
            parameters.push(("scope".into(), scopes.join(" ")));
        }
        let proof = match (issuer, secret) {
            (Some(issuer), None) => Proof::Token { issuer, client, parameters },
            (None, Some(secret)) if parameters.is_empty() && client.is_none() => {
                Proof::Secret(header_value(&secret)?)
            }
            (None, Some(_)) => {
                return Err("only `header` goes with `secret`; remove the other keys".into());
            }
            _ => {
                return Err("give either `issuer`, for a token that the gateway fetches, or \
                            `secret`, for a fixed header"
                    .into());
            }
        };
        Ok(Self { header, proof })
    }
}

impl TryFrom<String> for Scope {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_fit = |byte: u8| byte.is_ascii_graphic() && !b"\"\\".contains(&byte);
        if text.is_empty() || !text.bytes().all(is_fit) {
            return Err("a scope is one word; write several as a list, such as [\"a\", \"b\"]");
        }
        Ok(Self(text))
    }
}

fn header_value(secret: &Secret) -> Result<HeaderValue, &'static str> {
    let mut value = HeaderValue::try_from(secret.expose().trim())
        .map_err(|_| "`secret` has a line break or another control character; remove it")?;
    value.set_sensitive(true);
    Ok(value)
}
