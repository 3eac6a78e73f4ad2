//! A security chain's rules, as filter entries.
//!
//! In Spring the first rule that matches decides. Here each rule's entry runs `when` it matches,
//! `unless` an earlier one does. Where a request can be read in several ways, both keys err towards
//! running the entry.

use toml::{Table, Value};

use super::issuers::{API, Login};
use crate::import::spring::java::chains::{Access, Chain, Pattern, Rule};
use crate::import::spring::java::tokens::{Authorities, Roles};
use crate::import::spring::output::{Entry, TableExt, one_or_list, table};
use crate::import::spring::project::Project;
use crate::import::spring::remark::{Remark, Translated};
use crate::import::spring::replacements::Replacement;
use crate::import::spring::setting::Setting;

const CSRF: &str =
    "Spring asks for a CSRF token, which a request without a login or a bearer token lacks.";
const CLOSED: &str = ", so its requests answer 503; write its guard in place of this entry";

/// The ways in which a request can say who sends it.
pub(super) struct Authentication<'a> {
    pub(super) checks_tokens: bool,
    pub(super) login: Option<&'a Login>,
    /// For a chain with no converter of its own.
    pub(super) authorities: Authorities,
    pub(super) project: &'a Project,
    pub(super) root: Setting<'a>,
}

/// Rules that follow each other and ask the same.
struct Group<'a> {
    patterns: Vec<Pattern>,
    rule: &'a Rule,
    access: Access,
}

/// What one chain authenticates with.
struct Guards<'a> {
    /// Its `keycloak-jwt`, with no rights asked.
    token: Option<Table>,
    login: Option<Table>,
    authorities: Translated<Authorities>,
    /// The token's entries are for a filter of the project's, and only a suggestion.
    is_suggestion: bool,
    root: Setting<'a>,
}

impl Authentication<'_> {
    /// Also says whether the chain asks for a login or a token that has no translation.
    pub(super) fn entries(
        &self,
        chain: &Chain,
        own: Option<&Replacement<'_>>,
    ) -> (Vec<Entry>, bool) {
        let source = self.root.on(&chain.place);
        let guards = self.guards(chain, own);
        let last = Rule::for_all(Access::Nobody, &chain.place);
        let groups = self.groups(chain.rules.iter().chain([&last]));
        let is_open = |group: &&Group<'_>| group.access == Access::Anyone;
        let open = Vec::from_iter(groups.iter().filter(is_open).flat_map(|it| it.patterns.clone()));
        let mut entries = Vec::new();
        let mut add = |table| entries.push(Entry::filter(table, source));
        if chain.needs_https {
            add(table!("use" => "respond", "status" => 403, "when" => table!("scheme" => "http")));
        }
        if let Some(login) = self.login.filter(|_| chain.has_back_channel) {
            let path =
                table!("path" => format!("/logout/connect/back-channel/{}", login.registration));
            add(
                table!("use" => "backchannel-logout", "issuer" => login.issuer.as_str(), "when" => path),
            );
        }
        if let Some(mut login) = guards.login.clone() {
            login.set_some("optional", (!open.is_empty()).then_some(true));
            add(login);
        }
        if let Some(exempt) =
            chain.csrf.as_ref().filter(|_| guards.login.is_none() || !open.is_empty())
        {
            let exempt = self.fixed(exempt, source).unwrap_or_default();
            entries
                .push(Entry { reason: Some(CSRF), ..Entry::filter(guards.csrf(&exempt), source) });
        }
        if let Some(mut token) = guards.token.clone().filter(|_| !open.is_empty()) {
            // Spring refuses a bad token on any path.
            token.set("optional", true);
            token.set_some("when", condition(&open));
            entries.push(Entry {
                is_commented_out: guards.is_suggestion,
                ..Entry::filter(token, source)
            });
        }
        for (index, group) in groups.iter().enumerate().filter(|(_, group)| !is_open(group)) {
            entries.extend(guards.entries(group, &groups[..index], !open.is_empty()));
        }
        entries.extend(Some(Entry::new("", None, source)).filter(|it| !it.remarks.is_empty()));
        let lacks_tokens = chain.tokens.is_some() && !self.checks_tokens;
        if lacks_tokens {
            source.todo(
                "no issuer is named for its tokens; write an [issuers.NAME], and keycloak-jwt",
            );
            entries.push(Entry::new("", None, source));
        }
        (entries, lacks_tokens || (chain.login.is_some() && self.login.is_none()))
    }

    fn guards<'a>(&'a self, chain: &Chain, own: Option<&Replacement<'_>>) -> Guards<'a> {
        let entry = |issuer: &str| table!("use" => "keycloak-jwt", "issuer" => issuer, "headers" => Table::new());
        let token = (chain.tokens.is_some() && self.checks_tokens).then(|| entry(API));
        let login = self.login.zip(chain.login.as_ref()).map(|(login, parameters)| {
            let mut entry = login.entry.clone();
            let parameters =
                Table::from_iter(parameters.iter().map(|it| (it.0.clone(), it.1.as_str().into())));
            entry.set_some("parameters", Some(parameters).filter(|it| !it.is_empty()));
            entry.set_some("accept-bearer", token.is_none().then_some(false));
            entry
        });
        let authorities =
            chain.tokens.clone().flatten().unwrap_or_else(|| Ok(self.authorities.clone()));
        let guards = Guards { token, login, authorities, is_suggestion: false, root: self.root };
        let Some((issuer, own)) =
            own.and_then(|it| Some((it.issuer.as_ref()?, it))).filter(|_| guards.token.is_none())
        else {
            return guards;
        };
        let claim = own.filter.secret.as_ref().and_then(|secret| secret.roles_claim.clone());
        let roles = Roles { claim: claim.unwrap_or("roles".into()), ..Roles::default() };
        let authorities = Ok(Authorities { has_scopes: false, roles: Some(roles) });
        Guards { token: Some(entry(issuer)), authorities, is_suggestion: true, ..guards }
    }

    /// Ends with one for every request.
    fn groups<'r>(&self, rules: impl Iterator<Item = &'r Rule>) -> Vec<Group<'r>> {
        let mut groups: Vec<Group<'_>> = Vec::new();
        for rule in rules {
            let source = self.root.on(&rule.place);
            let (patterns, access) = match rule
                .patterns
                .as_ref()
                .and_then(|it| self.fixed(it, source))
            {
                Some(patterns) if patterns.is_empty() => continue,
                Some(patterns) => (patterns, rule.access.clone()),
                None if rule.access == Access::Anyone => {
                    source.todo("which requests this opens is not understood, so the later rules hold for them");
                    continue;
                }
                None => (vec![Pattern::default()], Access::Unknown),
            };
            let is_last = patterns.iter().any(takes_all);
            match groups
                .last_mut()
                .filter(|last| last.access == access && access != Access::Unknown)
            {
                Some(last) => last.patterns.extend(patterns),
                None => groups.push(Group { patterns, rule, access }),
            }
            if is_last {
                break;
            }
        }
        groups
    }

    /// With no variable in a path, since one may hold several. None if a path is not known.
    pub(super) fn fixed(&self, patterns: &[Pattern], source: Setting<'_>) -> Option<Vec<Pattern>> {
        let mut all = patterns.to_vec();
        for pattern in &mut all {
            let written = pattern.paths.iter().map(|path| source.literal(path).fixed().ok());
            let written = written.collect::<Option<Vec<String>>>()?;
            let parts =
                written.iter().flat_map(|it| it.split(if it.contains('{') { '\0' } else { ',' }));
            // Before Spring Security 6.1, a pattern without its first slash matches nothing.
            let whole = |path: &str| match path.trim() {
                path if path.starts_with('/') => Some(path.to_owned()),
                path => (self.project.is_from((3, 2)) || path == "**").then(|| format!("/{path}")),
            };
            pattern.paths = parts.map(whole).collect::<Option<_>>()?;
        }
        Some(all)
    }
}

impl Guards<'_> {
    fn csrf(&self, exempt: &[Pattern]) -> Table {
        let mut unless = vec![table!("method" => vec!["GET", "HEAD", "OPTIONS", "TRACE"])];
        unless.extend((self.token.is_some() && !self.is_suggestion).then(bearer));
        // `oidc-login` refuses another site's use of a login.
        unless.extend(self.login.is_some().then(subject));
        unless.extend(tables(exempt));
        table!("use" => "respond", "status" => 403, "unless" => one_or_list(unless))
    }

    fn entries(
        &self,
        group: &Group<'_>,
        earlier: &[Group<'_>],
        login_is_optional: bool,
    ) -> Vec<Entry> {
        let source = self.root.on(&group.rule.place);
        // An earlier group needs no exception if it has refused, or has asked for more than this one.
        let decides = |other: &&Group<'_>| match &other.access {
            Access::Anyone => true,
            Access::Nobody | Access::Unknown => false,
            access => group.access != Access::Authenticated && *access != group.access,
        };
        let exceptions = earlier.iter().filter(decides).flat_map(|it| &it.patterns);
        let exceptions = Vec::from_iter(exceptions.filter_map(|it| overlap(it, &group.patterns)));
        let entry = |mut table: Table, more: Option<Table>| {
            table.set_some("when", condition(&group.patterns));
            let unless = Vec::from_iter(tables(&exceptions).into_iter().chain(more));
            table.set_some("unless", (!unless.is_empty()).then(|| one_or_list(unless)));
            Entry { is_commented_out: self.is_suggestion, ..Entry::filter(table, source) }
        };
        let respond = |status: i64| table!("use" => "respond", "status" => status);
        let close = |cause: Remark| {
            source.reader.remark(cause.followed_by(CLOSED));
            vec![entry(respond(503), None)]
        };
        let has_none = self.token.is_none() && self.login.is_none();
        let rights = match &group.access {
            Access::Unknown => return close(group.rule.place.todo("this rule is not understood")),
            Access::Nobody => None,
            _ if has_none => {
                return close(
                    group.rule.place.todo("no login or token that this asks for is translated"),
                );
            }
            Access::Granted(wanted) => match self.rights(wanted, source) {
                Ok(rights) => rights,
                Err(cause) => return close(cause),
            },
            _ => Some((Table::new(), None)),
        };
        let mut entries = Vec::new();
        entries.extend(
            self.login.clone().filter(|_| login_is_optional).map(|it| entry(it, Some(subject()))),
        );
        if let Some(mut token) = self.token.clone() {
            token.extend(rights.iter().flat_map(|(settings, _)| settings.clone()));
            entries.push(entry(token, None));
        }
        match rights {
            None => entries.push(entry(respond(403), None)),
            Some((_, rule)) => entries
                .extend(rule.map(|rule| entry(table!("use" => "authorize", "rule" => rule), None))),
        }
        // The converter is for bearer tokens. A login gets its authorities in other ways.
        if matches!(group.access, Access::Granted(_)) && self.login.is_some() {
            source.todo("a login's authorities are not translated, so it gets 403; remove this entry if its access token has them");
            entries.push(entry(respond(403), Some(bearer())));
        }
        entries
    }

    /// The settings of `keycloak-jwt`, and perhaps a rule for `authorize`. None if no token has any.
    fn rights(
        &self,
        wanted: &[String],
        source: Setting<'_>,
    ) -> Translated<Option<(Table, Option<String>)>> {
        let no_token = || source.place.todo("a login's authorities are not translated");
        self.token.as_ref().ok_or_else(no_token)?;
        let Authorities { has_scopes, roles: kind } =
            self.authorities.as_ref().map_err(Clone::clone)?;
        let (mut scopes, mut roles) = (Vec::new(), Vec::new());
        for authority in wanted {
            match (authority.strip_prefix("SCOPE_").filter(|_| *has_scopes), kind) {
                (Some(scope), _) => scopes.push(scope),
                (None, Some(kind))
                    if !kind.is_upper_case || *authority == authority.to_uppercase() =>
                {
                    roles.extend(authority.strip_prefix(&kind.prefix));
                }
                (None, _) => {}
            }
        }
        Ok(Some(match (&scopes[..], kind.as_ref().filter(|_| !roles.is_empty())) {
            ([], None) => {
                source.note(format!(
                    "Spring gives no token {}, so this rule refuses every request. Without a \
                     converter of roles, it makes only SCOPE_ authorities",
                    wanted.join(" or ")
                ));
                return Ok(None);
            }
            ([scope], None) => (table!("scopes" => *scope), None),
            (_, None) => {
                let tests = scopes
                    .iter()
                    .map(|scope| format!("{} in scopes", serde_json::Value::from(*scope)));
                (Table::new(), Some(Vec::from_iter(tests).join(" || ")))
            }
            ([], Some(kind)) => {
                let mut settings =
                    table!("roles" => one_or_list(roles), "roles-claim" => kind.claim.as_str());
                settings.set_some("client", kind.client.as_deref());
                settings.set_some("roles-separator", (!self.is_suggestion).then_some(" "));
                settings.set_some("roles-ignore-case", kind.is_upper_case.then_some(true));
                settings.set_some("roles-exact", (!self.is_suggestion).then_some(true));
                (settings, None)
            }
            _ => return Err(source.place.todo("this rule takes a role or a scope")),
        }))
    }
}

fn bearer() -> Table {
    table!("header" => table!("Authorization" => table!("regex" => "(?i)bearer .+")))
}

fn subject() -> Table {
    table!("attribute" => "subject")
}

fn takes_all(pattern: &Pattern) -> bool {
    pattern.method.is_none()
        && (pattern.paths.is_empty() || pattern.paths.iter().any(|it| it == "/**"))
}

/// The part of it that one of `others` may match too.
fn overlap(pattern: &Pattern, others: &[Pattern]) -> Option<Pattern> {
    let start = |path: &str| {
        path.split(['*', '?', '{']).next().unwrap_or_default().trim_end_matches('/').to_lowercase()
    };
    let may_share = |one: &str, other: &str| {
        start(one).starts_with(&start(other)) || start(other).starts_with(&start(one))
    };
    let same_method = |other: &&Pattern| {
        pattern
            .method
            .as_ref()
            .zip(other.method.as_ref())
            .is_none_or(|(a, b)| a == b || a == "HEAD")
    };
    let others = Vec::from_iter(others.iter().filter(same_method));
    let mut part = pattern.clone();
    part.paths.retain(|path| {
        others.iter().any(|it| it.paths.is_empty() || it.paths.iter().any(|it| may_share(path, it)))
    });
    (!others.is_empty() && part.paths.is_empty() == pattern.paths.is_empty()).then_some(part)
}

/// One for each method.
fn tables(patterns: &[Pattern]) -> Vec<Table> {
    let mut merged: Vec<Pattern> = Vec::new();
    for pattern in patterns {
        match merged.iter_mut().find(|it| it.method == pattern.method) {
            Some(same) if pattern.paths.is_empty() => same.paths.clear(),
            Some(same) if !same.paths.is_empty() => same.paths.extend(pattern.paths.clone()),
            Some(_) => {}
            None => merged.push(pattern.clone()),
        }
    }
    let table = |Pattern { paths, method }| {
        let mut table = Table::new();
        let has_paths = !paths.is_empty() || method.is_none();
        table.set_some(
            "path",
            has_paths.then(|| if paths.is_empty() { "/**".into() } else { one_or_list(paths) }),
        );
        table.set_some("method", method);
        table
    };
    merged.into_iter().map(table).collect()
}

/// None if it would hold for every request, or there is no pattern.
pub(super) fn condition(patterns: &[Pattern]) -> Option<Value> {
    (!patterns.is_empty() && !patterns.iter().any(takes_all)).then(|| one_or_list(tables(patterns)))
}
