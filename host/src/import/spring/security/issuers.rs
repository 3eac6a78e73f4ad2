//! The resource server, and the OAuth2 client that logs browsers in.

use toml::{Table, Value};

use crate::import::spring::output::{Document, Section, TableExt, as_name, one_or_list, table};
use crate::import::spring::setting::Setting;
use crate::import::spring::text::Text;
use crate::runtime::random;

const NO_AUDIENCE: &str = "Spring's settings name no audience, so audience = \"*\" takes the tokens \
    that the issuer made for any application; it is safer to write a name in your tokens' `aud`";
/// The issuer of bearer tokens.
pub(super) const API: &str = "api";

pub(super) struct Login {
    pub(super) registration: String,
    pub(super) issuer: String,
    /// Its `oidc-login`.
    pub(super) entry: Table,
}

fn url(setting: Setting<'_>) -> Option<String> {
    setting.text().map(|it| it.like("https://example.com").value)
}

/// Keycloak's endpoints lie below its issuer's address.
fn keycloak_issuer(endpoint: &str) -> Option<String> {
    endpoint.split_once("/protocol/openid-connect/").map(|(issuer, _)| issuer.into())
}

/// A decoder in Java takes the place of the properties' one. False if neither has any keys.
pub(super) fn resource_server(
    server: Setting<'_>,
    decoder: Setting<'_>,
    document: &mut Document,
) -> bool {
    let (properties, opaque) = (server.at("jwt"), server.at("opaquetoken"));
    let jwt = if decoder.is_set() { decoder } else { properties };
    let has_keys = ["issuer-uri", "jwk-set-uri", "public-key-location", "secret"]
        .iter()
        .any(|it| jwt.at(it).is_set());
    if !has_keys && !opaque.is_set() {
        return false;
    }
    let mut section = Section::new(format!("[issuers.{API}]"), jwt.or(server));
    let keys = url(jwt.at("jwk-set-uri"));
    let issuer = url(jwt.at("issuer-uri")).or_else(|| {
        let keys = keys.as_ref()?;
        Some(url(properties.at("issuer-uri")).or(keycloak_issuer(keys)).unwrap_or_else(|| {
            let address = jwt.variable("ISSUER_URL", "https://example.com");
            jwt.todo(format!(
                "Spring took any `iss`; set {} to the address that your tokens have there",
                address.shown()
            ));
            address.value
        }))
    });
    section.set_some("url", issuer, jwt.at("issuer-uri"));
    section.set_some("jwks-url", keys, jwt.at("jwk-set-uri"));
    let key = jwt.at("public-key-location");
    section.set_some("public-key", key.text().as_ref().map(Text::file), key);
    let secret = jwt
        .at("secret")
        .text()
        .map(|it| it.like("c2FtcGxlLXNhbXBsZS1zYW1wbGUtc2FtcGxlLXNhbXBsZS1zYW1wbGUt"));
    section.set_some("secret", secret, jwt);
    section.copy("secret-encoding", jwt.at("secret-encoding"));
    if properties.at("audiences").list().is_empty() {
        jwt.or(server).note(NO_AUDIENCE);
    }
    section.set("audience", audience(server), properties.at("audiences").or(server));
    if let Some(introspection) = url(opaque.at("introspection-uri")) {
        section.set("introspection-url", introspection, opaque);
        section.copy("client-id", opaque.at("client-id"));
        section.copy("client-secret", opaque.at("client-secret"));
    }
    section.set("leeway", "60s", server);
    // The key decides the algorithm, and a user is known by `sub`.
    properties.mark_all_read(&[
        "jws-algorithm",
        "jws-algorithms",
        "principal-claim-name",
        "jwk-set-uri",
    ]);
    document.tables.push(section);
    true
}

/// The first that is for logins.
pub(super) fn registration(client: Setting<'_>) -> Option<Setting<'_>> {
    client.at("registration").children().into_iter().find(|registration| {
        let grant =
            registration.at("authorization-grant-type").node.and_then(|it| it.value.as_ref());
        grant.is_none_or(|grant| !grant.contains("client_credentials"))
    })
}

impl Login {
    /// `server` is the resource server, if there is one. None if the login has no translation.
    pub(super) fn translate(
        registration: Setting<'_>,
        providers: Setting<'_>,
        server: Option<Setting<'_>>,
        document: &mut Document,
    ) -> Option<Self> {
        // Spring's paths for a login end in the registration's name, and ours in the issuer's.
        let name = Some(as_name(registration.name())).filter(|name| name != API);
        let name = name.unwrap_or_else(|| "login".into());
        let provider_name =
            registration.at("provider").text().map_or(registration.name().into(), |it| it.value);
        let provider = providers.child(&provider_name);
        let scopes = registration.at("scope").list();
        let scopes = Vec::from_iter(scopes.iter().flat_map(|scopes| scopes.split_whitespace()));
        let method =
            registration.at("client-authentication-method").read(Text::word).unwrap_or_default();
        registration.mark_read();
        provider.mark_read();
        let issuer = url(provider.at("issuer-uri"))
            .or_else(|| keycloak_issuer(&url(provider.at("authorization-uri"))?))
            .or_else(|| (provider_name == "google").then(|| "https://accounts.google.com".into()))
            .or_else(|| {
                scopes.contains(&"openid").then_some(())?;
                let address =
                    provider.variable(&format!("{name}_ISSUER_URL"), "https://example.com");
                provider.todo(format!(
                    "there is no issuer-uri; set {} to the provider's address",
                    address.shown()
                ));
                Some(address.value)
            });
        let Some(issuer) = issuer.filter(|_| !method.ends_with("jwt")) else {
            registration.todo(
                "a login needs an OpenID Connect issuer, and a client with a secret or none; write \
                 an [issuers.NAME], and oidc-login here",
            );
            return None;
        };
        let mut section = Section::new(format!("[issuers.{name}]"), provider);
        section.set("url", issuer, provider);
        section.copy("client-id", registration.at("client-id"));
        if method != "none" {
            section.copy("client-secret", registration.at("client-secret"));
        }
        // The login also sees the bearer tokens that are meant for the resource server.
        match server {
            Some(server) => drop(section.set("audience", audience(server), server)),
            None => section.copy("clients", registration.at("client-id")),
        }
        section.set("leeway", "60s", provider);
        document.tables.push(section);

        let mut entry = table!("use" => "oidc-login", "issuer" => name.as_str());
        entry.set("cookie-secret", cookie_secret(registration));
        entry.set("scopes", Vec::from_iter(scopes.into_iter().filter(|scope| *scope != "openid")));
        let redirect = registration.at("redirect-uri").or(registration.at("redirect-uri-template"));
        if let Some(redirect) = redirect.text() {
            let redirect = redirect.replace("{registrationId}", registration.name());
            let redirect = redirect.replace("{action}", "login");
            let after_scheme = redirect.find("://").map_or(0, |at| at + 3);
            let path_start =
                redirect[after_scheme..].find('/').map_or(redirect.len(), |at| at + after_scheme);
            let (origin, path) = redirect.split_at(path_start);
            entry.set_some(
                "public-url",
                Some(origin).filter(|it| after_scheme > 0 && !it.contains('{')),
            );
            entry.set_some(
                "callback-path",
                Some(path).filter(|it| *it != format!("/login/oauth2/code/{name}")),
            );
        }
        Some(Self { registration: registration.name().into(), issuer: name, entry })
    }
}

/// Spring checks none unless its settings name some.
fn audience(server: Setting<'_>) -> Value {
    let names = server.at("jwt.audiences").list();
    if names.is_empty() { "*".into() } else { one_or_list(names) }
}

/// Spring keeps logins in memory, so the files have no such secret.
fn cookie_secret(registration: Setting<'_>) -> Value {
    let default = random::secret::<32>().ok();
    registration.todo(
        "logins are kept in an encrypted cookie. Its secret here is a new random one; move it to \
         the variable COOKIE_SECRET before this file is shared",
    );
    let mark = registration.reader.variables.borrow_mut().mark("COOKIE_SECRET", default);
    String::from_iter(mark).into()
}
