//! Libraries that set up security by properties of their own.

use crate::import::spring::java::chains::{Access, Chain, Pattern, Rule, Scope};
use crate::import::spring::project::Project;
use crate::import::spring::remark::Remark;
use crate::import::spring::setting::Setting;
use crate::import::spring::source::tree::Node;

const ADDONS: &str = "com.c4-soft.springaddons.oidc";
/// Set beside `authorities-claim-name` where scopes stay authorities too.
pub(super) const WITH_SCOPES: &str = "with-scopes";

/// Those that have no translation: where their properties are, and a part of their artifacts' names.
const OTHERS: [(&str, &str); 11] = [
    ("auth0", "auth0-spring"),
    ("azure.activedirectory", "azure-active-directory"),
    ("spring.cloud.azure.active-directory", "azure-starter-active-directory"),
    ("keycloak.auth-server-url", "keycloak-spring"),
    ("sa-token", "sa-token-reactor"),
    ("shiro", "shiro-spring"),
    ("pac4j", "pac4j"),
    ("security.oauth2", "spring-security-oauth2-autoconfigure"),
    ("spring.cloud.sentinel", "sentinel-gateway"),
    ("spring.security.oauth2.authorizationserver", "authorization-server"),
    ("spring.security.saml2", "saml2-service-provider"),
];

/// One for each that may guard any request.
pub(super) fn untranslated(root: Setting<'_>, project: &Project) -> Vec<Remark> {
    let knows_users = root.at("spring.security.oauth2.client").is_set()
        || root.at("spring.security.oauth2.resourceserver").is_set();
    let remark = |(key, artifact): &(&str, &str)| {
        // Beside a login that is translated, or with no such library, these keys feed placeholders.
        let may_count = !project.build.is_seen && !knows_users && root.at(key).is_set();
        let (name, place) = match project.build.find(artifact) {
            Some((name, place)) => (name.as_str(), place),
            None => may_count.then(|| (*key, root.at(key).place))?,
        };
        root.at(key).mark_read();
        Some(place.todo(format!(
            "{name} may refuse any request, and is not translated; write its rules here"
        )))
    };
    OTHERS.iter().filter_map(remark).collect()
}

/// Okta's and spring-addons' properties, in the shape of `spring.security.oauth2`.
pub(super) fn settings(root: Setting<'_>, project: &Project) -> Node {
    let (okta, provider) = (root.at("okta.oauth2"), root.at(ADDONS).at("ops.0"));
    let mut tree = Node::new("", okta.or(provider).place);
    let mut copy = |key: &str, from: Setting<'_>, default: Option<&str>| {
        let values = Some(from.list()).filter(|values| !values.is_empty());
        let value = values.map(|all| Vec::from_iter(all.into_iter().map(|it| it.value)).join(","));
        value.as_deref().or(default).inspect(|value| tree.set(key, value, from.place));
    };
    copy("resourceserver.jwt.issuer-uri", provider.at("iss"), None);
    copy("resourceserver.jwt.jwk-set-uri", provider.at("jwk-set-uri"), None);
    copy("resourceserver.jwt.audiences", provider.at("aud"), None);
    if okta.at("issuer").is_set() && (project.build.has("okta-spring") || !project.build.is_seen) {
        copy("resourceserver.jwt.issuer-uri", okta.at("issuer"), None);
        copy("resourceserver.jwt.audiences", okta.at("audience"), Some("api://default"));
        copy("resourceserver.jwt.authorities-claim-name", okta.at("groups-claim"), Some("groups"));
        copy("resourceserver.jwt.authority-prefix", okta.at("no-prefix"), Some(""));
        copy(&format!("resourceserver.jwt.{WITH_SCOPES}"), okta.at(WITH_SCOPES), Some("true"));
        if okta.at("client-id").is_set() {
            copy("client.provider.okta.issuer-uri", okta.at("issuer"), None);
            copy("client.registration.okta.scope", okta.at("scopes"), Some("openid,profile,email"));
            for key in ["client-id", "client-secret", "redirect-uri"] {
                copy(&format!("client.registration.okta.{key}"), okta.at(key), None);
            }
        }
    }
    tree
}

/// The two that spring-addons makes: one for browsers, and one for the other requests.
pub(super) fn chains(root: Setting<'_>) -> Vec<Chain> {
    let addons = root.at(ADDONS);
    let patterns = |list: Setting<'_>| {
        let paths = Vec::from_iter(list.list().into_iter().map(|path| path.value));
        Vec::from_iter((!paths.is_empty()).then_some(Pattern { paths, method: None }))
    };
    let chain = |name: &str, settings: Setting<'_>| {
        let mut chain = Chain::new(name, settings.place);
        let open = settings.at("permit-all");
        let rule = Rule {
            patterns: Some(patterns(open)),
            access: Access::Anyone,
            place: open.place.clone(),
        };
        chain.rules.insert(0, rule);
        chain
    };
    let (client, server, mut chains) =
        (addons.at("client"), addons.at("resourceserver"), Vec::new());
    let matchers = patterns(client.at("security-matchers"));
    if !matchers.is_empty() {
        chains.push(Chain {
            scope: Some(Scope { patterns: matchers, is_negated: false }),
            login: Some(Vec::new()),
            has_back_channel: client.at("back-channel-logout.enabled").flag() == Some(true),
            csrf: client.at("csrf").text().is_none_or(|it| it.value != "disable").then(Vec::new),
            ..chain("browsers", client)
        });
    }
    if addons.is_set() && server.at("enabled").flag() != Some(false) {
        chains.push(Chain { tokens: Some(None), ..chain("tokens", server) });
    }
    if addons.at("ops.1").is_set() {
        addons
            .at("ops.1")
            .todo("only the first issuer is translated; add the others to keycloak-jwt");
    }
    chains
}
