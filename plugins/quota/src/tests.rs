use std::time::{Duration, SystemTime};

use gatewright_sdk::testing::{Host, Request, json};

use crate::Quota;

fn host_at(time: &str) -> Host {
    let (host, time) = (Host::new(), SystemTime::from(time.parse::<jiff::Timestamp>().unwrap()));
    host.advance(time.duration_since(host.now()).unwrap());
    host
}

#[test]
fn a_period_ends_at_midnight_in_its_zone() {
    for (limit, zone, now, hours_left) in [
        ("1/day", "UTC", "2036-03-30T00:00:00Z", 24),
        // The clocks go forward in this night.
        ("1/day", "Europe/Berlin", "2036-03-29T23:00:00Z", 23),
        ("1 / Month", "america/new_york", "2036-02-28T05:00:00Z", 48),
        ("1/month", "Asia/Tokyo", "2036-12-31T14:00:00Z", 1),
    ] {
        let host = host_at(now);
        let filter = host.configure::<Quota>(json!({ "limit": limit, "zone": zone })).unwrap();
        let (first, seconds) = (filter.run(Request::get("/")), hours_left * 3600);
        assert_eq!(first.response().header("x-quota-reset"), Some(&*seconds.to_string()), "{zone}");
        host.advance(Duration::from_secs(seconds - 1));
        assert_eq!(filter.run(Request::get("/")).response().header("retry-after"), Some("1"));
        host.advance(Duration::from_secs(1));
        assert_eq!(filter.run(Request::get("/")).status(), 200);
    }
}

#[test]
fn a_plan_replaces_the_limit_only_where_the_consumer_is_counted() {
    let passing = |settings| {
        let filter = Host::new().configure::<Quota>(settings).unwrap();
        let request = || {
            Request::get("/")
                .with_attribute("consumer", "a")
                .with_attribute("consumer.quota", "3/day")
        };
        (0..9).filter(|_| filter.run(request()).was_forwarded()).count()
    };
    assert_eq!(passing(json!({})), 3);
    assert_eq!(passing(json!({ "limit": "1/day" })), 3);
    assert_eq!(passing(json!({ "limit": "1/day", "key": "ip" })), 1);
    assert_eq!(passing(json!({ "limit": "5/day", "consumer-quota": false })), 5);
}

#[test]
fn a_full_store_closes_and_an_unknown_zone_is_refused() {
    let host = Host::new();
    host.limit_store(0);
    let filter = host.configure::<Quota>(json!({ "limit": "1/day" })).unwrap();
    assert_eq!(filter.run(Request::get("/")).status(), 503);
    let refusal = host.configure::<Quota>(json!({ "limit": "1/day", "zone": "Mars" })).unwrap_err();
    assert!(refusal.to_string().starts_with("zone: "));
}

#[test]
fn the_bundled_schema_describes_the_settings() {
    gatewright_sdk::settings::assert_schema::<crate::Settings>(
        "../../host/bundled/quota.schema.json",
    );
}
