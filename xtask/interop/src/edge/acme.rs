//! The part `acme`: first certificates, renewals and failures, against Pebble.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use xtask_common::server::free_port;
use xtask_common::system::{self, Tool};

use super::pebble::Pebble;
use super::{ANSWER_ALL, count_lines, self_signed, serve, wait_for_lines};
use crate::rig::Rig;
use crate::toolbox::http::{Call, eventually};
use crate::toolbox::redis;

const HAPROXY: Tool = Tool::new("haproxy");
const INSTALLED: &str = "certificate installed";
const FAILED: &str = "certificate order failed";
const PATIENCE: Duration = Duration::from_secs(60);
const DAY: u64 = 24 * 60 * 60;

pub(crate) fn run(rig: &Rig) -> Result<()> {
    self_signed(rig)?;
    by_http(rig)?;
    by_tls_with_renewals(rig)?;
    on_one_redis(rig)
}

fn config(name: &str, tls_port: u16, table: &str, more: &str) -> String {
    format!(
        "[server]\ndata-dir = 'data-{name}'\n[[listeners]]\naddress = '127.0.0.1:{tls_port}'\n{table}\n{more}\n{ANSWER_ALL}"
    )
}

fn redirecting(port: u16) -> String {
    format!("[[listeners]]\naddress = '127.0.0.1:{port}'\nredirect-to-https = true\n")
}

/// Makes a request on a new connection, which curl verifies. Gives the certificate's serial number.
fn serial(domain: &str, port: u16, root: &Path) -> Result<String> {
    let call = Call::get(&format!("https://{domain}:{port}/")).option("--cacert", root);
    let call = call.option("--resolve", format!("{domain}:{port}:127.0.0.1"));
    let answer = call.option("--write-out", "%{certs}\n%{http_code}").succeed()?;
    let line = answer.body.lines().find(|line| line.starts_with("Serial Number"));
    line.map(String::from).context("curl names no serial number")
}

fn by_http(rig: &Rig) -> Result<()> {
    let pebble = Pebble::start(rig, "http", DAY)?;
    // Not where Pebble checks TLS-ALPN-01, so only HTTP-01 can succeed.
    let port = free_port()?;
    let with =
        |domains| config("http", port, &pebble.table(domains), &redirecting(pebble.http_port));
    let gateway = serve(rig, "http", &with("'shop.test'"))?;
    let first = rig
        .check("a first certificate comes by HTTP-01, past redirect-to-https", || {
            eventually(PATIENCE, || serial("shop.test", port, &pebble.root))
        })?;
    rig.check("a domain that a reload adds gets its own, and the other keeps serving", || {
        fs::write(rig.folder.join("http.toml"), with("'shop.test', 'api.shop.test'"))?;
        eventually(PATIENCE, || serial("api.shop.test", port, &pebble.root))?;
        ensure!(serial("shop.test", port, &pebble.root)? == first);
        Ok(())
    })?;
    drop(gateway);
    rig.check("after a restart it serves at once, with no new order", || {
        let _gateway = serve(rig, "http", &with("'shop.test'"))?;
        ensure!(serial("shop.test", port, &pebble.root)? == first && pebble.orders() == 2);
        Ok(())
    })?;
    rig.check("if HTTP-01 is refused, the log says why, and TLS-ALPN-01 is tried, on an mTLS listener too", || {
        let table = format!("{}\ntls.client-ca = 'cert.pem'", pebble.table("'other.test'"));
        let mut gateway = serve(rig, "turns", &config("turns", pebble.tls_port, &table, &redirecting(free_port()?)))?;
        wait_for_lines(&mut gateway, INSTALLED, 1)?;
        ensure!(gateway.log().contains("http-01 failed") && gateway.log().contains("connection refused"));
        Ok(())
    })
}

fn by_tls_with_renewals(rig: &Rig) -> Result<()> {
    // A renewal is due after 60 s, and the old certificate then lasts for 30 s more.
    let pebble = Pebble::start(rig, "tls", 90)?;
    let (port, root, admin) = (pebble.tls_port, pebble.root.clone(), free_port()?);
    let more = format!("[admin]\naddress = '127.0.0.1:{admin}'");
    let mut gateway = serve(rig, "tls", &config("tls", port, &pebble.table("'shop.test'"), &more))?;
    let first = rig.check("a first certificate comes by TLS-ALPN-01", || {
        eventually(PATIENCE, || serial("shop.test", port, &root))
    })?;
    let second =
        rig.check("it is renewed under load, with no reload and no failed request", || {
            let deadline = Instant::now() + 2 * PATIENCE;
            while serial("shop.test", port, &root)? == first {
                ensure!(Instant::now() < deadline, "it was not renewed");
            }
            ensure!(count_lines(&gateway, "reloaded") + count_lines(&gateway, FAILED) == 0);
            serial("shop.test", port, &root)
        })?;
    drop(pebble);
    rig.check(
        "a failing authority leaves the old certificate serving, with backoff and an alert",
        || {
            wait_for_lines(&mut gateway, FAILED, 2)?;
            ensure!(serial("shop.test", port, &root)? == second);
            ensure!(
                ["5s", "20s"]
                    .iter()
                    .all(|it| gateway.log().contains(&format!(r#""retry_in":"{it}""#)))
            );
            let metrics =
                Call::get(&format!("http://127.0.0.1:{admin}/actuator/prometheus")).succeed()?.body;
            ensure!(metrics.contains(r#"gatewright_acme_failing{domain="shop.test"} 1"#));
            Ok(())
        },
    )
}

fn on_one_redis(rig: &Rig) -> Result<()> {
    system::require(&[HAPROXY])?;
    let (pebble, (_redis, redis_port)) = (Pebble::start(rig, "redis", DAY)?, redis::start(rig)?);
    let ports = [free_port()?, free_port()?, free_port()?];
    let servers =
        String::from_iter(ports.map(|port| format!(" server on-{port} 127.0.0.1:{port}\n")));
    let file = rig.folder.join("haproxy.cfg");
    let timeouts = " timeout connect 5s\n timeout client 30s\n timeout server 30s\n";
    fs::write(
        &file,
        format!(
            "listen all\n mode tcp\n balance roundrobin\n{timeouts} bind 127.0.0.1:{}\n{servers}",
            pebble.tls_port
        ),
    )?;
    let mut balancer = rig.start("haproxy", HAPROXY.command().arg("-f").arg(file))?;
    balancer.wait_for_port(pebble.tls_port)?;
    let start = |port: u16| {
        let (name, redis) =
            (format!("shared-{port}"), format!("[redis]\nurl = 'redis://127.0.0.1:{redis_port}'"));
        serve(rig, &name, &config(&name, port, &pebble.table("'shop.test'"), &redis))
    };
    let _gateways = ports.into_iter().map(start).collect::<Result<Vec<_>>>()?;

    let first = rig.check(
        "three gateways on one Redis place one order, whichever of them is checked",
        || {
            let serials =
                ports.map(|port| eventually(PATIENCE, || serial("shop.test", port, &pebble.root)));
            let serials = serials.into_iter().collect::<Result<Vec<_>>>()?;
            ensure!(
                serials.iter().all(|it| *it == serials[0]) && pebble.orders() == 1,
                "{} orders",
                pebble.orders()
            );
            Ok(serials[0].clone())
        },
    )?;
    rig.check("a fourth serves the same certificate from its first request", || {
        let port = free_port()?;
        let _fourth = start(port)?;
        ensure!(serial("shop.test", port, &pebble.root)? == first && pebble.orders() == 1);
        Ok(())
    })
}
