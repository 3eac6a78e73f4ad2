//! Files with hundreds of routes of one shape. The benchmark has their times.

use crate::support::*;

/// `@` stands for each route's number.
fn numbered(count: usize, lines: &str) -> String {
    let table = format!("[[routes]]\nid = 'r@'\n{lines}\n");
    (0..count).map(|number| table.replace('@', &number.to_string())).collect()
}

#[test]
fn regexes_with_unicode_classes_take_about_the_memory_of_those_without() {
    let backend = Backend::echo();
    let start = |class: &str| {
        let lines = format!(
            "match.path = '/r@/{{id:@-{class}+}}'
            upstream = '{backend}'
            filters = [{{ use = 'rewrite-path', regex = '^/r@/@-({class}+)$', replacement = '/$1' }}]"
        );
        Gateway::start(numbered(200, &lines))
    };
    let (ascii, unicode) = (start("[A-Za-z0-9_]"), start(r"\w"));

    assert_eq!(ascii.get("/r7/7-caf%C3%A9").send().status(), 404);
    assert_eq!(unicode.get("/r7/7-caf%C3%A9").send().status(), 200);
    assert_eq!(unicode.get("/r7/7-caf%E2%82%AC").send().status(), 404);
    assert_eq!(unicode.get("/r199/199-tea").send().status(), 200);
    assert_eq!(backend.last().target(), "/tea");
    let [ascii, unicode] = [ascii, unicode].map(|it| Footprint::of(&it).resident_mib);
    assert!(unicode < ascii + 24, "{unicode} MiB against {ascii}");
}

#[test]
fn routes_that_differ_in_a_header_keep_their_order_and_their_guards() {
    let backend = Backend::echo();
    let guards = "match = { path = '/**', header.X-Tenant = 't@' }\nrespond.status = 403";
    let gateway = Gateway::start(
        route("open", &backend, "") + &numbered(300, guards) + &route("api", &backend, ""),
    );
    let status = |path, name, value| gateway.get(path).header(name, value).send().status();

    assert_eq!(status("/open", "X-Tenant", "t150"), 200);
    assert_eq!(status("/api", "X-Tenant", "t150"), 403);
    assert_eq!(status("/api", "X-Tenant", "other, t299"), 403);
    assert_eq!(status("/api", "X_Tenant", "t150"), 400);
    assert_eq!(status("/api", "X-Tenant", "t300"), 200);
}
