//! Dead entries, by the command line and by the admin API.

use serde_json::json;

use super::*;
use crate::admin::{ADMIN, Admin};

/// A gateway with two entries that their upstream has refused, and their ids.
fn with_two_dead(port: &Port) -> (Gateway, [String; 2]) {
    let gateway = Gateway::start(paying(port, TO_OUTBOX, ADMIN));
    let ids =
        ["one", "two"].map(|body| keep(gateway.post("/pay?card=4111-1111-1111-1111").body(body)));
    let _refusing = comes_up(port, 422);
    eventually("both are dead", || entries(&gateway.folder).iter().all(|it| it["state"] == "dead"));
    (gateway, ids)
}

#[test]
fn the_command_line_lists_shows_retries_and_drops() {
    let port = Port::reserve();
    let (gateway, [first, second]) = with_two_dead(&port);
    let outbox = |line: &str| {
        gateway.folder.run(&Vec::from_iter(["outbox"].into_iter().chain(line.split(' '))))
    };

    let table = outbox("list --state dead").assert_code(0).stdout;
    assert_contains(&table, &format!("POST /pay to {port}: the upstream answered 422"));
    assert_eq!((table.lines().count(), table.contains("4111-1111-1111")), (3, false));
    assert_eq!(outbox("list --state pending --json").stdout, "[]\n");
    assert_eq!(outbox(&format!("show {first} --body")).stdout, "one");
    assert_contains(outbox(&format!("show {first}")).stdout, "\"route\": \"pay\"");

    let backend = comes_up(&port, 200);
    outbox(&format!("retry {second}")).assert_code(0);
    gateway.log.wait_for("delivered from the outbox");
    assert_eq!((backend.count(), backend.last().text()), (1, "two"));
    assert_eq!(outbox("drop --dead --upstream other").stdout, "0 dropped\n");
    assert_eq!(outbox("drop --dead").stdout, "1 dropped\n");
    assert_contains(outbox(&format!("retry {first}")).assert_code(1).stderr, "has no entry");
    outbox("drop").assert_code(2);
}

#[test]
fn the_admin_api_lists_retries_and_drops() {
    let port = Port::reserve();
    let (gateway, [first, second]) = with_two_dead(&port);
    let admin = Admin::of(&gateway);

    let page = admin.get("/api/v1/outbox?limit=1&state=dead").json();
    assert_eq!((&page["entries"][0]["id"], &page["totals"][0]["dead"]), (&json!(first), &json!(2)));
    let rest = admin.get(&format!("/api/v1/outbox?after={}", page["next"])).json();
    assert_eq!((&rest["entries"][0]["id"], &rest["next"]), (&json!(second), &Value::Null));

    admin.send("DELETE", &format!("/api/v1/outbox/{first}"), None).assert_status(204);
    admin.get(&format!("/api/v1/outbox/{first}")).assert_status(404);
    let backend = comes_up(&port, 200);
    assert_eq!(admin.send("POST", "/api/v1/outbox/_dead/retry", None).json()["entries"], 1);
    eventually("it is empty", || admin.get("/api/v1/outbox").json()["totals"] == json!([]));
    assert_eq!((backend.count(), backend.last().text()), (1, "two"));
}
