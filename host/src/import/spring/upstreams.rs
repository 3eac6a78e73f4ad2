//! A route's `uri`, and the `[upstreams.NAME]` that routes share.

use std::collections::HashMap;

use toml::{Table, Value};

use super::discovery::Discovery;
use super::names::Names;
use super::output::{Section, as_name, table};
use super::project::Project;
use super::remark::Translated;
use super::setting::Setting;
use super::text::Text;
use super::{GATEWAY, server};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Target {
    Url(String),
    /// `lb://NAME`
    Service(String),
    /// `no://op`, for a route whose filters answer.
    Nothing,
    Health,
}

pub(super) struct Upstreams<'a> {
    pub(super) discovery: Discovery<'a>,
    pub(super) sections: Vec<Section>,
    /// By the target, and the breaker that its routes share.
    names: HashMap<(Target, String), String>,
    taken: Names,
}

impl Target {
    /// Spring takes only the scheme, the host and the port.
    pub(super) fn parse(uri: &Text<'_>) -> Translated<Self> {
        let is_plain_url = |url: String| {
            let rest = url.strip_prefix("http://").or(url.strip_prefix("https://"));
            rest.is_some_and(|rest| !rest.trim_end_matches('/').contains('/'))
        };
        // The path after a variable, as in `${ORDERS}/orders`, does not count.
        let origin =
            uri.split_once('/').map(|(origin, _)| uri.with(origin)).filter(Text::is_variable);
        let uri = origin.as_ref().unwrap_or(uri);
        if uri.is_variable() && uri.by_default().is_none_or(is_plain_url) {
            if uri.by_default().is_none() {
                let text = format!("{} must be an http or https URL without a path", uri.shown());
                uri.reader.remark(uri.place.note(text));
            }
            return Ok(Self::Url(uri.clone().like("http://localhost").value));
        }
        let uri = if uri.contains(':') { uri.clone() } else { uri.with(uri.fixed()?) };
        let (scheme, rest) = uri.split_once(':').ok_or_else(|| uri.refuse("expected a URL"))?;
        let authority = rest.split_once("//").map_or("", |it| it.1);
        let authority = authority.split(['/', '?', '#']).next().unwrap_or_default();
        match &*scheme.to_lowercase() {
            "no" => Ok(Self::Nothing),
            "forward" if rest.trim_start_matches('/') == "actuator/health" => Ok(Self::Health),
            "forward" => Err(uri.refuse(
                "it leads to a controller, which is Java code; write an upstream or `respond`",
            )),
            _ if authority.is_empty() => Err(uri.refuse("expected a URL with a host")),
            "lb" => Ok(Self::Service(authority.into())),
            _ => {
                let host = authority.rsplit('@').next().unwrap_or_default();
                Ok(Self::Url(format!("{scheme}://{host}")))
            }
        }
    }
}

impl<'a> Upstreams<'a> {
    pub(super) fn new(root: Setting<'a>, project: &Project) -> Self {
        Self {
            discovery: Discovery::new(root, project),
            sections: Vec::new(),
            names: HashMap::new(),
            taken: Names::default(),
        }
    }

    /// What a route's `upstream` says. Routes that share a breaker get an upstream that has it.
    pub(super) fn name(
        &mut self,
        target: &Target,
        shared_breaker: Option<(&str, Table)>,
        source: Setting<'a>,
    ) -> Option<Value> {
        let stem = match (target, &shared_breaker) {
            (Target::Url(url), None) => return Some(url.as_str().into()),
            (Target::Service(service), _) => {
                let service = source.literal(service);
                as_name(&service.by_default().unwrap_or_else(|| service.shown()).to_lowercase())
            }
            (Target::Url(_), Some((breaker, _))) => as_name(breaker),
            (Target::Nothing | Target::Health, _) => return None,
        };
        let breaker_key = shared_breaker.as_ref().map(|(name, table)| format!("{name} {table}"));
        let key = (target.clone(), breaker_key.unwrap_or_default());
        if let Some(name) = self.names.get(&key) {
            return Some(name.as_str().into());
        }
        let name = self.taken.take(&stem, 2);
        let remarks_of_the_route = source.take_remarks();
        let mut section = Section::new(format!("[upstreams.{name}]"), source);
        match target {
            Target::Service(service) => self.discovery.locate(service, &mut section, source),
            Target::Url(url) => drop(section.set("endpoints", url.as_str(), source)),
            Target::Nothing | Target::Health => {}
        }
        section.set_some("breaker", shared_breaker.map(|(_, table)| table), source);
        remarks_of_the_route.into_iter().for_each(|remark| source.reader.remark(remark));
        self.sections.push(section);
        self.names.insert(key, name.clone());
        Some(name.into())
    }
}

/// `[defaults.upstream]`, which is always written, since Spring's defaults are not the gateway's.
pub(super) fn defaults(root: Setting<'_>) -> Section {
    let client = root.at(GATEWAY).at("httpclient");
    let mut section = Section::new("[defaults.upstream]", client);
    let connect = client.at("connect-timeout").read(|text| text.duration("ms"));
    let response = client.at("response-timeout").read(response_timeout);
    let reason = match response {
        Some(_) => "Spring never ends a silent stream.",
        None => "Spring waits without end for an answer, and never ends a silent stream.",
    };
    let timeouts = table!(
        "connect" => connect.unwrap_or("30s".into()),
        "response" => response.unwrap_or(NO_LIMIT.into()),
        "idle" => NO_LIMIT,
    );
    section.set("timeouts", timeouts, client).reason = Some(reason);
    section.set("retry", false, client).reason =
        Some("Spring neither retries by itself nor leaves out a failing endpoint.");
    section.set("ejection", false, client);
    section.set_some("tls", server::client_tls(client.at("ssl")), client);
    if client.at("pool").is_set() {
        client.at("pool").note("the pool's settings are left out: each worker keeps its own");
    }
    client.mark_all_read(&["pool", "wiretap"]);
    section
}

const NO_LIMIT: &str = "24h";

/// A negative one turns it off.
pub(super) fn response_timeout(text: &Text<'_>) -> Translated<Value> {
    if text.starts_with('-') { Ok(NO_LIMIT.into()) } else { text.duration("ms") }
}
