use gatewright_sdk::testing::{Host, Request, json};

use crate::Conformance;
use crate::echo::echo;

fn backend(call: &gatewright_sdk::Call) -> gatewright_sdk::Reply {
    echo(call.method(), call.target(), &call.headers(), call.body().to_vec())
}

#[test]
fn the_fake_host_passes_every_check() {
    let host = Host::new();
    host.limit_body(64 << 10).allow_read("readable").allow_write("writable");
    host.upstream("backend", |call| Ok(backend(call))).upstream("chosen", |call| Ok(backend(call)));
    let claims = json!({ "sub": "alice", "exp": 4_000_000_000_u64, "realm_access": { "roles": ["USER", "ADMIN"] } });
    let token = host.token("shop", claims);
    let filter = host.configure::<Conformance>(json!({})).unwrap();
    let ask = |name: &str| {
        let request = Request::post("/checks/a%2Db//c;v=1?q=%20x")
            .with_header("host", "conformance.test")
            .with_header("authorization", format!("Bearer {token}"))
            .with_header("x-check", name)
            .with_header("x-user-id", "forged")
            .with_body("hello")
            .with_route("checks")
            .with_property("route.service", "conformance")
            .with_path_param("item", "a-b")
            .answered_by(backend);
        filter.run(request).response().clone()
    };

    let names = ask("list").text().into_owned();
    assert!(names.lines().count() > crate::checks::all().count());
    let failure = |name| {
        let reply = ask(name);
        let found = (reply.status().as_u16(), reply.text(), reply.header("x-conformance"));
        (found != (200, "ok".into(), Some("ok"))).then(|| format!("{name}: {found:?}"))
    };
    let failures: Vec<_> = names.lines().filter_map(failure).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    assert!(failure("misspelt").is_some());
}
