use super::*;

#[test]
fn errors_show_the_reference_and_not_its_value() {
    for tables in [
        "log.level = '${SECRET}'",
        "log.level = '${QUOTED}'",
        "server.workers = '${SECRET}'",
        "server.reserved-headers = 'a ${SECRET}'",
        "issuers.i.public-key = '${SECRET}'",
        "plugins.p.allow.upstreams = '${SECRET}'",
        "defaults.filters.chain = '${SECRET}'",
        "defaults.filters = { use = 'f', when.path = '${SECRET}' }",
        "defaults.filters = { use = 'f', when.client-ip = '${SECRET}' }",
        "redis = { url = 'redis://:${SECRET}@h', x = 1 }",
    ] {
        let shown = with_tables(tables).err().unwrap().to_string();
        assert!(!shown.contains("hunter2"), "{shown}");
        assert!(shown.contains("${SECRET}") || shown.contains("${QUOTED}"), "{shown}");
    }
}

#[test]
fn excerpts_hide_literal_secrets() {
    for tables in [
        "issuers.i.secret = 'hunter2'",
        "issuers.i.secret = '${UNSET:-hunter2}'",
        "issuers.i.secrte = 'hunter2'",
        "issuers.i.secret = hunter2",
        "issuers.i.secret = 'hunter2",
        "issuers.i.secret 'hunter2'",
        "issuers.i.secret: hunter2",
        "issuers.i.secret = \"\"\"\nhunter2\\q\"\"\"",
        "issuers.i = { url = 'a, secret = 'hunter2' }",
        "issuers.i.leeway = 1 # secret = 'hunter2'",
        "redis = { url = 'redis://user:hunter2@h', x = 1 }",
        "redis = { url = 'unix:///s?pass=hunter2', x = 1 }",
        "redis.url = 'user:hunter2@h'",
        "upstreams.a.endpoints = 'http://u:hunter2/#@a'",
        "defaults.filters = { keys = [{ name = 'a', key = 'hunter2' }] }",
        "defaults.filters = { tokens = { alice = 'hunter2' }, apiKey = ['hunter2'] }",
        "defaults.filters = { set.Authorization = 'Bearer hunter2', db_password = 'hunter2' }",
    ] {
        let shown = with_tables(tables).err().unwrap().to_string();
        assert!(!shown.contains("hunter2") && shown.contains("*******"), "{shown}");
    }
}

#[test]
fn excerpts_keep_what_is_no_secret() {
    let line = "plugins.api-key = { path = 'keycloak.wasm', limits = { cpu = '5' } }";
    assert!(with_tables(line).err().unwrap().to_string().contains(line));
}

#[test]
fn a_refusal_repeats_no_secret() {
    let entry = "defaults.filters = { use = 'f', a = 'x${SECRET}', b = '${QUOTED}', n = '${FOUR}', key = 'a-literal-secret' }";
    let config = with_tables(entry).unwrap();
    let message = format!(
        "n: {SECRET}, {:?}, 4 of 404, a-literal-secret\n\x1b[2J",
        variables("QUOTED").unwrap()
    );
    let line = config.filters[0].settings.refusal(&message).one_line();
    assert!(line.ends_with(": n: ${SECRET}, \"${QUOTED}\", ${FOUR} of 404, *** [2J"), "{line}");
}

#[test]
fn a_value_that_is_referred_to_often_is_looked_for_once() {
    let config = with_tables("cors.a = ['${SECRET}', 'x${SECRET}']").unwrap();
    assert_eq!(config.location.hidden().len(), 1);
    assert_eq!(config.location.redact(SECRET), "${SECRET}");
}

#[test]
fn a_password_that_would_be_read_as_a_path_is_refused() {
    use crate::config::origin::http_url;
    for start in ["1", "", "443"] {
        assert!(http_url(&format!("https://ada:{start}/hunter2@h/a.toml")).is_err(), "{start}");
    }
    for url in ["https://h/a@1.wasm", "https://[::1]/a@1.wasm", "https://ada:b@h:1/a.toml"] {
        assert!(http_url(url).is_ok(), "{url}");
    }
}
