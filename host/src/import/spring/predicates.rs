//! A route's predicates, as a `match` table.

use jiff::Timestamp;
use toml::{Table, Value};

use super::Context;
use super::definition::Definition;
use super::java_regex;
use super::output::{TableExt, one_or_list, table, written};
use super::remark::Translated;
use super::setting::Setting;
use super::text::Text;
use crate::config;

#[derive(Clone, Default)]
pub(super) struct Predicates {
    pub(super) table: Table,
    /// The patterns as Spring has them. Empty if the route takes any path.
    pub(super) paths: Vec<String>,
    /// One is left out, so the table takes more requests than the route did.
    pub(super) is_incomplete: bool,
}

pub(super) fn translate(list: Setting<'_>, context: Context<'_>) -> Predicates {
    let mut predicates = Predicates::default();
    for mut definition in Definition::all_in(list) {
        let added =
            keys(&mut definition, context).and_then(|keys| predicates.add(keys, &definition));
        match added {
            Ok(()) => definition.report_unread(),
            Err(remark) => {
                list.reader.remark(definition.blame("predicate", remark));
                predicates.is_incomplete = true;
            }
        }
    }
    if predicates.table.is_empty() {
        predicates.table.set("path", "/**");
    }
    predicates
}

impl Predicates {
    fn add(&mut self, keys: Table, definition: &Definition<'_>) -> Translated<()> {
        let variables = definition.source.reader.variables.borrow();
        let text = written(&keys.clone().into(), &variables);
        config::check_condition(&text, &|name| variables.sample(name))
            .map_err(|error| definition.refuse(error.without_place()))?;
        let repeated = || definition.refuse("an earlier one tests the same; join the two");
        for (key, value) in keys {
            match (self.table.get_mut(&key), value) {
                (None, value) => {
                    if key == "path" {
                        let all =
                            value.as_array().map_or(std::slice::from_ref(&value), Vec::as_slice);
                        self.paths = all.iter().filter_map(Value::as_str).map(Into::into).collect();
                    }
                    self.table.insert(key, value);
                }
                (Some(Value::Table(known)), Value::Table(more)) if key != "weight" => {
                    let is_known =
                        |name: &String| known.keys().any(|it| it.eq_ignore_ascii_case(name));
                    if more.keys().any(is_known) {
                        return Err(repeated());
                    }
                    known.extend(more);
                }
                _ => return Err(repeated()),
            }
        }
        Ok(())
    }
}

fn keys(it: &mut Definition<'_>, context: Context<'_>) -> Translated<Table> {
    let Context { project, trusts_proxies, .. } = context;
    it.check_understood()?;
    Ok(match it.name.clone().as_str() {
        "Path" => {
            let (patterns, flag) = it.rest_and_flag("matchTrailingSlash")?;
            let has_slash = flag.unwrap_or(true) && !project.is_from((4, 0)) && !project.is_mvc();
            let patterns = patterns.into_iter().flat_map(|it| spellings(it, has_slash));
            table!("path" => one_or_list(patterns))
        }
        "Host" => table!("host" => several(it, "example.com")?),
        "Method" => table!("method" => several(it, "GET")?),
        "Header" => table!("header" => named_value(it, "header")?),
        "Query" => table!("query" => named_value(it, "param")?),
        "Cookie" => table!("cookie" => named_value(it, "name")?),
        "RemoteAddr" => {
            if trusts_proxies {
                it.todo("behind a trusted proxy, client-ip tests the client and not the proxy");
            }
            table!("client-ip" => several(it, "10.0.0.0/8")?)
        }
        "XForwardedRemoteAddr" if trusts_proxies => {
            it.note("the client is the last address in X-Forwarded-For that is no trusted proxy");
            it.all("maxTrustedIndex");
            table!("client-ip" => several(it, "10.0.0.0/8")?)
        }
        "XForwardedRemoteAddr" => {
            return Err(it.refuse(
                "X-Forwarded-For is believed only from server.trusted-proxies; set that, and add \
                 the ranges to `match` as client-ip",
            ));
        }
        name @ ("After" | "Before") => {
            it.in_order(&["datetime"]);
            table!(name.to_lowercase() => instant(&it.required("datetime")?)?)
        }
        "Between" => {
            it.in_order(&["datetime1", "datetime2"]);
            let (after, before) = (it.required("datetime1")?, it.required("datetime2")?);
            table!("after" => instant(&after)?, "before" => instant(&before)?)
        }
        "Weight" => {
            it.in_order(&["group", "weight"]);
            let (group, weight) = (it.required("group")?, it.required("weight")?.number()?);
            table!("weight" => table!("group" => group, "weight" => weight))
        }
        "CloudFoundryRouteService" => {
            let names = ["X-CF-Forwarded-Url", "X-CF-Proxy-Signature", "X-CF-Proxy-Metadata"];
            table!("header" => Table::from_iter(names.map(|name| (name.into(), true.into()))))
        }
        "Version" => {
            return Err(
                it.refuse("add the header, parameter or path that has the version to `match`")
            );
        }
        _ => {
            return Err(it.refuse("it is Java code; say in `match` which requests the route takes"));
        }
    })
}

fn several(definition: &Definition<'_>, sample: &'static str) -> Translated<Value> {
    let values = definition.rest()?;
    let values = values.iter().flat_map(Text::split_at_commas);
    Ok(one_or_list(values.map(|value| value.like(sample))))
}

/// Through version 4, Spring lets a pattern match with a slash at the end too.
fn spellings(pattern: Text<'_>, matches_trailing_slash: bool) -> Vec<Text<'_>> {
    let pattern = match pattern.starts_with(char::is_alphanumeric) {
        true => pattern.with(format!("/{}", pattern.value)),
        false => pattern.like("/sample"),
    };
    let Some(known) = pattern
        .by_default()
        .or_else(|| (!pattern.ends_with(super::variables::is_mark)).then(|| pattern.value.clone()))
    else {
        return vec![pattern];
    };
    let last = known.rsplit('/').next().unwrap_or_default();
    let is_open = last.is_empty() || last == "**" || last.starts_with("{*");
    match matches_trailing_slash && !is_open {
        true => vec![pattern.clone(), pattern.with(format!("{}/", pattern.value))],
        false => vec![pattern],
    }
}

fn named_value(definition: &mut Definition<'_>, key: &str) -> Translated<Table> {
    definition.in_order(&[key, "regexp"]);
    if definition.optional("predicate").is_some() {
        return Err(definition.refuse("its test is Java code; write it as a regex in `match`"));
    }
    let name = definition.required(key)?.fixed()?;
    let Some(regexp) = definition.optional("regexp") else { return Ok(table!(name => true)) };
    if regexp.is_variable() {
        regexp.todo(format!("{} is now read as a regex of Rust's", regexp.shown()));
        return Ok(table!(name => table!("regex" => regexp)));
    }
    let regex = java_regex::regex(&definition.required("regexp")?)?.to_string();
    Ok(match regex.contains(|c| r"\.+*?()|[]{}^$".contains(c)) {
        true => table!(name => table!("regex" => regex)),
        false => table!(name => regex),
    })
}

fn instant(text: &Text<'_>) -> Translated<String> {
    let written = text.fixed()?;
    let without_zone = written.split('[').next().unwrap_or_default();
    let instant = match written.parse() {
        Ok(milliseconds) => Timestamp::from_millisecond(milliseconds),
        Err(_) => without_zone.parse(),
    };
    let cause = "expected a time like 2030-01-02T03:04:05+01:00[Europe/Paris]";
    instant.map(|instant| instant.to_string()).map_err(|_| text.refuse(cause))
}
