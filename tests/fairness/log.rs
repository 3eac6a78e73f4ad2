//! A flood of one failure is counted, and hides no other.

use super::{HEAVY, LIGHT};
use crate::support::*;

#[test]
fn a_flood_of_failures_is_logged_in_part_and_counted_and_a_rare_one_is_logged() {
    let (nobody, backend) = (Port::reserve(), Backend::echo());
    let keys = "{ use = 'api-key', keys = [{ name = 'a', key = 'shop-key-0123456789' }] }";
    let config = route("down", &nobody, "{ use = 'logging' }")
        + &route("broken", &backend, "{ use = 'misbehaving', do = 'fail-other' }")
        + &route("keyed", &backend, keys);
    let mut gateway = Gateway::builder().guest("misbehaving", "").start(config);
    let cases = [
        ("/down", 502, "request failed"),
        ("/broken", 500, "filter failed"),
        ("/keyed", 401, "API key refused"),
    ];

    for (path, status, message) in cases {
        in_parallel(vec![gateway.get(path).by(HEAVY); 2], 200);
        let rare = gateway.get(path).by(LIGHT).send().assert_problem(status);
        gateway.log.wait_for_request(message, &rare);
    }

    gateway.stop();
    let counts = gateway.log.lines("similar lines were suppressed");
    for (_, _, message) in cases {
        let counts = counts.iter().filter(|line| line["of"] == message);
        let suppressed: u64 = counts.map(|line| line["count"].as_u64().unwrap()).sum();
        assert!(suppressed > 0, "{message}");
        assert_eq!(gateway.log.lines(message).len() as u64 + suppressed, 401, "{message}");
    }
    assert_eq!(gateway.log.lines("request").len(), 401);
}
