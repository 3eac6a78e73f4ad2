//! Removes fields from JSON responses.

use gatewright_sdk::prelude::*;
use serde::Deserialize;
use serde_json::Value;

#[derive(Deserialize)]
struct RedactJson {
    /// Paths with dots, such as `owner.email`. They lead through arrays.
    fields: Vec<String>,
}

#[filter]
impl Filter for RedactJson {
    fn configure(filter: Self) -> Result<Self> {
        if filter.fields.is_empty() {
            return Err(Error::setting("fields", "name at least one field to remove"));
        }
        Ok(filter)
    }

    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        // A range could cut a hidden value out of the document, where we would not know it.
        exchange.request().remove_header("range")?;
        Ok(Verdict::Proceed)
    }

    fn on_response(&self, exchange: &Exchange) -> Result<Verdict> {
        let response = exchange.response();
        if !response.header("content-type").is_some_and(|it| is_json(&it)) {
            return Ok(Verdict::Proceed);
        }
        // Each `?` fails the request: a body that cannot be cleaned must not go out.
        let body = response.body()?;
        if !body.is_empty() {
            let mut document: Value = serde_json::from_slice(&body)?;
            self.fields.iter().for_each(|path| remove(&mut document, path));
            response.set_json(&document)?;
        }
        response.remove_header("etag")?;
        Ok(Verdict::Proceed)
    }
}

fn is_json(content_type: &str) -> bool {
    let media_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    media_type.ends_with("/json") || media_type.ends_with("+json")
}

fn remove(value: &mut Value, path: &str) {
    match (value, path.split_once('.')) {
        (Value::Array(items), _) => items.iter_mut().for_each(|item| remove(item, path)),
        (Value::Object(members), None) => drop(members.remove(path)),
        (Value::Object(members), Some((name, rest))) => {
            if let Some(inner) = members.get_mut(name) {
                remove(inner, rest);
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Outcome, Request, json};

    use super::*;

    fn answered_with(content_type: &str, body: &str) -> Outcome {
        let answer = Reply::new(StatusCode::OK)
            .with_header("content-type", content_type)
            .with_header("etag", "\"1\"")
            .with_body(body);
        let filter =
            Host::new().configure::<RedactJson>(json!({ "fields": ["pin", "owner.email"] }));
        filter
            .unwrap()
            .run(Request::get("/").with_header("range", "bytes=5-9").answered_with(answer))
    }

    #[test]
    fn fields_go_from_objects_and_from_each_item_of_a_list() {
        let body = r#"[{"id":1,"pin":"12"},{"owner":[{"email":"a@b.test","pin":3}]}]"#;
        let outcome = answered_with("application/hal+JSON; charset=utf-8", body);
        assert_eq!(outcome.response().text(), r#"[{"id":1},{"owner":[{"pin":3}]}]"#);
        assert_eq!(outcome.response().header("etag"), None);
        assert_eq!(outcome.forwarded().header("range"), None);
    }

    #[test]
    fn other_types_and_empty_bodies_pass() {
        assert_eq!(answered_with("text/plain", "pin").response().text(), "pin");
        assert_eq!(answered_with("application/json", "").status(), 200);
    }

    #[test]
    fn broken_json_does_not_reach_the_client() {
        let outcome = answered_with("application/json", r#"{"pin":"12""#);
        assert_eq!(outcome.status(), 500);
        assert!(!outcome.response().text().contains("pin"));
    }

    #[test]
    fn an_empty_list_of_fields_is_refused() {
        let error = Host::new().configure::<RedactJson>(json!({ "fields": [] })).unwrap_err();
        assert!(error.to_string().starts_with("fields: "));
    }
}
