//! What is taken, and what is not.

use super::*;

#[test]
fn reads_long_bodies_and_refused_requests_are_not_taken() {
    let down = Port::reserve();
    let lines = format!("{TO_OUTBOX}\nfilters = [{{ use = 'request-size', max = '1KiB' }}]");
    let gateway = Gateway::start(paying(&down, &lines, "body-limit = '100B'"));
    gateway.get("/pay").send().assert_problem(502);
    gateway.post("/pay").body([b'x'; 101]).send().assert_problem(502);
    gateway.post("/pay").body([b'x'; 2000]).send().assert_problem(413);
    assert!(!gateway.folder.path("data/outbox.db").exists());
    keep(gateway.post("/pay").body([b'x'; 100]));
}

#[test]
fn a_body_too_long_to_keep_still_reaches_an_upstream_that_is_up() {
    let backend = Backend::echo();
    let gateway = Gateway::start(paying(&backend, TO_OUTBOX, "body-limit = '2B'"));
    let mut wire = gateway.post("/pay").chunked().open();
    ["abc", "def"].into_iter().for_each(|chunk| wire.send_chunk(chunk));
    wire.send_last_chunk();
    assert_eq!(wire.read_message().assert_status(200).text(), "abcdef");
}

#[test]
fn half_a_request_is_not_taken() {
    let down = Port::reserve();
    let lines = format!("{TO_OUTBOX}\nfilters = [{{ use = 'logging' }}]");
    let gateway = Gateway::start(paying(&down, &lines, ""));
    let mut wire = gateway.post("/pay").header("Expect", "100-continue").chunked().open();
    wire.read_head().assert_status(100);
    wire.send_chunk("half");
    drop(wire);
    gateway.log.wait_for_text("client-left");
    assert_eq!(entries(&gateway.folder), [Value::Null; 0]);
}

#[test]
fn a_request_that_may_have_been_carried_out_is_taken_only_by_choice() {
    let hung = RawBackend::new();
    let config = |choice| paying(&hung, &format!("timeouts.response = '50ms'\n{choice}"), "");
    let gateway = Gateway::start(config(TO_OUTBOX));
    gateway.post("/pay").body("1").send().assert_problem(504);
    gateway.reconfigure(config("fallback = { outbox = true, maybe-delivered = true }"));
    keep(gateway.post("/pay").body("2"));
}

#[test]
fn an_open_breaker_sends_requests_to_the_outbox() {
    let sick = Backend::answering(|_| response(500, &[], ""));
    let lines = format!("{TO_OUTBOX}\nbreaker = {{ window = 1 }}");
    let gateway = Gateway::start(paying(&sick, &lines, ""));
    gateway.post("/pay").send().assert_status(500);
    keep(gateway.post("/pay"));
}

#[test]
fn a_full_outbox_answers_503_until_there_is_room() {
    let down = Port::reserve();
    let gateway = Gateway::start(paying(&down, TO_OUTBOX, "max-entries = 20\nmax-size = '64KiB'"));
    gateway.post("/pay").body([b'x'; 64 << 10]).send().assert_problem(503);
    gateway.log.wait_for_text("outbox.max-size");

    let from = |client: u8| gateway.post("/pay").by([127, 0, 1, client].into()).body("x");
    let answers = in_parallel((1..=30).map(from), 1);
    let count = |status| answers.iter().filter(|it| it.status() == status).count();
    assert_eq!((count(202), count(503)), (20, 10));
    let kept = entries(&gateway.folder);
    assert_eq!(kept.len(), 20);

    gateway.folder.run(&["outbox", "drop", kept[0]["id"].as_str().unwrap()]).assert_code(0);
    keep(gateway.post("/pay"));
}

#[test]
fn what_cannot_be_written_gets_503() {
    let down = Port::reserve();
    let gateway = Gateway::builder().file("data", "a file").start(paying(&down, TO_OUTBOX, ""));
    gateway.post("/pay").send().assert_problem(503);
    gateway.log.wait_for_text("the outbox cannot take it");

    std::fs::remove_file(gateway.folder.path("data")).unwrap();
    let id = keep(gateway.post("/pay"));
    let kept = entries(&gateway.folder);
    assert_eq!((kept.len(), &kept[0]["id"]), (1, &id.into()));
}

#[test]
fn a_wrong_fallback_is_refused() {
    for fallback in ["outbox = false", "maybe-delivered = true", "outbox = true, status = 503"] {
        let config = paying("http://127.0.0.1:1", &format!("fallback = {{ {fallback} }}"), "");
        let refusal = Gateway::builder().write(config).run(&["check"]).assert_code(1);
        assert_contains(refusal.stderr, "fallback = { outbox = true }");
    }
}
