//! `status` and `reload`.

use super::*;

#[test]
fn they_find_the_gateway_and_its_token_though_the_rest_of_the_file_cannot_be_read() {
    let port = Port::reserve();
    let routes = ORDERS.replace("200", "\"${ONLY_THE_GATEWAYS}\"");
    let builder = Gateway::builder().server("watch = false\ndata-dir = \"kept\"");
    let builder = builder.env("ONLY_THE_GATEWAYS", "200");
    let mut gateway = builder.start(format!("[admin]\naddress = \"{}\"\n{routes}", port.address()));
    let good = gateway.folder.read("gateway.toml");
    assert_contains(gateway.folder.run(&["status"]).assert_code(0).stdout, "Last reload: none");

    gateway.folder.replace("gateway.toml", format!("{good}\n[[routes]\n"));
    assert_contains(gateway.folder.run(&["reload"]).assert_code(1).stderr, "invalid TOML");
    assert_contains(gateway.folder.run(&["status"]).assert_code(0).stdout, "Last reload: failed");

    gateway.folder.replace("gateway.toml", good.replace("orders", "carts").replace("= 2", "= 1"));
    let reloaded = gateway.folder.run(&["reload"]).assert_code(0);
    assert_contains(reloaded.stderr, "server.workers needs a restart");
    gateway.get("/carts").send().assert_status(200);
    let status = gateway.folder.run(&["status", "--json"]).assert_code(0).stdout;
    assert_eq!(serde_json::from_str::<Value>(&status).unwrap()["generation"], 2);

    gateway.stop();
    assert_contains(
        gateway.folder.run(&["status"]).assert_code(1).stderr,
        "is the gateway running?",
    );
}

#[test]
fn with_a_url_and_a_token_no_file_is_needed() {
    let gateway = Gateway::start(format!("{ADMIN}token = \"{TOKEN}\"\n{ORDERS}"));
    let (elsewhere, url) = (Folder::new(), format!("http://{}", address_of(&gateway)));
    let status = |token: &str| {
        Outcome::of(
            elsewhere.command(&["status", "--url", &url]).env("GATEWRIGHT_ADMIN_TOKEN", token),
        )
    };

    assert_contains(status(TOKEN).assert_code(0).stdout, "is ready");
    assert_contains(status("another-token-that-is-long").assert_code(1).stderr, "refused");
    assert_contains(gateway.folder.run(&["status"]).assert_code(1).stderr, "--url");
    gateway.folder.run(&["status", "--url", &url]).assert_code(0);
}

#[test]
fn without_an_admin_listener_they_say_so() {
    let folder = Gateway::builder().write(ORDERS);

    for command in ["status", "reload"] {
        assert_contains(folder.run(&[command]).assert_code(1).stderr, "add an [admin] table");
    }
}
