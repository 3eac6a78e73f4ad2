//! The bundled filters that say who may call, how much and with what, and the plans and usage around them.

mod authorize;
mod basic_auth;
mod concurrency_limit;
mod forward_auth;
mod import_openapi;
mod openapi;
mod plans;
mod quota;

use std::sync::Once;

use serde_json::Value;

use crate::support::{Gateway, claims, hmac_token, route};

const SECRET: &str = "a-shared-secret-of-more-than-32-bytes";
const ISSUER: &str = "[issuers.shop]\nsecret = \"a-shared-secret-of-more-than-32-bytes\"\n";
const JWT: &str = r#"{ use = "keycloak-jwt", issuer = "shop" }"#;
const KEYS: &str = r#"{ use = "api-key", keys = [
    { name = "ada", key = "the-key-of-ada-000" }, { name = "bob", key = "the-key-of-bob-000" }] }"#;

/// A debug build takes many seconds to compile `authorize` and `openapi`. Tests that each did so at
/// once would run out of patience, so the first fills the compile cache for all.
pub(crate) fn compile_large_plugins() {
    static DONE: Once = Once::new();
    DONE.call_once(|| {
        let filters = "{ use = \"authorize\", rule = 'true' },
            { use = \"openapi\", spec = '{ \"openapi\": \"3.1.0\", \"paths\": { \"/\": { \"get\": {} } } }' }";
        let folder = Gateway::builder().write(route("a", "http://127.0.0.1:1", filters));
        let output = folder.command(&["check"]).output().unwrap();
        assert!(output.status.success(), "{output:?}");
    });
}

fn token(changes: Value) -> String {
    hmac_token("HS256", SECRET, &claims(changes))
}

/// What `check` says of a file that it refuses.
#[track_caller]
fn refusal(config: impl AsRef<str>) -> String {
    Gateway::builder().write(config).run(&["check"]).assert_code(1).stderr
}
