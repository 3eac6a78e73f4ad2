//! A gRPC status counts as the HTTP status that it stands for.

use super::*;
use crate::admin::{ADMIN, Admin};
use crate::telemetry::metrics::Scrape;

const GRPC: (&str, &str) = ("content-type", "application/grpc");

fn call(client: &H2Client) -> H2Stream {
    let mut stream = client.open("POST", "/api/Get", &[GRPC, ("te", "trailers")]);
    stream.finish();
    stream
}

/// Fails the next call, in its head or else in its trailers.
fn fail(backend: &H2Backend, code: &str, in_head: bool) {
    let mut stream = backend.accept();
    match in_head {
        true => stream.respond(200, &[GRPC, ("grpc-status", code)]).finish(),
        false => stream.respond(200, &[GRPC]).send([0; 5]).send_trailers(&[("grpc-status", code)]),
    };
}

fn status_of(mut stream: H2Stream) -> String {
    let Message { fields, trailers, .. } = stream.read_message().assert_status(200);
    let (_, code) =
        fields.into_iter().chain(trailers).find(|(name, _)| name == "grpc-status").unwrap();
    String::from_utf8(code).unwrap()
}

#[test]
fn unavailable_opens_the_breaker_and_shows_in_the_metrics_and_the_trails() {
    for in_head in [true, false] {
        let backend = H2Backend::new();
        let breaker =
            "breaker = { window = 2, minimum-calls = 2, failure-rate = 100, statuses = '5xx' }";
        let gateway = Gateway::start(format!("{ADMIN}{}", api(&backend, breaker, "")));
        let (client, admin) = (H2Client::connect(gateway.address()), Admin::of(&gateway));

        for code in ["0", "14", "5", "14", "14"] {
            assert!(gateway.log.lines("breaker opened").is_empty());
            let stream = call(&client);
            fail(&backend, code, in_head);
            assert_eq!(status_of(stream), code);
        }

        gateway.log.wait_for("breaker opened");
        eventually("the last call has ended", || {
            admin.get("/api/v1/requests").json()["requests"].as_array().unwrap().len() == 4
        });
        let scrape = Scrape::of(&admin);
        let count =
            |status| scrape.value(&format!("requests_total{{route='api',status='{status}'}}"));
        assert_eq!([200, 404, 503].map(count), [1.0, 1.0, 3.0]);
    }
}

#[test]
fn an_endpoint_that_is_unavailable_is_ejected() {
    let (failing, other) = (H2Backend::new(), H2Backend::new());
    let endpoints = format!("[{{ url = '{failing}', weight = 1000 }}, '{other}']");
    let lines =
        format!("[upstreams.api]\nendpoints = {endpoints}\nbalance = 'hash'\nejection.after = 2\n");
    let gateway = Gateway::start(lines + &route("api", "api", ""));
    let client = H2Client::connect(gateway.address());

    for in_head in [true, false] {
        let stream = call(&client);
        fail(&failing, "14", in_head);
        status_of(stream);
    }

    gateway.log.wait_for("endpoint ejected");
}

#[test]
fn a_status_in_the_head_is_retried_and_then_falls_back() {
    let (backend, spare) = (H2Backend::new(), H2Backend::new());
    let retry = "retry = { retries = 1, methods = 'POST', statuses = 503 }";
    let gateway = Gateway::start(
        api(&backend, retry, "")
            + &format!("fallback = {{ upstream = '{spare}', statuses = 503 }}"),
    );
    let client = H2Client::connect(gateway.address());
    let stream = call(&client);

    (0..2).for_each(|_| fail(&backend, "14", true));
    fail(&spare, "0", false);

    assert_eq!(status_of(stream), "0");
}
