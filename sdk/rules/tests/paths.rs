//! The forms of a path.

use std::borrow::Cow;

use gatewright_rules::path::{BadPath, normalize, resolve, strip_segments};

#[test]
fn a_path_without_dot_segments_is_forwarded_as_it_came() {
    for raw in [
        "/",
        "/a%20b/%c3%a9/x%7Cy",
        "/projects/grp%2Frepo",
        "/ocsp/AB//CD==",
        "/a;v=1/b/",
        "/.well-known/a..b/.../..c",
        "/%252e%252e/a",
        "/é",
    ] {
        assert!(matches!(resolve(raw), Ok(Cow::Borrowed(same)) if same == raw), "{raw}");
    }
}

#[test]
fn dot_segments_are_resolved_in_any_spelling() {
    for (raw, resolved) in [
        ("/a/./b", "/a/b"),
        ("/a/b/../c%2f", "/a/c%2f"),
        ("/a/%2e%2E/b", "/b"),
        ("/a/.%2e/b//c", "/b//c"),
        ("/a/b/..", "/a/"),
        ("/a/%2e", "/a/"),
        ("/../../a", "/a"),
        ("/..", "/"),
        ("/a;x/../b", "/b"),
    ] {
        assert_eq!(resolve(raw).unwrap(), resolved, "{raw}");
    }
}

#[test]
fn a_path_that_climbs_only_for_some_backends_is_refused() {
    for raw in [
        "/a/..;/b",
        "/a/%2e%2e;x=1/b",
        "/a/..%3B/b",
        "/a/.;/b",
        "/a/..%2Fb",
        "/a/b%2f..",
        "/a/b%2f%2e.%2fc",
        "/a/..\\b",
        "/a/b\\../c",
        "/a/..%5cb",
        "/a;x=%2F..%2Fb",
        "/a/..%20/b",
        "/a/..%3F",
        "/a//../b",
        "//..",
        "/a//./../b",
        "/a//b/../../c",
        "/a/;x/../b",
    ] {
        assert_eq!(resolve(raw), Err(BadPath::AmbiguousDots), "{raw}");
    }
}

#[test]
fn a_malformed_path_is_refused_with_its_cause() {
    for (raw, cause) in [
        ("", BadPath::NotAbsolute),
        ("*", BadPath::NotAbsolute),
        ("/%", BadPath::MalformedEscape),
        ("/%2", BadPath::MalformedEscape),
        ("/%+1", BadPath::MalformedEscape),
        ("/%é", BadPath::MalformedEscape),
        ("/%u002e", BadPath::MalformedEscape),
        ("/a%00", BadPath::Nul),
        ("/a b", BadPath::Unescaped),
        ("/a\r\n", BadPath::Unescaped),
        ("/a?b", BadPath::Unescaped),
        ("/a#b", BadPath::Unescaped),
    ] {
        assert_eq!(resolve(raw), Err(cause), "{raw}");
    }
}

#[test]
fn routes_see_one_spelling_of_a_path() {
    for (resolved, normal) in [
        ("/%61dmin/%7e", "/admin/~"),
        ("/a%2fb/%c3%a9", "/a%2Fb/%C3%A9"),
        ("//a///b//", "/a/b/"),
        ("/a;v=1/;x/b;y", "/a/b"),
        ("/a/;x", "/a/"),
        ("/%25%32%46", "/%252F"),
    ] {
        assert_eq!(normalize(resolved), normal, "{resolved}");
    }
    assert!(matches!(normalize("/a/b%20c/"), Cow::Borrowed(_)));
}

#[test]
fn stripping_counts_as_routes_do_and_leaves_the_rest_alone() {
    for (resolved, count, rest) in [
        ("/api/a%20b/%C3%A9/x%7Cy", 1, "/a%20b/%C3%A9/x%7Cy"),
        ("/api/projects/grp%2Frepo", 1, "/projects/grp%2Frepo"),
        ("/api/users/", 1, "/users/"),
        ("/api/ocsp/AB//CD==", 1, "/ocsp/AB//CD=="),
        ("/api", 1, "/"),
        ("/api/", 1, "/"),
        ("/api/a", 5, "/"),
        ("//api;v=1/;x/a%2Fb/c;d", 2, "/c;d"),
        ("//a", 0, "//a"),
    ] {
        assert_eq!(strip_segments(resolved, count), rest, "{resolved}");
    }
}
