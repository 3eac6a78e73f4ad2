use super::pool;
use crate::support::{Gateway, assert_contains};

#[test]
fn wrong_settings_are_refused_with_their_cause() {
    let upstream = |lines| pool(&[&"http://127.0.0.1:1"], lines);
    let route = |lines| upstream("") + lines;
    let answering =
        |lines| format!("[[routes]]\nid = 'a'\nmatch.path = '/'\nhealth = true\n{lines}");
    for (config, cause) in [
        (upstream("retry = 3"), "retry: expected a table, or false"),
        (upstream("retry.retrys = 3"), "did you mean \"retries\"?"),
        (upstream("retry.statuses = [99]"), "a status from 200 to 599"),
        (upstream("retry.methods = []"), "write retry = false"),
        (upstream("breaker.failure-rate = 0.5"), "a percentage from 1 to 100"),
        (upstream("breaker.window = '1500ms'"), "whole seconds"),
        (upstream("hash-on = 'ip'"), "add balance = \"hash\""),
        (upstream("balance = 'hash'\nhash-on = 'X-Tenant'"), "\"header:NAME\""),
        (upstream("health-check.path = 'up'"), "starts with \"/\""),
        (upstream("discover.dns = 'orders.test'"), "both endpoints and discover"),
        (route("timeouts.respons = '1s'"), "did you mean \"response\"?"),
        (route("fallback = {}"), "the fallback has no answer"),
        (route("fallback = { upstream = 'pool', status = 503 }"), "not both"),
        (route("fallback.path = '/x'"), "needs an upstream"),
        (route("fallback.upstream = 'pol'"), "did you mean \"pool\"?"),
        (route("fallback = { upstream = 'pool', path = '/{id}' }"), "id"),
        (answering("retry = false"), "retry has no effect"),
    ] {
        let outcome = Gateway::builder().write(&config).run(&["check"]).assert_code(1);
        assert_contains(&outcome.stderr, "gateway.toml:");
        assert_contains(&outcome.stderr, cause);
    }
}
