//! Spring's filters: each becomes a filter entry, or a key of its route.

mod headers;
mod limits;
mod target;

use std::collections::HashSet;

use toml::{Table, Value};

use super::Context;
use super::definition::{Definition, NOTHING};
use super::output::{Entry, TableExt, one_or_list, table};
use super::remark::Translated;
use super::resilience::Resilience;
use super::setting::Setting;
use super::text::Text;

/// The filters of one route, or the default ones alone.
#[derive(Clone)]
pub(super) struct Filters<'a> {
    context: Context<'a>,
    pub(super) steps: Vec<Step>,
    pub(super) resilience: Resilience<'a>,
    pub(super) redirect: Option<Table>,
    /// Takes the place of the route's `uri`.
    pub(super) uri: Option<Text<'a>>,
    pub(super) preserves_host: bool,
    pub(super) relays_token: bool,
    has_prefix: bool,
}

#[derive(Clone)]
pub(super) struct Step {
    pub(super) entry: Entry,
    /// Its place among the default filters, if it is one.
    pub(super) default: Option<usize>,
    /// It has no translation, and may have been a guard.
    pub(super) is_missing: bool,
}

impl<'a> Filters<'a> {
    /// Spring numbers the two lists separately, and so runs their filters in turns.
    pub(super) fn translate(
        context: Context<'a>,
        defaults: Option<Setting<'a>>,
        own: Option<Setting<'a>>,
    ) -> Self {
        let defaults = defaults.map(Definition::all_in).unwrap_or_default().into_iter().enumerate();
        let own = own.map(Definition::all_in).unwrap_or_default().into_iter().enumerate();
        let mut all: Vec<_> = defaults.map(|(number, it)| (number, Some(number), it)).collect();
        all.extend(own.map(|(number, it)| (number, None, it)));
        all.sort_by_key(|(number, ..)| *number);
        let mut filters = Self {
            context,
            steps: Vec::new(),
            resilience: Resilience::default(),
            redirect: None,
            uri: None,
            preserves_host: all.iter().any(|(.., it)| it.name == "PreserveHostHeader"),
            relays_token: false,
            has_prefix: false,
        };
        for (_, default, definition) in all {
            filters.add(definition, default);
        }
        filters
    }

    fn add(&mut self, mut definition: Definition<'a>, default: Option<usize>) {
        let source = definition.source;
        if let Some(own) = self.context.replacements.named(&definition.name) {
            let entries = own.entries(Some(&mut definition), source).into_iter();
            self.steps.extend(entries.map(|entry| Step { entry, default, is_missing: true }));
            return;
        }
        let entries = self.entries(&mut definition);
        let is_missing = entries.is_err();
        match &entries {
            Ok(_) => definition.report_unread(),
            Err(remark) => source.reader.remark(definition.blame("filter", remark.clone())),
        }
        let mut values: Vec<_> = entries.into_iter().flatten().map(|it| Some(it.into())).collect();
        if values.is_empty() {
            values.push(None);
        }
        for value in values {
            let entry = Entry::new("", value, source);
            if entry.value.is_some() || !entry.remarks.is_empty() {
                self.steps.push(Step { entry, default, is_missing });
            }
        }
    }

    fn entries(&mut self, it: &mut Definition<'a>) -> Translated<Vec<Table>> {
        let (name, root) = (it.name.clone(), self.context.root);
        it.check_understood()?;
        if let Some(entry) = headers::translate(it, self.preserves_host, root) {
            return Ok(Vec::from_iter(entry?));
        }
        Ok(match name.as_str() {
            "StripPrefix" => Vec::from_iter(target::strip_prefix(it)?),
            "PrefixPath" if std::mem::replace(&mut self.has_prefix, true) => {
                it.mark_read();
                it.note("left out, since Spring runs only a route's first");
                Vec::new()
            }
            "PrefixPath" => vec![target::rewrite(it, "prefix")?],
            "SetPath" => vec![target::rewrite(it, "template")?],
            "RewritePath" => target::rewrite_by_regex(it)?,
            "AddRequestParameter" => vec![target::add_parameter(it)?],
            "RemoveRequestParameter" => vec![target::remove_parameter(it)?],
            "RewriteRequestParameter" => vec![target::rewrite_parameter(it)?],
            "SetRequestUri" => {
                let (origin, entries) = target::set_uri(it)?;
                self.uri = Some(origin);
                entries
            }
            "RedirectTo" => {
                let redirect = target::redirect(it)?;
                self.redirect.get_or_insert(redirect);
                Vec::new()
            }
            "SetStatus" => {
                it.in_order(&["status"]);
                vec![table!("use" => "set-status", "status" => it.required("status")?.status()?)]
            }
            "RequestSize" => vec![limits::size(it, "max", "5000000B")?],
            "RequestHeaderSize" => vec![limits::size(it, "max-header", "16000B")?],
            "RequestRateLimiter" => limits::rate(it, self.context)?,
            "LocalResponseCache" => {
                it.in_order(&["timeToLive", "size"]);
                vec![cache(root, it.optional("timeToLive"), it.optional("size"))?]
            }
            "RemoveJsonAttributesResponseBody" => {
                let (fields, is_nested) = it.rest_and_flag("deleteRecursively")?;
                let fields = one_or_list(fields.iter().flat_map(Text::split_at_commas));
                let mut entry = table!("use" => "remove-json-fields", "fields" => fields);
                entry.set_some("nested", is_nested.filter(|is_nested| *is_nested));
                vec![entry]
            }
            "Retry" => self.resilience.add_retry(it).map(|()| Vec::new())?,
            "CircuitBreaker" => self.resilience.add_breaker(it).map(|()| Vec::new())?,
            "TokenRelay" => {
                it.in_order(&["name"]);
                self.relays_token = true;
                self.context.security.check_relay(it)?;
                Vec::new()
            }
            "PreserveHostHeader" | NOTHING => Vec::new(),
            "SaveSession" | "CacheRequestBody" => {
                it.mark_read();
                it.note("left out, since it only serves Java code");
                Vec::new()
            }
            "FallbackHeaders" => {
                it.mark_read();
                it.note("a fallback is not told of the failure; the log and the metrics are");
                Vec::new()
            }
            "RequestHeaderToRequestUri" => {
                return Err(it.refuse(
                    "no client may name the upstream; write a route for each, or a plugin that \
                     chooses among those that it is granted",
                ));
            }
            _ => return Err(it.refuse("it is Java code; write it as a plugin, and list that here")),
        })
    }
}

/// Spring's cache for all routes has the same settings as one route's.
pub(super) fn cache<'a>(
    root: Setting<'a>,
    time_to_live: Option<Text<'a>>,
    size: Option<Text<'a>>,
) -> Translated<Table> {
    let all = root.at(super::GATEWAY).at("filter.local-response-cache");
    let time_to_live = time_to_live.or(all.at("time-to-live").text());
    let mut entry = table!("use" => "cache");
    // Spring keeps answers that state no freshness too, which here needs a `ttl`.
    let ttl = time_to_live.map(|it| it.duration("ms")).transpose()?;
    entry.set_some("ttl", ttl.or_else(|| Some("5m".into())));
    entry.set_some("size", size.or(all.at("size").text()).map(|it| it.size()).transpose()?);
    Ok(entry)
}

impl Step {
    pub(super) fn kind(&self) -> &str {
        let value = self.entry.value.as_ref().filter(|_| !self.entry.is_commented_out);
        value.and_then(|value| value.get("use")?.as_str()).unwrap_or_default()
    }

    /// Whether it can stand in `[defaults]`, where no route's captures are known.
    pub(super) fn suits_any_route(&self) -> bool {
        let text = self.entry.value.as_ref().map(Value::to_string).unwrap_or_default();
        let has_capture = text.split('{').skip(1).any(|rest| rest.starts_with(char::is_alphabetic));
        !has_capture && self.kind() != "cache"
    }

    /// Whether the two give the same outcome in either order.
    pub(super) fn commutes_with(&self, other: &Self) -> bool {
        match (self.edits(), other.edits()) {
            (Some(ours), Some(theirs)) => ours.is_disjoint(&theirs),
            _ => self.entry.value.is_none() || other.entry.value.is_none(),
        }
    }

    /// What it reads and changes, unless it may also answer.
    fn edits(&self) -> Option<HashSet<(&str, String)>> {
        let kind = match self.kind() {
            "strip-prefix" | "rewrite-path" => return Some([("path", String::new())].into()),
            kind @ ("query" | "set-status") => return Some([(kind, String::new())].into()),
            kind @ ("request-headers" | "response-headers") => kind,
            _ => return None,
        };
        let mut names = Vec::new();
        for (key, value) in self.entry.value.as_ref()?.as_table()? {
            match (key.as_str(), value) {
                ("use", _) => {}
                ("remove", Value::String(name)) => names.push(name),
                ("set" | "add" | "set-if-absent" | "dedupe", Value::Table(table)) => {
                    names.extend(table.keys());
                }
                _ => return None,
            }
        }
        Some(names.into_iter().map(|name| (kind, name.to_lowercase())).collect())
    }
}
