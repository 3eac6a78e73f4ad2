//! Checks across the entries of the bundled filters that go by the caller. A plugin cannot make them,
//! because it sees neither other routes nor other plugins.

use std::collections::HashMap;

use gatewright_rules::quota::Quota;
use gatewright_rules::units;
use serde_json::Value;

use super::Catalog;
use crate::config::{Config, ConfigError, Errors, FilterEntry, ResolvedFilter};
use crate::exchange::Caller;

const CHECKED: [&str; 4] = ["rate-limit", "quota", "concurrency-limit", "authorize"];

pub(super) fn check(config: &Config, catalog: &Catalog, errors: &mut Errors) {
    let limits = config
        .filters
        .iter()
        .filter(|it| CHECKED.contains(&it.name.as_str()) && catalog.filter(it).is_some());
    let settings: HashMap<usize, Value> = limits
        .map(|it| (it.index, serde_json::from_str(&it.settings.to_json()).unwrap_or_default()))
        .collect();
    let mut buckets = HashMap::new();
    for filters in config.routes.iter().map(|it| &it.filters).chain([&config.default_filters]) {
        let mut counts = HashMap::new();
        for (position, ResolvedFilter { entry, .. }) in filters.iter().enumerate() {
            let Some(settings) = settings.get(&entry.index) else { continue };
            if errors.has_all_routes() {
                let around = filters.split_at(position);
                errors.check(check_caller_is_known((entry, settings), around, catalog));
            }
            if let Some(count) = count_of(entry, settings)
                && let Some(first) = counts.insert(count, entry)
            {
                let cause = format!(
                    "this entry would count each request again, after that at {}",
                    first.name.location
                );
                errors.add(
                    entry.name.location.error(cause).with_fix(
                        "give one of them its own `id`, or its own `bucket` if it has one",
                    ),
                );
            }
            if *entry.name == "quota" && settings["limit"].is_null() && !config.plans.have_quotas()
            {
                let error =
                    entry.name.location.error("`quota` has no `limit`, and no plan has a quota");
                errors.add(
                    error.with_fix(r#"add limit = "1000/day", or a [plans.NAME] with a `quota`"#),
                );
            }
            if let Some(name) = settings["bucket"].as_str() {
                let first =
                    buckets.entry((entry.name.as_str(), name)).or_insert((&**entry, settings));
                errors.check(check_same_size((entry, settings), *first));
            }
        }
    }
}

/// What tells the counts of `quota` and `concurrency-limit` apart. Their limits do not, so that a count
/// outlives a change of its limit.
fn count_of(entry: &FilterEntry, settings: &Value) -> Option<String> {
    let period = match (entry.name.as_str(), settings["limit"].as_str().map(str::parse)) {
        ("quota", Some(Ok(Quota::Of { period, .. }))) => Some(period),
        ("concurrency-limit", _) => None,
        _ => return None,
    };
    let name = settings["bucket"].as_str().unwrap_or(&entry.id);
    Some(format!("{period:?} {name} {}", settings["key"]))
}

/// Refuses an entry that goes by consumer or subject and runs before the filter which identifies the caller.
fn check_caller_is_known(
    (entry, settings): (&FilterEntry, &Value),
    (before, after): (&[ResolvedFilter], &[ResolvedFilter]),
    catalog: &Catalog,
) -> Result<(), ConfigError> {
    let names = |filter: &ResolvedFilter, kind| catalog.may_set_attribute(&filter.entry, kind);
    for kinds in needed_callers(entry, settings) {
        let names_one = |filter: &&ResolvedFilter| kinds.iter().any(|kind| names(filter, kind));
        if !before.iter().any(|filter| names_one(&filter))
            && let Some(later) = after.iter().find(names_one)
        {
            let (name, place, kind) =
                (later.entry.name.shown(), &later.entry.name.location, kinds[0]);
            let why = format!("as `{name}` runs after this entry, at {place}");
            let (cause, fix) = match entry.name.as_str() {
                "authorize" => (format!("rule: the caller is not known yet, {why}"), ""),
                _ => (
                    format!("key: there is no `{kind}` to count by yet, {why}"),
                    ", or write `key = \"ip\"` to count by address",
                ),
            };
            let fix = format!("move the entry behind that filter{fix}");
            return Err(entry.settings.refusal(&cause).with_fix(fix));
        }
    }
    Ok(())
}

/// The entry needs one attribute of each of these lists.
fn needed_callers(entry: &FilterEntry, settings: &Value) -> Vec<&'static [&'static str]> {
    let key = &settings["key"];
    let words = match (entry.name.as_str(), key) {
        ("authorize", _) => {
            let rule = settings["rule"].as_str().unwrap_or_default();
            Vec::from_iter(rule.split(|it: char| !it.is_alphanumeric() && !"_-/\"'".contains(it)))
        }
        // Before the guard, a `rate-limit` rightly counts by address.
        ("rate-limit", Value::Null) => Vec::new(),
        (_, Value::Null) => return vec![&[Caller::CONSUMER, Caller::SUBJECT]],
        (_, Value::Array(kinds)) => kinds.iter().filter_map(Value::as_str).collect(),
        (_, kind) => Vec::from_iter(kind.as_str()),
    };
    let needed = |word| match word {
        "consumer" => Some(&[Caller::CONSUMER][..]),
        "subject" | "issuer" | "claims" | "roles" | "scopes" => Some(&[Caller::SUBJECT][..]),
        _ => None,
    };
    words.into_iter().filter_map(needed).collect()
}

/// Entries that share a bucket must agree on its size, because each call sets the size anew.
fn check_same_size(
    (entry, settings): (&FilterEntry, &Value),
    (first, first_settings): (&FilterEntry, &Value),
) -> Result<(), ConfigError> {
    if size(settings) == size(first_settings) {
        return Ok(());
    }
    let cause =
        format!("bucket: it has another `rate` or `burst` in the entry at {}", first.name.location);
    let fix = "write the same `rate` and `burst` in both entries, or give each bucket its own name";
    Err(entry.settings.refusal(&cause).with_fix(fix))
}

/// Returns tokens per second and the burst, from settings that the plugin has already accepted.
fn size(settings: &Value) -> Option<(f32, u64)> {
    let (tokens, period) = settings["rate"].as_str()?.split_once('/')?;
    let (tokens, period) = (tokens.trim().parse::<u64>().ok()?, period.trim());
    let one = if period.starts_with(char::is_alphabetic) { "1" } else { "" };
    let period = units::duration(&format!("{one}{period}")).ok()?;
    let burst = &settings["burst"];
    let burst = burst.as_u64().or_else(|| burst.as_str()?.trim().parse().ok()).unwrap_or(tokens);
    // Compare as `f32`, so that rounding cannot make `60/m` and `1/s` differ.
    Some(((tokens as f64 / period.as_secs_f64()) as f32, burst))
}
