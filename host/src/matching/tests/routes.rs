use proptest::prelude::*;
use proptest::sample::select;

use super::{Ambiguous, Sent, condition, get, parse, router, seeded};
use crate::matching::{Paths, Unreachable};

#[test]
fn the_first_match_wins_however_specific_a_later_one_is() {
    let routes = router(&["path = '/a/*', method = 'POST'", "path = '/a/**'", "host = 'app.test'"]);
    assert_eq!(get("/a/b").method("POST").route_in(&routes), Ok(Some(0)));
    assert_eq!(get("/a/b").route_in(&routes), Ok(Some(1)));
    assert_eq!(get("/b").route_in(&routes), Ok(Some(2)));
    assert_eq!(get("/b").host("other.test").route_in(&routes), Ok(None));
}

#[test]
fn a_hidden_separator_cannot_skip_an_earlier_route() {
    let routes = router(&["path = '/api/admin/**'", "path = '/api/**'", "path = '/api/a/b'"]);
    for path in
        ["/api/admin%2Fx", "/api/admin%5cx", "/api/admin\\x", "/api/;%2Fadmin", "/api/admin%3B"]
    {
        assert_eq!(get(path).route_in(&routes), Err(Ambiguous { earlier: 0 }), "{path}");
    }
    assert_eq!(get("/api//a;v=1").route_in(&routes), Ok(Some(1)));
    assert_eq!(get("/api/a%2Fb").route_in(&routes), Ok(Some(1)));
    assert_eq!(get("/api/admin/a%2Fb").route_in(&routes), Ok(Some(0)));
    assert_eq!(get("/api%2Fadmin").route_in(&routes), Ok(None));
}

#[test]
fn each_weight_group_splits_its_requests_by_a_draw_of_its_own() {
    let routes = router(&[
        "path = '/a', weight = { group = 'a', weight = 1 }",
        "path = '/b', weight = { group = 'b', weight = 1 }",
        "path = '/a', weight = { group = 'a', weight = 0 }",
        "path = '/a', weight = { group = 'a', weight = 3 }",
        "path = '/b', weight = { group = 'b', weight = 3 }",
    ]);
    let route = |path, draw| Sent { draw, ..get(path) }.route_in(&routes).unwrap().unwrap();
    let pairs: Vec<_> = (0..1600).map(|draw| (route("/a", draw), route("/b", draw))).collect();
    for (pair, expected) in [((0, 1), 100), ((0, 4), 300), ((3, 1), 300), ((3, 4), 900)] {
        let count = pairs.iter().filter(|drawn| **drawn == pair).count();
        assert!(count.abs_diff(expected) < 50, "{pair:?} came {count} times");
    }
    assert!(pairs.iter().all(|pair| pair.0 != 2));
}

#[test]
fn explain_says_why_each_earlier_route_does_not_match() {
    let routes = router(&[
        "path = ['/b', '/c/**']",
        "host = '*.example'",
        "method = ['PUT', 'POST']",
        "header = { X-Token = 'secret' }",
        "query = 'debug'",
        "cookie = { beta = true }",
        "client-ip = '10.0.0.0/8'",
        "after = '2030-01-01T00:00:00Z'",
        "weight = { group = 'g', weight = 0 }",
        "path = '/a'",
        "path = '/**'",
    ]);
    let reasons = routes.explain(&get("/a").header("x-token", "guess").request());
    assert_eq!(
        reasons.iter().map(Option::as_deref).collect::<Vec<_>>(),
        [
            Some("the path /a does not match /b or /c/**"),
            Some("the host app.test does not match *.example"),
            Some("the method GET is not PUT or POST"),
            Some("the header x-token has another value"),
            Some("there is no query parameter debug"),
            Some("there is no cookie beta"),
            Some("the client 127.0.0.1 is not in 10.0.0.0/8"),
            Some("it matches only after 2030-01-01T00:00:00Z"),
            Some("this request's draw in the weight group g did not fall to it"),
            None,
        ]
    );
}

#[test]
fn a_route_is_reported_only_if_an_earlier_one_takes_all_its_requests() {
    for (earlier, later, is_shadowed) in [
        ("path = '/a/**'", "path = ['/a', '/a/{id}/**'], method = 'GET'", true),
        ("path = '/**'", "host = 'a.test'", true),
        ("path = '/{id:[0-9]+}'", "path = '/12'", true),
        ("host = '**.test'", "host = '*.a.test:81', path = '/a'", true),
        ("header = 'X-A'", "header = { X-A = '1' }", true),
        ("client-ip = '10.0.0.0/8'", "client-ip = '10.1.0.0/16'", true),
        ("path = '/a/{id}'", "path = '/a/*'", false),
        ("path = '/a/**'", "path = ['/a', '/b']", false),
        ("path = '/a', method = 'GET'", "path = '/a'", false),
        ("host = 'a.test:81'", "host = 'a.test'", false),
        ("header = { X-A = '1' }", "header = 'X-A'", false),
        ("weight = { group = 'g', weight = 1 }", "weight = { group = 'g', weight = 1 }", false),
    ] {
        let expected = Vec::from_iter(is_shadowed.then_some((1, Unreachable::ShadowedBy(0))));
        assert_eq!(router(&[earlier, later]).unreachable(), expected, "{earlier} then {later}");
    }
}

#[test]
fn an_empty_time_window_and_a_zero_weight_are_reported() {
    let routes = router(&[
        "after = '2030-01-02T00:00:00Z', before = '2030-01-01T00:00:00Z'",
        "weight = { group = 'g', weight = 0 }",
    ]);
    assert_eq!(
        routes.unreachable(),
        [(0, Unreachable::EmptyTimeWindow), (1, Unreachable::ZeroWeight)]
    );
}

#[test]
fn the_last_of_ten_thousand_routes_is_the_only_one_tried() {
    let tenant = |value: &str| get("/").header("x-tenant", value);
    for (keys, sent) in [
        ("path = '/api/sN/**'", get("/api/s9999/x")),
        ("path = '/{tenant}/*/sN'", get("/a/b/s9999")),
        ("host = 'hN.test', path = '/api/**'", get("/api").host("H9999.test:80")),
        ("host = '*.hN.test'", get("/").host("a.h9999.test")),
        ("header = { X-Env = 'live', X-Tenant = 'tN' }", tenant("t9999").header("x-env", "live")),
        ("header = { X-Tenant = ['tN', 'uN'] }", tenant(&"u9999, ".repeat(1000))),
        ("header = 'X-N'", get("/").header("x-9999", "")),
        ("query = { tenant = 'tN' }", get("/?tenant=t%39999")),
        ("cookie = { tenant = 'tN' }", get("/").header("cookie", "a=1; tenant=\"t9999\"")),
    ] {
        let keys: Vec<_> = (0..10_000).map(|n| keys.replace('N', &n.to_string())).collect();
        let mut routes = router(&keys);
        routes.set_guards(&Vec::from_iter(0..keys.len()));
        assert_eq!(routes.candidates(&sent.request()), [9999, 9999], "as a guard, and as a route");
        assert_eq!(sent.route_in(&routes), Ok(Some(9999)));
        assert_eq!(routes.unreachable(), []);
    }
}

#[test]
fn a_repeated_header_value_is_reported_among_any_number_of_routes() {
    let numbers = (0..1000).chain([500]);
    let routes = router(&Vec::from_iter(numbers.map(|n| format!("header = {{ X-A = '{n}' }}"))));
    assert_eq!(routes.unreachable(), [(1000, Unreachable::ShadowedBy(500))]);
}

#[test]
fn no_pattern_is_long_enough_to_overflow_the_stack() {
    for (key, step) in [("path", "/a"), ("host", "a.")] {
        let error = parse(&format!("{key} = '{}'", step.repeat(2049))).unwrap_err();
        assert!(error.contains("at most 4096 bytes"), "{error}");
    }
    let longest = "/a".repeat(2048);
    let routes = router(&[format!("path = '{longest}'")]);
    assert_eq!(get(&longest).route_in(&routes), Ok(Some(0)));
    assert_eq!(routes.unreachable(), []);
}

fn route() -> impl Strategy<Value = String> {
    let path = || {
        let segment = select(&["/a", "/a", "/b", "/é", "/*", "/{vN}", "/a*", "/{vN:a|b}"]);
        let shape = select(&["@", "@", "@/", "@/**", "@/**", "@/{*rest}", "/**@"]);
        (prop::collection::vec(segment, 0..3), shape).prop_map(|(segments, shape)| {
            let numbered = segments.iter().zip(["0", "1"]).map(|(text, n)| text.replace('N', n));
            let path = shape.replace('@', &numbered.collect::<String>());
            if path.is_empty() { "/".into() } else { path }
        })
    };
    let paths = prop_oneof![
        1 => Just(String::new()),
        5 => prop::collection::vec(path(), 1..3).prop_map(|paths| format!("path = {paths:?},")),
    ];
    let host = select(&[
        "",
        "",
        "",
        "host = 'a.test',",
        "host = '*.test',",
        "host = ['b.test:81', 'a.**'],",
        "host = '**.test',",
    ]);
    let rest = select(&[
        "client-ip = '0.0.0.0/0'",
        "client-ip = '0.0.0.0/0'",
        "method = 'GET'",
        "method = ['GET', 'PUT']",
        "query = ['p', 'q']",
        "query = { q = '1' }",
        "query = { q = false }",
    ]);
    (paths, host, rest).prop_map(|(paths, host, rest)| format!("{paths} {host} {rest}"))
}

fn sent() -> impl Strategy<Value = Sent> {
    let segments = prop::collection::vec(select(&["a", "a", "b", "ab", "%C3%A9", ""]), 0..4);
    let query = select(&["", "?q=1", "?q=2", "?p"]);
    let host = select(&["a.test", "A.test.", "b.test:81", "a.b.test", "test", "other"]);
    (segments, query, host, select(&["GET", "PUT"])).prop_map(|(segments, query, host, method)| {
        get(&format!("/{}{query}", segments.join("/"))).host(host).method(method)
    })
}

/// Routes with few paths among them, so that their fields are indexed.
fn route_by_fields() -> impl Strategy<Value = String> {
    let fields = |key: &'static str, [one, other]: [&'static str; 2]| {
        let expected = || {
            let values = &["'1'", "'2'", "'3'", "['2', '3']", "'1, 2'", "''", "true", "false"];
            prop_oneof![8 => select(values), 1 => Just("{ regex = '[23]' }")]
        };
        let forms = ["{ A = V }", "{ A = V }", "{ B = V }", "{ A = V, B = W }", "['A', 'B']"];
        let written =
            (select(forms.to_vec()), expected(), expected()).prop_map(move |(it, v, w)| {
                let it = it.replace('A', one).replace('B', other).replace('V', v).replace('W', w);
                format!(", {key} = {it}")
            });
        prop_oneof![Just(String::new()), written]
    };
    let path = select(&["'/**'", "'/**'", "'/a'", "['/a', '/*']"]);
    let (header, query) = (fields("header", ["x-a", "x_a"]), fields("query", ["q", "Q"]));
    (path, header, query, fields("cookie", ["c", "d"]))
        .prop_map(|(path, header, query, cookie)| format!("path = {path}{header}{query}{cookie}"))
}

fn sent_with_fields() -> impl Strategy<Value = Sent> {
    let pairs = |names: &'static [&'static str]| {
        let value = select(&["1", "1", "2", "2", "3", "4", "", "1, 2", "4,3", "%32"]);
        prop::collection::vec((select(names), value), 0..4)
    };
    let fields =
        (pairs(&["x-a", "x-a", "x_a", "x-b"]), pairs(&["q", "Q"]), pairs(&["c", "C", "d"]));
    (select(&["/a", "/A", "/b/c"]), fields).prop_map(|(path, (headers, query, cookies))| {
        let joined = |pairs: Vec<(&str, &str)>, separator: &str| {
            Vec::from_iter(pairs.iter().map(|(name, it)| format!("{name}={it}"))).join(separator)
        };
        let sent = get(&format!("{path}?{}", joined(query, "&")));
        let sent = sent.header("cookie", joined(cookies, "; "));
        headers.into_iter().fold(sent, |sent, (name, value)| sent.header(name, value))
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn the_index_of_fields_agrees_with_trying_every_route(
        routes in prop::collection::vec(route_by_fields(), 4..24),
        requests in prop::collection::vec(sent_with_fields(), 10),
    ) {
        let (mut indexed, all) = (router(&routes), 0..routes.len());
        indexed.set_guards(&Vec::from_iter(all.clone()));
        let conditions: Vec<_> = routes.iter().map(|keys| condition(keys)).collect();
        let shadows = all.clone().filter_map(|index| {
            let earlier = conditions[..index].iter().position(|it| it.covers(&conditions[index]))?;
            Some((index, Unreachable::ShadowedBy(earlier)))
        });
        prop_assert_eq!(indexed.unreachable(), Vec::from_iter(shadows));

        for sent in requests {
            let request = sent.request();
            let first = conditions.iter().position(|condition| condition.holds(&request));
            prop_assert_eq!(sent.route_in(&indexed), Ok(first));

            for guard in all.clone() {
                let holds = conditions[guard].holds_in_any_reading(&request, &|_| None);
                let found = indexed.guard_before(all.end, &request, Paths::Unknown, &|it| it == guard);
                prop_assert_eq!(found, holds.then_some(guard));
            }

            let may_come = |name: &http::HeaderName| name == "x-a";
            let possible = all.clone().filter(|&it| conditions[it].may_hold(&request, &may_come));
            let mut possible = Vec::from_iter(possible);
            if let Some(last) = possible.iter().position(|&it| conditions[it].is_foreseeable()) {
                possible.truncate(last + 1);
            }
            prop_assert_eq!(Vec::from_iter(indexed.foresee(&request, &may_come)), possible);
        }
    }

    #[test]
    fn the_index_agrees_with_trying_every_route_and_unreachable_routes_never_win(
        routes in prop::collection::vec(route(), 1..10),
        requests in prop::collection::vec(sent(), 30),
    ) {
        let indexed = router(&routes);
        let conditions: Vec<_> = routes.iter().map(|keys| condition(keys)).collect();
        let unreachable = indexed.unreachable();
        for sent in requests {
            let first = conditions.iter().position(|condition| condition.holds(&sent.request()));
            prop_assert_eq!(sent.route_in(&indexed), Ok(first));
            prop_assert!(unreachable.iter().all(|(index, _)| Some(*index) != first));
        }
    }
}
