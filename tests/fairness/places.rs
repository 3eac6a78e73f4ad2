//! A plugin's places: `limits.instances` and `limits.streams`.

use super::{HEAVY, LIGHT};
use crate::admin::{ADMIN, Admin};
use crate::support::*;

/// One worker, with `probe` on `/a` and `/b`.
struct Site {
    gateway: Gateway,
    /// Granted to the plugin as `slow`, and the upstream of `/raw`.
    slow: RawBackend,
    _backend: Backend,
}

impl Site {
    fn start(limits: &str) -> Self {
        let (backend, slow) = (Backend::saying("ok"), RawBackend::new());
        let config = [
            format!("{ADMIN}[upstreams.slow]\nendpoints = '{slow}'\n"),
            route("a", &backend, "{ use = 'probe' }"),
            route("b", &backend, "{ use = 'probe' }"),
            route("raw", &slow, "{ use = 'probe' }"),
        ];
        let lines = format!("allow.upstreams = 'slow'\nlimits.time = '1m'\n{limits}");
        let gateway = Gateway::builder().workers(1).guest("probe", &lines).start(config.concat());
        Self { gateway, slow, _backend: backend }
    }

    /// Uploads that send nothing to a hook that reads them. All have begun when this returns.
    fn stall(&self, count: usize) -> Vec<Wire> {
        let call = self.gateway.post("/a").by(HEAVY).chunked();
        let call = call.probe("request", "log info reading; !body request");
        let before = self.gateway.log.lines("reading").len();
        let wires = Vec::from_iter((0..count).map(|_| call.open()));
        self.gateway.log.wait_for_count("reading", before + count);
        wires
    }

    fn instances(&self) -> u64 {
        let plugins = Admin::of(&self.gateway).get("/api/v1/plugins").json();
        plugins["plugins"][0]["current"]["instances"].as_u64().unwrap()
    }
}

fn finish(mut upload: Wire) -> u16 {
    // One that was refused may be closed already.
    let _ = upload.try_send("0\r\n\r\n");
    upload.read_message().status()
}

#[test]
fn a_hook_that_does_not_wait_needs_no_place() {
    let site = Site::start("limits.instances = 4");
    let uploads = site.stall(4);

    for (client, path) in [(LIGHT, "/a"), (HEAVY, "/a"), (HEAVY, "/b")] {
        site.gateway
            .get(path)
            .by(client)
            .probe("request", "take k 9 9 1")
            .send()
            .assert_status(200);
    }

    assert_eq!(Vec::from_iter(uploads.into_iter().map(finish)), [200; 4]);
}

#[test]
fn a_call_that_waits_takes_the_place_of_the_client_that_holds_most() {
    let site = Site::start("limits.instances = 4");
    let mut uploads = site.stall(4);

    let mut light = site.gateway.get("/a").by(LIGHT).probe("request", "!send slow GET /").open();
    site.slow.accept_request().send(RawBackend::OK);
    light.read_message().assert_status(200);

    assert_eq!(site.gateway.log.wait_for("filter failed")["hook"], "on-request");
    assert_eq!(site.instances(), 5, "the refused call's instance serves on");
    uploads.remove(0).read_message().assert_problem(503);
    assert_eq!(Vec::from_iter(uploads.into_iter().map(finish)), [200; 3]);
}

#[test]
fn a_flood_of_stalled_uploads_costs_few_instances_and_refuses_nobody_else() {
    let site = Site::start("limits.instances = 4");
    let _held = site.stall(4);
    let client = H2Client::connect_from(HEAVY, site.gateway.address());
    let steps = [("x-probe-request", "!body request")];
    let mut flood = Vec::from_iter((0..100).map(|_| client.open("POST", "/a", &steps)));

    for path in ["/a", "/b"] {
        let call = site.gateway.get(path).by(LIGHT);
        call.send().assert_status(200);
        site.gateway.get(path).by(HEAVY).send().assert_status(200);
        assert!(site.instances() <= 4 + 8 + 2);
    }
    for upload in &mut flood {
        upload.read_head().assert_status(503);
    }

    site.gateway.get("/b").by(LIGHT).probe("request", "sleep 5").send().assert_status(200);
}

#[test]
fn a_burst_of_short_waits_is_queued_and_served() {
    let site = Site::start("limits.instances = 8");
    let client = H2Client::connect_from(HEAVY, site.gateway.address());
    let steps = [("x-probe-request", "sleep 5; reply 200")];

    let burst = Vec::from_iter((0..40).map(|_| client.request("GET", "/a", &steps)));

    for mut stream in burst {
        stream.read_message().assert_status(200);
    }
    assert_eq!(site.gateway.log.lines("filter failed").len(), 0);
}

#[test]
fn an_upstream_gets_no_call_from_a_hook_that_has_no_place() {
    let site = Site::start("limits.instances = 2");
    let _held = site.stall(2);
    let call = site.gateway.get("/a").by(HEAVY).probe("request", "send slow GET /; set own k v");

    // The first waits in the queue, and the second is refused at once.
    for _ in 0..2 {
        call.send().assert_problem(503);
    }

    assert!(site.slow.try_accept().is_none());
    assert_eq!(site.gateway.get("/a").probe("request", "get own k").send().results(), ["none"]);
}

#[test]
fn a_stream_takes_the_place_of_the_client_that_holds_most() {
    let site = Site::start("limits.streams = 3");
    let upload = |path| site.gateway.post(path).probe("request", "stream request upper");
    let mut held = Vec::from_iter((0..3).map(|_| {
        let mut client = upload("/raw").by(HEAVY).chunked().open();
        client.send_chunk("x");
        let mut upstream = site.slow.accept_request();
        upstream.assert_receives("X");
        (client, upstream)
    }));

    upload("/b").by(LIGHT).body("x").send().assert_status(200);

    held.remove(0).0.read_message().assert_problem(503);
    for (mut client, mut upstream) in held {
        client.send_chunk("y");
        upstream.assert_receives("Y");
    }
}

#[test]
fn completions_take_turns_and_none_is_lost() {
    let site = Site::start("limits.instances = 1");
    let complete = |client, name: &str| {
        let steps = format!("!send slow GET /{name}");
        site.gateway.get("/a").by(client).probe("complete", &steps).send().assert_status(200);
    };
    (0..20).for_each(|_| complete(HEAVY, "heavy"));
    complete(LIGHT, "light");
    // Its completion comes after the others, and does not wait.
    site.gateway.get("/b/last").by(LIGHT).send().assert_status(200);
    site.gateway.log.wait_for_match("probe complete", |line| line["path"] == "/b/last");

    let order = Vec::from_iter((0..21).map(|_| {
        let mut call = site.slow.accept();
        let target = call.read_head().target().to_owned();
        call.send("HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n");
        target
    }));

    assert!(order[..3].contains(&"/light".into()), "{order:?}");
    site.gateway.log.wait_for_count("probe complete", 22);
    assert_eq!(site.gateway.log.lines("filter failed").len(), 0);
}
