use std::net::IpAddr;
use std::time::Duration;

use gatewright_sdk::testing::{Configured, Host, Request, Value, json};

use crate::RateLimit;

fn load(host: &Host, settings: Value) -> Configured<RateLimit> {
    host.configure(settings).unwrap()
}

fn get() -> Request {
    Request::get("/")
}

fn from(address: &str) -> Request {
    get().with_client_ip(address.parse::<IpAddr>().unwrap())
}

fn share_a_bucket(key: Value, first: Request, second: Request) -> bool {
    let filter = load(&Host::new(), json!({ "rate": "1/h", "key": key }));
    assert_eq!(filter.run(first).status(), 200);
    filter.run(second).status() == 429
}

#[test]
fn a_burst_passes_and_then_the_rate_holds() {
    let host = Host::new();
    let filter = load(&host, json!({ "rate": "5/s", "burst": 10 }));
    let passing = || (0..20).filter(|_| filter.run(get()).was_forwarded()).count();
    assert_eq!(passing(), 10);
    host.advance(Duration::from_secs(1));
    assert_eq!(passing(), 5);
}

#[test]
fn every_answer_has_the_headers_and_a_refusal_says_when_to_retry() {
    let host = Host::new();
    let filter = load(&host, json!({ "rate": "1/10s", "burst": "3", "cost": 2 }));
    let passed = filter.run(get());
    host.advance(Duration::from_millis(500));
    let refused = filter.run(get());
    for answer in [passed.response(), refused.response()] {
        assert_eq!(answer.header("x-ratelimit-remaining"), Some("1"));
        assert_eq!(answer.header("x-ratelimit-replenish-rate"), Some("0.1"));
        assert_eq!(answer.header("x-ratelimit-burst-capacity"), Some("3"));
        assert_eq!(answer.header("x-ratelimit-requested-tokens"), Some("2"));
    }
    assert_eq!(passed.response().header("retry-after"), None);
    assert_eq!(refused.status(), 429);
    assert_eq!(refused.response().header("retry-after"), Some("10"));
    assert_eq!(refused.response().json::<Value>().unwrap()["title"], "Too Many Requests");
}

#[test]
fn burst_defaults_to_the_number_in_the_rate() {
    let cases = [
        ("100/s", "100", "100"),
        ("100/m", "100", "1.666667"),
        ("3 / 250ms", "3", "12"),
        ("1/d", "1", "0.000012"),
    ];
    for (rate, burst, per_second) in cases {
        let outcome = load(&Host::new(), json!({ "rate": rate })).run(get());
        assert_eq!(outcome.response().header("x-ratelimit-burst-capacity"), Some(burst));
        assert_eq!(outcome.response().header("x-ratelimit-replenish-rate"), Some(per_second));
    }
}

#[test]
fn by_default_the_consumer_counts_then_the_subject_then_the_address() {
    let shares = |first, second| share_a_bucket(Value::Null, first, second);
    let consumer = |request: Request| request.with_attribute("consumer", "a");
    let subject = |name| get().with_attribute("subject", name);
    assert!(shares(consumer(subject("x")), consumer(subject("y"))));
    assert!(shares(subject("x"), subject("x").with_client_ip([10, 0, 0, 2])));
    assert!(!shares(subject("x"), subject("y")));
    assert!(!shares(consumer(get()), subject("a")));
    assert!(!shares(from("10.0.0.1"), from("10.0.0.2")));
}

#[test]
fn ipv6_clients_count_by_their_network_and_mapped_ones_as_ipv4() {
    let shares = |first, second| share_a_bucket(json!("ip"), from(first), from(second));
    assert!(shares("2001:db8:0:1::1", "2001:db8:0:1:ffff::2"));
    assert!(!shares("2001:db8:0:1::1", "2001:db8:0:2::1"));
    assert!(shares("::ffff:10.0.0.1", "10.0.0.1"));
    assert!(!shares("::ffff:10.0.0.1", "::ffff:10.0.0.2"));
}

#[test]
fn long_values_keep_their_own_buckets() {
    let long = |end: &str| format!("{}{end}", "x".repeat(8000));
    let header = |end| get().with_header("x-tenant", long(end));
    assert!(share_a_bucket(json!("header:X-Tenant"), header("a"), header("a")));
    assert!(!share_a_bucket(json!("header:X-Tenant"), header("a"), header("b")));
    let subject = |end| get().with_attribute("subject", &long(end));
    assert!(share_a_bucket(json!("subject"), subject("a"), subject("a")));
    assert!(!share_a_bucket(json!("subject"), subject("a"), subject("b")));
}

#[test]
fn callers_without_any_of_the_keys_share_one_bucket() {
    let key = json!(["consumer", "header:X-Tenant"]);
    assert!(share_a_bucket(key, from("10.0.0.1"), from("10.0.0.2").with_header("x-tenant", "")));
}

#[test]
fn buckets_are_per_route_and_rate_and_outlive_the_filter() {
    let host = Host::new();
    let status =
        |rate, route| load(&host, json!({ "rate": rate })).run(get().with_route(route)).status();
    assert_eq!(status("1/h", "a"), 200);
    assert_eq!(status("1/h", "b"), 200);
    assert_eq!(status("1/d", "a"), 200);
    assert_eq!(status("1/h", "a"), 429);
}

#[test]
fn routes_that_name_one_bucket_share_it() {
    let host = Host::new();
    let status = |bucket, route| {
        let settings = json!({ "rate": "1/h", "bucket": bucket, "key": "route" });
        load(&host, settings).run(get().with_route(route)).status()
    };
    assert_eq!(status("search", "a"), 200);
    assert_eq!(status("search", "b"), 429);
    assert_eq!(status("export", "b"), 200);
}

#[test]
fn mistaken_settings_are_refused_at_their_place() {
    let refusal = |settings| Host::new().configure::<RateLimit>(settings).unwrap_err().to_string();
    assert_eq!(refusal(json!({})), "the setting `rate` is missing; add it");
    for rate in [json!(5), json!("5"), json!("0/s"), json!("5/0s"), json!("0.5/s"), json!("5/week")]
    {
        assert!(refusal(json!({ "rate": rate })).starts_with("rate: expected a whole number"));
    }
    let cases = [
        ("burst", json!(0), "burst: "),
        ("burst", json!(-1), "burst: "),
        ("cost", json!(0), "cost: "),
        ("cost", json!(6), "cost: no request could pass; lower it, or raise `burst` from 5"),
        ("key", json!([]), "key: "),
        ("key", json!(["ip", "user"]), "key[1]: expected `consumer`"),
        ("key", json!("header:"), "key: expected a header name"),
        ("bucket", json!(""), "bucket: "),
    ];
    for (key, value, start) in cases {
        let error = refusal(json!({ "rate": "5/s", key: value }));
        assert!(error.starts_with(start), "{error}");
    }
}

#[test]
fn a_consumers_own_rate_holds_only_where_the_consumer_is_counted() {
    let own = || get().with_attribute("consumer", "a").with_attribute("consumer.rate", "3/h");
    let passing = |settings: Value, request: &dyn Fn() -> Request| {
        let filter = load(&Host::new(), settings);
        (0..10).filter(|_| filter.run(request()).was_forwarded()).count()
    };
    assert_eq!(passing(json!({ "rate": "1/h" }), &own), 3);
    assert_eq!(passing(json!({ "rate": "9/h" }), &own), 3);
    assert_eq!(passing(json!({ "rate": "9/h", "cost": 4 }), &own), 1);
    assert_eq!(passing(json!({ "rate": "1/h", "key": "route" }), &own), 1);
    assert_eq!(passing(json!({ "rate": "1/h", "consumer-rate": false }), &own), 1);
    let with = |name, value| move || own().with_attribute(name, value);
    assert_eq!(passing(json!({ "rate": "1/h" }), &with("consumer.burst", "5")), 5);
    assert_eq!(passing(json!({ "rate": "1/h" }), &with("consumer.rate", "fast")), 0);
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<crate::Settings>(
        "../../host/bundled/rate-limit.schema.json",
    );
}
