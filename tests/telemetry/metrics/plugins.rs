//! What plugins and filters cost and do, and their own metrics.

use super::*;

#[test]
fn each_filter_of_a_route_has_its_own_calls_cost_and_refusals() {
    let backend = Backend::echo();
    let filters = "{ use = 'request-size', max = '4B', when = { method = 'POST' } }, \
                   { use = 'probe', id = 'first' }, { use = 'probe', name = 'last' }";
    let (gateway, admin) =
        started(Gateway::builder().guest("probe", ""), route("a", &backend, filters));

    gateway.get("/a").send().assert_status(200);
    gateway.get("/a").probe("request", "reply 403").send().assert_status(403);
    gateway.post("/a").body("too large").send().assert_status(413);

    let filters = &admin.get("/api/v1/routes").json()["routes"][0]["filters"];
    let row = |index: usize| pick(&filters[index], "id kind conditional calls refusals");
    assert_eq!(row(0), json!(["request-size", "native", true, 1, 1]));
    assert_eq!(row(1), json!(["first", "plugin", false, 2, 1]));
    assert_eq!(row(2), json!(["probe", "plugin", false, 1, 0]));
    assert!(filters[0]["cpu_seconds"].is_null() && filters[1]["cpu_seconds"].as_f64() > Some(0.0));

    // Three of `on-request`, two of `on-response` and three of `on-complete`.
    await_value(&admin, "plugin_calls_total{plugin='probe',version='current'}", 8);
    let scrape = Scrape::of(&admin);
    scrape.assert(&[("plugin_refusals_total{plugin='probe',version='current'}", 1)]);
    for name in ["cpu_seconds_total", "memory_bytes", "instances"] {
        assert!(scrape.value(&format!("plugin_{name}{{plugin='probe',version='current'}}")) > 0.0);
    }
    let plugin = &admin.get("/api/v1/plugins").json()["plugins"][0];
    assert_eq!(pick(&plugin["current"], "sha256 bundled"), json!([sha256(guest("probe")), false]));
}

#[test]
fn a_reply_from_on_complete_is_no_refusal() {
    let backend = Backend::echo();
    let filters = "{ use = 'misbehaving', do = 'stop-with-reply', in = 'complete' }, \
                   { use = 'probe' }";
    let builder = Gateway::builder().guest("misbehaving", "").guest("probe", "");
    let (gateway, admin) = started(builder, route("a", &backend, filters));

    gateway.get("/a").send().assert_status(200);

    gateway.log.wait_for("probe complete");
    let filters = &admin.get("/api/v1/routes").json()["routes"][0]["filters"];
    assert_eq!(pick(&filters[0], "calls refusals"), json!([1, 0]));
}

#[test]
fn failures_are_counted_by_cause_and_listed_without_the_plugins_words() {
    let backend = Backend::echo();
    let builder = Gateway::builder()
        .guest("misbehaving", "limits.memory = '8MiB'")
        .plugin("hasty", guest("misbehaving"), "limits.cpu = '100ms'")
        .plugin("sleepy", guest("misbehaving"), "limits.time = '100ms'")
        .guest("probe", "");
    let routes = ["misbehaving", "hasty", "sleepy", "probe"];
    let routes = routes.map(|name| route(name, &backend, &format!("{{ use = '{name}' }}")));
    let (gateway, admin) = started(builder, routes.concat());
    let cases = [
        ("misbehaving", "panic", "trap"),
        ("misbehaving", "fail-other", "error"),
        ("misbehaving", "hog-memory", "memory"),
        ("hasty", "spin", "cpu"),
        ("sleepy", "sleep", "time"),
        ("probe", "", "body"),
    ];

    for (plugin, deed, cause) in cases {
        let call = gateway.post(&format!("/{plugin}")).header("x-misbehave", deed);
        let not_gzip = call.header("Content-Encoding", "gzip").body([0; 200]);
        let answer = not_gzip.probe("request", "!body request").send();
        let series = format!("{{plugin='{plugin}',version='current',cause='{cause}'}}");
        Scrape::of(&admin).assert(&[(&format!("plugin_failures_total{series}"), 1)]);
        let newest = &admin.get("/api/v1/failures").json()["failures"][0];
        let expected = json!([plugin, plugin, "on-request", cause, answer.json()["request_id"]]);
        assert_eq!(pick(newest, "plugin route hook cause request_id"), expected);
    }

    let failures = admin.get("/api/v1/failures");
    assert!(failures.mentions("a panic at") && failures.mentions("limits.cpu"), "{failures:?}");
    assert!(!failures.mentions("its nerve") && !failures.mentions("on purpose"), "{failures:?}");
    assert_eq!(admin.get("/api/v1/routes").json()["routes"][0]["filters"][0]["failures"], 3);
    in_parallel([gateway.get("/misbehaving").header("x-misbehave", "fail-other")], 110);
    assert_eq!(admin.get("/api/v1/failures").json()["failures"].as_array().unwrap().len(), 100);
}

#[test]
fn a_plugins_own_metrics_are_exported_whatever_it_calls_them() {
    let backend = Backend::echo();
    let builder = Gateway::builder().guest("probe", "");
    let (gateway, admin) = started(builder, route("a", &backend, "{ use = 'probe' }"));
    let steps = "count hits 2; count hits_total 3; count hits 1 plugin other; count hits 1 __name__ x; \
                 observe hits 0.2; observe hits 70; observe hits_total 1; observe hits_count 1";

    gateway.get("/a").probe("request", steps).send();

    Scrape::of(&admin).assert(&[
        ("custom_hits_total{plugin='probe'}", 5),
        ("custom_hits_total{plugin='probe',exported_plugin='other'}", 1),
        ("custom_hits_total{plugin='probe',exported___name__='x'}", 1),
        ("custom_hits_bucket{plugin='probe',le='0.5'}", 1),
        ("custom_hits_count{plugin='probe'}", 2),
        ("custom_hits_total_observed_count{plugin='probe'}", 1),
        ("custom_hits_count_observed_count{plugin='probe'}", 1),
    ]);
}

fn with_candidate(candidate: &[u8], terms: &str, backend: &Backend) -> (Gateway, Admin) {
    let lines = format!("candidate = {{ path = 'next.wasm', {terms} }}");
    let builder = Gateway::builder().guest("probe", &lines).file("next.wasm", candidate);
    started(builder, route("a", backend, "{ use = 'probe' }"))
}

#[test]
fn a_shadow_is_shown_beside_the_current_version() {
    let backend = Backend::echo();
    let (gateway, admin) = with_candidate(guest("probe"), "shadow = true, sample = 100", &backend);

    gateway.get("/a").probe("request", "reply 403 no").send();

    await_value(&admin, "plugin_shadow_samples_total{plugin='probe',result='same'}", 1);
    let plugin = &admin.get("/api/v1/plugins").json()["plugins"][0];
    let candidate = pick(&plugin["candidate"], "mode percent calls refusals");
    assert_eq!(candidate, json!(["shadow", 100.0, 0, 0]), "replays are counted apart");
    assert_eq!(plugin["candidate"]["shadow"]["same"], 1);
    assert_eq!(plugin["current"]["refusals"], 1);
}

#[test]
fn a_candidate_that_was_withdrawn_is_shown_so() {
    let backend = Backend::echo();
    let (gateway, admin) = with_candidate(guest("misbehaving"), "share = 100", &backend);

    let call = gateway.get("/a").header("x-misbehave", "fail-other");
    eventually("it is withdrawn", || call.send().status() == 200);

    Scrape::of(&admin).assert(&[("plugin_candidate_withdrawn{plugin='probe'}", 1)]);
    let plugin = &admin.get("/api/v1/plugins").json()["plugins"][0];
    assert_eq!(pick(&plugin["candidate"], "mode withdrawn failures"), json!(["share", true, 5]));
    assert_eq!(plugin["current"]["failures"], 0);
    assert_eq!(admin.get("/api/v1/failures").json()["failures"][0]["candidate"], true);
}
