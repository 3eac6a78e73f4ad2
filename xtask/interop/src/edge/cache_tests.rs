//! The part `cache`: the suite behind cache-tests.fyi, through `cache` and through nginx's cache.

use std::collections::BTreeMap;
use std::fs;

use anyhow::{Result, ensure};
use serde_json::Value;
use xtask_common::command::Run;
use xtask_common::server::free_port;
use xtask_common::system::{self, NGINX, NODE, NPM};

use super::serve;
use crate::rig::Rig;

const PACKAGE: &str = "http-cache-tests@0.4.5";
const LEAST_PASSED: usize = 240;
/// The suite's server would listen on every address.
const ON_LOOPBACK: &str = "data:text/javascript,import net from 'net'; const { listen } = net.Server.prototype; \
    net.Server.prototype.listen = function (port) { return listen.call(this, port, '127.0.0.1') }";

pub(crate) fn run(rig: &Rig) -> Result<()> {
    system::require(&[NODE, NPM, NGINX])?;
    let mut npm = NPM.command();
    npm.args(["install", "--no-audit", "--no-fund", "--prefix"])
        .arg(&rig.installed)
        .arg(PACKAGE)
        .read()?;
    let node = |script: &str| {
        let mut node = NODE.command();
        node.current_dir(rig.installed.join("node_modules/http-cache-tests"));
        node.args(["--no-warnings", "--import", ON_LOOPBACK, script]);
        node
    };
    let (origin, own, theirs) = (free_port()?, free_port()?, free_port()?);
    let mut server = node("server/server.mjs");
    server.env("npm_config_protocol", "http").env("npm_config_port", origin.to_string());
    let mut server =
        rig.start("origin", server.env("npm_config_pidfile", rig.folder.join("origin.pid")))?;
    server.wait_for_port(origin)?;

    // The suite numbers its requests in a header, which would give each a key of its own.
    let _gateway = serve(rig, "gateway", &format!(
        "[[listeners]]\naddress = '127.0.0.1:{own}'\n[[routes]]\nid = 'all'\nmatch = {{ path = '/**' }}
         upstream = 'http://127.0.0.1:{origin}'\nfilters = [{{ use = 'cache', ignore-headers = 'Req-Num' }}]"
    ))?;
    let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
    fs::write(rig.folder.join("nginx.conf"), format!(
        "{user} daemon off; pid nginx.pid; events {{}} http {{ access_log off; proxy_temp_path temp; client_body_temp_path temp;
         proxy_cache_path stored keys_zone=all:8m; server {{ listen 127.0.0.1:{theirs}; location / {{
         proxy_pass http://127.0.0.1:{origin}; proxy_http_version 1.1; proxy_cache all; proxy_cache_revalidate on; }} }} }}"
    ))?;
    let mut nginx = rig.start(
        "nginx",
        NGINX.command().args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(&rig.folder),
    )?;
    nginx.wait_for_port(theirs)?;

    let passed = |name: &str, port: u16| {
        let mut client = node("cli.mjs");
        client
            .env("npm_config_base", format!("http://127.0.0.1:{port}"))
            .env("npm_package_config_id", "");
        let output = client.read()?;
        fs::write(rig.folder.join(format!("{name}.json")), &output)?;
        let results: BTreeMap<String, Value> = serde_json::from_str(&output)?;
        let count = results.values().filter(|result| **result == true).count();
        println!("  {name} passes {count} of {}", results.len());
        anyhow::Ok(count)
    };
    let (own, theirs) = (passed("gatewright", own)?, passed("nginx", theirs)?);
    rig.check(&format!("cache passes at least {LEAST_PASSED}, and more than nginx"), || {
        ensure!(own >= LEAST_PASSED && own > theirs);
        Ok(())
    })
}
