//! When something runs out, the gateway says so, and is well again once there is enough.

use rustix::process::{Resource, Rlimit, getrlimit, prlimit, setrlimit};

use crate::support::*;

/// Starts the gateway after these lines of `sh`.
fn start_after(script: &str, config: &str) -> Gateway {
    let folder = Gateway::builder().write(config);
    Gateway::spawn(folder.command_after(script, &["run"]), folder)
}

/// Sets a soft limit of the running gateway, or with none lifts it.
fn limit(gateway: &Gateway, resource: Resource, value: Option<u64>) {
    let maximum = getrlimit(resource).maximum;
    prlimit(Some(gateway.pid()), resource, Rlimit { current: value.or(maximum), maximum }).unwrap();
}

#[test]
fn clients_get_503_before_they_use_up_the_descriptors() {
    let backend = Backend::echo();
    let gateway = start_after("ulimit -n 400", &route("a", &backend, ""));
    let mut crowd = Vec::from_iter((0..300).map(|_| gateway.connect()));

    gateway.get("/a").send().assert_status(503);

    assert_contains(gateway.log.wait_for("connections are refused").to_string(), "ulimit");
    gateway.reconfigure(route("b", &backend, ""));
    gateway.get("/b").send_on(&mut crowd[0]).assert_status(200);
    drop(crowd);
    eventually("there is room again", || gateway.get("/b").send().status() == 200);
}

#[test]
fn with_no_descriptor_left_new_clients_wait_and_are_then_served() {
    let backend = Backend::echo();
    let gateway = Gateway::start(route("a", &backend, ""));
    let mut earlier = gateway.connect();
    gateway.get("/elsewhere").send_on(&mut earlier).assert_status(404);
    limit(&gateway, Resource::Nofile, Some(3));

    let mut waiting = gateway.get("/a").open();
    gateway.get("/a").send_on(&mut earlier).assert_problem(502);

    for message in ["connections are refused", "request failed"] {
        assert_contains(gateway.log.wait_for(message).to_string(), "Too many open files");
    }
    limit(&gateway, Resource::Nofile, None);
    waiting.read_message().assert_status(200);
}

#[test]
fn when_no_file_can_grow_nothing_is_promised_and_nothing_is_lost() {
    let (port, backend) = (Port::reserve(), Backend::echo());
    let outbox = "fallback = { outbox = true }\n[outbox]\nbackoff = '10ms'\nmax-backoff = '50ms'";
    let config = format!("{}{}{outbox}", route("a", &backend, ""), route("pay", &port, ""));
    // With the signal ignored, a write past the limit fails as one to a full disk does.
    let gateway = start_after("trap '' XFSZ", &config);
    let pay = |text: &str| gateway.post("/pay").body(text).send();
    pay("before").assert_status(202);

    limit(&gateway, Resource::Fsize, Some(0));
    pay("during").assert_problem(503);
    gateway.get("/a").send().assert_status(200);

    limit(&gateway, Resource::Fsize, None);
    pay("after").assert_status(202);
    let payments = Backend::answering_at(port.address(), None, |_| response(200, &[], ""));
    let has = |text: &str| payments.requests().iter().any(|request| request.text() == text);
    eventually("both are delivered", || has("before") && has("after"));
    assert!(!has("during"));
}

#[test]
fn a_log_on_a_full_disk_stops_no_request() {
    let (port, backend) = (Port::reserve(), Backend::echo());
    let builder = Gateway::builder().listener(&format!("address = '{}'", port.address()));
    let folder = builder.write(route("a", &backend, "{ use = 'logging' }"));
    let process = folder.command_after("exec >/dev/full", &["run"]).spawn().unwrap();
    let _running = scopeguard::guard(process, |mut process| {
        process.kill().and_then(|()| process.wait()).unwrap();
    });
    eventually("it listens", || std::net::TcpStream::connect(port.address()).is_ok());

    for answer in in_parallel([Call::new(port.address(), "GET", "/a")], 200) {
        answer.assert_status(200);
    }
}

#[test]
fn thousands_of_stalled_clients_hold_no_one_up_and_are_sent_away() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let backend = Backend::echo();
    let gateway =
        Gateway::builder().server("timeouts.headers = '10s'").start(route("a", &backend, ""));
    let before = Footprint::of(&gateway).descriptors;
    let stalled = Vec::from_iter((0..3000).map(|_| {
        let mut wire = gateway.connect();
        wire.send("GET /a HTTP/1.1\r\nHost: app.test\r\nX-Slow: ");
        wire
    }));

    gateway.get("/a").send().assert_status(200);

    for mut wire in stalled {
        wire.read_message().assert_status(408);
    }
    eventually("they are closed", || Footprint::of(&gateway).descriptors < before + 10);
    assert_eq!(backend.count(), 1);
}

#[test]
fn what_a_filter_has_no_capacity_for_is_shed_with_503() {
    let backend = Backend::echo();
    let builder = Gateway::builder().workers(1).guest("probe", "limits.instances = 2");
    let gateway = builder.start(route("a", &backend, "{ use = 'probe', request = 'sleep 200' }"));

    // Two calls of 200 ms at once pass ten requests in the second that one may wait.
    let waiting = Vec::from_iter((0..60).map(|_| gateway.get("/a").open()));
    let answers = waiting.into_iter().map(|mut wire| wire.read_message());

    let (served, shed): (Vec<_>, Vec<_>) = answers.partition(|answer| answer.status() == 200);
    assert!(!served.is_empty() && !shed.is_empty(), "{} were served", served.len());
    for answer in shed {
        answer.assert_problem(503);
    }
    let forwarded = backend.count();
    gateway.get("/a").send().assert_status(200);
    assert_eq!(forwarded, served.len());
}

#[test]
fn a_worker_that_cannot_keep_up_refuses_some_requests_before_their_filters() {
    let backend = Backend::echo();
    let config = route("a", &backend, "{ use = 'logging' }")
        + &route("spin", &backend, "{ use = 'misbehaving', do = 'spin' }");
    let builder = Gateway::builder().workers(1).server("limits.backlog = '2ms'");
    let gateway =
        builder.guest("misbehaving", "limits.cpu = '1h'\nlimits.time = '1h'").start(config);
    // Clients that wait for their answers let a worker catch up, unless it has other work.
    let spinner = gateway.get("/spin").open();
    let load = Load::start(&gateway.get("/a"), 200);

    let complaint = gateway.log.wait_for("requests are refused");
    let so_far = load.answered();
    eventually("more are answered", || load.answered() > so_far + 1000);
    let (served, refused): (Vec<_>, Vec<_>) =
        load.stop().into_iter().partition(|answer| answer.status() == 200);

    assert_contains(complaint.to_string(), "server.limits.backlog");
    assert!(!refused.is_empty(), "the log tells of refusals, but all were served");
    assert_eq!(served.len(), backend.count());
    for answer in refused {
        answer.assert_problem(503);
        assert_eq!(
            (answer.header("retry-after"), answer.header("x-correlation-id")),
            (Some("1"), None)
        );
    }
    drop(spinner);
    eventually("all are served", || (0..100).all(|_| gateway.get("/a").send().status() == 200));
}
