//! Adds what the gateway knows about a request to its JSON body.

use gatewright_sdk::prelude::*;
use serde::Deserialize;
use serde_json::{Map, Value, json};

#[derive(Deserialize)]
struct JsonMetadata {
    /// The member to add.
    field: String,
}

#[filter]
impl Filter for JsonMetadata {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        let request = exchange.request();
        // The content type is not consulted: a backend may parse JSON whatever the client calls it.
        let body = request.body()?;
        if body.is_empty() {
            return Ok(Verdict::Proceed);
        }
        let Ok(mut object) = serde_json::from_slice::<Map<String, Value>>(&body) else {
            let detail = Some("the body must be a JSON object");
            return Ok(Reply::problem(exchange, StatusCode::BAD_REQUEST, detail).into());
        };
        let metadata = json!({
            "request_id": exchange.property("request.id"),
            "client_ip": exchange.client_ip(),
            "route": exchange.route_id(),
            "consumer": exchange.attribute("consumer"),
        });
        object.insert(self.field.clone(), metadata);
        request.set_json(&object)?;
        request.set_header("content-type", "application/json")?;
        Ok(Verdict::Proceed)
    }
}

#[cfg(test)]
mod tests {
    use gatewright_sdk::testing::{Host, Outcome, Request};

    use super::*;

    fn run(request: Request) -> Outcome {
        let host = Host::new();
        let filter = host.limit_body(200).configure::<JsonMetadata>(json!({ "field": "gateway" }));
        filter.unwrap().run(request)
    }

    #[test]
    fn the_backend_gets_the_gateways_metadata_and_not_the_clients() {
        let request = Request::post("/orders")
            .with_json(json!({ "item": 7, "gateway": { "consumer": "forged" } }))
            .with_route("orders")
            .with_property("request.id", "r1")
            .with_attribute("consumer", "shop");
        let outcome = run(request);
        let sent = outcome.forwarded();
        let metadata = json!({ "request_id": "r1", "client_ip": "127.0.0.1", "route": "orders", "consumer": "shop" });
        assert_eq!(sent.json::<Value>().unwrap(), json!({ "item": 7, "gateway": metadata }));
        assert_eq!(sent.header("content-length"), Some(sent.body().len().to_string().as_str()));
    }

    #[test]
    fn a_request_without_a_body_stays_without() {
        assert_eq!(run(Request::get("/")).forwarded().body(), b"");
    }

    #[test]
    fn other_bodies_are_refused() {
        assert_eq!(run(Request::post("/").with_body("[1]")).status(), 400);
        assert_eq!(run(Request::post("/").with_body("{")).status(), 400);
        assert_eq!(run(Request::post("/").with_body([b' '; 201])).status(), 413);
        let odd = Request::post("/").with_header("content-encoding", "lzma").with_body("{}");
        assert_eq!(run(odd).status(), 415);
    }
}
