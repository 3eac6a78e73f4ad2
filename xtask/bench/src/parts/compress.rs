//! What compressing a response costs, beside nginx at the same gzip level.

use anyhow::{Result, ensure};
use xtask_common::command::Run;
use xtask_common::system::CURL;

use crate::job::Job::Forward;
use crate::load::Load;
use crate::peers::{self, Gateway, NO_FILTER};
use crate::proxy::{self, Running};
use crate::report;
use crate::rig::Rig;

const PATH: &str = "/api/text/orders";

pub(crate) fn run(rig: &Rig) -> Result<()> {
    let routes = format!("{NO_FILTER}filters = [{{ use = 'compress' }}]");
    let mut proxies = vec![(peers::nginx(rig, Forward)?, "gzip")];
    for encoding in ["gzip", "br", "zstd"] {
        proxies.push((Gateway::new("Gatewright", &routes).prepare(rig)?, encoding));
    }
    let mut all = Vec::new();
    for (mut proxy, encoding) in proxies {
        let header = format!("Accept-Encoding: {encoding}");
        let bytes = compressed_size(proxy.start(rig)?, &header)?;
        proxy.name += &format!(", {encoding}, {bytes} bytes");
        let request = rig
            .request(&format!("GET {PATH}"))
            .replace("\r\n\r\n", &format!("\r\n{header}\r\n\r\n"));
        all.push((proxy, Load::Large(rig.write_requests(encoding, [request])?)));
    }
    let title =
        "72 kB of JSON on 8 connections, with gzip at level 5 and the others at their defaults";
    report::print(title, &report::table(&proxy::measure(rig, &all)?));
    Ok(())
}

fn compressed_size(proxy: Running, header: &str) -> Result<usize> {
    let mut curl = CURL.command();
    curl.args(["--disable", "--silent", "--fail", "--noproxy", "*", "--output", "/dev/null"]);
    curl.args(["--write-out", "%{size_download}", "--header", header]);
    let bytes =
        curl.arg(format!("http://127.0.0.1:{}{PATH}", proxy.ports.plain)).read()?.parse()?;
    ensure!(bytes < 20_000, "{} did not compress its answer", proxy.name);
    Ok(bytes)
}
