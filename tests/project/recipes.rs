//! The recipes of docs/recipes.md do what they say. Those for listeners are run in `edge`.

use toml::Table;

use super::docs::completed;
use crate::support::*;

/// The upstream `orders` is the first backend, and any other the second.
fn start(heading: &str, builder: Builder) -> (Gateway, [Backend; 2]) {
    let page = std::fs::read_to_string(repository("docs/recipes.md")).unwrap();
    let section = page.split(&format!("## {heading}\n")).nth(1).unwrap();
    let text = section.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let mut config: Table = completed(text, text.parse().unwrap());
    config.remove("listeners");
    config.remove("issuers");
    let backends = [Backend::saying("orders"), Backend::saying("other")];
    let [orders, other] = backends.each_ref().map(|it| format!("\"{it}\""));
    let config = config.to_string().replace("\"http://127.0.0.1:1\"", &orders);
    (builder.start(config.replace("\"http://127.0.0.1:8082\"", &other)), backends)
}

#[test]
fn www() {
    let (gateway, _) = start("Redirect www to the bare domain", Gateway::builder());
    let answer = gateway.get("/a/b?c").host("www.example.com").send().assert_status(301);
    assert_eq!(answer.header("location"), Some("https://example.com/a/b?c"));
}

#[test]
fn single_page_app() {
    let files = Gateway::builder()
        .file("dist/index.html", "app")
        .file("dist/assets/a.js", "a".repeat(2000));
    let (gateway, _backends) = start("Single-page app", files);

    assert_eq!(
        ["/api/1", "/orders/1"].map(|path| gateway.get(path).send().text().to_owned()),
        ["orders", "app"]
    );
    let asset = gateway.get("/assets/a.js").header("Accept-Encoding", "gzip").send();
    assert_eq!(
        (asset.header("cache-control"), asset.header("content-encoding")),
        (Some("max-age=31536000"), Some("gzip"))
    );
}

#[test]
fn sub_path() {
    let (gateway, [app, _]) = start("An app under a sub-path", Gateway::builder());
    gateway.get("/wiki/login").send();
    assert_eq!(
        (app.last().target(), app.last().header("x-forwarded-prefix")),
        ("/login", Some("/wiki"))
    );
}

#[test]
fn maintenance_page() {
    let (gateway, _backends) =
        start("Maintenance page", Gateway::builder().server("trusted-proxies = '127.0.0.1'"));

    let page = gateway.get("/a").header("Accept", "text/html").send().assert_status(503);

    assert_eq!(
        (page.text(), page.header("retry-after")),
        ("<h1>We will be back shortly</h1>", Some("600"))
    );
    assert_eq!(gateway.get("/a").header("X-Forwarded-For", "10.0.0.7").send().text(), "orders");
}

#[test]
fn canary() {
    let (gateway, [_orders, canary]) = start("Canary release", Gateway::builder());

    in_parallel((0..200).map(|user| gateway.get("/").header("Cookie", format!("uid={user}"))), 2);

    assert!((4..44).contains(&canary.count()) && canary.count() % 2 == 0, "{}", canary.count());
    assert_eq!(gateway.get("/").header("X-Canary", "always").send().text(), "other");
}

#[test]
fn shadow_traffic() {
    let (gateway, [_orders, staging]) = start("Shadow traffic", Gateway::builder());

    gateway.post("/write").send();
    assert_eq!(gateway.get("/read").send().text(), "orders");

    eventually("the copy arrives", || staging.count() == 1);
    assert_eq!(staging.last().target(), "/read");
}

#[test]
fn micro_caching() {
    let (gateway, backends) = start("Micro-caching", Gateway::builder());
    gateway.get("/").send();

    drop(backends);

    eventually("the answer is stale", || {
        gateway
            .get("/")
            .send()
            .assert_status(200)
            .header("cache-status")
            .unwrap()
            .ends_with("stale")
    });
}
