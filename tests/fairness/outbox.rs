//! The room in the outbox.

use super::{HEAVY, LIGHT};
use crate::support::*;

fn start(down: &Port, bounds: &str) -> Gateway {
    Gateway::start(route("pay", down, "") + "fallback = { outbox = true }\n[outbox]\n" + bounds)
}

/// Sends until the first refusal, and counts the requests that were kept.
fn fill(call: &Call) -> usize {
    std::iter::repeat_with(|| call.send().status()).take_while(|status| *status == 202).count()
}

#[test]
fn the_last_tenth_of_the_entries_is_kept_for_other_clients() {
    let down = Port::reserve();
    let gateway = start(&down, "max-entries = 50");
    assert_eq!(fill(&gateway.post("/pay").by(HEAVY)), 45);
    gateway.log.wait_for_text("this client has had its share");

    gateway.post("/pay").by(LIGHT).send().assert_status(202);
    gateway.post("/pay").by(HEAVY).send().assert_problem(503);
}

#[test]
fn the_last_tenth_of_the_bytes_is_kept_for_other_clients() {
    let down = Port::reserve();
    let gateway = start(&down, "max-size = '1000KiB'");
    assert_eq!(fill(&gateway.post("/pay").by(HEAVY).body(vec![b'x'; 49 << 10])), 18);

    for _ in 0..5 {
        gateway.post("/pay").by(LIGHT).body(vec![b'x'; 2 << 10]).send().assert_status(202);
    }
}

#[test]
fn entries_that_are_gone_no_longer_count_against_their_client() {
    let down = Port::reserve();
    let gateway = start(&down, "max-entries = 20");
    let first = gateway.post("/pay").by(LIGHT).send().assert_status(202).json();
    assert_eq!(fill(&gateway.post("/pay").by(HEAVY)), 17);
    gateway.post("/pay").by(LIGHT).send().assert_problem(503);

    gateway.folder.run(&["outbox", "drop", first["id"].as_str().unwrap()]).assert_code(0);

    assert_eq!(fill(&gateway.post("/pay").by(HEAVY)), 1);
    gateway.post("/pay").by(LIGHT).send().assert_status(202);
}
