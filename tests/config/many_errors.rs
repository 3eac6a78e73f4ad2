//! A file with several mistakes: each is reported once, in order, and nothing else is.

use crate::admin::{ADMIN, Admin};
use crate::support::*;

const LISTENER: &str = "[[listeners]]\naddress = '127.0.0.1:0'\n";

/// The `FILE:LINE` of each error in the output of `check`, or in a list of a line each.
fn places(output: &str) -> Vec<String> {
    let headlines = output.lines().filter(|line| line.contains(".toml:") && !line.starts_with(' '));
    let place = |line: &str| Vec::from_iter(line.split(':').take(2)).join(":");
    headlines.map(|line| place(line.trim_start_matches("error: "))).collect()
}

/// Each line that ends in `# !` must get one error, and no other line any. Gives the output.
#[track_caller]
fn assert_errors(files: &[(&str, &str)]) -> String {
    let (folder, mut expected) = (Folder::new(), Vec::new());
    for (name, text) in files {
        folder.write(name, text);
        let marked = text.lines().zip(1..).filter(|(line, _)| line.ends_with("# !"));
        expected.extend(marked.map(|(_, number)| format!("{name}:{number}")));
    }
    let outputs = ["check", "run"].map(|command| {
        let mut command = folder.command(&[command]);
        Outcome::of(command.env("SECRET", "hunter2-hunter2-hunter2")).assert_code(1).stderr
    });
    let [checked, ran] = outputs;
    assert_eq!(places(&checked), expected, "{checked}");
    assert_eq!(checked, ran);
    checked
}

#[track_caller]
fn assert_errors_in(text: &str) -> String {
    assert_errors(&[("gateway.toml", &format!("{text}\n{LISTENER}"))])
}

#[test]
fn mistakes_of_both_stages_are_listed_in_the_files_order() {
    assert_errors_in(
        "[[routes]]
        id = 'a'
        match = { path = '/a' }
        redirect = { to = '/{nothing}' } # !
        filters = [
            { use = 'rate-limit', rate = 'fast' }, # !
            { use = 'set-status', status = 200, enabled = 3 }, # !
            { use = 'no-such-filter' }, # !
            { use = 'strip-prefix', prats = 1 }, # !
        ]
        [server]
        wokers = 4 # !
        drain-timeout = 'soon' # !
        [plugins.gone]
        path = 'gone.wasm' # !
        [plugins.greedy]
        limits.cpu = 'all' # !
        [issuers.one]
        leeway = true # !
        [issuers.two]
        audience = 'a'
        public-key = 'missing.pem' # !
        [upstreams.secure]
        endpoints = 'https://127.0.0.1:1'
        tls.ca = 'missing.pem' # !
        [upstreams.odd]
        balance = 'magic' # !
        [[routes]]
        id = 'b'
        match = { path = '/b' }
        upstrem = 'secure' # !
        filters = [{ use = 'request-size', max = 'big' }] # !
        [[routes]]
        id = 'c'
        match = {} # !
        upstream = 'nowhere' # !
        [log]
        level = 'loud' # !",
    );
}

#[test]
fn what_refers_to_a_table_with_an_error_gets_none() {
    assert_errors_in(
        "[issuers.shop]
        leeway = true # !
        [upstreams.odd]
        balance = 'magic' # !
        [upstreams.secure]
        endpoints = 'https://127.0.0.1:1'
        tls.ca = 'missing.pem' # !
        [upstreams.guarded]
        endpoints = 'http://127.0.0.1:1'
        credentials = { issuer = 'shop' }
        [plugins.gone]
        path = 'gone.wasm' # !
        allow = { issuers = 'shop', upstreams = 'odd' }
        [plugins.api-key]
        limits.cpu = 'all' # !
        [chains.auth]
        filter = [] # !
        [[routes]]
        id = 'a'
        match = { path = '/a' }
        upstream = 'odd'
        fallback = { upstream = 'secure' }
        skip = 'in-the-chain'
        filters = [
            { chain = 'auth' },
            { use = 'gone' },
            { use = 'backchannel-logout', issuer = 'shop', when = { attribute = 'from-the-chain' } },
            { use = 'api-key', unknown = 1 },
            { use = 'keycloak-jwt', issuer = 'shop' },
        ]",
    );
}

#[test]
fn a_misspelt_table_is_one_error() {
    assert_errors_in(
        "[upstream.orders] # !
        endpoints = 'http://127.0.0.1:1'
        [[routes]]
        id = 'a'
        match = { path = '/a' }
        upstream = 'orders'",
    );
    assert_errors_in("[[route]] # !\nid = 'a'");
}

#[test]
fn what_many_routes_share_is_reported_once() {
    let routes = ["a", "b", "c"].map(|id| route(id, "https://127.0.0.1:1", "{ chain = 'shared' }"));
    let shared = "[defaults]
        upstream.tls.ca = 'missing.pem' # !
        filters = [
            { use = 'rate-limit', rate = 'fast' }, # !
            { use = 'request-headers', set = { x-id = '{id}' } }, # !
        ]
        [chains.shared]
        filters = [{ use = 'no-such-filter' }] # !\n";
    assert_errors_in(&(shared.to_owned() + &routes.concat()));
}

#[test]
fn each_unset_variable_is_named_once_and_secrets_stay_hidden() {
    let output = assert_errors_in(
        "[issuers.shop]
        secret = '${UNSET_ONE}' # !
        [[routes]]
        id = 'a'
        match = { path = '/a' }
        upstream = '${UNSET_ONE}'
        filters = [
            { use = 'rate-limit', rate = '${UNSET_TWO}' }, # !
            { use = 'rate-limit', rate = '${SECRET}' }, # !
            { use = '${SECRET}' }, # !
            { use = 'set-status', password = 'hunter2-in-the-file' }, # !
        ]",
    );
    assert_contains(&output, "UNSET_TWO is not set");
    assert!(!output.contains("hunter2"), "{output}");
}

#[test]
fn included_files_follow_the_main_one_and_an_unreadable_one_hides_no_other() {
    let mark =
        |id| route(id, "from-broken", "{ use = 'set-status' }").trim_end().to_owned() + " # !";
    let main = format!("include = ['z.toml', 'broken.toml', 'a.toml']\n{LISTENER}{}", mark("main"));
    assert_errors(&[
        ("gateway.toml", &main),
        ("z.toml", &mark("z")),
        ("broken.toml", "[upstreams.from-broken # !"),
        ("a.toml", &mark("a")),
    ]);
}

#[test]
fn errors_beyond_twenty_are_counted() {
    let routes = (0..27).map(|number| route(&format!("r{number}"), "nowhere", ""));
    let output = Gateway::builder().write(String::from_iter(routes)).run(&["check"]).stderr;
    assert_eq!(places(&output).len(), 20);
    assert!(output.ends_with("\n\nand 7 more errors\n"), "{output}");
}

#[test]
fn a_failed_reload_lists_them_in_the_log_the_answer_and_the_status() {
    let port = Port::reserve();
    let admin_table = ADMIN.replace("127.0.0.1:0", &port.address().to_string());
    let good = admin_table + &route("a", "http://127.0.0.1:1", "");
    let gateway = Gateway::builder().server("watch = false").start(&good);
    let bad =
        route("b", "http://127.0.0.1:1", "{ use = 'unheard-of' }") + &route("c", "nowhere", "");
    gateway.folder.write("gateway.toml", gateway.config(good + &bad));

    let refused = Admin::of(&gateway).send("POST", "/actuator/gateway/refresh", None);
    for text in [
        refused.assert_status(422).json()["detail"].as_str().unwrap(),
        gateway.log.wait_for("reload failed")["cause"].as_str().unwrap(),
        &gateway.folder.run(&["reload"]).assert_code(1).stderr,
        &gateway.folder.run(&["status"]).assert_code(0).stdout,
    ] {
        let lines = Vec::from_iter(text.lines().filter(|line| line.contains("gateway.toml:")));
        assert_eq!(lines.len(), 2, "{text}");
        assert_contains(lines[0], "`unheard-of`");
        assert_contains(lines[1], "\"nowhere\" is not defined");
    }
}
