//! A filter that misbehaves costs only its own request.

use serde_json::Value;

use crate::support::*;

/// One worker. `/bad` runs `misbehaving`, and `/good` a well-behaved plugin.
struct Sandbox {
    gateway: Gateway,
    backend: Backend,
    /// A server of the test's own that no plugin is granted.
    forbidden: Backend,
}

impl Sandbox {
    fn new(limits: &str) -> Self {
        Self::built(Gateway::builder(), limits, "")
    }

    fn built(builder: Builder, limits: &str, settings: &str) -> Self {
        let (backend, forbidden) = (Backend::saying("ok"), Backend::echo());
        let bad = format!(
            r#"{{ use = "misbehaving", address = "{}", {settings} }}"#,
            forbidden.address()
        );
        let config = [
            format!("[upstreams.forbidden]\nendpoints = \"{forbidden}\"\n"),
            route("bad", &backend, &bad),
            route("good", &backend, r#"{ use = "probe" }"#),
        ];
        let builder = builder.workers(1).guest("misbehaving", limits).guest("probe", "");
        Self { gateway: builder.start(config.concat()), backend, forbidden }
    }

    fn call(&self, deed: &str, hook: &str) -> Call {
        self.gateway.get("/bad").header("x-misbehave", deed).header("x-misbehave-in", hook)
    }

    /// Checks that the deed fails its request and not the next one, and gives its log line.
    #[track_caller]
    fn assert_contained(&self, deed: &str, hook: &str, status: u16) -> Value {
        let mut client = self.gateway.connect();
        let answer = self.call(deed, hook).send_on(&mut client);
        assert_eq!(answer.status(), status, "{deed} in {hook}: {answer:?}");
        let line =
            self.gateway.log.wait_for_request("filter failed", &answer.assert_problem(status));
        assert_eq!([&line["plugin"], &line["route"]], ["misbehaving", "bad"]);
        assert_eq!(line["hook"], format!("on-{hook}"));
        assert_eq!(self.gateway.get("/bad").send_on(&mut client).text(), "ok", "after {deed}");
        line
    }

    #[track_caller]
    fn assert_fails_with(&self, deed: &str, status: u16, cause: &str) {
        for hook in ["request", "response"] {
            assert_contains(self.assert_contained(deed, hook, status).to_string(), cause);
        }
    }
}

#[test]
fn an_endless_loop_meets_the_default_cpu_limit() {
    let backend = Backend::echo();
    let builder = Gateway::builder().plugin("misbehaving", guest("misbehaving"), "");
    let gateway = builder.start(route("api", &backend, r#"{ use = "misbehaving", do = "spin" }"#));

    let id = gateway.get("/api").send().assert_problem(500);

    let line = gateway.log.wait_for_request("filter failed", &id);
    assert_contains(line["cause"].to_string(), "50ms of CPU time (limits.cpu)");
    assert_eq!(backend.count(), 0);
}

#[test]
fn a_loop_is_stopped_whether_or_not_it_calls_the_host() {
    let sandbox = Sandbox::new(r#"limits.cpu = "50ms""#);

    sandbox.assert_fails_with("spin", 500, "limits.cpu");
    sandbox.assert_fails_with("spin-on-host", 500, "limits.cpu");
}

#[test]
fn misbehaviour_in_configure_refuses_the_configuration() {
    for (deed, cause) in [
        // On a busy machine the time limit comes before the CPU limit.
        ("spin", "(limits."),
        ("panic", "the filter lost its nerve"),
        ("hog-memory", "limits.memory"),
    ] {
        let filter = format!(r#"{{ use = "misbehaving", do = "{deed}", in = "configure" }}"#);
        let builder = Gateway::builder().plugin("misbehaving", guest("misbehaving"), "");

        let outcome = builder.write(route("api", Port::reserve(), &filter)).run(&["run"]);

        let stderr = outcome.assert_code(1).stderr;
        assert!(stderr.starts_with("gateway.toml:"), "{stderr}");
        assert_contains(stderr, cause);
    }
}

#[test]
fn another_route_on_the_same_worker_answers_while_a_filter_spins() {
    let sandbox = Sandbox::new("limits.cpu = \"1h\"\nlimits.time = \"1h\"");
    let announcing =
        r#"{ use = "probe", request = "log info spinning" }, { use = "misbehaving", do = "spin" }"#;
    let good = route("good", &sandbox.backend, r#"{ use = "probe" }"#);
    sandbox.gateway.reconfigure(good + &route("spin", &sandbox.backend, announcing));
    let _spinners = [(); 8].map(|()| sandbox.gateway.get("/spin").open());
    sandbox.gateway.log.wait_for_count("spinning", 8);

    for _ in 0..20 {
        sandbox.gateway.get("/good").send().assert_status(200);
    }

    assert!(sandbox.gateway.log.lines("filter failed").is_empty(), "the spinners have stopped");
}

#[test]
fn a_filter_that_spins_on_every_request_fails_no_request_of_another_route() {
    let sandbox = Sandbox::new(r#"limits.cpu = "50ms""#);
    let spinning = Load::start(&sandbox.call("spin", "request"), 4);

    eventually("each spinner has been stopped twice", || {
        sandbox.gateway.get("/good").send().assert_status(200);
        spinning.answered() >= 8
    });

    assert!(spinning.stop().iter().all(|answer| answer.status() == 500));
}

#[test]
fn a_panic_is_logged_with_its_message_place_and_backtrace() {
    let sandbox = Sandbox::new("");
    let source =
        std::fs::read_to_string(repository("tests/guests/misbehaving/src/deeds.rs")).unwrap();
    let row =
        source.lines().position(|line| line.contains("the filter lost its nerve")).unwrap() + 1;

    let line = sandbox.assert_contained("panic", "request", 500);

    assert_eq!([&line["level"], &line["cause"]], ["error", "panic: the filter lost its nerve"]);
    assert!(line["file"].as_str().unwrap().ends_with("src/deeds.rs"), "{line}");
    assert_eq!(line["line"], row);
    assert_eq!(line["backtrace"][0], "misbehaving::deeds::lose_nerve", "{line}");
    assert_contains(line["backtrace"].to_string(), "commit");
    assert!(!sandbox.call("panic", "request").send().mentions("nerve"));
}

#[test]
fn a_stack_overflow_or_an_exit_ends_only_the_instance() {
    let sandbox = Sandbox::new("");

    sandbox.assert_fails_with("overflow-stack", 500, "recurse");
    sandbox.assert_fails_with("exit", 500, "exit");
}

#[test]
fn memory_is_limited_for_each_instance() {
    Sandbox::new("").assert_fails_with("hog-memory", 500, "limits.memory");

    let hog_16_mib = |limit| Sandbox::built(Gateway::builder(), limit, "amount = 16");
    hog_16_mib("").call("hog-memory", "request").send().assert_status(200);
    hog_16_mib(r#"limits.memory = "8MiB""#).assert_fails_with("hog-memory", 500, "limits.memory");
}

#[test]
fn memory_is_limited_for_all_instances_together() {
    let builder = Gateway::builder().server(r#"limits.plugin-memory = "24MiB""#);
    let sandbox = Sandbox::built(builder, "", "amount = 32");

    let answer = sandbox.call("hog-memory", "request").send();

    assert!(answer.status() >= 500, "{answer:?}");
    sandbox.gateway.log.wait_for_text("server.limits.plugin-memory");
    sandbox.gateway.get("/good").send().assert_status(200);
}

#[test]
fn a_flood_of_log_lines_is_cut_short() {
    let mut sandbox = Sandbox::new("");

    for deed in ["flood-log", "flood-stdout", "flood-metrics"] {
        sandbox.call(deed, "request").send().assert_status(200);
    }

    sandbox.gateway.stop();
    let log = sandbox.gateway.log.text();
    assert!((2..=64).contains(&log.matches(r#""flood "#).count()), "{}", log.len());
    assert!(log.lines().all(|line| line.len() < 8192 && line.parse::<Value>().is_ok()));
}

#[test]
fn headers_attributes_handles_and_random_bytes_are_bounded() {
    let sandbox = Sandbox::new("");

    for (deed, status) in [
        ("flood-headers", 413),
        ("flood-attributes", 413),
        ("flood-handles", 500),
        ("huge-random", 500),
    ] {
        sandbox.assert_contained(deed, "request", status);
    }
    sandbox.assert_contained("flood-headers", "response", 502);
}

#[test]
fn a_line_break_cannot_enter_a_header() {
    let sandbox = Sandbox::new("");

    sandbox.assert_fails_with("break-header", 500, "line break");
    sandbox.assert_fails_with("break-reply", 500, "line break");

    assert!(!sandbox.backend.requests().iter().any(|request| request.mentions("x-injected")));
}

#[test]
fn files_sockets_and_the_environment_are_out_of_reach() {
    let sandbox = Sandbox::new("");

    sandbox.assert_fails_with("open-file", 500, "open-file");
    sandbox.assert_fails_with("connect", 500, "connect");
    sandbox.assert_fails_with("read-env", 500, "the environment is empty");

    assert_eq!(sandbox.forbidden.connections(), 0);
}

#[test]
fn what_is_not_granted_is_denied_and_the_log_names_the_grant() {
    let sandbox = Sandbox::new("");

    for (deed, grant) in [
        ("call-upstream", r#"allow.upstreams = ["forbidden"]"#),
        ("choose-upstream", r#"allow.upstreams = ["forbidden"]"#),
        ("read-store", r#"allow.read = ["forbidden"]"#),
        ("claim-subject", "allow.identity = true"),
        ("claim-consumer", "allow.identity = true"),
        ("set-reserved", "allow.identity = true"),
        ("reserve-header", "only in `configure`"),
    ] {
        let line = sandbox.assert_contained(deed, "request", 500);
        assert_contains(line["cause"].as_str().unwrap(), grant);
    }

    assert_eq!(sandbox.forbidden.connections(), 0);
}

#[test]
fn a_returned_error_picks_the_status() {
    let sandbox = Sandbox::new("");

    for (kind, status) in [
        ("invalid", 500),
        ("denied", 500),
        ("other", 500),
        ("unavailable", 503),
        ("timed-out", 504),
    ] {
        sandbox.assert_fails_with(&format!("fail-{kind}"), status, "failing on purpose");
    }
    sandbox.assert_contained("fail-too-large", "request", 413);
    sandbox.assert_contained("fail-too-large", "response", 502);
}

#[test]
fn waiting_counts_against_the_time_limit_and_not_the_cpu_limit() {
    let napping = Sandbox::built(Gateway::builder(), r#"limits.cpu = "50ms""#, "amount = 150");
    napping.call("sleep", "request").send().assert_status(200);

    let sleeping = Sandbox::new(r#"limits.time = "1s""#);
    let line = sleeping.assert_contained("sleep", "request", 504);
    assert_contains(line["cause"].to_string(), "limits.time");
}

#[test]
fn a_failure_in_on_complete_is_only_logged() {
    let sandbox = Sandbox::new(r#"limits.cpu = "50ms""#);

    for deed in ["panic", "spin"] {
        let line = sandbox.gateway.logs_after("filter failed", || {
            assert_eq!(sandbox.call(deed, "complete").send().assert_status(200).text(), "ok");
        });
        assert_eq!(line["hook"], "on-complete");
    }
}

#[test]
fn a_call_that_waits_gets_503_until_a_place_is_free() {
    let (backend, slow) = (Backend::echo(), RawBackend::new());
    let routes = route("api", &backend, r#"{ use = "probe" }"#);
    let builder = Gateway::builder().workers(1);
    let builder = builder.guest("probe", "allow.upstreams = \"slow\"\nlimits.instances = 1");
    let gateway = builder.start(format!("[upstreams.slow]\nendpoints = \"{slow}\"\n{routes}"));
    let mut holder = gateway.get("/api").probe("request", "send slow GET /").open();
    let mut call = slow.accept_request();

    let id = gateway.get("/api").probe("request", "send slow GET /").send().assert_problem(503);

    assert_contains(
        gateway.log.wait_for_request("filter failed", &id).to_string(),
        "limits.instances",
    );
    // Its `on-complete` does not wait for that place.
    gateway.log.wait_for_request("probe complete", &id);
    call.send(RawBackend::OK);
    holder.read_message().assert_status(200);
    gateway.get("/api").probe("request", "sleep 1").send().assert_status(200);
}

#[test]
fn requests_that_wait_for_their_upstream_hold_no_instance() {
    let backend = RawBackend::new();
    let builder = Gateway::builder().workers(1).guest("probe", "limits.instances = 1");
    let gateway = builder.start(route("api", &backend, r#"{ use = "probe" }"#));

    let waiting = [(); 5].map(|()| (gateway.get("/api").open(), backend.accept_request()));

    for (mut client, mut upstream) in waiting {
        upstream.send(RawBackend::OK);
        client.read_message().assert_status(200);
    }
}
