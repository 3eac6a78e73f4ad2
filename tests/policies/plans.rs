use serde_json::{Value, json};

use super::refusal;
use crate::admin::{ADMIN, Admin};
use crate::support::{Backend, Gateway, Redis, assert_contains, eventually, guest, route};

const LIMITED: &str = "{ use = 'api-key' }, { use = 'rate-limit', rate = '1000/s' }, { use = 'quota', limit = '1/month' }";

fn config(backend: &Backend, plans: &str) -> String {
    format!("{ADMIN}\n{plans}\n{}{}", route("a", backend, LIMITED), route("b", backend, LIMITED))
}

fn create(gateway: &Gateway, arguments: &[&str]) -> String {
    let key = gateway.folder.run(&[&["key", "create"], arguments].concat()).assert_code(0).stdout;
    let call = || gateway.get("/a").header("apikey", key.trim()).header("x-probe", "1").send();
    eventually("the key is known", || call().status() != 401);
    key.trim().into()
}

fn usage(gateway: &Gateway) -> Value {
    let printed = gateway.folder.run(&["usage", "--json"]).assert_code(0).stdout;
    serde_json::from_str::<Value>(&printed).unwrap()["consumers"].take()
}

#[test]
fn a_plan_holds_across_routes_and_changes_for_all_its_keys() {
    let backend = Backend::echo();
    let gateway =
        Gateway::start(config(&backend, "[plans.free]\nrate = '100/s'\nquota = '3/month'"));
    let [ada, bob] = ["ada", "bob"].map(|name| create(&gateway, &[name, "--plan", "free"]));
    let planless = create(&gateway, &["eve"]);
    let call = |path, key: &str| gateway.get(path).header("apikey", key).send();
    let passed = call("/b", &ada).assert_status(200);
    assert_eq!(passed.header("x-quota-remaining"), Some("1"));
    assert_eq!(passed.header("x-ratelimit-replenish-rate"), Some("100"));
    call("/a", &ada).assert_status(200);
    call("/b", &ada).assert_status(429);
    call("/a", &planless).assert_status(429);

    gateway.reconfigure(config(&backend, "[plans.free]\nrate = '7/s'\nquota = '10/month'"));
    for (key, remaining) in [(&ada, "6"), (&bob, "8")] {
        let passed = call("/a", key).assert_status(200);
        assert_eq!(passed.header("x-quota-remaining"), Some(remaining));
        assert_eq!(passed.header("x-ratelimit-replenish-rate"), Some("7"));
    }

    gateway.reconfigure(config(&backend, "[plans.gold]\nquota = 'unlimited'"));
    call("/a", &ada).assert_status(503);
    gateway.log.wait_for_text("names [plans.free]");
    gateway.folder.run(&["key", "update", "ada", "--plan", "gold"]).assert_code(0);
    eventually("the new plan holds", || call("/a", &ada).status() == 200);
    assert_eq!(call("/a", &ada).assert_status(200).header("x-quota-limit"), None);
}

#[test]
fn a_limit_that_no_filter_would_enforce_is_an_error() {
    let with = |plan: &str, filters| {
        format!("[plans.free]\n{plan}\n{}", route("a", "http://127.0.0.1:1", filters))
    };
    for (plan, filters, cause) in [
        ("rate = '1/s'", "{ use = 'api-key' }", "no filter would enforce this rate"),
        ("rate = '1/s'", "{ use = 'rate-limit', rate = '1/s' }, { use = 'api-key' }", "this rate"),
        (
            "quota = '1/day'",
            "{ use = 'api-key' }, { use = 'quota', limit = '1/day', key = 'ip' }",
            "this quota",
        ),
        ("quota = '1/week'", LIMITED, "per day or month"),
        ("", LIMITED, "the plan limits nothing"),
    ] {
        assert_contains(refusal(with(plan, filters)), cause);
    }
    let config = with("quota = '1/day'", "{ use = 'api-key' }, { use = 'quota' }");
    let gateway = Gateway::start(format!("{ADMIN}\n{config}"));
    let said = |flag, value| {
        gateway.folder.run(&["key", "create", "k", flag, value]).assert_code(1).stderr
    };
    assert_contains(said("--rate", "5/s"), "no filter would enforce it");
    assert_contains(said("--plan", "fre"), "the plans are: free");
    let posting = Admin::of(&gateway)
        .request("POST", "/api/v1/keys")
        .header("content-type", "application/json");
    posting.body(json!({ "name": "k", "plan": "gold" }).to_string()).send().assert_status(400);
}

#[test]
fn usage_is_by_consumer_and_month_and_outlives_the_gateway() {
    let backend = Backend::echo();
    let mut gateway = Gateway::start(config(&backend, ""));
    let key = create(&gateway, &["ada"]);
    gateway.get("/a").header("apikey", &key).send().assert_status(429);
    create(&gateway, &["bob"]);
    let expected = json!([
        { "consumer": "ada", "requests": 1, "refused": 1 },
        { "consumer": "bob", "requests": 1, "refused": 0 },
    ]);
    let admin = Admin::of(&gateway);
    let page = |query| {
        admin.request("GET", &format!("/api/v1/usage{query}")).send().assert_status(200).json()
    };
    eventually("it is counted", || page("")["consumers"] == expected);
    assert_eq!(page("?limit=1")["next"], "ada");
    assert_eq!(page("?after=ada")["consumers"][0], expected[1]);
    assert_eq!(page("?month=2001-01")["consumers"], json!([]));
    gateway.stop();
    assert_eq!(usage(&gateway), expected);
    assert_contains(
        gateway.folder.run(&["usage", "--month", "01-2030"]).assert_code(2).stderr,
        "such as 2030-01",
    );
}

#[test]
fn gateways_on_one_redis_add_to_one_usage_whose_csv_holds_no_formula() {
    let (redis, backend) = (Redis::new(), Backend::echo());
    let keys =
        "{ use = 'api-key', keys = [{ name = '=SUM(1,2);@x', key = 'the-key-of-ada-000' }] }";
    let gateways = [(); 2].map(|()| Gateway::start(redis.table() + &route("a", &backend, keys)));
    for gateway in &gateways {
        gateway.get("/a").header("apikey", "the-key-of-ada-000").send().assert_status(200);
    }
    eventually("both are counted", || usage(&gateways[0])[0]["requests"] == 2);
    let csv = gateways[1].folder.run(&["usage", "--csv"]).assert_code(0).stdout;
    assert!(
        csv.starts_with("consumer,month,requests,refused\n\"'=SUM(1,2);'@x\",")
            && csv.ends_with(",2,0\n"),
        "{csv}"
    );
}

#[test]
fn a_plugin_that_looks_up_two_keys_gives_the_plan_of_the_one_that_it_names() {
    let backend = Backend::echo();
    let probed = route("probed", &backend, "{ use = 'probe' }");
    let plans = "[plans.free]\nquota = '3/month'\n[plans.gold]\nquota = 'unlimited'";
    let grants = "allow = { read = 'api-keys', identity = true }\nlimits.cpu = '30s'";
    let builder = Gateway::builder().plugin("probe", guest("probe"), grants);
    let gateway = builder.start(config(&backend, plans) + &probed);
    let ada = create(&gateway, &["ada", "--plan", "free"]);
    let bob = create(&gateway, &["bob", "--plan", "gold"]);

    let steps = format!("find-key {ada}; find-key {bob}; set-attribute consumer ada");
    let call = gateway.get("/probed").probe("request", &steps);
    let answer = call.probe("response", "attribute consumer.plan").send();

    assert_eq!(answer.results().last(), Some(&"free"));
}
