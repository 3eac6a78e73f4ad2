//! Spring Security: the resource server, and the OAuth2 client that logs browsers in.

use toml::{Table, Value};

use super::definition::Definition;
use super::java_guards::JavaGuards;
use super::output::{Document, Entry, Section, TableExt, as_name, one_or_list, table};
use super::remark::Translated;
use super::setting::Setting;
use super::text::Text;
use crate::runtime::random;

const RULES_IN_JAVA: &str = "Spring's rules for who may call what are Java code. Until they are \
    written here, every request needs a token; open a route with `skip`, or a path with `unless`, \
    and ask for `roles` where they are needed";

/// Under these, other libraries set up a login or a check of tokens.
const OTHER_LOGINS: [&str; 10] = [
    "auth0",
    "azure.activedirectory",
    "com.c4-soft.springaddons",
    "keycloak",
    "okta.oauth2",
    "sa-token",
    "security.oauth2",
    "spring.cloud.azure.active-directory",
    "spring.security.oauth2.authorizationserver",
    "spring.security.saml2",
];

const NO_AUDIENCE: &str = "Spring's settings name no audience, so audience = \"*\" takes the tokens \
    that the issuer made for any application; replace it with a name in your tokens' `aud`";

#[derive(Default)]
pub(super) struct Security {
    /// These run before all others.
    pub(super) filters: Vec<Entry>,
    /// Spring checked something that has no translation.
    pub(super) is_missing: bool,
    checks_tokens: bool,
    /// The registration that logs browsers in.
    login: Option<String>,
}

pub(super) fn translate(root: Setting<'_>, document: &mut Document) -> Security {
    let all = root.at("spring.security");
    let (server, client) = (all.at("oauth2.resourceserver"), all.at("oauth2.client"));
    let mut security = Security::default();
    let mut registrations = client.at("registration").children().into_iter();
    if let Some(registration) = registrations.find(|it| is_for_logins(*it)) {
        security.add_login(registration, client.at("provider"), server, document);
    }
    if server.is_set() {
        security.add_resource_server(server, document);
    }
    if all.at("user").is_set() {
        all.at("user").todo("Spring asked for this user's password; use api-key or keycloak-jwt");
        all.at("user").mark_read();
        security.filters.push(Entry::new("", None, all));
        security.is_missing = true;
    }
    security
}

fn is_for_logins(registration: Setting<'_>) -> bool {
    let grant = registration.at("authorization-grant-type").node.and_then(|it| it.value.as_ref());
    grant.is_none_or(|grant| !grant.contains("client_credentials"))
}

impl Security {
    pub(super) fn knows_users(&self) -> bool {
        self.checks_tokens || self.logs_in()
    }

    pub(super) fn logs_in(&self) -> bool {
        self.login.is_some()
    }

    /// Closes every route if anything that has no translation may have guarded it.
    pub(super) fn add_untranslated(&mut self, root: Setting<'_>, java: JavaGuards) {
        let mut remarks = java.in_code;
        // Beside a login that is translated, such keys mostly feed its placeholders.
        if !self.knows_users() {
            remarks.extend(java.starters);
            for key in OTHER_LOGINS.into_iter().filter(|key| root.at(key).is_set()) {
                remarks.push(root.at(key).place.todo(format!(
                    "the login under {key} is not translated; write an [issuers.NAME], and \
                     oidc-login or keycloak-jwt here"
                )));
                root.at(key).mark_read();
            }
        }
        java.routes.into_iter().for_each(|remark| root.reader.remark(remark));
        if !remarks.is_empty() {
            let mut entry = Entry::new("", None, root);
            entry.remarks.extend(remarks);
            self.filters.push(entry);
            self.is_missing = true;
        }
    }

    pub(super) fn check_relay(&self, relay: &Definition<'_>) -> Translated<()> {
        match relay.optional("name") {
            _ if !self.knows_users() => Err(relay.refuse(
                "it relays the token of a login that is not translated; write an [issuers.NAME], \
                 and oidc-login in [defaults]",
            )),
            Some(name) if self.login.as_deref() != Some(&name) => Err(relay.refuse(
                "it names another registration than the login's; give the upstream `credentials`",
            )),
            _ => Ok(()),
        }
    }

    fn add_resource_server(&mut self, server: Setting<'_>, document: &mut Document) {
        let (jwt, opaque) = (server.at("jwt"), server.at("opaquetoken"));
        let url =
            |setting: Setting<'_>| setting.text().map(|it| it.like("https://example.com").value);
        let mut section = Section::new("[issuers.api]", server);
        section.set_some("url", url(jwt.at("issuer-uri")), jwt.at("issuer-uri"));
        section.set_some("jwks-url", url(jwt.at("jwk-set-uri")), jwt.at("jwk-set-uri"));
        let key = jwt.at("public-key-location");
        section.set_some("public-key", key.text().as_ref().map(Text::file), key);
        if jwt.at("audiences").list().is_empty() {
            server.todo(NO_AUDIENCE);
        }
        section.set("audience", audience(server), jwt.at("audiences").or(server));
        if let Some(introspection) = url(opaque.at("introspection-uri")) {
            section.set("introspection-url", introspection, opaque);
            section.copy("client-id", opaque.at("client-id"));
            section.copy("client-secret", opaque.at("client-secret"));
        }
        if !section.has("url")
            && let Some(keys) = url(jwt.at("jwk-set-uri"))
        {
            let issuer = keys.strip_suffix("/protocol/openid-connect/certs");
            jwt.todo("Spring took tokens of any issuer; `url` must be the `iss` that they carry");
            section.set("url", issuer.unwrap_or(&keys), jwt);
        }
        section.set("leeway", "60s", server);
        // The key decides the algorithm.
        jwt.mark_all_read(&["jws-algorithm", "jws-algorithms"]);
        document.tables.push(section);
        server.todo(RULES_IN_JAVA);
        let entry = table!("use" => "keycloak-jwt", "issuer" => "api", "headers" => Table::new());
        self.filters.push(Entry::new("", Some(entry.into()), server));
        self.checks_tokens = true;
    }

    fn add_login(
        &mut self,
        registration: Setting<'_>,
        providers: Setting<'_>,
        server: Setting<'_>,
        document: &mut Document,
    ) {
        // Spring's paths for a login end in the registration's name, and ours in the issuer's.
        let name = Some(as_name(registration.name())).filter(|name| name != "api");
        let name = name.unwrap_or_else(|| "login".into());
        let provider = registration.at("provider").text();
        let provider = providers.child(provider.as_deref().unwrap_or(registration.name()));
        let Some(url) = provider.at("issuer-uri").text() else {
            registration.todo("a login needs its provider's issuer-uri; write an [issuers.NAME], and oidc-login here");
            registration.mark_read();
            provider.mark_read();
            self.filters.push(Entry::new("", None, registration));
            self.is_missing = true;
            return;
        };
        let mut section = Section::new(format!("[issuers.{name}]"), provider);
        section.set("url", url.like("https://example.com"), provider);
        section.copy("client-id", registration.at("client-id"));
        section.copy("client-secret", registration.at("client-secret"));
        // The login also sees the bearer tokens that are meant for the resource server.
        if server.is_set() {
            section.set("audience", audience(server), server);
        } else {
            section.copy("clients", registration.at("client-id"));
        }
        section.set("leeway", "60s", provider);
        document.tables.push(section);
        // The issuer's discovery document has these.
        provider.mark_all_read(&["authorization-uri", "token-uri", "user-info-uri", "jwk-set-uri"]);
        provider.at("user-name-attribute").mark_read();
        registration.mark_all_read(&[
            "authorization-grant-type",
            "client-name",
            "client-authentication-method",
        ]);

        let mut entry = table!("use" => "oidc-login", "issuer" => name.as_str());
        entry.set("cookie-secret", cookie_secret(registration));
        let scopes = registration.at("scope").list();
        let scopes = scopes.iter().flat_map(|scopes| scopes.split_whitespace());
        entry.set("scopes", Vec::from_iter(scopes.filter(|scope| *scope != "openid")));
        if let Some(redirect) = registration.at("redirect-uri").text() {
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
        if !server.is_set() {
            entry.set("accept-bearer", false);
            registration.todo(RULES_IN_JAVA);
        }
        self.filters.push(Entry::new("", Some(entry.into()), registration));
        self.login = Some(registration.name().into());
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
