use gatewright_sdk::testing::{Host, Request, json};

use crate::Authorize;

fn holds(rule: &str) -> bool {
    let claims = json!({ "sub": "ada", "level": 3, "scope": "read write", "groups": ["a", "b"], "a/b": { "c": null } });
    let request = Request::get("/x").with_claims(claims).with_header("x-env", "test");
    let filter = Host::new().configure::<Authorize>(json!({ "rule": rule })).unwrap();
    filter.run(request.with_path_param("id", "7")).was_forwarded()
}

#[test]
fn rules_hold_as_cel_says() {
    for rule in [
        "claims.level + 1 == 4 && claims.level > 2.5",
        "claims.groups.exists(group, group == 'b') && size(claims.groups) == 2",
        "claims['a/b'].c == null && !has(claims.nothing) && 'level' in claims",
        "claims.exists(name, name == 'level') && size(headers) > 0",
        "'write' in scopes && roles == [] && consumer == null",
        "int(params.id) == 7 && !has(params.other) && type(path) == string",
        "headers['x-env'].matches('^t.st$') && method.lowerAscii() == 'get' && now > 0",
        "claims.nothing == 1 || path.startsWith('/x')",
        "claims.?nothing.orValue(1) == 1 && claims.?level.orValue(1) == 3",
    ] {
        assert!(holds(rule), "{rule}");
    }
}

#[test]
fn whatever_is_not_true_denies() {
    for rule in [
        "false",
        "claims.nothing != 1",
        "claims.level",
        "1 / (claims.level - 3) == 0",
        "claims.sub > 1",
        "consumer == ''",
    ] {
        assert!(!holds(rule), "{rule}");
    }
}

#[test]
fn syntax_and_names_are_checked_at_load() {
    for (rule, cause) in [
        ("claims.a ==", "not CEL at line 1"),
        ("", "not CEL"),
        ("ADMIN in roles", "there is no `ADMIN`"),
        ("roles.exists(a, a == 'x') && a == 'y'", "there is no `a`"),
        ("path.beginsWith('/')", "there is no function `beginsWith`"),
        ("headers['X-Env'] == 'a'", "in lower case"),
        ("size(params) == 1", "name the parameter"),
    ] {
        let refusal =
            Host::new().configure::<Authorize>(json!({ "rule": rule })).unwrap_err().to_string();
        assert!(refusal.starts_with("rule: ") && refusal.contains(cause), "{rule}: {refusal}");
    }
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<crate::Settings>(
        "../../host/bundled/authorize.schema.json",
    );
}
