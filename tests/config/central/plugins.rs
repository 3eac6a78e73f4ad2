//! Plugins that are given by URL.

use super::*;

pub(super) fn component(name: &str) -> Vec<u8> {
    std::fs::read(repository(&format!("host/bundled/{name}.wasm"))).unwrap()
}

/// The bundled `logging` under another name, which shows in the answers' `X-Correlation-ID`.
fn using(url: &str, hash: &str) -> String {
    let plugin =
        format!("plugins.trail = {{ url = '{url}', sha256 = '{hash}', limits.cpu = '30s' }}");
    document(&format!("{OFTEN}\n{plugin}\ndefaults.filters = {{ use = 'trail' }}"), "one")
}

pub(super) fn is_running(gateway: &Gateway) -> bool {
    gateway.get("/version").send().assert_status(200).header("x-correlation-id").is_some()
}

fn downloads(server: &FileServer) -> usize {
    server.requests().iter().filter(|request| request.target().contains(".wasm")).count()
}

#[test]
fn a_plugin_is_downloaded_once_and_a_start_needs_no_network() {
    let (logging, hash) = (component("logging"), sha256(component("logging")));
    let mut server = FileServer::with(using("trail.wasm", &hash));
    server.put("/config/trail.wasm", &logging);
    let gateway = run(&server.url(), Folder::new());
    assert!(is_running(&gateway));
    gateway.logs_after("reloaded", || server.put(MAIN, using("moved.wasm", &hash)));
    assert_eq!(downloads(&server), 1);
    let folder = stop(gateway);
    server.stop();

    assert_eq!(std::fs::read(folder.path(&format!("data/plugins/{hash}.wasm"))).unwrap(), logging);
    assert!(is_running(&run(&server.url(), folder)));
}

#[test]
fn a_download_that_failed_is_tried_again_and_a_wrong_one_is_not_kept() {
    let (server, folder, hash) =
        (FileServer::with(""), Folder::new(), sha256(component("logging")));
    folder.write("gateway.toml", document(OFTEN, "one"));
    let gateway = run("gateway.toml", folder);
    let fails_with = |expected| {
        gateway.log.wait_for_match("reload failed", |line| cause(line).contains(expected));
    };

    gateway.folder.replace("gateway.toml", using(&format!("{server}/t.wasm?key=sesame"), &hash));
    fails_with("/t.wasm`: the answer is 404");
    server.put("/t.wasm", component("rate-limit"));
    fails_with("not the one that `sha256` pins");
    assert!(!gateway.folder.path("data").exists() && !is_running(&gateway));

    server.put("/t.wasm", component("logging"));
    eventually("the plugin runs", || is_running(&gateway));
    assert!(!gateway.log.text().contains("sesame"));
}

#[test]
fn a_damaged_file_is_replaced_and_old_ones_are_bounded() {
    let (folder, hash) = (Folder::new(), sha256(component("logging")));
    let server = FileServer::with(using("trail.wasm", &hash));
    server.put("/config/trail.wasm", component("logging"));
    let old = (0..20).map(|number| sha256(number.to_string()));
    for name in old.chain([hash, "mine".into()]) {
        folder.write(&format!("data/plugins/{name}.wasm"), "damaged");
    }

    let gateway = run(&server.url(), folder);

    assert!(is_running(&gateway));
    assert!(gateway.folder.path("data/plugins/mine.wasm").exists());
    assert_eq!(gateway.folder.path("data/plugins").read_dir().unwrap().count(), 16 + 2);
}

#[test]
fn a_candidate_comes_from_a_url_and_another_server_sees_no_credentials() {
    let (other, folder) = (FileServer::with(""), Folder::new());
    other.put("/next.wasm", component("logging"));
    let (url, hash) = (format!("{other}/next.wasm"), sha256(component("logging")));
    let candidate = format!("{{ url = '{url}', sha256 = '{hash}', share = 100 }}");
    let keys = format!(
        "plugins.logging = {{ candidate = {candidate}, limits.cpu = '30s' }}
         defaults.filters = {{ use = 'logging' }}"
    );
    let server = FileServer::with(document(&keys, "one"));

    let gateway = run(&server.url().replace("://", "://ada:sesame@"), folder);

    assert!(is_running(&gateway));
    gateway.log.wait_for_text("\"candidate\":true");
    assert_eq!(other.requests()[0].header("authorization"), None);
}

#[test]
fn check_downloads_but_keeps_nothing_and_offline_it_contacts_nothing() {
    let (server, folder, hash) =
        (FileServer::with(""), Folder::new(), sha256(component("logging")));
    server.put("/trail.wasm", component("logging"));
    folder.write("gateway.toml", using(&format!("{server}/trail.wasm"), &hash));

    assert_contains(folder.run(&["check"]).assert_code(0).stdout, "1 plugin");
    assert_contains(
        folder.run(&["check", "--offline"]).assert_code(1).stderr,
        "is not kept in data/",
    );
    folder.write(&format!("data/plugins/{hash}.wasm"), component("logging"));
    folder.run(&["check", "--offline"]).assert_code(0);

    assert_eq!(downloads(&server), 1);
}

#[test]
fn in_a_checkout_a_relative_url_is_the_file_beside_it() {
    let folder = Folder::new();
    folder.write("gateway.toml", using("plugins/trail.wasm", &sha256(component("logging"))));
    folder.write("plugins/trail.wasm", component("logging"));
    folder.run(&["check", "--offline"]).assert_code(0);
    folder.write("plugins/trail.wasm", component("rate-limit"));
    assert_contains(folder.run(&["check"]).assert_code(1).stderr, "not the one that `sha256` pins");
}
