//! What the dashboard says where there is little to go by.

use std::io::{self, BufReader};
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::json;
use xtask_common::server::free_port;

use super::page::Page;
use super::site::Site;
use super::{check_console, sign_in, traffic};
use crate::browser::ENTER;
use crate::rig::Rig;
use crate::toolbox::backend::{answer_with, listen, read_head};
use crate::toolbox::http::Call;
use crate::toolbox::redis;

pub(super) fn check(rig: &Rig, page: &Page) -> Result<()> {
    let ((_redis, redis_port), well_port) = (redis::start(rig)?, traffic::backend(200)?);
    let ports = [
        ("REDIS_PORT", redis_port),
        ("REGISTRY_PORT", listen(move |connection| list_stock(connection, well_port))?),
        ("WELL_PORT", well_port),
        ("SLOW_PORT", listen(answer_late)?),
        ("DEAD_PORT", free_port()?),
    ];
    std::fs::remove_dir_all(rig.folder.join("data"))?;
    let site = Site::serving(rig, include_str!("quiet.toml"), &ports)?;
    sparse_traffic(rig, &site, page)?;
    dead_upstream(rig, &site, page)?;
    second_rollout(rig, &site, page)?;
    keys_and_services(rig, &site, page)?;
    many_troubles(rig, &site, page)?;
    check_console(rig, page)?;
    rig.check("the warning comes when the gateway hangs, and goes when it is back", || {
        site.signal("STOP")?;
        let warned = page.wait_for(".notice", "out of date");
        site.signal("CONT")?;
        warned.and_then(|()| page.wait_until("!document.querySelector('.notice')"))
    })
}

fn sparse_traffic(rig: &Rig, site: &Site, page: &Page) -> Result<()> {
    rig.check("a few requests give their own latency, and idle steps do not wipe it", || {
        site.ask("/reports/114", &[])?;
        page.open(&site.url)?;
        sign_in(site, page)?;
        page.wait_for(".tile", "^Median latency 1[012]\\d ms 99% within .*since start")?;
        page.wait_for(".tile", "0 requests in the last")?;
        for _ in 0..5 {
            site.ask("/reports/700", &[])?;
        }
        page.wait_for(".tile", r"5 requests in the last (1[4-9]|[2-5]\d) s")?;
        for _ in 0..2 {
            site.ask("/reports/0", &[])?;
        }
        page.wait_for(".tile", "7 requests in the last")?;
        page.wait_for(".tile", r"^Median latency (6[3-9]|7[0-6])\d ms")?;
        page.wait_for(".concerns", "No upstream or plugin needs attention")?;
        page.portray("sparse")
    })
}

fn dead_upstream(rig: &Rig, site: &Site, page: &Page) -> Result<()> {
    let url = |path: &str| format!("http://127.0.0.1:{}{path}", site.port);
    rig.check("a dead upstream shows without a health check, and behind a fallback", || {
        ensure!(site.ask("/prices", &[])? == 200, "there was no fallback");
        page.wait_for(".concerns", "ledger 1 of 1 endpoint failing prices fell back")?;
        page.portray("dead-overview")?;
        page.go("upstreams")?;
        page.wait_for(".card", "^ledger .* failing 1 failure in a row")?;
        page.wait_for(".card", "^spare .* not tried")?;
        page.portray("dead-upstream")
    })?;
    rig.check("a request is found by its id, and its trail is drawn", || {
        let problem = Call::get(&url("/ledger/7")).send()?.json()?;
        page.go("requests")?;
        page.wait_for("tr", "^GET /ledger/7 .* ledger 502 gateway")?;
        page.portray("requests")?;
        page.fill("#request-id", problem["request_id"].as_str().context("there is no id")?)?;
        page.press(ENTER)?;
        page.wait_for(
            "tbody",
            "^strip-prefix on-request proceeded .* Changed: path.* ledger attempt at .* failed",
        )?;
        page.portray("request")?;
        page.open(&format!("{}#requests/nonsense", site.url))?;
        page.wait_for_text("no request with this id is kept").map(drop)
    })?;
    rig.check("a request in the outbox is listed, and dropped once that is confirmed", || {
        Call::new("POST", &url("/payments/9")).json(&json!({})).succeed()?;
        page.go("outbox")?;
        page.wait_for("tr", "^POST /payments/9 .* ledger pending")?;
        page.portray("outbox")?;
        page.click("[aria-label^=Retry]")?;
        page.click("dialog .primary")?;
        page.wait_until("!document.querySelector('dialog')")?;
        page.click("[aria-label^=Drop]")?;
        page.click("dialog .primary")?;
        page.wait_for_text("The outbox is empty").map(drop)
    })
}

fn second_rollout(rig: &Rig, site: &Site, page: &Page) -> Result<()> {
    let roll_out = |current: u8, candidate: &str, generation: u8| {
        site.add_to_config(&format!(
            "[plugins.tenant]\npath = 'filter-{current}.wasm'\n{candidate}\n\
             [[routes]]\nid = 'tenant'\nmatch.path = '/tenant'\nrespond = {{}}\nfilters = [{{ use = 'tenant' }}]"
        ))?;
        page.go("overview")?;
        page.wait_for_text(&format!("generation {generation}"))?;
        page.go("plugins")
    };
    rig.check("a version does not inherit the failures of the one before", || {
        roll_out(1, "", 2)?;
        for deed in ["panic", "panic", "panic", "flood-log"] {
            site.ask("/tenant", &[("X-Misbehave", deed)])?;
        }
        page.wait_for("tr", r"^tenant .* 4 \S+ \S+ 0 3 \(75%\)")?;
        roll_out(2, "candidate = { path = 'filter-3.wasm', shadow = true, sample = 100 }", 3)?;
        site.ask("/tenant", &[])?;
        page.wait_for(
            ".card",
            "^Candidate for tenant shadows .* Requests 1 0 .* Failed requests 0 0 .* 1 same",
        )?;
        roll_out(2, "candidate = { path = 'filter-3.wasm', share = 10 }", 4)?;
        page.wait_for(".card", "^Candidate for tenant serves .* Requests 1 0 .* 1 same")?;
        page.portray("second-rollout")
    })
}

fn keys_and_services(rig: &Rig, site: &Site, page: &Page) -> Result<()> {
    rig.check("a registered service has its route, and the key form offers it", || {
        ensure!(site.ask("/stock/1", &[])? == 200, "the service has no route");
        page.go("routes")?;
        page.click("a[href*='#routes/'][href*=stock i]")?;
        page.wait_for_text("A registered service")?;
        page.wait_for("tr", "^200 100% 1$")?;
        page.portray("discovered-route")?;
        page.go("keys")?;
        page.wait_for_text("There are no keys yet")?;
        page.fill("#key-name", "Zeta")?;
        page.fill("#key-services", "partners, st")?;
        page.wait_until("document.querySelector('datalist option')?.value == 'partners, stock'")?;
        page.fill("#key-services", "All")?;
        page.press(ENTER)?;
        page.wait_for("[role=alert]", "leave the field empty for all")
    })?;
    rig.check("keys in Redis are sorted and searched, and what cannot work is marked", || {
        page.fill("#key-services", "partners")?;
        page.fill("#key-rate", "5/s")?;
        page.press(ENTER)?;
        page.wait_for("[role=alert]", "no filter would enforce it")?;
        let key = json!({ "name": "Zeta", "key": "a-key-of-sixteen-bytes", "rate": "5/s" });
        site.api("POST", "keys/_import").json(&json!({ "keys": [key] })).succeed()?;
        site.api("POST", "keys")
            .json(&json!({ "name": "acme", "services": ["partnres"] }))
            .succeed()?;
        page.wait_for(
            "tbody",
            "^acme .* No route has the service partnres .* Zeta .* No rate-limit filter",
        )?;
        page.portray("keys-in-redis")?;
        for number in 1..=60 {
            site.api("POST", "keys")
                .json(&json!({ "name": format!("till-{number}") }))
                .succeed()?;
        }
        page.wait_for_text("1–50 of 62")?;
        page.click("[data-key=Next]")?;
        let second_page = page.url()?;
        page.open("about:blank")?;
        page.open(&second_page)?;
        page.wait_for_text("51–62 of 62")?;
        page.fill("[type=search]", "zeta")?;
        page.wait_until("document.querySelectorAll('tbody tr').length == 1")
    })
}

fn many_troubles(rig: &Rig, site: &Site, page: &Page) -> Result<()> {
    // This version looks for another header, so only its shadow panics.
    let mut deaf = std::fs::read(rig.folder.join("filter-1.wasm"))?;
    while let Some(at) = deaf.windows(11).position(|it| it == b"x-misbehave") {
        deaf[at] = b'y';
    }
    std::fs::write(rig.folder.join("deaf.wasm"), deaf)?;
    let dead = |n| {
        format!(
            "[upstreams.dead-{n}]\nendpoints = 'http://127.0.0.1:${{DEAD_PORT}}'\n\
             [[routes]]\nid = 'dead-{n}'\nmatch.path = '/dead/{n}'\nupstream = 'dead-{n}'\n"
        )
    };
    let shadowed = "[plugins.audit]\npath = 'deaf.wasm'\ncandidate = { path = 'filter-1.wasm', shadow = true, sample = 100 }\n\
        [[routes]]\nid = 'audited'\nmatch.path = '/audited'\nfilters = [{ use = 'audit' }]\n\
        upstream = [{ name = 'spare', weight = 3 }, { name = 'ledger', weight = 1 }]\n";
    rig.check("many dead upstreams do not hide a shadow that fails", || {
        site.add_to_config(&((1..=25).map(dead).collect::<String>() + shadowed))?;
        page.go("overview")?;
        page.wait_for_text("generation 5")?;
        for number in 1..=9 {
            site.ask(&format!("/dead/{number}"), &[])?;
        }
        site.ask("/audited", &[("X-Misbehave", "panic")])?;
        page.wait_for(".concerns", "audit shadow has failed")?;
        page.wait_for(".concerns a[href='#upstreams']", "^and 4 more")?;
        page.portray("many-troubles")
    })?;
    rig.check("an explanation has the weights, and every route that was passed over", || {
        page.go("explain")?;
        page.fill("#url", "/audited")?;
        page.press(ENTER)?;
        page.wait_for(".card", r"Upstream spare \(75%\), ledger \(25%\)")?;
        page.wait_for(".card", "^Routes passed over 30 .* dead-25 ")
    })
}

/// Answers one request, after the milliseconds that its path ends in.
fn answer_late(connection: &TcpStream) -> io::Result<()> {
    let line = read_head(BufReader::new(connection)).into_iter().next().unwrap_or_default();
    let wait = line.split(['/', ' ']).find_map(|part| part.parse().ok());
    thread::sleep(Duration::from_millis(wait.unwrap_or(0)));
    answer_with(connection, "text/plain", "")
}

/// As much of Eureka as lists one service.
fn list_stock(connection: &TcpStream, port: u16) -> io::Result<()> {
    read_head(BufReader::new(connection));
    let instance = json!({
        "hostName": "127.0.0.1", "ipAddr": "127.0.0.1", "status": "UP", "port": { "$": port, "@enabled": "true" },
    });
    let application = json!({ "name": "STOCK", "instance": [instance] });
    answer_with(
        connection,
        "application/json",
        &json!({ "applications": { "application": [application] } }).to_string(),
    )
}
