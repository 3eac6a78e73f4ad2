//! Calls in parallel, and calls through `wasi:http`.

use super::*;

#[test]
fn parallel_calls_are_all_open_at_once_and_keep_their_order() {
    let other = RawBackend::new();
    let config = upstream("other", &other) + &route("api", Port::reserve(), TASKS);
    let gateway = with_tasks("allow.upstreams = 'other'").start(config);
    let _client = gateway.get("/api").header("x-request", "send-all other 3").open();

    let mut calls = [(); 3].map(|()| other.accept()).map(|mut wire| (wire.read_head().line, wire));
    calls.sort_by(|a, b| a.0.cmp(&b.0));
    let [(_, mut first), (_, mut second), (_, mut third)] = calls;
    third.send("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nthird");
    second.send(format!("{}5\r\ncut", RawBackend::CHUNKED));
    drop(second);
    first.send(RawBackend::OK);

    assert_eq!(runs(&gateway, "request", 1), ["[Ok(2), Err(Unavailable), Ok(5)]"]);
}

#[test]
fn parallel_calls_share_one_limit() {
    let other = Backend::answering(|_| response(200, &[], vec![0; 400]));
    let config = upstream("other", &other)
        + &upstream("hidden", &other)
        + &route("api", Port::reserve(), TASKS);
    let gateway = with_tasks("allow.upstreams = 'other'\nlimits.body = '1KiB'").start(config);

    assert!(run(&gateway, "request", "send-all other 17").starts_with("TooLarge: "));
    assert!(run(&gateway, "request", "send-all hidden 2").starts_with("Denied: "));
    assert_eq!(other.count(), 0);
    assert_eq!(run(&gateway, "request", "send-all other 2"), "[Ok(400), Ok(400)]");
    assert_contains(run(&gateway, "request", "send-all other 3"), "Err(TooLarge)");
}

fn with_clients(config: String) -> Gateway {
    let builder = Gateway::builder().workers(1).guest("http-clients", "allow.upstreams = 'other'");
    let filters = "filters = [{ use = 'http-clients' }]";
    builder.start(format!(
        "{config}[[routes]]\nid = 'all'\nmatch.path = '/**'\nrespond.status = 404\n{filters}\n"
    ))
}

fn ask(gateway: &Gateway, how: &str, url: &str) -> String {
    gateway.post(how).header("x-url", url).body("hello").send().assert_status(200).text().into()
}

#[test]
fn waki_and_wstd_reach_a_granted_upstream_through_its_balancer() {
    let backends = [Backend::echo(), Backend::echo()];
    let gateway = with_clients(format!(
        "[upstreams.other]\nendpoints = ['{}', '{}']\n",
        backends[0], backends[1]
    ));

    for how in ["/waki", "/wstd"] {
        assert_eq!(ask(&gateway, how, "http://other/a?b=c"), "200 hello");
    }

    for backend in &backends {
        assert_eq!((backend.count(), backend.last().target()), (1, "/a?b=c"));
        assert_eq!(backend.last().header("host"), Some(&*backend.address().to_string()));
    }
}

#[test]
fn any_other_url_and_a_forged_identity_are_denied() {
    let backend = Backend::echo();
    let gateway = with_clients(upstream("other", &backend) + &upstream("hidden", &backend));

    for url in ["http://hidden/", &backend.to_string(), "https://other/", "http://other:81/"] {
        for how in ["/waki", "/wstd"] {
            assert_contains(ask(&gateway, how, url), "error: ");
        }
    }
    assert_contains(ask(&gateway, "/forged", "http://other/"), "error: ");

    assert_contains(gateway.log.wait_for("a plugin's call is denied").to_string(), "upstreams = ");
    assert_eq!(backend.count(), 0);
}

#[test]
fn an_answer_streams_past_the_body_limit() {
    let backend = Backend::answering(|_| response(200, &[], vec![0; 96 << 20]));
    let gateway = with_clients(upstream("other", &backend));

    assert_eq!(ask(&gateway, "/count", "http://other/"), (96 << 20).to_string());
}

#[test]
fn a_call_has_its_upstreams_timeout() {
    let silent = RawBackend::new();
    let gateway = with_clients(upstream("other", &silent) + "timeouts.response = '100ms'\n");

    assert_contains(ask(&gateway, "/waki", "http://other/").to_lowercase(), "timeout");
}

#[test]
fn a_call_ends_with_its_hook() {
    let backend = RawBackend::new();
    let gateway = with_clients(upstream("other", &backend));
    let mut client = gateway.get("/keep").header("x-url", "http://other/").open();
    let mut upstream = backend.accept_request();
    upstream.send(format!("{}6\r\nsecret\r\n", RawBackend::CHUNKED));

    assert_eq!(client.read_message().text(), "kept");

    upstream.wait_until_closed();
    assert!(!gateway.get("/read-kept").send().mentions("secret"));
}

#[test]
fn sixteen_calls_may_be_open() {
    let backend = Backend::saying("ok");
    let gateway = with_clients(upstream("other", &backend));

    assert_eq!(ask(&gateway, "/keep-many", "http://other/"), "16");
}

#[test]
fn nothing_is_called_while_the_configuration_loads() {
    let backend = Backend::echo();
    let config = upstream("other", &backend)
        + &route("api", "other", "{ use = 'http-clients', at-load = 'http://other/' }");
    let folder =
        Gateway::builder().guest("http-clients", "allow.upstreams = 'other'").write(config);

    folder.run(&["check"]).assert_code(1);

    assert_eq!(backend.count(), 0);
}
