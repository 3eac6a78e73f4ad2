//! Guards for a document's security requirements.
//!
//! An operation lists alternatives, and each alternative needs all of its schemes. Each becomes a route,
//! chosen by the header that its credential comes in. Leaving one out only refuses more.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{as_name, quoted, resolved};

pub(super) struct Guards<'a> {
    document: &'a Value,
    /// Each one's table, by its name.
    issuers: BTreeMap<String, String>,
    todos: BTreeSet<String>,
}

#[derive(Default)]
pub(super) struct Alternative {
    /// The `match.header` of the requests that bring its credential.
    pub(super) header: Option<String>,
    pub(super) filters: Vec<String>,
}

struct Guard {
    filter: &'static str,
    settings: String,
    header: Option<String>,
}

impl<'a> Guards<'a> {
    pub(super) fn new(document: &'a Value) -> Self {
        Self { document, issuers: BTreeMap::new(), todos: BTreeSet::new() }
    }

    pub(super) fn todo(&mut self, text: impl AsRef<str>) {
        self.todos.insert(text.as_ref().replace(char::is_control, " "));
    }

    /// The `[issuers.NAME]` tables that the guards need, and what is left to do.
    pub(super) fn finish(self) -> (String, BTreeSet<String>) {
        (self.issuers.into_values().collect(), self.todos)
    }

    /// The last takes every request that the others leave. The error says why the operation is closed.
    pub(super) fn alternatives(&mut self, security: &Value) -> Result<Vec<Alternative>, String> {
        let requirements = match security {
            Value::Array(requirements) if !requirements.is_empty() => requirements,
            Value::Array(_) | Value::Null => return Ok(vec![Alternative::default()]),
            _ => return Err("its `security` is not a list".into()),
        };
        let (mut all, mut lacks) = (Vec::<Alternative>::new(), Vec::new());
        for requirement in requirements {
            match self.alternative(requirement) {
                // An open alternative takes the place of a certificate, which no header announces.
                Ok(new) if new.filters.is_empty() => {
                    all.retain(|old| old.header.is_some());
                    all.push(new);
                }
                Ok(new) if all.iter().any(|old| old.header == new.header) => {
                    lacks.push(format!(
                        "{requirement} uses the same credential as another alternative"
                    ));
                }
                Ok(new) => all.push(new),
                Err(lack) => lacks.push(lack),
            }
        }
        all.sort_by_key(|it| it.header.is_none());
        all.last_mut().ok_or_else(|| lacks.join(", and "))?.header = None;
        for lack in lacks {
            self.todo(format!("an alternative is left out, so its callers may be refused: {lack}"));
        }
        Ok(all)
    }

    fn alternative(&mut self, requirement: &Value) -> Result<Alternative, String> {
        let schemes = requirement.as_object().ok_or("a security requirement is not an object")?;
        let guards = schemes.iter().map(|(name, scopes)| self.guard(name, scopes));
        let guards = guards.collect::<Result<Vec<_>, _>>()?;
        // One key would satisfy two `api-key` guards, and one header cannot hold two credentials.
        let kinds = BTreeSet::from_iter(
            guards.iter().map(|it| it.filter.replace("basic-auth", "keycloak-jwt")),
        );
        if kinds.len() < guards.len() {
            return Err(format!("{requirement} needs two credentials of one kind"));
        }
        let entry = |it: &Guard| format!("{{ use = \"{}\"{} }}", it.filter, it.settings);
        let header = guards.iter().find_map(|it| it.header.clone());
        Ok(Alternative { header, filters: guards.iter().map(entry).collect() })
    }

    fn guard(&mut self, name: &str, scopes: &Value) -> Result<Guard, String> {
        let scheme = resolved(self.document, &self.document["components"]["securitySchemes"][name]);
        let scheme = scheme.map_err(|cause| cause.to_string())?;
        let text = |key: &str| scheme[key].as_str().unwrap_or_default().to_ascii_lowercase();
        let scopes = scopes
            .as_array()
            .and_then(|all| all.iter().map(|it| it.as_str().map(quoted)).collect());
        let scopes: Vec<toml::Value> =
            scopes.ok_or_else(|| format!("the scopes of {name:?} are not a list of names"))?;
        let authorization =
            |kind| Some(format!("{{ authorization = {{ regex = '(?i){kind} .*' }} }}"));
        let (kind, format) = (text("type"), text("bearerFormat"));
        let rights = match (kind.as_str(), text("scheme").as_str()) {
            ("oauth2" | "openidconnect", _) => "scopes",
            ("http", "bearer") if format.is_empty() || format.contains("jwt") => "all-roles",
            ("", _) => return Err(format!("the security scheme {name:?} is not defined")),
            _ if !scopes.is_empty() => return Err(format!("{name:?} has no roles to check")),
            ("http", "basic") => {
                self.todo("make users.htpasswd with `htpasswd -c -B users.htpasswd NAME`");
                let settings = r#", users = "${file:users.htpasswd}""#.into();
                return Ok(Guard {
                    filter: "basic-auth",
                    settings,
                    header: authorization("basic"),
                });
            }
            ("apikey", _)
                if text("in") == "header" && http::HeaderName::try_from(text("name")).is_ok() =>
            {
                self.todo("make the keys with `gatewright key create NAME`, or bring them with `key import`");
                let header = quoted(&text("name")).to_string();
                return Ok(Guard {
                    filter: "api-key",
                    settings: format!(", headers = {header}"),
                    header: Some(header),
                });
            }
            ("mutualtls", _) => {
                self.todo("give the listener TLS that verifies client certificates");
                return Ok(Guard { filter: "client-cert", settings: String::new(), header: None });
            }
            _ => return Err(format!("no filter checks the security scheme {name:?}")),
        };
        let issuer = self.issuer(name, scheme);
        let rights =
            (!scopes.is_empty()).then(|| format!(", {rights} = {}", toml::Value::from(scopes)));
        let settings = format!(", issuer = \"{issuer}\"{}", rights.unwrap_or_default());
        Ok(Guard { filter: "keycloak-jwt", settings, header: authorization("bearer") })
    }

    /// A document says neither which audience its tokens have nor, unless by OpenID Connect, who signs them.
    fn issuer(&mut self, scheme_name: &str, scheme: &Value) -> String {
        let schemes =
            self.document["components"]["securitySchemes"].as_object().into_iter().flatten();
        let variable_of =
            |name: &str| format!("_{}", as_name(name).replace('-', "_").to_ascii_uppercase());
        let earlier = schemes.map(|(name, _)| name).take_while(|name| *name != scheme_name);
        let alike = earlier.filter(|name| variable_of(name) == variable_of(scheme_name)).count();
        let number = if alike == 0 { String::new() } else { alike.to_string() };
        let name = Some(as_name(scheme_name) + &number)
            .filter(|it| !it.is_empty())
            .unwrap_or_else(|| "issuer".into());
        let variable = variable_of(scheme_name) + &number;
        let discovery = scheme["openIdConnectUrl"].as_str().filter(|it| it.starts_with("http"));
        let url =
            match discovery.and_then(|it| it.strip_suffix("/.well-known/openid-configuration")) {
                Some(url) => quoted(url),
                None => {
                    self.todo(format!(
                        "set ISSUER{variable} to the `iss` of the tokens of {scheme_name:?}"
                    ));
                    format!("${{ISSUER{variable}}}").into()
                }
            };
        self.todo(format!("set AUDIENCE{variable} to the `aud` of the tokens of {scheme_name:?}"));
        let table =
            format!("\n[issuers.{name}]\nurl = {url}\naudience = \"${{AUDIENCE{variable}}}\"\n");
        self.issuers.insert(name.clone(), table);
        name
    }
}
