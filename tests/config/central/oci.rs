//! Plugins from a registry that misbehaves. `cargo xtask interop oci` has a real one, and cosign.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use rcgen::{KeyPair, SigningKey as _};
use serde_json::{Value, json};

use super::plugins::{component, is_running};
use super::*;

struct Registry {
    server: FileServer,
    key: KeyPair,
}

impl Registry {
    fn new() -> Self {
        let server = FileServer::with("");
        server.put("/v2/", "{}");
        Self { server, key: KeyPair::generate().unwrap() }
    }

    fn blob(&self, kind: &str, bytes: &[u8]) -> Value {
        let digest = format!("sha256:{}", sha256(bytes));
        self.server.put(&format!("/v2/trail/blobs/{digest}"), bytes);
        json!({ "mediaType": kind, "digest": digest, "size": bytes.len() })
    }

    /// Gives the digest.
    fn put(&self, tag: &str, layer: Value) -> String {
        let manifest =
            json!({ "schemaVersion": 2, "config": self.blob("config", b"{}"), "layers": [layer] });
        let digest = format!("sha256:{}", sha256(manifest.to_string()));
        for name in [&digest, tag] {
            self.server.put(&format!("/v2/trail/manifests/{name}"), manifest.to_string());
        }
        digest
    }

    fn push(&self, plugin: &str) -> String {
        self.put("1", self.blob("application/wasm", &component(plugin)))
    }

    /// Files a signature of `signed` as one of `digest`, in cosign's older format.
    fn sign(&self, digest: &str, signed: &str) {
        let claim = json!({ "type": "cosign container image signature", "image": { "docker-manifest-digest": signed } });
        let payload = json!({ "critical": claim }).to_string();
        let mut layer = self.blob("payload", payload.as_bytes());
        let signature = STANDARD.encode(self.key.sign(payload.as_bytes()).unwrap());
        layer["annotations"] = json!({ "dev.cosignproject.cosign/signature": signature });
        self.put(&format!("{}.sig", digest.replace(':', "-")), layer);
    }

    fn folder(&self, keys: &str) -> Folder {
        let plugin = format!(
            "plugins.trail = {{ oci = '{}/trail:1', limits.cpu = '30s', {keys} }}",
            self.server
        );
        let folder = Folder::new();
        folder.write("cosign.pub", self.key.public_key_pem());
        folder.write(
            "gateway.toml",
            document(&format!("{OFTEN}\n{plugin}\ndefaults.filters = {{ use = 'trail' }}"), "one"),
        );
        folder
    }
}

#[test]
fn a_version_that_is_unsigned_or_does_not_load_never_replaces_the_one_that_serves() {
    let mut registry = Registry::new();
    let first = registry.push("logging");
    registry.sign(&first, &first);
    let gateway = run("gateway.toml", registry.folder("signed-by = 'cosign.pub'"));
    let warns = |words| {
        let message = "cannot follow a plugin's tag, and its old version serves on";
        gateway.log.wait_for_match(message, |line| cause(line).contains(words));
    };

    // It needs settings that the file does not give.
    let second = registry.push("rate-limit");
    warns("is not signed");
    registry.sign(&second, &first);
    warns("has no signature by this key");
    registry.sign(&second, &second);
    gateway.log.wait_for("reload failed");
    assert!(is_running(&gateway));

    let folder = stop(gateway);
    registry.server.stop();
    assert!(is_running(&run("gateway.toml", folder)));
}

#[test]
fn a_pinned_artifact_must_be_the_one_that_is_pinned() {
    let registry = Registry::new();
    let check = |digest: &str| registry.folder(&format!("digest = '{digest}'")).run(&["check"]);
    let digest = registry.push("logging");
    check(&digest).assert_code(0);

    let layer = registry.blob("application/wasm", &component("logging"));
    let with = |key: &str, value: Value| {
        let mut layer = layer.clone();
        layer[key] = value;
        check(&registry.put("1", layer)).assert_code(1).stderr
    };
    assert_contains(with("size", json!(1 << 30)), "and may have 134217728");
    assert_contains(with("size", json!(7)), "has altered it");
    assert_contains(with("mediaType", json!("application/x-tar")), "it is no Wasm artifact");

    registry.server.put(
        &format!("/v2/trail/blobs/{}", layer["digest"].as_str().unwrap()),
        component("api-key"),
    );
    assert_contains(check(&digest).assert_code(1).stderr, "has altered it");
    registry.server.put(&format!("/v2/trail/manifests/{digest}"), "{}");
    assert_contains(check(&digest).assert_code(1).stderr, "has altered it");
}

#[test]
fn test_pulls_what_no_gateway_has_kept_and_keeps_nothing() {
    let registry = Registry::new();
    let folder = registry.folder(&format!("digest = '{}'", registry.push("logging")));
    folder.write("gateway.test.toml", "[[cases]]\nname = 'a'\nexpect.failure = false");

    assert_contains(folder.run(&["test"]).assert_code(0).stdout, "1 passed");
    folder.run(&["check", "--offline"]).assert_code(1);
}

#[test]
fn a_reference_that_nothing_vouches_for_is_refused() {
    for (keys, message) in [
        ("oci = 'r.test/a:1'", "whoever can push to a tag"),
        ("oci = 'team/a:1', signed-by = 'k'", "names no registry"),
        ("oci = 'ada:hunter@r.test/a:1'", "takes no credentials"),
        ("oci = 'r.test/a:1', digest = 'abc'", "expected sha256:"),
        ("oci = 'r.test/a:1', signed-by = 'gateway.toml'", "holds no PUBLIC KEY"),
        ("oci = 'r.test/a:1', path = 'a.wasm'", "only one of path, url and oci"),
        ("path = 'a.wasm', signed-by = 'k'", "are for a plugin that is given by oci"),
        ("path = 'a.wasm', candidate = { oci = 'r.test/a:1', share = 5 }", "whoever can push"),
    ] {
        let folder = Folder::new();
        folder.write("gateway.toml", document(&format!("plugins.a = {{ {keys} }}"), "one"));
        assert_contains(folder.run(&["check", "--offline"]).assert_code(1).stderr, message);
    }
}
