//! Every hook is under the sandbox's limits.

use super::messages::open;
use super::*;

const LIMITS: &str = "limits.cpu = '500ms'\nlimits.time = '3s'";
/// Each deed, and what the log says of it.
const DEEDS: [(&str, &str); 4] = [
    ("panic", "as the script says"),
    ("spin", "limits.cpu"),
    ("hog", "limits.memory"),
    ("sleep 600000", "limits.time"),
];

fn assert_logged(gateway: &Gateway, hook: &str, cause: &str) {
    gateway.log.wait_for_match("filter failed", |line| {
        line["hook"] == hook && line.to_string().contains(cause)
    });
}

#[test]
fn in_an_attempt_it_fails_that_request() {
    let backend = Backend::echo();
    let gateway = with_tasks(LIMITS).workers(1).start(route("api", &backend, TASKS));

    for (deed, cause) in DEEDS {
        assert!(gateway.get("/api").header("x-attempt", deed).send().status() >= 500);
        assert_logged(&gateway, "on-attempt", cause);
        gateway.get("/api").send().assert_status(200);
    }
    assert_eq!(backend.count(), DEEDS.len());
}

#[test]
fn on_a_message_it_closes_that_socket() {
    let service = SocketBackend::new();
    let gateway = with_tasks(LIMITS).workers(1).start(route("api", &service, TASKS));
    let mut bystander = open(&service, &gateway);

    for (deed, cause) in DEEDS {
        let (mut client, mut served) = open(&service, &gateway);
        client.send(format!("do {deed}").into()).unwrap();

        assert_eq!([close_status(&mut client), close_status(&mut served)], [1011; 2]);
        assert_logged(&gateway, "on-message", cause);
        bystander.0.send("still here".into()).unwrap();
        assert_eq!(bystander.1.read().unwrap(), "still here".into());
    }
}

#[test]
fn in_a_streamed_reply_it_cuts_that_reply_off() {
    let gateway = with_tasks(LIMITS).workers(1).start(route("api", Port::reserve(), TASKS));

    for (deed, cause) in &DEEDS[..3] {
        let mut client =
            gateway.get("/api").header("x-request", format!("stream-reply write 1, {deed}")).open();

        assert!(client.try_read_message().is_err());
        assert_logged(&gateway, "on-body", cause);
    }
}

#[test]
fn on_a_timer_or_at_shutdown_it_costs_that_run() {
    let backend = Backend::echo();
    let routes = DEEDS.iter().enumerate().map(|(number, (deed, _))| {
        route(&format!("api{number}"), &backend, &tasks(&[("timer", deed), ("shutdown", deed)]))
    });
    let mut gateway = with_tasks(LIMITS).start(String::from_iter(routes));

    for (number, (_, cause)) in DEEDS.iter().enumerate() {
        assert_logged(&gateway, "on-timer", cause);
        gateway.get(&format!("/api{number}")).send().assert_status(200);
    }
    gateway.stop();

    DEEDS.iter().for_each(|(_, cause)| assert_logged(&gateway, "on-shutdown", cause));
}
