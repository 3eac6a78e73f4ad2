//! The file of cases: what surrounds the filter in each, and what is sent to it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::Context;
use serde::Deserialize;

use super::client::Request;
use super::expectation::Expect;
use super::neighbours::EarlierFilters;
use super::stubs::{BACKEND, CannedResponse};
use crate::cli::plugin::COMPONENT;
use crate::config::{self, ConfigError, Located, Settings, file};

pub(super) struct Suite {
    /// As written, relative to the file.
    pub(super) plugin: String,
    pub(super) component: PathBuf,
    /// Those that some case is granted or has a token of.
    pub(super) issuers: BTreeSet<String>,
    /// Never empty.
    pub(super) cases: Vec<Case>,
}

pub(super) struct Case {
    pub(super) name: Located<String>,
    pub(super) setup: Setup,
    /// With the route's own among them.
    pub(super) upstreams: BTreeMap<String, Vec<CannedResponse>>,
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

const FILE_KEYS: [&str; 2] = ["plugin", "cases"];
const CASE_KEYS: [&str; 5] = ["name", "earlier-requests", "request", "then", "expect"];
/// Any other key of a route could send a request off this machine.
const ROUTE_KEYS: [&str; 3] = ["id", "service", "match"];
const SETUP_KEYS: [&str; 9] = [
    "settings",
    "allow",
    "limits",
    "files",
    "route",
    "stores",
    "earlier-filters",
    "backend",
    "upstreams",
];

impl Suite {
    pub(super) fn read(path: &Path) -> anyhow::Result<Self> {
        let text = file::read(path, file::MAX_DOCUMENT_BYTES)
            .and_then(file::text)
            .with_context(|| format!("cannot read the cases in {}", path.display()))?;
        let [own, shared] =
            config::read::<Settings>(&text, path)?.split([&FILE_KEYS, &SETUP_KEYS])?;
        let plugin: String = own.get("plugin")?.unwrap_or_else(|| COMPONENT.into());
        let cases: Vec<Settings> = own.get("cases")?.unwrap_or_default();
        // Read once by itself, as every case may replace the key that is wrong.
        shared.read::<Setup>()?;
        if cases.is_empty() {
            let error = ConfigError::in_file(path, "there are no cases");
            Err(error.with_fix("add [[cases]] with a name, a request and what to expect"))?;
        }
        let cases = cases.iter().map(|case| Case::read(case, &shared));
        let cases = cases.collect::<Result<Vec<_>, _>>()?;
        Ok(Self {
            component: path.with_file_name("").join(&plugin),
            plugin,
            issuers: cases.iter().flat_map(Case::issuers).collect(),
            cases,
        })
    }
}

impl Setup {
    fn check(&self) -> Result<(), ConfigError> {
        self.route.as_ref().map(|route| route.split([&ROUTE_KEYS])).transpose()?;
        if let Some(taken) = self.upstreams.get(BACKEND) {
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
    fn read(table: &Settings, shared: &Settings) -> Result<Self, ConfigError> {
        let [own, setup] = table.split([&CASE_KEYS, &SETUP_KEYS])?;
        let CaseKeys { name, earlier_requests, request, then, expect } = own.read()?;
        let setup: Setup = setup.or(shared).read()?;
        setup.check()?;

        let mut upstreams = BTreeMap::from([(BACKEND.to_owned(), Vec::new())]);
        let others = setup.upstreams.iter().map(|(name, answers)| (name.as_str(), answers));
        for (name, answers) in others.chain(setup.backend.iter().map(|it| (BACKEND, it))) {
            let answers: Result<_, _> = answers.iter().map(CannedResponse::read).collect();
            upstreams.insert(name.to_owned(), answers?);
        }
        let Some(expect) = expect.filter(|expect| !expect.is_empty()) else {
            let error = name.location.error("this case expects nothing, so it could not fail");
            return Err(error.with_fix("add, for instance, expect.response = { status = 200 }"));
        };
        Ok(Self {
            name,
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
            || self.upstreams.values().flatten().any(CannedResponse::has_trailers)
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
