use serde_json::json;

use super::{SECRET, token};
use crate::support::{Backend, Folder, Gateway, assert_contains};

const DOCUMENT: &str = r#"
openapi: 3.0.3
servers: [{ url: "https://api.example/v1" }]
security: [{ key: [] }]
paths:
  /pets/{id}:
    get:
      security: []
      parameters: [{ name: id, in: path, required: true, schema: { type: string, maxLength: 6 } }]
    delete: { security: [{ oauth: [write] }] }
  /pets/mine:
    get: { operationId: "my ${HOME} pets" }
  /either:
    get: { security: [{ key: [] }, { oauth: [] }, { query: [] }] }
  /by-query:
    get: { security: [{ query: [] }] }
  /two-keys:
    get: { security: [{ key: [], other: [] }] }
  /undefined:
    get: { security: [{ nothing: [] }] }
components:
  securitySchemes:
    key: { type: apiKey, in: header, name: X-Key }
    other: { type: apiKey, in: header, name: X-Other }
    query: { type: apiKey, in: query, name: key }
    oauth: { type: oauth2, flows: {} }
"#;

#[test]
fn each_operation_gets_its_guard_and_one_that_cannot_is_closed() {
    super::compile_large_plugins();
    let (backend, folder) = (Backend::echo(), Folder::new());
    folder.write("api.yaml", DOCUMENT);
    let imported = folder
        .run(&["import", "openapi", "api.yaml", "--upstream", &backend.to_string()])
        .assert_code(0);
    assert_contains(&imported.stderr, "Operations: 7. Closed: 3.");
    assert_contains(&imported.stderr, "set ISSUER_OAUTH");
    let issuer = "url = \"${ISSUER_OAUTH}\"\naudience = \"${AUDIENCE_OAUTH}\"";
    let config =
        imported.stdout.replace(":8080", ":0").replace(issuer, &format!("secret = {SECRET:?}"));
    folder.write("gateway.toml", config);
    let key = folder.run(&["key", "create", "ada"]).assert_code(0).stdout;
    let gateway = Gateway::spawn(folder.command(&["run"]), folder);
    let (writer, reader) = (token(json!({ "scope": "write" })), token(json!({ "scope": "read" })));
    let (with_key, nothing) = (("x-key", key.trim().to_owned()), ("x-nothing", String::new()));
    let bearer = |token| ("authorization", format!("Bearer {token}"));
    for (method, path, (name, value), status) in [
        ("GET", "/v1/pets/7", &nothing, 200),
        ("HEAD", "/v1/pets/7", &nothing, 200),
        ("GET", "/v1/pets/1234567", &nothing, 400),
        ("GET", "/v1/pets/mine", &nothing, 401),
        ("GET", "/v1/pets/%6Dine", &nothing, 401),
        ("GET", "/v1/pets/MINE", &nothing, 400),
        ("GET", "/v1/pets/mine", &with_key, 200),
        ("DELETE", "/v1/pets/7", &with_key, 401),
        ("DELETE", "/v1/pets/7", &bearer(&reader), 403),
        ("DELETE", "/v1/pets/7", &bearer(&writer), 200),
        ("PUT", "/v1/pets/7", &nothing, 405),
        ("GET", "/v1/cats", &nothing, 404),
        ("GET", "/v1/either", &with_key, 200),
        ("GET", "/v1/either", &bearer(&reader), 200),
        ("GET", "/v1/either?key=1", &nothing, 401),
        ("GET", "/v1/by-query?key=1", &with_key, 503),
        ("GET", "/v1/two-keys", &with_key, 503),
        ("GET", "/v1/undefined", &with_key, 503),
    ] {
        assert_eq!(
            gateway.request(method, path).header(name, value).send().status(),
            status,
            "{method} {path}"
        );
    }
    assert_eq!(backend.count(), 6);
}

#[test]
fn a_document_that_cannot_be_imported_is_refused_with_the_cause() {
    let folder = Folder::new();
    for (text, cause) in [
        ("swagger: '2.0'", "convert it to OpenAPI 3"),
        ("openapi: 3.1.0", "no operation"),
        ("{ \"openapi\": ", "not JSON"),
        ("openapi: 3.1.0\npaths: { /a: { $ref: 'other.yaml' } }", "bundle the files"),
    ] {
        folder.write("api", text);
        let outcome = folder.run(&["import", "openapi", "api"]).assert_code(1);
        assert_contains(outcome.stderr, cause);
        assert_eq!(outcome.stdout, "");
    }
}
