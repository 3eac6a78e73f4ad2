//! The file of cases: what surrounds the filter or the gateway in each, and what is sent to it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Deserialize;
use serde_json::Value;

use super::client::Request;
use super::expectation::Expect;
use super::neighbours::{EarlierFilters, LaterFilters};
use super::stubs::{BACKEND, CannedResponse};
use crate::cli::plugin::COMPONENT;
use crate::cli::stand_ins::environment_or_stand_in;
use crate::config::{self, ConfigError, Located, Settings, file};
use crate::sandbox::Script;

/// What the cases are about.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Subject {
    Plugin,
    Gateway,
}

pub(super) struct Suite {
    /// As written, relative to the file.
    pub(super) plugin: String,
    pub(super) component: PathBuf,
    /// Those that some case is granted or has a token of.
    pub(super) issuers: BTreeSet<String>,
    variables: BTreeMap<String, String>,
    /// Never empty.
    pub(super) cases: Vec<Case>,
}

pub(super) struct Case {
    pub(super) name: Located<String>,
    pub(super) setup: Setup,
    pub(super) upstreams: BTreeMap<String, Vec<CannedResponse>>,
    /// The answers of every upstream that is not among those.
    pub(super) backend: Vec<CannedResponse>,
    /// What the host's functions return.
    pub(super) answers: Vec<Value>,
    pub(super) earlier_requests: Vec<Request>,
    pub(super) request: Request,
    /// The hooks to run once the request has ended.
    pub(super) then: Vec<Later>,
    pub(super) expect: Expect,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Later {
    Timer,
    Shutdown,
}

/// What the file may give for all cases, and a case for itself.
#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) struct Setup {
    pub(super) settings: Option<Settings>,
    pub(super) allow: Option<Settings>,
    pub(super) limits: Option<Settings>,
    pub(super) files: Option<Settings>,
    pub(super) route: Option<Settings>,
    #[serde(default)]
    pub(super) stores: BTreeMap<String, BTreeMap<String, Located<String>>>,
    #[serde(default)]
    pub(super) earlier_filters: EarlierFilters,
    #[serde(default)]
    pub(super) later_filters: LaterFilters,
    #[serde(default)]
    answers: Vec<Located<Value>>,
    /// As `gatewright key import` takes them.
    pub(super) keys: Option<Located<Vec<Value>>>,
    backend: Option<Located<Vec<Settings>>>,
    #[serde(default)]
    upstreams: BTreeMap<String, Located<Vec<Settings>>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct CaseKeys {
    name: Located<String>,
    #[serde(default)]
    earlier_requests: Vec<Located<Request>>,
    request: Option<Located<Request>>,
    #[serde(default)]
    then: Vec<Later>,
    expect: Option<Located<Expect>>,
}

const CASE_KEYS: [&str; 5] = ["name", "earlier-requests", "request", "then", "expect"];
/// Any other key of a route could send a request off this machine.
const ROUTE_KEYS: [&str; 3] = ["id", "service", "match"];

impl Subject {
    /// The keys that only the file has, and those that a case may have too.
    fn keys(self) -> [&'static [&'static str]; 2] {
        match self {
            Self::Plugin => [
                &["plugin", "cases"],
                &[
                    "settings",
                    "allow",
                    "limits",
                    "files",
                    "route",
                    "stores",
                    "earlier-filters",
                    "later-filters",
                    "answers",
                    "backend",
                    "upstreams",
                ],
            ],
            Self::Gateway => [&["variables", "cases"], &["keys", "stores", "backend", "upstreams"]],
        }
    }
}

impl Suite {
    /// For the cases and the configuration alike.
    pub(super) fn variable(&self, name: &str) -> Option<String> {
        variable(&self.variables, name)
    }

    pub(super) fn read(path: &Path, subject: Subject) -> anyhow::Result<Self> {
        let text = file::read(path, file::MAX_DOCUMENT_BYTES)
            .and_then(file::text)
            .with_context(|| format!("cannot read the cases in {}", path.display()))?;
        let (whole, variables): (Settings, _) = match subject {
            Subject::Plugin => (config::read(&text, path)?, BTreeMap::new()),
            Subject::Gateway => {
                let first: Settings = config::read_with(&text, path, &environment_or_stand_in)?;
                let written: BTreeMap<String, Value> = first.get("variables")?.unwrap_or_default();
                let as_text =
                    |value: Value| value.as_str().map_or_else(|| value.to_string(), String::from);
                let variables =
                    written.into_iter().map(|(name, value)| (name, as_text(value))).collect();
                (config::read_with(&text, path, &|name| variable(&variables, name))?, variables)
            }
        };
        let [own, shared] = whole.split(subject.keys())?;
        let plugin: String = own.get("plugin")?.unwrap_or_else(|| COMPONENT.into());
        let cases: Vec<Settings> = own.get("cases")?.unwrap_or_default();
        // Read once by itself, as every case may replace the key that is wrong.
        shared.read::<Setup>()?;
        if cases.is_empty() {
            let error = ConfigError::in_file(path, "there are no cases");
            Err(error.with_fix("add [[cases]] with a name, a request and what to expect"))?;
        }
        let cases = cases.iter().map(|case| Case::read(case, &shared, subject));
        let cases = cases.collect::<Result<Vec<_>, _>>()?;
        Ok(Self {
            component: path.with_file_name("").join(&plugin),
            plugin,
            variables,
            issuers: cases.iter().flat_map(Case::issuers).collect(),
            cases,
        })
    }
}

fn variable(given: &BTreeMap<String, String>, name: &str) -> Option<String> {
    let file = name.strip_prefix("${").and_then(|it| it.strip_suffix('}'));
    given.get(file.unwrap_or(name)).cloned().or_else(|| environment_or_stand_in(name))
}

impl Setup {
    fn check(&self, subject: Subject) -> Result<(), ConfigError> {
        self.route.as_ref().map(|route| route.split([&ROUTE_KEYS])).transpose()?;
        let is_known =
            |answer: &&Located<Value>| Script::CALLS.iter().any(|it| answer["call"] == *it);
        if let Some(answer) = self.answers.iter().find(|it| !is_known(it)) {
            let error = answer.location.error("this answer is not that of a known call");
            return Err(
                error.with_fix(format!("set `call` to one of {}", Script::CALLS.join(", ")))
            );
        }
        if let Some(taken) = self.upstreams.get(BACKEND).filter(|_| subject == Subject::Plugin) {
            let error = taken.location.error("that name stands for the route's own upstream");
            return Err(error.with_fix("give its answer as `backend`, beside `upstreams`"));
        }
        // With one of these, the cases would run on another filter or on none.
        let chooses = |it: &&Settings| ["use", "chain", "enabled"].iter().any(|key| it.has(key));
        if let Some(keys) = self.settings.as_ref().filter(chooses) {
            let error = keys.location().error("`use`, `chain` and `enabled` are not settings");
            return Err(error.with_fix("remove them; `plugin` names the component to test"));
        }
        Ok(())
    }
}

impl Case {
    fn read(table: &Settings, shared: &Settings, subject: Subject) -> Result<Self, ConfigError> {
        let [own, setup] = table.split([&CASE_KEYS, subject.keys()[1]])?;
        let CaseKeys { name, earlier_requests, request, then, expect } = own.read()?;
        let setup: Setup = setup.or(shared).read()?;
        setup.check(subject)?;

        let canned = |answers: &[Settings]| {
            answers.iter().map(CannedResponse::read).collect::<Result<Vec<_>, _>>()
        };
        let upstreams =
            setup.upstreams.iter().map(|(name, answers)| Ok((name.clone(), canned(answers)?)));
        let upstreams = upstreams.collect::<Result<_, ConfigError>>()?;
        let backend = setup.backend.as_ref().map(|it| canned(it)).transpose()?.unwrap_or_default();
        let Some(expect) = expect.filter(|expect| !expect.is_empty()) else {
            let error = name.location.error("this case expects nothing, so it could not fail");
            return Err(error.with_fix("add, for instance, expect.response = { status = 200 }"));
        };
        let mut stores = setup.stores.keys().chain(expect.stores.keys());
        let is_of_one_plugin = stores.any(|name| name == "own" || name.starts_with("own:"))
            || !expect.attributes.is_empty()
            || expect.refusal.is_some();
        if subject == Subject::Gateway && is_of_one_plugin {
            let error = name
                .location
                .error("attributes, refusals of settings and private stores are one plugin's");
            return Err(error.with_fix("test those with `gatewright plugin test`"));
        }
        Ok(Self {
            name,
            answers: setup.answers.iter().map(|it| it.value.clone()).collect(),
            backend,
            setup,
            upstreams,
            earlier_requests: earlier_requests
                .into_iter()
                .map(Request::checked)
                .collect::<Result<_, _>>()?,
            request: request.map(Request::checked).transpose()?.unwrap_or_default(),
            then,
            expect: Expect::checked(expect)?,
        })
    }

    /// Over HTTP/1.1, trailers are sent only to a client that asks for them.
    pub(super) fn has_response_trailers(&self) -> bool {
        self.expect.has_response_trailers()
            || self
                .upstreams
                .values()
                .flatten()
                .chain(&self.backend)
                .any(CannedResponse::has_trailers)
    }

    pub(super) fn upstream_names(&self) -> impl Iterator<Item = Located<String>> {
        self.setup
            .upstreams
            .iter()
            .map(|(name, it)| Located { value: name.clone(), location: it.location.clone() })
    }

    fn issuers(&self) -> impl Iterator<Item = String> {
        // What is wrong with the grants is reported when the gateway reads them.
        let allow = self.setup.allow.as_ref();
        let granted: Vec<String> = allow.and_then(|it| it.get("issuers").ok()?).unwrap_or_default();
        let requests = self.earlier_requests.iter().chain([&self.request]);
        let signing = requests.filter_map(|request| Some(request.token.as_ref()?.issuer.clone()));
        granted.into_iter().filter(|name| name != "*").chain(signing)
    }
}
