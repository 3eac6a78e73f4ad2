//! Holds what came of a case against what it expects.

use http::HeaderMap;
use serde::Serialize;
use serde_json::{Value, json};

use super::content::Content;
use super::expectation::{Expect, Message, Metric, Presence, Texts};
use super::outcome::{Outcome, Run};
use super::stubs::Received;

/// A value is `false` where there is none, as in the cases.
#[derive(Serialize)]
pub(super) struct Mismatch {
    /// The key under `expect`, or `request`.
    pub(super) key: String,
    pub(super) expected: Value,
    pub(super) actual: Value,
}

pub(super) fn mismatches(expect: &Expect, outcome: &Outcome) -> Vec<Mismatch> {
    let mut found = Mismatches::default();
    match (outcome, &expect.refusal) {
        (Outcome::Ran(run), None) if run.fell_short_of.is_some() => {
            let status =
                run.response.as_ref().map_or("nothing".into(), |it| it.status().to_string());
            found.note("request", run.fell_short_of, format!("the gateway answered {status}"));
        }
        (Outcome::Ran(run), None) => found.run(expect, run),
        (Outcome::Ran(_), Some(part)) => found.note("refusal", part, false),
        (Outcome::Refused(error), None) => found.note("refusal", false, error.one_line()),
        (Outcome::Refused(error), Some(part)) => {
            // Only the cause: the file's own name is no reason to pass.
            if !error.cause().contains(part) {
                found.note("refusal", part, error.one_line());
            }
        }
    }
    found.0
}

#[derive(Default)]
struct Mismatches(Vec<Mismatch>);

impl Mismatches {
    fn note(&mut self, key: &str, expected: impl Serialize, actual: impl Serialize) {
        self.0.push(Mismatch { key: key.into(), expected: json!(expected), actual: json!(actual) });
    }

    fn same(&mut self, key: &str, expected: Option<impl Serialize>, actual: impl Serialize) {
        if expected.as_ref().is_some_and(|expected| json!(expected) != json!(actual)) {
            self.note(key, expected, actual);
        }
    }

    fn texts<T: AsRef<[u8]>>(
        &mut self,
        key: &str,
        Texts(expected): &Texts,
        actual: impl IntoIterator<Item = T>,
    ) {
        let as_written = |texts: &[String]| match texts {
            [] => json!(false),
            [text] => json!(text),
            texts => json!(texts),
        };
        let text = |bytes: T| String::from_utf8_lossy(bytes.as_ref()).into_owned();
        let actual: Vec<_> = actual.into_iter().map(text).collect();
        self.same(key, Some(as_written(expected)), as_written(&actual));
    }

    fn verdicts(&mut self, expect: &Expect, Run { trail, log, .. }: &Run) {
        let (route, refused_by, reason) = trail.as_ref().map_or((None, None, None), |it| {
            (it.route.as_ref(), it.refused_by.as_ref(), it.reason.as_ref())
        });
        expect.route.iter().for_each(|expected| self.texts("route", expected, route));
        expect
            .refused_by
            .iter()
            .for_each(|expected| self.texts("refused-by", expected, refused_by));
        if let Some(part) =
            expect.reason.as_ref().filter(|part| !reason.is_some_and(|it| it.contains(*part)))
        {
            self.note("reason", part, reason.map_or(json!(false), |it| json!(it)));
        }
        let failures = log.iter().filter(|line| line["message"] == "filter failed");
        let causes = Vec::from_iter(failures.filter_map(|line| line["cause"].as_str()));
        let is_met = |Texts(parts): &Texts| {
            parts.is_empty() == causes.is_empty()
                && parts.iter().all(|part| causes.iter().any(|it| it.contains(part)))
        };
        expect
            .failure
            .iter()
            .filter(|it| !is_met(it))
            .for_each(|expected| self.texts("failure", expected, &causes));
    }

    fn run(&mut self, expect: &Expect, run: &Run) {
        self.verdicts(expect, run);
        match (&expect.response, &run.response) {
            (Some(Presence::Like(expected)), Ok(response)) => {
                self.same("response.status", expected.status, response.status().as_u16());
                self.content("response", expected, response.headers(), response.body());
            }
            (Some(Presence::Absent), Ok(response)) => {
                self.note("response", false, json!({ "status": response.status().as_u16() }));
            }
            (Some(Presence::Any | Presence::Like(_)), Err(error)) => {
                self.note("response", true, format!("broken off: {error:#}"));
            }
            _ => {}
        }
        match (&expect.forwarded, &run.forwarded) {
            (Some(Presence::Like(expected)), Some(sent)) => {
                self.request("forwarded", expected, sent)
            }
            (Some(Presence::Absent), Some(sent)) => self.note("forwarded", false, summary(sent)),
            (Some(Presence::Any | Presence::Like(_)), None) => self.note("forwarded", true, false),
            _ => {}
        }
        if let Some(expected) = &expect.calls {
            self.calls(expected, &run.calls);
        }
        for (name, expected) in &expect.attributes {
            self.texts(&format!("attributes.{name}"), expected, run.attributes.get(name));
        }
        for (store, entries) in &expect.stores {
            for (key, expected) in entries {
                let actual = run.stored.get(&(store.clone(), key.clone()));
                self.texts(&format!("stores.{store}.{key}"), expected, actual);
            }
        }
        for fields in expect.logs.iter().map(|fields| json!(fields)) {
            if !run.log.iter().any(|line| includes(line, &fields)) {
                self.note("logs", fields, false);
            }
        }
        expect.metrics.iter().for_each(|expected| self.metric(expected, run));
    }

    fn calls(&mut self, expected: &[Message], calls: &[Received]) {
        if expected.len() != calls.len() {
            let calls: Vec<_> = calls.iter().map(summary).collect();
            return self.note("calls", format!("a list of {}", expected.len()), calls);
        }
        for (index, (expected, call)) in expected.iter().zip(calls).enumerate() {
            self.request(&format!("calls[{index}]"), expected, call);
        }
    }

    fn request(
        &mut self,
        key: &str,
        expected: &Message,
        Received { upstream, request }: &Received,
    ) {
        self.same(&format!("{key}.upstream"), expected.upstream.as_ref(), upstream);
        self.same(&format!("{key}.method"), expected.method.as_ref(), request.method().as_str());
        self.same(&format!("{key}.path"), expected.path.as_ref(), request.uri().to_string());
        self.content(key, expected, request.headers(), request.body());
    }

    fn content(
        &mut self,
        key: &str,
        expected: &Message,
        headers: &HeaderMap,
        Content { body, trailers, socket }: &Content,
    ) {
        for (name, values) in &expected.trailers {
            self.texts(&format!("{key}.trailers.{name}"), values, trailers.get_all(name));
        }
        self.same(&format!("{key}.messages"), expected.messages.as_ref(), &socket.lock().messages);
        let close = socket.lock().close.map_or(json!(false), Value::from);
        self.same(&format!("{key}.close"), expected.close, close);
        for (name, values) in &expected.headers {
            self.texts(&format!("{key}.headers.{name}"), values, headers.get_all(name));
        }
        let text = String::from_utf8_lossy(body);
        self.same(&format!("{key}.text"), expected.text.as_ref(), &text);
        for part in expected.text_includes.iter().filter(|part| !text.contains(*part)) {
            self.note(&format!("{key}.text-includes"), part, &text);
        }
        let mut json = |name, expected: &Option<Value>, fits: fn(&Value, &Value) -> bool| {
            let Some(expected) = expected else { return };
            match serde_json::from_slice(body) {
                Ok(actual) if fits(&actual, expected) => {}
                Ok(actual) => self.note(&format!("{key}.{name}"), expected, actual),
                Err(_) => {
                    self.note(&format!("{key}.{name}"), expected, format!("not JSON: {text}"))
                }
            }
        };
        json("json", &expected.json, |one, other| includes(one, other) && includes(other, one));
        json("json-includes", &expected.json_includes, includes);
    }

    /// Sums the series that have at least the expected labels.
    fn metric(&mut self, Metric { name, labels, value }: &Metric, run: &Run) {
        let matching = run.metrics.iter().filter(|(series, _)| {
            series.name == *name && labels.clone().into_iter().all(|it| series.labels.contains(&it))
        });
        let sum = matching.fold(0.0, |sum, (_, totals)| sum + totals.sum);
        // Sums of decimals are not exact.
        if (sum - value).abs() > value.abs() * 1e-12 {
            self.note(&format!("metrics.{name}"), value, sum);
        }
    }
}

fn summary(Received { upstream, request }: &Received) -> Value {
    let (method, path) = (request.method().as_str(), request.uri().to_string());
    json!({ "upstream": upstream, "method": method, "path": path })
}

/// Equality, but that an object may have more keys than `part`, at any depth, and 1 is 1.0.
fn includes(whole: &Value, part: &Value) -> bool {
    match (whole, part) {
        (Value::Object(whole), Value::Object(part)) => {
            part.iter().all(|(key, part)| whole.get(key).is_some_and(|it| includes(it, part)))
        }
        (Value::Array(whole), Value::Array(part)) => {
            whole.len() == part.len() && whole.iter().zip(part).all(|(it, part)| includes(it, part))
        }
        _ if whole.is_f64() || part.is_f64() => whole.as_f64() == part.as_f64(),
        _ => whole == part,
    }
}
