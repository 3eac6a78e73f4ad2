//! The OpenAPI document, put together from the topics.

use axum::Json;
use http::Method;
use serde_json::{Value, json};

use super::operation::{Operation, Topic};
use super::{TOPICS, problem};

pub(super) fn topic() -> Topic {
    let operation = Operation::new(Method::GET, "/api/v1/openapi.json", "getOpenApi", document)
        .summary("This document")
        .answers(200, "OpenAPI 3.1", json!({ "type": "object", "additionalProperties": true }));
    Topic {
        name: "openapi",
        operations: vec![operation],
        schemas: vec![("Problem", problem::schema())],
    }
}

async fn document() -> Json<Value> {
    let mut document = json!({
        "openapi": "3.1.0",
        "info": { "title": "Gatewright admin API", "version": env!("CARGO_PKG_VERSION") },
        "security": [{ "token": [] }],
        "components": { "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } } },
    });
    for Topic { name, operations, schemas } in TOPICS.iter().map(|topic| topic()) {
        for mut operation in operations {
            if !operation.is_open {
                operation = operation
                    .fails(401, "The token is missing or wrong")
                    .fails(504, "It took too long; a change may still take effect");
            }
            let Operation { method, path, mut description, .. } = operation;
            description["tags"] = json!([name]);
            document["paths"][path][method.as_str().to_ascii_lowercase()] = description;
        }
        for (name, schema) in schemas {
            document["components"]["schemas"][name] = schema;
        }
    }
    Json(document)
}
