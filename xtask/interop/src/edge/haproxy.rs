//! The part `haproxy`: clients' addresses through a real balancer in TCP mode.

use std::fs;

use anyhow::{Result, ensure};
use xtask_common::server::{TIME_TO_START, free_port};
use xtask_common::system::{self, Tool};

use super::{ANSWER_ALL, TLS, count_lines, self_signed, serve};
use crate::rig::Rig;
use crate::toolbox::http::Call;

const HAPROXY: Tool = Tool::new("haproxy");
const FILTERS: &str = "filters = [{ use = 'logging' }, { use = 'ip-filter', deny = '127.0.9.9' },
                       { use = 'rate-limit', rate = '1/d', key = 'ip' }]";

pub(crate) fn run(rig: &Rig) -> Result<()> {
    system::require(&[HAPROXY])?;
    self_signed(rig)?;
    let (plain, secure) = (free_port()?, free_port()?);
    let listener =
        |port| format!("[[listeners]]\naddress = '127.0.0.1:{port}'\nproxy-protocol = true\n");
    let (plain_table, secure_table) = (listener(plain), listener(secure));
    let config = format!(
        "[server]\ntrusted-proxies = '127.0.0.1'\n{plain_table}{secure_table}{TLS}\n{ANSWER_ALL}{FILTERS}"
    );
    let mut gateway = serve(rig, "gateway", &config)?;

    let mut balancer =
        "defaults\n mode tcp\n timeout connect 5s\n timeout client 30s\n timeout server 30s\n"
            .to_owned();
    let mut ways = Vec::new();
    for (scheme, behind) in [("http", plain), ("https", secure)] {
        for option in ["send-proxy", "send-proxy-v2 proxy-v2-options crc32c"] {
            let port = free_port()?;
            balancer += &format!(
                "listen on-{port}\n bind 127.0.0.1:{port}\n server gateway 127.0.0.1:{behind} {option} check inter 100ms\n"
            );
            ways.push((scheme, option, port));
        }
    }
    fs::write(rig.folder.join("haproxy.cfg"), balancer)?;
    let mut haproxy =
        rig.start("haproxy", HAPROXY.command().arg("-f").arg(rig.folder.join("haproxy.cfg")))?;
    let status = |scheme, port, client: &str| {
        let call = Call::get(&format!("{scheme}://localhost:{port}/"))
            .option("--interface", client)
            .flag("--ipv4");
        call.option("--cacert", rig.folder.join("cert.pem")).send().map(|answer| answer.status)
    };

    for (number, (scheme, option, port)) in (1..).zip(ways) {
        haproxy.wait_for_port(port)?;
        rig.check(&format!("with {option}, the address of an {scheme} client reaches the log, ip-filter and a limit"), || {
            let client = format!("127.0.1.{number}");
            let statuses = [status(scheme, port, &client)?, status(scheme, port, &client)?, status(scheme, port, "127.0.9.9")?];
            ensure!(statuses == [200, 429, 403], "the statuses are {statuses:?}");
            gateway.wait_until("log the client", TIME_TO_START, |it| it.log().contains(&format!(r#""client_ip":"{client}""#)))
        })?;
    }
    rig.check("HAProxy's health checks pass, and none is logged as refused", || {
        ensure!(
            !haproxy.log().contains("DOWN") && count_lines(&gateway, "connection refused") == 0
        );
        Ok(())
    })?;
    rig.check("a client that goes around the balancer is refused", || {
        for (scheme, port) in [("http", plain), ("https", secure)] {
            ensure!(
                ["127.0.0.1", "127.0.2.1"]
                    .iter()
                    .all(|client| status(scheme, port, client).is_err())
            );
        }
        Ok(())
    })
}
