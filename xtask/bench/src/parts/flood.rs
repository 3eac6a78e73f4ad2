//! A well-behaved client's latency and refusals, alone and beside one that floods.
//!
//! Both use one route, which has a rate limit for each address. The flood's program shares a core
//! with the well-behaved client and the upstream, so it runs only while those two do not. What
//! slows the client is then the proxy, and not the flood's own work.

use std::net::Ipv4Addr;
use std::process::{Child, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use xtask_common::machine::Footprint;
use xtask_common::system::{self, CHRT, WRK};

use crate::job::Job;
use crate::latency::{Client, Timed};
use crate::peers::{self, Gateway};
use crate::proxy::{self, Running};
use crate::report::{self, Spread};
use crate::rig::{ORDER, Rig, config};

/// The flood comes from 127.0.0.1.
const WELL_BEHAVED: Client = Client { address: Ipv4Addr::new(127, 0, 0, 2), rate: 1000 };
/// Requests a second, for each address.
const LIMIT: u32 = 2000;
const BURST: u32 = 1000;
const CONNECTIONS: u32 = 200;
/// For the flood to connect, and to empty its bucket.
const HEAD_START: Duration = Duration::from_millis(200);

struct Round {
    quiet: Timed,
    flooded: Timed,
    flood_per_second: f64,
    percent_busy: f64,
}

pub(crate) fn run(rig: &Rig) -> Result<()> {
    system::require(&[CHRT])?;
    let limited = |text: &str| {
        text.replace("@RATE@", &LIMIT.to_string()).replace("@BURST@", &BURST.to_string())
    };
    let (nginx, routes) =
        (limited(config!("nginx-limit.conf")), limited(config!("rate-limit.toml")));
    let mut proxies = vec![peers::nginx_with(rig, "nginx, limit_req", &nginx, Job::Forward)?];
    if let Some(other) = &rig.other_build {
        let gateway = Gateway { program: Some(other), ..Gateway::new("The other build", &routes) };
        proxies.push(gateway.prepare(rig)?);
    }
    proxies.push(Gateway::new("Gatewright, rate-limit", &routes).prepare(rig)?);
    let mut running = Vec::new();
    for proxy in proxies {
        eprintln!("Warming up {}", proxy.name);
        round(rig, running.push_mut(proxy.start(rig)?))?;
    }
    let rounds = proxy::in_turns(rig, &mut running, |proxy| round(rig, proxy))?;

    let titles = [
        "Proxy",
        "Quiet p99, µs",
        "Beside the flood, µs",
        "Ratio",
        "Refused",
        "The flood's requests a second",
        "Core busy",
    ];
    let mut rows = vec![titles.map(String::from)];
    rows.extend(running.iter().zip(&rounds).map(|(proxy, rounds)| row(&proxy.name, rounds)));
    let title = format!(
        "A client that sends {} requests a second, beside a flood on {CONNECTIONS} connections",
        WELL_BEHAVED.rate
    );
    report::print(&title, &report::markdown(rows));
    Ok(())
}

fn round(rig: &Rig, proxy: &mut Running) -> Result<Round> {
    proxy.server.clear_log()?;
    let port = proxy.ports.plain;
    let quiet = WELL_BEHAVED.send(rig, port, rig.seconds)?;
    ensure!(quiet.refused == 0, proxy.server.report("refused a client that was alone"));

    let cpu = || Footprint::of_tree(proxy.server.id()).map(|it| it.cpu);
    let flood = Flood::start(rig, port)?;
    let beside = (|| {
        thread::sleep(HEAD_START);
        let (began, before) = (Instant::now(), cpu()?);
        let flooded = WELL_BEHAVED.send(rig, port, rig.seconds)?;
        anyhow::Ok((flooded, cpu()?.saturating_sub(before).div_duration_f64(began.elapsed())))
    })();
    let flood_per_second = flood.stop().with_context(|| proxy.server.report("was flooded"))?;
    let (flooded, busy) = beside?;
    Ok(Round { quiet, flooded, flood_per_second, percent_busy: 100.0 * busy })
}

fn row(name: &str, rounds: &[Round]) -> [String; 7] {
    let quiet = Spread::of(rounds, |it| it.quiet.micros_at(99));
    let flooded = Spread::of(rounds, |it| it.flooded.micros_at(99));
    let refused: usize = rounds.iter().map(|it| it.flooded.refused).sum();
    let served: usize = rounds.iter().map(|it| it.flooded.times.len()).sum();
    [
        name.into(),
        quiet.text(0),
        flooded.text(0),
        format!("{:.1}×", flooded.median / quiet.median),
        format!("{refused} of {}", refused + served),
        Spread::of(rounds, |it| it.flood_per_second).text(0),
        format!("{:.0}%", Spread::of(rounds, |it| it.percent_busy).median),
    ]
}

struct Flood {
    wrk: Child,
    began: Instant,
}

impl Flood {
    /// It has no script, which would slow it down.
    fn start(rig: &Rig, port: u16) -> Result<Self> {
        let mut wrk = CHRT.command();
        wrk.args(["--idle", "0"]).arg(WRK.command().get_program());
        wrk.args(["--threads", "1", "--connections", &CONNECTIONS.to_string()]);
        wrk.args(["--timeout", "10s", "--duration", &format!("{}s", rig.seconds + 60)]);
        wrk.args(rig.headers().iter().flat_map(|header| ["--header", header]));
        wrk.arg(format!("http://127.0.0.1:{port}{ORDER}"));
        let began = Instant::now();
        let wrk = rig.pinned(&[rig.cores.load], &wrk).stdout(Stdio::piped()).spawn();
        Ok(Self { wrk: wrk.context("cannot start wrk")?, began })
    }

    /// Gives its requests a second. Fails unless it went past its limit, and was held to it.
    fn stop(self) -> Result<f64> {
        kill_process(Pid::from_child(&self.wrk), Signal::INT)?;
        let output = String::from_utf8(self.wrk.wait_with_output()?.stdout)?;
        let allowed = f64::from(BURST) + f64::from(LIMIT) * self.began.elapsed().as_secs_f64();
        rate_if_limited(&output, allowed)
    }
}

fn rate_if_limited(output: &str, allowed: f64) -> Result<f64> {
    let figure = |label: &str| {
        let line = output.lines().find(|line| line.contains(label))?;
        line.split_whitespace().find_map(|word| word.parse::<f64>().ok())
    };
    let counts = figure("requests in").zip(figure("Requests/sec:"));
    let (requests, rate) = counts.with_context(|| format!("wrk did not report:\n{output}"))?;
    let refused = figure("Non-2xx or 3xx responses:");
    let refused = refused.context("the flood stayed under its limit; is the machine busy?")?;
    ensure!(requests - refused <= allowed, "the flood was not held to its limit:\n{output}");
    Ok(rate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_counts_only_if_the_flood_went_past_its_limit_and_was_held_to_it() {
        let output = |refusals: &str| {
            format!("  9000 requests in 1.50s, 2.00MB read\n{refusals}Requests/sec:   6000.00\n")
        };
        let limited = output("  Non-2xx or 3xx responses: 5000\n");
        assert_eq!(rate_if_limited(&limited, 4000.0).unwrap(), 6000.0);
        assert!(rate_if_limited(&limited, 3999.0).is_err());
        assert!(rate_if_limited(&output(""), 9000.0).is_err());
    }
}
