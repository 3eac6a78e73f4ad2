use std::time::Duration;

use gatewright_sdk::prelude::*;
use gatewright_sdk::testing::{Host, Outcome, Request, json};
use gatewright_sdk::{ApiKey, http};

type Hook = fn(&Exchange) -> Result<()>;

thread_local! {
    static ON_REQUEST: std::cell::Cell<Hook> = const { std::cell::Cell::new(|_| Ok(())) };
}

/// Runs the test's closure as its `on_request`, and doubles each chunk that it streams.
#[derive(serde::Deserialize)]
struct Closure;

#[filter]
impl Filter for Closure {
    fn on_request(&self, exchange: &Exchange) -> Result<Verdict> {
        ON_REQUEST.get()(exchange).map(|()| Verdict::Proceed)
    }

    fn on_body(&self, body: &BodyStream) -> Result<()> {
        while let Some(chunk) = body.read()? {
            body.write(chunk.repeat(2))?;
        }
        Ok(())
    }
}

fn run(host: &Host, request: impl Into<Request>, hook: Hook) -> Outcome {
    ON_REQUEST.set(hook);
    host.configure::<Closure>(json!({})).unwrap().run(request)
}

#[test]
fn the_kind_of_an_error_picks_the_status_and_its_text_stays_inside() {
    let cases: [(Hook, u16); 4] = [
        (|_| Err(Error::new(ErrorKind::TooLarge, "inner")), 413),
        (|_| Err(Error::new(ErrorKind::Unavailable, "inner")), 503),
        (|_| Err(Error::new(ErrorKind::TimedOut, "inner")), 504),
        (|_| Err("inner".into()), 500),
    ];
    for (hook, status) in cases {
        let outcome = run(&Host::new(), Request::get("/"), hook);
        assert_eq!((outcome.status().as_u16(), outcome.was_forwarded()), (status, false));
        assert!(!outcome.response().text().contains("inner"));
    }
}

#[test]
fn http_types_serve_as_requests_answers_and_calls() {
    let host = Host::new();
    host.upstream("echo", |call| Ok(http::Response::new(call.body().to_vec()).into()));
    let request = http::Request::put("http://ignored/a?b").header("x-a", "1").body("hi").unwrap();
    let outcome = run(&host, request, |exchange| {
        let call = http::Request::post("/echo").body(exchange.request().body()?)?;
        exchange
            .request()
            .set_header(http::header::ETAG, Upstream::named("echo").send(call)?.body())
    });
    let sent = outcome.forwarded();
    assert_eq!((sent.method(), sent.target()), (&Method::PUT, "/a?b"));
    assert_eq!((sent.header("x-a"), sent.header("etag")), (Some("1"), Some("hi")));
    assert_eq!(host.calls("echo")[0].method(), Method::POST);
}

#[test]
fn values_expire_by_the_hosts_clock_and_make_room() {
    let host = Host::new();
    let fill: Hook =
        |exchange| Store::own().set(&exchange.path(), [0; 60], Some(Duration::from_secs(10)));
    assert_eq!(run(host.limit_store(300), Request::get("/a"), fill).status(), 200);
    host.advance(Duration::from_millis(9999));
    assert_eq!(run(&host, Request::get("/b"), fill).status(), 413);
    host.advance(Duration::from_millis(1));
    assert_eq!(host.stored("own", "/a"), None);
    assert_eq!(run(&host, Request::get("/b"), fill).status(), 200);
}

#[test]
fn a_call_times_out_when_its_answer_takes_too_long() {
    let host = Host::new();
    let clock = host.clone();
    host.upstream("slow", move |_| {
        clock.advance(Duration::from_secs(3));
        Ok(Reply::new(StatusCode::OK))
    });
    let outcome = run(&host, Request::get("/"), |_| {
        Upstream::named("slow").send(Call::get("/").with_timeout(Duration::from_secs(2))).map(drop)
    });
    assert_eq!(outcome.status(), 504);
}

fn host_with_slow_upstream(latency: Duration) -> Host {
    let host = Host::new();
    let clock = host.clone();
    host.upstream("slow", move |_| {
        clock.advance(latency);
        Ok(Reply::new(StatusCode::SERVICE_UNAVAILABLE))
    });
    host
}

#[test]
fn a_hook_that_retries_for_ever_is_stopped_at_its_time_limit() {
    let host = host_with_slow_upstream(Duration::from_secs(3));
    let outcome = run(&host, Request::get("/"), |_| {
        while !Upstream::named("slow").send(Call::get("/")).is_ok_and(|it| it.status() == 200) {}
        Ok(())
    });
    assert_eq!((outcome.status().as_u16(), host.calls("slow").len()), (504, 4));
    assert!(outcome.error().unwrap().to_string().contains("limits.time"));
}

#[test]
fn a_calls_own_timeout_keeps_its_hook_within_the_time_limit() {
    let host = host_with_slow_upstream(Duration::from_secs(60));
    let hook: Hook = |_| {
        let call = Call::get("/").with_timeout(Duration::from_secs(2));
        assert_eq!(Upstream::named("slow").send(call).unwrap_err().kind(), ErrorKind::TimedOut);
        Ok(())
    };
    assert_eq!(run(&host, Request::get("/"), hook).status(), 200);
    assert_eq!(run(host.limit_time(Duration::from_secs(1)), Request::get("/"), hook).status(), 504);
}

#[test]
fn the_filter_reads_the_hosts_clock() {
    let host = Host::new();
    let outcome = run(host.advance(Duration::from_secs(5)), Request::get("/"), |exchange| {
        let now = gatewright_sdk::now().duration_since(std::time::UNIX_EPOCH)?;
        exchange.set_attribute("now", &now.as_secs().to_string())
    });
    assert_eq!(outcome.attribute("now"), Some("1893456005"));
}

#[test]
fn a_client_that_leaves_gets_only_the_chunks_it_waited_for() {
    let request = Request::get("/").answered_in_chunks(["a", "b", "c"]).abandoned_after(2);
    let outcome = run(&Host::new(), request, |exchange| exchange.response().stream_body(""));
    assert_eq!(outcome.chunks(), [b"aa", b"bb"]);
    assert_eq!(outcome.error(), None);
}

#[test]
fn the_log_is_bounded_for_each_hook_call() {
    let host = Host::new();
    for _ in 0..2 {
        run(&host, Request::get("/"), |_| {
            (0..40).for_each(|_| log::warn(&"€".repeat(2000), &[]));
            Ok(())
        });
    }
    assert_eq!(host.logs().len(), 64);
    assert_eq!(host.logs()[0].message.len(), 4095);
}

#[test]
fn metrics_with_bad_names_or_past_the_bound_are_dropped() {
    let host = Host::new();
    run(&host, Request::get("/"), |_| {
        metrics::count("Bad-Name", &[], 1);
        metrics::observe("size", &[("b", "2"), ("a", "1")], 0.5);
        (0..1001).for_each(|n| metrics::count("hits", &[("n", &n.to_string())], 2));
        Ok(())
    });
    assert_eq!(host.counter("Bad-Name", &[]), 0);
    assert_eq!(host.observations("size", &[("a", "1"), ("b", "2")]), [0.5]);
    assert_eq!(host.counter("hits", &[("n", "998")]), 2);
    assert_eq!(host.counter("hits", &[("n", "999")]), 0);
}

#[test]
fn an_api_key_is_found_under_its_hash_in_a_granted_store() {
    const HASH_OF_ABC: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    let host = Host::new();
    host.set_stored("api-keys", HASH_OF_ABC, r#"{"name":"shop","status":"revoked","burst":2}"#);
    let finding: Hook = |_| {
        let key = ApiKey::find("abc")?.context("not found")?;
        assert_eq!((key.status(), key.is_active()), ("revoked", false));
        assert_eq!((&*key.name, key.services, key.burst), ("shop", None, Some(2)));
        assert_eq!(ApiKey::find(HASH_OF_ABC)?, None);
        Ok(())
    };

    assert_eq!(run(&host, Request::get("/"), finding).status(), 500);
    assert_eq!(run(host.allow_read("api-keys"), Request::get("/"), finding).status(), 200);
}

#[test]
fn a_test_can_store_an_api_key_and_a_filter_cannot() {
    let host = Host::new();
    host.api_key("abc", json!({ "name": "shop", "status": "active" })).allow_write("api-keys");
    let finding: Hook = |_| {
        assert!(ApiKey::find("abc")?.context("not found")?.is_active());
        let refusal = Store::named("api-keys").delete("any").unwrap_err();
        assert!(refusal.to_string().contains("can only be read"));
        Ok(())
    };

    assert_eq!(run(&host, Request::get("/"), finding).status(), 200);
}

#[test]
fn a_websocket_has_no_body_to_stream_or_set() {
    let hooks: [Hook; 3] = [
        |exchange| exchange.request().stream_body(""),
        |exchange| exchange.response().stream_body(""),
        |exchange| exchange.request().set_body("text"),
    ];
    for hook in hooks {
        let handshake = Request::get("/").with_header("Connection", "keep-alive, Upgrade");
        let refused =
            run(&Host::new(), handshake.clone().with_header("Upgrade", "websocket"), hook);
        assert_eq!(refused.error().map(Error::kind), Some(ErrorKind::Invalid));
        assert!(run(&Host::new(), handshake.with_header("Upgrade", "h2c"), hook).was_forwarded());
    }
}
