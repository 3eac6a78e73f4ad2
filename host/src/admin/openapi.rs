//! The list of the admin API's operations, and the OpenAPI document that is made from it.

use axum::Json;
use http::Method;
use serde_json::{Map, Value, json};

use super::operation::Operation;
use super::{
    actuator, explain, keys, metrics, outbox, overviews, requests, status, upgrade, usage,
};

/// Each operation with its topic's name. What is listed here is served, and is in the document.
pub(super) fn operations() -> impl Iterator<Item = (&'static str, Operation)> {
    let own = Operation::new(Method::GET, "/api/v1/openapi.json", "getOpenApi", document)
        .summary("This document")
        .answers::<Map<String, Value>>(200, "OpenAPI 3.1");
    let topics = [
        ("actuator", actuator::operations()),
        ("metrics", metrics::operations()),
        ("status", status::operations()),
        ("upgrade", upgrade::operations()),
        ("usage", usage::operations()),
        ("overviews", overviews::operations()),
        ("requests", requests::operations()),
        ("explain", explain::operations()),
        ("keys", keys::operations()),
        ("outbox", outbox::operations()),
        ("openapi", vec![own]),
    ];
    topics.into_iter().flat_map(|(topic, all)| all.into_iter().map(move |it| (topic, it)))
}

async fn document() -> Json<Value> {
    let mut document = json!({
        "openapi": "3.1.0",
        "info": { "title": "Gatewright admin API", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "components": { "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
    });
    for (topic, mut operation) in operations() {
        if !operation.is_open {
            operation = operation
                .fails(401, "The token is missing or wrong")
                .fails(504, "It took too long; a change may still take effect");
        }
        let Operation { method, path, mut description, schemas, .. } = operation;
        description["tags"] = json!([topic]);
        document["paths"][path][method.as_str().to_ascii_lowercase()] = description;
        for (name, schema) in schemas {
            let listed = &mut document["components"]["schemas"][&name];
            debug_assert!(listed.is_null() || *listed == schema, "two schemas are named {name}");
            *listed = schema;
        }
    }
    Json(document)
}
