use percent_encoding::percent_decode_str;
use proptest::prelude::*;
use proptest::sample::select;

use super::{condition, get, router, seeded};
use crate::matching::path::resolve;

#[test]
fn when_holds_for_each_way_of_spelling_its_path() {
    for (pattern, path) in [
        ("/admin", "/admin/"),
        ("/admin/", "/admin"),
        ("/admin", "/ADMIN%2F"),
        ("/admin", "/adm%C4%B1n"),
        ("/admin/**", "/admin%2fusers"),
        ("/admin/**", "/admin%5Cusers"),
        ("/admin/**", "/\\admin\\users"),
        ("/admin/**", "/.%2Fadmin"),
        ("/admin/**", "/admin%3Bx/users"),
        ("/admin/users", "/admin;x%2Fusers"),
        ("/a/{id}/keys", "/a/x%5Cy%2Fkeys"),
        ("/a/*/keys", "/a//keys"),
        ("/files/*.pdf", "/files/a;b.PDF"),
        ("/{v:[^a]}", "/A"),
        ("/café", "/CAF%C3%89"),
    ] {
        assert!(get(path).when(&format!("path = '{pattern}'")), "{pattern} {path}");
    }
    for path in ["/", "/administrator", "/x/admin", "/x%2Fadmin", "/admin%252Fx"] {
        assert!(!get(path).when("path = '/admin/**'"), "{path}");
    }
}

#[test]
fn unless_holds_only_where_all_readings_agree() {
    for (pattern, path, expected) in [
        ("/login", "/login", true),
        ("/login", "/l%6Fgin", true),
        ("/Docs/**", "/Docs/a", true),
        ("/Docs/**", "/Docs/a%2Fb//c;d/", true),
        ("/Docs/**", "/docs/a", false),
        ("/login", "/login/", false),
        ("/login", "/login;%2Fadmin", false),
        ("/public/*", "/public/a%2Fb", false),
        ("/public/*", "/public/a\\b", false),
        ("/public/**", "/public%2Fa", false),
        ("/public/**", "//public/admin", false),
        ("/**/*.css", "/admin;.css", false),
        ("/**/*.css", "/admin%3B.css", false),
        ("/**/*.css", "/a.css;x", false),
    ] {
        assert_eq!(get(path).unless(&format!("path = '{pattern}'")), expected, "{pattern} {path}");
    }
}

#[test]
fn head_is_guarded_as_get_but_not_exempted_as_get() {
    let head = get("/").method("HEAD");
    assert!(head.when("method = 'GET'"));
    assert!(!head.unless("method = 'GET'"));
    assert!(head.unless("method = ['GET', 'HEAD']"));
    assert!(!get("/").when("method = 'HEAD'"));
    assert!(get("/").method("delete").when("method = 'DELETE'"));
}

#[test]
fn one_of_a_repeated_field_is_enough_for_when_but_not_for_unless() {
    let header = |name, value| get("/").header("x-a", "1").header(name, value);
    for (keys, agreeing, mixed) in [
        ("header = { X-A = '1' }", header("x-a", "1"), header("x-a", "2")),
        ("header = { X-A = '1' }", header("x-b", "2"), header("x_a", "2")),
        ("header = { X-A = '1' }", header("x-b", "2"), get("/").header("x-a", "2, 1")),
        ("header = { X-A = '1' }", header("x-b", "2"), get("/").header("x_a", "1")),
        ("header = { X-A = '1, 2' }", get("/").header("x-a", "1, 2"), header("x-a", "2")),
        ("header = { X-B = false }", header("x-c", "1"), header("x_b", "1")),
        ("query = { a = '1' }", get("/?a=1&a=%31"), get("/?a=2&a=1")),
        ("query = { a = '1' }", get("/?a=1"), get("/?a=1&A=2")),
        ("cookie = { a = '1' }", header("cookie", "a=1"), header("cookie", "a=1; a=2")),
        ("cookie = { a = '1' }", header("cookie", "a=1"), header("cookie", "a=%31")),
    ] {
        assert!(agreeing.when(keys) && agreeing.unless(keys), "{keys} {agreeing:?}");
        assert!(mixed.when(keys) && !mixed.unless(keys), "{keys} {mixed:?}");
    }
    assert!(!get("/").when("header = { X-A = '1' }") && !get("/").unless("header = { X-A = '1' }"));
}

#[test]
fn filters_can_ask_for_attributes() {
    let (sent, consumer) = (get("/"), String::from("shop"));
    let attribute = |name: &str| (name == "consumer").then_some(consumer.as_str());
    for (test, expected) in [
        ("'consumer'", true),
        ("'subject'", false),
        ("{ consumer = 'shop', subject = false }", true),
        ("{ consumer = 'bank' }", false),
    ] {
        let condition = condition(&format!("attribute = {test}"));
        assert_eq!(condition.holds_in_any_reading(&sent.request(), &attribute), expected);
        assert_eq!(condition.holds_in_every_reading(&sent.request(), &attribute), expected);
    }
}

/// The segments that a backend finds in a forwarded path, worked out without the code under test.
fn backend_reads(path: &str, [decodes_first, backslashes, drops_params]: [bool; 3]) -> Vec<String> {
    let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let path = if decodes_first { decode(path) } else { path.to_owned() };
    let mut segments = Vec::new();
    for segment in path.split(|c| c == '/' || backslashes && c == '\\') {
        let name = if drops_params { segment.split(';').next().unwrap() } else { segment };
        let name = if decodes_first { name.to_owned() } else { decode(name) };
        match name.as_str() {
            "" | "." => {}
            ".." => _ = segments.pop(),
            _ => segments.push(name),
        }
    }
    segments
}

/// Paths that spell `/admin/keys`, or nearly do.
fn spelling() -> impl Strategy<Value = String> {
    let slash = || {
        select(&[
            "/", "/", "/", "/", "//", "%2F", "%2f", "\\", "%5c", "/./", "/%2e/", "/x/../", ";a/",
            ";a%2F", "%3Ba/", "/;a/", "%2F.%2F", "/x/..;/", "/x/..%2F", "/x//../",
        ])
    };
    let start = select(&["", "", "", "/open/..", "/open", "/open/%2e%2e", "/open/..;"]);
    let admin = select(&["admin", "admin", "ADMIN", "%61dmi%6e", "%41dmin"]);
    let keys = select(&["keys", "keys", "Keys", "k%65ys"]);
    let end =
        select(&["", "", "/", "//", ";x", "/.", "%2F", "/x/..", ";.css", "%3B.css", "/a.css"]);
    (start, slash(), admin, slash(), keys, end).prop_map(
        |(start, first, admin, second, keys, end)| {
            let path = [start, first, admin, second, keys, end].concat();
            if path.starts_with('/') { path } else { format!("/{path}") }
        },
    )
}

#[test]
fn no_spelling_of_a_guarded_path_gets_past_its_guard() {
    let guards = ["/admin/keys", "/admin/**", "/*/keys", "/{v:ad.*}/ke?s", "/**/keys/"];
    let guards = guards.map(|pattern| condition(&format!("path = '{pattern}'")));
    let exemption = condition("path = ['/open/**', '/**/*.css', '/{one}']");
    let routes = router(&["path = '/admin/**'", "path = '/**'"]);
    let reached = std::cell::Cell::new(0);

    proptest!(ProptestConfig { cases: 4000, ..seeded() }, |(raw in spelling(), quirks: [bool; 3])| {
        let Ok(forwarded) = resolve(&raw) else { return Ok(()) };
        let seen = backend_reads(&forwarded, quirks);
        let sent = get(&raw);
        if seen.iter().map(|name| name.to_lowercase()).eq(["admin", "keys"]) {
            reached.set(reached.get() + 1);
            for guard in &guards {
                prop_assert!(guard.holds_in_any_reading(&sent.request(), &|_| None), "{guard:?}");
            }
            prop_assert!(!exemption.holds_in_every_reading(&sent.request(), &|_| None));
        }
        if seen == ["admin", "keys"] {
            prop_assert_ne!(sent.route_in(&routes), Ok(Some(1)));
        }
    });
    assert!(reached.get() > 400, "only {} spellings reached the guarded path", reached.get());
}
