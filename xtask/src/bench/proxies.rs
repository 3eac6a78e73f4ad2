//! The proxies that are measured, and the checks that each does the job it is measured for.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::load::{self, Scenario};
use super::report::Sample;
use super::rig::{Config, Launch, Rig, config};
use crate::machine::Footprint;
use crate::server::{self, Server};

/// The others are compared with the first.
pub(super) const ALL: &[Proxy] = &[
    Proxy { name: "nginx", launch: Rig::nginx, config: config!("nginx.conf"), job: Job::Forward },
    Proxy {
        name: "Gatewright, no filter",
        launch: Rig::gatewright,
        config: config!("no-filter.toml"),
        job: Job::Forward,
    },
    Proxy {
        name: "Gatewright, four filters",
        launch: Rig::gatewright,
        config: config!("four-filters.toml"),
        job: Job::Guard,
    },
];

/// The upstream answers this with a `name=value` line for each forwarding header.
const FORWARDING: &str = "/api/forwarding";
const TIME_TO_LOG: Duration = Duration::from_secs(10);

pub(super) struct Proxy {
    name: &'static str,
    launch: Launch,
    config: Config,
    job: Job,
}

#[derive(PartialEq)]
enum Job {
    /// Passes requests on, with forwarding headers.
    Forward,
    /// Also checks the key and the token, takes from a bucket, and logs a line with the path.
    Guard,
}

pub(super) struct Running {
    proxy: &'static Proxy,
    server: Server,
    port: u16,
}

impl Proxy {
    pub(super) fn start(&'static self, rig: &Rig) -> Result<Running> {
        let port = server::free_port()?;
        let server = rig.serve(self.name, self.launch, &self.config, port, rig.cores.proxy)?;
        let running = Running { proxy: self, server, port };
        running.check_job(rig).with_context(|| running.server.report("does not do its job"))?;
        Ok(running)
    }
}

impl Running {
    pub(super) fn name(&self) -> &'static str {
        self.proxy.name
    }

    pub(super) fn sample(
        &mut self,
        rig: &Rig,
        scenario: &Scenario,
        seconds: u32,
    ) -> Result<Sample> {
        self.server.clear_log()?;
        let before = Footprint::of_tree(self.server.id())?;
        let served = scenario.run(rig, self.port, seconds);
        let served = served.with_context(|| self.server.report("failed under load"))?;
        let after = Footprint::of_tree(self.server.id())?;
        if self.proxy.job == Job::Guard {
            // Dropping log lines would be a cheap way to look fast.
            self.server.wait_until("log every request", TIME_TO_LOG, |server| {
                let log = server.log();
                log.lines().filter(|line| line.contains(scenario.path)).count() >= served.requests
            })?;
            self.server.clear_log()?;
        }
        let cpu = after.cpu.saturating_sub(before.cpu);
        Ok(Sample { served, cpu, resident_bytes: after.resident_bytes })
    }

    fn check_job(&self, rig: &Rig) -> Result<()> {
        let headers = rig.headers();
        let answer = load::get(self.port, FORWARDING, &headers)?;
        ensure!(answer.status == 200, "a good request got {}", answer.status);
        let has_all = answer.body.lines().all(|line| !line.ends_with('='));
        ensure!(has_all && !answer.body.is_empty(), "a header is not sent:\n{}", answer.body);
        if self.proxy.job == Job::Forward {
            return Ok(());
        }
        ensure!(answer.head.contains("x-ratelimit-remaining:"), "no bucket was taken from");
        let credentials = [("key", &rig.credentials.api_key), ("token", &rig.credentials.token)];
        for (name, good) in credentials {
            let bad = format!("{}WRONG-AA", &good[..good.len() - 8]);
            let headers: Vec<String> = headers.iter().map(|h| h.replace(good, &bad)).collect();
            let status = load::get(self.port, FORWARDING, &headers)?.status;
            ensure!(status == 401, "a wrong {name} got {status}, not 401");
        }
        Ok(())
    }
}
