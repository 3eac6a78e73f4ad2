//! Holds the OpenAPI document true. A new operation is covered by being in it.

use serde_json::Value;

use super::{ADMIN, Admin, ORDERS};
use crate::support::*;

const METHODS: [&str; 5] = ["get", "post", "put", "patch", "delete"];

pub(super) struct Contract(pub(super) Value);

impl Contract {
    #[track_caller]
    pub(super) fn assert_describes(&self, method: &str, target: &str, answer: &Message) {
        let path = target.split('?').next().unwrap();
        let fitting = entries(&self.0["paths"]).filter(|(template, _)| fits(template, path));
        let (_, item) = (fitting.min_by_key(|(template, _)| template.matches('{').count()))
            .unwrap_or_else(|| panic!("{path} is not documented"));
        let response = &item[method.to_lowercase()]["responses"][answer.status().to_string()];
        assert!(response.is_object(), "{method} {path} has an undocumented answer: {answer:?}");
        let Some(media) = answer.header("content-type") else {
            return assert!(answer.body.is_empty() && response["content"].is_null(), "{answer:?}");
        };
        let schema = &response["content"][media.split(';').next().unwrap()]["schema"];
        assert!(schema.is_object(), "{method} {path} has an undocumented type: {answer:?}");
        let body = if media.ends_with("json") { answer.json() } else { answer.text().into() };
        if let Err(fault) = self.check(schema, &body) {
            panic!("{method} {path} differs from the document: {fault} {answer:?}");
        }
    }

    /// Stricter than JSON Schema: a property that is not described is a fault.
    fn check(&self, schema: &Value, value: &Value) -> Result<(), String> {
        if let Some(reference) = schema["$ref"].as_str() {
            return self.check(self.0.pointer(&reference[1..]).expect(reference), value);
        }
        if let Some(choices) = schema["anyOf"].as_array().or(schema["oneOf"].as_array()) {
            let faults: Option<Vec<_>> =
                choices.iter().map(|it| self.check(it, value).err()).collect();
            return faults.map_or(Ok(()), |faults| Err(faults.join(", and ")));
        }
        let kinds =
            schema["type"].as_array().map_or(std::slice::from_ref(&schema["type"]), |it| it);
        let is_listed = schema["enum"].as_array().is_none_or(|choices| choices.contains(value))
            && schema.get("const").is_none_or(|only| only == value);
        if !is_listed || !kinds.iter().any(|kind| is_of(kind, value)) {
            return Err(format!("{value} is not {schema}"));
        }
        let mut required = items(&schema["required"]).filter_map(Value::as_str);
        if let Some(name) = required.find(|name| value.is_object() && value.get(name).is_none()) {
            return Err(format!("{name} is missing"));
        }
        for (name, field) in entries(value) {
            match schema["properties"].get(name).or(schema.get("additionalProperties")) {
                Some(Value::Bool(true)) => {}
                None | Some(Value::Bool(false)) => return Err(format!("{name} is not described")),
                Some(schema) => self.check(schema, field).map_err(|it| format!("{name}: {it}"))?,
            }
        }
        items(value).try_for_each(|item| self.check(&schema["items"], item))
    }

    /// The method, the path with its parameters' examples, and the description of each.
    fn operations(&self) -> Vec<(String, String, &Value)> {
        let mut all = Vec::new();
        for (template, item) in entries(&self.0["paths"]) {
            for (method, operation) in entries(item) {
                let (mut path, mut query) = (template.clone(), String::new());
                for parameter in items(&operation["parameters"]) {
                    let name = parameter["name"].as_str().unwrap();
                    let example = parameter["example"].to_string().replace('"', "");
                    match parameter["in"] == "path" {
                        true => path = path.replace(&format!("{{{name}}}"), &example),
                        false => query += &format!("&{name}={example}"),
                    }
                }
                assert!(
                    !path.contains('{'),
                    "{method} {path} has a parameter that is not described"
                );
                all.push((method.to_uppercase(), path + &query.replacen('&', "?", 1), operation));
            }
        }
        all
    }
}

fn entries(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    value.as_object().into_iter().flatten()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

fn fits(template: &str, path: &str) -> bool {
    template.split('/').count() == path.split('/').count()
        && template.split('/').zip(path.split('/')).all(|(a, b)| a == b || a.starts_with('{'))
}

fn is_of(kind: &Value, value: &Value) -> bool {
    match kind.as_str() {
        Some("object") => value.is_object(),
        Some("array") => value.is_array(),
        Some("string") => value.is_string(),
        Some("integer") => value.is_i64() || value.is_u64(),
        Some("number") => value.is_number(),
        Some("boolean") => value.is_boolean(),
        Some("null") => value.is_null(),
        _ => panic!("a schema has the type {kind}"),
    }
}

fn started() -> (Gateway, Admin) {
    let gateway = Gateway::start(format!("{ADMIN}{ORDERS}"));
    let admin = Admin::of(&gateway);
    (gateway, admin)
}

#[test]
fn every_operation_takes_its_examples_and_answers_as_described() {
    let (_gateway, admin) = started();
    let mut ids = std::collections::HashSet::new();

    for (method, target, operation) in admin.contract.operations() {
        assert!(ids.insert(operation["operationId"].as_str().unwrap()), "{operation}");
        assert!(operation["summary"].is_string(), "{operation}");
        let body = operation["requestBody"]["content"].get("application/json");
        if let Some(body) = body {
            admin.contract.check(&body["schema"], &body["example"]).unwrap();
        }
        let answer = admin.send(&method, &target, body.map(|body| &body["example"]));
        // An example may name what is not there, or is there already.
        assert!(matches!(answer.status(), 200..300 | 404 | 409), "{method} {target}: {answer:?}");
        assert!(!answer.mentions("no such path"), "{method} {target} is not served");
    }
    assert!(ids.contains("getHealth"));
}

#[test]
fn only_health_info_and_metrics_answer_without_the_token() {
    let (_gateway, admin) = started();

    for (method, target, operation) in admin.contract.operations() {
        let open = ["health", "info", "metrics", "prometheus"];
        let is_open = open.iter().any(|name| target.starts_with(&format!("/actuator/{name}")));
        assert_eq!(operation["security"].is_array(), is_open, "{target}");
        let answer = Call::new(admin.address, &method, &target).send();
        assert_eq!(answer.status(), if is_open { 200 } else { 401 }, "{method} {target}");
        admin.contract.assert_describes(&method, &target, &answer);
    }
}

#[test]
fn a_method_that_is_not_described_is_not_served() {
    let (_gateway, admin) = started();

    for (template, item) in entries(&admin.contract.0["paths"]) {
        for method in METHODS.iter().filter(|method| item.get(method).is_none()) {
            let path = template.replace(['{', '}'], "");
            let answer = admin.request(&method.to_uppercase(), &path).send();
            answer.assert_problem(405);
            assert!(answer.header("allow").is_some(), "{answer:?}");
        }
    }
}

#[test]
fn every_reference_leads_to_a_schema() {
    let (_gateway, admin) = started();
    let document = &admin.contract.0;

    for rest in document.to_string().split("\"$ref\":\"#").skip(1) {
        let pointer = rest.split('"').next().unwrap();
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }
}

#[test]
fn every_parameter_is_explained_and_its_example_fits_its_schema() {
    let (_gateway, admin) = started();

    for (_, _, operation) in admin.contract.operations() {
        for parameter in items(&operation["parameters"]) {
            assert!(parameter["description"].is_string(), "{parameter}");
            assert!(!parameter["example"].is_null(), "{parameter}");
            admin.contract.check(&parameter["schema"], &parameter["example"]).unwrap();
        }
    }
}

#[test]
fn an_answer_that_lacks_a_field_or_has_another_does_not_fit() {
    let (_gateway, admin) = started();
    let schema = &admin.contract.0["components"]["schemas"]["Status"];
    let status = admin.get("/api/v1/status").json();
    let (mut lacking, mut grown) = (status.clone(), status);

    assert_eq!(lacking.as_object_mut().unwrap().remove("last_reload"), Some(Value::Null));
    grown["surprise"] = true.into();

    assert_eq!(admin.contract.check(schema, &lacking).unwrap_err(), "last_reload is missing");
    assert_eq!(admin.contract.check(schema, &grown).unwrap_err(), "surprise is not described");
    assert_contains(schema["properties"]["generation"].to_string(), "each good reload");
}
