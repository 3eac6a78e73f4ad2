//! Bad files, each beside its message.

use super::*;

#[test]
fn an_error_shows_place_cause_line_and_fix() {
    let error = with_tables("[server]\n\twokers = 4").err().unwrap();
    let expected = [
        "gateway.toml:2:2: server: unknown key \"wokers\"",
        "  2 |  wokers = 4",
        "    |  ^^^^^^",
        "  fix: did you mean \"workers\"?",
    ];
    assert_eq!(error.to_string(), expected.join("\n"));
    assert_eq!(error.one_line(), format!("{}; did you mean \"workers\"?", expected[0]));
}

#[test]
fn a_long_line_is_cut_around_the_caret() {
    let filler = "é".repeat(500);
    let text = with_tables(&format!("redis = {{ prefix = '{filler}', x = '{filler}' }}"))
        .err()
        .unwrap()
        .to_string();
    let lines: Vec<Vec<char>> = text.lines().map(|line| line.chars().collect()).collect();
    assert!(text.starts_with("gateway.toml:1:524: ") && lines[1].len() < 250, "{text}");
    assert_eq!(lines[1][lines[2].len() - 1], 'x');
}

#[test]
fn a_file_needs_listeners_and_routes() {
    assert_refused(parse("# nothing\n"), "gateway.toml: the configuration is empty");
    assert_refused(parse(LISTENER), "there are no routes");
    assert_refused(parse(&format!("{ROUTE}respond = {{}}")), "there are no listeners");
}

#[test]
fn bad_tables_are_refused() {
    for line in include_str!("bad-tables.txt").lines() {
        let (tables, expected) = line.split_once(" ==> ").unwrap();
        assert_refused(with_tables(&tables.replace(" ;; ", "\n")), expected);
    }
}

#[test]
fn bad_routes_are_refused() {
    let tables = "upstreams.orders.endpoints = 'http://a'
        defaults.filters = [{ use = 'logging' }, { use = 'jwt', id = 'first' }]
        chains.auth.filters = [{ use = 'jwt' }, { use = 'jwt' }, { use = 'quota', id = 'q' }]";
    for line in include_str!("bad-routes.txt").lines() {
        let (keys, expected) = line.split_once(" ==> ").unwrap();
        assert_refused(with_route(tables, &keys.replace(" ;; ", "\n")), expected);
    }
}

#[test]
fn nesting_is_bounded() {
    for depth in [40, 100_000] {
        let lists = format!("cors.a = {}{}", "[".repeat(depth), "]".repeat(depth));
        assert_refused(with_tables(&lists), "gateway.toml:");
        assert_refused(with_tables(&format!("cors{} = 1", ".a".repeat(depth))), "gateway.toml:");
    }
}

proptest::proptest! {
    #[test]
    fn no_damage_to_a_file_makes_loading_or_its_error_panic(
        at in 0..260_usize, removed in 0..4_usize, inserted in "[\\[\\]{}\"'=,.#$\n\r\0é\u{feff}a1 ]{0,4}",
    ) {
        let mut text = format!(
            "[issuers.i]\nsecret = \"\"\"\n${{SECRET}}\"\"\" # key = 1\n[redis]\nurl = 'redis://a:b@c'\n\
             {LISTENER}{ROUTE}upstream = 'http://h'\nfilters = [{{ use = 'f', keys = ['a'] }}]\n"
        );
        let at = at.min(text.len());
        text.replace_range(at..(at + removed).min(text.len()), &inserted);
        if let Err(error) = parse(&text) {
            let shown = error.to_string();
            assert!(shown.starts_with("gateway.toml:") && !shown.contains("hunter2"), "{shown}");
        }
    }
}
