//! A captured failure, in the format of `plugin test`.

use bytes::Bytes;
use gatewright_rules::headers::is_framing;
use http::header::{CONTENT_ENCODING, HOST};
use http::{HeaderMap, HeaderName, StatusCode};
use serde_json::{Map, Value, json};

use super::answers::write_bytes;
use super::{Draft, scrub};
use crate::config::Grant;
use crate::exchange::{Attributes, Facts, RequestId, Side};
use crate::sandbox::fault::Fault;
use crate::sandbox::host::Phase;
use crate::sandbox::{PluginEntry, Profile};

pub(crate) struct Capture {
    pub(super) request_id: RequestId,
    pub(super) bytes: usize,
    /// For the file's first lines.
    remarks: Vec<String>,
    /// These two still hold credentials.
    settings: Value,
    case: Value,
    credentials: Vec<String>,
}

impl Capture {
    pub(super) fn new(
        entry: &PluginEntry,
        (phase, fault): (Phase, &Fault),
        facts: &Facts,
        draft: &Draft,
    ) -> Self {
        let (profile, id, hook) = (&*entry.plugin.profile, facts.id.as_str(), phase.name());
        let mut case = scene(profile, facts, draft);
        case["name"] = format!("request {id} does not fail in {hook}").into();
        let remarks = [
            Some(format!("Plugin `{}` failed in {hook}: {}", profile.name, fault.redacted_summary())),
            Some(format!("Its SHA-256 was {}.", entry.plugin.code.hash)),
            Some("Credentials are replaced by others of their shape. Personal data is not, so read this before you share it.".into()),
            (!profile.files.is_empty()).then(|| "Put the plugin's data files beside this one.".into()),
            draft.is_incomplete.then(|| "Some of what it was given could not be recorded, so it may not fail alike.".into()),
        ];
        Self {
            request_id: facts.id,
            bytes: json_bytes(&case) + 8 * entry.settings.len() + draft.bytes,
            remarks: remarks.into_iter().flatten().collect(),
            settings: serde_json::from_str(&entry.settings).unwrap_or_default(),
            case,
            credentials: draft.credentials.clone(),
        }
    }

    /// `redact` puts references in the place of the configuration's variables.
    pub(crate) fn to_toml(&self, redact: &dyn Fn(&str) -> String) -> Result<String, String> {
        let (mut case, mut settings) = (self.case.clone(), self.settings.clone());
        scrub::replace_credentials(&mut case, &mut settings, &self.credentials, redact);
        case["settings"] = settings;
        drop_nulls(&mut case);
        let remark = |text: &String| format!("# {}\n", redact(text).replace(char::is_control, " "));
        let cases =
            toml::to_string(&json!({ "cases": [case] })).map_err(|error| error.to_string())?;
        Ok(format!("{}\n{cases}", String::from_iter(self.remarks.iter().map(remark))))
    }
}

fn scene(profile: &Profile, facts: &Facts, draft: &Draft) -> Value {
    let (head, limits) = (&draft.head, &profile.limits);
    // The gateway would remove these from a client's request.
    let is_reserved =
        |name: &HeaderName| profile.services.reserved.get().is_some_and(|it| it.contains(name));
    let is_set_earlier = |name: &HeaderName| {
        is_reserved(name)
            || name.as_str().contains("forwarded")
            || name == "via"
            || name == "x-real-ip"
    };
    let upstreams = Vec::from_iter(
        profile.services.upstreams.keys().filter(|name| !name.contains("://")).map(|name| &**name),
    );
    let time = |time: std::time::Duration| format!("{}ms", time.as_secs_f64() * 1000.0);
    let stores =
        |grant: &Grant| if let Grant::Only(names) = grant { json!(names) } else { json!("*") };
    let mut case = json!({
        "route": { "id": facts.route.as_ref().map(|it| &it.id), "service": facts.route.as_ref().map(|it| &it.service) },
        "allow": {
            "upstreams": upstreams,
            "issuers": Vec::from_iter(profile.services.issuers.keys()),
            "read": stores(&profile.grants.read),
            "write": stores(&profile.grants.write),
            "identity": profile.grants.identity,
        },
        "limits": {
            "cpu": time(limits.cpu),
            "time": time(limits.time),
            "memory": format!("{}B", limits.memory),
            "body": format!("{}B", limits.body),
        },
        "files": Map::from_iter(profile.files.names().map(|name| (name.into(), name.into()))),
        "upstreams": Map::from_iter(upstreams.iter().filter(|name| **name != "backend").map(|name| ((*name).into(), json!([])))),
        "earlier-filters": {
            "attributes": attribute_table(&draft.attributes),
            "headers": headers(&head.headers, is_set_earlier),
            "claims": draft.claims.as_deref().and_then(|json| serde_json::from_str::<Value>(json).ok()),
            "params": Map::from_iter(facts.captures.iter().map(|(name, value)| (name.to_string(), value.as_str().into()))),
        },
        "later-filters": { "attributes": draft.later_attributes.as_ref().map(attribute_table) },
        "request": {
            "method": head.method.as_str(),
            "path": head.target.as_str(),
            "client-ip": facts.client_ip,
            "headers": headers(&head.headers, |name| !is_set_earlier(name)),
            "messages": facts.asks_for_websocket.then_some([(); 0]),
        },
        "answers": draft.answers,
        "expect": { "failure": false },
    });
    set_body(&mut case["request"], &draft.bodies[Side::Request as usize]);
    add_responses(&mut case, draft);
    case
}

fn add_responses(case: &mut Value, draft: &Draft) {
    for (index, (upstream, status, fields)) in draft.responses.iter().enumerate() {
        // A stub switches protocols by itself.
        let status = Some(status.as_u16()).filter(|_| *status != StatusCode::SWITCHING_PROTOCOLS);
        let mut answer = json!({ "status": status, "headers": headers(fields, |_| true) });
        if index + 1 == draft.responses.len() {
            set_body(&mut answer, &draft.bodies[Side::Response as usize]);
        }
        match upstream.as_ref().and_then(|name| case["upstreams"].get_mut(name)?.as_array_mut()) {
            Some(answers) => answers.push(answer),
            None => case["backend"] = answer,
        }
    }
    if let Some((sender, is_text, data)) = &draft.message {
        let message =
            if *is_text { write_bytes(data) } else { json!({ "hex": hex::encode(data) }) };
        case[["request", "backend"][*sender as usize]]["messages"] = json!([message]);
    }
}

fn set_body(message: &mut Value, pieces: &[Bytes]) {
    let texts: Result<Vec<&str>, _> = pieces.iter().map(|piece| str::from_utf8(piece)).collect();
    match texts.as_deref() {
        Ok([] | [""]) => {}
        Ok([text]) => message["text"] = json!(text),
        Ok(chunks) => message["chunks"] = json!(chunks),
        Err(_) => message["hex"] = hex::encode(pieces.concat()).into(),
    }
}

/// A body is given decoded, and the case's client frames it.
fn headers(all: &HeaderMap, is_wanted: impl Fn(&HeaderName) -> bool) -> Value {
    let is_kept = |name: &HeaderName| {
        (name == HOST || !is_framing(name)) && name != CONTENT_ENCODING && is_wanted(name)
    };
    header_table(
        all.iter()
            .filter(|(name, _)| is_kept(name))
            .map(|(name, value)| (name.as_str(), value.as_bytes())),
    )
}

pub(super) fn header_table<'a>(lines: impl Iterator<Item = (&'a str, &'a [u8])>) -> Value {
    let mut table = json!({});
    for (name, value) in lines {
        let value = Value::from(String::from_utf8_lossy(value));
        match &mut table[name] {
            none @ Value::Null => *none = value,
            Value::Array(values) => values.push(value),
            first => *first = json!([first.take(), value]),
        }
    }
    table
}

fn attribute_table(attributes: &Attributes) -> Map<String, Value> {
    attributes.iter().map(|(name, value)| (name.into(), value.into())).collect()
}

/// TOML has no null. The scene's empty tables say nothing either.
fn drop_nulls(case: &mut Value) {
    fn drop_within(value: &mut Value) {
        match value {
            Value::Object(table) => {
                table.retain(|_, value| !value.is_null());
                table.values_mut().for_each(drop_within);
            }
            Value::Array(items) => {
                items.retain(|item| !item.is_null());
                items.iter_mut().for_each(drop_within);
            }
            _ => {}
        }
    }
    drop_within(case);
    if let Some(parts) = case.as_object_mut() {
        parts.retain(|_, part| *part != json!({}) && *part != json!([]));
    }
}

/// Roughly what a value takes in memory.
fn json_bytes(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(json_bytes).sum(),
            Value::Object(table) => {
                table.iter().map(|(key, value)| 64 + key.len() + json_bytes(value)).sum()
            }
            _ => 0,
        }
}
