//! Checks across all `rate-limit` entries. The plugin cannot make them, because it sees neither
//! other routes nor other plugins.

use std::collections::HashMap;

use gatewright_rules::units;
use serde_json::Value;

use super::Catalog;
use crate::config::{Config, ConfigError, Errors, FilterEntry, ResolvedFilter};
use crate::exchange::Caller;

const RATE_LIMIT: &str = "rate-limit";

pub(super) fn check(config: &Config, catalog: &Catalog, errors: &mut Errors) {
    let limits =
        config.filters.iter().filter(|it| *it.name == RATE_LIMIT && catalog.filter(it).is_some());
    let settings: HashMap<usize, Value> = limits
        .map(|it| (it.index, serde_json::from_str(&it.settings.to_json()).unwrap_or_default()))
        .collect();
    let mut buckets = HashMap::new();
    for filters in config.routes.iter().map(|it| &it.filters).chain([&config.default_filters]) {
        for (position, ResolvedFilter { entry, .. }) in filters.iter().enumerate() {
            let Some(settings) = settings.get(&entry.index) else { continue };
            if errors.has_all_routes() {
                let around = filters.split_at(position);
                errors.check(check_caller_is_known((entry, settings), around, catalog));
            }
            if let Some(name) = settings["bucket"].as_str() {
                let first = buckets.entry(name).or_insert((&**entry, settings));
                errors.check(check_same_size((entry, settings), *first));
            }
        }
    }
}

/// Refuses a limit by consumer or subject that runs before the filter which identifies the caller.
fn check_caller_is_known(
    (entry, settings): (&FilterEntry, &Value),
    (before, after): (&[ResolvedFilter], &[ResolvedFilter]),
    catalog: &Catalog,
) -> Result<(), ConfigError> {
    let key = &settings["key"];
    let kinds = key.as_array().map_or(std::slice::from_ref(key), Vec::as_slice);
    for kind in [Caller::CONSUMER, Caller::SUBJECT] {
        let names_it = |filter: &&ResolvedFilter| catalog.may_set_attribute(&filter.entry, kind);
        if kinds.iter().any(|listed| listed == kind)
            && !before.iter().any(|filter| names_it(&filter))
            && let Some(later) = after.iter().find(names_it)
        {
            let (name, place) = (later.entry.name.shown(), &later.entry.name.location);
            let cause = format!(
                "key: there is no `{kind}` to count by yet, as `{name}` runs after this entry, at {place}"
            );
            let fix =
                "move the entry behind that filter, or write `key = \"ip\"` to count by address";
            return Err(entry.settings.refusal(&cause).with_fix(fix));
        }
    }
    Ok(())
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
