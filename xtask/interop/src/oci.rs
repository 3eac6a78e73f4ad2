//! The part `oci`: Docker's registry with a password, and oras and cosign on the other side.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use xtask_common::command::Run;
use xtask_common::server::{Server, free_port};
use xtask_common::system::{self, Tool};
use xtask_common::{conda, workspace};

use crate::languages::refused;
use crate::rig::Rig;
use crate::toolbox::http::{Call, eventually};

const REGISTRY: Tool = Tool::new("docker-registry");
const HTPASSWD: Tool = Tool::new("htpasswd").package("httpd").on_debian("apache2-utils");
const PATIENCE: Duration = Duration::from_secs(30);
const OFFLINE: &str = "--yes --use-signing-config=false --tlog-upload=false";

struct Lab<'a> {
    rig: &'a Rig,
    tools: PathBuf,
    /// The repository's reference, without a tag.
    name: String,
    port: u16,
    admin_port: u16,
}

pub(super) fn run(rig: &Rig) -> Result<()> {
    system::require(&[REGISTRY, HTPASSWD])?;
    let tools = conda::install(&rig.installed.join("tools"), &["oras", "cosign"])?;
    let (registry, address) = start_registry(rig)?;
    let name = format!("{address}/team/trail");
    let lab = Lab { rig, tools, name, port: free_port()?, admin_port: free_port()? };
    let name = &lab.name;
    for file in ["one.wasm", "two.wasm", "three.wasm"] {
        let mut bytes = fs::read(workspace::root().join("host/bundled/logging.wasm"))?;
        // A custom section of this name gives each its own hash.
        bytes.extend([0, file.len() as u8 + 1, file.len() as u8].into_iter().chain(file.bytes()));
        fs::write(rig.folder.join(file), bytes)?;
    }
    rig.check("without credentials, a push says how to log in", || {
        refused(lab.run(&format!("gatewright plugin push {name}:1 one.wasm")), &["oras login"])
    })?;
    lab.run(&format!("oras login --plain-http -u ada -p sesame {address}"))?;
    let one = rig.check("what is pushed, oras pulls", || {
        let digest = lab.run(&format!("gatewright plugin push {name}:1 one.wasm"))?;
        let manifest: Value = serde_json::from_str(
            &lab.run(&format!("oras manifest fetch --plain-http {name}@{digest}"))?,
        )?;
        ensure!(
            manifest["config"]["mediaType"] == "application/vnd.wasm.config.v0+json",
            "{manifest}"
        );
        lab.run(&format!("oras pull --plain-http {name}:1"))?;
        lab.same("plugin.wasm", "one.wasm").map(|()| digest)
    })?;
    let two = rig.check("what oras pushes is pulled", || {
        lab.run(&format!("oras push --plain-http {name}:2 two.wasm:application/wasm"))?;
        let digest = lab.run(&format!("gatewright plugin pull {name}:2"))?;
        lab.same("trail.wasm", "two.wasm").map(|()| digest)
    })?;
    lab.run("cosign generate-key-pair")?;
    lab.run("cosign generate-key-pair --output-key-prefix other")?;
    let pull = |digest: &str| {
        lab.run(&format!("gatewright plugin pull {name}@{digest} --signed-by cosign.pub"))
    };
    let sign = |flags: &str, digest: &str| {
        lab.run(&format!("cosign sign {OFFLINE} {flags} {name}@{digest}"))
    };
    rig.check("no signature, another key's and an attestation are refused", || {
        refused(pull(&one), &["is not signed"])?;
        sign("--key other.key", &one)?;
        fs::write(rig.folder.join("scan.json"), "{}")?;
        lab.run(&format!(
            "cosign attest {OFFLINE} --key cosign.key --predicate scan.json {name}@{one}"
        ))?;
        refused(pull(&one), &["has no signature by this key"])
    })?;
    rig.check("cosign's bundle and its older format both verify", || {
        sign("--key cosign.key", &one)?;
        sign("--key cosign.key --new-bundle-format=false", &two)?;
        pull(&one).and(pull(&two)).map(drop)
    })?;

    let mut gateway = lab.gateway(&format!("oci = '{name}:1'\nsigned-by = 'cosign.pub'"))?;
    rig.check("a gateway starts on a signed tag", || lab.serves("one.wasm"))?;
    rig.check("a tag that moves to a signed version is a hot swap", || {
        lab.run(&format!("oras tag --plain-http {name}:2 1"))?;
        eventually(PATIENCE, || lab.serves("two.wasm"))
    })?;
    let three = lab.run(&format!("gatewright plugin push {name}:1 three.wasm"))?;
    let mut keeps_serving = |words: &str| {
        gateway.wait_until(&format!("log {words:?}"), PATIENCE, |it| it.log().contains(words))?;
        lab.serves("two.wasm")
    };
    rig.check("an unsigned version is refused, and the old one serves on", || {
        keeps_serving("is not signed")
    })?;
    rig.check("so is one that was altered in the registry's storage", || {
        let hash = lab.hash_of("three.wasm")?;
        let blob = rig
            .folder
            .join(format!("storage/docker/registry/v2/blobs/sha256/{}/{hash}/data", &hash[..2]));
        let mut bytes = fs::read(&blob)?;
        *bytes.last_mut().context("the blob is empty")? ^= 1;
        fs::write(blob, bytes)?;
        sign("--key cosign.key", &three)?;
        keeps_serving("has altered it")
    })?;
    rig.check("so is one of over 128 MiB", || {
        fs::File::create(rig.folder.join("huge.wasm"))?.set_len((128 << 20) + 1)?;
        lab.run(&format!("oras push --plain-http {name}:1 huge.wasm:application/wasm"))?;
        sign("--key cosign.key", &lab.run(&format!("oras resolve --plain-http {name}:1"))?)?;
        keeps_serving("and may have 134217728")
    })?;
    drop((gateway, registry));
    fs::remove_dir_all(rig.folder.join("storage"))?;
    rig.check("without the registry, a start serves the version that served last", || {
        let _gateway = lab.gateway(&format!("oci = '{name}:1'\nsigned-by = 'cosign.pub'"))?;
        lab.serves("two.wasm")
    })
}

fn start_registry(rig: &Rig) -> Result<(Server, String)> {
    let port = free_port()?;
    fs::write(
        rig.folder.join("users"),
        HTPASSWD.command().args(["-nbB", "ada", "sesame"]).read()?,
    )?;
    let settings = format!(
        "version: 0.1\nhttp: {{ addr: '127.0.0.1:{port}' }}\nstorage: {{ filesystem: {{ rootdirectory: storage }} }}\n\
         auth: {{ htpasswd: {{ realm: lab, path: users }} }}"
    );
    fs::write(rig.folder.join("registry.yml"), settings)?;
    let mut server = rig.start(
        "registry",
        REGISTRY.command().current_dir(&rig.folder).args(["serve", "registry.yml"]),
    )?;
    server.wait_for_port(port)?;
    Ok((server, format!("127.0.0.1:{port}")))
}

impl Lab<'_> {
    fn command(&self, line: &str) -> Command {
        let (program, arguments) = line.split_once(' ').unwrap_or((line, ""));
        let mut command = match program {
            "gatewright" => self.rig.gatewright(),
            _ => Command::new(self.tools.join(program)),
        };
        command.current_dir(&self.rig.folder).args(arguments.split(' '));
        command.env("DOCKER_CONFIG", self.rig.folder.join("docker")).env("COSIGN_PASSWORD", "");
        command
    }

    fn run(&self, line: &str) -> Result<String> {
        self.command(line).read()
    }

    fn same(&self, one: &str, other: &str) -> Result<()> {
        ensure!(self.hash_of(one)? == self.hash_of(other)?, "{one} is not {other}");
        Ok(())
    }

    fn hash_of(&self, file: &str) -> Result<String> {
        let described: Value =
            serde_json::from_str(&self.run(&format!("gatewright plugin inspect --json {file}"))?)?;
        Ok(described["sha256"].as_str().context("it has no hash")?.into())
    }

    fn gateway(&self, source: &str) -> Result<Server> {
        let config = format!(
            "central.poll = '200ms'\nadmin.address = '127.0.0.1:{}'\n[[listeners]]\naddress = '127.0.0.1:{}'\n\
             [plugins.trail]\n{source}\n\
             [[routes]]\nid = 'all'\nmatch.path = '/**'\nrespond.text = 'ok'\nfilters = [{{ use = 'trail' }}]",
            self.admin_port, self.port
        );
        fs::write(self.rig.folder.join("gateway.toml"), config)?;
        let mut gateway = self.rig.start("gateway", &mut self.command("gatewright run"))?;
        gateway.wait_until("get ready", PATIENCE, |it| it.log().contains("\"ready\""))?;
        Ok(gateway)
    }

    fn serves(&self, file: &str) -> Result<()> {
        Call::get(&format!("http://127.0.0.1:{}/", self.port)).succeed()?;
        let token = fs::read_to_string(self.rig.folder.join("data/admin-token"))?;
        let url = format!("http://127.0.0.1:{}/api/v1/plugins", self.admin_port);
        let bearer = format!("Bearer {}", token.trim());
        let plugins = Call::get(&url).header("Authorization", &bearer).succeed()?.body;
        ensure!(plugins.contains(&self.hash_of(file)?), "{file} is not in {plugins}");
        Ok(())
    }
}
