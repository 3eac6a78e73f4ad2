//! Which plugin instances and cached answers a reload keeps.

use crate::admin::{ADMIN, Admin};
use crate::support::*;

/// A gateway whose file a test edits. It reloads only when asked.
struct Edited {
    gateway: Gateway,
    admin: Admin,
}

impl Edited {
    fn start(config: &str) -> Self {
        let builder = Gateway::builder().workers(1).server("watch = false");
        let gateway = builder.file("probe.wasm", guest("probe")).start(format!("{ADMIN}{config}"));
        Self { admin: Admin::of(&gateway), gateway }
    }

    /// Replaces the first `old` in the file, and gives the status of the reload.
    #[track_caller]
    fn edit(&self, old: &str, new: &str) -> u16 {
        let text = self.gateway.folder.read("gateway.toml");
        assert_contains(&text, old);
        self.gateway.folder.replace("gateway.toml", text.replacen(old, new, 1));
        self.admin.send("POST", "/actuator/gateway/refresh", None).status()
    }

    fn probe(&self) -> serde_json::Value {
        self.admin.get("/api/v1/plugins").json()["plugins"][0]["current"].take()
    }

    /// Whether the instance that a request has made grow is still there after the edit.
    #[track_caller]
    fn keeps_instance(&self, old: &str, new: &str) -> bool {
        self.gateway.get("/api").probe("request", "set own k *900000").send().assert_status(200);
        let grown = self.probe()["memory_bytes"].as_u64();
        assert_eq!(self.edit(old, new), 200);
        self.probe()["memory_bytes"].as_u64() >= grown
    }

    fn is_hit(&self, path: &str) -> bool {
        self.gateway.get(path).send().assert_status(200).header("age").is_some()
    }

    /// Whether the answer for `/api` is still cached after the edit.
    #[track_caller]
    fn keeps_answer(&self, old: &str, new: &str) -> bool {
        assert!(self.is_hit("/api") || self.is_hit("/api"));
        assert_eq!(self.edit(old, new), 200);
        self.is_hit("/api")
    }
}

const PROBE: &str = r#"
    [plugins.probe]
    path = "probe.wasm"
    limits.cpu = "30s"
    allow = { upstreams = "granted", issuers = "granted" }
    [issuers.granted]
    secret = "the-first-secret-of-at-least-32-bytes"
    [issuers.other]
    secret = "the-other-secret-of-at-least-32-bytes"
    # A comment
"#;

fn upstreams(backend: &Backend) -> String {
    format!(
        "[upstreams.granted]\nendpoints = '{backend}'\nmax-requests = 100\n\
         [upstreams.other]\nendpoints = '{backend}'\nmax-requests = 200\n"
    )
}

fn start_probing(backend: &Backend) -> Edited {
    let routes = route("api", "other", "{ use = 'probe', name = 'probe' }");
    Edited::start(&(PROBE.to_owned() + &upstreams(backend) + &routes))
}

#[test]
fn a_plugin_keeps_its_instances_while_nothing_that_it_uses_changes() {
    let backend = Backend::saying("hello");
    let edited = start_probing(&backend);
    let same_filter = route("more", "other", "{ use = 'probe', name = 'probe' }");

    assert!(edited.keeps_instance("# A comment", "# Another comment"));
    assert!(edited.keeps_instance("max-requests = 200", "max-requests = 201"));
    assert!(edited.keeps_instance("the-other-secret", "the-third-secret"));
    assert!(edited.keeps_instance("[[routes]]", &(same_filter + "[[routes]]")));

    let answer = edited.gateway.get("/more").probe("request", "send granted GET /").send();
    assert_eq!(answer.results(), ["200 hello"]);
}

#[test]
fn a_plugin_gets_new_instances_when_something_that_it_uses_changes() {
    let (backend, moved) = (Backend::saying("old"), Backend::saying("new"));
    let edited = start_probing(&backend);

    for (old, new) in [
        ("name = 'probe'", "name = 'probe', log-hooks = false"),
        ("\"30s\"", "\"31s\""),
        ("allow = { ", "allow = { read = 'shared', "),
        ("max-requests = 100", "max-requests = 101"),
        ("the-first-secret", "the-newer-secret"),
        ("watch = false", "watch = false\nreserved-headers = 'x-tenant'"),
        (&backend.to_string(), &moved.to_string()),
    ] {
        assert!(!edited.keeps_instance(old, new), "after {new}");
    }
    let answer = edited.gateway.get("/api").probe("request", "send granted GET /").send();
    assert_eq!(answer.results(), ["200 new"]);

    edited.gateway.folder.replace("probe.wasm", probe_version(1));
    assert!(!edited.keeps_instance("# A comment", "# Another comment"));
    eventually("the replaced instances are freed", || {
        let metrics = edited.admin.request("GET", "/actuator/prometheus").send().assert_status(200);
        let of_served = &edited.probe()["memory_bytes"];
        metrics.text().contains(&format!("\ngatewright_sandbox_memory_bytes {of_served}\n"))
    });
}

fn start_caching(backend: &Backend) -> Edited {
    let defaults = "[defaults]\nfilters = [{ use = 'cache', ttl = '1h' }]\n";
    let routes = route("api", "other", "{ use = 'probe', name = 'probe' }")
        + &route("neighbour", "granted", "");
    Edited::start(&(PROBE.to_owned() + &upstreams(backend) + defaults + &routes))
}

#[test]
fn a_cache_keeps_the_answers_of_an_unchanged_route() {
    let backend = Backend::saying("hello");
    let edited = start_caching(&backend);
    let first = route("first", "other", "{ use = 'cache', ttl = '1h' }");

    assert!(edited.keeps_answer("# A comment", "# Another comment"));
    assert!(edited.keeps_answer("[[routes]]", &(first + "[[routes]]")));
    assert!(!edited.is_hit("/neighbour") && edited.is_hit("/neighbour"));
    assert!(edited.keeps_answer("id = \"neighbour\"", "id = \"neighbour\"\npreserve-host = true"));
    assert!(!edited.is_hit("/neighbour"));

    assert!(!edited.is_hit("/first"));
    assert!(edited.keeps_answer("# Another comment", "# A comment"));
    assert!(edited.is_hit("/first"));
    edited.gateway.post("/api").send().assert_status(200);
    assert!(!edited.is_hit("/api"));
}

#[test]
fn a_cache_forgets_the_answers_that_a_change_could_make_wrong() {
    let (backend, moved) = (Backend::saying("old"), Backend::saying("new"));
    let edited = start_caching(&backend);
    let guard = "{ use = 'ip-filter', allow = '127.0.0.0/8' }, { use = 'probe'";
    let (before, after) =
        (format!("{backend}'\nmax-requests = 2"), format!("{moved}'\nmax-requests = 2"));

    for (old, new) in [
        ("ttl = '1h'", "ttl = '2h'"),
        ("ttl = '2h'", "ttl = '1h'"),
        ("{ use = 'probe'", guard),
        ("127.0.0.0/8'", "127.0.0.0/16'"),
        ("127.0.0.0/16'", "127.0.0.0/16', unless = { method = 'PUT' }"),
        ("allow = { ", "allow = { identity = true, "),
        ("the-other-secret", "the-third-secret"),
        ("watch = false", "watch = false\nreserved-headers = 'x-tenant'"),
        ("\"/api/**\"", "[\"/api/**\", \"/also\"]"),
        (&before, &after),
    ] {
        assert!(!edited.keeps_answer(old, new), "after {new}");
    }
    assert_eq!(edited.gateway.get("/api").send().text(), "new");

    edited.gateway.folder.replace("probe.wasm", probe_version(1));
    assert!(!edited.keeps_answer("# A comment", "# Another comment"));
}

#[test]
fn a_failed_reload_costs_neither_instances_nor_answers() {
    let backend = Backend::saying("hello");
    let edited = start_caching(&backend);
    assert!(!edited.is_hit("/api"));
    let (good, bad) = ("name = 'probe' }", "name = 'other' }, { use = 'unheard-of' }");

    assert_eq!(edited.edit(good, bad), 422);
    assert_eq!(edited.probe()["instances"], 1);
    assert_eq!(edited.edit(bad, good), 200);

    assert_eq!(edited.probe()["instances"], 1);
    assert!(edited.is_hit("/api"));
}
