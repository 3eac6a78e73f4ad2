//! An operation's handler together with its description, so that neither exists without the other.

use axum::handler::Handler;
use axum::routing::{MethodFilter, MethodRouter, on};
use http::Method;
use serde_json::{Value, json};

use super::context::Context;
use super::problem;

/// One file's operations, and its piece of the OpenAPI document.
pub(super) struct Topic {
    /// The operations' tag.
    pub(super) name: &'static str,
    pub(super) operations: Vec<Operation>,
    /// JSON Schemas, by the names that [`named`] refers to.
    pub(super) schemas: Vec<(&'static str, Value)>,
}

pub(super) struct Operation {
    pub(super) method: Method,
    /// With parameters in braces.
    pub(super) path: &'static str,
    pub(super) handler: MethodRouter<Context>,
    pub(super) is_open: bool,
    /// OpenAPI's Operation Object.
    pub(super) description: Value,
}

impl Operation {
    /// It needs the token. Generated clients name their functions by `id`, so that never changes.
    pub(super) fn new<T: 'static>(
        method: Method,
        path: &'static str,
        id: &str,
        handler: impl Handler<T, Context>,
    ) -> Self {
        let filter = MethodFilter::try_from(method.clone()).expect("the method is a standard one");
        let description = json!({ "operationId": id, "parameters": [] });
        Self { method, path, handler: on(filter, handler), is_open: false, description }
    }

    pub(super) fn summary(mut self, summary: &str) -> Self {
        self.description["summary"] = summary.into();
        self
    }

    pub(super) fn without_token(mut self) -> Self {
        self.is_open = true;
        self.description["security"] = json!([]);
        self
    }

    /// One in the path, or else an optional one in the query. The document's test sends the example.
    pub(super) fn parameter(mut self, name: &str, meaning: &str, example: Value) -> Self {
        let in_path = self.path.contains(&format!("{{{name}}}"));
        let kind = match example {
            Value::Bool(_) => "boolean",
            Value::Number(_) => "integer",
            _ => "string",
        };
        if let Some(parameters) = self.description["parameters"].as_array_mut() {
            parameters.push(json!({
                "name": name,
                "in": if in_path { "path" } else { "query" },
                "required": in_path,
                "description": meaning,
                "schema": { "type": kind },
                "example": example,
            }));
        }
        self
    }

    /// Its JSON body. The document's test sends the example.
    pub(super) fn takes(mut self, schema: Value, example: Value) -> Self {
        let content = json!({ "application/json": { "schema": schema, "example": example } });
        self.description["requestBody"] = json!({ "required": true, "content": content });
        self.fails(400, "The body is not JSON, or a value in it cannot be used")
            .fails(413, "The body is too large")
            .fails(415, "The Content-Type is not application/json")
            .fails(422, "The body does not have this shape")
    }

    /// An answer in JSON, or with no body if `schema` is null.
    pub(super) fn answers(self, status: u16, meaning: &str, schema: Value) -> Self {
        self.responds(status, meaning, "application/json", schema)
    }

    pub(super) fn fails(self, status: u16, meaning: &str) -> Self {
        self.responds(status, meaning, problem::MEDIA_TYPE, named("Problem"))
    }

    /// An answer of any media type.
    pub(super) fn responds(
        mut self,
        status: u16,
        meaning: &str,
        media: &str,
        schema: Value,
    ) -> Self {
        let response = &mut self.description["responses"][status.to_string()];
        *response = json!({ "description": meaning });
        if !schema.is_null() {
            response["content"][media]["schema"] = schema;
        }
        self
    }
}

/// Refers to one of any topic's schemas.
pub(super) fn named(schema: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{schema}") })
}

/// The schema of an object that always has all of these properties.
pub(super) fn object(properties: Value) -> Value {
    let names: Vec<_> = properties.as_object().into_iter().flat_map(|it| it.keys()).collect();
    json!({ "type": "object", "required": names, "properties": properties })
}

pub(super) fn list_of(items: Value) -> Value {
    json!({ "type": "array", "items": items })
}
