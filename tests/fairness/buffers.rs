//! The memory that bodies take: `server.limits.buffered-bodies`.

use std::fmt::Display;

use super::{HEAVY, LIGHT};
use crate::admin::{ADMIN, Admin};
use crate::support::*;
use crate::telemetry::metrics::Scrape;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const TOTAL: usize = 4 * MIB;
const REFUSED: &str = "server.limits.buffered-bodies";

struct Setup {
    gateway: Gateway,
    admin: Admin,
}

impl Setup {
    fn start(routes: impl Display) -> Self {
        Self::with(Gateway::builder(), routes)
    }

    fn with(builder: Builder, routes: impl Display) -> Self {
        let gateway = builder.start(config(TOTAL, routes));
        Self { admin: Admin::of(&gateway), gateway }
    }

    fn used(&self) -> usize {
        Scrape::of(&self.admin).value("buffered_body_bytes") as usize
    }

    #[track_caller]
    fn wait_until_used(&self, bytes: usize) {
        eventually(&format!("bodies take {bytes} bytes"), || self.used() >= bytes);
    }

    #[track_caller]
    fn wait_until_freed(&self) {
        eventually("bodies take no memory", || self.used() == 0);
    }

    fn heavy(&self) -> H2Client {
        H2Client::connect_from(HEAVY, self.gateway.address())
    }

    /// Sends a body that needs more memory than the heavy client has left free.
    #[track_caller]
    fn assert_light_is_served(&self, call: Call) {
        let answer = call.by(LIGHT).body(vec![b'y'; 900 * KIB]).send().assert_status(200);
        assert_eq!(answer.body.len(), 900 * KIB);
    }
}

/// The limit is in a table of its own, so that `reconfigure` can change it.
fn config(total: usize, routes: impl Display) -> String {
    format!("[server.limits]\nbuffered-bodies = '{total}B'\n{ADMIN}{routes}")
}

fn keeping(id: &str, upstream: impl Display) -> String {
    route(id, upstream, "") + "fallback = { outbox = true }\n"
}

/// All but the last byte of a body of 256 KiB.
fn unfinished_upload(client: &H2Client, target: &str, headers: &[(&str, &str)]) -> H2Stream {
    let mut stream =
        client.open("POST", target, &[headers, &[("content-length", "262144")]].concat());
    stream.send(vec![b'x'; 256 * KIB - 1]);
    stream
}

fn uploads(client: &H2Client, target: &str, count: usize) -> Vec<H2Stream> {
    (0..count).map(|_| unfinished_upload(client, target, &[])).collect()
}

/// Ends the uploads, and counts those that are served. The others must have got 503.
fn finish(uploads: Vec<H2Stream>) -> usize {
    let statuses = uploads.into_iter().map(|mut upload| {
        upload.try_finish_with("x");
        let status = upload.read_message().status();
        assert!(matches!(status, 200 | 503), "{status}");
        status
    });
    statuses.filter(|status| *status == 200).count()
}

#[test]
fn one_client_may_fill_the_total_with_unfinished_uploads_until_another_needs_it() {
    let backend = Backend::echo();
    let setup = Setup::start(keeping("pay", &backend));
    let heavy = setup.heavy();
    let mut held = Vec::new();
    for count in 1..=15 {
        held.push(unfinished_upload(&heavy, "/pay", &[]));
        setup.wait_until_used(count * 248 * KIB);
    }
    assert!(!setup.gateway.log.text().contains(REFUSED));

    setup.assert_light_is_served(setup.gateway.post("/pay"));

    held.remove(0).read_message().assert_problem(503);
    setup.gateway.log.wait_for_text(REFUSED);
    assert!(finish(held) >= 6);
    setup.wait_until_freed();
}

#[test]
fn a_declared_length_takes_no_memory() {
    let backend = Backend::echo();
    let setup = Setup::start(keeping("pay", &backend));
    let call = setup.gateway.post("/pay").by(HEAVY).header("Expect", "100-continue");
    let mut begun = [(); 20].map(|()| call.clone().header("Content-Length", "1000000").open());
    for wire in &mut begun {
        wire.read_head().assert_status(100);
        wire.send("x");
    }
    assert_eq!(setup.used(), 0);
}

#[test]
fn unfinished_http1_uploads_get_503_past_the_total() {
    let backend = Backend::echo();
    let setup = Setup::start(keeping("pay", &backend));
    let call = setup.gateway.post("/pay").by(HEAVY).header("Content-Length", "500001");
    let mut held = [(); 12].map(|()| {
        let mut wire = call.open();
        wire.send(vec![b'x'; 500_000]);
        wire
    });
    setup.gateway.log.wait_for_text(REFUSED);

    setup.assert_light_is_served(setup.gateway.post("/pay"));

    let statuses = held.each_mut().map(|wire| {
        let _ = wire.try_send("x");
        wire.read_message().status()
    });
    assert!(statuses.iter().all(|status| matches!(status, 200 | 503)), "{statuses:?}");
    assert!(statuses.contains(&200) && statuses.contains(&503), "{statuses:?}");
}

#[test]
fn uploads_that_nobody_reads_yet_are_charged() {
    let (backend, hung) = (Backend::echo(), RawBackend::new());
    let builder = Gateway::builder().guest("probe", "limits.time = '1h'");
    let routes = keeping("pay", &backend) + &route("slow", &hung, "{ use = 'probe' }");
    let setup = Setup::with(builder, routes);
    let clients = [setup.heavy(), setup.heavy()];
    let sleeping = [("x-probe-request", "sleep 600000")];
    let mut held =
        Vec::from_iter((0..24).map(|it| unfinished_upload(&clients[it % 2], "/slow", &sleeping)));
    setup.gateway.log.wait_for_text(REFUSED);

    setup.assert_light_is_served(setup.gateway.post("/pay"));

    assert!(hung.try_accept().is_none(), "a request got past its filter");
    held.clear();
    setup.wait_until_freed();
}

#[test]
fn clients_behind_one_proxy_connection_are_told_apart() {
    let backend = Backend::echo();
    let builder = Gateway::builder().server("trusted-proxies = ['127.0.0.2']");
    let setup = Setup::with(builder, keeping("pay", &backend));
    let proxy = setup.heavy();
    let from = |address| unfinished_upload(&proxy, "/pay", &[("x-forwarded-for", address)]);
    let earlier = from("192.0.2.1");
    let _heavy = [(); 24].map(|()| from("192.0.2.2"));
    setup.gateway.log.wait_for_text(REFUSED);

    setup.assert_light_is_served(setup.gateway.post("/pay"));
    assert_eq!(finish(vec![earlier, from("192.0.2.3")]), 2);
}

#[test]
fn responses_that_are_never_read_stream_through_small_buffers() {
    let large = bytes::Bytes::from(vec![b'x'; 8 * MIB]);
    let files = Backend::answering(move |_| response(200, &[], large.clone()));
    let setup = Setup::start(route("files", &files, ""));
    let heavy = setup.heavy();
    let mut unread = Vec::new();
    for _ in 0..120 {
        let mut stream = heavy.get("/files");
        stream.read_head().assert_status(200);
        unread.push(stream);
    }
    setup.wait_until_used(TOTAL / 4);

    let download = setup.gateway.get("/files").by(LIGHT).send().assert_status(200);
    assert_eq!(download.body.len(), 8 * MIB);
    let download = H2Client::connect_from(LIGHT, setup.gateway.address());
    assert_eq!(download.get("/files").read_message().body.len(), 8 * MIB);

    assert_eq!(unread[119].read_message().body.len(), 8 * MIB);
    drop((unread, heavy));
    setup.wait_until_freed();
}

#[test]
fn an_http2_reply_that_is_never_read_is_reset_for_another_client() {
    let backend = Backend::echo();
    let builder = Gateway::builder().guest("probe", "");
    let setup = Setup::with(builder, route("api", &backend, "{ use = 'probe' }"));
    let heavy = setup.heavy();
    let mut unread = [(); 4].map(|()| {
        let mut stream = heavy.request("GET", "/api", &[("x-probe-request", "reply 200 *1000000")]);
        stream.read_head().assert_status(200);
        stream
    });

    setup
        .assert_light_is_served(setup.gateway.post("/api").probe("request", "body-length request"));

    setup.gateway.log.wait_for_text(REFUSED);
    let reset = unread[0].try_read_message().unwrap_err();
    assert_eq!(reset.reason(), Some(h2::Reason::ENHANCE_YOUR_CALM));
}

#[test]
fn an_http1_client_that_reads_no_replies_is_cut_off() {
    let backend = Backend::echo();
    let builder = Gateway::builder().guest("probe", "limits.body = '16MiB'");
    let routes = route("api", &backend, "{ use = 'probe' }");
    let setup = Setup::with(builder, &routes);
    setup.gateway.reconfigure(config(16 * MIB, &routes));
    // More than the sockets can take.
    let mut unread =
        setup.gateway.get("/api").by(HEAVY).probe("request", "reply 200 *16500000").open();
    setup.wait_until_used(15 * MIB);

    setup
        .assert_light_is_served(setup.gateway.post("/api").probe("request", "body-length request"));

    assert!(unread.try_read_message().is_err());
    setup.wait_until_freed();
}

#[test]
fn what_an_http2_upstream_sends_ahead_is_charged() {
    let backend = H2Backend::new();
    let upstream = format!("[upstreams.h2]\nendpoints = '{backend}'\nprotocol = 'http2'\n");
    let setup = Setup::start(upstream + &route("files", "h2", ""));
    let heavy = setup.heavy();
    let mut unread = heavy.get("/files");
    let mut answer = backend.accept();
    answer.respond(200, &[]).send(vec![b'x'; MIB]).finish();
    setup.wait_until_used(128 * KIB);

    assert_eq!(unread.read_message().body.len(), MIB);
    setup.wait_until_freed();
}

#[test]
fn uploads_stream_on_without_their_copies_for_a_retry() {
    let backend = Backend::echo();
    let flaky = RawBackend::new();
    let retrying = "retry = { retries = 1, methods = ['POST'] }\n";
    let setup = Setup::start(
        route("api", &backend, "") + retrying + &route("flaky", &flaky, "") + retrying,
    );
    let heavy = setup.heavy();
    let mut held = Vec::new();
    for count in 1..=7 {
        held.push(unfinished_upload(&heavy, "/api", &[]));
        setup.wait_until_used(count * 248 * KIB);
    }
    held.extend(uploads(&heavy, "/api", 5));

    let body = vec![b'y'; 40 * KIB];
    let mut light = setup.gateway.post("/flaky").by(LIGHT).body(body.clone()).open();
    assert_eq!(flaky.accept().read_message().body, body);
    let mut second = flaky.accept();
    assert_eq!(second.read_message().body, body);
    second.send(RawBackend::OK);
    light.read_message().assert_status(200);

    for _ in 0..12 {
        let mut upload = unfinished_upload(&heavy, "/api", &[]);
        assert_eq!(
            upload.send("x").finish().read_message().assert_status(200).body.len(),
            256 * KIB
        );
    }
    assert_eq!(finish(held), 12);
}

#[test]
fn a_copy_is_freed_for_another_clients_request() {
    let backend = Backend::echo();
    let retrying = route("api", &backend, "") + "retry = { retries = 1, methods = ['POST'] }\n";
    let routes = retrying + &keeping("pay", &backend);
    let setup = Setup::start(&routes);
    let heavy = setup.heavy();
    let mut held = Vec::new();
    for count in 1..=7 {
        held.push(unfinished_upload(&heavy, "/api", &[]));
        setup.wait_until_used(count * 248 * KIB);
    }
    setup.gateway.reconfigure(config(5 * MIB / 2, &routes));

    setup.assert_light_is_served(setup.gateway.post("/pay"));

    eventually("copies are freed", || setup.used() < 7 * 248 * KIB);
    assert_eq!(finish(held), 7);
}

#[test]
fn a_cached_body_is_charged_once_and_only_after_it_has_left_the_cache() {
    let backend = Backend::answering(|_| response(200, &[], vec![b'x'; MIB]));
    let setup = Setup::start(route("files", &backend, "{ use = 'cache', ttl = '1h' }"));
    let heavy = setup.heavy();
    heavy.get("/files").read_message();
    let mut slow = [(); 8].map(|()| heavy.get("/files"));
    slow.iter_mut().for_each(|stream| drop(stream.read_head().assert_status(200)));
    assert_eq!(backend.count(), 1);
    setup.wait_until_freed();

    heavy.request("GET", "/files", &[("cache-control", "no-cache")]).read_message();

    for stream in &mut slow {
        eventually("one reader is charged", || (MIB - 16 * KIB..=MIB).contains(&setup.used()));
        assert_eq!(stream.read_message().body.len(), MIB);
    }
    setup.wait_until_freed();
}

#[test]
fn a_decoders_window_is_charged_as_its_header_states() {
    let backend = Backend::echo();
    let builder = Gateway::builder().guest("probe", "");
    let setup = Setup::with(builder, route("api", &backend, "{ use = 'probe' }"));
    let read = setup.gateway.post("/api").probe("request", "body request; reply 200 $");
    let read = read.header("Content-Encoding", "br");
    // Windows of 1 MiB and 16 MiB.
    assert_eq!(
        read.clone().body(*b"\x07\x02\x80hello\x03").send().assert_status(200).text(),
        "hello"
    );
    read.body(*b"\x0f\x02\x80hello\x03").send().assert_problem(503);
}

#[test]
fn what_is_held_still_counts_after_a_reload_raises_the_total() {
    let backend = Backend::echo();
    let setup = Setup::start(keeping("pay", &backend));
    let heavy = setup.heavy();
    let mut held = uploads(&heavy, "/pay", 6);
    setup.wait_until_used(6 * 248 * KIB);

    setup.gateway.reconfigure(config(4 * TOTAL, keeping("pay", &backend)));

    held.extend(uploads(&heavy, "/pay", 18));
    setup.wait_until_used(24 * 248 * KIB);
    assert_eq!(finish(held), 24);
}
