//! An operation's handler together with its description, so that neither exists without the other.
//!
//! The schemas of bodies and queries are derived from their types, whose doc comments thereby become
//! the descriptions that clients read.

use axum::handler::Handler;
use axum::routing::{MethodFilter, MethodRouter, on};
use http::Method;
use schemars::JsonSchema;
use schemars::generate::{Contract, SchemaSettings};
use serde_json::{Map, Value, json};

use super::context::Context;
use super::problem::{self, ProblemDetails};

pub(super) struct Operation {
    pub(super) method: Method,
    /// With parameters in braces.
    pub(super) path: &'static str,
    pub(super) handler: MethodRouter<Context>,
    pub(super) is_open: bool,
    /// OpenAPI's Operation Object.
    pub(super) description: Value,
    /// The schemas that the description refers to, by name.
    pub(super) schemas: Map<String, Value>,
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
        let handler = on(filter, handler);
        Self { method, path, handler, is_open: false, description, schemas: Map::new() }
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

    /// A text in the path, or else an optional one in the query. The document's test sends the example.
    pub(super) fn parameter(self, name: &str, meaning: &str, example: &str) -> Self {
        let schema = json!({ "type": "string", "description": meaning, "examples": [example] });
        self.with_parameter(name, &schema)
    }

    /// The fields of a `Query<T>`. Each is optional, and has an example.
    pub(super) fn query<T: JsonSchema>(self) -> Self {
        let settings = SchemaSettings::draft2020_12().with(|it| it.inline_subschemas = true);
        let schema = settings.into_generator().into_root_schema_for::<T>();
        let fields = schema.get("properties").and_then(Value::as_object).into_iter().flatten();
        fields
            .fold(self, |operation, (name, schema)| operation.with_parameter(name, schema))
            .fails(400, "A parameter cannot be used")
    }

    /// Its JSON body. The document's test sends the example.
    pub(super) fn takes<T: JsonSchema>(mut self, example: Value) -> Self {
        let schema = self.schema::<T>(Contract::Deserialize);
        let content = json!({ "application/json": { "schema": schema, "example": example } });
        self.description["requestBody"] = json!({ "required": true, "content": content });
        self.fails(400, "The body is not JSON, or a value in it cannot be used")
            .fails(413, "The body is too large")
            .fails(415, "The Content-Type is not application/json")
            .fails(422, "The body does not have this shape")
    }

    /// An answer in JSON.
    pub(super) fn answers<T: JsonSchema>(self, status: u16, meaning: &str) -> Self {
        self.answers_as::<T>(status, meaning, "application/json")
    }

    pub(super) fn fails(self, status: u16, meaning: &str) -> Self {
        self.answers_as::<ProblemDetails>(status, meaning, problem::MEDIA_TYPE)
    }

    pub(super) fn answers_as<T: JsonSchema>(
        mut self,
        status: u16,
        meaning: &str,
        media_type: &str,
    ) -> Self {
        let content = json!({ media_type: { "schema": self.schema::<T>(Contract::Serialize) } });
        self.description["responses"][status.to_string()] =
            json!({ "description": meaning, "content": content });
        self
    }

    pub(super) fn answers_empty(mut self, status: u16, meaning: &str) -> Self {
        self.description["responses"][status.to_string()] = json!({ "description": meaning });
        self
    }

    fn with_parameter(mut self, name: &str, schema: &Value) -> Self {
        let in_path = self.path.contains(&format!("{{{name}}}"));
        if let Some(parameters) = self.description["parameters"].as_array_mut() {
            parameters.push(json!({
                "name": name,
                "in": if in_path { "path" } else { "query" },
                "required": in_path,
                "description": schema["description"],
                "schema": schema,
                "example": schema["examples"][0],
            }));
        }
        self
    }

    /// The contract decides whether an `Option` may be absent, as in a request, or is always there.
    fn schema<T: JsonSchema>(&mut self, contract: Contract) -> Value {
        let mut settings = SchemaSettings::draft2020_12();
        (settings.contract, settings.definitions_path) = (contract, "/components/schemas".into());
        let mut generator = settings.into_generator();
        let schema = generator.subschema_for::<T>();
        self.schemas.extend(generator.take_definitions(true));
        schema.into()
    }
}
