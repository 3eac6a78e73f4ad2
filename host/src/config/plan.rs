//! `[plans.NAME]`: the rate and the quota that the API keys of one kind share.

use std::collections::BTreeMap;

use gatewright_rules::quota::Quota;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::{Config, ConfigError, Errors, FilterEntry, Grant, Located, ResolvedFilter};

const RATE_FORM: &str = r#"expected a rate such as "5/s", "100/m" or "1/10s""#;
const NO_RATE_LIMIT: &str = "no route has `rate-limit` behind `api-key`, counting by consumer";

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct PlanTable {
    /// For `rate-limit`, such as 10/s. A key's own rate comes first.
    rate: Option<Located<String>>,
    /// How many requests may come at once. Default: the number in `rate`.
    burst: Option<Located<u64>>,
    /// For `quota`, such as 1000/day, 50000/month or unlimited. It is one count for all routes.
    quota: Option<Located<String>>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Plan {
    pub(crate) rate: Option<String>,
    pub(crate) burst: Option<u64>,
    pub(crate) quota: Option<String>,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct Plans {
    by_name: BTreeMap<String, Plan>,
    /// Whether keys are admitted somewhere, and their rates hold nowhere.
    ignores_rates: bool,
}

/// What the routes do with the gateway's own keys.
#[derive(Default)]
struct Enforcement {
    admits_keys: bool,
    rates: bool,
    quotas: bool,
}

impl PlanTable {
    pub(super) fn check(
        self,
        name: Located<String>,
    ) -> Result<(Located<String>, Self), ConfigError> {
        if let Some(rate) = self.rate.as_ref().filter(|it| spell_rate(it).is_none()) {
            return Err(rate.location.error(format!("rate: {RATE_FORM}")));
        }
        if let Some(quota) = &self.quota {
            quota.parse::<Quota>().map_err(|why| quota.location.error(format!("quota: {why}")))?;
        }
        if let Some(burst) = self.burst.as_ref().filter(|it| ***it == 0 || self.rate.is_none()) {
            return Err(burst.location.error("burst: it must be at least 1, and needs a `rate`"));
        }
        if self.rate.is_none() && self.quota.is_none() {
            return Err(name
                .location
                .error("the plan limits nothing")
                .with_fix("add a `rate` or a `quota`"));
        }
        Ok((name, self))
    }
}

impl Plans {
    /// A limit that is written down and never applied would look like protection.
    pub(super) fn check(
        tables: Vec<(Located<String>, PlanTable)>,
        config: &Config,
        errors: &mut Errors,
    ) -> Self {
        let enforcement = Enforcement::of(config);
        let mut by_name = BTreeMap::new();
        for (name, PlanTable { rate, burst, quota }) in tables {
            if let Some(rate) =
                rate.as_ref().filter(|_| !enforcement.rates && errors.has_all_routes())
            {
                let error = rate
                    .location
                    .error(format!("no filter would enforce this rate: {NO_RATE_LIMIT}"));
                errors.add(
                    error.with_fix(r#"add { use = "rate-limit", rate = "10/s" } behind `api-key`"#),
                );
            }
            if let Some(quota) =
                quota.as_ref().filter(|_| !enforcement.quotas && errors.has_all_routes())
            {
                let cause = "no filter would enforce this quota: no route has `quota` behind `api-key`, counting by consumer";
                errors.add(
                    quota
                        .location
                        .error(cause)
                        .with_fix(r#"add { use = "quota" } behind `api-key`"#),
                );
            }
            let (rate, quota) = (rate.and_then(|it| spell_rate(&it)), quota.map(|it| it.value));
            by_name.insert(name.value, Plan { rate, burst: burst.map(|it| it.value), quota });
        }
        Self { by_name, ignores_rates: enforcement.admits_keys && !enforcement.rates }
    }

    pub(crate) fn named(&self, name: &str) -> Result<&Plan, String> {
        self.by_name.get(name).ok_or_else(|| match self.by_name.is_empty() {
            true => "plan: the configuration has none; add a [plans.NAME] table first".into(),
            false => {
                let names = Vec::from_iter(self.by_name.keys().map(String::as_str)).join(", ");
                format!("plan: none has this name; the plans are: {names}")
            }
        })
    }

    pub(crate) fn have_quotas(&self) -> bool {
        self.by_name.values().any(|plan| plan.quota.is_some())
    }

    /// For the fields that a key is made or changed with.
    pub(crate) fn check_terms(&self, fields: &Map<String, Value>) -> Result<(), String> {
        let given = |name| fields.get(name)?.as_str().filter(|it| !it.eq_ignore_ascii_case("none"));
        given("plan").map(|plan| self.named(plan)).transpose()?;
        match given("rate").and_then(spell_rate) {
            Some(_) if self.ignores_rates => Err(format!(
                "rate: no filter would enforce it, since {NO_RATE_LIMIT}; add that first"
            )),
            _ => Ok(()),
        }
    }
}

impl Enforcement {
    fn of(config: &Config) -> Self {
        // Such a plugin reads a key's terms, and may enforce them by itself.
        let is_own_reader = |entry: &FilterEntry| {
            let plugin =
                config.plugins.iter().find(|it| *it.name == *entry.name && *it.name != "api-key");
            plugin
                .and_then(|it| it.allow.read.as_ref())
                .is_some_and(|it| it.grant().allows(Grant::API_KEYS))
        };
        let mut found = Self::default();
        let routes = config.routes.iter().filter(|it| it.enabled).map(|it| &it.filters);
        for filters in routes.chain([&config.default_filters]) {
            let mut has_key = false;
            for ResolvedFilter { entry, .. } in filters {
                let is_own = is_own_reader(entry);
                has_key |= is_own || entry.uses_stored_keys();
                found.admits_keys |= has_key;
                found.rates |=
                    is_own || has_key && limits_consumers(entry, "rate-limit", "consumer-rate");
                found.quotas |=
                    is_own || has_key && limits_consumers(entry, "quota", "consumer-quota");
            }
        }
        found
    }
}

impl FilterEntry {
    /// With `manager` or `keys`, `api-key` looks for its keys elsewhere.
    pub(crate) fn uses_stored_keys(&self) -> bool {
        *self.name == "api-key" && !self.settings.has("manager") && !self.settings.has("keys")
    }
}

fn limits_consumers(entry: &FilterEntry, filter: &str, switch: &str) -> bool {
    *entry.name == filter && {
        let settings: Value = serde_json::from_str(&entry.settings.to_json()).unwrap_or_default();
        let key = &settings["key"];
        let kinds = key.as_array().map_or(std::slice::from_ref(key), Vec::as_slice);
        // Every request has an address and a route, so what is listed after those never counts.
        let mut reached = kinds.iter().take_while(|kind| *kind != "ip" && *kind != "route");
        // A boolean that comes from a variable is a string here.
        settings[switch] != false
            && settings[switch] != "false"
            && reached.any(|kind| kind.is_null() || kind == "consumer")
    }
}

/// Accepts what `rate-limit` does, and drops its spaces.
pub(crate) fn spell_rate(text: &str) -> Option<String> {
    let (count, period) = text.split_once('/')?;
    let (count, period) = (count.trim().parse::<u32>().ok()?, period.trim());
    let (length, unit) = period.split_at(period.find(|it: char| !it.is_ascii_digit())?);
    let is_period = matches!(unit, "ms" | "s" | "m" | "h" | "d")
        && (length.is_empty() || length.parse::<u32>().is_ok_and(|length| length > 0));
    (count > 0 && is_period).then(|| format!("{count}/{period}"))
}
