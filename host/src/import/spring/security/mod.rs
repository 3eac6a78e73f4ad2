//! Spring Security: who may call what, as the first of the default filters.

mod issuers;
mod libraries;
mod rules;

use self::issuers::Login;
use self::rules::Authentication;
use super::definition::Definition;
use super::java::Application;
use super::java::chains::{Access, Chain};
use super::java::tokens::{Authorities, Roles, pointer};
use super::output::{Document, Entry, Section, TableExt, as_name, table};
use super::project::Project;
use super::remark::{Remark, Translated};
use super::replacements::Replacements;
use super::setting::Setting;

const RULES_IN_JAVA: &str = "Spring's rules for who may call what are Java code, which was not \
    seen. Until they are written here, every request needs a token, and no role";

#[derive(Default)]
pub(super) struct Security {
    /// These run before all others.
    pub(super) filters: Vec<Entry>,
    /// Spring checked something that has no translation.
    pub(super) is_missing: bool,
    /// No request gets past the filters without a subject.
    pub(super) names_every_caller: bool,
    checks_tokens: bool,
    /// The registration that logs browsers in.
    login: Option<String>,
}

pub(super) fn translate(
    root: Setting<'_>,
    project: &Project,
    java: &Application,
    replacements: &Replacements<'_>,
    document: &mut Document,
) -> Security {
    let (own, of_libraries) = (root.at("spring.security"), libraries::settings(root, project));
    let oauth2 = |key: &str| own.at("oauth2").at(key).or(root.over(&of_libraries).at(key));
    let (server, client) = (oauth2("resourceserver"), oauth2("client"));
    let registration = issuers::registration(client);
    let mut unknown = java.unknown_guards.clone();
    unknown.extend(libraries::untranslated(root, project));

    let mut implied = libraries::chains(root);
    if java.chains.is_empty() && implied.is_empty() {
        let mut chain = Chain::new("default", server.or(client).place);
        chain.tokens = server.is_set().then_some(None);
        chain.login = registration.map(|_| Vec::new());
        if chain.tokens.is_some() || chain.login.is_some() {
            if project.module.is_none() {
                root.reader.remark(chain.place.todo(RULES_IN_JAVA));
            }
            implied.push(chain);
        } else if let Some((name, place)) = project.build.security().filter(|_| unknown.is_empty())
        {
            unknown.push(place.todo(format!(
                "with {name}, Spring asked every request for a login; write an [issuers.NAME], \
                 and oidc-login or keycloak-jwt"
            )));
        }
        if own.at("user").is_set() {
            let cause = "Spring asked for this user's password; use basic-auth";
            unknown.push(own.at("user").place.todo(cause));
        }
    }
    own.at("user").mark_read();
    let chains = Vec::from_iter(java.chains.iter().chain(&implied));

    let takes_tokens = chains.iter().any(|chain| chain.tokens.is_some());
    let decoder = root.over(&java.decoder);
    let checks_tokens = takes_tokens && issuers::resource_server(server, decoder, document);
    let registration = registration.filter(|_| chains.iter().any(|chain| chain.login.is_some()));
    let bearer = checks_tokens.then_some(server);
    let login =
        registration.and_then(|it| Login::translate(it, client.at("provider"), bearer, document));
    for (unused, is_used, what) in
        [(server, takes_tokens, "bearer tokens"), (client, registration.is_some(), "logins")]
    {
        if unused.is_set() && !is_used && !chains.is_empty() {
            unused.note(format!(
                "the settings for {what} are left out, since no security chain takes those"
            ));
            unused.mark_read();
        }
    }
    let authorities = default_authorities(server.at("jwt"));
    let authentication =
        Authentication { checks_tokens, login: login.as_ref(), authorities, project, root };
    let mut security = Security {
        checks_tokens,
        login: login.as_ref().map(|login| login.registration.clone()),
        names_every_caller: chains.iter().any(|chain| chain.scope.is_none())
            && chains.iter().flat_map(|it| &it.rules).all(|rule| rule.access != Access::Anyone),
        ..Security::default()
    };
    unknown.extend(chains.iter().flat_map(|chain| chain.unknown.clone()));
    security.close(unknown, root);
    security.add_chains(&chains, &authentication, replacements, document);
    for filter in replacements.global() {
        if !chains.iter().any(|chain| chain.custom.contains(&filter.filter.label)) {
            security.filters.extend(filter.entries(None, root));
        }
        security.is_missing = true;
    }
    security
}

/// Scopes, unless the properties name another claim or prefix.
fn default_authorities(jwt: Setting<'_>) -> Authorities {
    let claim = jwt.at("authorities-claim-name").text();
    let prefix = jwt.at("authority-prefix").exact_text();
    let has_scopes =
        (claim.is_none() && prefix.is_none()) || jwt.at(libraries::WITH_SCOPES).flag().is_some();
    let roles = (claim.is_some() || prefix.is_some()).then(|| Roles {
        claim: pointer(claim.as_deref().unwrap_or("scope")),
        prefix: prefix.map_or("SCOPE_".into(), |prefix| prefix.value),
        ..Roles::default()
    });
    Authorities { has_scopes, roles }
}

impl Security {
    pub(super) fn knows_users(&self) -> bool {
        self.checks_tokens || self.logs_in()
    }

    pub(super) fn logs_in(&self) -> bool {
        self.login.is_some()
    }

    fn close(&mut self, causes: Vec<Remark>, root: Setting<'_>) {
        self.is_missing |= !causes.is_empty();
        let mut entry = Entry::new("", None, root);
        entry.remarks.extend(causes);
        self.filters.extend(Some(entry).filter(|entry| !entry.remarks.is_empty()));
    }

    /// A request passes only the first chain that is for it.
    fn add_chains(
        &mut self,
        chains: &[&Chain],
        authentication: &Authentication<'_>,
        replacements: &Replacements<'_>,
        document: &mut Document,
    ) {
        let (root, mut taken) = (authentication.root, Vec::new());
        for chain in chains {
            let source = root.on(&chain.place);
            let own = Vec::from_iter(chain.custom.iter().filter_map(|it| replacements.named(it)));
            // The chain's rules say where a token is needed.
            let is_token_check = |it: &Entry| it.is_commented_out && !it.is_scaffold;
            let entries = own.iter().flat_map(|filter| filter.entries(None, source));
            self.filters.extend(entries.filter(|entry| !is_token_check(entry)));
            self.is_missing |= !own.is_empty();
            let (entries, lacks_login) =
                authentication.entries(chain, own.iter().find(|it| it.issuer.is_some()).copied());
            self.is_missing |= lacks_login;
            let scope = chain
                .scope
                .as_ref()
                .map(|it| (authentication.fixed(&it.patterns, source), it.is_negated));
            let (mut when, mut unless) = (Vec::new(), taken.clone());
            match &scope {
                Some((Some(patterns), false)) => {
                    when.clone_from(patterns);
                    taken.extend(patterns.clone());
                }
                // The later chains then cover this one's requests too, which opens nothing.
                Some((Some(patterns), true)) => unless.extend(patterns.clone()),
                Some((None, _)) => self
                    .close(vec![chain.place.todo("its securityMatcher is not understood")], root),
                None => {}
            }
            let has_filters = entries.iter().any(|it| it.value.is_some() && !it.is_commented_out);
            if (when.is_empty() && unless.is_empty()) || !has_filters {
                self.filters.extend(entries);
            } else {
                let name = as_name(&chain.name);
                document.tables.push(Section {
                    filters: entries,
                    ..Section::new(format!("[chains.{name}]"), source)
                });
                let mut entry = table!("chain" => name);
                entry.set_some("when", rules::condition(&when));
                entry.set_some("unless", rules::condition(&unless));
                self.filters.push(Entry::filter(entry, source));
            }
            if scope.is_none() {
                break;
            }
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
}
