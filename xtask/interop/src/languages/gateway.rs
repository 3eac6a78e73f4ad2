//! A running gateway, and requests to it by curl.

use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use xtask_common::command::Run;
use xtask_common::machine::Footprint;
use xtask_common::server::{Server, free_port};
use xtask_common::system::CURL;

use super::Rig;
use super::backend::Backend;

const TIME_TO_COMPILE: Duration = Duration::from_secs(600);
const TIME_TO_LOG: Duration = Duration::from_secs(10);

pub(super) struct Gateway {
    pub(super) server: Server,
    pub(super) port: u16,
}

impl Gateway {
    /// The configuration takes its port from `PORT`.
    pub(super) fn start(rig: &Rig, name: &str, run: &mut Command) -> Result<Self> {
        let port = free_port()?;
        let mut server = rig.start(name, run.env("PORT", port.to_string()))?;
        server.wait_until("get ready", TIME_TO_COMPILE, |it| it.log().contains("\"ready\""))?;
        Ok(Self { server, port })
    }

    /// Serves the gateway.toml in the rig's folder.
    pub(super) fn with_probe(rig: &Rig, name: &str, backend: &Backend) -> Result<Self> {
        let port = backend.port.to_string();
        Self::start(rig, name, rig.gatewright().arg("run").env("BACKEND_PORT", port))
    }

    pub(super) fn footprint(&self) -> Result<Footprint> {
        Footprint::of_tree(self.server.id())
    }

    /// Holds if the answer has this status, and gives its body.
    pub(super) fn ask(&self, path: &str, options: &[&str], status: u16) -> Result<String> {
        let answer =
            self.curl(path).args(options).args(["--write-out", "\n%{http_code}"]).read()?;
        let (body, got) = answer.rsplit_once('\n').context("curl gave no status")?;
        ensure!(got == status.to_string(), self.server.report(&format!("gave {got} for {path}")));
        Ok(body.into())
    }

    /// Holds if all are answered with 200, and gives the time that the slowest took.
    pub(super) fn repeat(&self, path: &str, options: &[&str], count: usize) -> Result<Duration> {
        // curl makes a request of each number in the range, and sends no fragment.
        let mut curl = self.curl(&format!("{path}#[1-{count}]"));
        curl.args(["--output", "/dev/null", "--write-out", "%{http_code} %{time_total}\n"]);
        let lines = curl.args(options).read()?;
        let times = lines.lines().filter_map(|line| line.strip_prefix("200 ")?.parse().ok());
        let times: Vec<Duration> = times.map(Duration::from_secs_f64).collect();
        let shortfall = format!("gave 200 to {} of {count} requests for {path}", times.len());
        ensure!(times.len() == count, self.server.report(&shortfall));
        Ok(times.into_iter().max().unwrap_or_default())
    }

    /// Waits for a line with all of `words`.
    pub(super) fn logs(&mut self, words: &[&str]) -> Result<()> {
        self.server.wait_until(&format!("log {words:?}"), TIME_TO_LOG, |server| {
            server.log().lines().any(|line| words.iter().all(|word| line.contains(word)))
        })
    }

    fn curl(&self, path: &str) -> Command {
        let mut curl = CURL.command();
        curl.args(["--disable", "--no-progress-meter", "--noproxy", "*", "--max-time", "60"]);
        curl.arg(format!("http://127.0.0.1:{}{path}", self.port));
        curl
    }
}
