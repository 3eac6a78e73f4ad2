use gatewright_sdk::http::Method;
use gatewright_sdk::testing::{Configured, Host, Request, Value, json};

use crate::OpenApi;

const PETS: &str = r##"
openapi: 3.0.3
servers: [{ url: "https://{host}/{version}", variables: { version: { default: v1, enum: [v1, v2] } } }]
paths:
  /{tenant}: { get: {} }
  /pets:
    post:
      requestBody:
        required: true
        content:
          application/json: { schema: { $ref: "#/components/schemas/Pet" } }
          text/*: {}
  /pets/mine: { get: {} }
  /pets/{id}:
    parameters: [{ name: id, in: path, required: true, schema: { type: integer, format: int32 } }]
    get:
      responses: { 200: { description: it } }
    delete: {}
  /files/{name}.{format}:
    get:
      parameters: [{ name: format, in: path, schema: { enum: [json] } }]
components:
  schemas:
    Id: { type: integer, readOnly: true }
    Pet:
      allOf:
        - properties: { id: { $ref: "#/components/schemas/Id" } }
        - type: object
          required: [id, name]
          properties:
            name: { type: string }
            born: { type: string, format: date, nullable: true }
            country: { enum: [NO, SE] }
            weight: { type: number, minimum: 0, exclusiveMinimum: true }
            mother: { nullable: true, allOf: [{ $ref: "#/components/schemas/Pet" }] }
            young: { type: array, items: { $ref: "#/components/schemas/Pet" } }
"##;

fn load(spec: impl ToString) -> Configured<OpenApi> {
    Host::new().configure(json!({ "spec": spec.to_string() })).unwrap()
}

/// Empty for a request that passes, and else the status and the detail.
fn verdict(filter: &Configured<OpenApi>, request: Request) -> String {
    let outcome = filter.run(request);
    let detail =
        || outcome.response().json::<Value>().unwrap()["detail"].as_str().unwrap().to_owned();
    if outcome.was_forwarded() {
        String::new()
    } else {
        format!("{} {}", outcome.status().as_u16(), detail())
    }
}

#[track_caller]
fn assert_verdict(filter: &Configured<OpenApi>, request: Request, start: &str, case: &str) {
    let verdict = verdict(filter, request);
    assert!(
        verdict.starts_with(start) && verdict.is_empty() == start.is_empty(),
        "{case}: {verdict:?}"
    );
}

#[test]
fn paths_and_methods() {
    let filter = load(PETS);
    for (method, path, start) in [
        (Method::GET, "/v1/pets/7", ""),
        (Method::HEAD, "/v2/pets/7", ""),
        (Method::GET, "/pets/mine", ""),
        (Method::GET, "/v1/acme", ""),
        (Method::GET, "/files/a.b.json", ""),
        (Method::GET, "/files/a.xml", "400 path.format"),
        (Method::GET, "/pets/rex", "400 path.id"),
        (Method::GET, "/pets/3000000000", "400 path.id"),
        (Method::DELETE, "/pets/mine", "400 path.id"),
        (Method::GET, "/acme", "404"),
        (Method::GET, "/pets/7/", "404"),
        (Method::GET, "/pets/mine;x", "404"),
        (Method::PUT, "/pets/7", "405 the path takes only DELETE, GET, HEAD"),
        (Method::OPTIONS, "/pets/7", "405"),
    ] {
        assert_verdict(&filter, Request::new(method, path), start, path);
    }
    let preflight = Request::new(Method::OPTIONS, "/pets/7")
        .with_header("access-control-request-method", "DELETE");
    assert_verdict(&filter, preflight, "", "a preflight");
}

#[test]
fn bodies() {
    let filter = load(PETS);
    let json = "application/json";
    for (media_type, body, start) in [
        (json, r#"{"name":"a","born":null,"mother":null,"country":"NO","weight":0.1}"#, ""),
        ("Application/JSON; charset=UTF-8", r#"{"name":"a","mother":{"name":"b"}}"#, ""),
        ("text/csv", "anything", ""),
        (json, "{}", "400 body.name: it is missing"),
        (json, r#"{"name":null}"#, "400 body.name: "),
        (json, r#"{"name":"a","weight":0}"#, "400 body.weight: "),
        (json, r#"{"name":"a","born":"2030-02-30"}"#, "400 body.born: "),
        (
            json,
            r#"{"name":"a","young":[{"name":"b","mother":{}}]}"#,
            "400 body.young[0].mother.name: ",
        ),
        (json, r#"{"name":1,"name":"a"}"#, "400 body: it is not JSON: an object has the same name"),
        (json, "", "400 body: it is missing"),
        ("application/json; charset=utf-7", r#"{"name":"a"}"#, "415"),
        ("application/xml", "<a/>", "415"),
    ] {
        let request =
            Request::post("/pets").with_header("content-type", media_type).with_body(body);
        assert_verdict(&filter, request, start, body);
    }
    let secret = Request::post("/pets").with_json(json!({ "name": "a", "weight": "hunter2" }));
    assert!(!verdict(&filter, secret).contains("hunter2"));
}

#[test]
fn parameters_in_every_style() {
    let small = json!({ "type": "integer", "maximum": 9 });
    let list = json!({ "type": "array", "items": small });
    let object =
        json!({ "type": "object", "required": ["x"], "properties": { "x": small, "l": list } });
    let either = json!({ "anyOf": [small, { "type": "string", "pattern": "^1" }] });
    for (location, style, explode, schema, good, bad) in [
        ("query", "form", true, &small, "p=1&other=x", "p=1&p=2"),
        ("query", "form", true, &small, "%70=1.0", "other=1"),
        ("query", "form", true, &either, "p=100", "p=200"),
        ("query", "form", true, &json!({ "type": "boolean" }), "p=true", "p=1"),
        ("query", "form", true, &list, "p=1&p=2", "p=1,2"),
        (
            "query",
            "form",
            true,
            &json!({ "pattern": r"^{[\w-.]{2,3}\p{Lu}}$" }),
            "p=%7Ba-B%7D",
            "p=a-B",
        ),
        ("query", "form", false, &list, "p=1%2C2", "p=1,20"),
        ("query", "pipeDelimited", false, &list, "p=1%7C2", "p=1,2"),
        ("query", "spaceDelimited", false, &list, "p=1%202", "p=1+20"),
        ("query", "form", true, &object, "x=1&l=2", "l=2"),
        ("query", "form", false, &object, "p=x,1", "p=x"),
        (
            "query",
            "deepObject",
            true,
            &object,
            "p%5Bx%5D=1&p%5Bl%5D%5B%5D=2",
            "p%5Bx%5D=1&p%5Bl%5D%5B0%5D=20",
        ),
        ("path", "simple", false, &list, "1,2", "1,x"),
        ("path", "simple", true, &object, "x=1", "x=10"),
        ("path", "label", true, &list, ".1.2", "1.2"),
        ("path", "matrix", false, &small, ";p=1", ";q=1"),
        ("path", "matrix", true, &list, ";p=1;p=2", ";p=1;p=20"),
        ("header", "simple", false, &list, "1, 2", "1, 20"),
        ("cookie", "form", true, &small, "a=b; p=1", "p=1; p=2"),
    ] {
        let parameter = json!({ "name": "p", "in": location, "required": true, "style": style, "explode": explode, "schema": schema });
        let path = if location == "path" { "/a/{p}" } else { "/a" };
        let filter = load(
            json!({ "openapi": "3.1.0", "paths": { path: { "get": { "parameters": [parameter] } } } }),
        );
        let request = |text: &str| match location {
            "query" => Request::get(&format!("/a?{text}")),
            "path" => Request::get(&format!("/a/{text}")),
            "header" => Request::get("/a").with_header("p", text),
            _ => Request::get("/a").with_header("cookie", text),
        };
        assert_verdict(&filter, request(good), "", good);
        assert_verdict(&filter, request(bad), &format!("400 {location}.p"), bad);
    }
}

#[test]
fn a_document_that_cannot_be_used_is_refused_with_the_cause() {
    let with_schema = |version: &str, schema: Value| {
        let body = json!({ "content": { "application/json": { "schema": schema } } });
        json!({ "openapi": version, "paths": { "/a": { "post": { "requestBody": body } } } })
            .to_string()
    };
    for (spec, cause) in [
        ("openapi.yaml".into(), "${file:openapi.yaml}"),
        ("swagger: '2.0'".into(), "Swagger 2.0"),
        ("openapi: 3.1\npaths: {}".into(), "no operation"),
        ("openapi: [".into(), "not YAML"),
        (
            with_schema("3.0.0", json!({ "$ref": "http://127.0.0.1:1/a.json" })),
            "nothing is fetched",
        ),
        (with_schema("3.1.0", json!({ "$ref": "pet.yaml" })), "nothing is fetched"),
        (with_schema("3.1.0", json!({ "$ref": "#/components/schemas/No" })), "leads nowhere"),
        (with_schema("3.1.0", json!({ "pattern": "(" })), "a schema cannot be used"),
    ] {
        let refusal =
            Host::new().configure::<OpenApi>(json!({ "spec": spec })).unwrap_err().to_string();
        assert!(refusal.starts_with("spec: ") && refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<crate::Settings>(
        "../../host/bundled/openapi.schema.json",
    );
}
