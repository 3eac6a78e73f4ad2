use serde::Deserialize;

use super::*;
use crate::config::{ResolvedFilter, Settings, Time};

fn ids(filters: &[ResolvedFilter]) -> Vec<&str> {
    filters.iter().map(|filter| filter.entry.id.as_str()).collect()
}

fn with_filters(tables: &str, keys: &str) -> Result<Config, ConfigError> {
    with_route(tables, &format!("respond = {{}}\n{keys}"))
}

fn settings(keys: &str) -> Settings {
    let config = with_tables(&format!("[[defaults.filters]]\nuse = 'f'\n{keys}")).unwrap();
    config.filters[0].settings.clone()
}

#[test]
fn a_route_runs_the_defaults_and_then_its_chains_and_filters() {
    let tables = "defaults.filters = [{ use = 'logging' }, { use = 'limit', id = 'quota' }]
        chains.outer.filters = [{ chain = 'inner' }, { use = 'jwt' }, { use = 'audit' }]
        chains.inner.filters = { use = 'key' }";
    let keys = "skip = ['quota', 'audit']
        filters = [{ chain = 'outer' }, { use = 'jwt' }, { use = 'limit', id = 'quota' }]";
    let config = with_filters(tables, keys).unwrap();
    assert_eq!(ids(&config.routes[0].filters), ["logging", "key", "jwt", "jwt", "quota"]);
    assert_eq!(ids(&config.default_filters), ["logging", "quota"]);
}

#[test]
fn conditions_on_a_chain_entry_reach_its_members_and_no_other_use() {
    let tables = "chains.c.filters = [{ use = 'a', when.method = 'GET' }, { use = 'b' }]";
    let keys = "filters = [
        { chain = 'c', when = [{ path = '/a' }, { path = '/b' }], unless.attribute = 'consumer' },
        { chain = 'c' }]";
    let config = with_filters(tables, keys).unwrap();
    let groups = |filter: &ResolvedFilter| (filter.when.len(), filter.unless.len());
    let filters = &config.routes[0].filters;
    assert_eq!(filters.iter().map(groups).collect::<Vec<_>>(), [(2, 1), (1, 1), (1, 0), (0, 0)]);
    assert_eq!(filters[1].when[0].len(), 2);
    assert_eq!(config.filters.len(), 2);
}

#[test]
fn disabled_and_unused_entries_are_declared_but_do_not_run() {
    let tables = "defaults.filters = { use = 'off', enabled = '${NO}' }
        chains.unused.filters.use = 'idle'\nchains.c.filters.use = 'member'";
    let keys = "skip = 'off'\nfilters = [{ chain = 'c', enabled = false }, { use = 'on' }]";
    let config = with_filters(tables, keys).unwrap();
    assert_eq!(ids(&config.routes[0].filters), ["on"]);
    assert!(config.default_filters.is_empty());
    let declared: Vec<_> = config.filters.iter().map(|it| (it.index, it.name.as_str())).collect();
    assert_eq!(declared, [(0, "off"), (1, "idle"), (2, "member"), (3, "on")]);
}

#[test]
fn a_route_has_at_most_64_filters() {
    let own = |count| format!("filters = [{}]", "{ use = 'f' },".repeat(count));
    let defaults = "defaults.filters.use = 'd'";
    assert_eq!(with_filters(defaults, &own(63)).unwrap().routes[0].filters.len(), 64);
    assert_refused(with_filters(defaults, &own(64)), "more than 64 filters");
}

#[test]
fn chains_cannot_grow_without_bound() {
    let chains = |count: usize, uses: usize| -> String {
        let link = |n| {
            format!(
                "chains.c{n}.filters = [{}]\n",
                format!("{{ chain = 'c{}' }},", n + 1).repeat(uses)
            )
        };
        (0..count).map(link).chain([format!("chains.c{count}.filters.use = 'f'")]).collect()
    };
    assert_refused(with_tables(&chains(15, 10)), "more than 64 filters");
    assert_refused(with_tables(&chains(5_000, 1)), "nested more than 16 deep");
}

#[test]
fn settings_are_the_keys_that_the_gateway_does_not_own() {
    let settings = settings(
        "id = 'x'\non-error = 'continue'\nz = '${FOUR}'\na = { b = [1, 0.5] }\nat = 2030-01-02",
    );
    assert_eq!(settings.to_json(), r#"{"z":"4","a":{"b":[1,0.5]},"at":"2030-01-02"}"#);
}

#[test]
fn native_filters_read_settings_by_the_rules_of_the_file() {
    #[derive(Debug, Deserialize)]
    struct Native {
        parts: u8,
        wait: Vec<Time>,
    }
    let Native { parts, wait } = settings("parts = '${FOUR}'\nwait = '2s'").read().unwrap();
    assert_eq!((parts, wait[0].0.as_secs()), (4, 2));
    let error = |keys| settings(keys).read::<Native>().unwrap_err().one_line();
    assert_eq!(
        error("part = 1"),
        "gateway.toml:3:1: unknown key \"part\"; did you mean \"parts\"?"
    );
    assert_eq!(error("wait = '1s'"), "gateway.toml:1:1: missing key \"parts\"; add parts = ...");
}

#[test]
fn a_refusal_is_placed_at_the_setting_that_it_names() {
    let settings =
        settings("rate = '5'\nkeys = [{ name = 'a' },\n{ sha256 = 'b' }]\none = { 'a.b' = 1 }");
    for (message, place) in [
        ("rate: no unit", "3:1"),
        ("keys[1].sha256: too short", "5:3"),
        ("keys[1].name: missing", "5:1"),
        ("keys[7]: gone", "4:1"),
        ("one[0].a.b: odd", "6:9"),
        ("rates: unknown", "1:1"),
        ("use: not a setting", "1:1"),
        ("rate is wrong", "1:1"),
    ] {
        assert_eq!(
            settings.refusal(message).one_line(),
            format!("gateway.toml:{place}: {message}")
        );
    }
}
